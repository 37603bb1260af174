"""The public image pairs that the benchmarks and the real-data tests use. docs/benchmarks.md credits them."""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy.io import loadmat

BRAIN_PAIRS = (1, 3, 5, 7, 9)


@dataclass
class Pair:
    fixed: sitk.Image
    moving: sitk.Image
    fixed_labels: sitk.Image
    moving_labels: sitk.Image


def data_folder():
    return Path(os.environ.get("SITKTOPO_DATA") or sys.exit("Set SITKTOPO_DATA; see docs/benchmarks.md."))


def _read_pair(folder, scans, label_maps):
    return Pair(
        *(sitk.ReadImage(folder / f"{name}.nii.gz", sitk.sitkFloat32) for name in scans),
        *(sitk.ReadImage(folder / f"{name}.nii.gz", sitk.sitkUInt16) for name in label_maps),
    )


def raw_brain_pair(data, subject):
    """A subject and the next, as scanned."""
    names = f"s{subject:02d}", f"s{subject + 1:02d}"
    return _read_pair(data / "brain", [f"{name}_t1" for name in names], [f"{name}_dkt31" for name in names])


def head_pair(data, subject=12):
    names = f"IXI{subject:03d}", f"IXI{subject + 1:03d}"
    return _read_pair(data / "head", [f"{name}_t1" for name in names], [f"{name}_dlmuse" for name in names])


def slice_pair(data, subject=1):
    names = f"OASIS-TRT-20-{subject}", f"OASIS-TRT-20-{subject + 1}"
    label_maps = [f"{name}_DKT31_CMA_labels_slice118" for name in names]
    return _read_pair(data / "brain_slices", [f"{name}_slice118" for name in names], label_maps)


def spine_pair(data):
    """A T2 and a T1 scan, with the cord as their one label."""
    return _read_pair(data / "spine", ["t2", "t1w"], ["t2_seg-manual", "t1w_seg-manual"])


def lung_pair(data):
    """Two CT scans and their landmarks."""
    scans = [sitk.ReadImage(data / f"lung/3DCT_lung_{n}.mha", sitk.sitkFloat32) for n in ("baseline", "followup")]
    files = [data / f"lung/CT_3D_lung_{side}_point_set_corrected.txt" for side in ("fixed", "moving")]
    return *scans, *(np.loadtxt(path, skiprows=2) for path in files)


def fair_brains(data, shrink=1):
    """FAIR's 3-D pair, fixed first, on its domain of 20 x 10 x 20."""
    stored = loadmat(data / "fair/brain3D.mat")
    images = [sitk.GetImageFromArray(stored[name].T.astype(np.float32)) for name in ("dataR", "dataT")]
    for image in images:
        image.SetSpacing([20 / 128] * 3)
    return [sitk.BinShrink(image, [shrink] * 3) for image in images]


def fair_pictures(data, fixed, moving):
    return [sitk.ReadImage(data / f"fair/{name}.jpg", sitk.sitkFloat32) for name in (fixed, moving)]


def bowl_and_ball(side):
    """The disc and the C in 3-D: a ball with a deep round pit, and a smaller ball."""
    x, y, z = ((np.indices((side,) * 3) + 0.5) / side - 0.5)[::-1]
    radius = np.sqrt(x * x + y * y + z * z)
    bowl = (radius < 0.34) & (radius > 0.17) & ~((x > 0) & (np.hypot(y, z) < 0.12))
    return [sitk.GetImageFromArray(100 * shape.astype(np.float32)) for shape in (bowl, radius < 0.26)]


def relative_ssd(fixed, moving, transform):
    """The Beltrami paper's Re_SSD."""
    after, before = (sitk.GetArrayFromImage(each - fixed) for each in (sitk.Resample(moving, fixed, transform), moving))
    return float(np.sum(after.astype(float) ** 2) / np.sum(before.astype(float) ** 2))


def shape_dice(fixed, moving, transform):
    """Of what is above half the fixed image's maximum."""
    a, b = (sitk.GetArrayFromImage(each) for each in (fixed, sitk.Resample(moving, fixed, transform)))
    a, b = a > a.max() / 2, b > a.max() / 2
    return float(2 * (a & b).sum() / (a.sum() + b.sum()))


def atrophy_cases(data):
    """A name, a label map, the label to shrink, and the free and the fixed labels."""
    head = sitk.ReadImage(data / "head/IXI012_dlmuse.nii.gz")
    yield "hippocampus at 2 mm", head, 47, ([1, 4, 11, 46, 49, 50, 51, 52], [0])
    yield "precentral cortex at 1 mm", sitk.ReadImage(data / "brain/s01_dkt31.nii.gz", sitk.sitkUInt16), 1024, ([0], [])


