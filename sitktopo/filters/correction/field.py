"""The least-change correction as a filter and as a function."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, overload

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.blocks.correct import correct_store
from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.correction.change import report_change
from sitktopo.correction.composite import refuse_linear_fault
from sitktopo.correction.cyclic import VARIANTS, Cyclic
from sitktopo.correction.error_measures import error_measures
from sitktopo.correction.final import tools_for
from sitktopo.correction.problem import Problem
from sitktopo.correction.rounding import survive_rounding
from sitktopo.errors import InputError
from sitktopo.filters.common.base import IterativeFilter
from sitktopo.filters.common.in_blocks import InBlocks
from sitktopo.filters.common.inputs import mask_on, region_of
from sitktopo.filters.common.parameters import (
    flag,
    one_of,
    optional_image,
    optional_path,
    parameter,
    whole_number,
)
from sitktopo.io.arrays import ArrayField
from sitktopo.io.containers.zarr_nodes import open_node
from sitktopo.io.stores import FieldStore
from sitktopo.jacobian.certificate import Certificate, refuse_non_finite
from sitktopo.jacobian.rim import with_rim
from sitktopo.report import CorrectionReport, TopologyReport, certificate_of, fields_of
from sitktopo.toolkits.objects import FieldInput, is_image
from sitktopo.toolkits.transforms import TransformInput, is_field
from sitktopo.toolkits.types import ArrayLike, FilePath, Image, ImageOrTransform, Transform

METHODS = ("least-change", "cyclic")


class DisplacementFieldTopologyCorrectionFilter(InBlocks, IterativeFilter[CorrectionReport]):
    """Find the certified field nearest to the input, in summed squared millimetres.

    It also unfolds the half voxel beyond the outer nodes, unless pins or a turn of the whole field forbid that. With an
    itk image as its input, it is a lazy node of itk's pipeline.

    Example:
        >>> import SimpleITK as sitk
        >>> field = sitk.Image([8, 8], sitk.sitkVectorFloat64)
        >>> field[3, 3] = (1.5, 0.0)  # past its neighbour
        >>> correction = DisplacementFieldTopologyCorrectionFilter().SetMinimumJacobian(0.1)
        >>> repaired = correction.Execute(field)
        >>> correction.GetReport().certified, round(correction.GetReport().max_change, 1)
        (True, 0.3)
    """

    SetPinnedMask, GetPinnedMask = parameter(
        None, optional_image, "An image on the field's grid. The vectors at its nonzero voxels are kept as they are."
    )
    SetPinBorder, GetPinBorder, PinBorderOn, PinBorderOff = flag(
        False, "Whether the vectors on the grid's faces are kept as they are."
    )
    SetMethod, GetMethod = parameter(
        "least-change",
        one_of(*METHODS),
        '"least-change", or "cyclic" for the projections of Karaçalı and Davatzikos, which change the field more.',
    )
    SetCyclicVariant, GetCyclicVariant = parameter(
        "serial",
        one_of(*VARIANTS),
        'How the cyclic projections alternate: "serial", "parallel", "optimal-serial" or "optimal-parallel".',
    )
    SetCyclicDeterminants, GetCyclicDeterminants = parameter(
        8, one_of(8, 64), "How many determinants of each cell the cyclic projections bound: the 8 corners, or all 64."
    )
    SetCyclicBlockSize, GetCyclicBlockSize = parameter(
        0,
        whole_number(0),
        "With a width in voxels, cyclic projections move only blocks around the offending cells. With 0 they move "
        "the whole field.",
    )
    SetComputeErrorMeasures, GetComputeErrorMeasures, ComputeErrorMeasuresOn, ComputeErrorMeasuresOff = flag(
        False, "Whether to fill the report's `errors`, the measures (17) to (20) of Karaçalı and Davatzikos."
    )
    SetOutputStore, GetOutputStore = parameter(
        None,
        optional_path,
        "A path that ends in .zarr. With one, a Zarr or Dask array is corrected a block at a time and written there.",
    )

    def GetOutput(self) -> Any:
        """For an itk image it is a pipeline's output: empty until something downstream, or `Update`, asks for it."""
        return self._node.GetOutput() if self._node else super().GetOutput()

    def _connect(self, item: Any) -> Any:
        if not is_image(item) or isinstance(item, sitk.Image) or self._field_type not in (None, type(item)):
            return None
        from sitktopo.toolkits.itk_pipeline import PipelineNode

        return self._node.reconnected(item) if self._node else PipelineNode(item, self.Execute)

    @overload
    def Execute(self, field: ImageOrTransform) -> ImageOrTransform: ...
    @overload
    def Execute(self, field: ArrayLike) -> NDArray[Any] | Any: ...
    def Execute(self, field: Image | Transform | ArrayLike) -> Any:
        """Correct a field. `GetReport` then gives a `CorrectionReport`.

        Args:
            field: A field as an image, a transform or an array, or a composite of one field and linear transforms.
                Those are kept, and the bounds are then on the whole.

        Returns:
            A new, certified object of the input's type, shape and precision. A Zarr or Dask array gives the output
            store's Zarr array, or with no such store a NumPy array.

        Raises:
            InputError: The input can't be used, or the bounds and pins are proved impossible.
            CorrectionError: No certified result was found.
        """
        with self._running() as workers:
            output = self.GetOutputStore()
            settings = {
                "pinned_mask": self.GetPinnedMask(),
                "method": self.GetMethod(),
                "error_measures": self.GetComputeErrorMeasures(),
                "output": bool(output),
            }
            if store := self._store_for_blocks(field, settings, insists=bool(output)):
                result, self._report = self._correct_store(field, store, Path(output))
            elif (array := self._as_array(field)) or is_field(field):
                result, self._report = self._correct_field(field, array, workers)
            else:
                result, self._report = self._correct_composite(field, workers)
        return result

    def _correct_store(self, given: Any, store: FieldStore, output: Path) -> tuple[Any, CorrectionReport]:
        bounds = self._bounds_on(store.form.grid)
        with self._in_blocks(store, self._threads(), self._checkpoint) as (budget, runner):
            report = correct_store(store, output, bounds, self.GetPinBorder(), budget, runner, self._stage(0, 1))
        return open_node(output / store.member if hasattr(given, "shape") else output), report

    def _correct_field(self, field: Any, array: ArrayField | None, workers: Workers) -> tuple[Any, CorrectionReport]:
        source = FieldInput(array.image if array else field, self._is_cubic()).cast(self._field_type)
        original = source.field
        bounds, pinned = self._bounds_on(original.grid), mask_on(original, self.GetPinnedMask(), "pinned mask")
        corrected, image = source.copy()
        report = self._correct(corrected, original, bounds, pinned, workers)
        if array and array.rounds and report.nodes_moved:
            obstacle, pinned = report.rim.obstacle if report.rim else None, self._pins(original, pinned)
            after = _prove_as_stored(array, image, corrected, bounds, pinned, workers, unfolds_rim=not obstacle)
            after = with_rim(after, after.rim, obstacle)
            report = report_change(after, report.before, [(corrected, original)], workers)
        result = array.holding(image) if array and array is not field else source.in_kind(image)
        return result, self._with_errors(report, corrected, original, workers)

    def _correct_composite(self, transform: Any, workers: Workers) -> tuple[Any, CorrectionReport]:
        source, limits = TransformInput(transform, writable=True, cubic=self._is_cubic()), self._limits()
        composite = source.composite
        field = composite.only_field
        if field is None:
            raise InputError(
                "Expected a displacement field, or a composite of one field and linear transforms, not a "
                f"{' and a '.join(map(source.toolkit.class_name, source.leaves)) or 'composite of nothing'}. Use "
                "BSplineTopologyCorrectionFilter, or sample it on a grid with TransformToDisplacementField."
            )
        refuse_linear_fault(composite)
        pins = region_of(self.GetPinnedMask(), "pinned mask")
        if pins and not pins.grid.matches(field.grid):
            pins = pins.carried(composite.lead_in)
        original, pinned = field.copy(), pins.on(field, np.maximum) if pins else None
        own = self._correct(field, original, composite.own_bounds(field, limits), pinned, workers)
        whole = fields_of(composite.report_from(certificate_of(own), limits))
        report = replace(own, **whole, before=composite.report_from(own.before, limits))
        return source.rebuilt(), self._with_errors(report, field, original, workers)

    def _correct(
        self, field: Field, original: Field, bounds: Bounds, pinned: NDArray[np.bool_] | None, workers: Workers
    ) -> CorrectionReport:
        judge, method = tools_for(original)
        if self.GetMethod() == "cyclic":
            if original.cubic:
                raise InputError("Cyclic projections are defined for linear interpolation only. Use 'least-change'.")
            method = Cyclic(self.GetCyclicVariant(), self.GetCyclicDeterminants(), self.GetCyclicBlockSize()).correct
        before = judge(original, bounds, workers, progress=self._stage(0, 0.1))
        if before.report.undefined_cells:
            refuse_non_finite(original, pinned, "Replace it, or pin it to leave it as it is.")
        pins = self._pins(original, pinned)
        return method(Problem(field, original, bounds, workers, before, pins, self._on_iteration, not field.cubic))

    def _pins(self, field: Field, pinned: NDArray[np.bool_] | None) -> NDArray[np.bool_] | None:
        if not self.GetPinBorder():
            return pinned
        return field.border() if pinned is None else pinned | field.border()

    def _with_errors(self, report: CorrectionReport, now: Field, then: Field, workers: Workers) -> CorrectionReport:
        return replace(report, errors=error_measures(now, then, workers)) if self.GetComputeErrorMeasures() else report


