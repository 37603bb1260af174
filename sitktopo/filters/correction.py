"""The least-change correction as a filter and as a function."""

import math
from dataclasses import replace
from typing import Any

from sitktopo.adapters.objects import FieldInput, Image
from sitktopo.correction.cyclic import VARIANTS, Cyclic
from sitktopo.correction.error_measures import error_measures
from sitktopo.correction.nearest import correct
from sitktopo.filters.base import IterativeFilter
from sitktopo.filters.inputs import bounds_on, mask_on
from sitktopo.filters.parameters import flag, number_or_image, one_of, optional_image, parameter, whole_number
from sitktopo.jacobian.certificate import certify, refuse_non_finite
from sitktopo.report import CorrectionReport

METHODS = ("least-change", "cyclic")


class DisplacementFieldTopologyCorrectionFilter(IterativeFilter[CorrectionReport]):
    """Finds the certified field nearest to the input, in summed squared millimetres.

    MinimumJacobian, MaximumJacobian: numbers, or images on the field's grid.
    PinnedMask: its nonzero voxels keep their vectors.
    PinBorder: so do the nodes on the grid's faces.
    Method: "least-change", or "cyclic" for Karaçalı and Davatzikos' projections, which change more.
    CyclicVariant, CyclicDeterminants, CyclicBlockSize: their Section IV-A; 8 corners or 64; 0 for the whole field.
    ComputeErrorMeasures: also fill the report's `errors`, their (17) to (20).
    """

    SetMinimumJacobian, GetMinimumJacobian = parameter(0.01, number_or_image)
    SetMaximumJacobian, GetMaximumJacobian = parameter(math.inf, number_or_image)
    SetPinnedMask, GetPinnedMask = parameter(None, optional_image)
    SetPinBorder, GetPinBorder, PinBorderOn, PinBorderOff = flag(False)
    SetMethod, GetMethod = parameter("least-change", one_of(*METHODS))
    SetCyclicVariant, GetCyclicVariant = parameter("serial", one_of(*VARIANTS))
    SetCyclicDeterminants, GetCyclicDeterminants = parameter(8, one_of(8, 64))
    SetCyclicBlockSize, GetCyclicBlockSize = parameter(0, whole_number(0))
    SetComputeErrorMeasures, GetComputeErrorMeasures, ComputeErrorMeasuresOn, ComputeErrorMeasuresOff = flag(False)

    def Execute(self, field: Any) -> Any:
        """Return a new, certified object of the input's type, or raise `CorrectionError`."""
        with self._running() as workers:
            source = FieldInput(field)
            original = source.field
            bounds = bounds_on(original.grid, self.GetMinimumJacobian(), self.GetMaximumJacobian())
            pinned = mask_on(original, self.GetPinnedMask(), "pinned mask")
            before = certify(original, bounds, workers, progress=self._stage(0, 0.1))
            if before.report.undefined_cells:
                refuse_non_finite(original, pinned, "Replace it, or pin it to leave it as it is.")
            if self.GetPinBorder():
                pinned = original.border() if pinned is None else pinned | original.border()
            corrected, image = source.copy()
            cyclic = Cyclic(self.GetCyclicVariant(), self.GetCyclicDeterminants(), self.GetCyclicBlockSize())
            method = cyclic.correct if self.GetMethod() == "cyclic" else correct
            report = method(corrected, original, bounds, pinned, workers, before, self._on_iteration)
            errors = error_measures(corrected, original, workers) if self.GetComputeErrorMeasures() else None
            self._report = replace(report, errors=errors)
        return source.in_kind(image)


def DisplacementFieldTopologyCorrection(
    field: Any,
    minimumJacobian: float | Image = 0.01,
    maximumJacobian: float | Image = math.inf,
    *,
    pinnedMask: Image | None = None,
    pinBorder: bool = False,
    method: str = "least-change",
) -> Any:
    """The nearest field with minimumJacobian < J < maximumJacobian proved everywhere.

    >>> import SimpleITK as sitk
    >>> field = sitk.Image([8, 8], sitk.sitkVectorFloat64)
    >>> field[3, 3] = (1.5, 0.0)  # past its neighbour
    >>> DisplacementFieldTopologyCorrection(field)[3, 3][0] < 1.5
    True
    """
    correction = DisplacementFieldTopologyCorrectionFilter()
    correction.SetMinimumJacobian(minimumJacobian).SetMaximumJacobian(maximumJacobian).SetMethod(method)
    return correction.SetPinnedMask(pinnedMask).SetPinBorder(pinBorder).Execute(field)
