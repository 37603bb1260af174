"""Registering two files."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import SimpleITK as sitk

from sitktopo.core.claim import Claim
from sitktopo.errors import InputError, warn
from sitktopo.filters.direction import either_way
from sitktopo.filters.inversion import inverted
from sitktopo.filters.registration.base import RegistrationFilter
from sitktopo.filters.registration.register import RegistrationResult, registration_filter
from sitktopo.filters.writing import write_certified
from sitktopo.io.deformations import file_options, read_chain
from sitktopo.io.image_writing import check_writable
from sitktopo.io.images import read_image
from sitktopo.io.registry import FIELD_SUFFIXES, convention_named, holds_transforms
from sitktopo.io.suffixes import IMAGE_SUFFIXES, PICTURE_SUFFIXES
from sitktopo.io.writing import Outputs, interpolator_to_write
from sitktopo.tasks.apply import refuse_idle_fill
from sitktopo.tasks.base import BoundedTask, Outcome, Watch, loaded
from sitktopo.toolkits.contents import is_calibrated
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.warping import warp_image

# These keep a size for printing, which ITK takes for the spacing.
DPI_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff")
# Each option's method and parameter.
METHOD_OPTIONS = {
    "grid_spacing": ("bspline", "GridSpacing"),
    "spline_order": ("bspline", "Order"),
    "bending_weight": ("bspline", "BendingWeight"),
    "symmetric": ("bspline", "Symmetric"),
    "measure": ("beltrami", "Measure"),
    "first_order_weight": ("beltrami", "FirstOrderWeight"),
    "second_order_weight": ("beltrami", "SecondOrderWeight"),
    "distortion_weight": ("beltrami", "DistortionWeight"),
    "fixed_landmarks": ("beltrami", "FixedLandmarks"),
    "moving_landmarks": ("beltrami", "MovingLandmarks"),
    "landmarks_only": ("beltrami", "LandmarksOnly"),
}


@dataclass(frozen=True, kw_only=True)
class RegisterTask(BoundedTask):
    INPUTS = (
        *("fixed", "moving", "fixed_mask", "moving_mask", "initial_transform"),
        *("fixed_landmarks", "moving_landmarks", "min_jacobian", "max_jacobian"),
    )
    OUTPUTS: ClassVar = {
        "output": FIELD_SUFFIXES,
        "inverse": FIELD_SUFFIXES,
        "warped": IMAGE_SUFFIXES,
        "plot": PICTURE_SUFFIXES,
    }

    fixed: Path
    moving: Path
    output: Path
    method: str = "fluid"
    metric: str | None = None
    affine: bool = True
    initial_transform: Path | tuple[Path, ...] = ()
    fixed_mask: Path | None = None
    moving_mask: Path | None = None
    warped: Path | None = None
    fill: float = 0.0
    inverse: Path | None = None
    grid_spacing: float | None = None
    spline_order: int | None = None
    bending_weight: float | None = None
    symmetric: bool | None = None
    measure: str | None = None
    first_order_weight: float | None = None
    second_order_weight: float | None = None
    distortion_weight: float | None = None
    fixed_landmarks: Path | None = None
    moving_landmarks: Path | None = None
    landmarks_only: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_idle_fill(self.fill, self.warped)
        if len(self._starts) == 1:
            # Records of batches know a lone start by the option's own name.
            object.__setattr__(self, "initial_transform", self._starts[0])
        self._filter()

    @property
    def _starts(self) -> tuple[Path, ...]:
        return (self.initial_transform,) if isinstance(self.initial_transform, Path) else self.initial_transform

    def chosen_interpolator(self) -> str:
        return interpolator_to_write(
            self.output, convention_named("The convention", self.convention), self.interpolator
        )

    def _filter(self) -> RegistrationFilter:
        registration = registration_filter(self.method, self.metric, self.affine)
        for option, (owner, name) in METHOD_OPTIONS.items():
            if (value := getattr(self, option)) is None:
                continue
            if owner != self.method:
                raise InputError(f"--{option.replace('_', '-')} belongs to --method {owner}, not to {self.method}.")
            getattr(registration, f"Set{name}")(value)
        return registration

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        # The tool that applies the field will place the images its own way.
        convention = convention_named("The convention", self.convention)
        fixed, moving = read_image(self.fixed, convention), read_image(self.moving, convention)
        options = replace(file_options(self.convention, fixed, moving), image_files=(self.fixed, self.moving))
        self._warn_of_dpi(fixed, moving)
        if self.warped:
            check_writable(self.warped, moving, SimpleItk().grid(fixed), self.fill)
        interpolator = self.chosen_interpolator()
        registration = self._bounded(self._filter(), convention, interpolator)
        registration.SetFixedMask(loaded(self.fixed_mask, convention, labels=True)).SetMovingMask(
            loaded(self.moving_mask, convention, labels=True)
        )
        if starts := self._starts:
            own = replace(options, convention=None) if all(map(holds_transforms, starts)) else options
            registration.SetInitialTransform(read_chain(starts, either_way(own)).forward_transform(starts[0]))
        with watch(registration, "registering"):
            found = registration.Execute(fixed, moving)
        result = RegistrationResult(found, registration, fixed, moving)
        written = found if holds_transforms(self.output) else result.field
        write_certified(outputs, self.output, written, Claim.of(registration), options)
        if self.warped:
            transform = SimpleItk().transform(sitk.Image(written)) if isinstance(written, sitk.Image) else written
            outputs.write_image(
                self.warped, warp_image(moving, SimpleItk().grid(fixed), transform, "linear", self.fill)
            )
        if self.plot:
            from sitktopo.plots.figures import registration_figure

            outputs.write(self.plot, registration_figure(fixed, moving, result).savefig)
        if not self.inverse:
            return Outcome(result.report)
        inverse, inversion = inverted(result.field, moving, interpolator, watch)
        write_certified(outputs, self.inverse, inverse, Claim.of(inversion), options.swapped())
        return Outcome(result.report, inversion.GetReport())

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
