"""What the filters report: plain data that prints for people and converts to JSON."""

import math
from dataclasses import asdict, astuple, dataclass, field, fields
from typing import Any, Literal

from sitktopo.core.grid import coordinates

FORMAT_VERSION = 1

Verdict = Literal["certified", "violated", "undecided"]


@dataclass(frozen=True)
class Witness:
    """A place where J is out of bounds.

    Attributes:
        point: Where it is, in LPS millimetres of fixed space.
        index: The same as a continuous index, x first.
        jacobian: J there.
    """

    point: tuple[float, ...]
    index: tuple[float, ...]
    jacobian: float


@dataclass(frozen=True)
class Rim:
    """The half voxel beyond a field's outer nodes, where ITK holds their vectors. It is no part of the verdict.

    Attributes:
        least_jacobian: A proved lower bound of the field's own J there. The bounds don't apply to the rim, which must
            only not fold.
        folded_cells: How many of its cells fold or collapse.
        worst_point: Where it folds most, in LPS millimetres, or None.
        obstacle: Why a correction left it folded, or None.
    """

    least_jacobian: float
    folded_cells: int
    worst_point: tuple[float, ...] | None
    obstacle: str | None = None

    def __str__(self) -> str:
        where = f", most at {coordinates(self.worst_point)} mm" if self.worst_point else ""
        return f"folds in {self.folded_cells:,} cells{where}" if self.folded_cells else "proved not to fold"


@dataclass(frozen=True)
class PartRange:
    """One part of a composite.

    Attributes:
        kind: "linear", "B-spline" or "field".
        jacobian_range: The proved range of its own J.
    """

    kind: str
    jacobian_range: tuple[float, float]


@dataclass(frozen=True)
class LabelVolume:
    """A label's volume within a field's domain, in cubic millimetres, or square ones in 2-D.

    Attributes:
        label: The label's value.
        voxels: How many voxels have it.
        before: Its volume.
        after: The volume of its image under the map.
        factor: `after` over `before`.
    """

    label: int
    voxels: int
    before: float
    after: float
    factor: float


@dataclass(frozen=True)
class ErrorMeasures:
    """What a correction changed, by (17) to (20) of Karaçalı and Davatzikos.

    Attributes:
        cumulative: The sum of the nodes' moves, in millimetres.
        maximum: The longest move, in millimetres.
        gradient: The summed squared change of the forward differences, per millimetre.
        jacobian: The summed squared change of the cells' exact mean J.
    """

    cumulative: float
    maximum: float
    gradient: float
    jacobian: float


@dataclass(frozen=True)
class FoldCluster:
    """Violating cells that touch one another.

    Attributes:
        label: Their value in the fold label image.
        cells: How many they are.
        centroid: Their mean position, in LPS millimetres.
        worst_point: The centre of the worst one.
        lower_bound: The proved lower bound of J in that one.
    """

    label: int
    cells: int
    centroid: tuple[float, ...]
    worst_point: tuple[float, ...]
    lower_bound: float


@dataclass(frozen=True)
class JacobianStatistics:
    """Figures that people report. They sample J and prove nothing. A test fails at 0, whatever the bounds.

    Attributes:
        least_corner_jacobian: The least J at any cell's corner.
        cells_failing_corner_test: The cells in which one is not positive.
        least_of_64_determinants: The least of any cell's 64 determinants.
        cells_failing_64_test: The cells in which one is not positive.
        central_jacobian_range: The range of J by central differences, or None if no voxel qualifies.
        central_jacobian_mean: Its mean, or None.
        central_folded_voxels: The voxels at which it is not positive.
        sd_log_jacobian: Learn2Reg's SDlogJ, or None.
        non_diffeomorphic_volume: The folded volume of Liu et al., in voxels.
        fold_clusters: The `FoldCluster` of each fold, largest first.
    """

    least_corner_jacobian: float
    cells_failing_corner_test: int
    least_of_64_determinants: float
    cells_failing_64_test: int
    central_jacobian_range: tuple[float, float] | None
    central_jacobian_mean: float | None
    central_folded_voxels: int
    sd_log_jacobian: float | None
    non_diffeomorphic_volume: float
    fold_clusters: tuple[FoldCluster, ...]

    def lines(self) -> list[tuple[str, str]]:
        """Return the heading and the text of each line that it prints."""
        lines = [
            (
                "corner J",
                f"least {self.least_corner_jacobian:.6g}; {self.cells_failing_corner_test:,} cells <= 0",
            ),
            (
                "64 determinants",
                f"least {self.least_of_64_determinants:.6g}; {self.cells_failing_64_test:,} cells <= 0",
            ),
        ]
        if self.central_jacobian_range:
            low, high = self.central_jacobian_range
            mean, folded = self.central_jacobian_mean, self.central_folded_voxels
            lines.append(("central J", f"{low:.6g} to {high:.6g}, mean {mean:.6g}; {folded:,} voxels <= 0"))
        if self.sd_log_jacobian is not None:
            lines.append(("SDlogJ", f"{self.sd_log_jacobian:.6g} (of log(J + 3), as in Learn2Reg)"))
        lines.append(("non-diffeomorphic", f"{self.non_diffeomorphic_volume:.6g} voxels"))
        if self.fold_clusters:
            lines.append(("fold clusters", f"{len(self.fold_clusters):,}, largest first"))
        return lines + [
            (f"  {cluster.label}", f"{cluster.cells:,} cells around {coordinates(cluster.centroid)} mm")
            for cluster in self.fold_clusters[:5]
        ]


