"""A point that shows a violation, with its J computed exactly."""

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.spline import Spline
from sitktopo.report import Witness


def witness_in(spline: Spline, corner: NDArray[np.intp], place: list[float], lower: float, upper: float) -> Witness:
    """J can jump across a patch's faces, so the witness steps inside, as far as the violation allows."""
    for nudge in (2.0**-8, 2.0**-14, 2.0**-20, 2.0**-32, 0.0):
        inside = [t + (0.5 - t) * nudge for t in place]
        jacobian = spline.exact_jacobian(corner, inside)
        if not lower <= jacobian <= upper:
            break
    index = spline.indices(corner + spline.nodes.start[::-1] + np.array(inside))
    return Witness(tuple(spline.nodes.whole.points(index).tolist()), tuple(index.tolist()), float(jacobian))
