"""Diffusion tensors in NIfTI, as ANTs keeps them, and in NRRD, as Slicer does. SimpleITK has no pixel type for them."""

import re
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

from sitktopo.errors import InputError
from sitktopo.io.containers.text import exactly, numbers_in
from sitktopo.io.containers.text_headers import DATA_KEYS, Header, read_header
from sitktopo.io.conventions import Convention, Intent
from sitktopo.io.suffixes import DETACHED, NRRD, has_suffix
from sitktopo.toolkits.contents import Note, note_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.tensors import COUNT, as_matrices, axes_of, in_three, rotated, tensor_image

SYMMETRIC_MATRIX = 1005
KIND = re.compile(r"(?i)\b([23])D-(masked-)?(symmetric-)?matrix\b")
# The signs that lead to LPS. ITK takes any other space as it stands.
SPACES = {
    **dict.fromkeys(("right-anterior-superior", "rightanteriorsuperior", "ras"), (-1, -1, 1)),
    **dict.fromkeys(("left-anterior-superior", "leftanteriorsuperior", "las"), (1, -1, 1)),
}


def is_nifti_of_tensors(nifti: Any) -> bool:
    return int(nifti.header.get("intent_code", 0)) == SYMMETRIC_MATRIX


def read_nifti_tensors(path: Path, nifti: Any, convention: Convention | None) -> sitk.Image:
    """The file has the lower triangle row by row, along the voxels' axes."""
    from sitktopo.io.containers.nifti import grid_of_image, grid_of_nifti, voxels_of

    size, count = nifti.shape[:3], nifti.shape[-1]
    if count not in (3, 6) or nifti.shape[3:] not in ((count,), (1, count)):
        raise InputError(
            f"It is marked as tensors and has the shape {nifti.shape}, where one volume of them has X,Y,Z,1,6. "
            "Extract one volume from it."
        )
    if count == 3 and size[2] > 1:
        raise InputError("It holds 2 x 2 tensors in a volume, which can't be turned out of their plane.")
    grid = grid_of_image(path, nifti, convention) if count == 6 else grid_of_nifti(path, nifti, size[:2], convention)
    side = 3 if count == 6 else 2
    matrices = as_matrices(voxels_of(nifti).reshape(*size, count).transpose(2, 1, 0, 3), *np.tril_indices(side))
    return tensor_image(rotated(matrices, axes_of(grid)), grid, f"{side}D-symmetric-matrix")


def write_nifti_tensors(path: Path, image: sitk.Image) -> None:
    from sitktopo.io.containers.nifti import write_nifti

    grid, side = SimpleItk().grid(image), int(note_of(image, Note.tensors)[0])
    matrices = rotated(as_matrices(SimpleItk().array(image)), np.linalg.inv(axes_of(grid)))
    entries = np.moveaxis(matrices[..., *np.tril_indices(side)].T, 0, -1)
    write_nifti(path, entries.reshape(*(*grid.size, 1)[:3], 1, -1), grid, Intent(SYMMETRIC_MATRIX, p1=side), None)


def is_nrrd_of_tensors(path: Path) -> bool:
    return has_suffix(path, NRRD) and bool(KIND.search(read_header(path).entries.get("kinds", "")))


def read_nrrd_tensors(path: Path, read: Callable[[Path], sitk.Image]) -> sitk.Image:
    """`read` is given a copy that calls them a list of numbers."""
    header = read_header(path)
    kind = KIND.search(header.entries["kinds"])
    assert kind
    with tempfile.TemporaryDirectory() as folder:
        _copy_as_list(path, header, copy := Path(folder, path.name))
        try:
            numbers = read(copy)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
    grid, values, places = SimpleItk().grid(numbers), SimpleItk().array(numbers), _places(kind)
    if numbers.GetNumberOfComponentsPerPixel() != len(places[0]) + bool(kind[2]):
        raise ValueError(f"its voxels don't have the size of a {kind[0]}")
    if grid.dimension > int(kind[1]):
        raise InputError(f"It holds {kind[1]}-D tensors on {grid.dimension} axes. Extract one image from it.")
    entries = values[..., bool(kind[2]) :]
    matrices = as_matrices(entries, *places)
    if np.nanmax(np.abs(matrices - matrices.swapaxes(-1, -2)), initial=0) > 1e-4 * np.nanmax(
        np.abs(entries), initial=0
    ):
        raise InputError(
            "Its matrices are not symmetric, so they are no diffusion tensors, and can't be turned as such."
        )
    name = f"{kind[1]}D{kind[0][2:].lower()}"
    return tensor_image(rotated(matrices, _frame(header)), grid, name, values[..., 0] if kind[2] else None)