@dataclass(frozen=True, kw_only=True)
class TopologyReport:
    """The certificate of a map from fixed to moving space. It prints as text.

    Attributes:
        verdict: "certified", "violated" or "undecided".
        jacobian_range: Proved to enclose J wherever it was judged. Above 1, the moving side is larger.
        bounds: Those asked for. Of bound images, they are the least lower and the greatest upper one.
        judged_cells: How many cells were judged. A B-spline's cells are its patches.
        violating_cells: Those in which J is proved to leave the bounds.
        undecided_cells: Those in which J is too near a bound to tell.
        undefined_cells: Those that touch an undefined node, and were not judged.
        undefined_nodes: The nodes that hold no displacement.
        witness: The `Witness` of the worst violation, or None.
        warnings: Sentences that are also issued as Python warnings.
        statistics: A field's `JacobianStatistics` if they were asked for, or None.
        parts: For a composite, the `PartRange` of each part, in the order in which they act on a point.
        one_to_one: Whether the map is proved one-to-one on its whole domain. False means not proved.
        interpolator: What any field was proved for, "linear" or "cubic".
        rim: The `Rim` of the fields that ITK interpolates, or None if there are none.
    """

    verdict: Verdict
    jacobian_range: tuple[float, float]
    bounds: tuple[float, float]
    judged_cells: int
    violating_cells: int
    undecided_cells: int
    undefined_cells: int
    undefined_nodes: int
    witness: Witness | None
    warnings: tuple[str, ...] = ()
    statistics: JacobianStatistics | None = None
    parts: tuple[PartRange, ...] = ()
    one_to_one: bool = False
    interpolator: str = "linear"
    rim: Rim | None = None

    @property
    def certified(self) -> bool:
        """Whether J is proved to lie strictly within the bounds at every point."""
        return self.verdict == "certified"

    def to_dict(self) -> dict[str, Any]:
        """Return the report in JSON's types, as the command prints it. An infinite bound becomes None."""
        return {"format_version": FORMAT_VERSION, "certified": self.certified, **plain(asdict(self))}

    def lines(self) -> list[tuple[str, str]]:
        """Return the heading and the text of each line that it prints."""
        lines = [
            ("verdict", self.verdict),
            ("bounds", f"{self.bounds[0]:g} < J < {self.bounds[1]:g}"),
            (
                "proved range of J",
                _outward(*self.jacobian_range) + " (fixed to moving; J > 1: moving is larger)",
            ),
            ("cells", f"{self.judged_cells:,} judged, {self.violating_cells:,} violating"),
        ]
        if self.interpolator != "linear":
            lines.append(("interpolator", self.interpolator))
        if self.certified:
            lines.append(("one-to-one", "proved" if self.one_to_one else "locally; not proved for the whole domain"))
        if self.rim:
            lines.append(("outer half voxel", str(self.rim)))
        if self.parts:
            ranges = [f"{part.kind} {_outward(*part.jacobian_range)}" for part in self.parts]
            lines.append(("bounded from parts", ", then ".join(ranges)))
        if self.undecided_cells:
            lines.append(("undecided cells", f"{self.undecided_cells:,}, where J is too near a bound to tell"))
        if self.undefined_cells:
            lines.append(("undefined cells", f"{self.undefined_cells:,}, not judged"))
        if self.witness:
            lines.append(("witness", f"J = {self.witness.jacobian:.6g} at {coordinates(self.witness.point)} mm (LPS)"))
        return lines + (self.statistics.lines() if self.statistics else [])

    def __str__(self) -> str:
        return "\n".join(f"{name:<19}{value}" for name, value in self.lines())


@dataclass(frozen=True, kw_only=True)
class CorrectionReport(TopologyReport):
    """The certificate of a corrected field or B-spline, and how far it is from the input.

    Attributes:
        nodes: How many nodes or control points there are.
        nodes_moved: How many of them moved.
        max_change: The longest move, in millimetres.
        rms_change: The RMS move over all nodes, in millimetres.
        total_change: The root of the summed squared moves, in millimetres. The correction minimises it.
        before: The input's `TopologyReport`.
        errors: The `ErrorMeasures` if they were asked for, or None.
    """

    nodes: int
    nodes_moved: int
    max_change: float
    rms_change: float
    total_change: float
    before: TopologyReport
    errors: ErrorMeasures | None = None

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "before": self.before.to_dict()}

    def lines(self) -> list[tuple[str, str]]:
        before = self.before
        shown = "cumulative {:.6g}, maximum {:.6g}, gradient {:.6g}, Jacobian {:.6g}"
        return [
            *super().lines(),
            (
                "before correction",
                f"{before.violating_cells:,} violating cells, J {_outward(*before.jacobian_range)}",
            ),
            ("nodes moved", f"{self.nodes_moved:,} of {self.nodes:,} ({self.nodes_moved / max(self.nodes, 1):.2%})"),
            (
                "change, mm",
                f"largest {self.max_change:.4g}, RMS {self.rms_change:.4g}, total {self.total_change:.4g}",
            ),
            *([("error measures", shown.format(*astuple(self.errors)))] if self.errors else []),
        ]


