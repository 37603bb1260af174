"""AFNI's warps, which it applies on the nearest upright grid."""

import itertools

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.claim import Application
from sitktopo.core.grid import Grid
from sitktopo.io.conventions import Convention, Encoding, moving_or_fixed
from sitktopo.io.formats.array_based import ArrayFormat
from sitktopo.io.formats.itk_field import VECTORS


def _encoding(fixed: Grid, moving: Grid | None) -> Encoding:
    if _is_upright(fixed) and _is_upright(moving or fixed):
        return Encoding.lps(fixed)
    moving = moving_or_fixed(fixed, moving)
    # AFNI sets both grids upright about their first voxels. This leads back to where the moving one lies.
    back = moving.matrix @ np.linalg.inv(_upright(moving))
    shift = np.subtract(fixed.origin, moving.origin)
    return Encoding(back, back @ _upright(fixed) - fixed.matrix, back @ shift - shift)


def _caveat(fixed: Grid, moving: Grid | None) -> str:
    if _is_upright(fixed):
        return ""
    return (
        "The field's grid is oblique. It is judged as AFNI applies it: on the nearest upright grid, with its "
        "vectors along that grid's axes. ITK would read it as another map."
        + " The moving image is taken to have the same tilt; if it doesn't, give it (--moving)."
        * (not moving)
    )


def _is_upright(grid: Grid) -> bool:
    """Whether its axes lie along the patient's, up to what a header's rounding leaves."""
    return bool(np.abs((_upright(grid) - grid.matrix) / grid.spacing).max() < 1e-6)


def _upright(grid: Grid) -> NDArray[np.float64]:
    """The steps of the nearest grid that is."""
    direction, same = grid.matrix / grid.spacing, np.eye(grid.dimension)
    axes = max(
        (same[:, order] for order in itertools.permutations(range(len(same)))),
        key=lambda each: np.abs(direction * each).sum(),
    )
    return np.asarray(np.copysign(axes, direction) * grid.spacing)


AFNI = Convention(
    "afni",
    "LPS millimetres, as 3dQwarp writes",
    _encoding,
    also_under=VECTORS,
    placement="nifti",
    depends_on_moving=True,
    caveat=_caveat,
    application=Application("AFNI"),
)
FORMATS = (ArrayFormat(AFNI),)
