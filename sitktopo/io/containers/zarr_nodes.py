"""Zarr's arrays and groups, through the package `zarr`, which is loaded only when one is met."""

import itertools
import math
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.errors import InputError

Region = tuple[slice, ...]
# Zarr decodes all the chunks of one request side by side, so a request holds no more than this, or one chunk.
REQUEST_BYTES = 1 << 23


def library() -> ModuleType:
    try:
        import zarr
    except ImportError as error:
        raise InputError("Zarr needs the package zarr. Install sitktopo with its `zarr` or `all` extra.") from error
    if not hasattr(zarr, "create_array"):
        raise InputError(f"zarr {zarr.__version__} is too old. Install sitktopo with its `zarr` or `all` extra.")
    return zarr


def is_node(item: Any) -> bool:
    """Whether it is an array or a group of zarr 3."""
    zarr = sys.modules.get("zarr")
    return zarr is not None and hasattr(zarr, "create_array") and isinstance(item, zarr.Array | zarr.Group)


def is_dask_array(item: Any) -> bool:
    return hasattr(item, "__dask_graph__") and hasattr(item, "chunksize")


def open_node(path: Path) -> Any:
    """Workers may have another working folder, so the path is made absolute."""
    return library().open(library().storage.LocalStore(path.absolute(), read_only=True), mode="r")


def local_folder(node: Any) -> Path | None:
    """None unless it is Zarr's, and on this disk."""
    is_local = is_node(node) and isinstance(node.store, library().storage.LocalStore)
    return node.store.root.absolute() / node.path if is_local else None


def arrays_in(node: Any) -> dict[str, Any]:
    """At any depth, by their paths."""
    if hasattr(node, "shape"):
        return {"": node}
    return {name: member for name, member in sorted(node.members(max_depth=None)) if hasattr(member, "shape")}


def holds_one_real_array(path: Path) -> bool:
    return [array.dtype.kind for array in arrays_in(open_node(path)).values()] == ["f"]


def enclosing_groups(array: Any) -> Iterator[tuple[Any, str]]:
    """From the nearest outward, each with the array's path in it."""
    zarr = library()
    if own := local_folder(array):
        for folder in own.parents:
            if not any((folder / name).is_file() for name in ("zarr.json", ".zgroup")):
                return
            yield open_node(folder), own.relative_to(folder).as_posix()
    else:
        parts = array.path.split("/") if array.path else []
        for depth in range(len(parts))[::-1]:
            try:
                yield zarr.open_group(array.store, path="/".join(parts[:depth]), mode="r"), "/".join(parts[depth:])
            except FileNotFoundError:
                return


def read_region(array: Any, region: Region) -> NDArray[Any]:
    # Absent chunks read as the fill value, so a store that is out of reach would pass for a field of zeros.
    library().open_array(array.store, path=array.path, mode="r", zarr_format=array.metadata.zarr_format)
    requests = list(_requests(array.chunks, array.dtype.itemsize, region))
    if len(requests) == 1:
        return np.require(array[region], requirements=["C", "W"])
    values = np.empty([part.stop - part.start for part in region], array.dtype)
    for in_array, in_region in requests:
        values[in_region] = array[in_array]
    return values


def write_region(array: Any, region: Region, values: NDArray[Any]) -> None:
    for in_array, in_region in _requests(array.shards or array.chunks, array.dtype.itemsize, region):
        array[in_array] = values[in_region]


def whole_region(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, n) for n in shape)


def new_array(shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...], names: list[str] | None = None) -> Any:
    """An empty one in memory, for its metadata."""
    return library().create_array({}, shape=shape, dtype=dtype, chunks=chunks, dimension_names=names)


def create_like(folder: Path, node: Any) -> None:
    """Write the very same metadata: an array's type, chunks, shards, codecs and attributes."""
    from zarr.buffer import default_buffer_prototype

    folder.mkdir(parents=True, exist_ok=True)
    for name, document in node.metadata.to_buffer_dict(default_buffer_prototype()).items():
        (folder / name).write_bytes(document.to_bytes())


def create_group(folder: Path, attributes: dict[str, Any], member: str, zarr_format: int) -> None:
    """With the groups that lead to a member, which is not made."""
    for parent in PurePosixPath(member).parents:
        own = {} if parent.name else attributes
        create_like(folder / parent, library().create_group({}, attributes=own, zarr_format=zarr_format))


def open_to_write(folder: Path) -> Any:
    """It writes even a chunk of fill values, since Zarr would take -0.0 for one."""
    zarr = library()
    array = zarr.open_array(zarr.storage.LocalStore(folder.absolute()), mode="r+")
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))


def _requests(chunks: tuple[int, ...], itemsize: int, region: Region) -> Iterator[tuple[Region, Region]]:
    """Runs of whole chunks, as parts of the array and of the region."""
    room, cuts = max(REQUEST_BYTES // (math.prod(chunks) * itemsize), 1), []
    for part, chunk in zip(region[::-1], chunks[::-1], strict=True):
        count = min(room, (part.stop - 1) // chunk - part.start // chunk + 1)
        inner = range((part.start // chunk + count) * chunk, part.stop, count * chunk)
        cuts.append(
            [
                (slice(first, end), slice(first - part.start, end - part.start))
                for first, end in itertools.pairwise([part.start, *inner, part.stop])
            ]
        )
        room //= count
    for parts in itertools.product(*cuts[::-1]):
        yield tuple(own for own, _ in parts), tuple(own for _, own in parts)
