"""A correction in blocks: find the cores, repair them, write the store, and prove it as it was written."""

import hashlib
import math
import zlib
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sitktopo.blocks.budget import Budget
from sitktopo.blocks.check import survey
from sitktopo.blocks.cores import HALO, find_cores
from sitktopo.blocks.runner import Job, Progress, Read, Runner
from sitktopo.blocks.state import workspace_for
from sitktopo.blocks.waves import Patches, repair_cores
from sitktopo.blocks.window import Repair
from sitktopo.core.box import Box
from sitktopo.core.field import Bounds
from sitktopo.core.workers import Workers
from sitktopo.correction.change import Change, with_change
from sitktopo.correction.nearest import is_tangled
from sitktopo.errors import CorrectionError, InputError
from sitktopo.io.containers import zarr_nodes
from sitktopo.io.staging import refuse_folder, refuse_input, writing
from sitktopo.io.stores import Excerpt, FieldStore
from sitktopo.io.suffixes import ZARR, has_suffix
from sitktopo.jacobian.certificate import MIRRORED
from sitktopo.jacobian.rim import with_rim
from sitktopo.report import CorrectionReport


def correct_store(
    store: FieldStore,
    output: Path,
    bounds: Bounds,
    pins_border: bool,
    budget: Budget,
    runner: Runner,
    progress: Progress,
) -> CorrectionReport:
    """The output gets its name only once it is certified."""

    def stage(start: float, end: float) -> Progress:
        return lambda share: progress(start + (end - start) * share)

    _refuse_output(store, output)
    blocks, runs = budget.blocks(HALO), budget.chunk_runs(store.form.in_nodes(store.written_chunks))
    store.warn_of_left_out()
    with workspace_for(output) as space:
        before = survey(
            store, bounds, budget, runner, stage(0, 0.2), blocks, partial(find_cores, budget, space.failing)
        )
        if before.mirrored:
            raise InputError(MIRRORED)
        cores = [core for _, own in before.inspections for core in own]
        records, folder = space.resume(_key(store, bounds, pins_border, budget.memory, runs, before.inspections))
        tangled = is_tangled(sum(core.failing for core in cores), before.report.judged_cells)
        repair = Repair(store.form, bounds, pins_border, tangled, space.failing, records)
        patches = repair_cores(store, repair, cores, budget, runner, stage(0.2, 0.6))
        with writing(folder):
            # Any chunks that an earlier run wrote stay.
            store.create_like(folder)
            written = zarr_nodes.open_to_write(folder / store.member)
        change = _write(store, written, repair, patches, runs, budget, runner, stage(0.6, 0.8))
        after = survey(replace(store, array=written), bounds, budget, runner, stage(0.8, 0.99)).report
        if not after.certified:
            raise CorrectionError(
                f"As it was written, {output} fails the proof in {after.violating_cells + after.undecided_cells:,} "
                "cells, so it is not kept. Did the input change during the run?"
            )
        space.finish(folder, output)
    after = with_rim(after, after.rim, patches.obstacle.value if patches.obstacle else None)
    return with_change(after, before.report, math.prod(budget.shape), change)


def _refuse_output(store: FieldStore, output: Path) -> None:
    if not has_suffix(output, ZARR) or output.is_file():
        raise InputError(f"The output of a correction in blocks is a folder whose name ends in .zarr, not {output}.")
    if store.form.dtype.kind != "f":
        raise InputError(f"The field's type, {store.form.dtype}, can't hold a repair. Convert it to float32 first.")
    refuse_input(output, store.folders)
    refuse_folder(output)


def _key(store: FieldStore, bounds: Bounds, pins_border: bool, *plan: Any) -> str:
    """All that the result depends on. The plan holds the blocks' checksums."""
    form = store.form
    meaning = form.layout, form.grid, [each.tolist() for each in vars(form.encoding).values()], form.dtype.str
    return hashlib.sha256(repr((meaning, bounds.widest, pins_border, plan)).encode()).hexdigest()[:16]


def _write(
    store: FieldStore,
    written: Any,
    repair: Repair,
    patches: Patches,
    runs: list[Box],
    budget: Budget,
    runner: Runner,
    progress: Progress,
) -> Change:
    chunks = store.form.in_nodes(store.written_chunks)
    jobs = [
        Job(
            partial(_write_run, repair, written, box, names),
            store.excerpt(box),
            budget.need_to_write(box.nodes, chunks),
        )
        for box, names in zip(runs, patches.meeting(runs), strict=True)
    ]
    return Change.joined(runner.run(jobs, progress))


def _write_run(repair: Repair, written: Any, box: Box, patches: list[str], read: Read, workers: Workers) -> Change:
    """Copy some chunks with their patches, unless an earlier run has, and they are still whole."""
    form, name = repair.form, "written-" + "_".join(map(str, box.start))
    if record := repair.records.find(name):
        with suppress(InputError):
            if _checksum(Excerpt(written, form.region(box)).read()) == record["checksum"]:
                return Change(int(record["change"][0]), *record["change"][1:].tolist())
    nodes, own, stored = repair.patched(patches, box)
    values, places = read(), np.unravel_index(own, box.shape)
    vectors = form.view(values, box)
    change = Change.of(form.decoded(nodes, stored) - form.decoded(nodes, vectors[places]))
    vectors[places] = stored
    with writing(repair.records.folder.parent):
        zarr_nodes.write_region(written, form.region(box), values)
    repair.records.save(name, checksum=_checksum(values), change=change)
    return change


def _checksum(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).view(np.uint8).data)
