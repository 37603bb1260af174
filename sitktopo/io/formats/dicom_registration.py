"""DICOM's spatial and deformable registrations, read in the direction that the images' identifiers state."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.claim import Application
from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers.dicom import is_dicom, read_dataset, write_dataset
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Original, Source
from sitktopo.io.formats.dicom_items import SEQUENCES, Item, Items
from sitktopo.io.formats.dicom_objects import drop_items, identify_anew, new_registration, series_given
from sitktopo.io.geometry import grid_with, inverted, linear_from, matrix_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput, is_linear, transform_of

DICOM = Convention(
    "dicom",
    "a DICOM spatial or deformable registration",
    Encoding.lps,
    application=Application("DICOM", marks_undefined=True),
)


@dataclass(eq=False)
class StoredObject(Original):
    """`used` is the item whose grid `content` comes from, if any. `unused` are those that are not judged."""

    dataset: Any
    content: Deformation
    unused: list[Item]
    used: Item | None = None
    array: ArrayField | None = None

    def takes(self, path: Path, content: Deformation, options: FileOptions) -> bool:
        if self.array or isinstance(content, sitk.Image):
            return self.array is not None and isinstance(content, sitk.Image)
        # A matrix has nothing to mend, so one that is written like another is that one.
        new, old = (TransformInput(each).composite for each in (content, self.content))
        return not old.deformable and np.array_equal(matrix_of(new.lead_in), matrix_of(old.lead_in))

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        dataset = copy.deepcopy(self.dataset)
        if self.array and self.used and isinstance(content, sitk.Image):
            _put_vectors(dataset, self.used.number or 0, self.array.layout.view(self.array.holding(content)))
        if self.unused:
            warn("The registration that is written holds only the pair of images that was proved.")
            drop_items(dataset, self.unused)
        identify_anew(dataset)
        write_dataset(path, dataset)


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
        if dataset.SOPClassUID not in SEQUENCES:
            raise InputError(f"It is DICOM's {dataset.SOPClassUID.name[:100]}, and not a registration.")
        items, given = Items(dataset), series_given(options)
        start, end = items.between(*given)
        unused = [item for item in items.others if item not in (start, end) and not item.is_identity]
        if unused:
            warn(f"{source.path} registers other images too, {len(unused)} of them. Their items are not judged.")
        is_reversed = start.nodes is not None and options.invert is None
        if is_reversed and end is not items.own:
            raise InputError(
                "By their frames of reference, the way between these images takes the inverse of one of its fields. "
                "Make one field of it first, with `sitktopo convert`."
            )
        if start is not items.own and end is items.own and not is_reversed:
            warn(
                f"By the frames of reference and their images, {source.path} leads the other way. Its inverse is used."
            )
        used = start if is_reversed else end if start is items.own and end.nodes is not None else None
        array = _field_of(dataset, used) if used else None
        content = array.image if array else _between(dataset, start, end, options)
        return DeformationFile(
            content,
            array,
            original=StoredObject(dataset, content, unused, used, array),
            inverted=is_reversed,
            series=(items.series_of(start), items.series_of(end)),
        )

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        if content.GetDimension() != 3:
            raise InputError("DICOM's registrations are 3-D, and this one is 2-D.")
        dataset = new_registration(content, options)
        if isinstance(content, sitk.Image):
            _put_vectors(dataset, 0, SimpleItk().array(content))
        identify_anew(dataset)
        write_dataset(path, dataset)


def _between(dataset: Any, start: Item, end: Item, options: FileOptions) -> Deformation:
    """Back along one item into the object's own frame, and out along the other."""
    if start.nodes is None and end.nodes is None:
        return transform_of([linear_from(end.matrix @ inverted(start.matrix))])
    back = _inverse_of(_field_of(dataset, start).image, options) if start.nodes is not None else None
    if back is not None and end.is_identity:
        return back
    first = transform_of([linear_from(inverted(start.matrix))]) if back is None else SimpleItk().transform(back)
    if end.nodes is None:
        return sitk.CompositeTransform([transform_of([linear_from(end.matrix)]), first])
    return sitk.CompositeTransform([SimpleItk().transform(_field_of(dataset, end).image), first])


def _inverse_of(field: sitk.Image, options: FileOptions) -> sitk.Image:
    assert options.invert
    try:
        return options.invert(field, options.reference or _reach_of(field))
    except InputError as error:
        raise InputError(f"By the frames of reference, its field must be inverted for these images. {error}") from None


def _reach_of(field: sitk.Image) -> Grid:
    """A grid with the field's size and axes, around the points that it leads to."""
    grid = SimpleItk().grid(field)
    to_index, ends = np.linalg.inv(grid.matrix), []
    columns, rows = np.meshgrid(*map(np.arange, grid.size[:2]))
    for z, plane in enumerate(SimpleItk().array(field)):
        moves = np.where(np.abs(plane) < UNDEFINED_FROM, plane, 0) @ to_index.T
        indices = moves + np.stack([columns, rows, np.full_like(rows, z)], axis=-1)
        ends += [indices.min(axis=(0, 1)), indices.max(axis=(0, 1))]
    first, extent = np.min(ends, axis=0), np.ptp(ends, axis=0)
    scale = np.where((np.array(grid.size) > 1) & (extent > 0), extent / np.maximum(np.subtract(grid.size, 1), 1), 1)
    return grid_with(
        grid.size, np.multiply(grid.spacing, scale), grid.points(first), np.reshape(grid.direction, (3, 3))
    )


def _field_of(dataset: Any, item: Item) -> ArrayField:
    rows, columns = np.array(item.nodes.ImageOrientationPatient, float).reshape(2, 3)
    grid = grid_with(
        tuple(item.nodes.GridDimensions),
        np.array(item.nodes.GridResolution),
        np.array(item.nodes.ImagePositionPatient, float),
        np.transpose([rows, columns, np.cross(rows, columns)]),
    )
    vectors = np.frombuffer(item.nodes.VectorGridData, _float_of(dataset)).reshape(*grid.shape, 3)
    if np.isnan(vectors.min()):
        # Elsewhere NaN is an optimizer's failure, so DICOM's undefined nodes take the mark that ANTs gives its own.
        vectors = np.where(np.isnan(vectors).any(axis=-1, keepdims=True), np.finfo(np.float32).max, vectors)
    vectors = vectors.transpose(2, 1, 0, 3)
    inverted(item.after)
    by_index = (item.matrix - np.eye(4)) @ matrix_of(grid)
    encoding = Encoding(item.after[:3, :3], by_index[:3, :3], by_index[:3, 3])
    return ArrayField.of(vectors, DICOM, Layout(vectors.shape, grid.size), grid, None, encoding)


def _put_vectors(dataset: Any, number: int, vectors: NDArray[Any]) -> None:
    """They are indexed (z, y, x, component)."""
    marked = np.where((np.abs(vectors) < UNDEFINED_FROM).all(axis=-1, keepdims=True), vectors, np.nan)
    (nodes,) = dataset.DeformableRegistrationSequence[number].DeformableRegistrationGridSequence
    nodes.VectorGridData = np.ascontiguousarray(marked, _float_of(dataset)).tobytes()


def _float_of(dataset: Any) -> str:
    return "<f4" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">f4"


FORMATS = (Registration(),)
