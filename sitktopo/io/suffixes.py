"""Which file names stand for which containers."""

import os
from pathlib import Path

NIFTI = (".nii", ".nii.gz", ".hdr", ".img", ".img.gz")
NRRD = (".nrrd", ".nhdr")
META = (".mha", ".mhd")
MGH = (".mgz", ".mgh")
MIF = (".mif", ".mif.gz")
# Its header alone, with the voxels beside it.
MIH = (".mih",)
TIFF = (".tif", ".tiff")
OME_TIFF = (".ome.tif", ".ome.tiff")
PNG = (".png",)
ARRAYS = (".npy", ".npz")
ZARR = (".zarr",)
HDF5 = (".h5", ".hdf5")
TEXT_TRANSFORMS = (".tfm", ".txt")
# Headers whose voxels lie in a file beside them.
DETACHED = (".mhd", ".nhdr")
# All the names that TIFF files go by.
ANY_TIFF = (*TIFF, ".lsm", ".btf", ".tf2", ".tf8", ".svs")
READABLE_IMAGES = (
    *(*NIFTI, *NRRD, *META, *MGH, *MIF, *MIH, *ANY_TIFF, *PNG),
    *(".jpg", ".jpeg", ".bmp", ".jp2", ".j2k", ".vtk", ".mnc", ".mnc2", ".gipl", ".gipl.gz", ".mrc", ".dcm"),
)

# What can be written, besides the deformations that the registry knows. Maps hold floats.
MAP_SUFFIXES = (".nii.gz", ".nii", *NRRD, *META, *TIFF, *MIF)
IMAGE_SUFFIXES = (*MAP_SUFFIXES, *PNG)
TABLE_SUFFIXES = (".csv", ".tsv")
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


def has_suffix(path: Path, suffixes: tuple[str, ...]) -> bool:
    return path.name.lower().endswith(suffixes)


def suffix_of(path: Path) -> str:
    """In lower case, and with what stands before a `.gz`."""
    inner = Path(path.stem).suffix if has_suffix(path, (".gz",)) else ""
    return (inner + path.suffix).lower()


def is_store(path: Path) -> bool:
    """Whether it is the folder of a Zarr array or group, whatever its name."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))
