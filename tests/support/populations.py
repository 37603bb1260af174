"""Cohorts that are one known anatomy seen through known maps."""

import numpy as np
import SimpleITK as sitk

from fields import array_of, centred, image_of
from references import as_transform
from scans import texture


def anatomy(size=(48, 44), seed=0):
    """It fills the middle of its grid, and is centred on the origin."""
    image = sitk.ConstantPad(texture(tuple(n - 10 for n in size), seed), [5] * len(size), [5] * len(size))
    image.SetOrigin([(1 - n) / 2 for n in size])
    return image


def views(truth, scales, amplitude=1.2):
    """The scans, and the map from each to the anatomy. The bends have no mean."""
    size, scans, maps = truth.GetSize(), [], []
    places = centred(size)
    for number, scale in enumerate(scales):
        waves = np.sin(np.roll(places / size, 1, axis=-1) * 2 * np.pi + 2 * np.pi * number / len(scales))
        maps.append(as_transform(image_of(places * (1 / scale - 1) + amplitude * waves, truth)))
        scans.append(sitk.Resample(truth, maps[-1], sitk.sitkBSpline))
    return scans, maps


def landings(result, maps):
    """Where the template's bright points land in the anatomy, by way of each scan."""
    template = result.template[0] if isinstance(result.template, list) else result.template
    values = array_of(template)
    indices = np.argwhere(values > values.min() + 0.4 * np.ptp(values))[::3, ::-1]
    points = [template.TransformIndexToPhysicalPoint(index) for index in indices.tolist()]
    pairs = zip(maps, result.transforms, strict=True)
    return np.array(points), np.array([[a.TransformPoint(b.TransformPoint(p)) for p in points] for a, b in pairs])


def spread(result, maps):
    places = landings(result, maps)[1]
    return np.linalg.norm(places - places.mean(axis=0), axis=-1).mean()


def bright_volume(image):
    return np.count_nonzero(array_of(image) > 25) * np.prod(image.GetSpacing())
