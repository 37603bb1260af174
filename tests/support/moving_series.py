"""Generated series, with the map through which each frame shows the anatomy."""

import numpy as np
import SimpleITK as sitk

from fields import array_of, centred, image_of
from references import as_transform
from scans import texture


def posed_frames(size, count, oblique=False):
    still, rng = texture(size), np.random.default_rng(1)
    if oblique:
        still.SetDirection(sitk.Euler3DTransform((0, 0, 0), 0.3, 0.2, 0.5).GetMatrix())
        still.SetSpacing((1.0, 1.1, 1.3))
        still.SetOrigin((40.0, -20.0, 10.0))
    centre = still.TransformContinuousIndexToPhysicalPoint([n / 2 for n in size])
    kind, turns = (sitk.Euler3DTransform, 3) if len(size) == 3 else (sitk.Euler2DTransform, 1)
    poses = [kind(centre, *rng.normal(0, 0.03, turns), rng.normal(0, 1, len(size)).tolist()) for _ in range(count)]
    return [sitk.Resample(still, pose, sitk.sitkBSpline) for pose in poses], poses


def bent_frames(size, times):
    """At these times of an inversion recovery. None keeps the contrast."""
    values, rng = array_of(texture(size)), np.random.default_rng(2)
    relaxation, density = np.interp(values, (30, 55, 80), (2.5, 1.0, 0.4)), 100 * np.minimum(values / 25, 1)
    frames, bends = [], []
    for time in times:
        signal = values if time is None else density * abs(1 - 2 * np.exp(-time / relaxation))
        phases = np.roll(centred(size), 1, axis=-1) / 14 + rng.uniform(0, 6.3, len(size))
        bends.append(as_transform(image_of(1.5 * np.sin(phases))))
        frames.append(sitk.Resample(image_of(signal.astype("f4"), vector=False), bends[-1], sitk.sitkBSpline))
    return frames, bends


def spread(truths, transforms, image):
    """How far from one place the frames' maps take a point of the image's middle, in the mean."""
    indices = np.random.default_rng(0).uniform(0.3, 0.7, (60, image.GetDimension())) * image.GetSize()
    points = [image.TransformContinuousIndexToPhysicalPoint(each) for each in indices.tolist()]
    pairs = zip(truths, transforms, strict=True)
    places = np.array([[truth.TransformPoint(found.TransformPoint(p)) for p in points] for truth, found in pairs])
    return np.linalg.norm(places - places.mean(axis=0), axis=-1).mean()
