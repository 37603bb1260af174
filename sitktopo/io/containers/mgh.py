"""FreeSurfer's .mgh and .mgz files. nibabel refuses those that hold warps, and drops the tags that describe them."""

import struct
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.containers.packed import opened, read_array, read_rest
from sitktopo.io.geometry import FLIP, grid_from, matrix_of

HEADER_BYTES = 284
# The version, the shape, the type, the degrees of freedom, and whether the geometry that follows is set.
START = struct.Struct(">7ih")
TYPES = {0: ">u1", 1: ">i4", 3: ">f4", 4: ">i2", 10: ">u2"}


class Mgh(NamedTuple):
    """`voxels` have four axes, and `tail` is all that follows them."""

    head: bytes
    voxels: NDArray[Any]
    tail: bytes

    @classmethod
    def read(cls, path: Path) -> Self:
        with opened(path) as stream:
            head = stream.read(HEADER_BYTES)
            version, *shape, kind, _, is_placed = START.unpack_from(head)
            if version % 256 != 1 or len(head) < HEADER_BYTES:
                raise ValueError("it doesn't begin as FreeSurfer's images do")
            if kind not in TYPES or is_placed <= 0:
                raise InputError(f"It has no geometry, or FreeSurfer's voxel type {kind}, which is not supported.")
            return cls(head, read_array(stream, path, tuple(shape), np.dtype(TYPES[kind])), read_rest(stream))

    def write(self, path: Path) -> None:
        with opened(path, "wb") as stream:
            stream.write(self.head)
            stream.write(np.ascontiguousarray(self.voxels.T, self.voxels.dtype.newbyteorder(">")).data)
            stream.write(self.tail)

    @property
    def intent(self) -> int:
        return int(START.unpack_from(self.head)[0] >> 8 & 0xFFFF)

    @property
    def grid(self) -> Grid:
        return centred_grid(self.voxels.shape[:3], np.frombuffer(self.head, ">f4", 15, START.size))


def centred_grid(size: tuple[int, ...], geometry: NDArray[Any]) -> Grid:
    """From the voxel sizes, the three axes in RAS, and the place of the voxel at half the size."""
    spacing, *axes, centre = geometry.astype(float).reshape(5, 3)
    matrix = np.eye(4)
    matrix[:3, :3] = np.transpose(axes) * spacing
    matrix[:3, 3] = centre - matrix[:3, :3] @ size / 2
    return grid_from(FLIP @ matrix, size)


def geometry_of(grid: Grid) -> Array:
    """The inverse of `centred_grid`."""
    if grid.dimension != 3:
        raise InputError("FreeSurfer's files are 3-D, and this is 2-D.")
    matrix = FLIP @ matrix_of(grid)
    centre = matrix @ [*np.divide(grid.size, 2), 1]
    return np.concatenate([grid.spacing, (matrix[:3, :3] / grid.spacing).T.ravel(), centre[:3]])
