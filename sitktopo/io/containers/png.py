"""The PNG files that SimpleITK doesn't give as they are meant: grey with alpha, and labels under a palette."""

import struct
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.io.guards.sizes import GREATEST_EXPANSION, check_voxels
from sitktopo.toolkits.simple_itk import SimpleItk

MAGIC = b"\x89PNG\r\n\x1a\n"
PALETTE, GREY_AND_ALPHA = 3, 4


def read_png(path: Path, labels: bool) -> sitk.Image | None:
    """None for any other."""
    with path.open("rb") as stream:
        start = stream.read(26)
    if not start.startswith(MAGIC):
        return None
    width, height, bits, form = struct.unpack(">IIBB", start[16:])
    if form != GREY_AND_ALPHA and not (labels and form == PALETTE):
        return None
    check_voxels((width, height), max(bits // 4, 1), 8 * GREATEST_EXPANSION * path.stat().st_size, copies=3)
    content = path.read_bytes()
    if form == PALETTE:
        from PIL.PngImagePlugin import PngImageFile

        with PngImageFile(path) as picture:
            pixels = np.asarray(picture)
    else:
        # Pillow would drop half of 16 bits.
        from imagecodecs import png_decode

        pixels = png_decode(content)
    grid = Grid((width, height), _spacing(content), (0.0, 0.0), (1.0, 0.0, 0.0, 1.0))
    return SimpleItk().image(pixels, grid, vector=pixels.ndim > 2)


def _spacing(content: bytes) -> tuple[float, ...]:
    """From the chunk in which ITK keeps it: a unit's byte, and two numbers as text."""
    position = len(MAGIC)
    while (name := content[position + 4 : position + 8]) not in (b"IDAT", b""):
        end = position + 8 + int.from_bytes(content[position : position + 4])
        if name == b"sCAL":
            width, height = map(float, content[position + 9 : end].split(b"\0"))
            return width, height
        position = end + 4
    return 1.0, 1.0
