"""The public image pairs that the benchmarks and the real-data tests use. docs/benchmarks.md credits them."""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk

BRAIN_PAIRS = (1, 3, 5, 7, 9)


@dataclass
class Pair:
    fixed: sitk.Image
    moving: sitk.Image
    fixed_labels: sitk.Image
    moving_labels: sitk.Image


def data_folder():
    return Path(os.environ.get("SITKTOPO_DATA") or sys.exit("Set SITKTOPO_DATA; see docs/benchmarks.md."))


def raw_brain_pair(data, subject):
    """A subject and the next, as scanned."""
    return Pair(
        *(
            sitk.ReadImage(data / f"brain/s{number:02d}_{kind}.nii.gz", pixel)
            for kind, pixel in (("t1", sitk.sitkFloat32), ("dkt31", sitk.sitkUInt16))
            for number in (subject, subject + 1)
        )
    )


def labels_on(reference, labels, transform=None):
    return sitk.Resample(labels, reference, transform or sitk.Transform(), sitk.sitkNearestNeighbor)


def brain_pair(data, subject, shrink=1):
    """The same pair cropped, affinely aligned and histogram matched: one start for every method."""
    raw = raw_brain_pair(data, subject)
    brain = np.argwhere(sitk.GetArrayViewFromImage(raw.fixed))[:, ::-1]
    first, last = np.maximum(brain.min(axis=0) - 8, 0).tolist(), (brain.max(axis=0) + 9).tolist()
    fixed = raw.fixed[tuple(map(slice, first, last))]

    rows = np.array(json.loads((data / "affines.json").read_text())[f"brain{subject}"])
    affine = sitk.AffineTransform(3)
    affine.SetParameters([*rows[:, :3].flat, *rows[:, 3]])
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
    return float(
        np.mean([overlap.GetDiceCoefficient(int(label)) for label in np.intersect1d(*large) if label])
    )
