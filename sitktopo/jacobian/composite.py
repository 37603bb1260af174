"""The certificate of any transform. J is the product of its parts' Jacobians, each at the point that it is given.

The domain is the points that every field and spline among the parts receives within its own domain.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.chain import Linear, Part, refuse_huge
from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.jacobian.boundary import boundary_is_one_to_one
from sitktopo.jacobian.certificate import MIRRORED, Certificate, certify, refuse_non_finite
from sitktopo.jacobian.cubic import certify_cubic
from sitktopo.jacobian.domains import follow_domain
from sitktopo.jacobian.patches import certify_spline
from sitktopo.jacobian.regions import Limits, ScalarImage
from sitktopo.jacobian.rim import padded, with_rim
from sitktopo.jacobian.witness_search import find_witness
from sitktopo.report import PartRange, Rim, TopologyReport, Witness

Range = tuple[float, float]
# A spline is sampled at about this many steps along its longest axis.
FINE_STEPS = 128
TORN = (
    "Points may leave the domain of part {number} of the composite, counted in the order in which they act. ITK moves "
    "nothing there, so the map can tear. The verdict covers only the points that stay within every part's domain."
)


def certify_part(
    part: Spline | Field,
    bounds: Bounds,
    workers: Workers,
    mask: NDArray[np.bool_] | None = None,
    lower_bounds: Array | None = None,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    if isinstance(part, Spline):
        return certify_spline(part, bounds, workers, mask, lower_bounds, progress)
    certificate = (certify_cubic if part.cubic else certify)(part, bounds, workers, mask, lower_bounds, progress)
    if certificate.report.undefined_cells:
        refuse_non_finite(part, None if mask is None else ~mask, "Replace it, or mask it out.")
    return certificate


def judged_region(part: Spline | Field, mask: ScalarImage | None) -> NDArray[np.bool_] | None:
    region = None if mask is None else mask.on(part, np.maximum, outside=False)
    if region is not None and not region.any():
        raise InputError(
            "The mask is empty, or lies outside the transform, so there is nothing to judge. "
            "Mark the region with nonzero voxels."
        )
    return region


class Composite:
    def __init__(self, parts: Sequence[Part], dimension: int) -> None:
        self.parts, self.dimension = list(parts), dimension
        self.deformable = [part for part in parts if not isinstance(part, Linear)]
        self.linear_jacobian = math.prod((p.jacobian for p in parts if isinstance(p, Linear)), start=Fraction(1))
        first = self.parts.index(self.deformable[0]) if self.deformable else len(self.parts)
        # What acts before the first deformable part.
        self.lead_in = product = Linear(np.eye(dimension), np.zeros(dimension))
        for number, part in enumerate(self.parts):
            if isinstance(part, Linear):
                product = part.after(product)
                refuse_huge(product.matrix, product.offset)
                self.lead_in = product if number < first else self.lead_in

    @property
    def only_field(self) -> Field | None:
        """The field, if all else is linear."""
        return self.deformable[0] if len(self.deformable) == 1 and isinstance(self.deformable[0], Field) else None

    def covering_grid(self) -> Grid:
        """Nodes over the first deformable part's domain: a field's own, or several to each of a spline's patches."""
        if not self.deformable or not self.linear_jacobian:
            raise InputError("This transform is linear or flat, so it has no grid to be sampled on.")
        first = self.deformable[0]
        grid = first.grid if isinstance(first, Field) else first.nodes.grid
        if isinstance(first, Spline):
            patches = np.array(first.patch_grid.size)
            steps = patches * max(FINE_STEPS // patches.max(), 4)
            # Just inside, since ITK moves nothing outside.
            origin, spacing = first.points(np.full(3, 1e-7)), grid.spacing * (patches - 2e-7) / steps
            grid = Grid(tuple((steps + 1).tolist()), tuple(spacing.tolist()), tuple(origin.tolist()), grid.direction)
        return self.lead_in.inverse().carry(grid)

    def own_bounds(self, part: Spline | Field, limits: Limits) -> Bounds:
        """What the only deformable part must meet, given that the linear ones keep the orientation."""
        return limits.carried(self.lead_in).on(part).divided(self.linear_jacobian)

    def certify(
        self,
        limits: Limits,
        workers: Workers,
        mask: ScalarImage | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> TopologyReport:
        if not self.deformable:
            return self._certify_linear(limits, mask)
        region = judged_region(self.deformable[0], mask and mask.carried(self.lead_in))
        if len(self.deformable) > 1 or self.linear_jacobian <= 0:
            return self._certify_product(limits, workers, region)
        part = self.deformable[0]
        own = certify_part(part, self.own_bounds(part, limits), workers, region, None, progress)
        return self.report_from(own.report, limits)

    def report_from(self, own: TopologyReport, limits: Limits) -> TopologyReport:
        """The whole's report, from that of the only deformable part under its own bounds."""
        witness = own.witness and replace(
            own.witness,
            point=self._before_lead_in(own.witness.point),
            jacobian=own.witness.jacobian * float(self.linear_jacobian),
        )
        return with_rim(replace(self._with_ranges(own, [own], limits), witness=witness), self._rim([own]))

    def _before_lead_in(self, point: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(self.lead_in.undo(np.array(point)).tolist())

    def _rim(self, own: list[TopologyReport]) -> Rim | None:
        """The fields' rims as one. Only the first part's worst point is known in fixed space."""
        rims = [report.rim for report in own if report.rim]
        if not rims:
            return None
        worst = min(rims, key=lambda rim: rim.least_jacobian)
        point = self._before_lead_in(worst.worst_point) if worst.worst_point and worst is own[0].rim else None
        return Rim(worst.least_jacobian, sum(rim.folded_cells for rim in rims), point)

    def _certify_linear(self, limits: Limits, mask: ScalarImage | None) -> TopologyReport:
        jacobian, (lower, upper) = self.linear_jacobian, limits.strictest
        point = np.zeros(self.dimension)
        sides = [(s, side) for s, side in zip((1, -1), (limits.lower, limits.upper), strict=True)]
        violated, inside = False, True
        for sign, side in sides:
            bound = lower if sign > 0 else upper
            if isinstance(side, ScalarImage):
                counted = True if mask is None or not mask.grid.matches(side.grid) else mask.values
                node = int(np.where(counted, sign * side.values, -np.inf).argmax())
                bound = float(side.values.flat[node])
            inside = inside and sign * jacobian > sign * bound
            if sign * jacobian < sign * bound:
                violated = True
                point = side.grid.points(side.grid.index_of(node)) if isinstance(side, ScalarImage) else point
        report = TopologyReport(
            verdict="violated" if violated else "certified" if inside else "undecided",
            jacobian_range=_outward(jacobian, jacobian),
            bounds=limits.widest,
            judged_cells=1,
            violating_cells=int(violated),
            undecided_cells=int(not violated and not inside),
            undefined_cells=0,
            undefined_nodes=0,
            witness=Witness(tuple(point.tolist()), (), float(jacobian)) if violated else None,
            one_to_one=inside,
            warnings=("The transform mirrors space. Check the signs of its matrix.",) * (jacobian < 0),
        )
        return self._with_ranges(report, [], limits)

    def _certify_product(self, limits: Limits, workers: Workers, region: NDArray[np.bool_] | None) -> TopologyReport:
        bounds = Bounds.uniform(*limits.strictest)
        bounds = bounds.divided(self.linear_jacobian) if self.linear_jacobian > 0 else Bounds.uniform(0)
        certificates = [
            certify_part(part, bounds, workers, None if number else region)
            for number, part in enumerate(self.deformable)
        ]
        reports = [certificate.report for certificate in certificates]
        totals: dict[str, Any] = {
            name: sum(getattr(report, name) for report in reports)
            for name in ("judged_cells", "undefined_cells", "undefined_nodes")
        }
        warnings = {warning: None for report in reports for warning in report.warnings if warning != MIRRORED}
        report = self._with_ranges(replace(reports[0], **totals), reports, limits)
        low, high = report.jacobian_range
        if limits.strictest[0] < low and high < limits.strictest[1]:
            verdict, witness, violating, undecided = "certified", None, 0, 0
        else:
            witness, violating = find_witness(self.parts, self.lead_in, certificates, limits.widest, region, workers)
            verdict = "violated" if witness else "undecided"
            undecided = 0 if witness else max(sum(len(certificate.failing) for certificate in certificates), 1)
            if not witness:
                warnings["The parts' ranges of J don't prove the bounds, and no point was found to break them."] = None
        torn_at, rims = follow_domain(self.parts)
        if torn_at is not None and not witness:
            warnings[TORN.format(number=torn_at + 1)] = None
        # The domain is not followed through a cubic field.
        is_followed = torn_at is None and all(each.interpolator == "linear" for each in reports)
        one_to_one = verdict == "certified" and is_followed and all(each.one_to_one for each in reports)
        report = replace(
            report,
            verdict=verdict,  # type: ignore[arg-type]
            witness=witness,
            violating_cells=violating,
            undecided_cells=undecided,
            warnings=tuple(warnings),
            interpolator=min(each.interpolator for each in reports),
            one_to_one=one_to_one and all(_is_one_to_one_with_rim(f, reports[self.deformable.index(f)]) for f in rims),
        )
        return with_rim(report, self._rim(reports))

    def _with_ranges(self, report: TopologyReport, own: list[TopologyReport], limits: Limits) -> TopologyReport:
        if len(self.parts) <= 1:
            return replace(report, bounds=limits.widest)
        remaining = iter(own)
        parts = tuple(
            PartRange("linear", _outward(part.jacobian, part.jacobian))
            if isinstance(part, Linear)
            else PartRange("B-spline" if isinstance(part, Spline) else "field", next(remaining).jacobian_range)
            for part in self.parts
        )
        ends = [self.linear_jacobian]
        for each in own:
            ends = [end * Fraction(factor) for end in (min(ends), max(ends)) for factor in each.jacobian_range]
        return replace(report, bounds=limits.widest, parts=parts, jacobian_range=_outward(min(ends), max(ends)))


def _is_one_to_one_with_rim(field: Field, report: TopologyReport) -> bool:
    return bool(report.rim and not report.rim.folded_cells) and boundary_is_one_to_one(Spline(padded(field), 1))


def _outward(low: Fraction, high: Fraction) -> Range:
    down, up = float(low), float(high)
    return math.nextafter(down, -math.inf) if down > low else down, math.nextafter(up, math.inf) if up < high else up
