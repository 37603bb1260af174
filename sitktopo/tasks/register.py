"""Registering two files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import SimpleITK as sitk

from sitktopo.core.claim import Claim
from sitktopo.errors import InputError, warn
from sitktopo.filters.direction import either_way
from sitktopo.filters.inversion import inverted
from sitktopo.filters.registration.base import RegistrationFilter
from sitktopo.filters.registration.register import RegistrationResult, as_longitudinal, claim_of, registration_filter
from sitktopo.filters.registration.replay import plan_source
from sitktopo.filters.writing import fitted, write_certified
from sitktopo.io.conventions import Convention
from sitktopo.io.deformations import file_options, is_matrix_of, read_chain
from sitktopo.io.formats.base import Deformation, FileOptions
from sitktopo.io.image_writing import check_writable
from sitktopo.io.images import read_image
from sitktopo.io.registry import ALL_SUFFIXES, FIELD_SUFFIXES, convention_for_matrix, convention_named, holds_transforms
from sitktopo.io.suffixes import IMAGE_SUFFIXES, MAP_SUFFIXES, PICTURE_SUFFIXES, TABLE_SUFFIXES, suffix_of
from sitktopo.io.tables.spreadsheets import write_table
from sitktopo.io.writing import Outputs, interpolator_to_write
from sitktopo.registration.solvers import DEFAULT_METHOD, SOLVERS
from sitktopo.tasks.apply import refuse_idle_fill
from sitktopo.tasks.base import BoundedTask, Outcome, Watch, loaded
from sitktopo.tasks.change import Layer, change_rows, layers_on, log_jacobian
from sitktopo.toolkits.contents import is_calibrated
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.warping import warp_image

# These keep a size for printing, which ITK takes for the spacing.
DPI_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff")
# Each option's parameter, and the methods that take it, unless all do.
PARAMETERS = {
    "stiffness": ("Stiffness",),
    "fixed_landmarks": ("FixedLandmarks",),
    "moving_landmarks": ("MovingLandmarks",),
    "landmark_weight": ("LandmarkWeight",),
    "correct_between_levels": ("CorrectBetweenLevels", "fluid", "spring"),
    "grid_spacing": ("GridSpacing", "bspline"),
    "spline_order": ("Order", "bspline"),
    "bending_weight": ("BendingWeight", "bspline"),
    "symmetric": ("Symmetric", "bspline"),
    "measure": ("Measure", "beltrami"),
    "first_order_weight": ("FirstOrderWeight", "beltrami"),
    "second_order_weight": ("SecondOrderWeight", "beltrami"),
    "distortion_weight": ("DistortionWeight", "beltrami"),
    "landmarks_only": ("LandmarksOnly", "beltrami"),
}
# The options that name a mask or a label map, and their parameters.
REGIONS = {
    "fixed_mask": "FixedMask",
    "moving_mask": "MovingMask",
    "fixed_labels": "FixedLabels",
    "moving_labels": "MovingLabels",
    "rigid_mask": "RigidMask",
}
# The outputs that measure change, and how their usual names end.
MEASUREMENTS = {"log_jacobian": "log_jacobian.nii.gz", "change_table": "change.csv"}


def method_of(method: str | None, plan: Any) -> str:
    """The one that was named, or else the plan's, or else the default."""
    return method or (plan_source("The plan", plan) or {}).get("method", DEFAULT_METHOD)


def is_linear_method(method: str) -> bool:
    return method in SOLVERS and SOLVERS[method].family is not None


def is_longitudinal(asked: bool | None, plan: Any) -> bool:
    return bool(asked or (plan and plan["settings"].get("longitudinal")))


def usual_measurements(options: Mapping[str, Any]) -> dict[str, str]:
    """Those that a run with these options saves unasked."""
    if not is_longitudinal(options.get("longitudinal"), options.get("plan")):
        return {}
    return {name: end for name, end in MEASUREMENTS.items() if name != "change_table" or options.get("fixed_labels")}


