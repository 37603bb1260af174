"""Errors that name the file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sitktopo.errors import InputError, cause_of
from sitktopo.io.containers.text_headers import missing_data
from sitktopo.io.guards.other_kinds import is_other_text, other_kind
from sitktopo.io.suffixes import TEXT_TRANSFORMS, ZARR, has_suffix, is_store


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a reader raises into an error that names the file."""
    if not (path.is_file() or is_store(path)):
        wanted = "Zarr store: it has no zarr.json, .zarray or .zgroup" if has_suffix(path, ZARR) else "file"
        raise InputError(
            f"{path} is a folder, not a {wanted}." if path.is_dir() else f"{path} does not exist. Check the path."
        )
    with explained(path):
        yield


@contextmanager
def explained(path: Path | str) -> Iterator[None]:
    """The same for a source that need not be on this disk."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path} can't be read: {error.strerror}. Check its permissions.") from error
    except MemoryError as error:
        raise InputError(f"{path} claims more voxels than memory holds. Check its header.") from error
    except Exception as error:
        if isinstance(path, Path) and (message := other_kind(path) or _sound_cause(path, error)):
            raise InputError(message) from error
        raise InputError(
            f"{path} can't be read: it is truncated, damaged or not in the format that its name says. "
            f"Copy or export it again. ({cause_of(error)})"
        ) from error


def _sound_cause(path: Path, error: Exception) -> str | None:
    """The libraries' failures that aren't damage."""
    said = str(error)
    if path.is_file() and (name := error.filename if isinstance(error, FileNotFoundError) else missing_data(path)):
        return f"{path} needs the file {name}, which is missing. Put that file beside it."
    if re.search(r"Unknown PixelType|TIFF CODEC \d+ is not supported", said):
        return f"{path} stores its pixels in a way that can't be read here. Save it as NIfTI. ({cause_of(error)})"
    if has_suffix(path, TEXT_TRANSFORMS) and "ITK transform" in said and is_other_text(path):
        return f"{path} is text, and not a transform of a known format. Give the file that the registration wrote."
    if re.search(r"bzip2.*(?:not available|unavailable)", said):
        return f"{path} is compressed with bzip2, which ITK can't read. Save it with gzip."
    return None
