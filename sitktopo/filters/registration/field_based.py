"""Registration whose result is a field: its start, and its correction between levels and at the end."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sitktopo.core.field import Bounds, Field
from sitktopo.core.spline import Array
from sitktopo.correction.final import correct_in_place
from sitktopo.errors import CorrectionError
from sitktopo.filters.common.parameters import (
    flag,
)
from sitktopo.filters.common.pipeline import output_of
from sitktopo.filters.registration.base import RegistrationFilter, RegistrationInputs
from sitktopo.filters.registration.scans import split_initial
from sitktopo.registration import operators
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.displacements import as_field, fill_field, from_field
from sitktopo.registration.domain import ImageDomain, Matrix, Volume
from sitktopo.registration.energies.landmarks import nearest_nodes
from sitktopo.registration.level import Problem
from sitktopo.report import CorrectionReport
from sitktopo.toolkits.objects import is_image
from sitktopo.toolkits.types import (
    Image,
    ImageResult,
    Upstream,
)


class FieldRegistrationFilter(RegistrationFilter):
    """A method whose result is a field on the fixed grid, corrected at the end."""

    def SetInitialDisplacementField(self, field: Image | Upstream) -> Self:
        """The field to start from, or a filter whose output it is. It takes the place of InitialTransform."""
        return self.SetInitialTransform(output_of(field))

    def GetInitialDisplacementField(self) -> ImageResult:
        """The field to start from, or None."""
        initial: Any = self.GetInitialTransform()
        return initial if is_image(initial) else None

    def GetDisplacementField(self) -> ImageResult:
        """The same as `GetOutput`."""
        return self.GetOutput()

    def _solve(self, problem: Problem, inputs: RegistrationInputs, affine: Matrix, start: Volume | None) -> Volume:
        """The displacement that goes before the start, if there is one, and the affine map."""
        raise NotImplementedError

    def _warnings(self, field: Field) -> tuple[str, ...]:
        return ()

    def _register(self, inputs: RegistrationInputs) -> tuple[Image, CorrectionReport]:
        affine, displacement = self._displace(inputs)
        image = inputs.toolkit.zero_field(inputs.fixed.grid, self._field_type)
        field = Field(inputs.toolkit.array(image, writable=True), inputs.fixed.grid, self._is_cubic())
        fill_field(inputs.workers, field, affine, displacement)
        del displacement
        report = correct_in_place(field, inputs.bounds, inputs.workers, self._stage(0.9, 0.99))
        return image, replace(report, warnings=report.warnings + self._warnings(field))

    def _displace(self, inputs: RegistrationInputs) -> tuple[Matrix, Volume]:
        problem, workers = self._problem(inputs), inputs.workers
        affine, start = split_initial(inputs.initial, inputs.fixed.grid, workers)
        problem, domain = replace(problem, affine=affine), problem.fixed.domain
        if start is None:
            problem = self._aligned(self._reduced(problem), search=inputs.initial is None)
            affine = problem.affine
        else:
            problem = problem.warped_by(start)
        if self._run.stop_reason == "identical":
            return affine, domain.zeros(3)
        problem = self._matched(problem)
        displacement = self._solve(problem, inputs, affine, start)
        displacement = operators.transfer(workers, displacement, problem.fixed.domain, domain)
        if start is not None:
            displacement = operators.compose(workers, start, displacement, domain.zeros(3))
        return affine, displacement


class CorrectedRegistrationFilter(FieldRegistrationFilter):
    """A method whose own iterates may fold."""

    SetCorrectBetweenLevels, GetCorrectBetweenLevels, CorrectBetweenLevelsOn, CorrectBetweenLevelsOff = flag(
        False, "Whether the field is also corrected after each coarser level, and not only at the end."
    )

    def _solver(self, problem: Problem) -> Callable[[Problem, Run], Volume]:
        raise NotImplementedError

    def _solve(self, problem: Problem, inputs: RegistrationInputs, affine: Matrix, start: Volume | None) -> Volume:
        if self.GetCorrectBetweenLevels():
            self._run.between_levels = projection(inputs, affine)
        return self._solver(problem)(problem, self._run)


def projection(
    inputs: RegistrationInputs, affine: Matrix, anchors: Array | None = None
) -> Callable[[ImageDomain, Volume], Volume]:
    """Corrects a level's displacement in place, for as long as it can without moving the nodes nearest the anchors."""
    # The bounds are on the whole map, and the displacement comes before the affine one.
    own = Bounds.uniform(*(bound / np.linalg.det(affine) for bound in inputs.bounds.widest))

    def corrected(level: ImageDomain, displacement: Volume) -> Volume:
        nonlocal anchors
        field = as_field(level, displacement)
        try:
            pinned = None if anchors is None else nearest_nodes(level, anchors)
            report = correct_in_place(field, own, inputs.workers, pinned=pinned, unfolds_rim=False)
        except CorrectionError:
            field, anchors = as_field(level, displacement), None
            report = correct_in_place(field, own, inputs.workers, unfolds_rim=False)
        return from_field(field, displacement) if report.nodes_moved else displacement

    return corrected
