"""DIPY's fields, which are RAS millimetres, and its saved mappings, which hold one for each direction."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.claim import Application
from sitktopo.errors import InputError, warn
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.array_based import ArrayFormat, stored_array
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Source
from sitktopo.io.geometry import FLIP, grid_from, inverted, matrix_of
from sitktopo.io.suffixes import NIFTI
from sitktopo.toolkits.simple_itk import SimpleItk

IN_DIPY = Application("DIPY")
DIPY = Convention(
    "dipy",
    "RAS millimetres, as DIPY's get_forward_field gives",
    Encoding.ras,
    placement="nifti",
    has_time_axis=False,
    application=IN_DIPY,
)
MAPPING = Convention(
    "dipy-mapping",
    "both directions, as DIPY's write_mapping saves",
    Encoding.ras,
    placement="nifti",
    application=IN_DIPY,
)


class Mapping(Format):
    """X,Y,Z,3,2. The second field leads from fixed to moving, and the header's matrix from the world to the voxels."""

    files = "a NIfTI file"
    tool, conventions, native_suffixes = DIPY, (MAPPING,), NIFTI

    def recognises(self, source: Source) -> bool:
        return source.nifti is not None and source.nifti.shape[3:] == (3, 2)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        from sitktopo.io.containers.nifti import voxels_of

        array = voxels_of(source.nifti)[..., 1]
        grid = grid_from(FLIP @ inverted(source.nifti.affine), array.shape[:3])
        warn(
            f"{source.path} is DIPY's mapping, and its field from fixed to moving space is taken. DIPY doesn't save "
            "a prealignment in it: if there was one, add it with --then."
        )
        return DeformationFile(ArrayField.of(array, DIPY, Layout(array.shape, grid.size), grid, None).image)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        import nibabel

        assert isinstance(content, sitk.Image) and options.invert
        if (grid := SimpleItk().grid(content)).dimension != 3:
            raise InputError("DIPY's saved mappings are 3-D, and this field is 2-D.")
        # DIPY warps in single precision only.
        field = sitk.Cast(content, sitk.sitkVectorFloat32)
        layout = Layout((*grid.size, 3), grid.size)
        both = [stored_array(each, Encoding.ras(grid), layout, None) for each in (options.invert(field, grid), field)]
        nibabel.save(nibabel.Nifti1Image(np.stack(both, axis=-1, dtype="f4"), inverted(FLIP @ matrix_of(grid))), path)


FORMATS = ArrayFormat(DIPY), Mapping()
