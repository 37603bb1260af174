"""The rounds of a template. Each registers every scan, takes the maps' mean out of them, and averages the scans.

Round 0 is linear. Scans are always taken in the order of their keys, so not even rounding depends on the caller's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.core.workers import Workers
from sitktopo.correction.final import correct_in_place
from sitktopo.errors import muted
from sitktopo.inversion import ExtrapolatedField
from sitktopo.template.cohort import Member
from sitktopo.template.crew import Crew
from sitktopo.template.jobs import AlignJob, CarryJob, FinishJob, PlanJob, RegisterJob, ScanJob
from sitktopo.template.settings import Settings
from sitktopo.template.space import Space, as_moves, mean_space, most_typical, rigid_part, to_mean_shape
from sitktopo.template.state import State, load_array, load_record, save_array, save_record

# The mean of maps that don't fold may, and it must be inverted.
INVERTIBLE = Bounds.uniform(0.05)
VOXEL_BYTES = 200
# A likeness below this share of another is plainly the worse.
WEAK = 0.85


@dataclass
class Rounds:
    """`members` are in the order of their keys."""

    members: Sequence[Member]
    settings: Settings
    state: State
    crew: Crew

    def run(self, count: int, outputs: dict[str, Path]) -> tuple[NDArray[np.float32], Grid, list[dict[str, Any]]]:
        """The template's channels, their grid, and each scan's proof. Each map is written to its key's output."""
        for number in range(count):
            if not self._path(number, "template.npy").exists():
                save_array(self._path(number, "template.npy"), self._averaged(f"mean {number}", self._carriers(number)))
            self.state.drop(f"{number}-carried")
            self.state.drop(f"{number}-maps")
        claim, each = self.settings.claim, self._each(f"{count}-last")
        jobs = [
            FinishJob(
                **own, grid=job.grid, linear=job.linear, moves=job.moves, claim=claim, output=outputs[job.member.key]
            )
            for own, job in zip(each, self._carriers(count), strict=True)
        ]
        return self._averaged("last mean", jobs), jobs[0].grid, [load_record(job.record) for job in jobs]

    def summary(self, number: int) -> dict[str, Any]:
        """What a finished round found."""
        return load_record(self._path(number, "round.json"))

    @cached_property
    def plan(self) -> dict[str, Any]:
        return self.settings.plan or load_record(self._path(0, "plan.json"))

    def _path(self, number: int, name: str) -> Path:
        return self.state.step(str(number)) / name

    def _each(self, step: str) -> list[dict[str, Any]]:
        """The arguments that every job has."""
        shared = {"folder": self.state.folder, "step": self.state.step(step)}
        return [{**shared, "member": member} for member in self.members]

    def _carriers(self, number: int) -> list[CarryJob]:
        each = self._each(f"{number}-carried")
        if number == 0:
            space = self._aligned()
            return [CarryJob(**own, grid=space.grid, linear=m) for own, m in zip(each, space.maps, strict=True)]
        jobs, recentring = self._registered(number), self.state.step(f"{number}-maps") / "recentring.npy"
        if not recentring.exists():
            self._recentre(number, jobs, recentring)
        return [
            CarryJob(
                **own, grid=job.grid, linear=np.array(load_record(job.record)["linear"]), moves=(recentring, job.array)
            )
            for own, job in zip(each, jobs, strict=True)
        ]

    def _aligned(self) -> Space:
        grids, outlines = [each.grid for each in self.members], [each.outline for each in self.members]
        first = most_typical(outlines)
        seed = self.members[first]
        jobs = [AlignJob(**own, seed=seed, settings=self.settings) for own in self._each("0-maps")]
        self.crew.do("alignment", jobs)
        records = [load_record(job.record) for job in jobs]
        others = [number for number, each in enumerate(self.members) if each.digest != seed.digest] or [first]
        others.sort(key=lambda number: records[number]["likeness"])
        weak = [
            number for number in others[:-1] if records[number]["likeness"] < WEAK * records[others[-1]]["likeness"]
        ]
        self._realign(weak, others[-1], records)
        if not self.settings.plan:
            own = self._each("0-maps")[others[(len(weak) + len(others)) // 2]]
            planner = PlanJob(**{**own, "step": self.state.step("0-maps/plan")}, seed=seed, settings=self.settings)
            self.crew.do("plan", [planner])
            save_record(self._path(0, "plan.json"), load_record(planner.record)["plan"])
        maps = [np.array(each["linear"]) for each in records]
        space = mean_space(maps, grids, outlines, first, self.settings.spacing)
        require_memory(
            int(VOXEL_BYTES * np.prod(space.grid.size, dtype=float)), f"A template of size {space.grid.size}"
        )
        self._keep(0, space, records)
        return space

    def _realign(self, weak: Sequence[int], best: int, records: list[dict[str, Any]]) -> None:
        """One pair's search can miss a large turn, so these scans also try by way of the one that matched best."""
        each = self._each("0-maps/again")
        jobs = [AlignJob(**each[number], seed=self.members[best], settings=self.settings) for number in weak]
        self.crew.do("second alignment", jobs)
        for number, job in zip(weak, jobs, strict=True):
            other = load_record(job.record)
            if records[number]["likeness"] < WEAK * other["likeness"]:
                records[number] = {**other, "linear": np.array(other["linear"]) @ records[best]["linear"]}

    def _registered(self, number: int) -> list[RegisterJob]:
        space, template = self._space(number - 1), self._path(number - 1, "template.npy")
        starts = [rigid_part(each, space.centre) for each in space.maps] if self.settings.is_one_subject else space.maps
        shared: dict[str, Any] = {"template": template, "grid": space.grid, "settings": self.settings}
        jobs = [
            RegisterJob(**own, **shared, start=start, plan=self.plan, is_first=number == 1)
            for own, start in zip(self._each(f"{number}-maps"), starts, strict=True)
        ]
        self.crew.do(f"round {number}", jobs)
        return jobs

    def _recentre(self, number: int, jobs: Sequence[RegisterJob], path: Path) -> None:
        """Save the field from the mean space to this round's template. The maps' mean, but for pose, is its inverse."""
        grid, centre, _ = self._space(number - 1)
        records = [load_record(job.record) for job in jobs]
        maps = [np.array(each["linear"]) for each in records]
        stretch, back = to_mean_shape(maps, centre), np.empty((*grid.shape, grid.dimension))
        mean = Field(as_moves(stretch, grid, _total(jobs) / len(jobs)), grid)
        with Workers(sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()) as workers, muted():
            correct_in_place(mean, INVERTIBLE, workers, unfolds_rim=False)
            ExtrapolatedField(mean, workers).invert(Field(back, grid))
        values = load_array(jobs[0].template)[0]
        shift = np.median(np.linalg.norm(back[values >= min(values.mean(), values.max())], axis=-1))
        maps = [each @ np.linalg.inv(stretch) for each in maps]
        self._keep(number, Space(grid, centre, maps), records, shift=shift)
        save_array(path, back.astype(np.float32))

    def _averaged(self, title: str, jobs: Sequence[CarryJob]) -> NDArray[np.float32]:
        """In the scans' mean units."""
        self.crew.do(title, jobs)
        total, ranges = _total(jobs), np.array([each.ranges for each in self.members])
        lows, spans = ranges[..., 0].mean(axis=0), np.exp(np.log(np.diff(ranges)[..., 0]).mean(axis=0))
        channels = zip(total, lows, spans, strict=False)
        return np.stack([(low + span * values / total[-1]).astype(np.float32) for values, low, span in channels])

    def _keep(self, number: int, space: Space, records: Sequence[dict[str, Any]], **more: Any) -> None:
        grid = space.grid
        scans = [{**record, "linear": matrix} for record, matrix in zip(records, space.maps, strict=True)]
        geometry = [grid.size, grid.spacing, grid.origin, grid.direction]
        save_record(
            self._path(number, "round.json"), {"grid": geometry, "centre": space.centre, "scans": scans, **more}
        )

    def _space(self, number: int) -> Space:
        kept = self.summary(number)
        maps = [np.array(each["linear"]) for each in kept["scans"]]
        return Space(Grid(*map(tuple, kept["grid"])), np.array(kept["centre"]), maps)


def _total(jobs: Sequence[ScanJob]) -> NDArray[np.float64]:
    total = load_array(jobs[0].array).astype(float)
    for job in jobs[1:]:
        total += load_array(job.array)
    return total