@dataclass(frozen=True, kw_only=True)
class RegisterTask(BoundedTask):
    """What is None follows the plan. That is read at once, since a batch may rewrite the record that it came from."""

    INPUTS = (
        *("fixed", "moving", *REGIONS, "initial_transform"),
        *("fixed_landmarks", "moving_landmarks", "min_jacobian", "max_jacobian"),
    )
    OUTPUTS: ClassVar = {
        "output": FIELD_SUFFIXES,
        "inverse": FIELD_SUFFIXES,
        "linear": ALL_SUFFIXES,
        "warped": IMAGE_SUFFIXES,
        "log_jacobian": MAP_SUFFIXES,
        "change_table": TABLE_SUFFIXES,
        "plot": PICTURE_SUFFIXES,
    }

    fixed: Path
    moving: Path
    output: Path
    plan: Any = None
    method: str | None = None
    metric: str | None = None
    affine: bool | None = None
    longitudinal: bool = False
    min_jacobian: Any = None
    max_jacobian: Any = None
    stiffness: float | None = None
    initial_transform: Path | tuple[Path, ...] = ()
    fixed_mask: Path | None = None
    moving_mask: Path | None = None
    fixed_labels: Path | None = None
    moving_labels: Path | None = None
    rigid_mask: Path | None = None
    fixed_landmarks: Path | None = None
    moving_landmarks: Path | None = None
    landmark_weight: float | None = None
    warped: Path | None = None
    fill: float = 0.0
    inverse: Path | None = None
    linear: Path | None = None
    log_jacobian: Path | None = None
    change_table: Path | None = None
    correct_between_levels: bool | None = None
    grid_spacing: float | None = None
    spline_order: int | None = None
    bending_weight: float | None = None
    symmetric: bool | None = None
    measure: str | None = None
    first_order_weight: float | None = None
    second_order_weight: float | None = None
    distortion_weight: float | None = None
    landmarks_only: bool | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "plan", plan_source("The plan", self.plan))
        # Records of batches hold the values in force, so that naming a default changes no job.
        self._default("method", method_of(None, self.plan))
        self._default("affine", None if self.plan else True)
        object.__setattr__(self, "longitudinal", is_longitudinal(self.longitudinal, self.plan))
        if self.plan and self.method != self.plan["method"]:
            raise InputError(f"The plan is for --method {self.plan['method']}, not {self.method}. Leave out either.")
        claim = claim_of(self._filter())
        self._default("min_jacobian", claim.minimum)
        self._default("max_jacobian", claim.maximum)
        self._default("interpolator", self.plan and self.plan["settings"].get("interpolator"))
        super().__post_init__()
        refuse_idle_fill(self.fill, self.warped)
        if len(self._starts) == 1:
            # Records of batches know a lone start by the option's own name.
            object.__setattr__(self, "initial_transform", self._starts[0])

    def _default(self, name: str, value: Any) -> None:
        if getattr(self, name) is None:
            object.__setattr__(self, name, value)

    @property
    def settings(self) -> dict[str, Any]:
        """A plan's explanations change no result."""
        plan = self.plan and {key: value for key, value in self.plan.items() if key not in ("why", "doubts")}
        return super().settings | {"plan": plan}

    def with_usual_measurements(self) -> Self:
        """Those that have no name yet get one beside the output."""
        stem = self.output.name[: len(self.output.name) - len(suffix_of(self.output))]
        names: dict[str, Any] = {
            name: getattr(self, name) or self.output.parent / f"{stem}_{ending}"
            for name, ending in usual_measurements(vars(self)).items()
        }
        return replace(self, **names)

    @property
    def _labels_guide(self) -> bool:
        """Otherwise the fixed ones only name the table's regions."""
        return not self.longitudinal and bool(self.moving_labels or not self.change_table)

    @property
    def _starts(self) -> tuple[Path, ...]:
        return (self.initial_transform,) if isinstance(self.initial_transform, Path) else self.initial_transform

    @property
    def _is_linear(self) -> bool:
        return is_linear_method(str(self.method))

    def _formats(self, name: str) -> tuple[str, ...]:
        return ALL_SUFFIXES if self._is_linear and name in ("output", "inverse") else self.OUTPUTS[name]

    def chosen_interpolator(self) -> str:
        return interpolator_to_write(
            self.output, convention_named("The convention", self.convention), self.interpolator
        )

    def _filter(self) -> RegistrationFilter:
        registration = registration_filter(self.method, self.metric, self.affine, self.plan)
        for option, (name, *owners) in PARAMETERS.items():
            if (value := getattr(self, option)) is None:
                continue
            if owners and self.method not in owners:
                flag = option.replace("_", "-")
                raise InputError(f"--{flag} belongs to --method {' or '.join(owners)}, not to {self.method}.")
            getattr(registration, f"Set{name}")(value)
        return as_longitudinal(registration) if self.longitudinal else registration

    def _prepared(self, options: FileOptions, interpolator: str) -> RegistrationFilter:
        """The filter, with what the options' files hold."""
        registration, convention = self._filter(), options.convention
        registration.SetMinimumJacobian(loaded(self.min_jacobian, convention))
        registration.SetMaximumJacobian(loaded(self.max_jacobian, convention))
        # A plan keeps what is set, and a linear interpolation that nobody asked for must not bind another tool's file.
        if self.interpolator or interpolator != "linear":
            registration.SetInterpolator(interpolator)
        for option, name in REGIONS.items():
            if self._labels_guide or not option.endswith("labels"):
                getattr(registration, f"Set{name}")(loaded(getattr(self, option), convention, labels=True))
        if starts := self._starts:
            says_itself = all(map(holds_transforms, starts)) and not any(
                is_matrix_of(each, convention) for each in starts
            )
            own = replace(options, convention=None) if says_itself else options
            registration.SetInitialTransform(read_chain(starts, either_way(own)).forward_transform(starts[0]))
        return registration

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        # The tool that applies the field will place the images its own way.
        convention = convention_named("The convention", self.convention)
        fixed, moving = read_image(self.fixed, convention), read_image(self.moving, convention)
        options = replace(file_options(self.convention, fixed, moving), image_files=(self.fixed, self.moving))
        self._warn_of_dpi(fixed, moving)
        if self.warped:
            check_writable(self.warped, moving, SimpleItk().grid(fixed), self.fill)
        regions = self._regions(fixed, convention)
        interpolator = self.chosen_interpolator()
        registration = self._prepared(options, interpolator)
        with watch(registration, "registering"):
            found = registration.Execute(fixed, moving)
        result = RegistrationResult(found, registration, fixed, moving)
        written = found if self._is_linear or holds_transforms(self.output) else result.field
        _write(outputs, self.output, written, claim_of(registration), options, self._is_linear)
        if self.linear:
            # The convention is first that of the main output, and may have no file of this name.
            own = replace(options, convention=convention_for_matrix(self.linear, convention))
            _write(outputs, self.linear, result.linear, Claim(), own, is_matrix=True)
        if self.warped:
            transform = SimpleItk().transform(sitk.Image(written)) if isinstance(written, sitk.Image) else written
            outputs.write_image(
                self.warped, warp_image(moving, SimpleItk().grid(fixed), transform, "linear", self.fill)
            )
        if self.log_jacobian:
            outputs.write_image(self.log_jacobian, log_jacobian(result.field))
        if self.change_table:
            outputs.write(self.change_table, lambda path: write_table(path, change_rows(result.field, regions)))
        if self.plot:
            from sitktopo.plots.figures import change_figure, registration_figure

            if self.longitudinal:
                figure = change_figure(fixed, moving, result, loaded(self.fixed_mask, convention, labels=True))
            else:
                figure = registration_figure(fixed, moving, result)
            outputs.write(self.plot, figure.savefig)
        if not self.inverse:
            return Outcome(result.report)
        inverse, inversion = inverted(found if self._is_linear else result.field, moving, interpolator, watch)
        _write(outputs, self.inverse, inverse, Claim.of(inversion), options.swapped(), self._is_linear)
        return Outcome(result.report, inversion.GetReport())

    def _regions(self, fixed: sitk.Image, convention: Convention | None) -> list[Layer]:
        """The table's. They are read first, so that a wrong file costs no registration."""
        if self.longitudinal and self.moving_labels:
            warn("--moving-labels is left aside. With --longitudinal no labels guide, and the fixed ones name regions.")
        if not self.change_table:
            return []
        if not self.fixed_labels:
            raise InputError("A table of change needs regions. Give a label map of the fixed scan as --fixed-labels.")
        return layers_on(SimpleItk().grid(fixed), loaded(self.fixed_labels, convention, labels=True))

    def _warn_of_dpi(self, fixed: sitk.Image, moving: sitk.Image) -> None:
        pictures = all(path.suffix.lower() in DPI_SUFFIXES for path in (self.fixed, self.moving))
        if (
            pictures
            and not (is_calibrated(fixed) and is_calibrated(moving))
            and not self.initial_transform
            and not np.allclose(fixed.GetSpacing()[:2], moving.GetSpacing()[:2], 0.01, 0)
        ):
            warn(
                f"The pictures' dpi give them different spacings, {fixed.GetSpacing()[0]:.3g} and "
                f"{moving.GetSpacing()[0]:.3g} mm, and they are aligned at those sizes. If their pixels are "
                "really of one size, save them with the same dpi."
            )


def _write(
    outputs: Outputs, path: Path, content: Deformation, claim: Claim, options: FileOptions, is_matrix: bool
) -> None:
    """A linear transform stays one if the file can hold it, and is otherwise sampled."""
    if is_matrix:
        options = replace(options, convention=convention_for_matrix(path, options.convention) or options.convention)
        content = fitted(content, path, options, None)
    write_certified(outputs, path, content, claim, options)
