"""A template in one call: the arguments, the folder and the report."""

import json
import math
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sitktopo.batch.names import file_stem
from sitktopo.errors import InputError, warn
from sitktopo.filters.common.parameters import number_from, one_of, optional, positive_number, weights, whole_number
from sitktopo.filters.registration.replay import plan_source
from sitktopo.io.images import read_image
from sitktopo.io.signals import tidy_termination
from sitktopo.io.staging import refuse_folder
from sitktopo.io.suffixes import suffix_of
from sitktopo.io.writing import Outputs
from sitktopo.template.cohort import Cohort, enrolled
from sitktopo.template.crew import Crew, Progress, runner_for
from sitktopo.template.result import ScanReport, StoredTransforms, TemplateReport, TemplateResult
from sitktopo.template.rounds import Rounds
from sitktopo.template.settings import Settings
from sitktopo.template.state import State, load_record, save_record
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import FilePath

ROUNDS, REPORT = 4, "template.json"
# Each holds an image or a field in one file.
FORMATS = (".nii.gz", ".nii", ".nrrd", ".mha")


def BuildTemplate(
    scans: FilePath | Iterable[Any] | Mapping[str, Any],
    output: FilePath | None = None,
    *,
    rounds: int = ROUNDS,
    longitudinal: bool = False,
    method: str | None = None,
    metric: str | None = None,
    stiffness: float | None = None,
    channelWeights: Sequence[float] = (),
    minimumJacobian: float = 0.01,
    maximumJacobian: float = math.inf,
    interpolator: str = "linear",
    plan: Any = None,
    spacing: float | Sequence[float] | None = None,
    format: str | None = None,
    client: Any = None,
    wait: float | None = None,
    workers: int | None = None,
    threads: int | None = None,
    redo: bool = False,
    progress: Progress | None = None,
) -> TemplateResult:
    """Build the scans' mean in shape and size, with a certified map from it to each. Their order doesn't matter.

    The certificates don't say that the alignments are right, so read `report.doubts` too.

    Args:
        scans: Two or more 2-D or 3-D images or files, on any grids. Each may be a list of channels. They may also
            come as a dict by name, or as a manifest with the column `scan`.
        output: A folder for the template, the maps, the report, and the state from which a rerun resumes. By default
            it is a temporary one, which lasts as long as the result's `transforms`.
        rounds: How many times every scan is registered to the mean, after a linear alignment. The default is 4.
        longitudinal: Whether the scans are visits of one subject, as in `Register`. The default is False.
        method: As in `Register`.
        metric: As in `Register`. By default it is chosen once, from a typical pair.
        stiffness: Likewise.
        channelWeights: One weight for each channel. By default they count alike.
        minimumJacobian: Every map's J must stay above this number. The default is 0.01.
        maximumJacobian: Every map's J must stay below this number. By default there is no limit.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer.
        plan: An earlier `report.plan`, or its JSON file, to follow in place of the typical pair's.
        spacing: The template's, as one number or one for each axis. The default is the scans' median.
        format: The extension of the files in `output`: ".nii.gz", the default, ".nii", ".nrrd" or ".mha".
        client: A `distributed.Client`, or its scheduler's address. Its workers must see `output` and the files. By
            default the rounds run on this machine.
        wait: For how many seconds a cluster may have no workers, as in `RunBatch`.
        workers: How many scans are registered at once on this machine. The default is one for each core.
        threads: The threads for each scan. The default is the cores left over, or one on a cluster.
        redo: Whether to start anew, and replace any other template in `output`. The default is False.
        progress: A function that is given the step's name, the number of its jobs that are done, and their total.

    Returns:
        A `TemplateResult`.

    Raises:
        InputError: A scan or an argument can't be used. The message names the scan.
        CorrectionError: No certified map was found for a scan.

    Example:
        >>> import numpy as np, SimpleITK as sitk
        >>> y, x = np.indices((32, 32)) - 16
        >>> discs = [sitk.GetImageFromArray(1 / (1 + np.exp(np.hypot(x, y) - radius))) for radius in (6, 9)]
        >>> result = BuildTemplate(discs, rounds=1, workers=1)
        >>> result.report.certified, [round(each.size, 1) for each in result.report.scans]
        (True, [0.7, 1.5])
    """
    rounds = whole_number(1)("rounds", rounds)
    for name, count in (("workers", workers), ("threads", threads)):
        optional(whole_number(1))(name, count)
    optional(number_from(0))("wait", wait)
    if client is not None and workers:
        raise InputError("A cluster has its own workers. Give a scheduler or a number of workers, not both.")
    format = "." + format.lstrip(".") if isinstance(format, str) else format
    suffix = optional(one_of(*FORMATS))("The format", format) or (".mha" if output is None else FORMATS[0])
    settings = Settings(
        method=method,
        metric=metric,
        stiffness=stiffness,
        longitudinal=bool(longitudinal),
        channel_weights=weights("channelWeights", channelWeights),
        minimum_jacobian=minimumJacobian,
        maximum_jacobian=maximumJacobian,
        interpolator=interpolator,
        plan=plan_source("The plan", plan.plan if isinstance(plan, TemplateReport) else plan),
        spacing=()
        if spacing is None
        else [positive_number("The spacing", each) for each in np.ravel(spacing).tolist()],
    )
    state = State(Path(tempfile.mkdtemp(prefix="sitktopo-") if output is None else output).absolute())
    with tidy_termination(), ExitStack() as on_failure:
        if output is None:
            on_failure.callback(weakref.finalize(state, shutil.rmtree, state.folder, ignore_errors=True))
        with state.held():
            cohort = enrolled(scans, state.copies)
            _require_fit(settings, cohort)
            members, files = sorted(cohort.members, key=lambda each: each.key), Files.of(cohort, suffix)
            _refuse_clashes([state.folder / name for name in files.names], cohort)
            state.begin([[each.digest for each in members], settings.as_data()], redo)
            _refuse_clashes(state.earlier_outputs(), cohort)
            with runner_for(len(members), client, wait, workers, threads) as runner:
                report = _built(Rounds(members, settings, state, Crew(runner, progress)), rounds, cohort, files)
        on_failure.pop_all()
    if output is None:
        shutil.rmtree(state.run, ignore_errors=True)
    for message in report.warnings:
        warn(message)
    own, images = SimpleItk(), [read_image(state.folder / name) for name in files.channels]
    channels = [cohort.toolkit.image(own.array(each), own.grid(each)) for each in images]
    paths = [state.folder / each.transform for each in report.scans]
    return TemplateResult(channels, StoredTransforms(paths, cohort.toolkit, state), report)


