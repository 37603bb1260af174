"""One subject's work, done so that a kill at any moment leaves whole files and no false record."""

import os
import shutil
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import SimpleITK as sitk

from sitktopo.batch.records import Record, checksum, described_inputs
from sitktopo.batch.summary import Result
from sitktopo.errors import BAD_INPUT, InputError, TopologyError, failure_of
from sitktopo.io.staging import locked, publish
from sitktopo.report import plain
from sitktopo.tasks.base import Task
from sitktopo.version import __version__

# Within the output folder: the records, and the locks and unfinished files.
RECORDS, PRIVATE = "reports", ".sitktopo"


class Job(Protocol):
    """What a worker can be given. `folder` is the one that it must see, and `stem` tells the job from the others."""

    @property
    def folder(self) -> Path: ...

    @property
    def stem(self) -> str: ...

    def carry_out(self, threads: int) -> Result: ...


def result_of(work: Callable[[], Result], folder: Path) -> Result:
    """A failure that the user can mend is a result too."""
    try:
        return work()
    except (TopologyError, MemoryError) as error:
        return Result.failed(*failure_of(error))
    except UnicodeEncodeError as error:
        return Result.failed(f"This locale can't spell {error.object}. Set LC_ALL to a UTF-8 one.", BAD_INPUT)
    except OSError as error:
        return Result.failed(f"Can't use {error.filename or folder}: {error.strerror}.", BAD_INPUT)


@dataclass(frozen=True)
class SubjectJob:
    """`stem` names the subject's record. `namesake` is the input that the subject is named after, if any."""

    task: Task
    folder: Path
    stem: str
    namesake: str | None
    redo: bool

    def carry_out(self, threads: int) -> Result:
        sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(threads)
        result = result_of(self._alone, self.folder)
        return result._replace(message=result.message.replace(str(self._scratch), str(self.folder)))

    def _alone(self) -> Result:
        # The worker of a driver that was killed may still be at this subject.
        with locked(self._lock_path):
            return self._reuse_or_run()

    def discard_unfinished(self) -> None:
        """What a worker that was stopped has left, unless another is at this subject by now."""
        if self._scratch.exists():
            with suppress(OSError), locked(self._lock_path, timeout=1):
                shutil.rmtree(self._scratch, ignore_errors=True)

    @property
    def _lock_path(self) -> Path:
        return self.folder / PRIVATE / f"{self.stem}.lock"

    @property
    def _scratch(self) -> Path:
        return self.folder / PRIVATE / self.stem

    @property
    def _record_path(self) -> Path:
        return self.folder / RECORDS / f"{self.stem}.json"

    def _reuse_or_run(self) -> Result:
        shutil.rmtree(self._scratch, ignore_errors=True)
        inputs, old = described_inputs(self.task), Record.read(self._record_path)
        intact = old.intact_outputs(self.folder) if old else {}
        is_same = old is not None and old.is_of(self.task, inputs)
        if old and not self.redo:
            if is_same:
                wanted = {path.name for path in self.task.outputs.values()}
                if intact == old.outputs and wanted <= set(intact):
                    return old.result(reused=True)
            elif intact:
                self._refuse_other_subject(old, inputs)
        self._scratch.mkdir()
        try:
            new = self._run(inputs)
            if is_same:
                new = replace(new, outputs=intact | new.outputs)
            made = sorted(self._scratch.iterdir(), key=lambda path: path in self._staged.values())
            new.write(record := self._scratch / "record")
            # What an earlier run made from other inputs or settings would pass for this one's.
            for name in set(intact) - set(new.outputs):
                if self.folder / name not in self.task.inputs.values():
                    (self.folder / name).unlink()
            publish([*((path, self.folder / path.name) for path in made), (record, self._record_path)])
        finally:
            shutil.rmtree(self._scratch, ignore_errors=True)
        return new.result(reused=False)

    @property
    def _staged(self) -> dict[str, Path]:
        return {role: self._scratch / path.name for role, path in self.task.outputs.items()}

    def _run(self, inputs: dict[str, dict[str, str]]) -> Record:
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            task = replace(self.task, **self._staged)  # type: ignore[arg-type]
            outcome = task.run(lambda process, title: nullcontext(), moved_to=self.folder)
        return Record(
            sitktopo_version=__version__,
            settings=plain(self.task.settings),
            inputs=inputs,
            outputs={path.name: checksum([path]) for path in sorted(self._scratch.iterdir())},
            seconds=round(time.perf_counter() - began, 3),
            warnings=list(dict.fromkeys(str(each.message) for each in caught)),
            report=outcome.to_dict(),
        )

    def _refuse_other_subject(self, old: Record, inputs: dict[str, dict[str, str]]) -> None:
        """Two batches into one folder may hold different files of one name."""
        now, then = inputs.get(self.namesake or ""), old.inputs.get(self.namesake or "")
        if now and then and all(now[key] != then[key] for key in now) and os.path.exists(then["path"]):
            raise InputError(
                f"The results of this name were made from {then['path']}. Give the rows an id column, choose "
                "another output folder, or replace them with --redo."
            )
