"""NiftyReg's control grids: splines of RAS positions, or of a stationary velocity."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.chain import Linear, refuse_huge
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import Workers, spans
from sitktopo.errors import InputError, warn
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Source
from sitktopo.io.formats.control_points import ControlPointFormat, ControlPoints, SplineOriginal, margin_of, node_points
from sitktopo.io.formats.niftyreg import NAME, POSITIONS, in_fixed_unit, moving_unit
from sitktopo.io.formats.niftyreg_edge import missing_nodes, widened
from sitktopo.io.geometry import FLIP, RAS_TO_LPS, inverted, linear_from
from sitktopo.registration import operators
from sitktopo.toolkits.transforms import transform_of

if TYPE_CHECKING:
    from nibabel import Nifti1Header

# By intent_p1.
DENSE, DENSE_VELOCITIES, CUBIC, VELOCITY, LINEAR = (0, 1), (3, 4), 2, 5, 6
ORDERS = {CUBIC: 3, LINEAR: 1}
MOST_SQUARINGS = 30
# Up to version 1.3, the intent's name tells the kind, or only the description does.
OLD_GRID, OLD_VELOCITY = b"NREG_CPP_FILE", b"NREG_VEL_STEP"
DESCRIBED = {b"Control point position from NiftyReg": OLD_GRID, b"Velocity field grid from NiftyReg": OLD_VELOCITY}


@dataclass(frozen=True)
class _Original(SplineOriginal):
    header: "Nifti1Header"
    stored: NDArray[Any]
    # From the stored positions to LPS millimetres.
    scales: Array
    is_widened: bool

    def stores(self, transform: sitk.Transform) -> bool:
        """Added control points have no place in it, since reg_resample would lay a wider grid elsewhere."""
        return not (self.is_widened and self.points.changes(transform)[0].any())

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        from sitktopo.io.containers.nifti import write_nifti

        assert isinstance(content, sitk.Transform) and POSITIONS.intent
        (changed, positions), grid = self.points.changes(content), self.points.grid
        array = self.stored.astype(np.result_type(self.stored, np.float32))
        if changed.any():
            Layout(array.shape, grid.size).view(array)[changed.reshape(grid.shape)] = positions / self.scales
        write_nifti(path, array, grid, POSITIONS.intent, self.header)


class ControlGrid(ControlPointFormat):
    tool = POSITIONS
    native_suffixes = (".nii.gz", ".nii")

    def recognises(self, source: Source) -> bool:
        if source.start.startswith(b"NRRD") and re.search(rb"(?m)^labels:.*NREG_(CPP_FILE|VEL_STEP)", source.start):
            raise InputError("It is a control grid of NiftyReg's in NRRD. Have NiftyReg write it as NIfTI.")
        return bool(_old_kind(source)) or (source.intent.name.startswith(NAME) and source.intent.p1 not in DENSE)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        from sitktopo.io.containers.nifti import grid_of_nifti, voxels_of

        nifti, kind = source.nifti, _kind(source)
        layout = Layout.of(nifti.shape, POSITIONS, None)
        grid = in_fixed_unit(grid_of_nifti(source.path, nifti, layout.size, POSITIONS), options)
        stored, count = voxels_of(nifti), grid.dimension
        affines = [] if _old_kind(source) else _affines(nifti.header, count, grid.unit)
        scales, to_moving = RAS_TO_LPS[:count] * grid.unit, moving_unit(grid.unit, options.moving) / grid.unit
        positions = layout.view(stored).reshape(-1, count) * scales
        if kind == VELOCITY:
            field = _flow(grid, positions, affines, float(nifti.header["intent_p2"]), options)
            return DeformationFile(field.image, field)
        if len(affines) == 2:
            affines[1], to_moving = Linear(affines[1].matrix * to_moving, affines[1].offset * to_moving), 1.0
        added, fixed = np.zeros((count, 2), int), options.reference
        if kind == CUBIC and fixed and fixed.dimension == count:
            corners = affines[0].apply(fixed.corners()) if affines else fixed.corners()
            added = missing_nodes(grid, corners, 0.9 * margin_of(grid) - 1, is_spline=True)
            if not affines and np.abs(np.linalg.solve(grid.matrix, corners[0] - grid.origin) - 1).max() > 0.01:
                warn(
                    "The reference doesn't begin where the image of this control grid did. The grid is placed by its "
                    "header, as reg_transform does. reg_resample would lay it from the reference's first voxel."
                )
        if added.any():
            moves = widened(Field(positions - node_points(grid), grid), added)
            grid, positions = moves.grid, node_points(moves.grid) + moves.nodes
        points = ControlPoints(grid, ORDERS[int(kind)], positions * to_moving)
        content = transform_of([*affines[:1], points.spline, *affines[1:]])
        return DeformationFile(
            content, original=_Original(points, nifti.header, stored, scales * to_moving, bool(added.any()))
        )


def _old_kind(source: Source) -> bytes | None:
    if source.nifti is None or len(source.nifti.shape) != 5 or "intent_name" not in source.nifti.header:
        return None
    name, description = (source.nifti.header[key].item().partition(b"\0")[0] for key in ("intent_name", "descrip"))
    if name == OLD_VELOCITY:
        return OLD_VELOCITY
    described = next((kind for start, kind in DESCRIBED.items() if description.startswith(start)), None)
    return (described or name or None) if name in (b"", OLD_GRID) else None


def _kind(source: Source) -> float:
    """As today's intent_p1."""
    if _old_kind(source) == OLD_VELOCITY:
        raise InputError(
            "It holds a velocity of NiftyReg 1.3, which later versions integrate in another way. Make a deformation "
            "of it with that version's reg_transform, and give that with --convention niftyreg-positions."
        )
    kind = CUBIC if _old_kind(source) else source.intent.p1
    if kind in DENSE_VELOCITIES:
        raise InputError(
            f"{source.path} holds one of NiftyReg's dense velocity fields. Make a deformation of it: "
            f"reg_transform -ref FIXED -def {source.path} field.nii.gz"
        )
    if kind not in (*ORDERS, VELOCITY):
        raise InputError(f"It holds a transform of NiftyReg's type {kind:g}, which is not supported.")
    return kind


