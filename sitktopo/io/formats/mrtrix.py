"""MRtrix's deformations: RAS positions, in NIfTI or in its own format."""

from dataclasses import dataclass
from pathlib import Path

import SimpleITK as sitk

from sitktopo.core.claim import Application
from sitktopo.errors import InputError
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers.mif import MAGIC, MifHeader, read_mif, write_mif
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.array_based import ArrayFormat, stored_array
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Original, Source
from sitktopo.io.suffixes import MIF, has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

MRTRIX = Convention(
    "mrtrix",
    "RAS positions, as mrregister writes",
    Encoding.ras_positions,
    placement="nifti",
    has_time_axis=False,
    # mrtransform first resamples the warp on its template, unless that has the warp's own grid.
    application=Application(
        "MRtrix", on_other_grid="cubic", repeats_edge=True, beyond="undefined", marks_undefined=True
    ),
)


@dataclass(frozen=True)
class MifOriginal(Original):
    header: MifHeader
    field: ArrayField

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        assert isinstance(content, sitk.Image)
        write_mif(path, self.field.holding(content), SimpleItk().grid(content), self.header.others)


class Mif(Format):
    files = "a .mif file"
    tool = MRTRIX
    field_suffixes = MIF

    def recognises(self, source: Source) -> bool:
        return source.start.startswith(MAGIC) or has_suffix(source.path, self.field_suffixes)

    def holds(self, path: Path, convention: Convention) -> bool:
        return convention is MRTRIX and has_suffix(path, self.field_suffixes)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        header, array = read_mif(source.path)
        if header.shape[3:] != (3,):
            raise InputError(
                f"It has the shape {header.shape}, and a deformation has X,Y,Z,3. If it is from -nl_warp_full, "
                f"convert it: warpconvert {source.path} warpfull2deformation -template FIXED warp.mif"
            )
        if array.dtype.kind != "f" or header.all("scaling"):
            raise InputError(
                f"Only plain floats in one file are supported. Convert it: "
                f"mrconvert {source.path} -datatype float32 -scaling 0,1 warp.mif"
            )
        if "2displacement" in "".join(header.all("command_history")[-1:]):
            raise InputError(
                "It holds displacements, and mrtransform takes positions. Convert it: "
                f"warpconvert {source.path} displacement2deformation warp.mif"
            )
        grid = header.grid
        field = ArrayField.of(array, MRTRIX, Layout(array.shape, grid.size), grid, None)
        return DeformationFile(field.image, field, original=MifOriginal(header, field))

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        assert isinstance(content, sitk.Image)
        if (grid := SimpleItk().grid(content)).dimension != 3:
            raise InputError("MRtrix's deformations are 3-D, and this field is 2-D.")
        layout = Layout((*grid.size, 3), grid.size)
        write_mif(path, stored_array(content, MRTRIX.encoding(grid, None), layout, None), grid)


FORMATS = ArrayFormat(MRTRIX), Mif()
