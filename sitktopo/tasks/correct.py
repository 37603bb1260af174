"""Correcting a file, and writing it back in its own convention."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import SimpleITK as sitk

from sitktopo.core.claim import Claim
from sitktopo.errors import InputError, warn
from sitktopo.filters.correction.bspline import BSplineTopologyCorrectionFilter
from sitktopo.filters.correction.field import DisplacementFieldTopologyCorrectionFilter
from sitktopo.filters.writing import sampled_on, write_certified
from sitktopo.io.conventions import Convention
from sitktopo.io.deformations import file_options, read_deformation
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions
from sitktopo.io.registry import ALL_SUFFIXES, FIELD_SUFFIXES, TRANSFORM_SUFFIXES, own_convention
from sitktopo.io.suffixes import PICTURE_SUFFIXES, has_suffix, is_store
from sitktopo.io.writing import Outputs, format_to_write, interpolator_to_write
from sitktopo.tasks.base import BoundedTask, Outcome, Watch, loaded
from sitktopo.toolkits.transforms import TransformInput


@dataclass(frozen=True, kw_only=True)
class CorrectTask(BoundedTask):
    INPUTS = ("field", "pinned_mask", "reference", "moving", "min_jacobian", "max_jacobian")
    OUTPUTS: ClassVar = {"output": FIELD_SUFFIXES, "plot": PICTURE_SUFFIXES}

    field: Path
    output: Path
    pinned_mask: Path | None = None
    reference: Path | None = None
    moving: Path | None = None
    spacing: str | None = None
    pin_border: bool = False
    method: str = "least-change"
    variant: str | None = None
    determinants: int | None = None
    block_size: int | None = None
    error_measures: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._field_filter()
        if self.method != "cyclic" and (self.variant or self.determinants or self.block_size):
            raise InputError("--variant, --determinants and --block-size belong to --method cyclic.")

    def _formats(self, name: str) -> tuple[str, ...]:
        holds_more = name == "output" and (
            is_store(self.field)
            or has_suffix(self.field, tuple(set(ALL_SUFFIXES) - set(FIELD_SUFFIXES)) + TRANSFORM_SUFFIXES)
        )
        return ALL_SUFFIXES if holds_more else self.OUTPUTS[name]

    def chosen_interpolator(self) -> str:
        return self._interpolator_for(*self._read())

    def _read(self) -> tuple[DeformationFile, FileOptions]:
        """The input, and the options to write it back with."""
        options = file_options(self.convention, self.reference, self.moving, self.field, self.spacing)
        stored = read_deformation(self.field, options)
        convention = stored.convention if stored.array else own_convention(stored, self.output)
        return stored, replace(stored.completed(options), convention=convention)

    def _interpolator_for(self, stored: DeformationFile, options: FileOptions) -> str:
        # Cyclic projections know only linear interpolation, and the writer warns if the tool has another.
        asked = self.interpolator or ("linear" if self.method == "cyclic" else None)
        return interpolator_to_write(self.output, options.convention, asked, stored)

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        stored, options = self._read()
        convention, interpolator = options.convention, self._interpolator_for(stored, options)

        def fits(content: Deformation) -> bool:
            return format_to_write(self.output, content, convention, stored).takes(content, stored)

        def corrected(content: Deformation) -> tuple[Any, Any]:
            correction = self._bounded(self._filter_for(content, stored.convention), stored.convention, interpolator)
            if not self.pinned_mask and (defined := stored.defined_nodes()) is not None:
                # Its tool's mark of an undefined node stays as it is.
                correction.SetPinnedMask(defined == 0)
            with watch(correction, "correcting"):
                return correction, correction.Execute(stored.array or content)

        correction, result = corrected(stored.content) if fits(stored.content) else (None, stored.content)
        if correction is None or not fits(result):
            stored = self._as_field(stored, options)
            correction, result = corrected(stored.content)
        elif stored.array and stored.format and not stored.format.takes(result, stored):
            warn(f"A velocity can't hold the repair, so {self.output} is its tool's dense field.")
        report = correction.GetReport()
        write_certified(outputs, self.output, result, Claim.of(correction), options, stored)
        if self.plot:
            from sitktopo.plots.figures import fold_figure

            panels = {"before": (stored.content, report.before), "after": (result, report)}
            outputs.write(self.plot, fold_figure(panels).savefig)
        return Outcome(report)

    def _as_field(self, stored: DeformationFile, options: FileOptions) -> DeformationFile:
        """Its tool's dense field, for a spline that the output can't hold."""
        if not (
            isinstance(stored.content, sitk.Transform) and options.convention and stored.format and stored.format.tool
        ):
            holds = stored.content.GetName() if isinstance(stored.content, sitk.Transform) else "field"
            raise InputError(f"{self.field} holds a {holds}, which {self.output} can't. End its name with .h5 or .tfm.")
        warn(f"{self.output} can't hold the repair as a spline, so it is a dense field ({options.convention.name}).")
        return DeformationFile(sampled_on(stored.content, options.reference), named=options.convention)

    def _field_filter(self) -> DisplacementFieldTopologyCorrectionFilter:
        correction = DisplacementFieldTopologyCorrectionFilter().SetPinBorder(self.pin_border).SetMethod(self.method)
        correction.SetCyclicVariant(self.variant or "serial").SetCyclicDeterminants(self.determinants or 8)
        return correction.SetCyclicBlockSize(self.block_size or 0).SetComputeErrorMeasures(self.error_measures)

    def _filter_for(self, content: sitk.Image | sitk.Transform, convention: Convention | None) -> Any:
        holds = "" if isinstance(content, sitk.Image) else f"{self.field} holds a {content.GetName()}"
        if not holds or TransformInput(content).composite.only_field:
            return self._field_filter().SetPinnedMask(loaded(self.pinned_mask, convention, labels=True))
        if self.pinned_mask or self.pin_border or self.method == "cyclic" or self.error_measures:
            raise InputError(
                f"{holds}. Only a displacement field can have pinned nodes, cyclic projections or error measures."
            )
        return BSplineTopologyCorrectionFilter()
