"""Warping an image, or moving points or a surface, with a file's transform."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import SimpleITK as sitk

from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.filters.as_applied import AppliedMap, proved_as_applied, set_for_file
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.common.parameters import one_of
from sitktopo.filters.direction import either_way
from sitktopo.io.containers.dicom_series import identifying
from sitktopo.io.conventions import Convention
from sitktopo.io.deformations import convention_of, file_options, read_chain
from sitktopo.io.formats.niftyreg import NIFTYREG
from sitktopo.io.formats.niftyreg_edge import reaching
from sitktopo.io.image_writing import check_writable
from sitktopo.io.images import read_image
from sitktopo.io.registry import convention_named
from sitktopo.io.shapes.files import read_shape, shape_suffixes
from sitktopo.io.suffixes import IMAGE_SUFFIXES
from sitktopo.io.writing import Outputs
from sitktopo.tasks.base import Outcome, Task, Watch
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.warping import INTERPOLATORS, check_dimensions, warp_image


@dataclass(frozen=True, kw_only=True)
class ApplyTask(Task):
    INPUTS = ("transform", "then", "input", "reference", "moving")
    OUTPUTS: ClassVar = {"output": IMAGE_SUFFIXES}

    transform: Path
    input: Path
    output: Path
    then: tuple[Path, ...] = ()
    reference: Path | None = None
    moving: Path | None = None
    spacing: str | None = None
    interpolation: str = "linear"
    labels: bool = False
    fill: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(*INTERPOLATORS)("The interpolation", self.interpolation)
        if self.labels and self.interpolation not in ("linear", "labels"):
            raise InputError(f"--labels is short for --interpolation labels, not {self.interpolation}. Give only one.")

    def _formats(self, name: str) -> tuple[str, ...]:
        return shape_suffixes(self.input) or self.OUTPUTS[name]

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        transform, is_shape = self.transform, bool(shape_suffixes(self.input))
        tool = convention_of(transform, convention_named("The convention", self.convention))
        needs_moving = tool and (tool.depends_on_moving or tool.application is NIFTYREG) and not is_shape
        moving = self.moving or (self.input if needs_moving else None)
        options = file_options(self.convention, self.reference, moving, transform, self.spacing)
        options = replace(options, image_files=(self.reference, identifying(self.input, self.moving)))
        stored = read_chain([transform, *self.then], either_way(options))
        if stored.is_bare and not (self.reference or self.spacing):
            raise InputError(f"{transform} has no place in physical space. Name the fixed image with --reference.")
        if stored.sampled_from and is_shape:
            raise InputError(
                f"{transform} holds {stored.sampled_from}, which is known only at the fixed image's voxels."
            )
        own = SimpleItk().grid(stored.content) if isinstance(stored.content, sitk.Image) else stored.fixed_grid
        grid = options.reference or own
        certification = set_for_file(
            TopologyCertificationFilter(), stored, self.interpolator, None if is_shape else grid
        )
        whole = stored.forward_transform(transform)
        if stored.application is NIFTYREG and not self.then and (is_shape or grid):
            count = whole.GetDimension()
            asked = grid.corners() if grid and not is_shape else read_shape(self.input, count).points[:, :count]
            whole = reaching(whole, asked)
        mapping = AppliedMap(whole, stored.application, certification.GetInterpolator())
        with watch(certification, "checking"):
            report = proved_as_applied(certification, mapping.transform, mapping.application)
        if is_shape:
            self._move_shape(outputs, mapping)
        elif grid is None:
            raise InputError(f"{transform} has no grid of its own. Name the fixed image with --reference.")
        else:
            self._warp_image(outputs, mapping, grid, stored.convention)
        return Outcome(report)

    def _warp_image(self, outputs: Outputs, mapping: AppliedMap, grid: Grid, convention: Convention | None) -> None:
        how = "labels" if self.labels else self.interpolation
        image = read_image(self.input, convention, labels=how == "labels", series=True)
        check_dimensions(image, grid, mapping.transform)
        check_writable(self.output, image, grid, self.fill)
        warped = warp_image(image, grid, mapping.onto(grid), how, self.fill)
        outputs.write_image(self.output, warped)

    def _move_shape(self, outputs: Outputs, mapping: AppliedMap) -> None:
        shape = read_shape(self.input, mapping.transform.GetDimension())
        mapping.warn_of_points(shape.points)
        moved = mapping.moved(shape.points)
        undefined = ~(np.abs(moved) < UNDEFINED_FROM**0.5).all(axis=-1)
        if undefined.any():
            raise InputError(
                f"Point {undefined.argmax() + 1} lies where the field is undefined. Remove it from the list."
            )
        outputs.write(self.output, lambda path: shape.write(path, moved, mapping.moved))


def resampled(image: sitk.Image, field: sitk.Image, fill: float) -> sitk.Image:
    """What `--warped` saves: the image on the field's grid."""
    return warp_image(image, SimpleItk().grid(field), SimpleItk().transform(sitk.Image(field)), "linear", fill)


def refuse_idle_fill(fill: float, warped: Path | None) -> None:
    if fill and not warped:
        raise InputError("--fill is for the image that --warped saves. Ask for that too.")
