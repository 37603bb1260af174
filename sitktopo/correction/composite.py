"""Correcting the deformable parts of a transform, so that the whole is certified."""

import math
from collections.abc import Callable, Sequence

from sitktopo.core.chain import as_spline
from sitktopo.core.field import Bounds, Field
from sitktopo.core.spline import Spline
from sitktopo.core.workers import Workers
from sitktopo.correction.change import report_change
from sitktopo.correction.final import tools_for
from sitktopo.correction.problem import Problem
from sitktopo.errors import CorrectionError, InfeasibleError, InputError
from sitktopo.jacobian.certificate import MIRRORED
from sitktopo.jacobian.composite import Composite, certify_part
from sitktopo.jacobian.regions import Limits
from sitktopo.jacobian.rim import with_rim
from sitktopo.report import CorrectionReport


def correct_composite(
    composite: Composite, limits: Limits, workers: Workers, on_round: Callable[[float], None]
) -> CorrectionReport:
    """In place. Linear parts stay as they are, and so do fields beside a spline, unless they fold."""
    from sitktopo.correction.nearest_spline import correct_spline

    after = before = composite.certify(limits, workers)
    nodes = [as_spline(part).nodes for part in composite.deformable]
    originals = [each.copy() for each in nodes]
    if not before.certified:
        refuse_linear_fault(composite)
    if not before.certified or (before.rim and before.rim.folded_cells and composite.linear_jacobian > 0):
        obstacle = None
        for part, bounds in _shares(composite, limits, workers, before.certified):
            certificate = certify_part(part, bounds, workers)
            if certificate.mirrored:
                raise InputError(MIRRORED)
            if isinstance(part, Field) and len(certificate.failing_with_rim):
                problem = Problem(part, part.copy(), bounds, workers, certificate, None, on_round, not part.cubic)
                rim = tools_for(part)[1](problem).rim
                obstacle = obstacle or (rim.obstacle if rim else None)
            elif isinstance(part, Spline) and not certificate.report.certified:
                correct_spline(part, bounds, workers, on_round)
        after = composite.certify(limits, workers)
        after = with_rim(after, after.rim, obstacle)
        if not after.certified:
            raise CorrectionError("The parts were corrected, but their ranges of J don't prove the bounds. Widen them.")
    return report_change(after, before, list(zip(nodes, originals, strict=True)), workers)


def refuse_linear_fault(composite: Composite) -> None:
    if not composite.deformable or composite.linear_jacobian <= 0:
        raise InfeasibleError(
            f"The transform's linear part has J = {float(composite.linear_jacobian):.6g}, which no correction "
            "of a field or a B-spline can mend. Check its matrix, or widen the bounds."
        )


def _shares(
    composite: Composite, limits: Limits, workers: Workers, is_certified: bool
) -> list[tuple[Spline | Field, Bounds]]:
    """The parts that may change, each with bounds whose product is the whole's."""
    parts = composite.deformable
    if len(parts) == 1:
        return [(parts[0], composite.own_bounds(parts[0], limits))]
    lower, upper = (bound / float(composite.linear_jacobian) for bound in limits.strictest)
    splines = [part for part in parts if isinstance(part, Spline)]
    fields = [part for part in parts if isinstance(part, Field)]
    ranges = [certify_part(field, Bounds.uniform(0), workers).report.jacobian_range for field in fields]
    # A field that keeps its range may still have its rim unfolded.
    kept: list[tuple[Spline | Field, Bounds]] = [
        (field, Bounds.uniform(low * (1 - 1e-12), high * (1 + 1e-12) if upper < math.inf else upper))
        for field, (low, high) in zip(fields, ranges, strict=True)
        if low > 0
    ]
    if is_certified:
        return kept
    if splines and all(low > 0 for low, _ in ranges):
        left = lower / math.prod(low for low, _ in ranges), upper / math.prod(high for _, high in ranges)
        if left[0] < 1 < left[1]:
            return kept + _equal_shares(splines, *left)
    if lower >= upper:
        raise InfeasibleError("Several deformable parts are bounded by one range, and the bound images leave none.")
    return _equal_shares(parts, lower, upper)


def _equal_shares(parts: Sequence[Spline | Field], lower: float, upper: float) -> list[tuple[Spline | Field, Bounds]]:
    return [(part, Bounds.uniform(lower ** (1 / len(parts)), upper ** (1 / len(parts))).inset(1e-9)) for part in parts]
