"""Files that may be compressed with gzip, read no further than their headers claim."""

import gzip
import math
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.workers import spans
from sitktopo.errors import InputError
from sitktopo.io.containers.text_headers import LONGEST_HEADER
from sitktopo.io.guards.checksums import BOMB
from sitktopo.io.guards.sizes import GREATEST_EXPANSION, check_voxels
from sitktopo.io.suffixes import has_suffix

PACKED = (".gz", ".mgz")


def opened(path: Path, mode: str = "rb") -> IO[bytes]:
    return cast(IO[bytes], gzip.GzipFile(path, mode, 6, mtime=0) if has_suffix(path, PACKED) else path.open(mode))


def read_array(stream: Any, path: Path, shape: tuple[int, ...], kind: np.dtype[Any]) -> NDArray[Any]:
    """With the first axis fastest, in this machine's byte order."""
    check_voxels(shape, kind.itemsize, path.stat().st_size * (GREATEST_EXPANSION if has_suffix(path, PACKED) else 1))
    raw = np.empty(math.prod(shape) * kind.itemsize, np.uint8)
    for part in spans(len(raw), piece_items=1 << 22):
        if stream.readinto(raw[part].data) != part.stop - part.start:
            raise EOFError("it is shorter than its header says")
    return raw.view(kind).astype(kind.newbyteorder("="), copy=False).reshape(shape, order="F")


def read_rest(stream: IO[bytes]) -> bytes:
    """gzip checks its sum only at the end of the stream."""
    if len(rest := stream.read(LONGEST_HEADER)) == LONGEST_HEADER:
        raise InputError(BOMB)
    return rest
