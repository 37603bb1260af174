"""Kernels on the last planes of volumes with over 2^31 voxels, which sparse files hold without using memory."""

import tempfile
from dataclasses import asdict

import numpy as np
import pytest

from fields import array_of, pushed_node
from sitktopo import kernels
from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Spline
from sitktopo.core.workers import Workers
from sitktopo.correction.least_change import Schedule
from sitktopo.jacobian.patches import survey

PLANES, HEIGHT, WIDTH = 10, 250, 270
FAR = 2**31 // (HEIGHT * WIDTH) + 2 * PLANES
UNIT = np.ones(3, np.float32)


def sparse(shape, dtype=np.float32):
    with tempfile.TemporaryFile() as stream:
        return np.memmap(stream, dtype, "w+", shape=shape)


def field_of(depth):
    vectors = sparse((depth, HEIGHT, WIDTH, 3))
    vectors[-PLANES:, :11, :12] = array_of(pushed_node())
    return Field(vectors, Grid((WIDTH, HEIGHT, depth), (1, 1, 1), (0, 0, 0), (1, 0, 0, 0, 1, 0, 0, 0, 1)))


def nodes_before(field):
    return (field.shape[0] - PLANES) * HEIGHT * WIDTH


def certificate(field):
    states, first = sparse(field.shape, np.uint8), (field.shape[0] - PLANES) * (HEIGHT - 1)
    tally = kernels.certificate.scan(field, Bounds.uniform(0), None, states, None, first, first + 9 * (HEIGHT - 1))
    assert tally["violating"] == 4
    return [tally["worst_cell"] - nodes_before(field), *tally["proved"]], states[-PLANES:]


def correction(field):
    """The solver numbers its cells in a box with a further layer on each side, for the rim."""
    depth, box = field.shape[0], np.array(field.shape) + 1
    slots, before = sparse(box.prod(), np.intc), (depth - PLANES) * box[1] * box[2]
    cells = np.ravel_multi_index(np.array(np.nonzero(certificate(field)[1])) + 1, box) + before
    slots[cells] = 1, 2, 3, 4
    arguments = field, field_of(depth), Bounds.uniform(0.01), None, slots, field.steps, 5, [[1] * 3] * 2
    constraints = np.zeros((5, kernels.least_change.CONSTRAINT_FLOATS), np.float32)
    left = kernels.least_change.TileSolver(*arguments).relax(
        cells, [0, 0, depth - PLANES + 1], [20, 20, depth + 1], constraints, asdict(Schedule())
    )
    assert field.vectors[-5, 5, 5, 0] < 1.55
    return left - before, field.vectors[-PLANES:]


def rim(field):
    field.vectors[-1, 3, 4, 0], depth = 1.5, field.shape[0]
    least, _, _, folded = kernels.rim.scan(field, None, (depth - 3) * (HEIGHT + 1), (depth + 1) * (HEIGHT + 1))
    assert len(folded) == 2
    return least, folded - [depth, 0, 0]


def measures(field):
    cells, nodes, first = np.zeros((3, 20, WIDTH - 1)), np.zeros((2, 20, WIDTH)), field.shape[0] - 5
    kernels.measures.cell_measures(field, *cells, first * (HEIGHT - 1))
    kernels.measures.node_measures(field, *nodes, None, first * HEIGHT)
    assert cells.min() < 0
    return cells, nodes


def composition(field):
    out, left = np.zeros((20, WIDTH, 3)), np.zeros((20, WIDTH), np.uint8)
    kernels.mapping.compose(field, field.steps, field, np.zeros(3), out, left, (field.shape[0] - 5) * HEIGHT)
    assert out.max() > 1.5
    return (out,)


def patches(field):
    spline = Spline(field, 3)
    listed = spline.patch_count - np.prod(spline.patch_shape[1:]) * 3 + np.arange(1200)
    proved = survey(spline, Bounds.uniform(0), Workers(), 0.0, listed)["proved"]
    assert proved[:, 0].min() < 0.9
    return (proved,)


@pytest.mark.parametrize("work", [certificate, correction, rim, measures, composition, patches])
def test_field_kernels(work):
    for far, near in zip(work(field_of(FAR)), work(field_of(2 * PLANES)), strict=True):
        np.testing.assert_allclose(far, near, atol=1e-9)


def sample(volumes, out, *rows):
    source = np.array(volumes[:, -1:])
    return kernels.resampling.sample(source, np.diag([1, 1, 0, 1]).astype("f"), volumes, True, out, None, *rows)


def convolve(volumes, out, first, end):
    taps = np.array([0.5, 0.25], np.float32)
    kernels.convolution.convolve(volumes[2], taps, taps, taps, out[2], first // HEIGHT, end // HEIGHT)


def force(volumes, out, *rows):
    four = sparse((4, *out.shape[1:]))
    total = kernels.forces.add_force(*volumes, volumes[0], 1, UNIT, 0.5, 1, 0, 1, True, four, *rows)
    return total, kernels.forces.add_step(four, 1, 1, 0, UNIT, out, *rows)


VOLUME_KERNELS = {
    "sample": sample,
    "convolve": convolve,
    "force": force,
    "springs": lambda volumes, out, *rows: kernels.forces.relax_springs(volumes, UNIT, 1, out, *rows),
    "limit": lambda volumes, out, *rows: kernels.forces.limit_change(volumes, 0.1, 0.2, UNIT, out, *rows),
    "products": lambda volumes, out, *rows: kernels.similarity.products(volumes[1], volumes[2], out, *rows),
    "smoothness": lambda volumes, out, *rows: kernels.normal_equations.weigh_smoothness(
        volumes, UNIT, 1, 1, out, *rows
    ),
    "targets": lambda volumes, out, *rows: kernels.corner_targets.add_derivative(
        volumes, UNIT, volumes[:2], None, out, *rows
    ),
}


@pytest.mark.parametrize("name", VOLUME_KERNELS)
def test_volume_kernels(name, rng):
    values, results = rng.random((3, PLANES, HEIGHT, WIDTH), np.float32), []
    for depth in (FAR, 2 * PLANES):
        volumes, out = sparse((3, depth, HEIGHT, WIDTH)), sparse((3, depth, HEIGHT, WIDTH))
        volumes[:, -PLANES:] = values
        total = VOLUME_KERNELS[name](volumes, out, (depth - 3) * HEIGHT, depth * HEIGHT)
        results.append((total, out[:, -PLANES:]))
    (far_total, far), (near_total, near) = results
    assert far_total == near_total and np.array_equal(far, near) and far.any()


def test_a_source_beyond_the_lanes_reach_is_refused():
    source, out = sparse((1, FAR, HEIGHT, WIDTH)), np.zeros((1, 1, 2, 2), np.float32)
    with pytest.raises(ValueError, match="can't number"):
        kernels.resampling.sample(source, np.eye(4, dtype="f"), None, False, out, None, 0, 2)
