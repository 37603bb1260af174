"""Which file names stand for which containers."""

import os
from pathlib import Path

NIFTI = (".nii", ".nii.gz", ".hdr", ".img", ".img.gz")
NRRD = (".nrrd", ".nhdr")
META = (".mha", ".mhd")
MGH = (".mgz", ".mgh")
ARRAYS = (".npy", ".npz")
ZARR = (".zarr",)
HDF5 = (".h5", ".hdf5")
TEXT_TRANSFORMS = (".tfm", ".txt")
# Headers whose voxels lie in a file beside them.
DETACHED = (".mhd", ".nhdr")

# What can be written, besides the deformations that the registry knows.
IMAGE_SUFFIXES = (".nii.gz", ".nii", *NRRD, *META)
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
