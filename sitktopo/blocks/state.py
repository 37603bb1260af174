"""The folder in which a correction's output grows, with the state from which a killed run resumes."""

import hashlib
import json
import os
import re
import socket
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from filelock import Timeout
from numpy.typing import NDArray

from sitktopo.blocks.budget import BudgetError
from sitktopo.errors import CorrectionError, InputError, TopologyError
from sitktopo.io.containers import zarr_nodes
from sitktopo.io.containers.zarr_files import METADATA, SCRAP, entries_in, is_named_as_zarr_s
from sitktopo.io.signals import held_signals, tidy_termination
from sitktopo.io.staging import DRAFTS, locked, publish, write_whole, writing

FORMAT_VERSION = 1
STATE, LOCK = "state.json", "lock"
# What the folder adds to the output's name.
UNFINISHED = ".partial"
# The paths in it that a run makes. A file waits in a folder of drafts, or from an earlier release beside its place.
_DRAFT, _RUN = rf"{re.escape(DRAFTS)}[0-9a-f]{{12}}", "run-[0-9a-f]{16}"
_SHELF, _STORE = rf"(failing|{_RUN}/records)", rf"{_RUN}/(output|\.earlier-1)"
_RECORD = r"((patch|written)-)?\d+_\d+_\d+(-\d+)?\.npz"
OWN_FOLDERS = re.compile(rf"{_RUN}|{_SHELF}|({_SHELF}/)?{_DRAFT}|{_STORE}(/.*)?")
OWN_FILES = re.compile(
    rf"{LOCK}|({_DRAFT}/|\.)?{re.escape(STATE)}(-[0-9a-f]{{12}})?|{_SHELF}/({_DRAFT}/|\.)?{_RECORD}(-[0-9a-f]{{12}})?"
)


def digest(*arrays: NDArray[Any]) -> str:
    """Of their very bytes."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


@dataclass(frozen=True)
class Shelf:
    """A folder of records, each of some arrays. None waits for the disk, since its checksum shows any damage."""

    folder: Path

    def save(self, name: str, **arrays: Any) -> None:
        self._require_visible()
        path = self.folder / f"{name}.npz"
        write_whole(path, lambda draft: np.savez(draft, **arrays), is_durable=False, is_output=False)

    def find(self, name: str) -> dict[str, NDArray[Any]] | None:
        """None also if it is damaged, so that its work is done again."""
        self._require_visible()
        try:
            with (self.folder / f"{name}.npz").open("rb") as stream:
                return dict(np.load(stream, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def load(self, name: str) -> dict[str, NDArray[Any]]:
        if (record := self.find(name)) is None:
            raise TopologyError(f"{self.folder / name}.npz was lost during the run. Run this again to make it anew.")
        return record

    def _require_visible(self) -> None:
        if not self.folder.is_dir():
            raise InputError(f"The worker on {socket.gethostname()} can't see {self.folder}. Use a shared file system.")


@dataclass(frozen=True)
class Workspace:
    """`failing` is made afresh by every run. All else lies under the key of the input and the settings."""

    folder: Path
    failing: Shelf

    def resume(self, key: str) -> tuple[Shelf, Path]:
        """The records of this key, and where its store grows. What was done under another key is dropped."""
        with writing(self.folder):
            for other in self.folder.glob("run-*"):
                if other.name != f"run-{key}":
                    self._remove(other)
            (records := self.folder / f"run-{key}" / "records").mkdir(parents=True, exist_ok=True)
        return Shelf(records), records.with_name("output")

    def start_store(self, store: Path, documents: dict[str, bytes]) -> None:
        """The chunks that an earlier run wrote stay only if it wrote these very metadata."""
        with writing(store):
            found = [each for each in entries_in(store) if each.name in METADATA] if store.is_dir() else []
            if {each.relative_to(store).as_posix(): each.read_bytes() for each in found} != documents:
                self._remove(store)
                zarr_nodes.create(store, documents)

    def finish(self, store: Path, output: Path) -> None:
        for scrap in store.rglob("*.partial"):
            if re.fullmatch(SCRAP, scrap.name):
                scrap.unlink()
        with held_signals():
            publish([(store, output)])
            self.discard()

    def discard(self) -> None:
        """The mark goes last, so that what a kill leaves is still known for ours."""
        self._remove(self.folder)

    def _remove(self, part: Path) -> None:
        """Whatever the user has put there meanwhile stays."""
        with suppress(OSError):
            own = [each for each in entries_in(part) if _is_own(each, self.folder)]
            for entry in sorted(own, key=lambda each: (each.name == STATE, -len(each.parts))):
                with suppress(OSError):
                    entry.rmdir() if entry.is_dir() and not entry.is_symlink() else entry.unlink()
            part.rmdir()


@contextmanager
def workspace_for(output: Path) -> Iterator[Workspace]:
    """It is kept if the run stops with work done that another can use."""
    folder = Path(f"{output}{UNFINISHED}").absolute()
    space = Workspace(folder, Shelf(folder / "failing"))
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Can't make the folder {folder}: {error.strerror}. Choose another output.") from error
    _require_ours(folder)
    with tidy_termination(), ExitStack() as stack:
        try:
            stack.enter_context(locked(folder / LOCK, timeout=0))
        except Timeout:
            raise InputError(f"Another run is writing {output}. Wait for it, or choose another name.") from None
        try:
            with writing(folder):
                mark = json.dumps({"format_version": FORMAT_VERSION}).encode()
                write_whole(folder / STATE, lambda draft: draft.write_bytes(mark), is_output=False)
                space.failing.folder.mkdir(exist_ok=True)
            yield space
        except BaseException as error:
            # After these errors only other settings can help, and those start afresh.
            if isinstance(error, CorrectionError | BudgetError) or not any(folder.glob("run-*/records/*.npz")):
                space.discard()
            raise


def _require_ours(folder: Path) -> None:
    if not all(part.name == LOCK or part.name.startswith((DRAFTS, f".{STATE}")) for part in folder.iterdir()):
        try:
            is_later = json.loads((folder / STATE).read_bytes())["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(f"{folder} is in the way, and holds no state to resume from. Move or remove it.") from None
        if is_later:
            raise InputError(f"{folder} is from a later sitktopo. Upgrade, or remove it to start afresh.")
    # Another run may be removing its drafts, and then the lock tells.
    with suppress(FileNotFoundError):
        for entry in entries_in(folder):
            if not _is_own(entry, folder) and os.path.lexists(entry):
                raise InputError(f"{entry} is no part of the unfinished run in that folder. Move it elsewhere first.")


def _is_own(entry: Path, folder: Path) -> bool:
    name = entry.relative_to(folder).as_posix()
    if entry.is_symlink():
        # An earlier output may have been a link.
        return bool(re.fullmatch(rf"{_RUN}/\.earlier-1", name))
    if entry.is_dir():
        return bool(OWN_FOLDERS.fullmatch(name))
    return bool(OWN_FILES.fullmatch(name) or (re.match(f"{_STORE}/", name) and is_named_as_zarr_s(entry)))
