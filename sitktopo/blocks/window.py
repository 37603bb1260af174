"""The repair of one core, within a window that holds it and a halo.

Every cell outside the cores that still wait is certified before this job, and is so after it. The moves are saved
as a patch, and the input is never written.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo.blocks.cores import Core
from sitktopo.blocks.runner import Read
from sitktopo.blocks.state import Shelf, digest
from sitktopo.core.box import Box
from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.correction.block import BlockProblem
from sitktopo.correction.change import moved_nodes
from sitktopo.correction.feasibility import refuse_pinned_violations
from sitktopo.correction.problem import RimObstacle
from sitktopo.correction.rounding import survive_rounding
from sitktopo.errors import CorrectionError, InfeasibleError
from sitktopo.io.stores import StoredForm
from sitktopo.jacobian.certificate import Certificate

# In voxels: a move beside a seam that makes a wider window worth its time, and one that can't do without it.
NOTABLE_MOVE, LONG_MOVE = 1.0, 3.0
# In so many layers at a window's seams, the cells of cores that wait are left alone.
IGNORED_LAYERS = 3


@dataclass(frozen=True)
class Repair:
    """What all the jobs of one correction share."""

    form: StoredForm
    bounds: Bounds
    pins_border: bool
    is_tangled: bool
    failing: Shelf
    records: Shelf

    def patched(self, names: list[str], box: Box) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[Any]]:
        """The nodes that these patches set, as numbered in the whole and in the box, and their last stored values."""
        nodes, stored = [np.empty(0, np.intp)], [np.empty((0, self.form.grid.dimension), self.form.dtype)]
        for patch in map(self.records.load, reversed(names)):
            held = box.own_numbers(patch["nodes"], self.form.shape)[1]
            nodes.append(patch["nodes"][held])
            stored.append(patch["stored"][held])
        distinct, latest = np.unique(np.concatenate(nodes), return_index=True)
        return distinct, box.own_numbers(distinct, self.form.shape)[0], np.concatenate(stored)[latest]


class Attempt(NamedTuple):
    """`obstacle` is why the rim was left folded."""

    needs_more_room: bool
    obstacle: RimObstacle | None = None


@dataclass(frozen=True)
class WindowJob:
    """`waiting` are the other cores nearby that are not repaired yet, and `patches` the earlier ones, in order.

    `may_grow` says whether the budget would allow twice the halo.
    """

    repair: Repair
    core: Core
    halo: int
    waiting: list[Core]
    patches: list[str]
    may_grow: bool

    @property
    def box(self) -> Box:
        return self.core.box.grown(self.halo, self.repair.form.shape)

    @property
    def name(self) -> str:
        return f"patch-{self.core.name}-{self.halo}"

    def __call__(self, read: Read, workers: Workers) -> Attempt:
        record, original = self.repair.records.find(self.name), self.repair.form.field(read(), self.box)
        source = digest(original.vectors, *self.repair.patched(self.patches, self.box))
        # The input may have been another when the record was made. The first release's records don't say.
        if record is None or str(record.get("source", source)) != source:
            record = self._attempt(original, workers) | {"source": np.array(source)}
            self.repair.records.save(self.name, **record)
        obstacle = str(record.get("obstacle", ""))
        return Attempt("nodes" not in record, RimObstacle(obstacle) if obstacle else None)

    def _attempt(self, original: Field, workers: Workers) -> dict[str, Any]:
        """Its record, which is empty if the halo is too narrow."""
        problem, kept = self._pose(original, workers)
        field, bounds, obstacle = problem.start.copy(), self.repair.bounds, None
        before = problem.examine(problem.start, bounds)
        if len(problem.without_excused(before).failing_with_rim):
            if self.repair.pins_border:
                refuse_pinned_violations(field, bounds, field.border(), before.failing)
            try:
                obstacle = problem.solve(field, original, bounds, before, unfolds_rim=bool(field.outer_faces.any()))
            except CorrectionError as error:
                if isinstance(error, InfeasibleError) or not field.seams.any():
                    raise
                return {}
            if _move_beside_seams(field, problem.start, workers) > (NOTABLE_MOVE if self.may_grow else LONG_MOVE):
                return {}
            if obstacle and obstacle.is_lack_of_room and field.seams.any():
                if self.may_grow:
                    return {}
                obstacle = RimObstacle.NO_ROOM_IN_BLOCKS
        return self._patch(field, problem, kept, not obstacle) | {"obstacle": obstacle.value if obstacle else ""}

    def _pose(self, original: Field, workers: Workers) -> tuple[BlockProblem, NDArray[np.bool_]]:
        """The problem, and the nodes whose moves are kept."""
        form, box, start = self.repair.form, self.box, original.copy()
        nodes, own, stored = self.repair.patched(self.patches, box)
        start.nodes[own] = form.decoded(nodes, stored)
        suspects = np.zeros(box.shape, bool)
        for core in (self.core, *self.waiting):
            suspects.ravel()[box.own_numbers(self.repair.failing.load(core.name)["cells"], form.shape)[0]] = True
        # From each cell's first node to all its corners, since a fold in the rim may touch any.
        for along in (suspects.swapaxes(0, axis) for axis in range(3)):
            along[1:] |= along[:-1].copy(order="K")
        suspects.ravel()[own] = True
        excused, kept = self._waiting_cells_and_kept_nodes()
        pinned = start.layers(start.seams) & kept
        if self.repair.pins_border:
            pinned |= start.border()
        pins = pinned if pinned.any() else None
        # A cluster that runs on to a seam can't be mended there, and trying would distort what is kept.
        ignored, near = excused.copy(), self.core.box.grown(self.halo - IGNORED_LAYERS, form.shape)
        ignored[tuple(map(slice, np.subtract(near.start, box.start), np.subtract(near.stop, box.start)))] = False
        return BlockProblem(start, suspects, excused, ignored, pins, self.repair.is_tangled, self.halo, workers), kept

    def _waiting_cells_and_kept_nodes(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """A node is kept if it touches a cell that doesn't wait, within the window or just beyond it."""
        box, whole = self.box, np.array(self.repair.form.shape)
        # An entry for the cell before each node, and one more. Beyond the field there is no cell to keep a node for.
        first, waits = np.subtract(box.start, 1), np.ones(np.add(box.shape, 1), bool)

        def cells_of(other: Box) -> tuple[slice, ...]:
            end = np.maximum(np.subtract(other.stop, 1), 1)
            return tuple(map(slice, np.maximum(other.start - first, 0), np.maximum(end - first, 0)))

        waits[cells_of(Box.of(0 * whole, whole))] = False
        for core in self.waiting:
            waits[cells_of(core.box)] = True
        dropped = waits[:-1] & waits[1:]
        dropped = dropped[:, :-1] & dropped[:, 1:]
        return waits[1:, 1:, 1:].copy(), ~(dropped[..., :-1] & dropped[..., 1:])

    def _patch(self, field: Field, problem: BlockProblem, kept: NDArray[np.bool_], unfolds_rim: bool) -> dict[str, Any]:
        """The kept moves as the array will hold them."""
        form, patch = self.repair.form, {}

        def round_nodes() -> None:
            moved = moved_nodes(field, problem.start, problem.workers)
            moved = moved[kept.ravel()[moved]]
            patch["nodes"] = nodes = field.in_whole(moved)
            patch["stored"] = form.encoded(nodes, field.nodes[moved])
            field.nodes[moved] = form.decoded(nodes, patch["stored"])

        def round_and_judge() -> Certificate:
            round_nodes()
            return problem.without_excused(problem.examine(field, self.repair.bounds))

        def mend(rounded: Certificate, margin: float, heeds_rim: bool) -> None:
            problem.solve(field, field.copy(), self.repair.bounds, rounded, heeds_rim, margin)

        if form.encoding.is_exact and form.dtype.itemsize == field.vectors.itemsize:
            round_nodes()
        else:
            survive_rounding(round_and_judge, mend, unfolds_rim)
        return patch


def _move_beside_seams(field: Field, start: Field, workers: Workers) -> float:
    """The longest, in voxels. It shows that the repair would have differed in a wider window."""
    moved = moved_nodes(field, start, workers)
    outer = moved[field.layers(field.seams, 2).ravel()[moved]]
    to_index = np.linalg.inv(np.reshape(field.steps, (3, 3)))[: field.grid.dimension]
    moves = np.einsum("nc,ca->na", field.nodes[outer] - start.nodes[outer], to_index)
    return float(np.abs(moves).max(initial=0))
