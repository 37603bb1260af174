"""A registration's result in the caller's toolkit, and its report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sitktopo.core.chain import Linear
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Spline
from sitktopo.registration.coarse_to_fine import STOP_REASONS, Run
from sitktopo.registration.motions import Family
from sitktopo.registration.pipeline import Solution
from sitktopo.registration.plan_format import as_data
from sitktopo.registration.request import Request
from sitktopo.registration.summary import landmark_misses, linear_part
from sitktopo.registration.wording import worded
from sitktopo.report import RegistrationReport, fields_of
from sitktopo.toolkits.linear import linear_transform
from sitktopo.toolkits.objects import Toolkit
from sitktopo.toolkits.transforms import as_transform, linear_of, spline_of


@dataclass
class ToolkitHolder:
    """It keeps a result in one of the toolkit's objects."""

    toolkit: Toolkit
    grid: Grid
    is_cubic: bool
    field_type: Any
    family: Family | None
    _image: Any = None

    def new_field(self) -> Field:
        self._image = self.toolkit.zero_field(self.grid, self.field_type)
        return Field(self.toolkit.array(self._image, writable=True), self.grid, self.is_cubic)

    def held(self, part: Spline | Linear) -> Spline | Linear:
        return (linear_of if isinstance(part, Linear) else spline_of)(self.result(part))

    def result(self, whole: Field | Spline | Linear) -> Any:
        if isinstance(whole, Linear):
            return linear_transform(self.toolkit, whole, self.family or "affine")
        return as_transform(self.toolkit, whole) if isinstance(whole, Spline) else self._image


def report_of(request: Request, solution: Solution, run: Run, history: list[tuple[int, float]]) -> RegistrationReport:
    whole, correction, plan = solution
    doubts, misses = tuple(map(worded, plan.doubts)), landmark_misses(whole, request.landmarks)
    linear, warnings = linear_part(whole, request.pair.fixed, request.grid.dimension), [*correction.warnings]
    if request.solver.must_converge and run.stop_reason in ("iterations", "stalled"):
        ending = STOP_REASONS[run.stop_reason]
        warnings.append(f"The registration did not converge. {ending} The result is its last certified iterate.")
    # A linear map isn't expected to meet them all.
    if not request.solver.family and max(misses, default=0) > max(request.grid.spacing):
        warnings.append(
            f"Landmark {np.argmax(misses) + 1} is still {max(misses):.3g} mm from its partner. Check the pair, "
            "raise LandmarkWeight, or widen the bounds."
        )
    return RegistrationReport(
        **fields_of(replace(correction, warnings=(*warnings, *doubts))),
        doubts=doubts,
        method=plan.method,
        metric=plan.metric if request.compares_images else "landmarks",
        metric_value=run.value * run.value_unit,
        iterations=run.iterations,
        stop_reason=run.stop_reason,
        history=tuple(history),
        plan=as_data(plan),
        linear=tuple(map(tuple, np.column_stack([linear.matrix, linear.offset]).tolist())),
        landmark_misses=misses,
    )