def _prove_as_stored(
    array: ArrayField,
    image: sitk.Image,
    field: Field,
    bounds: Bounds,
    pinned: NDArray[np.bool_] | None,
    workers: Workers,
    unfolds_rim: bool,
) -> TopologyReport:
    """The certificate of the field once the array's precision has held it."""
    judge, nearest = tools_for(field)

    def round_and_judge() -> Certificate:
        field.vectors[...] = FieldInput(array.rounded(image)).field.vectors
        return judge(field, bounds, workers)

    def mend(rounded: Certificate, margin: float, heeds_rim: bool) -> None:
        heeds_rim &= not field.cubic
        nearest(Problem(field, field.copy(), bounds, workers, rounded, pinned, unfolds_rim=heeds_rim, margin=margin))

    return survive_rounding(round_and_judge, mend, unfolds_rim).report


def DisplacementFieldTopologyCorrection(
    field: Image | Transform | ArrayLike,
    minimumJacobian: float | Image = 0.01,
    maximumJacobian: float | Image = math.inf,
    *,
    pinnedMask: Image | None = None,
    pinBorder: bool = False,
    method: str = "least-change",
    convention: str | None = None,
    interpolator: str = "linear",
    spacing: Sequence[float] | None = None,
    memory: int | str | None = None,
    client: Any = None,
    output: FilePath | None = None,
) -> Any:
    """Return the nearest field for which minimumJacobian < J < maximumJacobian is proved everywhere.

    Args:
        field: A field as an image, a transform or an array, or a composite of one field and linear transforms. Those
            are kept, and the bounds are then on the whole.
        minimumJacobian: J must stay above this number, or this image's values. The default is 0.01.
        maximumJacobian: J must stay below this number, or this image's values. By default there is no limit.
        pinnedMask: The vectors at its nonzero voxels are kept. By default all may move.
        pinBorder: Whether the vectors on the grid's faces are kept. By default they are not.
        method: "least-change", the default, or "cyclic" for the projections of Karaçalı and Davatzikos.
        convention: What the vectors of an array mean, such as "voxel". An image needs none.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer.
        spacing: The distance between a bare array's nodes along each of its axes, where its convention needs that.
        memory: The memory for the blocks of a Zarr or Dask array, in bytes or as in "500MB". The default is 2 GB.
        client: The `distributed.Client`, or the scheduler's address, on which blocks run. By default they run here.
        output: A path that ends in .zarr. With one, a Zarr or Dask array is corrected a block at a time.

    Returns:
        A new, certified object of the input's type, shape and precision. A Zarr or Dask array gives the Zarr array at
        `output`, or without that a NumPy array.

    Raises:
        InputError: The input can't be used, or the bounds and pins are proved impossible.
        CorrectionError: No certified result was found.

    Example:
        >>> import SimpleITK as sitk
        >>> field = sitk.Image([8, 8], sitk.sitkVectorFloat64)
        >>> field[3, 3] = (1.5, 0.0)  # past its neighbour
        >>> DisplacementFieldTopologyCorrection(field)[3, 3][0] < 1.5
        True
    """
    correction = DisplacementFieldTopologyCorrectionFilter().SetConvention(convention).SetInterpolator(interpolator)
    correction.SetMinimumJacobian(minimumJacobian).SetMaximumJacobian(maximumJacobian).SetMethod(method)
    correction.SetSpacing(spacing).SetMemory(memory).SetClient(client).SetOutputStore(output)
    return correction.SetPinnedMask(pinnedMask).SetPinBorder(pinBorder).Execute(field)
