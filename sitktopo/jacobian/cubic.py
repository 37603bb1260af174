"""The certificate of a field under 3D Slicer's cubic interpolation, where a cell depends on 4 nodes along each axis."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.chain import as_spline
from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.jacobian.certificate import Certificate, certify
from sitktopo.jacobian.patches import certify_spline


def by_cell(field: Field, bounds: Bounds) -> Bounds:
    return Bounds(*map(np.ascontiguousarray, bounds.by_cell(field)))


def cells_shaped_by(field: Field, nodes: NDArray[np.bool_]) -> NDArray[np.bool_]:
    cells = field.over_corners(nodes, np.logical_or)
    for axis in range(3):
        near, grown = cells.swapaxes(0, axis), cells.swapaxes(0, axis).copy()
        grown[1:] |= near[:-1]
        grown[:-1] |= near[1:]
        cells = grown.swapaxes(0, axis)
    return cells


def certify_cubic(
    field: Field,
    bounds: Bounds,
    workers: Workers,
    mask: NDArray[np.bool_] | None = None,
    lower_bounds: NDArray[np.float64] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    """As `certify` is for linear interpolation."""
    as_linear = certify(field, bounds, workers, mask)
    linear = as_linear.report
    is_whole = mask is None and not linear.undefined_cells
    undefined = np.zeros(field.shape, bool) if is_whole else field.undefined_nodes()
    wanted = np.ones(field.cell_shape, bool) if mask is None else field.over_corners(mask, np.logical_or)
    judged = wanted & ~cells_shaped_by(field, undefined) if undefined.any() else wanted
    if not judged.any():
        raise InputError("No cell can be judged: cubic interpolation brings an undefined vector into every one.")
    proved = None if lower_bounds is None else np.full(field.cell_shape, np.nan)
    # The cubic's extremes nearly always lie beyond the linear ones, so nothing within those need be bracketed.
    extremes = linear.jacobian_range[0] - 1e-4, -linear.jacobian_range[1] - 1e-4
    found = certify_spline(as_spline(field), by_cell(field, bounds), workers, judged, proved, progress, extremes)
    if lower_bounds is not None:
        field.crop_to_cells(lower_bounds)[...] = proved
    skipped = int(np.count_nonzero(wanted) - np.count_nonzero(judged))
    nodes = int(np.count_nonzero(undefined))
    note = f"{nodes:,} nodes hold no displacement, and the {skipped:,} cells that they shape are not judged."
    report = replace(
        found.report,
        bounds=bounds.widest,
        undefined_cells=skipped,
        undefined_nodes=nodes if skipped else 0,
        warnings=found.report.warnings + (note,) * bool(skipped),
        interpolator="cubic",
    )
    violating, undecided = (
        np.ravel_multi_index(np.unravel_index(cells, field.cell_shape), field.shape)
        for cells in (found.violating, found.undecided)
    )
    return Certificate(report, found.mirrored, violating, undecided, linear=as_linear)
