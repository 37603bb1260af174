"""What a format is, what it is asked, and what it gives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import SimpleITK as sitk

from sitktopo.core.claim import Application
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers.dicom_series import Series
from sitktopo.io.containers.text import decoded
from sitktopo.io.containers.text_headers import files_of
from sitktopo.io.conventions import Convention, Intent
from sitktopo.io.suffixes import NIFTI, has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import leaves_of

# A field's image, or any other transform.
Deformation: TypeAlias = sitk.Image | sitk.Transform
# Slicer's mark on a field that points from the moving image into the fixed one.
DIRECTION_KEY, REVERSED = "displacement field type", "modeling"
# A file that names no tool is ITK's, and Slicer reads it too.
UNNAMED = Application("ITK", shared_with="cubic")


@dataclass(frozen=True)
class FileOptions:
    """What a file's header may leave unsaid."""

    convention: Convention | None = None
    reference: Grid | None = None
    moving: Grid | None = None
    # Of a bare array that has no reference, in the order of its axes.
    spacing: Sequence[float] | None = None
    # Of an array that is written: how to lay it out, if not in its convention's usual way.
    layout: Layout | None = None
    # The files of the two images, if they came from files.
    image_files: tuple[Path | None, Path | None] = None, None
    # The two images as a DICOM registration has identified them. Those in `image_files` come first.
    series: tuple[Series | None, Series | None] = None, None
    # Gives a field's inverse on a grid, for a file whose identifiers show that it leads the other way.
    invert: Callable[[sitk.Image, Grid], sitk.Image] | None = None
    # Where a file that is being written or read back will lie in the end.
    destination: Path | None = None

    def swapped(self) -> "FileOptions":
        """For the inverse."""
        return replace(
            self,
            reference=self.moving,
            moving=self.reference,
            image_files=self.image_files[::-1],
            series=self.series[::-1],
        )


class Original:
    """What a format keeps of a file that it has read, to write the same file with other numbers in it."""

    def takes(self, path: Path, content: Deformation, options: FileOptions) -> bool:
        """Whether it can hold this content under this name. If not, its format writes a new file."""
        return True

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        raise NotImplementedError


@dataclass(eq=False)
class DeformationFile:
    """A file's field or transform in ITK's convention, and what it takes to write another just like it."""

    content: Deformation
    array: ArrayField | None = None
    original: Original | None = None
    # Whether the file says nothing of where it lies.
    is_bare: bool = False
    # How it is applied, if the file itself has a say in that.
    applied_as: Application | None = None
    # Whether the file means the inverse of its content.
    inverted: bool = False
    format: "Format | None" = None
    # The convention that a file with no array was read in.
    named: Convention | None = None
    # The images' grids, if a transform's file records them.
    fixed_grid: Grid | None = None
    moving_grid: Grid | None = None
    # The fixed and the moving image, if the file identifies them.
    series: tuple[Series | None, Series | None] = None, None
    # Of a chain, the defined nodes of its first file, if that has others.
    defined_at_start: sitk.Image | None = None
    # What the file really holds, if the content is only the field that it gives on the fixed grid.
    sampled_from: str = ""

    @property
    def convention(self) -> Convention | None:
        """That of its tool's fields. None in a format that has only ITK's."""
        if self.array:
            return self.array.convention
        return self.named or (self.format.tool if self.format else None)

    @property
    def application(self) -> Application:
        """How its tool applies it."""
        own = self.applied_as or (self.format and self.format.application)
        return own or (self.convention.application if self.convention else UNNAMED)

    def interpolator(self, asked: str | None = None, onto: Grid | None = None) -> str:
        """That to judge it by, when it is applied onto that grid. It warns if its tool won't do as was asked."""
        is_own_grid = onto is None or all(grid.matches(onto) for grid in field_grids(self.content))
        if field_grids(self.content) and (objection := self.application.objection(asked, is_own_grid)):
            warn(objection)
        return self.application.chosen(asked, is_own_grid) if asked or field_grids(self.content) else "linear"

    def defined_nodes(self) -> sitk.Image | None:
        """The mask to judge it under, if its tool marks undefined nodes and it has some."""
        if self.defined_at_start is not None:
            return self.defined_at_start
        return finite_nodes(self.content) if self.application.marks_undefined else None

    def completed(self, options: FileOptions) -> FileOptions:
        """With the images' grids that the file records, where none were given."""
        return replace(
            options,
            reference=options.reference or self.fixed_grid,
            moving=options.moving or self.moving_grid,
            series=self.series,
        )

    def forward_transform(self, path: Path) -> sitk.Transform:
        """It takes over the content."""
        if self.inverted:
            raise InputError(f"{path} maps moving to fixed space. Invert it first, with `sitktopo invert`.")
        return self.content if isinstance(self.content, sitk.Transform) else SimpleItk().transform(self.content)