@dataclass(frozen=True, kw_only=True)
class RegistrationReport(CorrectionReport):
    """A registration's certificate. The change, and `before`, are those of the correction that ends it.

    Attributes:
        method: The method's name.
        metric: The metric's name.
        metric_value: Its last value. It is NaN, and null in JSON, if no iteration ran.
        iterations: How many were made, over all levels.
        stop_reason: "iterations" if the finest level used them all, which is the usual end; "converged"; "stalled" if
            no step within the bounds lowered the energy; "correlation" if strategy S3 reached its target; "identical"
            if there was nothing to do; or "stopped" on request.
        history: The level and the metric at each iteration.
        doubts: Sentences that say why the alignment may be wrong. They are among the warnings too. A filter looks for
            them only with AlignAffinely or ReportDoubts on, and `Register` always does.
        plan: What was chosen and why, as plain, versioned data. Giving it back repeats the run.
        linear: The rows of the map's linear part, each a row of its matrix and then its offset, in LPS millimetres.
        landmark_misses: How far each fixed landmark lands from its partner, in millimetres.
    """

    method: str
    metric: str
    metric_value: float
    iterations: int
    stop_reason: str
    history: tuple[tuple[int, float], ...] = ()
    doubts: tuple[str, ...] = ()
    plan: dict[str, Any] | None = field(default=None, hash=False)
    linear: tuple[tuple[float, ...], ...] = ()
    landmark_misses: tuple[float, ...] = ()

    def lines(self) -> list[tuple[str, str]]:
        misses = self.landmark_misses
        summary = f"mean {sum(misses) / max(len(misses), 1):.3g}, largest {max(misses, default=0):.3g}"
        return [
            ("registration", f"{self.method}, {self.iterations} iterations; stop reason: {self.stop_reason}"),
            ("metric", f"{self.metric} {self.metric_value:.6g}"),
            *([("landmark miss, mm", f"{summary}, of {len(misses)} pairs")] if misses else []),
            *super().lines(),
        ]


@dataclass(frozen=True, kw_only=True)
class InversionReport(CorrectionReport):
    """An inverse's certificate. A residual is the distance from y to forward(inverse(y)), in millimetres.

    Attributes:
        solved_residual: The largest before the correction.
        max_residual: The largest of the field returned.
        rms_residual: Their RMS, of the field returned.
        nodes_without_preimage: The nodes that nothing maps to. They are filled by extrapolation, and have no residual.
    """

    solved_residual: float
    max_residual: float
    rms_residual: float
    nodes_without_preimage: int

    def lines(self) -> list[tuple[str, str]]:
        residuals = self.max_residual, self.rms_residual, self.solved_residual
        return [
            *super().lines(),
            ("residual, mm", "largest {:.3g}, RMS {:.3g}; as solved, largest {:.3g}".format(*residuals)),
            ("no preimage", f"{self.nodes_without_preimage:,} nodes, filled by extrapolation"),
        ]


@dataclass(frozen=True, kw_only=True)
class SimulationReport(CorrectionReport):
    """A simulated field's certificate.

    Attributes:
        volumes: The `LabelVolume` that each label reached.
    """

    volumes: tuple[LabelVolume, ...]

    def lines(self) -> list[tuple[str, str]]:
        changed = [row for row in self.volumes if abs(row.factor - 1) > 0.02]
        return [
            *super().lines(),
            ("direction", "the field takes a point to where the change puts it; its inverse resamples images"),
            *((f"label {row.label}", f"volume x {row.factor:.4f}") for row in changed[:20]),
        ]


def fields_of(report: TopologyReport) -> dict[str, Any]:
    """A report's fields, to build a fuller one from."""
    return {each.name: getattr(report, each.name) for each in fields(report)}


def certificate_of(report: TopologyReport) -> TopologyReport:
    """A fuller report's certificate alone."""
    return TopologyReport(**{each.name: getattr(report, each.name) for each in fields(TopologyReport)})


def _outward(low: float, high: float) -> str:
    """A range rounded outward, so that what is printed is proved too."""
    return f"{math.floor(low * 1e6) / 1e6:.6f} to {math.ceil(high * 1e6) / 1e6:.6f}"


def plain(value: Any) -> Any:
    """In JSON's types. A number that is not finite becomes None."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
