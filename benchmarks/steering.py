"""What each control of a registration gains: linear methods, stiffness, labels, landmarks and a rigid mask."""

import warnings
from dataclasses import replace

import numpy as np
import SimpleITK as sitk

import datasets
import sitktopo as topo
import tasks
from measuring import header, row, run_part

warnings.simplefilter("ignore")


def inner_points(scan, count=400):
    values = sitk.GetArrayViewFromImage(scan)
    chosen = np.random.default_rng(0).choice(np.argwhere(values > values.mean()), count)
    return np.array([scan.TransformIndexToPhysicalPoint(index[::-1].tolist()) for index in chosen])


def through(transform, points):
    return np.array([transform.TransformPoint(point) for point in points.tolist()])


def poses(data):
    """Each brain is posed twice, and scanned at 3 mm with 2% of noise."""
    header("brain", "error of the rigid map, mm")
    for subject in (3, 5, 7):
        brain, rng = datasets.raw_brain_pair(data, subject).fixed, np.random.default_rng(subject)
        points, scans, truths = inner_points(brain), [], []
        for _ in range(2):
            truths.append(sitk.Euler3DTransform(points.mean(0), *rng.normal(0, 0.08, 3), rng.normal(0, 4, 3)))
            scan = sitk.BinShrink(sitk.Resample(brain, truths[-1]), [3] * 3)
            scans.append(
                sitk.AdditiveGaussianNoise(scan, 0.02 * float(sitk.GetArrayFromImage(scan).max()), seed=len(scans) + 1)
            )
        found = sitk.CompositeTransform([truths[1], topo.Register(*scans, "rigid").transform])
        row(subject, f"{datasets.landmark_error(points, through(truths[0], points), found):.3f}")


def contrasts(data):
    header("aligned pair", "moved by the affine method, mm")
    for case in tasks.still(data):
        row(case.name, f"{case.score(topo.Register(case.fixed, case.moving, 'affine').transform):.2f}")


def stiffness(data):
    """The deviation of log J within the brain, between two people's slices."""
    pair, steps = datasets.slice_pair(data), (0, 0.25, 0.5, 1)
    header("method", "pixels, mm", *(f"stiffness {each}" for each in steps))
    for method in ("fluid", "spring", "bspline", "beltrami"):
        for factor in (1, 2):
            fixed, moving = (sitk.BinShrink(each, [factor] * 2) for each in (pair.fixed, pair.moving))
            fields = (topo.Register(fixed, moving, method, stiffness=each).field for each in steps)
            maps = (sitk.GetArrayFromImage(topo.JacobianDeterminant(field)).clip(1e-3) for field in fields)
            row(method, factor, *(f"{np.log(each[sitk.GetArrayViewFromImage(fixed) > 0]).std():.2f}" for each in maps))


def labels(data):
    """The odd cortical labels of two brains at 2 mm are given, and the even ones are not."""
    pair = datasets.brain_pair(data, 1, 2)
    given, others = (
        replace(
            pair,
            **{
                name: sitk.Mask(own := getattr(pair, name), own % 2 == odd)
                for name in ("fixed_labels", "moving_labels")
            },
        )
        for odd in (1, 0)
    )
    header("labels", "Dice of those given", "Dice of the others")
    for name, options in (
        ("none", {}),
        ("odd", {"fixedLabels": given.fixed_labels, "movingLabels": given.moving_labels}),
    ):
        found = topo.Register(pair.fixed, pair.moving, **options).transform
        row(name, *(f"{datasets.mean_dice(each, found):.3f}" for each in (given, others)))


def lungs(data):
    """The lung pair at 3 mm, with every second landmark, or with all that is above 250 HU as rigid."""
    fixed, moving, start, end = datasets.lung_pair(data)
    fixed, moving = (sitk.BinShrink(each, [round(3 / step) for step in each.GetSpacing()]) for each in (fixed, moving))
    bone = inner_points(sitk.Cast(fixed > 250, sitk.sitkFloat32), 2000)
    controls = {
        "none": {},
        "landmarks": {"fixedLandmarks": start[::2], "movingLandmarks": end[::2]},
        "rigid mask": {"rigidMask": fixed > 250},
    }
    header("control", "odd landmarks, mm", "even landmarks, mm", "median strain of bone")
    for name, options in controls.items():
        found = topo.Register(fixed, moving, **options).transform
        slopes = np.stack([through(found, bone + e) - through(found, bone - e) for e in np.eye(3)], -1) / 2
        strain = np.median(np.abs(np.linalg.svd(slopes, compute_uv=False) - 1).max(axis=1))
        row(name, *(f"{datasets.landmark_error(start[n::2], end[n::2], found):.2f}" for n in (0, 1)), f"{strain:.1%}")


if __name__ == "__main__":
    run_part(__doc__, poses, contrasts, stiffness, labels, lungs)
