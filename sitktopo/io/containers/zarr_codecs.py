"""A Zarr array's codecs: reading through them within limits, and writing without those that round.

This module imports zarr, so it is loaded only once an array is met.
"""

import asyncio
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.codec import ArrayBytesCodec, BytesBytesCodec
from zarr.codecs import BytesCodec, ShardingCodec
from zarr.storage import StorePath, WrapperStore

from sitktopo.errors import InputError
from sitktopo.io.guards.expansion import DECLARED, STREAMS, TOO_LARGE, expanded

CHECKSUMS = ("crc32", "crc32c", "adler32", "fletcher32", "jenkins_lookup3")
EXACT = {*STREAMS, *DECLARED, *CHECKSUMS, "bytes", "transpose", "sharding_indexed", "shuffle", "base64", "pcodec"}
# These build whatever objects a chunk describes.
FOR_OBJECTS = {"pickle", "json", "json2", "msgpack", "msgpack2", "categorize", "vlen-array", "vlen-bytes", "vlen-utf8"}
# At any stage of decoding, a chunk may take this for each number, and the slack besides.
BYTES_A_NUMBER, SLACK = 9, 1 << 20
INDEX_ENTRY_BYTES = 16


def guarded(array: Any, folder: Path | None) -> Any:
    """The same array, whose reading fails at a chunk that is empty, cut or too large. `folder` is its store's."""
    metadata = array.metadata
    for name, settings in map(_described, _codecs(metadata)):
        types = [np.dtype(value) for key, value in settings.items() if value and key.endswith(("dtype", "astype"))]
        if name in FOR_OBJECTS or any(each.kind not in "iuf" for each in types):
            raise InputError(f"Its codec '{name}' doesn't hold plain numbers. Save it with a compressor such as zstd.")
    limit = _limit(metadata.chunk_grid.chunk_shape) + 4 * index_bytes(array)
    if metadata.zarr_format == 2:
        filters = [_BoundedNumcodec(each, limit) for each in metadata.filters or ()]
        compressor = metadata.compressor and _BoundedNumcodec(metadata.compressor, limit)
        metadata = replace(metadata, filters=filters or None, compressor=compressor)
    else:
        bounded = _mapped(metadata.codecs, lambda each: [_Bounded(each) if isinstance(each, BytesBytesCodec) else each])
        metadata = replace(metadata, codecs=bounded)
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(_WholeChunks(array.store, folder, limit), array.path)))


def index_bytes(array: Any) -> int:
    """What a shard takes to list its chunks."""
    shapes = [each.chunk_shape for each in _codecs(array.metadata) if isinstance(each, ShardingCodec)]
    count = math.prod(array.metadata.chunk_grid.chunk_shape) // math.prod(shapes[-1]) if shapes else 0
    return INDEX_ENTRY_BYTES * count


def rounding_codecs(metadata: Any) -> list[str]:
    """The names of those that are not known to give back every float."""
    return [name for name, _ in map(_described, _codecs(metadata)) if name not in EXACT]


def without_rounding(metadata: Any) -> Any:
    """The metadata of an array that holds any number of its type."""

    def exact(codec: Any) -> list[Any]:
        if isinstance(codec, ArrayBytesCodec) and not isinstance(codec, ShardingCodec):
            return [BytesCodec(endian="little")]
        return [codec] * (_described(codec)[0] in EXACT)

    if not rounding_codecs(metadata):
        return metadata
    if metadata.zarr_format == 3:
        return replace(metadata, codecs=_mapped(metadata.codecs, exact))
    compressor = metadata.compressor
    return replace(metadata, filters=None, compressor=compressor if compressor and exact(compressor) else None)


def _codecs(holder: Any) -> Iterator[Any]:
    """Those of an array's metadata, with those within its shards."""
    if hasattr(holder, "compressor"):
        yield from filter(None, [*(holder.filters or ()), holder.compressor])
    for codec in getattr(holder, "codecs", ()):
        yield codec
        if isinstance(codec, ShardingCodec):
            yield from _codecs(codec)


def _mapped(codecs: Any, change: Callable[[Any], list[Any]]) -> list[Any]:
    nested = [replace(c, codecs=_mapped(c.codecs, change)) if isinstance(c, ShardingCodec) else c for c in codecs]
    return [new for codec in nested for new in change(codec)]


def _described(codec: Any) -> tuple[str, dict[str, Any]]:
    if hasattr(codec, "get_config"):
        return codec.codec_id, codec.get_config()
    document = codec.to_dict()
    return document["name"].removeprefix("numcodecs."), document.get("configuration", {})


def _limit(shape: tuple[int, ...]) -> int:
    return BYTES_A_NUMBER * math.prod(shape) + SLACK


def _expanded(codec: Any, data: Any, limit: int) -> bytes | None:
    flat = data.ravel("K") if isinstance(data, np.ndarray) else data
    return expanded(*_described(codec), np.frombuffer(flat, np.uint8).data, limit)


@dataclass(frozen=True)
class _Bounded(BytesBytesCodec):
    """A codec of Zarr 3, for reading."""

    codec: Any
    is_fixed_size = False

    async def _decode_single(self, data: Any, spec: Any) -> Any:
        plain = await asyncio.to_thread(_expanded, self.codec, data.as_numpy_array(), _limit(spec.shape))
        if plain is not None:
            return spec.prototype.buffer.from_bytes(plain)
        (decoded,) = await self.codec.decode([(data, spec)])
        return decoded

    def compute_encoded_size(self, length: int, spec: Any) -> Any:
        return self.codec.compute_encoded_size(length, spec)


@dataclass(frozen=True)
class _BoundedNumcodec:
    """A filter or a compressor of Zarr 2. Zarr asks for all these members."""

    codec: Any
    limit: int
    codec_id = "bounded"

    def decode(self, data: Any, out: Any = None) -> Any:
        plain = _expanded(self.codec, data, self.limit)
        return self.codec.decode(data) if plain is None else plain

    def encode(self, data: Any) -> Any:
        return self.codec.encode(data)

    def get_config(self) -> Any:
        return self.codec.get_config()

    @classmethod
    def from_config(cls, config: Any) -> Any:
        raise TypeError("A bounded codec is made from another.")


class _WholeChunks(WrapperStore):
    """Zarr takes a shard of no bytes, or a link that leads nowhere, for fill values."""

    def __init__(self, store: Any, folder: Path | None, limit: int) -> None:
        super().__init__(store)
        self._folder, self._limit = folder, limit

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        path = self._folder and self._folder / key
        wanted = byte_range.end - byte_range.start if hasattr(byte_range, "end") else getattr(byte_range, "suffix", 0)
        if (path.stat().st_size if path and not byte_range and path.is_file() else wanted) > self._limit:
            raise ValueError(TOO_LARGE)
        data = await self._store.get(key, prototype, byte_range)
        if data is None and path and _is_blocked(path):
            raise OSError(f"{key} is no file, or lies behind a link that leads nowhere")
        if data is not None and len(data) < max(wanted, 1):
            raise EOFError(f"{key} is {'cut short' if len(data) else 'empty'}")
        return data


def _is_blocked(absent: Path) -> bool:
    """Whether something else stands in the place of this chunk, or of a folder on the way to it."""
    nearest = next(each for each in (absent, *absent.parents) if os.path.lexists(each))
    return nearest == absent or not nearest.is_dir()
