"""How every method that computes a field ends: with the correction for that field's interpolation."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.correction.nearest import correct
from sitktopo.correction.problem import Problem
from sitktopo.errors import CorrectionError
from sitktopo.jacobian.certificate import Certificate, certify
from sitktopo.jacobian.cubic import certify_cubic
from sitktopo.report import CorrectionReport


def tools_for(field: Field) -> tuple[Callable[..., Certificate], Callable[[Problem], CorrectionReport]]:
    """The certificate and the corrector of its interpolation."""
    if not field.cubic:
        return certify, correct
    from sitktopo.correction.cubic import correct_cubic

    return certify_cubic, correct_cubic


def correct_in_place(
    field: Field,
    bounds: Bounds,
    workers: Workers,
    on_round: Callable[[float], None] = lambda progress: None,
    pinned: NDArray[np.bool_] | None = None,
    unfolds_rim: bool = True,
) -> CorrectionReport:
    """A field that needs no change is not copied."""
    judge, nearest = tools_for(field)
    before = judge(field, bounds, workers)
    if before.report.undefined_cells:
        raise CorrectionError("The computation overflowed. Check the inputs' values and spacing.")
    original = field.copy() if len(before.failing_with_rim) else field
    return nearest(Problem(field, original, bounds, workers, before, pinned, on_round, unfolds_rim))
