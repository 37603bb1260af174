"""Masks and bounds given as images, brought onto a field's nodes or a spline's patches."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.chain import Linear
from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Spline
from sitktopo.errors import InputError


@dataclass(frozen=True, eq=False)
class ScalarImage:
    """A scalar image. `values` has the grid's layout."""

    values: NDArray[Any]
    grid: Grid
    name: str

    def carried(self, linear: Linear) -> "ScalarImage":
        return ScalarImage(self.values, linear.carry(self.grid), self.name)

    def on(self, part: Spline | Field, combine: np.ufunc, outside: float | None = None) -> NDArray[Any]:
        """A field needs it on its own grid. A patch combines the voxels that meet its bounding box.

        A patch that meets none takes `outside`, or without it the nearest voxels.
        """
        if isinstance(part, Field):
            return in_order_of(part.grid, self.values, self.grid, self.name, "field")
        if self.grid.dimension != part.nodes.grid.dimension:
            raise InputError(f"The {self.name} is {self.grid.dimension}-D, unlike the transform.")
        to_index = np.linalg.inv(self.grid.matrix)
        centres = part.points(part.corners(np.arange(part.patch_count)) + 0.5)
        centres = np.einsum("ac,nc->na", to_index, centres - self.grid.origin)
        reach = np.abs(to_index @ part.nodes.grid.matrix).sum(axis=1) / 2 + 0.5 - 1e-6
        size = np.array(self.grid.size)
        first, last = np.ceil(centres - reach), np.floor(centres + reach)
        boxes = np.stack([first, last], axis=-1).clip(0, size[:, None] - 1).astype(int)[:, ::-1].tolist()
        values = self.values.reshape(self.grid.shape)
        result = np.array([combine.reduce(values[tuple(slice(a, b + 1) for a, b in box)], None) for box in boxes])
        if outside is not None:
            result[((last < 0) | (first >= size)).any(axis=1)] = outside
        return result.reshape(part.patch_shape)


@dataclass(frozen=True)
class Limits:
    """Bounds on J as the user gives them: numbers, or images in fixed space."""

    lower: float | ScalarImage
    upper: float | ScalarImage

    @property
    def widest(self) -> tuple[float, float]:
        return float(np.min(_values(self.lower))), float(np.max(_values(self.upper)))

    @property
    def strictest(self) -> tuple[float, float]:
        return float(np.max(_values(self.lower))), float(np.min(_values(self.upper)))

    def carried(self, linear: Linear) -> "Limits":
        lower, upper = (
            side.carried(linear) if isinstance(side, ScalarImage) else side for side in (self.lower, self.upper)
        )
        return Limits(lower, upper)

    def on(self, part: Spline | Field) -> Bounds:
        lower, upper = (
            np.ascontiguousarray(side.on(part, strictest) if isinstance(side, ScalarImage) else [side], float)
            for side, strictest in ((self.lower, np.maximum), (self.upper, np.minimum))
        )
        return Bounds(lower, upper)


def in_order_of(wanted: Grid, values: NDArray[Any], own: Grid, name: str, owner: str) -> NDArray[Any]:
    """The values of the same voxels, which may be stored along other axes or in other directions."""
    if wanted.matches(own):
        return values.reshape(wanted.layout)
    if own.dimension == wanted.dimension:
        steps = np.linalg.solve(own.matrix, wanted.matrix)
        axes = np.abs(steps).argmax(axis=0)
        signs, sizes = np.sign(steps[axes, range(len(axes))]), np.array(own.size)[axes]
        first = np.zeros(len(axes))
        first[axes] = (signs < 0) * (sizes - 1)
        direction = np.reshape(own.direction, steps.shape)[:, axes] * signs
        geometry = sizes, np.array(own.spacing)[axes], own.points(first), direction.ravel()
        if len(set(axes)) == len(axes) and wanted.matches(Grid(*(tuple(each.tolist()) for each in geometry))):
            turned = np.flip(values.reshape(own.shape).T.transpose(axes), tuple(np.flatnonzero(signs < 0).tolist()))
            return np.ascontiguousarray(turned.T).reshape(wanted.layout)
    raise InputError(
        f"The {name} is on another grid than the {owner}. Resample it onto that grid first.\n"
        f"  {owner}: {wanted}\n  {name}: {own}"
    )


def _values(side: float | ScalarImage) -> Any:
    return side.values if isinstance(side, ScalarImage) else side
