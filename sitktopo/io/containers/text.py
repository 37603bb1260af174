"""Transforms that are kept as text, which an editor may have saved again."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.tables.text import encoding_of

# Parsed, a text takes at most so many times its size.
EXPANSION = 40


def decoded(content: bytes) -> str:
    """With plain line ends."""
    encoding = encoding_of(content)
    text = content.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "replace")
    return re.sub(r"\r\n?", "\n", text).rstrip("\x1a")


def text_of(path: Path) -> str:
    require_memory(EXPANSION * path.stat().st_size, "Reading a text of this length")
    return decoded(path.read_bytes())


def refuse_open_end(text: str) -> None:
    """Its last number could have been cut."""
    if re.search(r"\d([.]|e[+-]?)?[ \t]*\Z", text[-200:]):
        raise InputError("Its last line has no end, so it may have lost digits. If it is whole, add a line break.")


def numbers_in(text: str) -> Array:
    """Decimal or, as FSL writes them, hexadecimal."""
    numbers = []
    for word in text.split():
        try:
            numbers.append(float.fromhex(word) if "x" in word.lower() else float(word))
        except ValueError:
            raise InputError(f"It has {word[:40]!r} where a number belongs.") from None
    return np.array(numbers)


def exactly(numbers: ArrayLike) -> str:
    """With the digits that read back as the same numbers."""
    return " ".join(map(repr, np.ravel(numbers).tolist()))