def write_nrrd_tensors(path: Path, image: sitk.Image) -> None:
    """Of the kind that they came as, in LPS."""
    grid, values, kind = SimpleItk().grid(image), SimpleItk().array(image), KIND.search(note_of(image, Note.tensors))
    assert kind
    entries = np.concatenate([values[..., COUNT:], as_matrices(values)[..., *_places(kind)]], axis=-1)
    data = path.with_suffix(".raw") if has_suffix(path, DETACHED) else path

    def vectors(rows: Any) -> str:
        return " ".join(f"({exactly(row).replace(' ', ',')})" for row in rows)

    lines = {
        "type": "double" if entries.itemsize == 8 else "float",
        "dimension": grid.dimension + 1,
        **({"space": "left-posterior-superior"} if grid.dimension == 3 else {"space dimension": 2}),
        "sizes": " ".join(map(str, entries.shape[::-1])),
        "space directions": f"none {vectors(grid.matrix.T)}",
        "kinds": kind[0] + " domain" * grid.dimension,
        "endian": "little",
        "encoding": "raw",
        "space origin": vectors([grid.origin]),
        "measurement frame": vectors(np.eye(grid.dimension)),
        **({"data file": data.name} if data != path else {}),
    }
    text = "".join(f"{key}: {value}\n" for key, value in lines.items())
    path.write_bytes(f"NRRD0005\n{text}\n".encode(errors="surrogateescape"))
    with data.open("ab") as stream:
        stream.write(np.ascontiguousarray(entries, entries.dtype.newbyteorder("<")).data)


def _places(kind: re.Match[str]) -> tuple[Any, ...]:
    """The row and the column of each stored entry."""
    side = int(kind[1])
    return np.triu_indices(side) if kind[3] else tuple(np.indices((side, side)).reshape(2, -1))


def _frame(header: Header) -> Any:
    """From the axes along which the tensors were measured to LPS."""
    frame = np.eye(3)
    if stated := header.entries.get("measurementframe", "").replace("none", "").strip():
        numbers = np.ravel(numbers_in(re.sub(r"[(),]", " ", stated)))
        frame = in_three(numbers.reshape(round(len(numbers) ** 0.5), -1).T)
        if not np.abs(np.linalg.det(frame)) > 1e-6:
            raise InputError("Its measurement frame is flat, so its tensors have no directions. Mend its header.")
        frame /= np.linalg.norm(frame, axis=0)
    return np.diag(SPACES.get(header.entries.get("space", "").lower().replace(" ", "-"), (1, 1, 1))) @ frame


def _copy_as_list(path: Path, header: Header, copy: Path) -> None:
    """The names of data files are made whole, since the copy lies elsewhere."""
    folder, lines = path.absolute().parent, []
    with path.open("rb") as source, copy.open("wb") as target:
        text, is_listing = source.read(header.length).decode(errors="surrogateescape"), False
        for line in text.splitlines():
            key, _, value = line.partition(":")
            key = key.lower().replace(" ", "")
            if is_listing and line.strip():
                line = str(folder / line.strip())
            elif key == "kinds":
                line = KIND.sub("list", line)
            elif key in DATA_KEYS and not (is_listing := value.upper().split()[:1] == ["LIST"]):
                line = f"data file: {folder / value.strip()}"
            lines.append(line + "\n")
        target.write("".join(lines).encode(errors="surrogateescape"))
        shutil.copyfileobj(source, target)
