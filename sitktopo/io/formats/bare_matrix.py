"""Text files of one 4 x 4 matrix, as flirt and reg_aladin write. Nothing in them says which."""

import re
from pathlib import Path

import numpy as np

from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.containers.text import exactly, numbers_in, text_of
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Source
from sitktopo.io.formats.fsl import FSL, both_images, scaled_voxels
from sitktopo.io.formats.niftyreg import NIFTYREG, image_units
from sitktopo.io.geometry import FLIP, inverted, linear_from, matrix_of
from sitktopo.toolkits.transforms import TransformInput, is_linear, transform_of

ALADIN = Convention(
    "aladin",
    "a matrix from fixed to moving RAS points, as reg_aladin writes",
    Encoding.ras,
    placement="nifti",
    is_linear=True,
    application=NIFTYREG,
)
FLIRT = Convention(
    "flirt",
    "a matrix from moving to fixed in FSL's scaled voxels; needs both images",
    Encoding.ras,
    placement="fsl",
    depends_on_moving=True,
    is_linear=True,
    application=FSL,
)


class BareMatrix(Format):
    files = "a text file of one matrix, such as .txt or .mat"
    conventions = FLIRT, ALADIN
    native_suffixes = (".txt", ".mat")
    needs_convention = is_unmistakable = True

    def recognises(self, source: Source) -> bool:
        words = _without_comments(source.text).split()
        return len(words) in (12, 16) and all(
            re.fullmatch(r"[-+]?(0x[\da-f.p+-]+|[\d.e+-]+)", word, re.I) for word in words
        )

    def declared_by(self, source: Source) -> list[Convention]:
        return list(self.conventions)

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        return is_linear(content)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        if not self.recognises(source):
            raise InputError("It is not a text of four rows of four numbers, as flirt and reg_aladin write.")
        numbers = numbers_in(_without_comments(text_of(source.path)))
        if len(numbers) != 16:
            raise InputError("Its matrix has three rows. It was cut short, or is AFNI's, which is not supported.")
        matrix = matrix_of(linear_from(numbers.reshape(4, 4)))
        fixed, moving = _coordinates(options)
        matrix = inverted(matrix @ moving) @ fixed if options.convention is FLIRT else inverted(moving) @ matrix @ fixed
        linear = linear_from(matrix, options.reference.dimension if options.reference else 3)
        return DeformationFile(transform_of([linear]), named=options.convention)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        matrix = matrix_of(TransformInput(content).composite.lead_in)
        fixed, moving = _coordinates(options)
        matrix = fixed @ inverted(moving @ matrix) if options.convention is FLIRT else moving @ matrix @ inverted(fixed)
        path.write_text("".join(f"{exactly(row)}\n" for row in np.vstack([matrix[:3], [0, 0, 0, 1]])))


def _without_comments(text: str) -> str:
    return re.sub(r"#.*", "", text)


def _coordinates(options: FileOptions) -> list[Array]:
    """For the fixed image and the moving one, the matrix from LPS millimetres to the tool's coordinates."""
    if options.convention is FLIRT:
        return [scaled_voxels(grid) for grid in both_images(options, "A flirt matrix")]
    return [FLIP / [unit, unit, unit, 1] for unit in image_units(options)]


FORMATS = (BareMatrix(),)
