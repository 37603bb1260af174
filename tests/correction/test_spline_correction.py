import numpy as np
import pytest
import SimpleITK as sitk
from scipy.optimize import minimize

import sitktopo as topo
from fields import pushed_node
from references import as_transform, sampled_range
from sitktopo.core.field import Bounds
from sitktopo.core.workers import Workers
from sitktopo.correction import point_constraints
from sitktopo.correction.admissible import ConstrainedSpline
from sitktopo.toolkits.transforms import parameters_of, spline_of
from splines import jacobian_function, random_spline, sampled_jacobians, scaling


def corrected(transform, lower=0.01, upper=np.inf):
    correction = topo.BSplineTopologyCorrectionFilter().SetMinimumJacobian(lower).SetMaximumJacobian(upper)
    return correction.Execute(transform), correction.GetReport()


@pytest.mark.parametrize("bounds", [(0.01, np.inf), (0.5, 2)])
@pytest.mark.parametrize("mesh", [(7, 6), (4, 3, 3)])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_result_is_within_bounds_on_the_same_grid(order, mesh, bounds, rng):
    spline = random_spline(mesh, order, 0.25 * order, rng)
    given = spline.GetParameters()
    result, report = corrected(spline, *bounds)
    samples = sampled_jacobians(result)
    assert report.certified and not report.before.certified and bounds[0] < samples.min() < samples.max() < bounds[1]
    assert result.GetFixedParameters() == spline.GetFixedParameters() and spline.GetParameters() == given
    assert report.total_change == pytest.approx(np.linalg.norm(np.subtract(result.GetParameters(), given)))


@pytest.mark.parametrize(("mesh", "order"), [((3, 3), 3), ((4, 3), 2), ((2, 1, 1), 2)])
def test_the_change_is_near_a_general_solvers(mesh, order, rng):
    spline = random_spline(mesh, order, 0.75, rng, oblique=False)
    given, jacobians = np.array(spline.GetParameters()), jacobian_function(spline, 9)
    best = minimize(
        lambda x: (((x - given) ** 2).sum(), 2 * (x - given)),
        given,
        jac=True,
        constraints={"type": "ineq", "fun": lambda x: jacobians(x).ravel() - 0.01},
    )
    assert best.success and 0 < corrected(spline)[1].total_change < 1.05 * np.sqrt(best.fun)


def test_only_nodes_near_the_fold_move_and_a_sound_spline_is_unchanged(rng):
    spline = random_spline((12, 12), 3, 0.03, rng, oblique=False)
    assert corrected(spline)[0].GetParameters() == spline.GetParameters()
    nodes = np.reshape(spline.GetParameters(), (2, 15, 15))
    nodes[0, 4, 4] += 3
    spline.SetParameters(nodes.ravel().tolist())
    moved = (np.reshape(corrected(spline)[0].GetParameters(), nodes.shape) != nodes).any(axis=0)
    assert moved.any() and not moved[8:].any() and not moved[:, 8:].any()


def test_the_fallback_ends_certified_and_well_short_of_the_identity(rng, monkeypatch):
    monkeypatch.setattr(point_constraints, "ROUNDS", 1)
    spline = random_spline((6, 6), 3, 0.8, rng)
    result, report = corrected(spline)
    assert sampled_jacobians(result).min() > 0.01
    assert report.total_change < 0.5 * np.linalg.norm(spline.GetParameters())


def test_a_composite_keeps_its_other_parts_and_is_bounded_as_a_whole(rng):
    spline, affine = random_spline((5, 5), 3, 0.6, rng), scaling(0.5, 0.5)
    result, _ = corrected(sitk.CompositeTransform([affine, spline]), 0.1)
    assert result.GetNthTransform(0).GetParameters() == affine.GetParameters()
    assert 0.4 < sampled_jacobians(result.GetNthTransform(1), 17).min() < 0.45


def test_several_deformable_parts_are_all_mended(rng):
    spline = random_spline((12, 12, 12), 1, 0.17, rng, oblique=False)
    result, report = corrected(sitk.CompositeTransform([spline, as_transform(pushed_node())]))
    lowest = sampled_jacobians(result.GetNthTransform(0), 3).min()
    assert report.certified and lowest * sampled_range(result.GetNthTransform(1).GetDisplacementField())[0].min() > 0.01


def test_what_cannot_be_corrected_is_refused(rng):
    with pytest.raises(topo.InfeasibleError, match="linear part"):
        corrected(sitk.CompositeTransform([scaling(-1, 1), random_spline((3, 3), 3, 0.1, rng)]))
    with pytest.raises(topo.InputError, match="DisplacementFieldTopologyCorrectionFilter"):
        corrected(pushed_node())


@pytest.mark.parametrize(("mesh", "order"), [((6, 5), 3), ((3, 3, 2), 3), ((3, 3, 3), 2), ((4, 4, 3), 1)])
def test_the_guard_is_within_bounds_after_every_row(mesh, order, rng):
    transform = random_spline(mesh, order, 1.0, rng)
    spline, jacobians = spline_of(transform), jacobian_function(transform, 6)
    target, spline.nodes.vectors[...] = spline.nodes.vectors.copy(), 0
    guard, extremes = ConstrainedSpline(spline, Bounds.uniform(0.3, 2.5), Workers()), []

    def visit(solver, z, y):
        solver.approach(target, z, y)
        samples = jacobians(parameters_of(spline))
        extremes.extend([samples.min(), samples.max()])

    guard.sweep(visit)
    guard.sweep(visit)
    assert 0.3 < min(extremes) < 0.35 and 2.4 < max(extremes) < 2.5


def test_a_node_at_a_bound_slides_along_it(rng):
    """J = 1 - x - y at a neighbour's corner, so the nearest admissible position lies along that line."""
    spline = spline_of(random_spline((4, 4), 1, 0, rng, oblique=False))
    guard, target = ConstrainedSpline(spline, Bounds.uniform(0.2), Workers(), margin=0.001), spline.nodes.vectors.copy()

    def push(move):
        target[0, 2, 2] = move
        guard.sweep(lambda solver, z, y: solver.approach(target, z, y))
        return spline.nodes.vectors[0, 2, 2].tolist()

    assert push((0.6, 0.6)) == pytest.approx([0.4, 0.4], abs=0.002)
    assert push((0.9, 0.3)) == pytest.approx([0.7, 0.1], abs=0.002)
