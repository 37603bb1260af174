"""plastimatch's own B-splines: a cubic spline of LPS displacements, on regions of whole voxels."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.claim import Application
from sitktopo.core.spline import Array
from sitktopo.errors import InputError
from sitktopo.io.containers.text import exactly, numbers_in, refuse_open_end, text_of
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Source
from sitktopo.io.formats.control_points import ControlPointFormat, ControlPoints, SplineOriginal, node_points
from sitktopo.io.formats.itk_field import ITK
from sitktopo.io.geometry import grid_with
from sitktopo.toolkits.transforms import transform_of

MAGIC = "MGH_GPUIT_BSP"
LENGTHS = {
    **dict.fromkeys(("img_origin", "img_spacing", "img_dim", "roi_offset", "roi_dim", "vox_per_rgn"), 3),
    "direction_cosines": 9,
}


@dataclass(frozen=True)
class _Original(SplineOriginal):
    head: str
    moves: NDArray[np.float32]

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        """The header gives the number of coefficients, so a file that is cut is not valid."""
        assert isinstance(content, sitk.Transform)
        (changed, positions), moves = self.points.changes(content), self.moves.copy()
        moves.reshape(3, -1).T[changed] = positions - node_points(self.points.grid)[changed]
        path.write_text(self.head.lstrip() + exactly(moves).replace(" ", "\n") + "\n")


class Coefficients(ControlPointFormat):
    tool = ITK
    application = Application("plastimatch", beyond="undefined")
    native_suffixes = (".txt",)

    def recognises(self, source: Source) -> bool:
        return source.text.lstrip().startswith(MAGIC)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        text = text_of(source.path)
        head_end = text.find("\n", text.rfind("=")) + 1
        header = _header(text[:head_end])
        if header["roi_offset"].any():
            raise InputError("Its region has an offset, which plastimatch's own commands read in different ways.")
        refuse_open_end(text)
        direction, steps = header["direction_cosines"].reshape(3, 3), header["vox_per_rgn"] * header["img_spacing"]
        size = tuple(math.ceil(n / k) + 3 for n, k in zip(header["roi_dim"], header["vox_per_rgn"], strict=True))
        # plastimatch holds them in single precision.
        moves = numbers_in(text[head_end:]).astype(np.float32)
        if len(moves) != 3 * math.prod(size):
            raise EOFError(f"it has {len(moves):,} of {3 * math.prod(size):,} coefficients")
        grid = grid_with(size, steps, header["img_origin"] - direction @ steps, direction)
        fixed = grid_with(tuple(map(int, header["img_dim"])), header["img_spacing"], header["img_origin"], direction)
        points = ControlPoints(grid, 3, node_points(grid) + moves.reshape(3, -1).T)
        original = _Original(points, text[:head_end], moves)
        return DeformationFile(transform_of([points.spline]), original=original, fixed_grid=fixed)


def _header(head: str) -> dict[str, Array]:
    lines = (line.partition("=") for line in head.strip().splitlines()[1:] if line.strip())
    header = {key.strip(): numbers_in(value) for key, _, value in lines}
    # The oldest files have none.
    header.setdefault("direction_cosines", np.eye(3).ravel())
    if unknown := sorted(set(header) - set(LENGTHS)):
        raise InputError(f"Its header has the line {unknown[0][:40]!r}, which is not supported.")
    for key, length in LENGTHS.items():
        if len(header.get(key, ())) != length:
            raise EOFError(f"its header lacks {key}")
    return header


FORMATS = (Coefficients(),)
