import functools

import numpy as np
import pytest
from scipy.optimize import minimize

import sitktopo as topo
from fields import (
    array_of,
    centred,
    hidden_fold,
    image_of,
    on_random_grid,
    pushed_node,
    scalars,
    smooth_moves,
    turn,
    zeros,
)
from references import grid_matrix, lattice_jacobian_function, rim_jacobians, sampled_range
from sitktopo.correction.least_change import LeastChange


def corrected(field, lower=0.01, upper=np.inf, pinned=None, border=False):
    """The result's vectors and report, after checking both against sampling."""
    given = array_of(field)
    correction = topo.DisplacementFieldTopologyCorrectionFilter().SetPinnedMask(pinned).SetPinBorder(border)
    result = correction.SetMinimumJacobian(lower).SetMaximumJacobian(upper).Execute(field)
    report, vectors = correction.GetReport(), array_of(result)
    low, high = sampled_range(result)
    assert report.certified
    assert lower < report.jacobian_range[0] <= low.min()
    assert high.max() <= report.jacobian_range[1] < upper
    moves = np.linalg.norm(vectors.astype(float) - given, axis=-1)
    assert report.nodes_moved == np.count_nonzero(moves)
    assert (report.max_change, report.rms_change) == pytest.approx((moves.max(), np.sqrt((moves**2).mean())))
    assert np.array_equal(array_of(field), given)
    assert (result.GetPixelID(), result.GetDirection()) == (field.GetPixelID(), field.GetDirection())
    return vectors, report


