"""NiftyReg's fields of displacements and of positions.

It takes the numbers of a sform as they stand, so its files are in the images' own units, which may be microns.
"""

from dataclasses import replace

import numpy as np

from sitktopo.core.claim import Application
from sitktopo.core.grid import Grid, Stated
from sitktopo.io.conventions import Convention, Encoding, Intent
from sitktopo.io.formats.array_based import ArrayFormat
from sitktopo.io.formats.base import FileOptions

NAME = b"NREG_TRANS"
NIFTYREG = Application("NiftyReg", beyond="edge")


def moving_unit(fixed_unit: float, moving: Grid | None) -> float:
    """In millimetres. An image that states none is taken to share the other's."""
    return moving.unit if moving and moving.stated else fixed_unit


def image_units(options: FileOptions) -> tuple[float, float]:
    """The fixed image's and the moving one's."""
    fixed = moving_unit(moving_unit(1.0, options.moving), options.reference)
    return fixed, moving_unit(fixed, options.moving)


def in_fixed_unit(grid: Grid, options: FileOptions) -> Grid:
    """The grid of one of its files, whose header seldom names the unit that its sform is in."""
    if options.reference and options.reference.stated:
        unit = options.reference.unit
    elif grid.stated is None:
        unit = image_units(options)[0]
    else:
        # NiftyReg turns pixdim into millimetres and leaves the sform, so their ratio tells.
        ratios = grid.stated.pixdim_ratios
        unit = next((each for each in (0.001, 1000.0) if np.allclose(ratios, each, 1e-3, 0)), 1.0)
        unit = unit if grid.unit == 1 else grid.unit
    scale = unit / grid.unit if grid.stated else 1.0
    spacing, origin = (tuple(scale * value for value in each) for each in (grid.spacing, grid.origin))
    return replace(grid, spacing=spacing, origin=origin, stated=Stated(unit, (1 / unit,) * grid.dimension))


def _positions(fixed: Grid, moving: Grid | None) -> Encoding:
    plain = Encoding.ras_positions(fixed)
    return replace(plain, by_vector=plain.by_vector * moving_unit(fixed.unit, moving))


def _displacements(fixed: Grid, moving: Grid | None) -> Encoding:
    excess = moving_unit(fixed.unit, moving) / fixed.unit - 1
    return Encoding(_positions(fixed, moving).by_vector, excess * fixed.matrix, excess * np.array(fixed.origin))


class DenseField(ArrayFormat):
    def placed(self, grid: Grid, options: FileOptions) -> Grid:
        return in_fixed_unit(grid, options)


DISPLACEMENTS = Convention(
    "niftyreg",
    "RAS displacements",
    _displacements,
    intent=Intent(1007, NAME, 1),
    placement="nifti",
    application=NIFTYREG,
)
POSITIONS = replace(
    DISPLACEMENTS,
    name="niftyreg-positions",
    description="RAS positions",
    encoding=_positions,
    intent=Intent(1007, NAME, 0),
)
FORMATS = (DenseField(DISPLACEMENTS, POSITIONS),)
