"""MRtrix's files as scans, masks and series."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.errors import InputError, warn
from sitktopo.io.containers.mif import read_mif, write_mif
from sitktopo.io.geometry import grid_from, matrix_of, with_time
from sitktopo.toolkits.series import frame_grid
from sitktopo.toolkits.simple_itk import SimpleItk


def read_mif_image(path: Path) -> sitk.Image:
    header, voxels = read_mif(path)
    if np.prod(voxels.shape[4:]) > 1:
        raise InputError(f"{path} holds a series of shape {voxels.shape}. Extract one volume from it with mrconvert.")
    grid, count = header.grid, (*voxels.shape, 1, 1, 1)[3]
    if count == 1:
        return SimpleItk().image(voxels.T, grid)
    if header.all("dw_scheme"):
        warn(f"{path} has a table of gradients, which is neither turned nor kept. mrtransform can turn it.")
    step = float([*header["vox"].split(","), "", "", ""][3].strip() or 1)
    return SimpleItk().image(voxels.T, with_time(grid, count, step))


def write_mif_image(path: Path, image: sitk.Image) -> None:
    """Times, channels or colours lie along the fourth axis, and a 2-D image becomes one slice."""
    own, values = SimpleItk().grid(image), SimpleItk().array(image)
    if own.dimension == 4:
        write_mif(path, values.T, frame_grid(own, 3), step=own.spacing[3])
        return
    grid = grid_from(matrix_of(own), (*own.size, 1)[:3])
    voxels = values.reshape(*grid.shape, -1).transpose(2, 1, 0, 3)
    write_mif(path, voxels if voxels.shape[3] > 1 else voxels[..., 0], grid)
