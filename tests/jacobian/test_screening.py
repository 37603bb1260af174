"""The first pass over a cubic field, against J at single places."""

import numpy as np
import pytest

import sitktopo as topo
from fields import centred, image_of, on_random_grid, smooth_moves
from sitktopo.core.chain import as_spline
from sitktopo.core.field import Bounds
from sitktopo.core.workers import Workers
from sitktopo.jacobian.screening import screen
from sitktopo.toolkits.objects import FieldInput


def screened(image, lower):
    field = FieldInput(image, True).field
    lows = np.full(field.cell_shape, np.nan)
    return field, lows, screen(field, Bounds.uniform(lower), Workers(), None, lows)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("amplitude", "shift"), [(0, 0), (1e-6, 900), (0.1, 0), (0.5, 40), (30, 0)])
def test_no_place_lies_outside_what_it_proves(amplitude, shift, dtype, rng):
    field, lows, found = screened(
        on_random_grid(smooth_moves((23, 7, 6), amplitude, rng, 1) + shift, rng, dtype), -1e30
    )
    cells = np.argwhere(np.isfinite(lows))
    assert len(cells) == lows.size and not len(found.open)
    cells = np.repeat(cells, 60, axis=0)
    within = rng.uniform(-0.3, 1.3, cells.shape).clip(1e-9, 1 - 1e-9)
    jacobians = as_spline(field).sample(cells[:, ::-1] + within, Workers()).jacobians
    assert (jacobians > lows[tuple(cells.T)]).all() and jacobians.max() < -found.least[1]
    assert amplitude > 0.1 or np.median(lows) > 0.5


def test_a_shift_costs_no_cell_its_bound(rng):
    moves = smooth_moves((23, 7, 6), 0.05, rng, 1)
    plain, shifted = (screened(image_of(moves + shift), -1e30)[1] for shift in (0, 1e5))
    assert np.allclose(shifted, plain, atol=1e-4) and plain.min() > 0


def test_only_the_end_cells_of_a_row_pay_for_extrapolating():
    moves = np.zeros((40, 6, 6, 3))
    # A slide along x that is the same for all the cells of a row.
    moves[..., 0] = np.arange(6)[:, None] * 50
    lows = screened(image_of(moves), -1e30)[1]
    assert (lows[..., 1:-1] == lows[..., 1:2]).all() and (lows[..., [0, -1]] < lows[..., 1:2]).all()


@pytest.mark.parametrize("value", [np.nan, np.inf, 3.4e38, 1e20])
def test_a_wild_node_leaves_every_cell_that_it_shapes_open(value, rng):
    moves = smooth_moves((12, 12, 12), 0.05, rng)
    moves[6, 5, 7, 1] = value
    lows = screened(image_of(moves), 0)[1]
    assert np.isnan(lows[4:8, 3:7, 5:9]).all() and np.isfinite(lows[1]).all()


@pytest.mark.parametrize("size", [(60, 5), (60, 5, 5)])
def test_a_cubic_field_is_one_to_one_unless_it_overlaps(size):
    for turns, expected in ((0.03, True), (1.2, False)):
        points = centred(size)
        moves, radius = np.zeros(points.shape), 59 / (2 * np.pi * turns)
        landed = (radius - points[..., 1]) * np.exp(1j * points[..., 0] / radius) * -1j
        moves[..., :2] = np.stack([landed.real, landed.imag + radius], axis=-1) - points[..., :2]
        report = topo.CertifyTopology(image_of(moves), interpolator="cubic")
        assert report.certified and report.one_to_one == expected
