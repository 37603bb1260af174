"""The certificate: J of the linear interpolant, proved within bounds in every cell."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import coordinates
from sitktopo.core.spline import Spline
from sitktopo.core.workers import Workers, spans
from sitktopo.errors import InputError
from sitktopo.jacobian.boundary import boundary_is_one_to_one
from sitktopo.jacobian.rim import judge_rim, with_rim
from sitktopo.jacobian.witness import witness_in
from sitktopo.report import Rim, TopologyReport, Witness

# A field counts as mirrored if J < 0 throughout this share of its cells. Even white noise stays far below.
MIRRORED_SHARE = 0.8
MIRRORED = (
    "J is negative almost everywhere: the field is mirrored rather than folded. One axis or one component "
    "probably has the wrong sign, or the vectors are not displacements in LPS millimetres. Check the "
    "convention of the tool that wrote it."
)
NOTHING_TO_JUDGE = "No cell can be judged: every one touches an undefined vector, such as ANTs' 3.4e38."


class CellState(IntEnum):
    CERTIFIED = 0
    VIOLATED = 1
    UNDECIDED = 2
    UNDEFINED = 3


@dataclass(frozen=True)
class Certificate:
    """A report, the cells that stand against it, and those that lie next to a fold in the rim."""

    report: TopologyReport
    mirrored: bool
    violating: NDArray[np.intp]
    undecided: NDArray[np.intp]
    beside_rim_folds: NDArray[np.intp] | None = None
    # Of a cubic field, that of the same nodes under linear interpolation.
    linear: "Certificate | None" = None

    @property
    def failing(self) -> NDArray[np.intp]:
        return np.sort(np.concatenate([self.violating, self.undecided]))

    @cached_property
    def failing_with_rim(self) -> NDArray[np.intp]:
        if self.beside_rim_folds is None:
            return self.failing
        return np.sort(np.append(self.failing, np.setdiff1d(self.beside_rim_folds, self.failing, assume_unique=True)))


@dataclass(frozen=True)
class Findings:
    """What a scan of some cells found. Those of a field's blocks join into those of the field."""

    judged: int
    violating: int
    undecided: int
    undefined: int
    inverted: int
    undefined_nodes: int
    jacobian_range: tuple[float, float]
    witness: Witness | None
    # The greatest belongs to the witness of the whole: how far it is out of bounds, and then how early its cell is.
    witness_rank: tuple[float, int]
    rim: Rim

    @classmethod
    def joined(cls, parts: Sequence["Findings"]) -> "Findings":
        counts = ("judged", "violating", "undecided", "undefined", "inverted", "undefined_nodes")
        lows, highs = zip(*(part.jacobian_range for part in parts), strict=True)
        rims = [part.rim for part in parts]
        worst_rim = min(rims, key=lambda rim: rim.least_jacobian)
        totals: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in counts}
        return replace(
            max(parts, key=lambda part: part.witness_rank),
            **totals,
            jacobian_range=(min(lows), max(highs)),
            rim=replace(worst_rim, folded_cells=sum(rim.folded_cells for rim in rims)),
        )

    @property
    def mirrored(self) -> bool:
        return self.inverted >= MIRRORED_SHARE * self.judged > 0

    def report(self, bounds: Bounds) -> TopologyReport:
        warnings = []
        if self.undefined:
            warnings.append(
                f"{self.undefined_nodes:,} nodes hold no displacement (3.4e38, as ANTs writes it, or a masked NaN). "
                f"They are left as they are, and the {self.undefined:,} cells that touch them are not judged."
            )
        if self.mirrored:
            warnings.append(MIRRORED)
        report = TopologyReport(
            verdict="violated" if self.violating else "undecided" if self.undecided else "certified",
            jacobian_range=self.jacobian_range,
            bounds=bounds.widest,
            judged_cells=self.judged,
            violating_cells=self.violating,
            undecided_cells=self.undecided,
            undefined_cells=self.undefined,
            undefined_nodes=self.undefined_nodes,
            witness=self.witness,
            warnings=tuple(warnings),
        )
        return with_rim(report, self.rim)


