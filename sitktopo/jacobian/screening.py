"""The cheap first pass over a cubic field, which settles the cells that are far from every bound."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.field import UNDEFINED_FROM, Bounds, Field
from sitktopo.core.workers import Workers

# The kernel's rounding bound assumes that no step of the grid is this many times another.
MOST_UNEVEN = 1e6


class Screened(NamedTuple):
    """The cells that are still open. The rest hold `least` of J and of -J, and so many are inverted throughout."""

    open: NDArray[np.intp]
    least: NDArray[np.float64]
    inverted: int


def screen(
    field: Field,
    bounds: Bounds,
    workers: Workers,
    mask: NDArray[np.bool_] | None = None,
    lower_bounds: NDArray[np.float64] | None = None,
) -> Screened:
    """Bounds, the mask and the proved lower bounds have one value a cell."""
    steps, (depth, *layer) = np.reshape(field.steps, (3, 3)).T, field.cell_shape
    to_steps, applies = np.linalg.inv(steps).ravel(), min(field.shape) > 2 and np.linalg.cond(steps) < MOST_UNEVEN
    shift = _typical_vector(field)

    def of_layer(z: int) -> Screened:
        low, high = np.full((2, *layer), np.nan, np.float32)
        if applies:
            kernels.screening.screen(field, to_steps, shift, z, low, high)
        lower, upper = (side[z] if side.size > 1 else side for side in (bounds.lower, bounds.upper))
        is_inside, wanted = (low > lower) & (high < upper), np.True_ if mask is None else mask[z]
        settled = is_inside & wanted
        if lower_bounds is not None:
            np.copyto(lower_bounds[z], low, where=settled)
        lows, highs = low[settled], high[settled]
        least = np.array([lows.min(initial=np.inf), -highs.max(initial=-np.inf)], float)
        return Screened(np.flatnonzero(~is_inside & wanted) + z * low.size, least, int(np.count_nonzero(highs < 0)))

    cells, least, inverted = zip(*workers.map(of_layer, range(depth)), strict=True)
    return Screened(np.concatenate(cells), np.min(least, axis=0), sum(inverted))


def _typical_vector(field: Field) -> NDArray[np.float64]:
    """The median of a sample, with three components. What is left without it rounds far less under a large shift."""
    sample, typical = field.nodes[:: len(field.nodes) // 512 + 1], np.zeros(3)
    if len(sample := sample[(np.abs(sample) < UNDEFINED_FROM).all(axis=1)]):
        typical[: field.grid.dimension] = np.median(sample, axis=0)
    return typical
