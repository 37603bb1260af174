"""Diffusion tensors, and how a transform turns them.

In memory an image of tensors has the components xx, xy, xz, yy, yz and zz, along the axes of LPS, and after them a
confidence if its file had one. Tensors of the plane have zeros for z.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.core.workers import spans
from sitktopo.toolkits.contents import Note, noted
from sitktopo.toolkits.simple_itk import SimpleItk

ROWS, COLUMNS = np.triu_indices(3)
COUNT = len(ROWS)


def in_three(matrix: NDArray[Any]) -> NDArray[np.float64]:
    """A map of the plane leaves z alone."""
    whole = np.eye(3)
    whole[: len(matrix), : len(matrix)] = matrix
    return whole


def axes_of(grid: Grid) -> NDArray[np.float64]:
    """3 x 3, with the grid's axes as its columns."""
    return in_three(np.reshape(grid.direction, (grid.dimension, -1)))


def as_matrices(entries: NDArray[Any], rows: Any = ROWS, columns: Any = COLUMNS) -> NDArray[Any]:
    """Symmetric and 3 x 3, from their entries at those places."""
    matrices = np.zeros((*entries.shape[:-1], 3, 3), np.result_type(entries, np.float32))
    matrices[..., columns, rows] = matrices[..., rows, columns] = entries[..., : len(rows)]
    return matrices


def rotated(matrices: NDArray[Any], rotation: NDArray[Any]) -> NDArray[Any]:
    rotation = rotation.astype(matrices.dtype)
    return np.asarray(rotation @ matrices @ rotation.T)


def tensor_image(matrices: NDArray[Any], grid: Grid, kind: str, confidence: NDArray[Any] | None = None) -> sitk.Image:
    """`matrices` are in LPS."""
    entries = matrices[..., ROWS, COLUMNS]
    if confidence is not None:
        entries = np.concatenate([entries, confidence[..., None].astype(entries.dtype)], axis=-1)
    return noted(SimpleItk().image(entries, grid, vector=True), {Note.tensors: kind})


def turn_tensors(pulled: sitk.Image, transform: sitk.Transform) -> None:
    """Turn in place the tensors that were pulled through the transform, and keep their eigenvalues.

    The first eigenvector goes where the map takes it, and the second stays in the image of their plane. This is the
    preservation of principal direction of Alexander and others (2001).
    """
    grid = SimpleItk().grid(pulled)
    entries = SimpleItk().array(pulled, writable=True).reshape(-1, pulled.GetNumberOfComponentsPerPixel())[:, :COUNT]
    slopes = _slopes(transform, grid).reshape(len(entries), grid.dimension, grid.dimension)
    to_index = np.linalg.inv(grid.matrix)
    for part in spans(len(entries), piece_items=1 << 16):
        chosen = part.start + np.flatnonzero(entries[part].any(axis=-1) & np.isfinite(entries[part]).all(axis=-1))
        jacobians = np.tile(np.eye(3), (len(chosen), 1, 1))
        jacobians[:, : grid.dimension, : grid.dimension] += slopes[chosen] @ to_index
        # The adjugate leads from moving to fixed space as the inverse does, and exists where the map is flat too.
        columns = jacobians.swapaxes(1, 2)
        back = np.cross(columns[:, [1, 2, 0]], columns[:, [2, 0, 1]])
        values, vectors = np.linalg.eigh(as_matrices(entries[chosen].astype(float)))
        turned = np.linalg.qr(back @ vectors[..., ::-1]).Q
        entries[chosen] = ((turned * values[:, None, ::-1]) @ turned.swapaxes(1, 2))[:, ROWS, COLUMNS]


def _slopes(transform: sitk.Transform, grid: Grid) -> NDArray[np.float32]:
    """The change of the displacement for a step along each of the grid's axes, which come last."""
    require_memory(160 * int(np.prod(grid.size)), f"Turning tensors on a grid of size {grid.size}")
    moves, slopes = _moves(transform, grid), np.zeros((*grid.shape, grid.dimension, grid.dimension), np.float32)
    for axis, count in enumerate(grid.size):
        if count == 1:
            # Within the slice's own thickness, where a field on it is still defined.
            step = grid.matrix[:, axis] / 4
            before, after = (
                _moves(transform, replace(grid, origin=tuple((grid.origin + side).tolist()))) for side in (-step, step)
            )
            slopes[..., axis] = np.nan_to_num(2 * (after - before))
            continue
        # The mean of the steps to either side, of which one is missing at an edge and beside an undefined node.
        steps = np.diff(np.moveaxis(moves, -2 - axis, 0), axis=0)
        known, total = np.zeros((count, *steps.shape[1:]), np.uint8), np.moveaxis(slopes[..., axis], -2 - axis, 0)
        for side in np.s_[1:], np.s_[:-1]:
            total[side] += np.nan_to_num(steps)
            known[side] += np.isfinite(steps)
        total /= np.maximum(known, 1)
    return slopes


def _moves(transform: sitk.Transform, grid: Grid) -> NDArray[np.float64]:
    moves = SimpleItk().array(SimpleItk().sampled(transform, grid), writable=True)
    moves[~(np.abs(moves) < UNDEFINED_FROM**0.5).all(axis=-1)] = np.nan
    return moves
