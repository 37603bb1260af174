import numpy as np
import pytest
import SimpleITK as sitk

import sitktopo as topo
from fields import array_of, centred, image_of, on_random_grid, pushed_node, smooth_moves, zeros
from references import as_transform, grid_matrix, sampled_range
from sitktopo.core.workers import Workers
from sitktopo.inversion import ExtrapolatedField
from sitktopo.toolkits.objects import FieldInput


def nodes_of(field):
    return (np.indices(field.GetSize()).T @ grid_matrix(field).T + field.GetOrigin()).reshape(-1, field.GetDimension())


def through(transform, points):
    return np.array([transform.TransformPoint(point) for point in points.tolist()])


def inside(field, points):
    indices = (points - field.GetOrigin()) @ np.linalg.inv(grid_matrix(field)).T
    return ((indices >= -1e-3) & (indices <= np.array(field.GetSize()) - 1 + 1e-3)).all(axis=-1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_field(dtype, rng):
    field = on_random_grid(zeros((5, 6, 7)), rng, dtype)
    inverse = topo.InvertField(field)
    assert np.abs(array_of(inverse)).max() < 1e-12
    assert (inverse.GetPixelID(), inverse.GetOrigin(), inverse.GetDirection()) == (
        field.GetPixelID(),
        field.GetOrigin(),
        field.GetDirection(),
    )


@pytest.mark.parametrize(("slope", "inverse_slope", "orphans"), [(0.5, -1 / 3, 0), (-0.5, 1, 9**3 - 5**3)])
def test_scaling(slope, inverse_slope, orphans):
    points, inversion = centred((9, 9, 9)), topo.FieldInversionFilter()
    assert array_of(inversion.Execute(image_of(slope * points))) == pytest.approx(inverse_slope * points, abs=1e-5)
    assert inversion.GetReport().max_residual < 1e-5
    assert inversion.GetReport().nodes_without_preimage == orphans


def test_half_turn():
    turn = centred((8, 8, 8)) * [-2, -2, 0]
    assert array_of(topo.InvertField(as_transform(image_of(turn))).GetDisplacementField()) == pytest.approx(turn)


@pytest.mark.parametrize("size", [(40, 36), (20, 18, 16)])
@pytest.mark.parametrize("seed", range(3))
def test_every_point_is_solved_where_cells_are_crushed(size, seed):
    rng = np.random.default_rng(seed)
    moves = smooth_moves(size, 2.5, rng, width=2) * np.prod(np.cos(centred(size) / size * np.pi), axis=-1)[..., None]
    field = topo.DisplacementFieldTopologyCorrection(on_random_grid(moves, rng))
    assert topo.CertifyTopology(field).jacobian_range[0] < 0.02
    source = FieldInput(field)
    solved, image = source.zeros(source.field.grid)
    ExtrapolatedField(source.field, Workers()).invert(solved)
    targets, voxel = nodes_of(field), min(field.GetSpacing())
    preimages = targets + solved.nodes
    known = inside(field, preimages)
    assert known.mean() > 0.7
    assert np.abs(through(as_transform(field), preimages[known]) - targets[known]).max() < 1e-3 * voxel

    inversion = topo.FieldInversionFilter()
    inverse, report = inversion.Execute(field), inversion.GetReport()
    assert sampled_range(inverse)[0].min() > 0
    assert report.solved_residual < 1e-5 * voxel
    assert report.nodes_without_preimage == (~known).sum()
    assert report.nodes_moved == (array_of(inverse) != array_of(image)).any(axis=-1).sum()
    preimages = targets + array_of(inverse).reshape(targets.shape)
    known = inside(field, preimages)
    gaps = np.linalg.norm(through(as_transform(field), preimages[known]) - targets[known], axis=-1)
    assert report.max_residual == pytest.approx(gaps.max(), abs=1e-3)


@pytest.mark.parametrize("size", [(70, 60), (26, 24, 22)])
def test_a_corrected_inverse_misses_less_than_the_nearest_one(size, monkeypatch):
    """The nearest one's luck on a single field varies with the vector path, so the gain is that of the worst field."""
    fade = np.prod(np.cos(centred(size) / size * np.pi), axis=-1)[..., None]
    moves = [smooth_moves(size, 2.5, np.random.default_rng(seed), width=2) * fade for seed in range(2)]
    fields = [topo.DisplacementFieldTopologyCorrection(image_of(each)) for each in moves]
    points = nodes_of(fields[0])

    def largest_misses(field):
        maps = as_transform(field), as_transform(topo.InvertField(field))
        trips = (through(sitk.CompositeTransform(list(order)), points) - points for order in (maps, maps[::-1]))
        return [np.linalg.norm(trip, axis=1).max() for trip in trips]

    ours = np.array([largest_misses(field) for field in fields])
    monkeypatch.setattr(ExtrapolatedField, "shorten_round_trips", lambda *_: None)
    nearest = np.array([largest_misses(field) for field in fields])
    assert (ours < nearest).all() and (ours.max(axis=0) < 0.9 * nearest.max(axis=0)).all()


@pytest.mark.parametrize("size", [(14, 12), (10, 9, 8)])
def test_composition_agrees_with_itk(size, rng):
    inner = on_random_grid(smooth_moves(size, 0.1, rng), rng)
    outer = image_of(smooth_moves((30,) * len(size), 0.3, rng, width=3))
    outer.SetSpacing((3,) * len(size))
    outer.SetOrigin(nodes_of(inner).mean(axis=0) - 45)
    points = nodes_of(inner)
    expected = through(sitk.CompositeTransform([as_transform(outer), as_transform(inner)]), points)
    assert array_of(topo.ComposeFields(outer, inner)).reshape(points.shape) == pytest.approx(expected - points)


def test_composition_does_not_tear_at_the_outer_fields_edge():
    shift = image_of(zeros((8, 8)) + np.array([-3.0, 0]))
    assert array_of(topo.ComposeFields(shift, shift)) == pytest.approx(2 * array_of(shift))


def test_composition_that_folds_on_the_grid_is_repaired(rng):
    field = topo.DisplacementFieldTopologyCorrection(image_of(smooth_moves((30, 30), 1.5, rng)))
    with pytest.warns(UserWarning, match="composition folded"):
        assert sampled_range(topo.ComposeFields(field, field))[0].min() > 0


def test_bad_input():
    good = image_of(zeros((4, 4, 4)))
    for call, message in [
        (lambda: topo.InvertField(pushed_node()), "folds.*sitktopo correct"),
        (lambda: topo.InvertField(image_of(np.where(centred((4, 4)) > 1, 3.4e38, 0))), "no displacement"),
        (lambda: topo.InvertField(good, sitk.Image([4, 4], sitk.sitkUInt8)), "differ in dimension"),
        (lambda: topo.ComposeFields(good, pushed_node()), "inner field folds"),
        (lambda: topo.ComposeFields(good, image_of(zeros((4, 4)))), "3-D field with a 2-D"),
    ]:
        with pytest.raises(topo.InputError, match=message):
            call()


@pytest.mark.parametrize("size", [(24, 20), (10, 9, 8)])
def test_a_cubic_inverse_is_that_of_the_cubic_and_is_proved_for_it(size, rng):
    """Catmull-Rom reproduces a quadratic, so inside the grid the map is known in closed form."""
    points = centred(size)
    inversion = topo.FieldInversionFilter().SetInterpolator("cubic")
    preimages = points + array_of(inversion.Execute(image_of(0.02 * points**2)))
    known = (np.abs(preimages) < np.array(size) / 2 - 1.5).all(axis=-1)
    assert known.any() and np.abs(preimages + 0.02 * preimages**2 - points)[known].max() < 1e-5
    assert inversion.GetReport().interpolator == "cubic" and inversion.GetReport().max_residual < 1e-3
    rough = topo.DisplacementFieldTopologyCorrection(image_of(smooth_moves(size, 1, rng)), interpolator="cubic")
    assert topo.CertifyTopology(topo.InvertField(rough, interpolator="cubic"), interpolator="cubic").certified
