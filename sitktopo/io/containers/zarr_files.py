"""Which files in a folder are a Zarr store's own. The disk says, since consolidated metadata may be out of date."""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
# Zarr's draft of a chunk, which a killed writer leaves.
SCRAP = r"[c\d.]+\.[0-9a-f]{32}\.partial"


def entries_in(folder: Path) -> Iterator[Path]:
    """At any depth, each folder before what it holds. Links are not followed, and a folder must be readable."""
    for entry in sorted(folder.iterdir()):
        yield entry
        if entry.is_dir() and not entry.is_symlink():
            yield from entries_in(entry)


def beyond_one_field(folder: Path) -> Path | None:
    """Something in it that belongs neither to one array of floats nor to the groups that lead there."""
    documents, array = _metadata(folder)
    own = {folder / name for name in documents if _is_plain_file(folder / name)}
    if array is not None:
        kind = str(array.get("data_type") or array["dtype"])
        if not re.fullmatch(r"float\d+|[<>]f\d+", kind):
            return folder / documents[0]
        return next(
            (each for each in entries_in(folder) if each not in own and not _is_chunk(each, folder, array)), None
        )
    rest = sorted(set(folder.iterdir()) - own)
    if not documents or not rest:
        return rest[0] if rest else folder
    members = [entry for entry in rest if not entry.is_symlink() and entry.is_dir() and _metadata(entry)[0]]
    others = [entry for entry in rest if entry not in members[:1]]
    return others[0] if others else beyond_one_field(members[0])


def is_named_as_zarr_s(path: Path) -> bool:
    """By its name alone, for a store whose metadata may be unfinished."""
    return path.name in METADATA or bool(re.fullmatch(rf"(c\.)?\d+(\.\d+)*|{SCRAP}", path.name))


def links_in(folder: Path) -> Iterator[Path]:
    """Where its links lead, and the links in the folders that those reach."""
    waiting, seen = [folder], {folder.resolve()}
    while waiting:
        for entry in filter(Path.is_symlink, entries_in(waiting.pop())):
            if (target := Path(os.path.realpath(entry))) not in seen:
                seen.add(target)
                waiting += [target] * target.is_dir()
                yield target


def require_filled(folder: Path) -> None:
    """For an array that another library reads, and would take an empty shard for fill values."""
    for entry in entries_in(folder):
        is_chunk = is_named_as_zarr_s(entry) and not entry.name.endswith(".partial") and not entry.is_dir()
        if is_chunk and not (entry.exists() and entry.stat().st_size):
            raise EOFError(f"{entry.relative_to(folder)} is empty")


def _metadata(folder: Path) -> tuple[tuple[str, ...], dict[str, Any] | None]:
    """The names of a node's documents, if the folder is one, and an array's own."""
    if (folder / "zarr.json").is_file():
        document = json.loads((folder / "zarr.json").read_bytes())
        return ("zarr.json",), document if document["node_type"] == "array" else None
    if (folder / ".zarray").is_file():
        return (".zarray", ".zattrs"), json.loads((folder / ".zarray").read_bytes())
    return (".zgroup", ".zattrs", ".zmetadata") if (folder / ".zgroup").is_file() else (), None


def _is_plain_file(path: Path) -> bool:
    return path.is_file() and not path.is_symlink()


def _is_chunk(entry: Path, folder: Path, array: dict[str, Any]) -> bool:
    """Or a folder on the way to one."""
    if "chunk_grid" in array:
        encoding, sides = array["chunk_key_encoding"], array["chunk_grid"]["configuration"]["chunk_shape"]
        prefix = ["c"] * (encoding["name"] == "default")
        separator = encoding.get("configuration", {}).get("separator", "/" if prefix else ".")
    else:
        prefix, separator, sides = [], array.get("dimension_separator") or ".", array["chunks"]
    parts = entry.relative_to(folder).as_posix().split(separator)
    indices = parts[len(prefix) :]
    if entry.is_symlink() or parts[: len(prefix)] != prefix:
        return False
    is_placed = separator == "/" and len(indices) < len(sides) if entry.is_dir() else len(indices) == len(sides)
    return is_placed and all(
        re.fullmatch(r"0|[1-9][0-9]*", index) and int(index) * side < length
        for index, side, length in zip(indices, sides, array["shape"], strict=False)
    )
