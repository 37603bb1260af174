"""The least movement of nodes that brings every cell within bounds, by an augmented Lagrangian.

Only cells that have been out of bounds are constrained, and only the nodes of unsettled cells move. Each
round cuts the grid into tiles at a new offset and solves them apart.
"""

import threading
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.field import Bounds, Field
from sitktopo.core.workers import Workers
from sitktopo.correction.round_trips import RoundTrips

# A tile's working set should fit a core's cache.
TILE_BITS = {2: 7, 3: 5}
# Steps of the golden ratio keep successive cuts far apart.
CUT_STEP = 0.381966
# A spring this stiff sets its cell's shape, whatever the target.
RIGID_SPRING = 100


@dataclass(frozen=True)
class Schedule:
    """How hard each round presses."""

    # A cell starts at `penalty`, which grows each round that the cell fails.
    penalty: float = 1.0
    penalty_growth: float = 1.6
    penalty_limit: float = 300.0
    # How far inside a bound the cell aims, so that it arrives in a few rounds.
    margin: float = 0.003
    # For the first rounds, a cell that is pressed this much further than it needs stays unsettled.
    overshoot: float = 0.01
    # So does one whose nodes' net force is more than this share of their move.
    imbalance: float = 0.3
    refining_rounds: int = 25
    # After this many failures a cell counts as stuck and gets a spring, which stiffens until it comes free.
    patience_folded: float = 8
    patience: float = 40
    spring: float = 0.05
    spring_growth: float = 1.5
    spring_release: float = 0.7
    # For so many rounds it stays unsettled until its spring is slack again. A stiff one would keep excess change.
    releasing_rounds: int = 66
    slack_spring: float = 5.0
    evaluations: int = 15
    rounds: int = 400
    # It gives up after this many rounds without a new least number of unsettled cells.
    stall: int = 60

    def at(self, round_number: int) -> "Schedule":
        return replace(
            self,
            # A cell that joins late must not be far softer than its neighbours.
            penalty=max(self.penalty, min(self.penalty * self.penalty_growth**round_number, 30.0)),
            overshoot=self.overshoot if round_number < self.refining_rounds else 0.0,
            spring_release=self.spring_release if round_number < self.releasing_rounds else 1.0,
            slack_spring=self.slack_spring if round_number < self.releasing_rounds else np.inf,
        )


