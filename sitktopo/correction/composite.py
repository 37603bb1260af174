"""Correcting the deformable parts of a transform, so that the whole is certified."""

import math
from collections.abc import Callable

from sitktopo.correction.change import report_change
from sitktopo.correction.nearest import correct
from sitktopo.errors import CorrectionError, InfeasibleError, InputError
from sitktopo.field import Bounds, Field
from sitktopo.jacobian.certificate import MIRRORED
from sitktopo.jacobian.composite import Composite, certify_part
from sitktopo.jacobian.regions import Limits
from sitktopo.report import CorrectionReport
from sitktopo.spline import Spline, as_spline
from sitktopo.workers import Workers


def correct_composite(
    composite: Composite, limits: Limits, workers: Workers, on_round: Callable[[float], None]
) -> CorrectionReport:
    """In place. Linear parts stay as they are, and so do fields beside a spline, unless they fold."""
    from sitktopo.correction.cubic import correct_cubic
    from sitktopo.correction.nearest_spline import correct_spline

    after = before = composite.certify(limits, workers)
    nodes = [as_spline(part).nodes for part in composite.deformable]
    originals = [each.copy() for each in nodes]
    if not before.certified:
        if not composite.deformable or composite.linear_jacobian <= 0:
            raise InfeasibleError(
                f"The transform's linear part has J = {float(composite.linear_jacobian):.6g}, which no correction "
                "of a field or a B-spline can mend. Check its matrix, or widen the bounds."
            )
        for part, bounds in _shares(composite, limits, workers):
            certificate = certify_part(part, bounds, workers)
            if certificate.mirrored:
                raise InputError(MIRRORED)
            if not certificate.report.certified:
                if isinstance(part, Spline):
                    correct_spline(part, bounds, workers, on_round)
                else:
                    (correct_cubic if part.cubic else correct)(
                        part, part.copy(), bounds, None, workers, certificate, on_round
                    )
        after = composite.certify(limits, workers)
        if not after.certified:
            raise CorrectionError("The parts were corrected, but their ranges of J don't prove the bounds. Widen them.")
    return report_change(after, before, list(zip(nodes, originals, strict=True)), workers)


def _shares(composite: Composite, limits: Limits, workers: Workers) -> list[tuple[Spline | Field, Bounds]]:
    """The parts that may change, each with bounds whose product is the whole's."""
    parts = composite.deformable
    if len(parts) == 1:
        return [(parts[0], composite.own_bounds(parts[0], limits))]
    lower, upper = (bound / float(composite.linear_jacobian) for bound in limits.strictest)
    splines: list[Spline | Field] = [part for part in parts if isinstance(part, Spline)]
    ranges = [certify_part(p, Bounds.uniform(0), workers).report.jacobian_range for p in parts if isinstance(p, Field)]
    if splines and all(low > 0 for low, _ in ranges):
        left = lower / math.prod(low for low, _ in ranges), upper / math.prod(high for _, high in ranges)
        if left[0] < 1 < left[1]:
            parts, (lower, upper) = splines, left
    if lower >= upper:
        raise InfeasibleError("Several deformable parts are bounded by one range, and the bound images leave none.")
    return [(part, Bounds.uniform(lower ** (1 / len(parts)), upper ** (1 / len(parts))).inset(1e-9)) for part in parts]
