"""ITK's three kinds of transform file, as lists of entries.

ITK's own readers take missing numbers for the identity, and its writers ignore a full disk or crash on it.
"""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array
from sitktopo.core.workers import spans
from sitktopo.errors import InputError
from sitktopo.io.signals import held_signals
from sitktopo.io.suffixes import HDF5, TEXT_TRANSFORMS, has_suffix
from sitktopo.toolkits.transforms import refuse_many_parts

COMPOSITE = "CompositeTransform"
# A comment to ITK. Without it, a composite that is cut between two parts is a whole file.
COUNT = "#Entries"
NONE = np.empty(0)


class Entry(NamedTuple):
    """One transform. `kind` is as in `AffineTransform_double_3_3`. A composite's entry has no numbers."""

    kind: str
    parameters: Array = NONE
    fixed: Array = NONE
    # Whether the text ends with the last fixed parameter, which may then have lost digits.
    is_open_ended: bool = False

    @property
    def class_name(self) -> str:
        return self.kind.partition("_")[0]


def read_entries(path: Path) -> list[Entry]:
    read = _read_text if has_suffix(path, TEXT_TRANSFORMS) else _read_hdf5 if has_suffix(path, HDF5) else _read_matlab
    entries: list[Entry] = []
    for entry in read(path):
        refuse_many_parts(len(entries))
        entries.append(entry)
    # Only HDF5 can show that a composite is empty, and not cut short.
    if not entries or (read is not _read_hdf5 and all(entry.class_name == COMPOSITE for entry in entries)):
        raise EOFError("it holds no transform")
    return entries


def write_entries(path: Path, entries: Sequence[Entry]) -> None:
    write = (
        _write_text if has_suffix(path, TEXT_TRANSFORMS) else _write_hdf5 if has_suffix(path, HDF5) else _write_matlab
    )
    write(path, entries)


def _read_text(path: Path) -> Iterator[Entry]:
    require_memory(8 * path.stat().st_size, "Reading it")
    kind, numbers, line, is_announced = "", dict[str, Array](), "\n", False
    found = promised = 0

    def finished(is_open_ended: bool = False) -> Entry:
        if kind.startswith(COMPOSITE):
            return Entry(kind)
        if missing := [key for key in ("Parameters", "FixedParameters") if key not in numbers]:
            raise EOFError(f"its {kind} has no {missing[0]}")
        return Entry(kind, numbers["Parameters"], numbers["FixedParameters"], is_open_ended)

    with path.open(encoding="utf-8-sig", errors="replace") as stream:
        for line in stream:
            key, colon, value = (each.strip() for each in line.partition(":"))
            if not key or key.startswith("#"):
                is_announced |= bool(re.fullmatch(r"#Transform \d+", key))
                promised = int(value) if key == COUNT and value.isdecimal() else promised
            elif key == "Transform" and value:
                if kind:
                    yield finished()
                kind, numbers, is_announced = value, {}, False
                found += 1
            elif key in ("Parameters", "FixedParameters") and colon and kind and key not in numbers:
                numbers[key] = _numbers_in(value)
            else:
                raise ValueError(f"the line that begins {line[:40].strip()!r} has no place in an ITK transform")
    last = "" if line.endswith("\n") else line.strip()
    if is_announced or (last and "#Transform ".startswith(last)):
        raise EOFError("it ends where another transform begins")
    if found < promised:
        raise EOFError(f"it ends after {found} of the {promised} entries that it was written with")
    if last.startswith("Parameters") or (last and promised):
        raise open_end()
    if kind:
        yield finished(last.startswith("FixedParameters"))


def open_end() -> InputError:
    return InputError(
        "Its last line has no end, so it may be truncated within a number. Copy it again, or if it is whole, "
        "add a line break."
    )


def _numbers_in(text: str) -> Array:
    """In pieces, since a list of words takes many times their size."""
    pieces, start = [NONE], 0
    while start < len(text):
        end = text.find(" ", start + (1 << 20))
        end = len(text) if end < 0 else end
        pieces.append(np.array(text[start:end].split(), float))
        start = end
    return np.concatenate(pieces)


