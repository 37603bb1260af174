"""The PNG files that SimpleITK doesn't give as they are meant: grey with transparency, and labels under a palette."""

import struct
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.io.guards.sizes import GREATEST_EXPANSION, check_voxels
from sitktopo.toolkits.simple_itk import SimpleItk

MAGIC = b"\x89PNG\r\n\x1a\n"
GREY, PALETTE, GREY_AND_ALPHA = 0, 3, 4


def read_png(path: Path, labels: bool) -> sitk.Image | None:
    """None for any other."""
    with path.open("rb") as stream:
        start = stream.read(26)
    if not start.startswith(MAGIC):
        return None
    width, height, bits, form = struct.unpack(">IIBB", start[16:])
    content = path.read_bytes()
    chunks = _chunks(content)
    if not {GREY: b"tRNS" in chunks, PALETTE: labels, GREY_AND_ALPHA: True}.get(form):
        return None
    check_voxels((width, height), max(bits // 4, 1), 8 * GREATEST_EXPANSION * path.stat().st_size, copies=3)
    if form == PALETTE:
        from PIL.PngImagePlugin import PngImageFile

        with PngImageFile(path) as picture:
            pixels = np.asarray(picture)
    else:
        # Pillow would drop half of 16 bits.
        from imagecodecs import png_decode

        pixels = png_decode(content).reshape(height, width, -1)[..., 0 if form == GREY else slice(None)]
    # ITK keeps the spacing there, as a unit's byte and two numbers in text.
    spacing = tuple(map(float, chunks.get(b"sCAL", b" 1\0001")[1:].split(b"\0")))
    grid = Grid((width, height), spacing, (0.0, 0.0), (1.0, 0.0, 0.0, 1.0))
    return SimpleItk().image(pixels, grid, vector=pixels.ndim > 2)


def _chunks(content: bytes) -> dict[bytes, bytes]:
    """Those before the pixels."""
    position, chunks = len(MAGIC), {}
    while (name := content[position + 4 : position + 8]) not in (b"IDAT", b""):
        end = position + 8 + int.from_bytes(content[position : position + 4])
        chunks[name], position = content[position + 8 : end], end + 4
    return chunks
