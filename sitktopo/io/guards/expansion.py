"""Keeping a compressed chunk from expanding beyond what its shape can hold. Codecs go by numcodecs' names."""

import bz2
import lzma
import zlib
from collections.abc import Callable, Mapping
from typing import Any

STREAMS: dict[str, Callable[[Mapping[str, Any]], Any]] = {
    "gzip": lambda _: zlib.decompressobj(wbits=31),
    "zlib": lambda _: zlib.decompressobj(),
    "bz2": lambda _: bz2.BZ2Decompressor(),
    "lzma": lambda settings: lzma.LZMADecompressor(
        (kind := settings.get("format", lzma.FORMAT_XZ)),
        filters=settings["filters"] if kind == lzma.FORMAT_RAW else None,
    ),
}
TOO_LARGE = "a chunk holds more than its shape allows"
# A chunk may be several streams in a row, each of which costs a copy of the rest.
LEAST_MEAN_PART = 1 << 14
# From RFC 8878.
ZSTD_FRAME, ZSTD_SKIPPED, ZSTD_BLOCK_BYTES = 0xFD2FB528, 0x184D2A5, 1 << 17


def expanded(codec: str, settings: Mapping[str, Any], data: memoryview, limit: int) -> bytes | None:
    """A stream's bytes. For another codec it is None, and the size that the data declare is within the limit."""
    if len(data) > limit or (codec in DECLARED and DECLARED[codec](data) > limit):
        raise ValueError(TOO_LARGE)
    if codec not in STREAMS:
        return None
    parts: list[bytes] = []
    rest, most_parts = bytes(data), limit // LEAST_MEAN_PART
    while rest or not parts:
        stream = STREAMS[codec](settings)
        parts.append(stream.decompress(rest, limit + 1))
        if (limit := limit - len(parts[-1])) < 0 or len(parts) > most_parts:
            raise ValueError(TOO_LARGE)
        if not stream.eof:
            raise EOFError("a chunk is cut short")
        rest = stream.unused_data.lstrip(b"\0")
    return b"".join(parts)


def _number(data: memoryview, start: int, length: int) -> int:
    if start + length > len(data):
        raise EOFError("a chunk is cut short")
    return int.from_bytes(data[start : start + length], "little")


def _blosc_size(data: memoryview) -> int:
    # Blosc trusts the length in its header, and would read past the end.
    if _number(data, 12, 4) > len(data):
        raise EOFError("a chunk is cut short")
    return _number(data, 4, 4)


def _zstd_size(data: memoryview) -> int:
    """The most that all its frames can give, by their headers or else by their blocks."""
    place, by_blocks, declared = 0, 0, []
    while place < len(data):
        magic = _number(data, place, 4)
        if magic >> 4 == ZSTD_SKIPPED:
            place += 8 + _number(data, place + 4, 4)
            continue
        if magic != ZSTD_FRAME:
            raise ValueError("a chunk is not Zstandard's")
        flags = _number(data, place + 4, 1)
        is_one_segment = flags >> 5 & 1
        width = (is_one_segment, 2, 4, 8)[flags >> 6]
        place += 6 - is_one_segment + (0, 1, 2, 4)[flags & 3]
        declared.append(_number(data, place, width) + 256 * (width == 2))
        place, is_last = place + width, 0
        while not is_last:
            header = _number(data, place, 3)
            is_last, kind, size = header & 1, header >> 1 & 3, header >> 3
            by_blocks += ZSTD_BLOCK_BYTES if kind == 2 else size
            place += 3 + (1 if kind == 1 else size)
        place += flags & 4
    # The decoder keeps to the declared sizes only if every frame has one.
    return sum(declared) if all(declared) else by_blocks


DECLARED: dict[str, Callable[[memoryview], int]] = {
    "blosc": _blosc_size,
    "lz4": lambda data: _number(data, 0, 4),
    "zstd": _zstd_size,
}
