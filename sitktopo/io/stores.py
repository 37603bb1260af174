"""A field in a Zarr or Dask array, which is read a box at a time."""

import math
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.box import Box
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.arrays import Layout, placed, working_type
from sitktopo.io.containers import zarr_nodes
from sitktopo.io.containers.dask_arrays import stores_behind
from sitktopo.io.containers.ome import CUBIC, OME, OmeLevel, fields_named_in, interpolations_named_in
from sitktopo.io.containers.zarr_files import require_filled
from sitktopo.io.containers.zarr_nodes import Region, arrays_in, is_dask_array, is_node
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.base import FileOptions
from sitktopo.io.reading import explained

HAS_SPACING = "It has a spacing of its own. Give one only for a bare array."


@dataclass(frozen=True)
class StoredForm:
    """How an array's numbers make a field. It holds none of them, so it is cheap to send to a worker."""

    layout: Layout
    grid: Grid
    encoding: Encoding
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The field's, in the kernels' layout."""
        return self.grid.layout

    @property
    def vector_bytes(self) -> int:
        """Of a node, once it is decoded."""
        return self.grid.dimension * (np.dtype(working_type(self.dtype)).itemsize if self.encoding.is_exact else 8)

    def region(self, box: Box) -> Region:
        region = list(zarr_nodes.whole_region(self.layout.shape))
        region[self.layout.spatial] = self.layout.ordered(list(map(slice, *map(self._by_grid_axis, box))))
        return tuple(region)

    def in_nodes(self, chunks: tuple[int, ...]) -> tuple[int, ...]:
        """The array's chunks, as the shape of a box."""
        size = (*self.layout.ordered(chunks[self.layout.spatial]), 1)
        return tuple(size[axis] for axis in reversed(self.grid.axis_order))

    def view(self, values: NDArray[Any], box: Box) -> NDArray[Any]:
        """The numbers of a box's region, indexed (z, y, x, component)."""
        return self.layout.resized(self._by_grid_axis(box.shape)).view(values).reshape(*box.shape, -1)

    def field(self, values: NDArray[Any], box: Box) -> Field:
        """The block that they make."""
        first, size = self._by_grid_axis(box.start), self._by_grid_axis(box.shape)
        stored = self.layout.resized(size).view(values.astype(working_type(self.dtype), copy=False))
        grid = replace(self.grid, size=size, origin=tuple(self.grid.points(first).tolist()))
        vectors = np.ascontiguousarray(self.encoding.from_node(first).decode(stored))
        return Field(vectors, grid, whole=self.grid, start=box.start)

    def decoded(self, nodes: NDArray[np.intp], stored: NDArray[Any]) -> NDArray[np.float64]:
        """The displacements at these nodes of the whole field."""
        return self.encoding.decode_at(self._indices(nodes), stored)

    def encoded(self, nodes: NDArray[np.intp], moves: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `decoded`, rounded to the array's type."""
        return self.encoding.encode_at(self._indices(nodes), moves).astype(self.dtype)

    def _indices(self, nodes: NDArray[np.intp]) -> NDArray[np.intp]:
        return np.stack(np.unravel_index(nodes, self.grid.shape)[::-1], axis=-1)

    def _by_grid_axis(self, values: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(values[2 - self.grid.axis_order.index(axis)] for axis in range(self.grid.dimension))


class Excerpt(NamedTuple):
    """A region of a Zarr array that is yet to be read."""

    array: Any
    region: Region

    def read(self) -> NDArray[Any]:
        with explained(str(self.array.store_path).removeprefix("file://")):
            return zarr_nodes.read_region(self.array, self.region)


@dataclass(frozen=True)
class FieldStore:
    """`level` is the array's place in OME-Zarr, and `left_out` names what else its group holds."""

    array: Any
    form: StoredForm
    convention: Convention
    level: OmeLevel | None = None
    left_out: tuple[str, ...] = ()
    # As OME-Zarr names it.
    interpolation: str = "linear"

    @classmethod
    def of(cls, node: Any, options: FileOptions) -> "FieldStore":
        """From a Dask array, a Zarr array, or a Zarr group that holds one field."""
        convention, (array, level, group) = options.convention, located(node)
        assert convention
        working_type(array.dtype)
        if folder := zarr_nodes.local_folder(array):
            with explained(folder):
                array = zarr_nodes.open_node(folder)
        for folder in stores_behind(array)[0] if is_dask_array(array) else ():
            with explained(folder):
                require_filled(folder)
        if convention is OME:
            if level is None:
                raise InputError("It has no OME-Zarr metadata. Name the convention of the tool that wrote it.")
            if options.spacing:
                raise InputError(HAS_SPACING)
            (layout, grid, encoding), caveats = level.field(array.shape), level.caveats()
        else:
            if not all(isinstance(n, int) for n in array.shape):
                raise InputError("The Dask array's shape is unknown. Call its compute_chunk_sizes first.")
            layout, grid = placed(array.shape, convention, options.reference, options.moving, options.spacing)
            encoding, caveats = convention.encoding(grid, options.moving), [convention.caveat(grid, options.moving)]
        form = StoredForm(layout, grid, encoding, array.dtype)
        if len(grid.long_axes) < 2 or not all(grid.size):
            raise InputError(f"A field of size {grid.size} has no cells.")
        named = interpolations_of(array)
        if unknown := sorted(named - {"linear", *CUBIC}):
            raise InputError(f"It asks for '{unknown[0]}' interpolation, for which there is no proof.")
        if "linear" in named and len(named) > 1:
            caveats.append("Its metadata name both linear and cubic interpolation. It is taken as cubic.")
        for caveat in filter(None, caveats):
            warn(caveat)
        others = [] if level is None or group is None else [n for n in arrays_in(group) if n != level.path]
        return cls(array, form, convention, level, tuple(others), min(named, default="linear"))

    @property
    def chunks(self) -> tuple[int, ...]:
        """The least that can be read."""
        return tuple(self.array.chunksize if is_dask_array(self.array) else self.array.chunks)

    @property
    def chunk_bytes(self) -> int:
        """With the index of its shard."""
        index = zarr_nodes.index_bytes(self.array) if is_node(self.array) else 0
        return math.prod(self.chunks) * self.form.dtype.itemsize + index

    @property
    def written_chunks(self) -> tuple[int, ...]:
        """The least that can be written to a store like it."""
        return tuple(getattr(self.array, "shards", None) or self.chunks)

    @property
    def folders(self) -> list[Path]:
        """Those on this disk that it is read from: the array's, and those up to its OME-Zarr group."""
        if is_dask_array(self.array):
            return [folder for kind in stores_behind(self.array) for folder in kind]
        own = zarr_nodes.folder_behind(self.array)
        return [own, *own.parents[: len(PurePosixPath(self.member).parts)]] if own else []

    @property
    def member(self) -> str:
        """Where a store like it has its array."""
        return self.level.path if self.level else ""

    def excerpt(self, box: Box) -> Any:
        """An `Excerpt`, or a Dask array. Nothing is read yet."""
        region = self.form.region(box)
        return self.array[region] if is_dask_array(self.array) else Excerpt(self.array, region)

    def documents(self) -> dict[str, bytes]:
        """The files of an empty store of the same type, chunks and attributes."""
        if not is_node(self.array):
            return zarr_nodes.documents_like(zarr_nodes.new_array(self.array.shape, self.form.dtype, self.chunks))
        zarr_nodes.refuse_vast_chunks(self.array, to_write=True)
        documents = zarr_nodes.documents_like(self.array, self.member)
        if self.level and self.member:
            documents |= zarr_nodes.group_documents(
                self.level.alone(self.interpolation), self.member, self.array.metadata.zarr_format
            )
        return documents

    def warn_of_left_out(self) -> None:
        if is_node(self.array) and (codecs := zarr_nodes.rounding_codecs(self.array)):
            warn(f"Rounding could undo the proof, so the output is stored without the codec {' and '.join(codecs)}.")
        if self.left_out:
            warn(f"Only '{self.member}' is proved, so the output leaves out {', '.join(self.left_out[:8])}.")


def is_lazy(item: Any) -> bool:
    """Whether it is a `FieldStore`, or can become one."""
    return isinstance(item, FieldStore) or is_node(item) or is_dask_array(item)


def declares_field(node: Any) -> bool:
    """Whether its OME-Zarr metadata say that it is one."""
    level = located(node)[1]
    return bool(level and level.is_field)


def interpolations_of(array: Any) -> set[str]:
    """All that OME-Zarr names for it: in its own group, and in any image or scene around that."""
    if not is_node(array):
        return set()
    holders = [(array, ""), *zarr_nodes.enclosing_groups(array)]
    return {name for node, path in holders for name in interpolations_named_in(dict(node.attrs), path)}


def is_spline(item: Any) -> bool:
    """Whether it is a store whose metadata ask for a cubic B-spline through its nodes."""
    if isinstance(item, FieldStore):
        return item.interpolation in CUBIC
    return is_node(item) and not interpolations_of(located(item)[0]).isdisjoint(CUBIC)


def located(node: Any) -> tuple[Any, OmeLevel | None, Any]:
    """The array, and if it is a level of an OME-Zarr image, that level and the image's group."""
    if is_dask_array(node):
        return node, None, None
    attributes = dict(node.attrs)
    if hasattr(node, "shape"):
        for group, path in zarr_nodes.enclosing_groups(node):
            if level := OmeLevel.of(dict(group.attrs), path):
                return node, level, group
        return node, OmeLevel.of(attributes, ""), None
    level, named = OmeLevel.of(attributes), fields_named_in(attributes)
    if named and not (level and level.is_field):
        raise InputError(f"It is no field itself. Add the path of one that it uses: {', '.join(named)}.")
    if level:
        if ".." in level.path.split("/") or level.path.startswith("/") or level.path not in node:
            raise InputError(f"Its metadata name the array '{level.path}', which it doesn't hold.")
        return node[level.path], level, node
    if len(arrays := list(arrays_in(node))) != 1:
        raise InputError(f"It is a group of the arrays: {', '.join(arrays[:8]) or 'none'}. Add the field's own path.")
    return located(node[arrays[0]])
