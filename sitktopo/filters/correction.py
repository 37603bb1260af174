"""The least-change correction as a filter and as a function."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.adapters.arrays import ArrayField
from sitktopo.adapters.objects import FieldInput, Image, is_image
from sitktopo.correction.change import report_change
from sitktopo.correction.cyclic import VARIANTS, Cyclic
from sitktopo.correction.error_measures import error_measures
from sitktopo.correction.nearest import correct
from sitktopo.errors import CorrectionError, InputError
from sitktopo.field import Bounds, Field
from sitktopo.filters.array_input import TakesArrays
from sitktopo.filters.base import IterativeFilter
from sitktopo.filters.bounded import Bounded, Interpolated
from sitktopo.filters.inputs import mask_on
from sitktopo.filters.parameters import (
    flag,
    one_of,
    optional_image,
    parameter,
    whole_number,
)
from sitktopo.jacobian.certificate import certify, refuse_non_finite
from sitktopo.jacobian.cubic import certify_cubic
from sitktopo.report import CorrectionReport, TopologyReport
from sitktopo.workers import Workers

METHODS = ("least-change", "cyclic")


class DisplacementFieldTopologyCorrectionFilter(Bounded, Interpolated, TakesArrays, IterativeFilter[CorrectionReport]):
    """Finds the certified field nearest to the input, in summed squared millimetres.

    MinimumJacobian, MaximumJacobian: numbers, or images on the field's grid.
    PinnedMask: its nonzero voxels keep their vectors.
    PinBorder: so do the nodes on the grid's faces.
    Interpolator: "linear", as in ITK and ANTs, or "cubic", as in 3D Slicer.
    Method: "least-change", or "cyclic" for Karaçalı and Davatzikos' projections, which change more.
    CyclicVariant, CyclicDeterminants, CyclicBlockSize: their Section IV-A; 8 corners or 64; 0 for the whole field.
    ComputeErrorMeasures: also fill the report's `errors`, their (17) to (20).
    """

    SetPinnedMask, GetPinnedMask = parameter(None, optional_image)
    SetPinBorder, GetPinBorder, PinBorderOn, PinBorderOff = flag(False)
    SetMethod, GetMethod = parameter("least-change", one_of(*METHODS))
    SetCyclicVariant, GetCyclicVariant = parameter("serial", one_of(*VARIANTS))
    SetCyclicDeterminants, GetCyclicDeterminants = parameter(8, one_of(8, 64))
    SetCyclicBlockSize, GetCyclicBlockSize = parameter(0, whole_number(0))
    SetComputeErrorMeasures, GetComputeErrorMeasures, ComputeErrorMeasuresOn, ComputeErrorMeasuresOff = flag(False)

    def GetOutput(self) -> Any:
        """For an itk image it is a pipeline's output: empty until something downstream, or `Update`, asks for it."""
        return self._node.GetOutput() if self._node else super().GetOutput()

    def _connect(self, item: Any) -> Any:
        if not is_image(item) or isinstance(item, sitk.Image):
            return None
        from sitktopo.adapters.itk_pipeline import PipelineNode

        return self._node.reconnected(item) if self._node else PipelineNode(item, self.Execute)

    def Execute(self, field: Any) -> Any:
        """Return a new, certified object of the input's type, or raise `CorrectionError`."""
        with self._running() as workers:
            array = self._as_array(field)
            source = FieldInput(array.image if array else field, self._is_cubic())
            original = source.field
            judge, nearest = _tools_for(original)
            if original.cubic and self.GetMethod() == "cyclic":
                raise InputError("Cyclic projections are defined for linear interpolation only. Use 'least-change'.")
            bounds = self._bounds_on(original.grid)
            pinned = mask_on(original, self.GetPinnedMask(), "pinned mask")
            before = judge(original, bounds, workers, progress=self._stage(0, 0.1))
            if before.report.undefined_cells:
                refuse_non_finite(original, pinned, "Replace it, or pin it to leave it as it is.")
            if self.GetPinBorder():
                pinned = original.border() if pinned is None else pinned | original.border()
            corrected, image = source.copy()
            cyclic = Cyclic(self.GetCyclicVariant(), self.GetCyclicDeterminants(), self.GetCyclicBlockSize())
            method = cyclic.correct if self.GetMethod() == "cyclic" else nearest
            report = method(corrected, original, bounds, pinned, workers, before, self._on_iteration)
            if array and array.rounds and report.nodes_moved:
                after = _prove_as_stored(array, image, corrected, bounds, pinned, workers)
                report = report_change(after, before.report, [(corrected, original)], workers)
            errors = error_measures(corrected, original, workers) if self.GetComputeErrorMeasures() else None
            self._report = replace(report, errors=errors)
        return array.holding(image) if array and array is not field else source.in_kind(image)


def _tools_for(field: Field) -> tuple[Any, Any]:
    """The certificate and the corrector of its interpolation."""
    if not field.cubic:
        return certify, correct
    from sitktopo.correction.cubic import correct_cubic

    return certify_cubic, correct_cubic


def _prove_as_stored(
    array: ArrayField, image: Image, field: Field, bounds: Bounds, pinned: NDArray[np.bool_] | None, workers: Workers
) -> TopologyReport:
    """An array of positions rounds coarsely enough to undo a proof. Then the field is moved further inside."""
    judge, nearest = _tools_for(field)
    for margin in (0.003, 0.02, None):
        field.vectors[...] = FieldInput(array.rounded(image)).field.vectors
        report = judge(field, bounds, workers).report
        if report.certified:
            return report
        if margin:
            inner = bounds.inset(margin)
            nearest(field, field.copy(), inner, pinned, workers, judge(field, inner, workers), lambda _: None)
    raise CorrectionError("The array's precision is too low to keep the proof. Use float64.")


def DisplacementFieldTopologyCorrection(
    field: Any,
    minimumJacobian: float | Image = 0.01,
    maximumJacobian: float | Image = math.inf,
    *,
    pinnedMask: Image | None = None,
    pinBorder: bool = False,
    method: str = "least-change",
    convention: str | None = None,
    interpolator: str = "linear",
) -> Any:
    """The nearest field with minimumJacobian < J < maximumJacobian proved everywhere.

    >>> import SimpleITK as sitk
    >>> field = sitk.Image([8, 8], sitk.sitkVectorFloat64)
    >>> field[3, 3] = (1.5, 0.0)  # past its neighbour
    >>> DisplacementFieldTopologyCorrection(field)[3, 3][0] < 1.5
    True
    """
    correction = DisplacementFieldTopologyCorrectionFilter().SetConvention(convention).SetInterpolator(interpolator)
    correction.SetMinimumJacobian(minimumJacobian).SetMaximumJacobian(maximumJacobian).SetMethod(method)
    return correction.SetPinnedMask(pinnedMask).SetPinBorder(pinBorder).Execute(field)
