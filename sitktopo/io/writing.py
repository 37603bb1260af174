"""Writing images and deformations. ITK's writers don't report a full disk, so each file is read back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.workers import spans
from sitktopo.errors import InputError, muted
from sitktopo.io import registry
from sitktopo.io.conventions import Convention
from sitktopo.io.deformations import read_deformation
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, is_reversed
from sitktopo.io.image_writing import check_written, write_image_file
from sitktopo.io.reading import reading
from sitktopo.io.staging import Staging
from sitktopo.io.suffixes import ARRAYS, has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

NOT_WHOLE = "it doesn't read back as it was written. The disk may be full."


class Outputs(Staging):
    def write_image(self, path: Path, image: sitk.Image) -> None:
        staged = self.write(path, lambda staged: write_image_file(staged, image, path))
        with _reading_back(path), reading(staged):
            check_written(staged, image)

    def write_deformation(
        self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None = None
    ) -> DeformationFile:
        """Returns it as it reads back. `like` is a file whose direction, layout, precision and header are kept."""
        writer = format_to_write(path, content, options.convention, like)
        if not writer.takes(content, like):
            raise InputError(
                f"{path} can't hold this {'field' if isinstance(content, sitk.Image) else 'transform'}. Use .h5."
            )
        convention = options.convention or registry.usual(path)
        options = replace(options, convention=convention, destination=self.final_place(path), spacing=None)
        # What goes back into the kind of file that it came from is in order already.
        if isinstance(content, sitk.Image) and not (like and like.format is writer and like.array):
            content = writer.arranged(content, convention)
        original = like.original if like and like.format is writer else None
        if original and original.takes(path, content, options):
            staged = self.write(path, lambda staged: original.write(staged, content, options))
        else:
            staged = self.write(path, lambda staged: writer.write(staged, content, options, like))
        options = replace(options, invert=None)
        with _reading_back(path):
            if isinstance(content, sitk.Transform):
                return read_deformation(staged, options)
            grid = SimpleItk().grid(content)
            written = read_deformation(staged, replace(options, reference=writer.placed(grid, options)))
            assert isinstance(written.content, sitk.Image)
            # Another convention's numbers differ by their rounding.
            if written.array is None and not writer.tool:
                _require_same(content, written.content)
        if not grid.matches(SimpleItk().grid(written.content)):
            raise InputError(f"The format of {path} can't hold this geometry ({grid}). Use .nrrd or .mha.")
        return written


def interpolator_to_write(
    path: Path, convention: Convention | None, asked: str | None = None, like: DeformationFile | None = None
) -> str:
    """That to make a field for: the one asked for, or else that of the tool whose file it will be."""
    convention = convention or registry.usual(path)
    writer = registry.format_for(path, convention)
    if like and like.applied_as and writer:
        same_tool = (each for each in registry.CONVENTIONS.values() if each.application is like.applied_as)
        if writer is like.format or any(writer.holds(path, each) for each in same_tool):
            return like.applied_as.chosen(asked)
    return convention.application.chosen(asked)


def format_to_write(
    path: Path, content: Deformation, convention: Convention | None, like: DeformationFile | None
) -> Format:
    """That of `like`, if it is one tool's own and can hold the content under this name."""
    own = like.format if like else None
    if own and own.tool and has_suffix(path, own.suffixes) and own.takes(content, like):
        return own
    writer, inverted = registry.format_for(path, convention), is_reversed(content, like)
    if writer is None:
        convention = convention or registry.DEFAULT
        raise InputError(
            f"The convention '{convention.name}' needs {registry.files_for(convention)}, and {path} is none."
        )
    if inverted and not has_suffix(path, writer.inverse_suffixes):
        able = ", ".join(suffix for each in registry.FORMATS for suffix in each.inverse_suffixes)
        raise InputError(f"Only {able} record that this maps moving to fixed space; {path} can't.")
    if convention is None and has_suffix(path, ARRAYS):
        raise InputError(f"{path} can't record what its vectors mean. Name the convention:{registry.choices()}")
    return writer


@contextmanager
def _reading_back(path: Path) -> Iterator[None]:
    try:
        with muted():
            yield
    except InputError as error:
        # A refusal of what the file holds has no such cause, and speaks for itself.
        raise InputError(f"Can't write {path}: {NOT_WHOLE if error.__cause__ else error}") from error


def _require_same(image: sitk.Image, written: sitk.Image) -> None:
    given, found = (SimpleItk().array(each).ravel() for each in (image, written))
    parts = spans(given.size)
    if given.size != found.size or not all(np.array_equal(given[p], found[p], equal_nan=True) for p in parts):
        raise InputError(NOT_WHOLE)
