"""Inverting a file, and writing the inverse in the same convention."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import SimpleITK as sitk

from sitktopo.core.claim import Claim
from sitktopo.filters.direction import either_way
from sitktopo.filters.inversion import inverted
from sitktopo.filters.writing import fitted, write_certified
from sitktopo.io.deformations import file_options, read_chain
from sitktopo.io.formats.base import DeformationFile
from sitktopo.io.registry import ALL_SUFFIXES, own_convention
from sitktopo.io.writing import Outputs, interpolator_to_write
from sitktopo.tasks.base import Outcome, Task, Watch, loaded
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput


@dataclass(frozen=True, kw_only=True)
class InvertTask(Task):
    INPUTS = ("field", "then", "reference", "fixed")
    OUTPUTS: ClassVar = {"output": ALL_SUFFIXES}

    field: Path
    output: Path
    then: tuple[Path, ...] = ()
    reference: Path | None = None
    fixed: Path | None = None
    spacing: str | None = None

    def _run(self, outputs: Outputs, watch: Watch) -> Outcome:
        options = file_options(self.convention, self.fixed, self.reference, self.field, self.spacing)
        stored = read_chain([self.field, *self.then], either_way(options))
        content, options = stored.content, stored.completed(options)
        if isinstance(content, sitk.Image):
            options = replace(options, reference=SimpleItk().grid(content).stated_like(options.reference))
        convention = own_convention(stored, self.output)
        # An array is written anew, and so as its convention's tool reads it.
        interpolator = interpolator_to_write(
            self.output, convention, self.interpolator, None if stored.array else stored
        )
        reference = loaded(self.reference, stored.convention) if self.reference else _unsheared(stored)
        inverse, inversion = inverted(content, reference, interpolator, watch)
        if isinstance(inverse, sitk.DisplacementFieldTransform):
            inverse = inverse.GetDisplacementField()
        options = replace(options.swapped(), convention=convention)
        if options.convention and stored.array and stored.array.convention.in_voxels:
            options = replace(options, layout=stored.array.layout.resized(SimpleItk().grid(inverse).size))
        write_certified(outputs, self.output, fitted(inverse, self.output, options, None), Claim.of(inversion), options)
        return Outcome(inversion.GetReport())


def _unsheared(stored: DeformationFile) -> sitk.Image | None:
    """A grid that the file records, if an affine part shears the transform's own, which few formats can hold."""
    recorded = stored.moving_grid or stored.fixed_grid
    if recorded is None or isinstance(stored.content, sitk.Image) or stored.content.IsLinear():
        return None
    own = TransformInput(stored.content).composite.covering_grid()
    axes = np.reshape(own.direction, (own.dimension, -1))
    if np.allclose(axes.T @ axes, np.eye(own.dimension), atol=1e-4):
        return None
    return SimpleItk().image(np.zeros(recorded.shape, np.uint8), recorded)
