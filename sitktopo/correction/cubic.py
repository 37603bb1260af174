"""The nearest field that is certified under cubic interpolation."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from sitktopo.core.chain import as_spline
from sitktopo.core.field import Bounds, Field
from sitktopo.correction.affine_part import AffinePart
from sitktopo.correction.change import report_change
from sitktopo.correction.feasibility import points_of
from sitktopo.correction.nearest import correct
from sitktopo.correction.point_constraints import PointConstraints
from sitktopo.correction.problem import Problem
from sitktopo.correction.smoothing import smooth_around
from sitktopo.errors import CorrectionError
from sitktopo.jacobian.certificate import certify
from sitktopo.jacobian.cubic import by_cell, cells_shaped_by, certify_cubic
from sitktopo.report import CorrectionReport

# In nodes: how far around a failing cell a margin narrows the bounds.
MARGIN_REACH = 3


def correct_cubic(problem: Problem) -> CorrectionReport:
    """The linear correction untangles quickly, and leaves only the cubic's overshoot to mend."""
    if problem.margin:
        problem = _narrowed(problem)
    field, original, bounds, pinned = problem.field, problem.original, problem.bounds, problem.pinned
    workers, before, on_round = problem.workers, problem.before, problem.on_round
    after, radius = before, 0
    if not before.report.certified:
        linear = before.linear or certify(field, bounds, workers)
        correct(replace(problem, before=linear, on_round=lambda share: on_round(share / 5)))
    movable, judged = np.ones(field.shape, bool) if pinned is None else ~pinned, np.ones(field.cell_shape, bool)
    if before.report.undefined_cells:
        undefined = field.undefined_nodes()
        movable, judged = movable & ~undefined, ~cells_shaped_by(field, undefined)
    while not after.report.certified:
        if radius > 2 * max(field.shape):
            raise CorrectionError(
                f"No field was found that is certified under cubic interpolation: {len(after.failing):,} cells stay "
                f"out of bounds, first {field.describe_cell(after.failing[0])}. Widen the bounds, or free more nodes.",
                points_of(field, after.failing),
            )
        if radius:
            affine = AffinePart.fit(original, after.failing[0]).within(*bounds.widest)
            smooth_around(field, after.failing, radius, affine, pinned, workers)
        wide = Field(field.vectors.astype(float, copy=False), field.grid, cubic=True)
        solver = PointConstraints(as_spline(wide), field.vectors.copy(), by_cell(field, bounds), workers, 3.0)
        solver.movable, solver.judged = movable, judged
        failing = np.ravel_multi_index(np.unravel_index(after.failing, field.shape), judged.shape)
        moved = np.flatnonzero(field.vectors != original.vectors) // field.grid.dimension
        solver.run(on_round, np.union1d(failing, solver.shaped_by(moved)))
        if wide.vectors.dtype != field.vectors.dtype:
            np.copyto(field.vectors, wide.vectors, "same_kind", movable[..., None])
        del wide, solver
        after, radius = certify_cubic(field, bounds, workers), max(2 * radius, 2)
    return report_change(after.report, before.report, [(field, original)], workers)


def _narrowed(problem: Problem) -> Problem:
    """With its margin as narrower bounds around the failing cells, since point constraints have no aim of their own."""
    near, bounds = np.zeros(problem.field.shape, bool), problem.bounds
    near.ravel()[problem.before.failing] = True
    near, inner = ndimage.maximum_filter(near, 2 * MARGIN_REACH + 1), bounds.inset(problem.margin)
    bounds = Bounds(np.where(near, inner.lower, bounds.lower), np.where(near, inner.upper, bounds.upper))
    return replace(problem, bounds=bounds, before=certify_cubic(problem.field, bounds, problem.workers))
