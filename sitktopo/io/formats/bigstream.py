"""bigstream's fields: bare arrays z, y, x, 3, whose components follow those axes in physical units."""

from pathlib import Path

from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.array_based import ArrayFormat
from sitktopo.io.suffixes import ARRAYS, has_suffix

BIGSTREAM = Convention(
    "bigstream",
    "physical units along the array's axes, which are z, y, x, as bigstream writes",
    Encoding.along_axes,
    z_first=True,
    takes_spacing=True,
)


class Bigstream(ArrayFormat):
    files = "a Zarr store, or a .npy or .npz file"

    def holds(self, path: Path, convention: Convention) -> bool:
        return convention is BIGSTREAM and has_suffix(path, ARRAYS)


FORMATS = (Bigstream(BIGSTREAM),)