@pytest.mark.parametrize("size", [(12, 11), (12, 11, 10)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_one_pushed_node_is_mended_there_alone(size, dtype):
    field = pushed_node(size, dtype)
    vectors, report = corrected(field)
    moved = np.argwhere((vectors != array_of(field)).any(axis=-1))
    assert np.abs(moved - 5).max() <= 2
    # Moving the node and its neighbour by 0.3 each would do.
    assert 0.3 < report.total_change < 0.5
    assert report.before.violating_cells == 2 ** (len(size) - 1)


@pytest.mark.parametrize("seed", range(12))
def test_correcting_twice_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    size = [(40, 33), (14, 12, 9)][seed % 2]
    field = on_random_grid(smooth_moves(size, 1.2, rng), rng, [np.float32, np.float64][seed // 2 % 2])
    bounds = [(0.0, np.inf), (0.1, 4.0), (0.5, 2.0)][seed % 3]
    once, report = corrected(field, *bounds)
    assert report.nodes_moved > 0
    twice, report = corrected(image_of(once, field), *bounds)
    assert twice.tobytes() == once.tobytes()
    assert report.nodes_moved == 0


def least_change_by_slsqp(field, constrained, lower):
    given, to_index = array_of(field), np.linalg.inv(grid_matrix(field)).T

    def room(change):
        nodes = np.indices(field.GetSize()).T + (given + change.reshape(given.shape)) @ to_index
        return np.append(constrained(nodes) - lower, rim_jacobians(nodes))

    best = minimize(
        lambda change: (change @ change, 2 * change),
        np.zeros(given.size),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": room},
    )
    assert best.success
    return np.sqrt(best.fun)


@pytest.mark.parametrize("size", [(6, 5), (3, 3, 3)])
@pytest.mark.parametrize("seed", range(4))
def test_as_near_as_a_general_solver_on_the_same_constraints(size, seed):
    rng = np.random.default_rng(seed)
    field = on_random_grid(rng.normal(0, 0.4, zeros(size).shape), rng)
    samples = lattice_jacobian_function(size, 3)
    # A quadratic's Bernstein coefficients, from its values at 0, 1/2 and 1.
    convert = functools.reduce(np.kron, [[[1, 0, 0], [-0.5, 2, -0.5], [0, 0, 1]]] * len(size))
    best = least_change_by_slsqp(field, lambda nodes: (convert @ samples(nodes).reshape(len(convert), -1)).ravel(), 0.1)
    assert 0.97 < corrected(field, 0.1)[1].total_change / best < 1.05


@pytest.mark.parametrize("seed", range(3))
def test_as_near_as_a_general_solver_on_sampled_jacobians_of_a_smooth_field(seed):
    rng = np.random.default_rng(seed)
    field = on_random_grid(smooth_moves((4, 3, 3), 0.6, rng, width=1), rng)
    best = least_change_by_slsqp(field, lattice_jacobian_function((4, 3, 3), 3), 0.1)
    # The solver aims 0.003 inside the bound, which shows where the violation is itself that small.
    assert 0.97 * best < corrected(field, 0.1)[1].total_change < 1.05 * best + 0.003


def hard_moves(name, rng):
    solid, flat = centred((20, 20, 20)), centred((40, 40))
    radius = np.linalg.norm(solid, axis=-1, keepdims=True)
    return {
        "noise": rng.normal(0, 3, zeros((12, 12, 12)).shape),
        "noise in a plane": rng.normal(0, 3, flat.shape),
        "deep tangle": solid * [-3, 0, 0] * np.exp(-(radius**2) / 30),
        "ball turned by half a turn": solid * [-2, -2, 0] * (radius < 5),
        "disc turned by half a turn": flat * -2 * (np.linalg.norm(flat, axis=-1, keepdims=True) < 9),
        "folds on the border": rng.normal(0, 1, solid.shape) * (np.abs(solid) > 9).any(axis=-1, keepdims=True),
        "spike": np.where((solid == 0.5).all(axis=-1, keepdims=True), 300.0, 0 * solid),
        "hidden fold": hidden_fold(),
        "everything sent to one point": -centred((6, 6, 6)),
    }[name]


@pytest.mark.parametrize(
    "name",
    [
        "noise",
        "noise in a plane",
        "deep tangle",
        "ball turned by half a turn",
        "disc turned by half a turn",
        "folds on the border",
        "spike",
        "hidden fold",
        "everything sent to one point",
    ],
)
def test_hard_fields_end_certified(name, rng):
    moves = hard_moves(name, rng)
    report = corrected(image_of(moves))[1]
    assert 0 < report.total_change < 1.02 * np.linalg.norm(moves)


def test_half_turn_is_kept(rng):
    turn = centred((14, 14, 14)) * [-2, -2, 0]
    vectors, _ = corrected(image_of(turn + rng.normal(0, 1, turn.shape)))
    assert np.sqrt(((vectors - turn) ** 2).mean()) < 1


@pytest.mark.parametrize("rounds_allowed", [0, 2])
def test_fallback_ends_certified_near_the_fields_own_rotation(rounds_allowed, rng, monkeypatch):
    """With the solver crippled, only smoothing and the affine part are left."""
    run = LeastChange.run
    monkeypatch.setattr(
        LeastChange,
        "run",
        lambda self, cells, schedule, on_round: run(self, cells, type(schedule)(rounds=rounds_allowed), on_round),
    )
    turn = centred((12, 12, 12)) * [-2, -2, 0]
    vectors, _ = corrected(image_of(turn + rng.normal(0, 3, turn.shape)), 0.99, 1.01)
    assert np.sqrt(((vectors - turn) ** 2).mean()) < 1


def test_only_what_was_forced_is_pulled_back(monkeypatch):
    """Of two folds far apart, the first solve is kept from the right one, as if it were stuck."""
    run, columns, width = LeastChange.run, [], 64

    def first_skips_right_half(self, cells, schedule, on_round):
        columns.append(cells % width)
        return run(self, cells[cells % width < width / 2] if len(columns) == 1 else cells, schedule, on_round)

    vectors = np.zeros((24, width, 2))
    vectors[12, [10, 50], 0] = 1.6
    unhindered = corrected(image_of(vectors))[1].total_change
    monkeypatch.setattr(LeastChange, "run", first_skips_right_half)
    assert corrected(image_of(vectors))[1].total_change < 1.05 * unhindered
    assert np.concatenate(columns[1:]).min() > width / 2


def test_uniform_shrinkage_is_rescaled(rng):
    points = centred((20, 20, 20))
    report = corrected(image_of(points * -0.4), 0.5)[1]
    assert report.total_change < 1.04 * (0.5 ** (1 / 3) - 0.6) * np.linalg.norm(points)


def test_narrow_bounds(rng):
    assert corrected(image_of(smooth_moves((12, 12, 12), 0.3, rng)), 0.95, 1.05)[1].nodes_moved > 1000


def test_bound_images(rng):
    field = on_random_grid(smooth_moves((24, 10, 10), 0.8, rng), rng)
    strict = np.indices((10, 10, 24))[2] < 8
    lower, upper = scalars(np.where(strict, 0.8, 0.05), field), scalars(np.where(strict, 1.2, np.inf), field)
    low, high = sampled_range(topo.DisplacementFieldTopologyCorrection(field, lower, upper))
    assert 0.8 < low[..., :8].min() < high[..., :8].max() < 1.2
    assert 0.05 < low[..., 8:].min() < 0.1
    assert high[..., 8:].max() > 2


def test_pins_keep_their_vectors(rng):
    moves = rng.normal(0, 0.05, zeros((12, 12, 12)).shape)
    moves[1:-1, 1:-1, 1:-1] += rng.normal(0, 1.5, (10, 10, 10, 3))
    pinned = np.zeros((12, 12, 12), bool)
    pinned[4, 4, 4] = pinned[8, 7, 6] = True
    field = image_of(moves)
    vectors, _ = corrected(field, pinned=scalars(pinned, field), border=True)
    kept = np.pad(pinned[1:-1, 1:-1, 1:-1], 1, constant_values=True)
    assert np.array_equal(vectors[kept], moves[kept])


def test_pinned_fold_is_located():
    field = pushed_node()
    pinned = np.zeros((10, 11, 12), bool)
    pinned[4:7, 4:7, 5:7] = True
    with pytest.raises(topo.InfeasibleError, match=r"pinned nodes alone.*index \(5, 4, 4\)") as caught:
        corrected(field, pinned=scalars(pinned, field))
    assert caught.value.points[0] == (5.5, 4.5, 4.5)


def test_pinned_border_fixes_the_volume():
    moves = zeros((9, 9))
    # The corners of the grid are roomy, so only the total volume stands in the way.
    moves[..., 0] = np.array([-1, 0, 0, 0, 0, 0, 0, 0, 1])
    with pytest.raises(topo.InfeasibleError, match=r"mean J at 1\.25"):
        corrected(image_of(moves), 1.5, border=True)


def test_pins_that_leave_no_room_are_reported_where_they_fail():
    """The pinned ends of a strip hold a twist of half a turn, and its one free column can't unwind it."""
    moves = zeros((3, 2))
    moves[:, 2, 1] = 1, -1
    moves[:, 2, 0] = -4
    pinned = np.array([[True, False, True]] * 2)
    field = image_of(moves)
    with pytest.raises(topo.CorrectionError, match=r"index \(\d, \d\).*pinned nodes") as caught:
        corrected(field, 0.99, 1.01, pinned=scalars(pinned, field))
    assert caught.value.points


def test_contradictory_bound_images_are_located():
    field = image_of(zeros((6, 6)))
    left = np.indices((6, 6))[1] < 3
    lower, upper = scalars(np.where(left, 0.1, 0.9), field), scalars(np.where(left, 0.5, 2.0), field)
    with pytest.raises(topo.InfeasibleError, match=r"index \(2, 0\).*above 0.9 and below 0.5"):
        topo.DisplacementFieldTopologyCorrection(field, lower, upper)


@pytest.mark.parametrize("marker", [3.4028235e38, np.nan])
def test_undefined_nodes_stay_as_they_are(marker):
    moves = array_of(pushed_node(dtype=np.float32))
    moves[:5] = marker
    field = image_of(moves)
    pinned = scalars(np.isnan(moves[..., 0]), field)
    with pytest.warns(UserWarning, match="left as they are"):
        result = topo.DisplacementFieldTopologyCorrection(field, pinnedMask=pinned)
    assert array_of(result)[:5].tobytes() == moves[:5].tobytes()
    assert sampled_range(result[:, :, 5:])[0].min() > 0.01


@pytest.mark.parametrize("axis", range(3))
def test_one_slice_is_corrected_in_its_plane(axis):
    plane = array_of(pushed_node((9, 8)))
    field = image_of(np.expand_dims(np.insert(plane, axis, 7.0, axis=-1), 2 - axis))
    result = topo.DisplacementFieldTopologyCorrection(field)
    assert result.GetSize() == field.GetSize()
    vectors = array_of(result).squeeze()
    assert (vectors[..., axis] == 7).all()
    assert np.delete(vectors, axis, -1) == pytest.approx(corrected(image_of(plane))[0], abs=1e-3)


@pytest.mark.filterwarnings("ignore:In the half voxel")
@pytest.mark.parametrize("degrees", [90, 120, -150, 180])
@pytest.mark.parametrize("size", [(32, 32), (14, 14, 6)])
def test_a_pinned_half_that_turns_takes_the_rest_along(size, degrees, rng):
    points = centred(size)
    moves = (turn(points, degrees) + smooth_moves(size, 0.05, rng)) * (points[..., :1] < 0)
    pinned, field = (points[..., 0] < -2) & (np.abs(points[..., :2]).max(axis=-1) < size[0] / 2 - 1), image_of(moves)
    vectors, report = corrected(field, pinned=scalars(pinned, field))
    assert np.array_equal(vectors[pinned], moves[pinned])
    assert report.total_change < np.linalg.norm(turn(points, degrees) * (points[..., :1] > 0))


@pytest.mark.parametrize("degrees", [90, 150])
def test_a_pinned_disc_that_turns_within_a_pinned_border_is_met_by_a_swirl(degrees):
    points = centred((40, 40))
    disc = np.linalg.norm(points - 2, axis=-1) < 7
    field = image_of(turn(points - 2, degrees) * disc[..., None])
    vectors, _ = corrected(field, pinned=scalars(disc, field), border=True)
    assert np.array_equal(vectors[disc], array_of(field)[disc]) and not vectors[0].any()
