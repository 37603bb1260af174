"""The one way in which files are written: whole, or not at all."""

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Self

from filelock import FileLock

from sitktopo.errors import InputError, cause_of
from sitktopo.io.containers.zarr_files import beyond_one_field, links_in
from sitktopo.io.reading import explained
from sitktopo.io.signals import held_signals, tidy_termination
from sitktopo.io.suffixes import DETACHED, ZARR, has_suffix, is_store

# How the name of a folder starts in which a file waits.
DRAFTS = ".sitktopo-"
# It lets a run that is interrupted say whether it wrote anything.
has_published = ContextVar("has_published", default=False)


class Staging:
    """Files are written in hidden folders beside their places, and renamed only if the block ends well.

    Files that are not durable don't wait for the disk. Those that are no output are a run's own state. `moved_to` is
    the folder to which the caller will move the files afterwards.
    """

    def __init__(
        self,
        inputs: Iterable[Path | None] = (),
        moved_to: Path | None = None,
        *,
        is_durable: bool = True,
        is_output: bool = True,
    ) -> None:
        self._moved_to = moved_to
        self._is_durable, self._is_output = is_durable, is_output
        self._inputs = [path for path in inputs if path and path.exists()]
        self._staged: dict[Path, Path] = {}
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(tidy_termination())
        self._exits.callback(self._tidy)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        with self._exits:
            if kind is None:
                # A header goes last, after the data file that it names.
                moves = [
                    (part, path.with_name(part.name))
                    for path, staged in self._staged.items()
                    if staged.exists()
                    for part in sorted(staged.parent.iterdir(), key=staged.__eq__)
                ]
                for _, path in moves:
                    self._refuse_input(path)
                publish(moves, is_durable=self._is_durable, is_output=self._is_output)

    def reserve(self, path: Path | None, suffixes: tuple[str, ...] = ("",)) -> None:
        """Refuse a bad output path before any work is done."""
        if path is None:
            return
        if not has_suffix(path, suffixes):
            raise InputError(f"Can't tell a format from the name {path}. End it with one of {', '.join(suffixes)}.")
        self._refuse_input(path)
        refuse_folder(path)
        for other in (*self._inputs, *self._staged):
            if has_suffix(path, DETACHED) and has_suffix(other, DETACHED) and _data_file(path) == _data_file(other):
                raise InputError(f"{path} and {other} would share one data file. Choose another name.")
        if any(path.resolve() == other.resolve() for other in self._staged):
            raise InputError(f"Two outputs are both named {path}. Give each its own name.")
        self._staged[path] = path.with_name(f"{DRAFTS}{secrets.token_hex(6)}") / path.name
        try:
            self._staged[path].parent.mkdir()
        except OSError as error:
            raise InputError(
                f"Can't write in the folder {path.parent}: {error.strerror}. Create it, or choose another."
            ) from error

    def write(self, path: Path, writer: Callable[[Path], object]) -> Path:
        """The writer must raise if it fails. Returns where the file waits."""
        with writing(path):
            writer(self._staged[path])
        return self._staged[path]

    def _refuse_input(self, path: Path) -> None:
        refuse_input(path, self._inputs)

    def final_place(self, path: Path) -> Path:
        """For a file that names its neighbours in full."""
        return self._moved_to / path.name if self._moved_to else path

    def _tidy(self) -> None:
        with held_signals():
            for staged in self._staged.values():
                shutil.rmtree(staged.parent, ignore_errors=True)


def refuse_input(path: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if path.exists() and path.samefile(source):
            raise InputError(f"The output {path} is also an input, and inputs are never changed. Choose another name.")
        own, other = path.resolve(), source.resolve()
        holds_source = other.is_relative_to(own) and (is_store(path) or is_store(source))
        if holds_source or (is_store(source) and own.is_relative_to(other)):
            raise InputError(f"The output {path} and the input {source} lie one within the other. Choose another name.")
        if path.exists() and is_store(source):
            with explained(source):
                is_linked = any(own.is_relative_to(each) or each.is_relative_to(own) for each in links_in(source))
            if is_linked:
                raise InputError(f"The input {source} has a link into the output {path}. Choose another name.")


def refuse_folder(path: Path) -> None:
    """A store may replace another that holds one array of real numbers and nothing else, as an earlier output does."""
    if not path.is_dir():
        return
    if not has_suffix(path, ZARR):
        raise InputError(f"The output {path} is a folder. Give a file name.")
    found = ""
    with suppress(InputError), explained(path):
        if not any(path.iterdir()) or (other := beyond_one_field(path)) is None:
            return
        found = f", such as {other.relative_to(path)}" * (other != path)
    raise InputError(f"The output {path} exists and holds more than a field{found}. Move it, or choose another name.")


def write_whole(
    path: Path, writer: Callable[[Path], object], *, is_durable: bool = True, is_output: bool = True
) -> None:
    """One file through `Staging`. Several processes may write the same one at once."""
    with Staging(is_durable=is_durable, is_output=is_output) as staging:
        staging.reserve(path)
        staging.write(path, writer)


def publish(moves: Sequence[tuple[Path, Path]], *, is_durable: bool = True, is_output: bool = True) -> None:
    """Rename all these files or none, once they are on the disk. What they replace is kept beside them meanwhile."""
    for staged, path in moves if is_durable else ():
        for part in filter(Path.is_file, staged.rglob("*")) if staged.is_dir() else [staged]:
            with writing(path), part.open("rb+") as stream:
                os.fsync(stream.fileno())
    with held_signals(), ExitStack() as undo:
        for number, (staged, path) in enumerate(moves, 1):
            with writing(path):
                if number < len(moves) or staged.is_dir():
                    _keep(path, staged.with_name(f".earlier-{number}"), undo, staged.is_dir())
                os.replace(staged, path)
        undo.pop_all()
        if is_output:
            has_published.set(True)


def _keep(path: Path, earlier: Path, undo: ExitStack, for_store: bool) -> None:
    def restore() -> None:
        with suppress(OSError):
            if for_store:
                shutil.rmtree(path, ignore_errors=True)
            os.replace(earlier, path) if os.path.lexists(earlier) else path.unlink()

    if for_store and os.path.lexists(path):
        refuse_folder(path)
        os.replace(path, earlier)
    elif path.is_file() or path.is_symlink():
        try:
            os.link(path, earlier, follow_symlinks=False)
        except (OSError, NotImplementedError):
            os.replace(path, earlier)
    undo.callback(restore)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failed write into an error that names the file."""
    try:
        yield
    except Exception as error:
        # A library may fail again, in any way, as it tidies up after a failed write.
        cause: BaseException = error
        while not isinstance(cause, OSError) and cause.__context__:
            cause = cause.__context__
        if isinstance(cause, OSError) or isinstance(error, RuntimeError):
            raise InputError(f"Can't write {path}: {getattr(cause, 'strerror', None) or cause_of(error)}") from error
        raise


@contextmanager
def locked(path: Path, timeout: float = -1) -> Iterator[None]:
    """The system frees the lock of a process that dies. A file system that has no locks goes without."""
    with ExitStack() as stack:
        with suppress(NotImplementedError):
            stack.enter_context(FileLock(path, timeout))
        yield


def _data_file(header: Path) -> Path:
    return header.resolve().with_suffix(".raw")
