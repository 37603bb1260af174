"""Judging and applying a file as its own tool does, where that differs from ITK."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import as_spline
from sitktopo.core.claim import Application, Claim
from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import Workers, spans
from sitktopo.errors import muted, warn
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.coverage import warn_of_points_beyond, warn_of_reference_beyond
from sitktopo.io.formats.base import Deformation, DeformationFile, field_grids
from sitktopo.report import TopologyReport
from sitktopo.toolkits.objects import FieldInput, is_image
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import is_field

# So many points are sampled at once.
PIECE = 1 << 18


def set_for_file(proof: Any, stored: DeformationFile, asked: str | None, onto: Grid | None) -> Any:
    """The filter, with the file's interpolator, and with no mask of its own left to the nodes that are defined."""
    if proof.GetMask() is None:
        proof.SetMask(stored.defined_nodes())
    return proof.SetInterpolator(stored.interpolator(asked, onto))


def proved_as_applied(proof: Any, content: Deformation, application: Application) -> TopologyReport:
    """The filter's report, unless the tool's own rule for a field's outermost cells gives another verdict."""
    report: TopologyReport = proof.Execute(content)
    if not (report.interpolator == "cubic" and application.repeats_edge and is_field(content)):
        return report
    # That rule halves the slopes at the edge, which is no reason to refuse a field that keeps its bounds elsewhere.
    claim = Claim(interpolator="cubic") if report.certified else Claim.of(proof)
    wider = _with_edge_repeated(content)
    # The cells that touch an inner node are just the field's own.
    judged = np.zeros((grid := SimpleItk().grid(wider)).shape, "u1")
    judged[(slice(2, -2),) * grid.dimension] = 1
    if (mask := proof.GetMask()) is not None:
        marked = sitk.Resample(mask != 0, SimpleItk().image(judged, grid), interpolator=sitk.sitkNearestNeighbor)
        judged &= SimpleItk().array(marked)
    if not judged.any() or is_image(claim.minimum) or is_image(claim.maximum):
        return report
    outer = claim.put_to(TopologyCertificationFilter()).SetMask(SimpleItk().image(judged, grid))
    with muted():
        found: TopologyReport = outer.Execute(wider)
    if found.certified == report.certified:
        return report
    warn(
        f"The verdict turns on the outermost cells, where {application.tool}'s cubic repeats the last position. "
        "The report's voxel indices count that repeated layer, and any maps ignore it."
    )
    return found


def _with_edge_repeated(content: Deformation) -> sitk.Image:
    """The field with one more node on each side, which lands where its neighbour does."""
    field = FieldInput(content).field
    grid = field.grid
    vectors = np.pad(field.vectors.reshape(*grid.shape, -1).astype(float), [(1, 1)] * grid.dimension + [(0, 0)], "edge")
    for axis, step in enumerate(grid.matrix.T[::-1]):
        layers = np.moveaxis(vectors, axis, 0)
        layers[0] += step
        layers[-1] -= step
    size, origin = tuple(n + 2 for n in grid.size), tuple(grid.points([-1] * grid.dimension).tolist())
    return SimpleItk().image(vectors, Grid(size, grid.spacing, origin, grid.direction), vector=True)


@dataclass(frozen=True)
class AppliedMap:
    """A transform with the way in which it is to be applied."""

    transform: sitk.Transform
    application: Application
    interpolator: str

    def __post_init__(self) -> None:
        if self.interpolator == "cubic" and not is_field(self.transform) and field_grids(self.transform):
            warn("The chain's fields are proved for cubic interpolation, but within a chain they are applied linearly.")

    def onto(self, grid: Grid) -> sitk.Transform:
        """One with which ITK gives the tool's result at the voxels of that grid."""
        warn_of_reference_beyond(self.transform, grid, self._keeps_edge)
        if self._is_as_in_itk or FieldInput(self.transform).field.grid.matches(grid):
            return self.transform
        moves = np.empty((*grid.shape, grid.dimension))
        rows = moves.reshape(-1, grid.dimension)
        for part in spans(len(rows), piece_items=PIECE):
            indices = np.unravel_index(np.arange(part.start, part.stop), grid.shape)
            rows[part] = self._moves(grid.points(np.column_stack(indices[::-1])))
        return SimpleItk().transform(SimpleItk().image(moves, grid, vector=True))

    def warn_of_points(self, points: Array) -> None:
        warn_of_points_beyond(self.transform, points[:, : self.transform.GetDimension()], self._keeps_edge)

    def moved(self, points: Array) -> Array:
        """One a row. Coordinates beyond the map's dimension stay."""
        moved, count = points.copy(), self.transform.GetDimension()
        if self._is_as_in_itk:
            moved[:, :count] = [self.transform.TransformPoint(point) for point in points[:, :count].tolist()]
        else:
            for part in spans(len(points), piece_items=PIECE):
                moved[part, :count] += self._moves(points[part, :count])
        return moved

    @property
    def _keeps_edge(self) -> bool:
        return self.application.beyond == "edge" and is_field(self.transform)

    @property
    def _is_as_in_itk(self) -> bool:
        return not (self._keeps_edge or (self.interpolator == "cubic" and is_field(self.transform)))

    @property
    def _margin(self) -> int:
        """How many nodes the spline has beyond the field's, on each side."""
        return int(self.application.repeats_edge and self.interpolator == "cubic")

    @cached_property
    def _nodes(self) -> FieldInput:
        field = _with_edge_repeated(self.transform) if self._margin else self.transform
        return FieldInput(field, self.interpolator == "cubic")

    @cached_property
    def _spline(self) -> Spline:
        return as_spline(self._nodes.field)

    def _moves(self, points: Array) -> Array:
        places = self._spline.places(points)
        near = places.clip(self._margin, np.subtract(self._spline.extent, self._margin))
        moves = self._spline.sample(near, Workers()).moves[:, : points.shape[1]]
        if not self._keeps_edge:
            # ITK too holds the edge's value for half a voxel.
            moves[(np.abs(places - near) > 0.5).any(axis=1)] = 0
        return np.where(np.abs(moves) < UNDEFINED_FROM**0.5, moves, np.nan)