@dataclass(frozen=True)
class Files:
    """The names of the outputs. `transforms` go by the scans' keys."""

    channels: list[str]
    transforms: dict[str, str]

    @classmethod
    def of(cls, cohort: Cohort, suffix: str) -> "Files":
        further = [f"template_{number}{suffix}" for number in range(2, len(cohort.members[0].ranges) + 1)]
        transforms = {each.key: f"{file_stem(each.name)}_transform{suffix}" for each in cohort.members}
        return cls([f"template{suffix}", *further], transforms)

    @property
    def names(self) -> list[str]:
        return [*self.transforms.values(), *self.channels, REPORT]


def _require_fit(settings: Settings, cohort: Cohort) -> None:
    first = cohort.members[0]
    if len(settings.spacing) not in (0, 1, first.grid.dimension):
        raise InputError(f"The scans are {first.grid.dimension}-D. Give one spacing, or one for each axis.")
    width = max(np.ptp(each.grid.corners(), axis=0).max() for each in cohort.members)
    if max(settings.spacing, default=0) > width / 4:
        raise InputError(f"The spacing is too coarse for scans that are {width:.3g} mm across. Give it in mm.")
    if len(settings.channel_weights) not in (0, len(first.ranges)):
        raise InputError(f"Give one weight for each channel. The scans have {len(first.ranges)}.")


def _refuse_clashes(outputs: Sequence[Path], cohort: Cohort) -> None:
    inputs = set(map(os.path.realpath, cohort.inputs))
    for path in outputs:
        refuse_folder(path)
        if os.path.realpath(path) in inputs:
            raise InputError(f"{path} is an input, and would be overwritten. Choose another output folder.")


def _built(rounds: Rounds, count: int, cohort: Cohort, files: Files) -> TemplateReport:
    state, layout = rounds.state, [count, files.channels, list(files.transforms.items())]
    proofs = state.step(str(count)) / "proofs.json"
    if state.has_published(layout):
        return _report(rounds, count, cohort, files, load_record(proofs))
    # Until they are published the maps go by their keys, since a rerun may give the scans other names.
    last = state.run / f"{count}-last"
    staged = {key: last / f"{key}{suffix_of(Path(name))}" for key, name in files.transforms.items()}
    for key, path in staged.items():
        if not path.exists():
            (last / f"{key}.json").unlink(missing_ok=True)
    channels, grid, records = rounds.run(count, staged)
    save_record(proofs, {member.key: record for member, record in zip(rounds.members, records, strict=True)})
    report = _report(rounds, count, cohort, files, load_record(proofs))
    with Outputs(moved_to=state.folder, is_output=False) as outputs:
        for name, values in zip(files.channels, channels, strict=True):
            outputs.reserve(last / name)
            outputs.write_image(last / name, SimpleItk().image(values, grid))
        outputs.reserve(last / REPORT)
        outputs.write(last / REPORT, lambda path: path.write_text(json.dumps(report.to_dict(), indent=2)))
    maps = {name: staged[key] for key, name in files.transforms.items()}
    state.publish({name: maps.get(name, last / name) for name in files.names}, layout)
    state.drop(last.name)
    return report


def _report(rounds: Rounds, count: int, cohort: Cohort, files: Files, proofs: dict[str, Any]) -> TemplateReport:
    aligned, first, last = (rounds.summary(number) for number in (0, 1, count))
    numbers = {member.key: number for number, member in enumerate(rounds.members)}
    scans, doubts, said = [], list[str](), list[str]()
    for member in cohort.members:
        number, proof = numbers[member.key], proofs[member.key]
        seed = rounds.members[numbers[aligned["scans"][number]["seed"]]]
        # A scan is part of the template, and so resembles it. Another scan is the fairer witness.
        found = {code: ("the template", text) for code, text in first["scans"][number]["doubts"].items()}
        found |= {code: (seed.title, text) for code, text in aligned["scans"][number]["doubts"].items()}
        own = tuple(f"Aligning {member.title} to {other}: {text}" for other, text in found.values())
        doubts += own
        said += [f"In {member.title}: {each}" for each in (*last["scans"][number]["warnings"], *proof["warnings"])]
        scans.append(
            ScanReport(
                name=member.name,
                transform=files.transforms[member.key],
                verdict=proof["verdict"],
                jacobian_range=tuple(proof["jacobian_range"]),
                size=float(np.linalg.det(last["scans"][number]["linear"])),
                doubts=own,
            )
        )
    return TemplateReport(
        scans=tuple(scans),
        shifts=tuple(rounds.summary(number)["shift"] for number in range(1, count + 1)),
        plan=rounds.plan,
        doubts=tuple(doubts),
        warnings=tuple(dict.fromkeys([*doubts, *said])),
    )