def certify(
    field: Field,
    bounds: Bounds,
    workers: Workers,
    mask: NDArray[np.bool_] | None = None,
    lower_bounds: NDArray[np.float64] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    """Judge every cell that touches the mask, and write each one's proved lower bound if asked."""
    findings, certificate = examine(field, bounds, workers, mask, lower_bounds, progress)
    if not findings.judged:
        refuse_non_finite(field, None if mask is None else ~mask, "No cell is free of it.")
        raise InputError(NOTHING_TO_JUDGE)
    return replace(certificate, report=with_one_to_one(certificate.report, Spline(field, 1)))


def examine(
    field: Field,
    bounds: Bounds,
    workers: Workers,
    mask: NDArray[np.bool_] | None = None,
    lower_bounds: NDArray[np.float64] | None = None,
    progress: Callable[[float], None] | None = None,
) -> tuple[Findings, Certificate]:
    """The part of `certify` that a block can have by itself."""
    depth, height, width = field.cell_shape
    states = np.zeros(field.shape, np.uint8)
    tallies = workers.map(
        lambda rows: kernels.certificate.scan(field, bounds, mask, states, lower_bounds, rows.start, rows.stop),
        spans(depth * height, width),
        progress,
    )
    judged, violating, undecided, undefined, inverted = (
        sum(tally[count] for tally in tallies) for count in ("cells", "violating", "undecided", "undefined", "inverted")
    )
    worst = max(tallies, key=lambda tally: tally["worst_excess"])
    rim, beside_rim_folds = judge_rim(field, workers, mask)
    # The nodes on a far seam are counted by the next block.
    own = tuple(map(slice, field.shape - field.seams[1]))
    findings = Findings(
        *(judged, violating, undecided, undefined, inverted),
        undefined_nodes=int(field.undefined_nodes()[own].sum()) if undefined else 0,
        jacobian_range=(min(t["proved"][0] for t in tallies), -min(t["proved"][1] for t in tallies)),
        witness=_witness(field, bounds, worst["worst_cell"], worst["worst_place"]) if violating else None,
        witness_rank=(worst["worst_excess"], -int(field.in_whole(worst["worst_cell"])) if violating else 0),
        rim=rim,
    )
    none = np.empty(0, np.intp)
    return findings, Certificate(
        findings.report(bounds),
        findings.mirrored,
        np.flatnonzero(states == CellState.VIOLATED.value) if violating else none,
        np.flatnonzero(states == CellState.UNDECIDED.value) if undecided else none,
        beside_rim_folds if rim.folded_cells else None,
    )


def with_one_to_one(report: TopologyReport, spline: Spline) -> TopologyReport:
    """Positive J throughout, and a boundary that doesn't cross itself, make the whole map one-to-one."""
    positive = report.certified and report.jacobian_range[0] > 0 and report.judged_cells == spline.patch_count
    return replace(report, one_to_one=positive and boundary_is_one_to_one(spline))


def refuse_non_finite(field: Field, excused: NDArray[np.bool_] | None, mend: str) -> None:
    """Raise for the first NaN or infinite vector that is not excused."""
    for z, plane in enumerate(field.vectors):
        bad = ~np.isfinite(plane).all(axis=-1)
        if excused is not None:
            bad &= ~excused[z]
        if bad.any():
            node = z * bad.size + int(bad.argmax())
            index = field.whole.index_of(field.in_whole(node))
            raise InputError(
                f"The field holds NaN or infinity, first at voxel {index}, "
                f"{coordinates(field.whole.points(index))} mm: {coordinates(field.nodes[node])}. {mend}"
            )


def _witness(field: Field, bounds: Bounds, cell: int, place: list[float]) -> Witness:
    corner = np.array(np.unravel_index(cell, field.shape)[::-1])
    # A cubic field is judged as linear first.
    linear = Field(field.vectors, field.grid, False, field.whole, field.start)
    return witness_in(Spline(linear, 1), corner, place, *bounds.of_cell(field, cell))
