"""Only scans that are both large and oversampled are registered on coarser voxels."""

import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, image_of
from scans import known_pair, problem_of
from sitktopo.registration import detail, tuning


def finer(image, factor):
    return sitk.Expand(image, [factor] * 2, sitk.sitkBSpline)


@pytest.fixture
def pair(monkeypatch, rng):
    monkeypatch.setattr(tuning, "AFFORDABLE_VOXELS", 3000)
    return [each + image_of(rng.normal(0, 1, (64, 64)).astype("f4"), each, False) for each in known_pair((64, 64))[:2]]


def test_one_scan_with_fine_detail_keeps_the_voxels(pair, rng):
    fixed, moving = (finer(each, 4) for each in pair)
    assert 0.5 < detail.needed_spacing(problem_of(fixed, moving, "ssd")[0]) < 1.2
    noisy = moving + image_of(rng.normal(0, 3, (256, 256)).astype("f4"), moving, False)
    assert detail.needed_spacing(problem_of(fixed, noisy, "ssd")[0]) == 0.25


@pytest.mark.parametrize("method", ["fluid", "spring", "bspline", "beltrami"])
def test_a_finer_grid_gives_about_the_same_map(method, pair):
    plain, fine = (topo.Register(*scans, method, affine=False) for scans in (pair, [finer(each, 4) for each in pair]))
    points = np.argwhere(array_of(pair[0]) > 30)[:, ::-1].astype(float).tolist()
    gaps = [np.subtract(*(each.transform.TransformPoint(point) for each in (plain, fine))) for point in points]
    assert fine.report.certified and np.linalg.norm(gaps, axis=1).mean() < 0.3
