"""Which file names stand for which containers."""

from pathlib import Path

NIFTI = (".nii", ".nii.gz", ".hdr", ".img", ".img.gz")
NRRD = (".nrrd", ".nhdr")
META = (".mha", ".mhd")
MGH = (".mgz", ".mgh")
ARRAYS = (".npy", ".npz")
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
