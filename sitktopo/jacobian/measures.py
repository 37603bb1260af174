"""The maps and figures that people report. They sample J, so none of them is a proof."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.field import Field
from sitktopo.report import FoldCluster, JacobianStatistics
from sitktopo.workers import Workers, spans


class CellMeasures(NamedTuple):
    """One value a cell; NaN where a corner is undefined. `mean` is exact: the cell's change of volume."""

    least_corner: NDArray[np.float64]
    least_of_64: NDArray[np.float64]
    mean: NDArray[np.float64]


class NodeMeasures(NamedTuple):
    """One value a node; NaN next to an undefined node."""

    central: NDArray[np.float64]
    non_diffeomorphic: NDArray[np.float64]


def cell_measures(field: Field, workers: Workers) -> CellMeasures:
    depth, height, width = field.cell_shape
    corner, of_64, mean = (np.empty((depth * height, width)) for _ in range(3))
    workers.map(
        lambda rows: kernels.measures.cell_measures(field, corner[rows], of_64[rows], mean[rows], rows.start),
        spans(depth * height, width),
    )
    return CellMeasures(*(values.reshape(field.cell_shape) for values in (corner, of_64, mean)))


def node_measures(field: Field, workers: Workers) -> NodeMeasures:
    volume = np.empty(field.shape)
    return NodeMeasures(central_jacobian(field, workers, volume), volume)


def central_jacobian(
    field: Field, workers: Workers, second: NDArray[np.float64] | None = None, frames: NDArray[np.float64] | None = None
) -> NDArray[np.float64]:
    """J by central differences, and by one-sided ones on the border. The kernel explains the second measure."""
    depth, height, width = field.shape
    central = np.empty((depth * height, width))
    volume = None if second is None else second.reshape(central.shape)
    workers.map(
        lambda rows: kernels.measures.node_measures(
            field, central[rows], None if volume is None else volume[rows], frames, rows.start
        ),
        spans(depth * height, width),
    )
    return central.reshape(field.shape)


def beltrami_coefficient(field: Field, workers: Workers) -> NDArray[np.float64]:
    """(17) of the Beltrami paper, by central differences. A slice is measured within its plane."""
    count, frames, squares = len(field.axes), np.zeros((2, 3, 3)), np.empty(field.shape)
    axes, steps = np.linalg.qr(np.reshape(field.steps, (3, 3))[:count].T)
    frames[0, :count], frames[1, :count, :count] = axes.T, np.linalg.inv(steps)
    jacobian = central_jacobian(field, workers, squares, frames)
    conformal = count * np.sign(jacobian) * np.abs(jacobian) ** (2 / count)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Rounding must not give either side the wrong sign. A map that sends everything to one point has J = 0.
        return np.where(squares == 0, 1, np.maximum(squares - conformal, 0) / np.maximum(squares + conformal, 0))


def dilatation(field: Field, workers: Workers) -> NDArray[np.float64]:
    """(20) of the same."""
    with np.errstate(divide="ignore"):
        return 2 / (1 - np.sqrt(beltrami_coefficient(field, workers))) - 1


def statistics(
    field: Field,
    cells: CellMeasures,
    nodes: NodeMeasures,
    mask: NDArray[np.bool_] | None,
    clusters: tuple[FoldCluster, ...],
) -> JacobianStatistics:
    judged = ~np.isnan(cells.mean)
    if mask is not None:
        judged &= field.over_corners(mask, np.logical_or)
    corner, of_64 = cells.least_corner[judged], cells.least_of_64[judged]

    def inside(values: NDArray[np.float64], border: int) -> NDArray[np.float64]:
        box = tuple(slice(border, n - border) if n > 1 else slice(None) for n in field.shape)
        counted = ~np.isnan(values[box])
        return values[box][counted if mask is None else counted & mask[box]]

    central = inside(nodes.central, 0)
    return JacobianStatistics(
        least_corner_jacobian=float(corner.min()),
        cells_failing_corner_test=int(np.count_nonzero(corner <= 0)),
        least_of_64_determinants=float(of_64.min()),
        cells_failing_64_test=int(np.count_nonzero(of_64 <= 0)),
        central_jacobian_range=(float(central.min()), float(central.max())) if central.size else None,
        central_jacobian_mean=float(central.mean()) if central.size else None,
        central_folded_voxels=int(np.count_nonzero(central <= 0)),
        sd_log_jacobian=_sd_log_jacobian(inside(nodes.central, 2)),
        non_diffeomorphic_volume=float(inside(nodes.non_diffeomorphic, 1).sum()),
        fold_clusters=clusters,
    )


def _sd_log_jacobian(central: NDArray[np.float64]) -> float | None:
    """Learn2Reg's definition, its offset of 3 included."""
    return float(np.log(np.clip(central + 3, 1e-9, 1e9)).std()) if central.size else None