class Source:
    """A file that the formats are asked about. Its header is read once."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def start(self) -> bytes:
        if self.path.is_dir():
            return b""
        with self.path.open("rb") as stream:
            return stream.read(4096)

    @cached_property
    def text(self) -> str:
        """The start, if it is text, and otherwise nonsense."""
        return decoded(self.start)

    @cached_property
    def nifti(self) -> Any:
        """nibabel's image, or None."""
        if not has_suffix(self.path, NIFTI):
            return None
        from sitktopo.io.containers.nifti import load_nifti

        return load_nifti(self.path)

    @cached_property
    def intent(self) -> Intent:
        if self.nifti is None or not (code := int(self.nifti.header.get("intent_code", 0))):
            return Intent()
        return Intent(code, self.nifti.header["intent_name"].item(), float(self.nifti.header["intent_p1"]))


class Format:
    """One kind of file of one tool."""

    # The conventions that it brings, and for messages the files that can hold them.
    files = ""
    conventions: tuple[Convention, ...] = ()
    # The names that it writes: any field under the first, any other transform under the second, and under the third
    # one that is marked as mapping moving to fixed space.
    field_suffixes: tuple[str, ...] = ()
    transform_suffixes: tuple[str, ...] = ()
    inverse_suffixes: tuple[str, ...] = ()
    # Whether its files can mean several things, so that their header or the user must say which.
    needs_convention = False
    # Where only one tool writes such files, the convention of that tool's fields.
    tool: Convention | None = None
    # The names under which it writes what it has read, or what the user asks of it by name.
    native_suffixes: tuple[str, ...] = ()
    # Where it can hold any tool's array, the convention that it writes unless another is named.
    usual: Convention | None = None
    # How its files are applied, if not as the fields of their convention are.
    application: Application | None = None

    def recognises(self, source: Source) -> bool:
        """Whether the file shows itself to be this format's. It raises for one that is the tool's and can't be read."""
        return False

    def declared_by(self, source: Source) -> list[Convention]:
        """The conventions that a recognised file's header leaves possible."""
        return []

    def holds(self, path: Path, convention: Convention) -> bool:
        """Whether a file of this name can hold that convention in this format."""
        return convention in self.conventions and has_suffix(path, self.suffixes)

    @property
    def suffixes(self) -> tuple[str, ...]:
        return self.field_suffixes + self.transform_suffixes + self.native_suffixes

    @property
    def is_unmistakable(self) -> bool:
        """Whether a file that it recognises can be nothing else, whatever convention is named."""
        return self.tool is not None

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        """Whether it can write this content as it is, with no sampling."""
        return isinstance(content, sitk.Image)

    def arranged(self, field: sitk.Image, convention: Convention) -> sitk.Image:
        """The same field, with its nodes in an order that the format can hold."""
        return field

    def placed(self, grid: Grid, options: FileOptions) -> Grid:
        """A field's grid as its tool counts it, given the two images."""
        return replace(grid, stated=None)

    def files_of(self, source: Source) -> list[Path]:
        """All that a recognised file is read from."""
        return files_of(source.path)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        raise NotImplementedError

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        """A new file. `like` was read, but its original can't take the content: keep what else can be kept."""
        raise NotImplementedError


def is_reversed(content: Deformation, like: DeformationFile | None = None) -> bool:
    """An image carries the mark itself, and a transform has that of its file."""
    if isinstance(content, sitk.Transform):
        return bool(like and like.inverted)
    return bool(content.HasMetaDataKey(DIRECTION_KEY) and content.GetMetaData(DIRECTION_KEY) == REVERSED)


def field_grids(content: Deformation) -> list[Grid]:
    """Those of the dense fields in it, which alone are interpolated."""
    if isinstance(content, sitk.Image):
        return [SimpleItk().grid(content)]
    fields = [each for each in leaves_of(SimpleItk(), content) if isinstance(each, sitk.DisplacementFieldTransform)]
    return [SimpleItk().grid(each.GetDisplacementField()) for each in fields]


def finite_nodes(content: Deformation) -> sitk.Image | None:
    """None if all are, or if it is no field's image."""
    if not isinstance(content, sitk.Image):
        return None
    vectors = SimpleItk().array(content)
    if math.isfinite(vectors.min()) and math.isfinite(vectors.max()):
        return None
    return SimpleItk().image((abs(vectors) < math.inf).all(axis=-1).view("u1"), SimpleItk().grid(content))