def _write_text(path: Path, entries: Sequence[Entry]) -> None:
    with path.open("w", newline="\n") as stream:
        stream.write("#Insight Transform File V1.0\n")
        if len(entries) > 1:
            stream.write(f"{COUNT}: {len(entries)}\n")
        for number, entry in enumerate(entries):
            stream.write(f"#Transform {number}\nTransform: {entry.kind}\n")
            rows = {"Parameters": entry.parameters, "FixedParameters": entry.fixed}
            for key, values in rows.items() if entry.class_name != COMPOSITE else ():
                stream.write(f"{key}:")
                for part in spans(len(values)):
                    stream.write("".join(f" {value!r}".removesuffix(".0") for value in values[part].tolist()))
                stream.write("\n")


def _read_hdf5(path: Path) -> Iterator[Entry]:
    import h5py

    total = 0
    with h5py.File(path, "r") as content:
        groups = content["TransformGroup"]
        for group in (groups[str(number)] for number in range(len(groups))):
            kind = group["TransformType"][0].decode()
            if kind.startswith(COMPOSITE):
                yield Entry(kind)
                continue
            # Older ITK misspelt the start of these names.
            start = "Transform" if "TransformParameters" in group else "Tranform"
            arrays = [group[f"{start}{name}"] for name in ("Parameters", "FixedParameters")]
            total += sum(array.size for array in arrays)
            require_memory(16 * total, "Its header claims so many parameters that reading them")
            if any(array.size and not array.id.get_storage_size() for array in arrays):
                raise EOFError(f"the parameters of its {kind} were never written")
            yield Entry(kind, *(np.asarray(array, float).ravel() for array in arrays))  # type: ignore[arg-type]


class _DeferringFile(io.FileIO):
    """It keeps an error until HDF5 has closed it. That library doesn't survive a write that fails."""

    error: OSError | None = None

    def write(self, content: Any) -> int:
        whole = left = memoryview(content).cast("B")
        try:
            while left and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0


def _write_hdf5(path: Path, entries: Sequence[Entry]) -> None:
    import h5py

    with held_signals(), _DeferringFile(path, "w+") as stream, h5py.File(stream, "w") as content:
        for number, entry in enumerate(entries):
            group = content.create_group(f"TransformGroup/{number}")
            group.create_dataset("TransformType", data=[entry.kind], dtype=h5py.string_dtype("ascii"))
            if entry.class_name != COMPOSITE:
                group["TransformFixedParameters"], group["TransformParameters"] = entry.fixed, entry.parameters
    if stream.error:
        raise stream.error


def _read_matlab(path: Path) -> Iterator[Entry]:
    """MATLAB's version 4. Each entry is two columns: its parameters, named for its kind, and its fixed ones."""
    size = path.stat().st_size
    require_memory(3 * size, "Reading it")
    with path.open("rb") as stream:

        def column() -> tuple[str, Array]:
            raw = stream.read(20)
            if raw.startswith(b"MATLAB"):
                raise InputError("It is in MATLAB's newer format, which ITK doesn't read. Save it with -v4.")
            order = "<" if len(raw) == 20 and 0 <= struct.unpack("<i", raw[:4])[0] < 1000 else ">"
            code, rows, columns, imaginary, name_length = struct.unpack(f"{order}5I", raw.ljust(20, b"\xff"))
            width = 4 if code % 100 // 10 else 8
            if name_length + rows * columns * width > size - stream.tell():
                raise EOFError("it is shorter than its header says")
            if code % 100 not in (0, 10) or imaginary or (rows and columns != 1):
                raise ValueError("it holds something other than columns of real numbers")
            name = stream.read(name_length).decode("latin-1").rstrip("\0")
            return name, np.frombuffer(stream.read(rows * width), f"{order}f{width}").astype(float)

        while stream.tell() < size:
            (kind, parameters), (_, fixed) = column(), column()
            yield Entry(kind, parameters, fixed)


def _write_matlab(path: Path, entries: Sequence[Entry]) -> None:
    if len(entries) > 1:
        raise InputError(f"ITK can't keep a composite transform in {path.name}. End its name with .h5 or .tfm.")
    with path.open("wb") as stream:
        for name, values in ((entries[0].kind, entries[0].parameters), ("fixed", entries[0].fixed)):
            stream.write(struct.pack("<5I", 0, len(values), 1, 0, len(name) + 1) + name.encode() + b"\0")
            stream.write(np.ascontiguousarray(values, "<f8").data)
