"""A correction in blocks: find the cores, repair them, write the store, and prove it as it was written."""

import hashlib
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sitktopo.blocks.budget import Budget
from sitktopo.blocks.check import survey
from sitktopo.blocks.cores import HALO, checksum, find_cores
from sitktopo.blocks.runner import Job, Progress, Read, Runner
from sitktopo.blocks.state import UNFINISHED, digest, workspace_for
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
from sitktopo.io.stores import Excerpt, FieldStore, StoredForm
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
    documents = store.documents()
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
        space.start_store(folder, documents)
        with writing(folder):
            written = zarr_nodes.open_to_write(folder / store.member)
        change = _write(store, written, repair, patches, runs, budget, runner, stage(0.6, 0.8))
        _require_unchanged(store, blocks, [own for own, _ in before.inspections], budget, runner)
        after = survey(replace(store, array=written), bounds, budget, runner, stage(0.8, 0.99)).report
        if not after.certified:
            raise CorrectionError(
                f"As it was written, {output} fails the proof in {after.violating_cells + after.undecided_cells:,} "
                "cells, so it is not kept."
            )
        space.finish(folder, output)
    after = with_rim(after, after.rim, patches.obstacle.value if patches.obstacle else None)
    return with_change(after, before.report, math.prod(budget.shape), change)


def _refuse_output(store: FieldStore, output: Path) -> None:
    if not has_suffix(output, ZARR) or output.is_file():
        raise InputError(f"The output of a correction in blocks is a folder whose name ends in .zarr, not {output}.")
    if store.form.dtype.kind != "f":
        raise InputError(f"The field's type, {store.form.dtype}, can't hold a repair. Convert it to float32 first.")
    sources = store.folders
    refuse_input(output, sources)
    refuse_input(Path(f"{output}{UNFINISHED}"), sources)
    refuse_folder(output)


def _require_unchanged(
    store: FieldStore, blocks: list[Box], checksums: list[int], budget: Budget, runner: Runner
) -> None:
    jobs = [Job(partial(_checksum_of, store.form, box), store.excerpt(box), budget.need(box.nodes)) for box in blocks]
    if runner.run(jobs) != checksums:
        raise InputError("The input changed during the run, so the output would mix two fields. Run this again.")


def _checksum_of(form: StoredForm, box: Box, read: Read, workers: Workers) -> int:
    return checksum(form.field(read(), box))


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
    """Copy some chunks with their patches, unless an earlier run has written just these numbers."""
    form, name = repair.form, "written-" + "_".join(map(str, box.start))
    nodes, own, stored = repair.patched(patches, box)
    values, places = read(), np.unravel_index(own, box.shape)
    vectors = form.view(values, box)
    change = Change.of(form.decoded(nodes, stored) - form.decoded(nodes, vectors[places]))
    vectors[places] = stored
    if repair.records.find(name) is not None:
        with suppress(InputError):
            if digest(Excerpt(written, form.region(box)).read()) == digest(values):
                return change
    with writing(repair.records.folder.parent):
        zarr_nodes.write_region(written, form.region(box), values)
    repair.records.save(name)
    return change