def _affines(header: Any, dimension: int, unit: float) -> list[Linear]:
    """The one that acts before the spline and the one after it, if the header has them."""
    # nibabel strips an extension's trailing zeros.
    contents = [each.get_content()[:64].ljust(64, b"\0") for each in header.extensions[:2]]
    matrices = [np.frombuffer(each, f"{header.endianness}f4").reshape(4, 4).astype(float) for each in contents]
    refuse_huge(*matrices)
    to_lps = FLIP * [unit, unit, unit, 1]
    return [linear_from(to_lps @ matrix @ inverted(to_lps), dimension) for matrix in matrices]


def _flow(grid: Grid, positions: Array, affines: list[Linear], squarings: float, options: FileOptions) -> ArrayField:
    """NiftyReg's scaling and squaring. It works on the fixed grid, so that field is the map, and no exact flow is."""
    count, fixed = grid.dimension, options.reference
    if fixed is None or fixed.dimension != count:
        raise InputError(
            f"NiftyReg integrates a velocity on the fixed image's grid. Give that {count}-D image (--reference)."
        )
    if not abs(squarings) <= MOST_SQUARINGS or squarings % 1 or not np.isfinite(positions).all():
        raise InputError(f"Its velocity holds NaN, or asks for {squarings:g} squarings.")
    require_memory(100 * int(np.prod(fixed.size)), f"Integrating a velocity on the size {fixed.size}")
    first, last = [*affines, *[Linear(np.eye(count), np.zeros(count))] * 2][:2]
    velocity = Spline(widened(Field(positions - node_points(grid), grid), np.full((count, 2), 3)), 3)
    starts = first.apply(node_points(fixed))
    to_steps = np.linalg.inv(fixed.matrix) * np.copysign(0.5 ** abs(squarings), squarings)
    steps, axes = np.zeros((3, len(starts)), np.float32), fixed.axis_order[:count]
    with Workers(sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()) as workers:
        for part in spans(len(starts), piece_items=1 << 18):
            places = velocity.places(starts[part]).clip(0, velocity.extent)
            steps[:count, part] = (to_steps @ velocity.sample(places, workers).moves[:, :count].T)[axes]
        volumes = steps.reshape(3, *fixed.layout)
        for _ in range(int(abs(squarings))):
            volumes = operators.compose(workers, volumes, volumes, np.empty_like(volumes))
    ends = last.apply(starts + volumes.reshape(3, -1)[:count].T @ fixed.matrix[:, axes].T)
    layout = Layout((*fixed.size, *[1] * (4 - count), count), fixed.size)
    array = np.empty(layout.shape, np.float32, "F")
    layout.view(array)[...] = (ends * RAS_TO_LPS[:count] / grid.unit).reshape(*fixed.shape, count)
    return ArrayField.of(array, POSITIONS, layout, fixed.stated_like(grid), options.moving)


FORMATS = (ControlGrid(),)
