"""Errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sitktopo.errors import InputError, cause_of
from sitktopo.io.guards.other_kinds import other_kind
from sitktopo.io.suffixes import ZARR, has_suffix, is_store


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
        if isinstance(path, Path) and (message := other_kind(path)):
            raise InputError(message) from error
        raise InputError(
            f"{path} can't be read: it is truncated, damaged or not in the format that its name says. "
            f"Copy or export it again. ({cause_of(error)})"
        ) from error
