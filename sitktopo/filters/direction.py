"""Reading a file in the direction that its identifiers state, which may take a field's inverse."""

from dataclasses import replace

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.filters.inversion import InvertField
from sitktopo.io.formats.base import FileOptions
from sitktopo.toolkits.simple_itk import SimpleItk


def either_way(options: FileOptions) -> FileOptions:
    """With these, a field that the images given show to lead the other way is inverted as it is read."""
    return replace(options, invert=_inverse_on)


def _inverse_on(field: sitk.Image, grid: Grid) -> sitk.Image:
    inverse: sitk.Image = InvertField(field, SimpleItk().image(np.zeros(grid.shape, np.uint8), grid))
    return inverse
