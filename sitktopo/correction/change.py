"""How far a correction moved the nodes."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Field
from sitktopo.core.workers import Workers, spans
from sitktopo.report import CorrectionReport, TopologyReport, fields_of


class Change(NamedTuple):
    """How many nodes moved, the longest move, and the sum of the squared moves."""

    moved: int
    longest: float
    squares: float

    @classmethod
    def of(cls, moves: NDArray[np.float64]) -> "Change":
        lengths = (moves * moves).sum(axis=-1)
        return cls(int(np.count_nonzero(lengths)), math.sqrt(lengths.max(initial=0.0)), float(lengths.sum()))

    @classmethod
    def joined(cls, parts: Sequence["Change"]) -> "Change":
        longest = max((part.longest for part in parts), default=0.0)
        return cls(sum(part.moved for part in parts), longest, float(sum(part.squares for part in parts)))


def report_change(
    after: TopologyReport, before: TopologyReport, pairs: list[tuple[Field, Field]], workers: Workers
) -> CorrectionReport:
    """Each pair holds nodes as they are and as they were."""
    changes = [measure_change(*pair, workers) for pair in pairs]
    return with_change(after, before, sum(len(field.nodes) for field, _ in pairs), Change.joined(changes))


def with_change(after: TopologyReport, before: TopologyReport, nodes: int, change: Change) -> CorrectionReport:
    return CorrectionReport(
        **fields_of(after),
        nodes=nodes,
        nodes_moved=change.moved,
        max_change=change.longest,
        rms_change=math.sqrt(change.squares / max(nodes, 1)),
        total_change=math.sqrt(change.squares),
        before=before,
    )


def measure_change(field: Field, original: Field, workers: Workers) -> Change:
    def measure(part: slice) -> Change:
        nodes = _differing(field, original, part)
        return Change.of(field.nodes[nodes].astype(float) - original.nodes[nodes])

    return Change.joined(workers.map(measure, spans(len(field.nodes))))


def moved_nodes(field: Field, original: Field, workers: Workers) -> NDArray[np.intp]:
    return np.concatenate(workers.map(partial(_differing, field, original), spans(len(field.nodes))))


def _differing(field: Field, original: Field, part: slice) -> NDArray[np.intp]:
    # As integers, so that an untouched NaN equals itself.
    now, then = (each.nodes[part].reshape(-1).view(f"u{each.vectors.itemsize}") for each in (field, original))
    differs = np.zeros(part.stop - part.start, bool)
    differs[np.flatnonzero(now != then) // field.grid.dimension] = True
    return part.start + np.flatnonzero(differs)
