"""The base of the formats that keep one B-spline whose domain begins exactly on the fixed image's first voxel."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Part
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array, Spline
from sitktopo.errors import InputError
from sitktopo.io.formats.base import Deformation, DeformationFile, Format, Original
from sitktopo.toolkits.objects import FieldInput
from sitktopo.toolkits.transforms import TransformInput

# How far a domain is widened: in millimetres, and at most in patches.
MARGIN, MOST_MARGIN = 1e-3, 1e-3


def node_points(grid: Grid) -> Array:
    """One a row, with the first axis fastest."""
    return grid.points(np.indices(grid.shape).reshape(grid.dimension, -1)[::-1].T)


def margin_of(grid: Grid) -> Array:
    """In patches, along each axis."""
    return np.minimum(MARGIN / np.array(grid.spacing), MOST_MARGIN)


class ControlPoints:
    """A spline of positions in the moving space, in LPS, as ITK's spline of displacements.

    ITK moves nothing beyond a spline's domain, where rounding would put some of the outer voxels. So the domain is
    stretched by a hair, and the positions by the same volume, which leaves every value of J as it was.
    """

    def __init__(self, grid: Grid, order: int, positions: Array) -> None:
        size = np.array(grid.size)
        if size.min() <= order:
            raise InputError(f"Its B-spline of order {order} has only {grid.size} control points.")
        if not np.isfinite(positions).all():
            raise InputError("Its B-spline holds NaN or infinity. The optimizer that made it has diverged.")
        factors = 1 + 2 * margin_of(grid) / (size - order)
        origin = grid.points((1 - factors) * (size - 1) / 2)
        wider = replace(grid, spacing=tuple((factors * grid.spacing).tolist()), origin=tuple(origin.tolist()))
        self.grid = grid
        self._scale, self._centre = factors.prod() ** (1 / grid.dimension), positions.mean(axis=0)
        self._points = node_points(wider)
        moves = self._centre + self._scale * (positions - self._centre) - self._points
        self.spline = Spline(Field(moves, wider), order)

    def changes(self, transform: sitk.Transform) -> tuple[Any, Array]:
        """Which control points differ in that transform, and their positions there."""
        (moves,) = (part.nodes.nodes for part in TransformInput(transform).parts if isinstance(part, Spline))
        changed = (moves != self.spline.nodes.nodes).any(axis=1)
        return changed, self._centre + ((moves + self._points)[changed] - self._centre) / self._scale


@dataclass(frozen=True)
class SplineOriginal(Original):
    points: ControlPoints

    def stores(self, transform: sitk.Transform) -> bool:
        """Whether the file has a place for each control point that differs in that transform."""
        return True


class ControlPointFormat(Format):
    """It writes only a spline on the grid of one that it has read, through that one's original."""

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        if like is None or like.format is not self or not isinstance(like.original, SplineOriginal):
            return False
        is_alike = isinstance(content, sitk.Transform) and same_but_for_nodes(content, like.content)
        return is_alike and like.original.stores(cast(sitk.Transform, content))


def same_but_for_nodes(first: Deformation, second: Deformation) -> bool:
    """Whether they have the same linear parts, and splines and fields on the same grids."""

    def outline(part: Any) -> Any:
        if isinstance(part, Spline):
            return part.order, part.nodes.grid
        return part.grid if isinstance(part, Field) else (part.matrix.tolist(), part.offset.tolist())

    return [*map(outline, parts_in(first))] == [*map(outline, parts_in(second))]


def parts_in(content: Deformation) -> list[Part]:
    return [FieldInput(content).field] if isinstance(content, sitk.Image) else TransformInput(content).parts
