"""What a format is, what it is asked, and what it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers.text import decoded
from sitktopo.io.containers.text_headers import files_of
from sitktopo.io.conventions import Convention, Intent
from sitktopo.io.suffixes import NIFTI, has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

# A field's image, or any other transform.
Deformation: TypeAlias = sitk.Image | sitk.Transform
# Slicer's mark on a field that points from the moving image into the fixed one.
DIRECTION_KEY, REVERSED = "displacement field type", "modeling"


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
    # Where a file that is being written or read back will lie in the end.
    destination: Path | None = None

    def swapped(self) -> "FileOptions":
        """For the inverse."""
        return replace(self, reference=self.moving, moving=self.reference, image_files=self.image_files[::-1])


@dataclass(eq=False)
class DeformationFile:
    """A file's field or transform in ITK's convention, and what it takes to write another just like it."""

    content: Deformation
    array: ArrayField | None = None
    header: Any = None
    # An archive's arrays, and the field's name among them.
    archive: dict[str, Any] = field(default_factory=dict)
    key: str = "arr_0"
    # Whether the file means the inverse of its content.
    inverted: bool = False
    format: "Format | None" = None
    # The convention that a file with no array was read in.
    named: Convention | None = None
    # The images' grids, if a transform's file records them.
    fixed_grid: Grid | None = None
    moving_grid: Grid | None = None
    # What the file really holds, if the content is only the field that it gives on the fixed grid.
    sampled_from: str = ""

    @property
    def convention(self) -> Convention | None:
        """That of its tool's fields. None in a format that has only ITK's."""
        if self.array:
            return self.array.convention
        return self.named or (self.format.tool if self.format else None)

    @property
    def is_bare(self) -> bool:
        """Whether the file says nothing of where it lies."""
        return bool(self.archive)

    def completed(self, options: FileOptions) -> FileOptions:
        """With the images' grids that the file records, where none were given."""
        return replace(
            options, reference=options.reference or self.fixed_grid, moving=options.moving or self.moving_grid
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

    def files_of(self, source: Source) -> list[Path]:
        """All that a recognised file is read from."""
        return files_of(source.path)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        raise NotImplementedError

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        """`like` is a file that was read, whose direction, layout, precision and header are kept where they can be."""
        raise NotImplementedError


def is_reversed(content: Deformation, like: DeformationFile | None = None) -> bool:
    """An image carries the mark itself, and a transform has that of its file."""
    if isinstance(content, sitk.Transform):
        return bool(like and like.inverted)
    return bool(content.HasMetaDataKey(DIRECTION_KEY) and content.GetMetaData(DIRECTION_KEY) == REVERSED)
