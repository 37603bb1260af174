"""Proofs that bounds can't be met, so that the user hears where and why at once."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from sitktopo.core.field import UNDEFINED_FROM, Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.correction.affine_part import AffinePart
from sitktopo.correction.problem import RimObstacle
from sitktopo.errors import InfeasibleError
from sitktopo.jacobian.certificate import Certificate
from sitktopo.jacobian.measures import mean_jacobian
from sitktopo.jacobian.rim import judge_rim

# Errors name at most this many places.
MOST_POINTS = 100
MEND = "Free more nodes there, or widen the bounds."


def points_of(field: Field, cells: NDArray[np.intp]) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, field.cell_centres(cells[:MOST_POINTS]).tolist()))


def refuse_contradictory_bounds(field: Field, bounds: Bounds) -> None:
    if not bounds.varies:
        return
    lower, upper = bounds.by_cell(field)
    cells = field.cells_where(lower >= upper)
    if len(cells):
        low, high = bounds.of_cell(field, cells[0])
        raise InfeasibleError(
            f"The bounds contradict each other in {len(cells):,} cells. In {field.describe_cell(cells[0])}, "
            f"J would have to be above {low:g} and below {high:g}. A voxel's bounds hold in every cell that "
            "touches it, so neighbours' ranges must overlap: smooth or widen the bound images.",
            points_of(field, cells),
        )


def refuse_pinned_violations(
    field: Field, bounds: Bounds, pinned: NDArray[np.bool_], failing: NDArray[np.intp]
) -> None:
    """J at a cell's corner depends only on that node and its neighbours along the axes."""
    corners = failing[:, None] + field.corner_offsets
    held = pinned.ravel()[corners]
    stuck = held.all(axis=1)
    lower, upper = bounds.of_cells(field, failing)
    for corner in range(corners.shape[1]):
        ends = [corner ^ 1 << axis for axis in range(len(field.axes))]
        fixed = held[:, [corner, *ends]].all(axis=1)
        vectors = field.nodes[corners[fixed]].astype(float)
        edges = np.tile(np.reshape(field.steps, (3, 3)), (len(vectors), 1, 1))
        for axis, end in enumerate(ends):
            edges[:, axis, : vectors.shape[-1]] += vectors[:, max(corner, end)] - vectors[:, min(corner, end)]
        jacobian = np.linalg.det(edges) * field.inverse_volume
        stuck[fixed] |= (jacobian <= lower[fixed]) | (jacobian >= upper[fixed])
    cells = failing[stuck]
    if len(cells):
        raise InfeasibleError(
            f"The bounds can't be met: in {len(cells):,} cells, pinned nodes alone hold J out of bounds, "
            f"first in {field.describe_cell(cells[0])}. {MEND}",
            points_of(field, cells),
        )


def refuse_pinned_volumes(field: Field, bounds: Bounds, pinned: NDArray[np.bool_], workers: Workers) -> None:
    """Free nodes that are walled in by pins can't change the total volume of the cells around them."""
    regions, count = ndimage.label(~pinned, np.ones((3, 3, 3)))
    walled = np.ones(count + 1, bool)
    walled[[0, *np.unique(regions[field.border()])]] = False
    if not walled.any():
        return
    region_of = field.over_corners(regions, np.maximum).ravel()
    cells = np.maximum(np.bincount(region_of), 1)
    mean, lower, upper = (
        np.bincount(region_of, np.broadcast_to(values, field.cell_shape).ravel()) / cells
        for values in (mean_jacobian(field, workers), *bounds.by_cell(field))
    )
    for region in np.flatnonzero(walled & ((mean <= lower) | (mean >= upper))):
        inside = field.cells_where(region_of.reshape(field.cell_shape) == region)
        raise InfeasibleError(
            f"The bounds can't be met: pins enclose {len(inside):,} cells, "
            f"from {field.describe_cell(inside[0])}, and fix their mean J at {mean[region]:.4g}, "
            f"outside ({lower[region]:.4g}, {upper[region]:.4g}). {MEND}",
            points_of(field, inside),
        )


def obstacle_in_rim(
    field: Field, affine: AffinePart, pinned: NDArray[np.bool_] | None, before: Certificate, workers: Workers
) -> RimObstacle | None:
    """Why the rim should be left folded, if it should."""
    if affine.folds_rim:
        return RimObstacle.TURNED
    if before.beside_rim_folds is None or before.report.rim is None:
        return None
    if pinned is not None and judge_rim(field, workers, ~pinned)[0].folded_cells < before.report.rim.folded_cells:
        return RimObstacle.PINNED
    if not (np.abs(field.nodes[before.beside_rim_folds[:, None] + field.corner_offsets]) < UNDEFINED_FROM).all():
        return RimObstacle.UNDEFINED
    return None
