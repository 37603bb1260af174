"""What a tool's vectors mean. Each convention is an affine function of the stored vector and its voxel's index."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sitktopo.core.claim import Application
from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array
from sitktopo.errors import InputError


class Intent(NamedTuple):
    """What a NIfTI header says that its voxels are."""

    code: int = 0
    name: bytes = b""
    p1: float = 0


@dataclass(frozen=True)
class Convention:
    """`encoding` and `caveat` take the field's grid, and the moving image's if that is known."""

    name: str
    description: str
    encoding: "Callable[[Grid, Grid | None], Encoding]"
    aliases: tuple[str, ...] = ()
    # The header that declares it, and one that is no sign against it.
    intent: Intent | None = None
    also_under: Intent | None = None
    # How its tool places a NIfTI file. ITK often prefers the qform. The others never do, and differ only without both.
    placement: Literal["itk", "nifti", "fsl"] = "itk"
    # It says nothing of physical space, so a reference image may place it.
    in_voxels: bool = False
    depends_on_moving: bool = False
    # The shape of its arrays, beyond X,Y,Z,3.
    has_time_axis: bool = True
    has_batch_axis: bool = False
    channels_may_lead: bool = False
    z_first: bool = False
    # Its vectors follow the array's own axes, so a spacing is enough to place a bare array.
    takes_spacing: bool = False
    # It is that of a matrix, and of no field.
    is_linear: bool = False
    # A warning for whoever reads such a field, or nothing.
    caveat: Callable[[Grid, Grid | None], str] = lambda fixed, moving: ""
    application: Application = field(default_factory=Application)


@dataclass(frozen=True, eq=False)
class Encoding:
    """The LPS displacement is `by_vector` v + `by_index` i + `offset`. Arrays are indexed (z, y, x, component)."""

    by_vector: NDArray[np.float64]
    by_index: NDArray[np.float64]
    offset: NDArray[np.float64]

    @classmethod
    def lps(cls, fixed: Grid, moving: Grid | None = None) -> Self:
        """Displacements in LPS millimetres."""
        return cls(same := np.eye(fixed.dimension), 0 * same, np.zeros(fixed.dimension))

    @classmethod
    def ras(cls, fixed: Grid, moving: Grid | None = None) -> Self:
        """Displacements in RAS millimetres."""
        return cls(signs := np.diag([-1.0, -1, 1][: fixed.dimension]), 0 * signs, np.zeros(fixed.dimension))

    @classmethod
    def ras_positions(cls, fixed: Grid, moving: Grid | None = None) -> Self:
        """Positions in RAS millimetres."""
        return cls(cls.ras(fixed).by_vector, -fixed.matrix, -np.array(fixed.origin))

    @classmethod
    def into_voxels(cls, fixed: Grid, moving: Grid, by_vector: Array, by_index: Array, offset: Array) -> Self:
        """Where `by_vector` v + `by_index` i + `offset` is an index of the moving image."""
        to_point, shift = moving.matrix, np.subtract(moving.origin, fixed.origin)
        return cls(to_point @ by_vector, to_point @ by_index - fixed.matrix, to_point @ offset + shift)

    @classmethod
    def along_axes(cls, fixed: Grid, moving: Grid | None = None) -> Self:
        """Displacements in millimetres along the grid's own axes, the last one first."""
        axes = np.reshape(fixed.direction, (fixed.dimension, -1))
        return cls(axes[:, ::-1], 0 * axes, np.zeros(fixed.dimension))

    def from_node(self, index: ArrayLike) -> Self:
        """For a block whose first node has this index."""
        return replace(self, offset=self.offset + self.by_index @ np.asarray(index, float))

    def decode(self, stored: NDArray[Any]) -> NDArray[Any]:
        """A mere change of order and signs keeps the precision. Anything else is done in double."""
        if self.is_lps:
            return stored
        if not (self.is_exact or (self._only_scales and max(-stored.min(), stored.max()) < UNDEFINED_FROM)):
            return self._by_planes(stored, lambda plane, base: np.einsum("ac,...c->...a", self.by_vector, plane) + base)
        out = np.empty(stored.shape, stored.dtype if self.is_exact else float)
        for plane, moves in zip(stored, out, strict=True):
            for axis, component in np.argwhere(self.by_vector):
                np.multiply(plane[..., component], self.by_vector[axis, component], moves[..., axis], dtype=out.dtype)
        return out

    def decode_at(self, indices: NDArray[np.intp], stored: NDArray[Any]) -> NDArray[np.float64]:
        """Defined nodes, one a row. Their indices have x first."""
        by_index = np.einsum("ac,nc->na", self.by_index, indices) + self.offset
        return np.einsum("ac,nc->na", self.by_vector, stored) + by_index

    def encode(self, moves: NDArray[Any]) -> NDArray[Any]:
        if self.is_lps:
            return moves
        inverse = np.linalg.inv(self.by_vector)
        return self._by_planes(moves, lambda plane, base: np.einsum("ac,...c->...a", inverse, plane - base))

    def encode_at(self, indices: NDArray[np.intp], moves: NDArray[Any]) -> NDArray[np.float64]:
        """Defined nodes, one a row. Their indices have x first."""
        own = moves - np.einsum("ac,nc->na", self.by_index, indices) - self.offset
        return np.einsum("ac,nc->na", np.linalg.inv(self.by_vector), own)

    @property
    def is_lps(self) -> bool:
        """Whether it changes nothing."""
        return self._only_scales and bool((self.by_vector == np.eye(len(self.offset))).all())

    @property
    def is_exact(self) -> bool:
        """Whether it changes only the components' order and signs."""
        return self._only_scales and bool(np.isin(self.by_vector, (-1, 0, 1)).all())

    @property
    def _only_scales(self) -> bool:
        """Whether each component is a multiple of one that is stored."""
        is_relative = not (self.by_index.any() or self.offset.any())
        return is_relative and bool((np.count_nonzero(self.by_vector, axis=1) == 1).all())

    def _by_planes(self, values: NDArray[Any], convert: Any) -> NDArray[np.float64]:
        out = np.empty(values.shape)
        indices = np.indices(values.shape[1:-1][::-1]).T
        first = np.einsum("ac,...c->...a", self.by_index[:, :-1], indices) + self.offset
        for z, plane in enumerate(values):
            # An undefined node stays as it is marked.
            defined = (np.abs(plane) < UNDEFINED_FROM).all(axis=-1, keepdims=True)
            out[z] = np.where(defined, convert(np.where(defined, plane, 0), first + z * self.by_index[:, -1]), plane)
        return out


def moving_or_fixed(fixed: Grid, moving: Grid | None) -> Grid:
    if moving and moving.dimension != fixed.dimension:
        raise InputError(f"The moving image is {moving.dimension}-D, and the field {fixed.dimension}-D.")
    return moving or fixed
