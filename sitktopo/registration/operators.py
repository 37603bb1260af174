"""The kernels on whole volumes, cut into pieces for the threads."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sitktopo import kernels
from sitktopo.core.workers import Workers, over_rows, pieces
from sitktopo.registration.domain import ImageDomain, Matrix, Volume

IDENTITY = np.eye(4)


def sample(
    workers: Workers,
    source: Volume,
    matrix: Matrix,
    out: Volume,
    displacement: Volume | None = None,
    inside: Volume | None = None,
) -> Volume:
    """out(i) = source(matrix (i + displacement(i)))."""
    kernel = partial(kernels.resampling.sample, source=source, displacement=displacement, out=out, inside=inside)
    over_rows(workers, out.shape, partial(kernel, matrix=np.ascontiguousarray(matrix, np.float32), compose=False))
    return out


def compose(workers: Workers, outer: Volume, inner: Volume, out: Volume) -> Volume:
    """The displacement of going by `inner` and then by `outer`."""
    kernel = partial(kernels.resampling.sample, source=outer, displacement=inner, out=out, inside=None)
    over_rows(workers, out.shape, partial(kernel, matrix=IDENTITY.astype(np.float32), compose=True))
    return out


def add(workers: Workers, first: Volume, second: Volume, out: Volume) -> Volume:
    flat = [each.reshape(-1) for each in (first, second, out)]
    workers.map(lambda part: np.add(*(each[part] for each in flat)), pieces(out.size, 1))
    return out


def transfer(workers: Workers, displacement: Volume, source: ImageDomain, target: ImageDomain) -> Volume:
    """A displacement, or several in a row, on another level of the same box."""
    if source.shape == target.shape:
        return displacement
    out = sample(workers, displacement, target.indices_in(source), target.zeros(len(displacement)))
    out *= np.resize(target.size / source.size, len(out)).astype(np.float32)[:, None, None, None]
    return out


def gaussian(sigmas: ArrayLike) -> list[Volume]:
    """Kernels for x, y and z with these standard deviations, in voxels."""
    result = []
    for sigma in np.broadcast_to(sigmas, 3):
        if sigma**2 <= 0.4:
            # A sampled Gaussian this narrow has too little variance.
            taps = np.array([1 - sigma**2, sigma**2 / 2] if sigma else [1.0])
        else:
            reach = min(math.ceil(2.5 * sigma), kernels.convolution.MAX_RADIUS)
            taps = np.exp(-0.5 * (np.arange(reach + 1) / sigma) ** 2)
        result.append((taps / (2 * taps.sum() - taps[0])).astype(np.float32))
    return result


def box(radii: ArrayLike) -> list[Volume]:
    return [np.full(radius + 1, 1 / (2 * radius + 1), np.float32) for radius in np.broadcast_to(radii, 3)]


def convolve(workers: Workers, sources: Volume | Sequence[Volume], taps: list[Volume], out: Volume) -> Volume:
    """Each source into its own volume of `out`, which must not overlap it."""
    depth, height, width = out.shape[1:]
    along_x, along_y, along_z = taps if depth > 1 else [*taps[:2], np.ones(1, np.float32)]
    work = [(channel, planes) for channel in range(len(sources)) for planes in pieces(depth, height * width)]

    def run(piece: tuple[int, slice]) -> None:
        channel, planes = piece
        kernels.convolution.convolve(
            sources[channel], along_x, along_y, along_z, out[channel], planes.start, planes.stop
        )

    workers.map(run, work)
    return out


class Band(NamedTuple):
    """A banded matrix: row i holds `weights[i]` from column `first[i]` on."""

    first: NDArray[np.intp]
    weights: Volume

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """From one of SciPy's sparse matrices."""
        entries = matrix.tocoo()
        first = np.full(matrix.shape[0], matrix.shape[1], np.intp)
        np.minimum.at(first, entries.row, entries.col)
        width = int((entries.col - first[entries.row]).max()) + 1
        first = np.minimum(first, matrix.shape[1] - width)
        weights = np.zeros((len(first), width), np.float32)
        weights[entries.row, entries.col - first[entries.row]] = entries.data
        return cls(first, weights)


def apply_band(workers: Workers, source: Volume, band: Band, axis: int, out: Volume | None = None) -> Volume:
    """Multiply by the matrix along x (0), y or z."""
    at = source.ndim - 1 - axis
    before, after = source.shape[:at], source.shape[at + 1 :]
    out = np.empty((*before, len(band.first), *after), np.float32) if out is None else out
    rows, result = (each.reshape(math.prod(before), -1, math.prod(after)) for each in (source, out))
    kernel = partial(kernels.convolution.apply_band, source=rows, first=band.first, weights=band.weights, out=result)
    over_rows(workers, result.shape, kernel)
    return out