def hollow_cube(side):
    """A cube with a spherical hole, and the same cube without it."""
    places = (np.indices((side,) * 3) + 0.5) / side - 0.5
    solid = 100.0 * (np.abs(places).max(axis=0) < 0.38)
    return sitk.GetImageFromArray(solid * (np.linalg.norm(places, axis=0) > 0.12)), sitk.GetImageFromArray(solid)


def brain_cube(data, subject, side=128, spacing=1.6):
    """A brain at the centre of a cube of voxels, and its mask."""
    scan = sitk.ReadImage(data / f"brain/s{subject:02d}_t1.nii.gz", sitk.sitkFloat32)
    brain = np.argwhere(sitk.GetArrayViewFromImage(scan))[:, ::-1]
    centre = scan.TransformContinuousIndexToPhysicalPoint(((brain.min(axis=0) + brain.max(axis=0)) / 2).tolist())
    cube = sitk.Image([side] * 3, sitk.sitkFloat32)
    cube.SetSpacing([spacing] * 3)
    cube.SetOrigin((np.array(centre) - (side - 1) / 2 * spacing).tolist())
    return sitk.Resample(sitk.SmoothingRecursiveGaussian(scan, spacing / 3), cube), labels_on(cube, scan > 0)


def landmark_error(fixed_points, moving_points, transform):
    mapped = np.array([transform.TransformPoint(point) for point in fixed_points])
    return float(np.linalg.norm(mapped - moving_points, axis=1).mean())


def labels_on(reference, labels, transform=None):
    return sitk.Resample(labels, reference, transform or sitk.Transform(), sitk.sitkNearestNeighbor)


def stored_affine(data, subject):
    rows = np.array(json.loads((data / "affines.json").read_text())[f"brain{subject}"])
    affine = sitk.AffineTransform(3)
    affine.SetParameters([*rows[:, :3].flat, *rows[:, 3]])
    return affine


def brain_pair(data, subject, shrink=1):
    """The same pair cropped, affinely aligned and histogram matched: one start for every method."""
    raw = raw_brain_pair(data, subject)
    brain = np.argwhere(sitk.GetArrayViewFromImage(raw.fixed))[:, ::-1]
    first, last = np.maximum(brain.min(axis=0) - 8, 0).tolist(), (brain.max(axis=0) + 9).tolist()
    fixed = raw.fixed[tuple(map(slice, first, last))]

    affine = stored_affine(data, subject)
    aligned = sitk.Resample(raw.moving, fixed, affine)
    matched = sitk.Mask(sitk.HistogramMatching(aligned, fixed, 1024, 7, True), aligned > 0)

    small_fixed, small_moving = (sitk.BinShrink(image, [shrink] * 3) for image in (fixed, matched))
    moving_labels = labels_on(small_fixed, labels_on(fixed, raw.moving_labels, affine))
    return Pair(small_fixed, small_moving, labels_on(small_fixed, raw.fixed_labels), moving_labels)


def mean_dice(pair, transform):
    """Over the labels that have at least 50 voxels in both subjects."""
    overlap = sitk.LabelOverlapMeasuresImageFilter()
    overlap.Execute(pair.fixed_labels, labels_on(pair.fixed_labels, pair.moving_labels, transform))
    large = [
        np.flatnonzero(np.bincount(sitk.GetArrayViewFromImage(labels).ravel()) >= 50)
        for labels in (pair.fixed_labels, pair.moving_labels)
    ]
    return float(np.mean([overlap.GetDiceCoefficient(int(label)) for label in np.intersect1d(*large) if label]))


def repeated(field, copies):
    """Copies along the last axis, every other one mirrored so that they join without a seam."""
    vectors = sitk.GetArrayFromImage(field)
    normal = np.reshape(field.GetDirection(), (3, 3))[:, 2]
    # Fading the end slices' normal component makes a copy and its mirror image meet.
    fade = np.clip(1 - np.minimum(np.arange(len(vectors)), np.arange(len(vectors))[::-1]) / 16, 0, 1)
    vectors -= (
        vectors[[0] * (len(vectors) // 2) + [-1] * (len(vectors) - len(vectors) // 2)] @ normal * fade[:, None, None]
    )[..., None] * normal
    mirrored = (vectors - 2 * (vectors @ normal)[..., None] * normal)[::-1]
    large = sitk.GetImageFromArray(np.concatenate(([vectors, mirrored] * copies)[:copies], dtype=vectors.dtype))
    large.SetSpacing(field.GetSpacing())
    large.SetDirection(field.GetDirection())
    return large


def finer(image, factor):
    """The same picture or field on a grid of `factor` times the voxels."""
    size = [round(length * factor ** (1 / 3)) for length in image.GetSize()]
    spacing = np.multiply(image.GetSpacing(), np.subtract(image.GetSize(), 1)) / np.subtract(size, 1)
    return sitk.Resample(
        image, size, sitk.Transform(), sitk.sitkLinear, image.GetOrigin(), spacing, image.GetDirection()
    )
