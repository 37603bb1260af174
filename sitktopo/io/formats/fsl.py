"""FSL's warps, in its scaled voxels."""

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.chain import Linear
from sitktopo.core.claim import Application
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.errors import InputError, warn
from sitktopo.io.conventions import Convention, Encoding, Intent, moving_or_fixed
from sitktopo.io.formats.array_based import ArrayFormat
from sitktopo.io.formats.base import FileOptions
from sitktopo.io.geometry import matrix_of

FIELD = Intent(2006)
FSL = Application("FSL", beyond="undefined")


def _convention(name: str, description: str, is_relative: bool) -> Convention:
    def encoding(fixed: Grid, moving: Grid | None) -> Encoding:
        if moving is None:
            raise InputError("FSL's vectors depend on the moving image's header. Give that image as moving (--moving).")
        (steps, first), (own_steps, own_first) = _axes(moving_or_fixed(fixed, moving)), _axes(fixed)
        by_index, offset = np.diag(is_relative * own_steps / steps), (is_relative * own_first - first) / steps
        return Encoding.into_voxels(fixed, moving, np.diag(1 / steps), by_index, offset)

    return Convention(
        name,
        description,
        encoding,
        intent=FIELD,
        placement="fsl",
        depends_on_moving=True,
        has_time_axis=False,
        application=FSL,
    )


def _axes(grid: Grid) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The steps of FSL's coordinates, and those of the first voxel.

    It counts in pixdim, whatever the sform and the unit say, and reverses x in a right-handed grid.
    """
    steps, first = grid.pixdim, np.zeros(grid.dimension)
    if np.linalg.det(grid.matrix) > 0:
        steps[0], first[0] = -steps[0], steps[0] * (grid.size[0] - 1)
    return steps, first


def scaled_voxels(grid: Grid) -> Array:
    """The 4 x 4 matrix from LPS points to FSL's coordinates."""
    steps, first = _axes(grid)
    return matrix_of(Linear(np.diag(steps), first)) @ np.linalg.inv(matrix_of(grid))


def both_images(options: FileOptions, what: str) -> tuple[Grid, Grid]:
    if options.reference is None or options.moving is None:
        raise InputError(f"{what} depends on both images' headers. Give both: --reference and --moving.")
    return options.reference, moving_or_fixed(options.reference, options.moving)


class DenseField(ArrayFormat):
    def placed(self, grid: Grid, options: FileOptions) -> Grid:
        reference = options.reference
        if grid.stated is None:
            return grid.stated_like(reference)
        if reference and reference.dimension == grid.dimension:
            corners = matrix_of(grid) @ np.vstack([np.diag([*grid.size, 1][:3]), np.ones(3)])
            gaps = (scaled_voxels(reference) - scaled_voxels(grid)) @ corners
            if np.abs(gaps).max() > 0.1 * grid.pixdim.min():
                warn(
                    "The field is placed by its own header. FSL lays it on the reference by pixdim, from the first "
                    "voxel, which puts it elsewhere. Give a reference with the field's own field of view."
                )
        return grid


RELATIVE = _convention("fsl-relative", "displacements in FSL's scaled voxels; needs the moving image", is_relative=True)
FORMATS = (DenseField(RELATIVE, _convention("fsl-absolute", "positions in the same", is_relative=False)),)
