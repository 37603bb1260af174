"""Two views that show only part of each other, in two contrasts, find their common part."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import sitktopo as topo


def views(size, truth):
    """Of one fine texture, whose descent has no far reach. The moving one has its greys reversed."""
    noise = np.random.default_rng(0).normal(size=[3 * n for n in size[::-1]])
    whole = sitk.GetImageFromArray(ndimage.gaussian_filter(noise, 1.5).astype(np.float32))
    whole.SetOrigin([-n for n in size])
    view = sitk.Image(size, sitk.sitkFloat32)
    return sitk.Resample(whole, view), -sitk.Resample(whole, view, truth.GetInverse())


@pytest.mark.parametrize(
    ("size", "truth"),
    [
        ((120, 100), sitk.Similarity2DTransform(1.2, 0.2, (45, -20), (60, 50))),
        ((120, 100), sitk.Euler2DTransform((60, 50), 2.2, (-35, 25))),
        ((40, 36, 32), sitk.TranslationTransform(3, (15, -9, 6))),
    ],
)
@pytest.mark.parametrize("exchanged", [False, True])
def test_the_common_part_is_found(size, truth, exchanged):
    fixed, moving = views(size, truth)
    if exchanged:
        fixed, moving, truth = moving, fixed, truth.GetInverse()
    result = topo.Register(fixed, moving, method="affine")
    points = np.random.default_rng(1).uniform(0, size, (200, len(size))).tolist()
    true, found = (np.array([each.TransformPoint(point) for point in points]) for each in (truth, result.transform))
    seen = ((true > 0) & (true < size)).all(axis=1)
    assert result.report.plan["why"]["start"]["code"] == "swept"
    assert np.linalg.norm(found - true, axis=1)[seen].max() < 0.5