class LeastChange:
    """Moves the nodes of `field`, in place, to a certified position near `target`.

    With `holds_rim`, the rim's cells are constrained too. Each joins once the cell beside it has been unsettled.
    With `trips`, the field is an inverse, and its misses count beside its change. Cells whose first nodes are `ignored`
    are never constrained.
    """

    def __init__(
        self,
        field: Field,
        target: Field,
        bounds: Bounds,
        pinned: NDArray[np.bool_] | None,
        affine_steps: list[float],
        workers: Workers,
        holds_rim: bool,
        trips: RoundTrips | None = None,
        ignored: NDArray[np.bool_] | None = None,
    ) -> None:
        self._field, self._workers, self._ignored = field, workers, ignored
        self._bits = TILE_BITS[len(field.axes)]
        # Here cells are numbered in a box of their own, which has a further layer for the rim.
        rims = field.outer_faces * int(holds_rim)
        self._rim, self._extent = rims[0], field.cell_shape + rims.sum(axis=0)
        # Each cell's row of the constraints. Row 0 is unused and means that it has none.
        self._slots = np.zeros(self._extent.prod(), np.intc)
        self._constraints = np.zeros((1, kernels.least_change.CONSTRAINT_FLOATS), np.float32)
        self._used = 1
        self._new_solver = partial(
            kernels.least_change.TileSolver,
            field=field,
            target=target,
            bounds=bounds,
            pinned=pinned,
            slots=self._slots,
            affine_steps=affine_steps,
            bits=self._bits,
            rims=rims[:, ::-1].tolist(),
            trips=trips,
        )
        self._local = threading.local()

    def run(self, cells: NDArray[np.intp], schedule: Schedule, on_round: Callable[[int], None]) -> None:
        """Start from these cells of the field, and go on until none is unsettled or the schedule gives up."""
        indices = np.array(np.unravel_index(cells, self._field.shape)) + self._rim[:, None]
        unsettled = self._heeded(np.ravel_multi_index(tuple(indices), self._extent))
        fewest, fewest_at = np.inf, 0
        for round_number in range(schedule.rounds):
            if not len(unsettled) or round_number - fewest_at > schedule.stall:
                break
            self._constrain(unsettled)
            unsettled = self._heeded(self._round(unsettled, round_number, schedule.at(round_number)))
            if len(unsettled) < fewest or round_number < schedule.refining_rounds:
                fewest, fewest_at = len(unsettled), round_number
            on_round(len(unsettled))

    @property
    def rigid_share(self) -> float:
        """Of the constrained cells, those that were forced into shape."""
        return float(np.mean(self._springs > RIGID_SPRING))

    def forced_cells(self) -> NDArray[np.intp]:
        """The field's cells whose springs never went slack."""
        is_forced = self._springs > Schedule.slack_spring
        return self._in_field(np.flatnonzero(is_forced[self._slots]) if is_forced.any() else np.empty(0, np.intp))

    def _in_field(self, places: NDArray[np.intp]) -> NDArray[np.intp]:
        """The field's own cells at these places, or beside them."""
        indices = np.array(np.unravel_index(places, self._extent)) - self._rim[:, None]
        return np.ravel_multi_index(
            tuple(indices.clip(0, np.array(self._field.cell_shape)[:, None] - 1)), self._field.shape
        )

    def _heeded(self, places: NDArray[np.intp]) -> NDArray[np.intp]:
        return places if self._ignored is None else places[~self._ignored.ravel()[self._in_field(places)]]

    @property
    def _springs(self) -> NDArray[np.float32]:
        return self._constraints[: self._used, kernels.least_change.SPRING_COLUMN]

    def _constrain(self, cells: NDArray[np.intp]) -> None:
        new = cells[self._slots[cells] == 0]
        needed = self._used + len(new)
        if needed > len(self._constraints):
            grown = np.zeros((2 * needed, self._constraints.shape[1]), np.float32)
            grown[: self._used] = self._constraints[: self._used]
            self._constraints = grown
        self._slots[new] = np.arange(self._used, needed)
        self._used = needed

    def _round(self, cells: NDArray[np.intp], round_number: int, schedule: Schedule) -> NDArray[np.intp]:
        side, extent = 2**self._bits - 1, self._extent
        offset = np.where(extent > side, int(side * (round_number * CUT_STEP % 1)), 0)
        tile_counts = (extent + offset) // side + 1
        indices = np.unravel_index(cells, extent)
        tiles = np.ravel_multi_index(
            [(index + shift) // side for index, shift in zip(indices, offset, strict=True)], tile_counts
        )
        order = np.lexsort((cells, tiles))
        cells = cells[order]
        tiles, firsts, counts = np.unique(tiles[order], return_index=True, return_counts=True)
        corners = np.stack(np.unravel_index(tiles, tile_counts), axis=-1) * side - offset
        starts = np.maximum(corners, 0)[:, ::-1].tolist()
        ends = np.minimum(corners + side, extent)[:, ::-1].tolist()
        settings = asdict(schedule)

        def relax(tile: int) -> NDArray[np.intp]:
            if not hasattr(self._local, "solver"):
                self._local.solver = self._new_solver()
            awake = cells[firsts[tile] : firsts[tile] + counts[tile]]
            return self._local.solver.relax(awake, starts[tile], ends[tile], self._constraints, settings)

        return np.concatenate(self._workers.map(relax, np.argsort(-counts, kind="stable").tolist()))
