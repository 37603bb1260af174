"""3D Slicer's fields: NIfTI in RAS, and NRRD in whichever space its header names."""

import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.claim import Application
from sitktopo.errors import InputError, warn
from sitktopo.io.containers.text_headers import read_header
from sitktopo.io.conventions import Convention, Encoding, Intent
from sitktopo.io.formats.array_based import ArrayFormat
from sitktopo.io.formats.base import UNNAMED, DeformationFile, FileOptions, Source
from sitktopo.io.formats.itk_field import ITK, VectorImage
from sitktopo.io.suffixes import NRRD, has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

IN_SLICER = Application("3D Slicer", "cubic", beyond="edge")
SLICER = Convention("slicer", "RAS millimetres", Encoding.ras, intent=Intent(1006), application=IN_SLICER)
NRRD_SIGNS = {
    "right-anterior-superior": (-1, -1, 1),
    "ras": (-1, -1, 1),
    "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1),
}


class Nrrd(VectorImage):
    """It is written in LPS, which both tools read alike."""

    field_suffixes = inverse_suffixes = NRRD

    def holds(self, path: Path, convention: Convention) -> bool:
        return convention in (ITK, SLICER) and has_suffix(path, NRRD)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        found = super().read(source, options)
        assert isinstance(found.content, sitk.Image)
        is_slicers = _turn_vectors_to_lps(source.path, found.content) or found.inverted
        found.applied_as = IN_SLICER if is_slicers or options.convention is SLICER else None
        return found


class RasArray(ArrayFormat):
    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        found = super().read(source, options)
        # Slicer takes vectors only from a NIfTI's fifth axis, so any other array is some other tool's.
        if source.nifti is None or len(source.nifti.shape) != 5:
            found.applied_as = UNNAMED
        return found


def _turn_vectors_to_lps(path: Path, field: sitk.Image) -> bool:
    """Whether they needed it. ITK converts the grid from the header's space, but not the vectors."""
    header = read_header(path).entries
    frame = [float(number) for number in re.findall(r"[^\s(),]+", header.get("measurementframe", ""))]
    if frame and not np.allclose(frame, np.eye(field.GetDimension()).ravel()):
        raise InputError(
            "Its vectors are in a measurement frame of their own. Save it again from Slicer as a transform."
        )
    if signs := NRRD_SIGNS.get(header.get("space", "").lower()):
        field.MakeUnique()
        SimpleItk().array(field, writable=True)[...] *= np.array(signs, np.float32)
        warn(
            f"{path} is in {header['space']} space, and is judged as 3D Slicer reads it, with its vectors in that "
            "space. ITK takes them for LPS, which is another map. `sitktopo convert` writes one that both read alike."
        )
    return bool(signs)


FORMATS = Nrrd(), RasArray(SLICER)
