"""The certified spline nearest to a given one, in its nodes' summed squared moves.

If constraints at single places stall, the spline is approached from its certified affine part.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import Workers
from sitktopo.correction.admissible import ConstrainedSpline
from sitktopo.correction.affine_part import AffinePart
from sitktopo.correction.point_constraints import PointConstraints
from sitktopo.errors import CorrectionError, InfeasibleError
from sitktopo.jacobian.patches import is_certified, signed_bounds


def correct_spline(spline: Spline, bounds: Bounds, workers: Workers, on_round: Callable[[float], None]) -> None:
    """In place."""
    contradictory = np.flatnonzero(signed_bounds(bounds, np.arange(spline.patch_count)).sum(axis=1) >= 0)
    if len(contradictory):
        raise InfeasibleError(
            f"The bounds contradict each other in {len(contradictory):,} patches. A voxel's bounds hold in every "
            "patch that it meets, so smooth or widen the bound images.",
            _points(spline, contradictory),
        )
    target = spline.nodes.vectors.copy()
    failing = PointConstraints(spline, target, bounds, workers, penalty=1.0).run(on_round)
    if not len(failing):
        return
    lower, upper = bounds.lower.max(), bounds.upper.min()
    spline.nodes.vectors[...] = target
    if lower < upper:
        spline.nodes.vectors[...] = AffinePart.fit(spline.nodes).within(lower, upper).displacements((slice(None),) * 3)
    if not is_certified(spline, bounds, workers):
        raise CorrectionError(
            f"No certified spline was found: {len(failing):,} patches stay out of bounds. Widen or smooth the bounds.",
            _points(spline, failing),
        )
    _grow_toward(spline, target, bounds, workers, on_round)


def _grow_toward(
    spline: Spline, target: Array, bounds: Bounds, workers: Workers, on_round: Callable[[float], None]
) -> None:
    """From a certified start, in steps short enough that neighbouring nodes go along together."""
    vectors, constrained = spline.nodes.vectors, ConstrainedSpline(spline, bounds, workers)
    start = vectors.copy()
    for share in np.linspace(0, 1, 21)[1:]:
        constrained.approach(start + share * (target - start))
        on_round(0.0)
    # Single nodes can't leave a corner that several could leave together.
    safe = vectors.copy()
    failing = PointConstraints(spline, target, bounds, workers, penalty=300.0).run(on_round)
    if len(failing) or np.sum((vectors - target) ** 2) > np.sum((safe - target) ** 2):
        vectors[...] = safe


def _points(spline: Spline, patches: NDArray[np.intp]) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, spline.points(spline.corners(patches[:100]) + 0.5).tolist()))
