"""NiftyReg's control grids: splines of RAS positions, or of a stationary velocity."""

from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Linear
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import Workers, spans
from sitktopo.errors import InputError
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Source
from sitktopo.io.formats.control_points import ControlPointFormat, ControlPoints, node_points
from sitktopo.io.formats.niftyreg import NAME, POSITIONS
from sitktopo.io.geometry import FLIP, linear_from
from sitktopo.registration import operators
from sitktopo.toolkits.transforms import transform_of

# By intent_p1.
DENSE, DENSE_VELOCITIES, ORDERS, VELOCITY = (0, 1), (3, 4), {2: 3, 6: 1}, 5
MOST_SQUARINGS = 30


class ControlGrid(ControlPointFormat):
    tool = POSITIONS
    native_suffixes = (".nii.gz", ".nii")

    def recognises(self, source: Source) -> bool:
        return source.intent.name.startswith(NAME) and source.intent.p1 not in DENSE

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        from sitktopo.io.containers.nifti import grid_of_nifti, voxels_of

        nifti, kind = source.nifti, source.intent.p1
        if kind in DENSE_VELOCITIES:
            raise InputError(
                f"{source.path} holds one of NiftyReg's dense velocity fields. Make a deformation of it: "
                f"reg_transform -ref FIXED -def {source.path} field.nii.gz"
            )
        if kind not in (*ORDERS, VELOCITY):
            raise InputError(f"It holds a transform of NiftyReg's type {kind:g}, which is not supported.")
        layout = Layout.of(nifti.shape, POSITIONS, None)
        grid, count = grid_of_nifti(source.path, nifti, layout.size, POSITIONS), len(layout.size)
        stored, affines = voxels_of(nifti), _affines(nifti.header, count)
        positions = layout.view(stored).reshape(-1, count) * np.diag(FLIP)[:count]
        if kind == VELOCITY:
            field = _flow(grid, positions, affines, float(nifti.header["intent_p2"]), options.reference)
            return DeformationFile(field.image, field)
        points = ControlPoints(grid, ORDERS[int(kind)], positions)
        content = transform_of([*affines[:1], points.spline, *affines[1:]])
        return DeformationFile(content, header=(nifti.header, stored, layout, grid, points))

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        from sitktopo.io.containers.nifti import write_nifti

        assert like and isinstance(content, sitk.Transform) and POSITIONS.intent
        header, stored, layout, grid, points = like.header
        (changed, positions), array = points.changes(content), stored.astype(np.result_type(stored, np.float32))
        layout.view(array)[changed.reshape(grid.shape)] = positions * np.diag(FLIP)[: grid.dimension]
        write_nifti(path, array, grid, POSITIONS.intent, header)


def _affines(header: Any, dimension: int) -> list[Linear]:
    """The one that acts before the spline and the one after it, if the header has them."""
    # nibabel strips an extension's trailing zeros.
    contents = [each.get_content()[:64].ljust(64, b"\0") for each in header.extensions[:2]]
    matrices = [np.frombuffer(each, f"{header.endianness}f4").reshape(4, 4).astype(float) for each in contents]
    return [linear_from(FLIP @ np.nan_to_num(matrix, nan=np.inf) @ FLIP, dimension) for matrix in matrices]


def _flow(grid: Grid, positions: Array, affines: list[Linear], squarings: float, fixed: Grid | None) -> ArrayField:
    """NiftyReg's scaling and squaring. It works on the fixed grid, so that field is the map, and no exact flow is."""
    count = grid.dimension
    if fixed is None or fixed.dimension != count:
        raise InputError(
            f"NiftyReg integrates a velocity on the fixed image's grid. Give that {count}-D image (--reference)."
        )
    if not abs(squarings) <= MOST_SQUARINGS or squarings % 1 or not np.isfinite(positions).all():
        raise InputError(f"Its velocity holds NaN, or asks for {squarings:g} squarings.")
    require_memory(100 * int(np.prod(fixed.size)), f"Integrating a velocity on the size {fixed.size}")
    first, last = [*affines, *[Linear(np.eye(count), np.zeros(count))] * 2][:2]
    # Beyond the grid, NiftyReg repeats the displacements of its edge.
    moves = np.pad((positions - node_points(grid)).reshape(*grid.shape, count), [(3, 3)] * count + [(0, 0)], "edge")
    wider = Grid(moves.shape[-2::-1], grid.spacing, tuple(grid.points([-3] * count).tolist()), grid.direction)
    velocity, starts = Spline(Field(moves, wider), 3), first.apply(node_points(fixed))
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
    layout.view(array)[...] = (ends * np.diag(FLIP)[:count]).reshape(*fixed.shape, count)
    return ArrayField.of(array, POSITIONS, layout, fixed, None)


FORMATS = (ControlGrid(),)
