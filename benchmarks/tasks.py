"""Registration tasks of many organs and contrasts, each with a truth that no method sees."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

import datasets
from datasets import Pair


@dataclass
class Case:
    """`score` takes the transform from fixed to moving points."""

    name: str
    fixed: sitk.Image
    moving: sitk.Image
    score: Callable


def _scan(path):
    return sitk.ReadImage(path, sitk.sitkFloat32)


def _people(folder):
    return sorted({path.name.partition("_")[0] for path in folder.iterdir()})


def _on(grid, values):
    image = sitk.GetImageFromArray(values, values.ndim > grid.GetDimension())
    image.CopyInformation(grid)
    return image


def _labelled(name, pair):
    return Case(name, pair.fixed, pair.moving, partial(datasets.mean_dice, pair))


def _with_labels(name, scans, label_files):
    labels = [sitk.GetArrayFromImage(sitk.ReadImage(path, sitk.sitkUInt8)) for path in label_files]
    return _labelled(name, Pair(*scans, *map(_on, scans, labels)))


def _marked(name, scans, points):
    return Case(name, *scans, partial(datasets.landmark_error, *points))


def _two_people(folder, contrast, names):
    """Their headers have nothing in common, so both are centred."""
    scans = [_scan(folder / f"{name}_{contrast}.nii.gz") for name in names]
    for scan in scans:
        centre = scan.TransformContinuousIndexToPhysicalPoint((np.subtract(scan.GetSize(), 1) / 2).tolist())
        scan.SetOrigin(np.subtract(scan.GetOrigin(), centre).tolist())
    return _with_labels(" ".join(names), scans, [folder / f"{name}_labels.nii.gz" for name in names])


def _legacy_vtk_points(path):
    count, _, *numbers = path.read_text().partition("POINTS")[2].split()
    return np.reshape(np.array(numbers[: 3 * int(count)], float), (-1, 3))


def liver(data):
    for person in _people(data / "liver"):
        for inhaled in ("inhale1", "inhale2"):
            names = [f"liver/{person}_{phase}" for phase in ("exhale", inhaled)]
            scans = [_scan(data / f"{name}.mha") for name in names]
            # The landmarks of both phases are on the first one's grid.
            scans[1].CopyInformation(scans[0])
            files = [[data / f"{name}_{side}.vtk" for side in ("inside", "outside")] for name in names]
            points = [np.concatenate([*map(_legacy_vtk_points, each)]) for each in files]
            yield _marked(f"{person} {inhaled}", scans, points)


def abdomen(data):
    for names in pairwise(_people(data / "abdomen")):
        yield _two_people(data / "abdomen", "t2", names)


def hippocampus(data):
    people = _people(data / "hippocampus")
    half = len(people) // 2
    for first in range(len(people) - half):
        yield _two_people(data / "hippocampus", "t1", [people[first], people[first + half]])


def heart(data):
    for person in _people(data / "heart"):
        names = [f"heart/{person}_{phase}" for phase in ("ed", "es")]
        scans = [_scan(data / f"{name}.nii.gz") for name in names]
        yield _with_labels(person, scans, [data / f"{name}_labels.nii.gz" for name in names])


def _whole_labels(blurred):
    """A pixel between two labels takes that of the nearest pixel that has a whole one."""
    between = ~np.isclose(blurred, np.rint(blurred), rtol=0, atol=1e-6)
    nearest = ndimage.distance_transform_edt(between, return_distances=False, return_indices=True)
    return np.rint(blurred[tuple(nearest)]).astype(np.uint8)


def echo(data):
    for person in _people(data / "echo"):
        names = [f"echo/{person}_{phase}" for phase in ("ed", "es")]
        planes = [np.load(data / f"{name}.npy").astype(np.float32) for name in names]
        planes += [_whole_labels(np.load(data / f"{name}_labels.npy")) for name in names]
        yield _labelled(person, Pair(*map(sitk.GetImageFromArray, planes)))


def histology(data):
    for tissue in _people(data / "histology"):
        # This tissue was marked on pictures ten times as large.
        scale = 10 if tissue == "lesion3" else 1
        for paths in combinations(sorted(data.glob(f"histology/{tissue}_*.jpg")), 2):
            greys = [sitk.GetArrayFromImage(sitk.ReadImage(path)).astype(np.float32).mean(axis=2) for path in paths]
            tables = [np.loadtxt(path.with_suffix(".csv"), delimiter=",", skiprows=1, usecols=(1, 2)) for path in paths]
            points = [table[: min(map(len, tables))] / scale for table in tables]
            yield _marked(" ".join(path.stem for path in paths), map(sitk.GetImageFromArray, greys), points)


def sampled(transform, grid):
    geometry = grid.GetSize(), grid.GetOrigin(), grid.GetSpacing(), grid.GetDirection()
    return sitk.TransformToDisplacementField(transform, sitk.sitkVectorFloat64, *geometry)


def _field_error(truth, grid, scored, transform):
    return float(np.linalg.norm(sitk.GetArrayFromImage(sampled(transform, grid)) - truth, axis=-1)[scored].mean())


def contrasts(data, millimetres=4.0):
    """A T1 scan at 2 mm, deformed by that much on average, against the same brain's T2 or FLAIR."""
    names = [(person, other) for person in _people(data / "contrasts") for other in ("t2", "flair")]
    for seed, (person, other) in enumerate(names):
        t1, moving = (sitk.BinShrink(_scan(data / f"contrasts/{person}_{c}.nii.gz"), (2, 2, 2)) for c in ("t1", other))
        brain = ndimage.binary_erosion(sitk.GetArrayViewFromImage(t1) > 0, iterations=2)
        noise = np.random.default_rng(seed).normal(size=(3, *brain.shape))
        truth = ndimage.gaussian_filter(noise, [0, *(14 / step for step in t1.GetSpacing()[::-1])], mode="wrap")
        truth = np.moveaxis(truth * millimetres / np.linalg.norm(truth, axis=0).mean(), 0, -1)
        bend = sitk.DisplacementFieldTransform(_on(t1, truth))
        scored = sitk.GetArrayFromImage(datasets.labels_on(t1, _on(t1, brain.astype(np.uint8)), bend)) > 0
        fixed = sitk.Resample(t1, bend, sitk.sitkBSpline)
        yield Case(f"{person} {other}", fixed, moving, partial(_field_error, truth, t1, scored))


def still(data):
    return contrasts(data, 0.0)


def lungs(data):
    fixed, moving, *points = datasets.lung_pair(data)
    yield _marked("lungs", (fixed, moving), points)


def heads(data):
    for first in (12, 14):
        yield _labelled(f"{first} {first + 1}", datasets.head_pair(data, first))


# Each task and its unit. Only Dice is better when higher.
UNITS = {
    contrasts: "mm",
    still: "mm",
    liver: "mm",
    abdomen: "Dice",
    heart: "Dice",
    echo: "Dice",
    hippocampus: "Dice",
    histology: "pixels",
    lungs: "mm",
    heads: "Dice",
}
# The peers are told which these are.
TWO_CONTRASTS = {contrasts, still, histology}
