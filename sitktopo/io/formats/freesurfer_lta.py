"""FreeSurfer's .lta files: a matrix from the moving image, its source, to the fixed one."""

import re
from pathlib import Path

import numpy as np

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.containers.mgh import centred_grid, geometry_of
from sitktopo.io.containers.text import exactly, numbers_in, refuse_open_end, text_of
from sitktopo.io.conventions import Convention
from sitktopo.io.formats.base import Deformation, DeformationFile, FileOptions, Format, Source
from sitktopo.io.formats.freesurfer import FREESURFER
from sitktopo.io.formats.fsl import both_images
from sitktopo.io.geometry import FLIP, inverted, linear_from, matrix_of
from sitktopo.io.suffixes import has_suffix
from sitktopo.toolkits.transforms import TransformInput, is_linear, transform_of

VOXELS, RAS = 0, 1
GEOMETRY = ("voxelsize", "xras", "yras", "zras", "cras")


class Lta(Format):
    files = "an .lta file"
    tool = FREESURFER
    native_suffixes = (".lta",)

    def recognises(self, source: Source) -> bool:
        return has_suffix(source.path, self.native_suffixes)

    def holds(self, path: Path, convention: Convention) -> bool:
        return convention is FREESURFER and has_suffix(path, self.native_suffixes)

    def takes(self, content: Deformation, like: DeformationFile | None) -> bool:
        return is_linear(content)

    def read(self, source: Source, options: FileOptions) -> DeformationFile:
        head, *volumes = re.split(r"(?:src|dst) volume info", re.sub(r"#.*", "", text_of(source.path)))
        kind, count = (_entry(head, key).item() for key in ("type", "nxforms"))
        if kind not in (VOXELS, RAS) or count != 1:
            raise InputError(
                f"It holds {count:g} of FreeSurfer's matrices of type {kind:g}. Only one, from voxels to voxels or "
                "from RAS to RAS, is supported."
            )
        rows = re.search(r"^\s*1\s+4\s+4\s+((?:\S+\s+){16})", head, re.MULTILINE)
        grids = [_grid(each) for each in volumes]
        if not rows or len(grids) != 2:
            raise EOFError("it lacks its matrix, or its images' geometry")
        moving, fixed = grids
        back = inverted(matrix_of(linear_from(numbers_in(rows[1]).reshape(4, 4))))
        if kind == VOXELS and not (moving and fixed):
            raise InputError("Its matrix is in voxels, and it doesn't record where they lie.")
        whole = (
            matrix_of(moving) @ back @ inverted(matrix_of(fixed))
            if kind == VOXELS and moving and fixed
            else FLIP @ back @ FLIP
        )
        return DeformationFile(transform_of([linear_from(whole)]), fixed_grid=fixed, moving_grid=moving)

    def write(self, path: Path, content: Deformation, options: FileOptions, like: DeformationFile | None) -> None:
        fixed, moving = both_images(options, "An .lta file")
        matrix = FLIP @ inverted(matrix_of(TransformInput(content).composite.lead_in)) @ FLIP
        lines = [
            f"type      = {RAS} # LINEAR_RAS_TO_RAS",
            "nxforms   = 1",
            "mean      = 0 0 0",
            "sigma     = 1",
            "1 4 4",
        ]
        lines += [*map(exactly, matrix[:3]), "0 0 0 1"]
        for name, grid in (("src", moving), ("dst", fixed)):
            lines += [
                f"{name} volume info",
                "valid = 1  # volume info valid",
                "filename = none",
                f"volume = {exactly(grid.size)}",
            ]
            lines += [
                f"{key} = {exactly(row)}" for key, row in zip(GEOMETRY, geometry_of(grid).reshape(5, 3), strict=True)
            ]
        path.write_text("".join(f"{line}\n" for line in lines))


def _entry(text: str, key: str) -> np.ndarray:
    if not (found := re.search(rf"^[ \t]*{key}[ \t]*=(.*)\n", text, re.MULTILINE)):
        refuse_open_end(text)
        raise EOFError(f"it lacks a whole line for {key}")
    return numbers_in(found[1])


def _grid(text: str) -> Grid | None:
    if not _entry(text, "valid").item():
        return None
    return centred_grid(
        tuple(map(int, _entry(text, "volume"))), np.concatenate([_entry(text, key) for key in GEOMETRY])
    )


FORMATS = (Lta(),)
