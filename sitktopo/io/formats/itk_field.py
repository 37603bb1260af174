"""The fields of ITK, and so of ANTs, elastix and greedy: any vector image that ITK reads."""

from pathlib import Path

import SimpleITK as sitk

from sitktopo.io.conventions import Convention, Encoding, Intent
from sitktopo.io.formats.array_based import ArrayFormat
from sitktopo.io.formats.base import UNNAMED, Deformation, DeformationFile, FileOptions, Format, Source, is_reversed
from sitktopo.io.images import read_with_itk, write_with_itk
from sitktopo.io.suffixes import META
from sitktopo.toolkits.objects import FieldInput

VECTORS = Intent(1007)
ITK = Convention(
    "itk",
    "LPS millimetres, as ITK, ANTs, elastix and greedy write",
    Encoding.lps,
    aliases=("ants", "elastix", "greedy"),
    intent=VECTORS,
    takes_spacing=True,
    application=UNNAMED,
)


class VectorImage(Format):
    field_suffixes: tuple[str, ...] = META

    def holds(self, path: Path, convention: Convention) -> bool:
        """Any name will do, since it is asked last."""
        return convention is ITK

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        field = read_with_itk(source.path)
        FieldInput(field)
        return DeformationFile(field, inverted=is_reversed(field))

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        assert isinstance(content, sitk.Image)
        write_with_itk(path, content)


FORMATS = VectorImage(), ArrayFormat(ITK)
