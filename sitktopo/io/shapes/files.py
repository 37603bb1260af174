"""Which file holds which kind of shape."""

from pathlib import Path

import numpy as np

from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.geometry import RAS_TO_LPS
from sitktopo.io.reading import reading
from sitktopo.io.shapes.base import Move, Shape
from sitktopo.io.shapes.gifti import read_gifti
from sitktopo.io.shapes.markups import read_markups
from sitktopo.io.shapes.stl import read_stl
from sitktopo.io.shapes.vtk import is_mesh, read_vtk
from sitktopo.io.suffixes import has_suffix, suffix_of
from sitktopo.io.tables.points import POINT_SUFFIXES, in_plane, read_points

READERS = {".json": read_markups, ".stl": read_stl, ".gii": read_gifti, ".vtk": read_vtk}


def shape_suffixes(path: Path) -> tuple[str, ...]:
    """The names under which it can be written back. An image has none."""
    if has_suffix(path, POINT_SUFFIXES):
        return POINT_SUFFIXES
    if has_suffix(path, (".vtk",)):
        with reading(path):
            return (".vtk",) * is_mesh(path)
    return (suffix_of(path),) * has_suffix(path, (".fcsv", *READERS))


def read_shape(path: Path, dimension: int) -> Shape:
    """Its points have three coordinates, of which the last is zero if `dimension` is 2."""
    with reading(path):
        shape = READERS[suffix_of(path)](path) if suffix_of(path) in READERS else _read_table(path, dimension)
        if not len(shape.points) or not np.isfinite(shape.points).all():
            raise InputError("It holds no points, or some that are not numbers.")
    if dimension == 2:
        in_plane(shape.points, path)
    return shape


def _read_table(path: Path, dimension: int) -> Shape:
    table = read_points(path, dimension)
    signs = (RAS_TO_LPS if table.space == "ras" else np.ones(3))[:dimension]

    def write(path: Path, points: Array, move: Move) -> None:
        table.points = points[:, :dimension] * signs
        table.write(path)

    return Shape(np.pad(table.points * signs, [(0, 0), (0, 3 - dimension)]), write)
