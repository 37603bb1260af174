"""FreeSurfer's warps, whose tags hold the moving image's geometry and say what the vectors mean."""

import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.core.claim import Application
from sitktopo.core.grid import Grid
from sitktopo.errors import InputError, warn
from sitktopo.io.arrays import ArrayField, Layout
from sitktopo.io.containers.mgh import HEADER_BYTES, START, Mgh, centred_grid, geometry_of
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.formats.array_based import stored_array
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Original, Source
from sitktopo.io.suffixes import MGH, has_suffix
from sitktopo.toolkits.simple_itk import SimpleItk

FREESURFER = Convention(
    "freesurfer",
    "FreeSurfer's .mgz warps, whose tags say the rest",
    Encoding.ras,
    placement="nifti",
    application=Application("FreeSurfer", beyond="undefined"),
)
WARP, INVERSE_WARP, FLOAT = 3, 4, 3
# The tags of both images' geometry, without and with their shears, and that of the vectors' meaning.
GEOMETRY, SHEARED_GEOMETRY, MEANING = 10, 15, 13
# With the first, those that state no length: a table of colours, the kind of morph, and a label for each node.
COLOURS, KIND, LABELS = 1, 11, 12
GEOMETRY_BYTES, NAME_BYTES, SCAN_BYTES = 1176, 512, 20
INDICES, INDEX_STEPS, POSITIONS, DISPLACEMENTS = range(4)


@dataclass(frozen=True)
class _Original(Original):
    head: bytes
    tail: bytes
    field: ArrayField

    def write(self, path: Path, content: Deformation, options: FileOptions) -> None:
        assert isinstance(content, sitk.Image)
        Mgh(self.head, self.field.holding(content).astype(np.float32, copy=False), self.tail).write(path)


class Warp(Format):
    files = "an .mgz file"
    conventions = (FREESURFER,)
    tool = FREESURFER
    field_suffixes = MGH

    def recognises(self, source: Source) -> bool:
        if has_suffix(source.path, (".m3z", ".m3d")):
            raise InputError("It is a warp in FreeSurfer's older form. Have FreeSurfer save it as .mgz.")
        return has_suffix(source.path, MGH)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        stored = Mgh.read(source.path)
        if stored.intent == INVERSE_WARP:
            raise InputError("It is marked as FreeSurfer's inverse warp, which is not supported. Give the forward one.")
        if stored.intent != WARP or stored.voxels.shape[3] != 3 or stored.voxels.dtype != np.float32:
            raise InputError(f"It is an image of shape {stored.voxels.shape}, and is not marked as FreeSurfer's warp.")
        tags, size = _tags(stored.tail[SCAN_BYTES:], stored.voxels[..., 0].size), stored.voxels.shape[:3]
        if MEANING not in tags or not tags.keys() & {GEOMETRY, SHEARED_GEOMETRY}:
            raise EOFError("it lacks the tags that say what its vectors mean")
        meaning, spacing = struct.unpack_from(">2i", tags[MEANING])
        moving, fixed = _grids(tags.get(SHEARED_GEOMETRY) or tags[GEOMETRY])
        if spacing == 1:
            grid, fits = stored.grid, fixed.matches(stored.grid)
        else:
            # The header then holds the target's voxel size, and the nodes lie on every so many of its voxels.
            grid = replace(fixed, size=size, spacing=tuple(spacing * step for step in fixed.spacing))
            fits = all(abs(n * spacing - whole) < spacing for n, whole in zip(size, fixed.size, strict=True))
        if meaning not in range(4) or not fits:
            raise InputError(
                f"It is FreeSurfer's warp of format {meaning} and spacing {spacing}. Only the formats 0 to 3, with "
                "nodes that cover the target, are supported."
            )
        if meaning in (INDICES, INDEX_STEPS):
            encoding = Encoding.into_voxels(grid, moving, np.eye(3), np.eye(3) * (meaning == INDEX_STEPS), np.zeros(3))
        elif meaning == POSITIONS:
            encoding = Encoding.ras_positions(grid)
        else:
            # Both kinds of step start from the target's voxel that has the node's own index.
            encoding = replace(Encoding.ras(grid), by_index=grid.matrix / spacing - grid.matrix)
        field = ArrayField.of(stored.voxels, FREESURFER, Layout(stored.voxels.shape, grid.size), grid, None, encoding)
        return DeformationFile(field.image, field, original=_Original(stored.head, stored.tail, field))

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        assert isinstance(content, sitk.Image)
        grid = SimpleItk().grid(content)
        head, tail = _head_and_tail(grid, options.moving)
        array = stored_array(content, Encoding.ras(grid), Layout((*grid.size, 3), grid.size), None)
        Mgh(head, array.astype(np.float32, copy=False), tail).write(path)


def _tags(rest: bytes, nodes: int) -> dict[int, bytes]:
    tags, at, unstated = {}, 0, {GEOMETRY: GEOMETRY_BYTES, KIND: 4, LABELS: 4 * nodes}
    while at < len(rest):
        (tag,) = struct.unpack_from(">i", rest, at)
        # FreeSurfer stops at a zero, and writes a table of colours after all that describes the warp.
        if tag in (0, COLOURS):
            break
        (length,) = (unstated[tag],) if tag in unstated else struct.unpack_from(">q", rest, at + 4)
        at += 4 if tag in unstated else 12
        if not 0 <= length <= len(rest) - at:
            raise EOFError("it ends within a tag")
        tags[tag], at = rest[at : at + length], at + length
    return tags


def _grids(tag: bytes) -> list[Grid]:
    """The moving image's and the fixed one's."""
    grids = []
    for half in (tag[: len(tag) // 2], tag[len(tag) // 2 :]):
        is_set, *size = struct.unpack_from(">4i", half)
        numbers = np.frombuffer(half[16:-NAME_BYTES], ">f4")
        if not is_set or not (np.abs(numbers[15:]) < 1e-5).all():
            raise InputError("The geometry of one of its images is unset or sheared, which is not supported.")
        grids.append(centred_grid(tuple(size), numbers[:15]))
    return grids


def _head_and_tail(fixed: Grid, moving: Grid | None) -> tuple[bytes, bytes]:
    def geometry(grid: Grid) -> bytes:
        return geometry_of(grid).astype(">f4").tobytes()

    head = START.pack(WARP << 8 | 1, *(*fixed.size, 1)[:3], 3, FLOAT, 1, 1) + geometry(fixed)
    if moving is None:
        warn("FreeSurfer's warps record the moving image's grid. It is taken to be the fixed one's; if not, give it.")
    both = b"".join(
        struct.pack(">4i", 1, *grid.size) + geometry(grid) + bytes(NAME_BYTES) for grid in (moving or fixed, fixed)
    )
    meaning = struct.pack(">iq2if", MEANING, 12, DISPLACEMENTS, 1, 0)
    return head.ljust(HEADER_BYTES, b"\0"), bytes(SCAN_BYTES) + struct.pack(">i", GEOMETRY) + both + meaning


FORMATS = (Warp(),)
