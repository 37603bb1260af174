"""What a template keeps in its folder, so that a rerun goes on where a kill left it.

Every file is written whole, and a step's record is written after the step's arrays.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import Timeout

from sitktopo.batch.jobs import PRIVATE
from sitktopo.batch.records import checksum
from sitktopo.errors import InputError
from sitktopo.io.signals import held_signals
from sitktopo.io.staging import locked, publish, write_whole
from sitktopo.report import plain

FORMAT_VERSION = 1


def save_array(path: Path, values: np.ndarray) -> None:
    write_whole(path, lambda staged: np.save(staged, values), is_output=False)


def load_array(path: Path) -> np.ndarray:
    with _undamaged(path):
        return np.load(path)


def save_record(path: Path, content: Mapping[str, Any]) -> None:
    write_whole(path, lambda staged: staged.write_text(json.dumps(plain(dict(content)))), is_output=False)


def load_record(path: Path) -> dict[str, Any]:
    with _undamaged(path):
        return dict(json.loads(path.read_bytes()))


@contextmanager
def _undamaged(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(f"The unfinished work in {path} is missing or damaged. Start anew with --redo.") from error


class State:
    """`folder` holds the outputs. The work on one cohort with one set of settings lies in `run`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._root = folder, folder / PRIVATE / "template"
        self.copies, self.run = self._root / "scans", self._root
        self._key, self._outputs, self._layout = "", dict[str, str](), ""

    @contextmanager
    def held(self) -> Iterator[None]:
        with ExitStack() as stack:
            try:
                self.copies.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self._root / "lock", 0))
            except Timeout:
                raise InputError(f"Another run is building a template in {self.folder}. Wait for it to end.") from None
            except OSError as error:
                raise InputError(f"Can't make the folder {self.folder}: {error.strerror}. Choose another.") from error
            stack.callback(shutil.rmtree, self.copies, ignore_errors=True)
            yield

    def begin(self, work: Any, redo: bool) -> None:
        """`work` is all that the rounds depend on. Unfinished rounds of any other are dropped."""
        self._key, earlier = _hash(work), self._earlier(redo)
        self._outputs, self.run = earlier.get("outputs", {}), self._root / f"run-{self._key[:16]}"
        is_same = earlier.get("key") == self._key
        if not (is_same or redo) and self._intact_outputs():
            raise InputError(
                f"{self.folder} holds a template of other scans or settings. Choose another folder, or replace it "
                "with --redo."
            )
        self._layout = earlier.get("layout", "") if is_same and not redo else ""
        save_record(self._root / "state.json", self._content())
        for run in self._root.glob("run-*"):
            if redo or run != self.run:
                shutil.rmtree(run, ignore_errors=True)

    def step(self, name: str) -> Path:
        (self.run / name).mkdir(parents=True, exist_ok=True)
        return self.run / name

    def drop(self, name: str) -> None:
        """By a rename, so that a kill leaves no record without its arrays."""
        if (self.run / name).exists():
            shutil.rmtree(self.run / "dropped", ignore_errors=True)
            shutil.rmtree((self.run / name).rename(self.run / "dropped"), ignore_errors=True)

    def has_published(self, layout: Any) -> bool:
        """Whether the outputs are those that this layout describes, and unchanged."""
        return self._layout == _hash(layout) and self._intact_outputs() == list(self._outputs)

    def publish(self, files: Mapping[str, Path], layout: Any) -> None:
        """Move all to those names, or none. An earlier run's outputs go, since they would pass for this one's."""
        moves = [(path, self.folder / name) for name, path in files.items()]
        outputs = {name: checksum([path]) for name, path in files.items()}
        stale = set(self._intact_outputs()) - set(outputs)
        self._outputs, self._layout = outputs, _hash(layout)
        save_record(record := self.run / "state.json", self._content())
        with held_signals():
            publish([*moves, (record, self._root / "state.json")])
            for name in stale:
                (self.folder / name).unlink()

    def earlier_outputs(self) -> list[Path]:
        return [self.folder / name for name in self._outputs]

    def _intact_outputs(self) -> list[str]:
        present = (path for path in self.earlier_outputs() if path.is_file())
        return [path.name for path in present if checksum([path]) == self._outputs[path.name]]

    def _content(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "key": self._key, "layout": self._layout, "outputs": self._outputs}

    def _earlier(self, redo: bool) -> dict[str, Any]:
        path = self._root / "state.json"
        if not path.exists():
            return {}
        try:
            content = load_record(path)
            with _undamaged(path):
                if content.get("format_version", 0) <= FORMAT_VERSION:
                    content["outputs"] = dict(content.get("outputs", {}))
                    if any(name != Path(name).name for name in content["outputs"]):
                        raise ValueError("an output lies outside the folder")
                    return content
        except InputError:
            if redo:
                return {}
            raise
        raise InputError(f"{path} is from a later sitktopo. Upgrade, or choose another output folder.")


def _hash(content: Any) -> str:
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()
