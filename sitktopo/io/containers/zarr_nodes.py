"""Zarr's arrays and groups, through the package `zarr`, which is loaded only when one is met."""

import itertools
import math
import os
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
REQUEST_BYTES, REQUEST_CHUNKS = 1 << 23, 1024
# A chunk or a shard may be so many times its whole array. Up to these sizes, it may be any.
OVERHANG, ANY_CHUNK_BYTES, ANY_INDEX_BYTES = 8, 1 << 28, 1 << 19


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
    zarr = library()
    store = zarr.storage.LocalStore(path.absolute(), read_only=True)
    node = zarr.open(store, mode="r")
    # Consolidated metadata may be out of date.
    return node if hasattr(node, "shape") else zarr.open_group(store, mode="r", use_consolidated=False)


def local_folder(node: Any) -> Path | None:
    """None unless it is Zarr's, and on this disk."""
    is_local = is_node(node) and isinstance(node.store, library().storage.LocalStore)
    return node.store.root.absolute() / node.path if is_local else None


def folder_behind(node: Any) -> Path | None:
    """As `local_folder`, but also through a store that wraps another, and through fsspec."""
    store = node.store
    while isinstance(store, library().storage.WrapperStore):
        store = store._store
    if isinstance(store, library().storage.LocalStore):
        return Path(store.root).absolute() / node.path
    files = getattr(store, "fs", None)
    is_local = "file" in np.atleast_1d(getattr(getattr(files, "sync_fs", files), "protocol", ""))
    return Path(store.path).absolute() / node.path if is_local else None


def arrays_in(node: Any) -> dict[str, Any]:
    """At any depth, by their paths."""
    if hasattr(node, "shape"):
        return {"": node}
    return {name: member for name, member in sorted(node.members(max_depth=None)) if hasattr(member, "shape")}


def enclosing_groups(array: Any) -> Iterator[tuple[Any, str]]:
    """From the nearest outward, each with the array's path in it."""
    zarr = library()
    if own := local_folder(array):
        # A link may lead into an image or out of one, and a folder on the way need not be a group.
        for place in dict.fromkeys([Path(os.path.abspath(own)), own.resolve()]):
            for folder in place.parents:
                if any(os.path.isfile(folder / name) for name in ("zarr.json", ".zgroup")):
                    yield open_node(folder), place.relative_to(folder).as_posix()
    else:
        parts = array.path.split("/") if array.path else []
        for depth in range(len(parts))[::-1]:
            try:
                yield zarr.open_group(array.store, path="/".join(parts[:depth]), mode="r"), "/".join(parts[depth:])
            except FileNotFoundError:
                continue


def read_region(array: Any, region: Region) -> NDArray[Any]:
    # Absent chunks read as the fill value, so a store that is out of reach would pass for a field of zeros.
    library().open_array(array.store, path=array.path, mode="r", zarr_format=array.metadata.zarr_format)
    from sitktopo.io.containers.zarr_codecs import guarded

    array = guarded(array, array.store.root if local_folder(array) else None)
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


def index_bytes(array: Any) -> int:
    """What one of its shards takes to list its chunks."""
    from sitktopo.io.containers import zarr_codecs

    return zarr_codecs.index_bytes(array)


def refuse_vast_chunks(array: Any, to_write: bool = False) -> None:
    """Zarr makes a chunk in full, and a shard's index too, however little of them the array fills."""
    needed = math.prod(-(-length // side) for length, side in zip(array.shape, array.chunks, strict=True))
    if math.prod(array.chunks) * array.dtype.itemsize > max(ANY_CHUNK_BYTES, OVERHANG * array.nbytes):
        kind, shape = "chunks", array.chunks
    elif index_bytes(array) > max(ANY_INDEX_BYTES if to_write else ANY_CHUNK_BYTES, OVERHANG * 16 * needed):
        kind, shape = "shards", array.shards or array.chunks
    else:
        return
    raise InputError(
        f"The store has {kind} of shape {shape}, far beyond its own shape, {array.shape}. Save it with smaller ones."
    )


def whole_region(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, n) for n in shape)


def new_array(shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...], names: list[str] | None = None) -> Any:
    """An empty one in memory, for its metadata."""
    return library().create_array({}, shape=shape, dtype=dtype, chunks=chunks, dimension_names=names)


def documents_like(node: Any, member: str = "") -> dict[str, bytes]:
    """By their paths, the files of the same metadata: an array's type, chunks, shards, codecs and attributes.

    Codecs that round are left out, since they would undo a repair.
    """
    from zarr.buffer import default_buffer_prototype

    from sitktopo.io.containers.zarr_codecs import without_rounding

    documents = without_rounding(node.metadata).to_buffer_dict(default_buffer_prototype())
    return {PurePosixPath(member, name).as_posix(): document.to_bytes() for name, document in documents.items()}


def rounding_codecs(array: Any) -> list[str]:
    """The names of those that `documents_like` leaves out."""
    from sitktopo.io.containers import zarr_codecs

    return zarr_codecs.rounding_codecs(array.metadata)


def group_documents(attributes: dict[str, Any], member: str, zarr_format: int) -> dict[str, bytes]:
    """Those of a group, and of the groups that lead from it to a member."""
    documents: dict[str, bytes] = {}
    for parent in PurePosixPath(member).parents:
        group = library().create_group({}, attributes={} if parent.name else attributes, zarr_format=zarr_format)
        documents |= documents_like(group, str(parent))
    return documents


def create(folder: Path, documents: dict[str, bytes]) -> None:
    """An empty store."""
    for name, document in documents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(document)


def open_to_write(folder: Path) -> Any:
    """It writes even a chunk of fill values, since Zarr would take -0.0 for one."""
    zarr = library()
    array = zarr.open_array(zarr.storage.LocalStore(folder.absolute()), mode="r+")
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))


def _requests(chunks: tuple[int, ...], itemsize: int, region: Region) -> Iterator[tuple[Region, Region]]:
    """Runs of whole chunks, as parts of the array and of the region."""
    room, cuts = min(max(REQUEST_BYTES // (math.prod(chunks) * itemsize), 1), REQUEST_CHUNKS), []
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
