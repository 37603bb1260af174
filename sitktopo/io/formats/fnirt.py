"""fnirt's coefficients: a cubic spline of displacements in FSL's scaled voxels, added to a flirt matrix."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.chain import Linear
from sitktopo.core.grid import Grid, coordinates
from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Source
from sitktopo.io.formats.control_points import ControlPointFormat, ControlPoints, SplineOriginal, node_points
from sitktopo.io.formats.fsl import FIELD, RELATIVE, both_images, scaled_voxels
from sitktopo.io.geometry import grid_from, inverted, linear_from, matrix_of
from sitktopo.toolkits.transforms import transform_of

if TYPE_CHECKING:
    from nibabel import Nifti1Header

CUBIC, OTHER_BASES = 2007, {2008: "cosines", 2009: "quadratic splines"}
ADVICE = "Give the field that fnirt writes with --fout instead."


@dataclass(frozen=True)
class _Original(SplineOriginal):
    header: "Nifti1Header"
    coefficients: NDArray[Any]
    # The control points' positions without their displacements, and the way from LPS to FSL's moving coordinates.
    undisplaced: Array
    to_fsl: Array

    def stores(self, transform: sitk.Transform) -> bool:
        changed = self.points.changes(transform)[0].reshape(self.points.grid.shape).T
        return bool(changed.sum() == changed[_shared(self.coefficients, self.points.grid)].sum())

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        from sitktopo.io.containers.nifti import write_nifti

        assert isinstance(content, sitk.Transform)
        (changed, positions), grid = self.points.changes(content), self.points.grid
        array = self.coefficients.astype(np.result_type(self.coefficients, np.float32))
        array[np.nonzero(changed.reshape(grid.shape))[::-1]] = (positions - self.undisplaced[changed]) @ self.to_fsl.T
        write_nifti(path, array, grid, FIELD, self.header)


class Coefficients(ControlPointFormat):
    tool = RELATIVE
    native_suffixes = (".nii.gz", ".nii")

    def recognises(self, source: Source) -> bool:
        return source.intent.code in (CUBIC, *OTHER_BASES)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        from sitktopo.io.containers.nifti import voxels_of

        if basis := OTHER_BASES.get(source.intent.code):
            raise InputError(
                f"It holds fnirt's coefficients of {basis}, and only cubic splines are supported. {ADVICE}"
            )
        header, (fixed, moving) = source.nifti.header, both_images(options, "A file of fnirt's coefficients")
        if len(source.nifti.shape) != 4 or source.nifti.shape[3] != 3:
            raise InputError(f"fnirt's coefficients have the shape X,Y,Z,3, and these have {source.nifti.shape}.")
        stored, grid = voxels_of(source.nifti), _knots(header, fixed)
        # Coefficients beyond the array count as zero, and those beyond the image have no effect.
        shared, moves = _shared(stored, grid), np.zeros((*grid.size, 3))
        moves[shared] = stored[shared]
        from_fsl, flirt = inverted(scaled_voxels(moving)), header.get_sform()
        undisplaced = linear_from(from_fsl @ inverted(flirt) @ scaled_voxels(fixed)).apply(node_points(grid))
        points = ControlPoints(grid, 3, undisplaced + moves.T.reshape(3, -1).T @ from_fsl[:3, :3].T)
        original = _Original(points, header, stored, undisplaced, scaled_voxels(moving)[:3, :3])
        return DeformationFile(transform_of([points.spline]), original=original, fixed_grid=fixed)


def _shared(stored: Any, grid: Grid) -> tuple[slice, ...]:
    return tuple(map(slice, np.minimum(stored.shape[:3], grid.size)))


def _knots(header: Any, fixed: Grid) -> Grid:
    """Those that reach the fixed image. Knot j lies on voxel (j - 1) k of the one that fnirt was given.

    FSL takes an image of another resolution to have the same first voxel.
    """
    size, spacing = (
        [float(header[key]) for key in keys]
        for keys in (("qoffset_x", "qoffset_y", "qoffset_z"), ("intent_p1", "intent_p2", "intent_p3"))
    )
    lengths = np.multiply(size, spacing)
    if fixed.dimension != 3 or not (abs(fixed.pixdim * fixed.size - lengths) <= fixed.pixdim + spacing).all():
        raise InputError(
            f"It was made for a fixed image of size {size} and spacing {spacing}. The reference may have another "
            f"resolution, but not another field of view, and it has the size {fixed.size} and the pixdim "
            f"{coordinates(fixed.pixdim)}."
        )
    if np.linalg.det(fixed.matrix) > 0:
        raise InputError(
            "Its fixed image is stored in neurological order, where FSL's tools differ on which end fnirt's "
            f"coefficients are counted from. {ADVICE}"
        )
    steps = header["pixdim"][1:4].astype(float)
    if not (steps >= 2).all():
        raise InputError(f"Its knots are {steps.tolist()} voxels apart, and fewer than 2 are not supported. {ADVICE}")
    scales = spacing / fixed.pixdim
    scales[abs(scales - 1) < 1e-4] = 1
    steps, last = steps * scales, np.maximum(np.subtract(fixed.size, 1), np.subtract(size, 1) * scales)
    counts = np.maximum(np.ceil(last / steps - 1e-6), 1).astype(int) + 3
    require_memory(200 * math.prod(counts.tolist()), f"A spline on {counts.tolist()} knots")
    return grid_from(matrix_of(fixed) @ matrix_of(Linear(np.diag(steps), -steps)), tuple(counts.tolist()))


FORMATS = (Coefficients(),)
