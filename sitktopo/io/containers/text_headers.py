"""The text headers of MetaImage and NRRD files, for what ITK doesn't tell: where the voxels lie, and how."""

import html
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sitktopo.io.suffixes import ANY_TIFF, DETACHED, META, MIH, NRRD, has_suffix

LONGEST_HEADER = 1 << 24
DATA_KEYS = ("elementdatafile", "datafile")
ANALYZE_PARTS = (".hdr", ".img", ".hdr.gz", ".img.gz")


class Header(NamedTuple):
    """`entries` have their keys in lower case and without spaces. `listed` are the lines after a LIST."""

    entries: dict[str, str]
    listed: list[str]
    length: int = 0

    def integer(self, key: str) -> int:
        value = re.match(r"[+-]?\d{1,30}", self.entries.get(key, ""))
        return int(value[0]) if value else 0


def read_header(path: Path) -> Header:
    """Empty for any other format."""
    header, is_nrrd = Header({}, []), has_suffix(path, NRRD)
    if not has_suffix(path, (*META, *NRRD)):
        return header
    with path.open("rb") as stream:
        while stream.tell() < LONGEST_HEADER and (raw := stream.readline(LONGEST_HEADER)):
            line = raw.decode(errors="surrogateescape").strip()
            if is_nrrd and not line:
                break
            key, *value = re.split(r":" if is_nrrd else r"[=:]", line, maxsplit=1)
            key = key.lower().replace(" ", "")
            header.entries.setdefault(key, "".join(value).strip())
            if key in DATA_KEYS and header.entries[key].upper().split()[:1] == ["LIST"]:
                header.listed.extend(stream.read(LONGEST_HEADER).decode(errors="surrogateescape").splitlines())
            if key == DATA_KEYS[0]:
                break
        return header._replace(length=stream.tell())


def files_of(path: Path) -> list[Path]:
    """All that an image is read from: a folder's files, or a file and those that hold its voxels."""
    if path.is_dir():
        return sorted(each for each in path.iterdir() if each.is_file())
    if not path.is_file():
        return [path]
    if has_suffix(path, ANALYZE_PARTS):
        stem = re.sub(r"(?i)\.(hdr|img)(\.gz)?$", "", path.name)
        others = [path.with_name(stem + case(part)) for part in ANALYZE_PARTS for case in (str.lower, str.upper)]
    elif has_suffix(path, MIH):
        with path.open(errors="surrogateescape") as stream:
            others = [
                path.parent / name for name in re.findall(r"(?im)^file: *(\S{1,250})", stream.read(LONGEST_HEADER))
            ]
    elif has_suffix(path, ANY_TIFF):
        others = _rest_of_ome_set(path)
    else:
        others = _data_files(path, read_header(path))
    return [path, *(each for each in others if each != path and each.is_file())]


def missing_data(path: Path) -> str:
    """The name of the data file that a header points to in vain, or nothing."""
    with suppress(OSError):
        header = read_header(path)
        named = next((header.entries[key] for key in DATA_KEYS if key in header.entries), "")
        if has_suffix(path, DETACHED) and not header.listed and len(files_of(path)) == 1:
            return named
    return ""


def _rest_of_ome_set(path: Path) -> list[Path]:
    import tifffile

    # Reading it will say what is wrong with it.
    with suppress(Exception):
        names = re.findall(r'FileName="([^"]{1,250})"', str(tifffile.tiffcomment(path)))
        return [path.parent / html.unescape(name) for name in dict.fromkeys(names)]
    return []


def _data_files(path: Path, header: Header) -> list[Path]:
    named = next((header.entries[key] for key in DATA_KEYS if key in header.entries), "")
    names = [name.strip() for name in header.listed] or [named]
    if numbered := re.fullmatch(r"(.*)%\d*d(\S*)(?:\s+-?\d+)*", named):
        prefix = path.parent / f"{numbered[1]}0"
        pattern = re.compile(re.escape(prefix.name[:-1]) + r"\s*-?\d+" + re.escape(numbered[2]))
        folder = prefix.parent.iterdir() if prefix.parent.is_dir() else ()
        return sorted(each for each in folder if pattern.fullmatch(each.name))
    # MetaImage also looks for a compressed file of that name.
    return [path.parent / f"{name}{more}" for name in names if 0 < len(name) < 250 for more in ("", ".gz", ".Z")]
