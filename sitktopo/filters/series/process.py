"""The filter behind `RegisterSeries`: it checks the frames, and runs the pipeline on each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from sitktopo.core.chain import Linear
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.filters.common.base import Filter
from sitktopo.filters.registration.base import RegistrationFilter
from sitktopo.filters.registration.results import ToolkitHolder
from sitktopo.filters.registration.scans import ScanInput
from sitktopo.filters.series.frames import Frames
from sitktopo.filters.series.report import SeriesReport, motion_of, together
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.domain import Scan, Volume
from sitktopo.registration.pipeline import register
from sitktopo.registration.plan import Plan
from sitktopo.registration.plan_format import as_data
from sitktopo.registration.request import Choices, Request
from sitktopo.registration.series.steadying import Series
from sitktopo.registration.solvers import SOLVERS
from sitktopo.registration.wording import worded
from sitktopo.report import TopologyReport, certificate_of, fields_of
from sitktopo.toolkits.objects import is_image, toolkit_of, values_on
from sitktopo.toolkits.transforms import linear_of

# The share of the progress that the rough passes take.
ROUGH = 0.4
BLANK = "It is blank, so it was left where it is. Check the file, or leave it out."


class SeriesFilter(Filter[SeriesReport]):
    """`registration` has the settings for every frame. `mask` is one image, or `Frames` of them."""

    def __init__(self, registration: RegistrationFilter, reference: int | None = None, mask: Any = None) -> None:
        super().__init__()
        self._registration, self._reference, self._mask = registration, reference, mask

    def Execute(self, frames: Frames) -> tuple[list[Any], Grid]:
        """Each frame's certified field or transform, and the grid of the common space."""
        with self._running() as workers:
            frames.require_alike()
            series = self._series(frames, workers)
            plan = series.prepare(self._stage(0, ROUGH))
            found: dict[int, tuple[Any, TopologyReport]] = {}
            for number, request, choices in series.registrations(plan):
                with frames.naming(number):
                    found[number] = self._solved(frames, request, choices)
                self._stage(ROUGH, 1)(len(found) / (len(frames) + 1))
            for number in range(len(frames)):
                with frames.naming(number):
                    found[number] = found.get(number) or self._solved(frames, *series.unmoved(plan))
            results, reports = zip(*(found[number] for number in range(len(frames))), strict=True)
            self._report = _report_of(frames, series, plan, results, reports)
        return list(results), series.request.grid

    def _series(self, frames: Frames, workers: Workers) -> Series:
        reference = _checked_reference(self._reference, len(frames))
        grid, registration = frames.grids[reference or 0], self._registration
        # A copy to solve on, and an aligned one. A deformable map takes three doubles more.
        each = 8 if SOLVERS[registration._method].family else 32
        require_memory(
            each * len(frames) * math.prod(grid.size), f"A series of {len(frames)} frames of size {grid.size}"
        )
        common, own = self._masks(frames, grid)
        scans = {}
        for number in range(len(frames)):
            with frames.naming(number):
                if scan := _scan_of(frames[number], own[number] if own else None, common):
                    scans[number] = scan
        if reference is not None and reference not in scans:
            raise InputError(f"{frames.name(reference)} is blank, so it can't be the reference. Name another.")
        if len(scans) < 2:
            blank = min(set(range(len(frames))) - scans.keys())
            raise InputError(f"{frames.name(blank)} is blank, and fewer than two frames are not. Check the files.")
        # Every frame's request is this one, but for its pair.
        first = min(scans) if reference is None else reference
        space = scans[first].channels[0]
        image = frames.toolkit.image(space, frames.grids[first])
        request = registration._request(registration._inputs(image, image, None, workers))
        return Series(request, registration._choices(request, None), scans, common, reference)

    def _masks(self, frames: Frames, grid: Grid) -> tuple[Volume | None, Frames | None]:
        """The one of the common space, or else the frames' own."""
        mask = self._mask
        if mask is None:
            return None, None
        if is_image(mask) and toolkit_of(mask).grid(mask).dimension < 4:
            weight = (values_on(grid, mask, "mask", "series") != 0).astype(np.float32)
            if not weight.any():
                raise InputError("The mask is empty. Mark the region to register with nonzero voxels.")
            return weight, None
        if not is_image(mask) and not isinstance(mask, list | tuple):
            raise InputError(f"The mask must be an image, or one for each frame, not a {type(mask).__name__}.")
        if len(own := Frames(mask)) != len(frames):
            raise InputError(f"There are {len(own)} masks for {len(frames)} frames. Give one mask, or one for each.")
        return None, own

    def _solved(self, frames: Frames, request: Request, choices: Choices) -> tuple[Any, TopologyReport]:
        is_cubic = self._registration.GetInterpolator() == "cubic"
        holder = ToolkitHolder(frames.toolkit, request.grid, is_cubic, None, request.solver.family)
        solution = register(request, choices, Run(), holder)
        return holder.result(solution.whole), certificate_of(solution.report)


def _checked_reference(reference: Any, count: int) -> int | None:
    if reference is None:
        return None
    if isinstance(reference, bool) or not isinstance(reference, Integral) or not -count <= int(reference) < count:
        shown = "an image" if is_image(reference) else repr(reference)
        raise InputError(f"The reference must be the number of a frame, from 0 to {count - 1}, not {shown}.")
    return int(reference) % count


def _scan_of(frame: Any, mask: Any, common: Volume | None) -> Scan | None:
    """None if it is blank. The common mask doesn't move with the anatomy, so it only excuses undefined voxels."""
    toolkit = toolkit_of(frame)
    values = toolkit.array(frame)
    defined = values if values.dtype.kind != "f" or np.isfinite(values).all() else values[np.isfinite(values)]
    if not defined.size or defined.min() == defined.max():
        return None
    if common is not None and defined.size < values.size == common.size:
        mask = toolkit.image(
            (np.isfinite(values).reshape(common.shape) | (common > 0)).astype(np.uint8), toolkit.grid(frame)
        )
    return ScanInput.of(frame, mask, "frame's").scan()


def _report_of(
    frames: Frames, series: Series, plan: Plan, results: Sequence[Any], reports: Sequence[TopologyReport]
) -> SeriesReport:
    grid, reasons = series.request.grid, {n: [BLANK] for n in range(len(frames)) if n not in series.frames}
    reasons |= {number: [worded(each) for each in found] for number, found in series.doubts.items()}
    doubts = tuple(f"{frames.name(n)}: {text}" for n in sorted(reasons) for text in reasons[n])
    warnings = [f"{frames.name(n)}: {text}" for n, report in enumerate(reports) for text in report.warnings]
    if other := [n for n, each in enumerate(frames.grids) if not each.matches(grid)]:
        warnings.append(
            f"{frames.name(other[0])}{f', like {len(other) - 1} more,' * (len(other) > 1)} lies on another grid than "
            f"the result: {frames.grids[other[0]]}. Each frame is taken where its header puts it."
        )
    maps: list[Linear] = [linear_of(each) for each in results] if series.request.solver.family == "rigid" else []
    return SeriesReport(
        **fields_of(replace(together(reports), warnings=(*warnings, *doubts))),
        method=plan.method,
        metric=plan.metric,
        reference=series.reference,
        contrast_changes=series.contrast_changes,
        frames=tuple(reports),
        doubts=doubts,
        doubted_frames=tuple(sorted(reasons)),
        motion=motion_of(maps, grid.corners().mean(axis=0)) if maps else (),
        plan=as_data(plan),
    )
