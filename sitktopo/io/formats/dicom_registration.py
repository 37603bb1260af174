"""DICOM's spatial and deformable registrations. The fixed image is the one in the object's own frame of reference."""

import copy
import math
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers.dicom import is_dicom, read_dataset, write_dataset
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.array_based import stored_array
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Source
from sitktopo.io.formats.dicom_objects import DEFORMABLE, SPATIAL, identify_anew, new_registration
from sitktopo.io.geometry import grid_with, inverted, linear_from, matrix_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput, is_linear, transform_of

DICOM = Convention("dicom", "a DICOM spatial or deformable registration", Encoding.lps)


class Registration(Format):
    files = "a .dcm file"
    conventions = (DICOM,)
    tool = DICOM
    field_suffixes = (".dcm",)

    def recognises(self, source: Source) -> bool:
        return is_dicom(source.start)

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        return isinstance(content, sitk.Image) or is_linear(content)

    def arranged(self, field: sitk.Image, convention: Convention) -> sitk.Image:
        """DICOM's third axis is the cross product of the other two."""
        grid = SimpleItk().grid(field)
        if grid.dimension != 3 or np.linalg.det(grid.matrix) > 0:
            return field
        origin, direction = grid.points([0, 0, grid.size[2] - 1]), np.reshape(grid.direction, (3, 3)) * [1, 1, -1]
        turned = grid_with(grid.size, np.array(grid.spacing), origin, direction)
        return SimpleItk().image(SimpleItk().array(field)[::-1], turned, vector=True)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        dataset = read_dataset(source.path)
        if dataset.SOPClassUID not in (SPATIAL, DEFORMABLE):
            raise InputError(f"It is DICOM's {dataset.SOPClassUID.name[:100]}, and not a registration.")
        if dataset.SOPClassUID == SPATIAL:
            chains = [item.MatrixRegistrationSequence[0].MatrixSequence for item in dataset.RegistrationSequence]
            return _linear_file(dataset, [inverted(_product(chain)) for chain in chains])
        if not (deformed := _deformed(dataset)):
            ends = map(_ends, dataset.DeformableRegistrationSequence)
            return _linear_file(dataset, [after @ before for before, after in ends])
        (item,) = deformed[0].DeformableRegistrationGridSequence
        rows, columns = np.array(item.ImageOrientationPatient, float).reshape(2, 3)
        axes, origin = (
            np.transpose([rows, columns, np.cross(rows, columns)]),
            np.array(item.ImagePositionPatient, float),
        )
        grid = grid_with(tuple(item.GridDimensions), np.array(item.GridResolution), origin, axes)
        if len(item.VectorGridData) != 12 * math.prod(grid.size):
            raise EOFError(f"it has {len(item.VectorGridData):,} bytes for a grid of size {grid.size}")
        vectors = np.frombuffer(item.VectorGridData, _float_of(dataset)).reshape(*grid.shape, 3).transpose(2, 1, 0, 3)
        # A point x goes to after(before(x) + vector).
        before, after = _ends(deformed[0])
        by_index = (after @ before - np.eye(4)) @ matrix_of(grid)
        inverted(after)
        encoding = Encoding(after[:3, :3], by_index[:3, :3], by_index[:3, 3])
        field = ArrayField.of(vectors, DICOM, Layout(vectors.shape, grid.size), grid, None, encoding)
        return DeformationFile(field.image, field, dataset)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        if content.GetDimension() != 3:
            raise InputError("DICOM's registrations are 3-D, and this one is 2-D.")
        like = like if like and like.format is self and _fits(content, like) else None
        dataset = copy.deepcopy(like.header) if like else new_registration(content, options)
        if isinstance(content, sitk.Image):
            grid = SimpleItk().grid(content)
            array = stored_array(content, Encoding.lps(grid), Layout((*grid.size, 3), grid.size), like)
            data = np.ascontiguousarray(array.transpose(2, 1, 0, 3), _float_of(dataset)).tobytes()
            _deformed(dataset)[0].DeformableRegistrationGridSequence[0].VectorGridData = data
        identify_anew(dataset)
        write_dataset(path, dataset)


def _fits(content: Deformation, like: DeformationFile) -> bool:
    """A matrix has nothing to mend, so one that is written like another is that one."""
    if isinstance(content, sitk.Image) or isinstance(like.content, sitk.Image):
        return type(content) is type(like.content)
    new, old = (matrix_of(TransformInput(each).composite.lead_in) for each in (content, like.content))
    return np.array_equal(new, old)


def _float_of(dataset: Any) -> str:
    return "<f4" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">f4"


def _product(items: Any) -> Array:
    """The first acts first."""
    matrices = [np.array(item.FrameOfReferenceTransformationMatrix, float).reshape(4, 4) for item in items]
    return reduce(lambda inner, outer: matrix_of(linear_from(outer)) @ inner, matrices, np.eye(4))


def _ends(item: Any) -> list[Array]:
    return [_product(item.get(f"{end}DeformationMatrixRegistrationSequence", ())) for end in ("Pre", "Post")]


def _deformed(dataset: Any) -> list[Any]:
    items = [item for item in dataset.DeformableRegistrationSequence if item.get("DeformableRegistrationGridSequence")]
    _refuse_several(len(items))
    return items


def _refuse_several(count: int) -> None:
    if count > 1:
        raise InputError(f"It registers {count} images to its own frame of reference. Export one pair by itself.")


def _linear_file(dataset: Any, matrices: list[Array]) -> DeformationFile:
    """The fixed image may be listed too, with the identity."""
    if not matrices:
        raise EOFError("it holds no registration")
    moved = [matrix for matrix in matrices if not np.allclose(matrix, np.eye(4), rtol=0, atol=1e-9)]
    _refuse_several(len(moved))
    return DeformationFile(transform_of([linear_from((moved or matrices)[0])]), header=dataset)


FORMATS = (Registration(),)
