"""Writing files so that a failure leaves nothing half written and nothing overwritten."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Self

import SimpleITK as sitk

from sitktopo.adapters.conventions import choices
from sitktopo.adapters.field_files import Meaning, Stored, write_array
from sitktopo.adapters.reading import cause_of, is_reversed
from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.adapters.suffixes import ARRAYS, DETACHED, NIFTI, NRRD, TRANSFORMS, has_suffix, suffix_of
from sitktopo.adapters.transform_files import write_inverted, write_transform_file
from sitktopo.errors import InputError


class Outputs:
    """Files are written in hidden folders beside their places, and renamed only if the block ends well."""

    def __init__(self, inputs: Iterable[Path | None] = ()) -> None:
        self._inputs = [path for path in inputs if path and path.exists()]
        self._staged: dict[Path, Path] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            if kind is None:
                for path, staged in self._staged.items():
                    # A header goes last, after the data file that it names.
                    for part in sorted(staged.parent.iterdir(), key=staged.__eq__):
                        publish(part, path.with_name(part.name))
        finally:
            for staged in self._staged.values():
                shutil.rmtree(staged.parent, ignore_errors=True)

    def reserve(self, path: Path | None, suffixes: tuple[str, ...]) -> None:
        """Refuse a bad output path before any work is done."""
        if path is None:
            return
        if not has_suffix(path, suffixes):
            raise InputError(f"Can't tell a format from the name {path}. End it with one of {', '.join(suffixes)}.")
        if path.is_dir():
            raise InputError(f"The output {path} is a folder. Give a file name.")
        if path.exists() and any(path.samefile(source) for source in self._inputs):
            raise InputError(f"The output {path} is also an input, and inputs are never changed. Choose another name.")
        for other in (*self._inputs, *self._staged):
            if has_suffix(path, DETACHED) and has_suffix(other, DETACHED) and _data_file(path) == _data_file(other):
                raise InputError(f"{path} and {other} would share one data file. Choose another name.")
        if any(path.resolve() == other.resolve() for other in self._staged):
            raise InputError(f"Two outputs are both named {path}. Give each its own name.")
        try:
            self._staged[path] = Path(tempfile.mkdtemp(prefix=".sitktopo-", dir=path.parent)) / path.name
        except OSError as error:
            raise InputError(
                f"Can't write in the folder {path.parent}: {error.strerror}. Create it, or choose another."
            ) from error

    def write(self, path: Path, writer: Callable[[Path], object]) -> Path:
        """Returns where the file waits."""
        staged = self._staged[path]
        try:
            writer(staged)
        except (OSError, RuntimeError) as error:
            raise InputError(f"Can't write {path}: {cause_of(error)}") from error
        return staged

    def write_image(self, path: Path, image: sitk.Image) -> Path:
        return self.write(path, lambda staged: _in_lower_case(staged, lambda name: sitk.WriteImage(image, str(name))))

    def write_deformation(
        self, path: Path, content: sitk.Image | sitk.Transform, meaning: Meaning, like: Stored | None = None
    ) -> Path:
        """`like` is a stored field on the same grid, whose layout, precision and header are then kept."""
        convention, is_array = meaning.convention or "itk", has_suffix(path, (*NIFTI, *ARRAYS))
        if convention not in ("itk", "slicer") and not (is_array and isinstance(content, sitk.Image)):
            raise InputError(f"The convention '{convention}' needs a NIfTI, .npy or .npz file, and {path} is none.")
        inverted = is_reversed(content) if isinstance(content, sitk.Image) else bool(like and like.inverted)
        if inverted and has_suffix(path, (".h5", ".tfm")):
            whole = SimpleItk().transform(sitk.Image(content)) if isinstance(content, sitk.Image) else content
            return self.write(path, lambda staged: _in_lower_case(staged, lambda name: write_inverted(name, whole)))
        if inverted and not has_suffix(path, NRRD):
            raise InputError(f"Only NRRD, .h5 and .tfm record that this maps moving to fixed space; {path} can't.")
        if isinstance(content, sitk.Transform):
            return self.write_transform(path, content)
        if has_suffix(path, ARRAYS) and meaning.convention is None:
            raise InputError(f"{path} can't record what its vectors mean. Name the convention:{choices()}")
        if is_array:
            like = like if like and like.array and (like.header is not None) == has_suffix(path, NIFTI) else None
            return self.write(path, lambda staged: write_array(staged, content, meaning, like))
        if has_suffix(path, TRANSFORMS):
            return self.write_transform(path, SimpleItk().transform(sitk.Image(content)))
        return self.write_image(path, content)

    def write_transform(self, path: Path, transform: sitk.Transform) -> Path:
        return self.write(
            path, lambda staged: _in_lower_case(staged, lambda name: write_transform_file(name, transform))
        )


def publish(staged: Path, path: Path) -> None:
    """Rename a file once it is on the disk, so that a crash of the machine leaves the old one or the new."""
    with staged.open("rb+") as stream:
        os.fsync(stream.fileno())
    os.replace(staged, path)


def _data_file(header: Path) -> Path:
    return header.resolve().with_suffix(".raw")


def _in_lower_case(path: Path, writer: Callable[[Path], object]) -> None:
    """ITK knows most extensions only in lower case."""
    suffix = suffix_of(path)
    plain = path.with_name(path.name[: -len(suffix)] + suffix)
    writer(plain)
    plain.rename(path)
