"""The discrete search, on shifts that no descent would reach."""

import numpy as np
import pytest

from fields import array_of, image_of
from scans import problem_of
from sitktopo.registration.search import Search


@pytest.mark.parametrize(("shape", "shift"), [((41, 53), (4, -3)), ((24, 26, 37), (-3, 2, 3))])
def test_a_shift_of_white_noise_is_found(shape, shift, rng):
    fixed = image_of(rng.random(shape).astype(np.float32), vector=False)
    moving = image_of(np.roll(array_of(fixed), shift[::-1], range(len(shape))), vector=False)
    found = Search().solve(problem_of(fixed, moving, "ssd")[0])[: len(shape)].reshape(-1, *shape)
    middle = found[(slice(None), *[slice(9, -9)] * len(shape))]
    assert np.abs(middle.T - shift).max() < 0.1


def test_nothing_moves_without_evidence():
    flat = image_of(np.pad(np.ones((2, 2), np.float32), (0, 58)), vector=False)
    assert not Search().solve(problem_of(flat, flat, "ssd")[0]).any()
