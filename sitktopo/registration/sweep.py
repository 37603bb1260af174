"""A start that no descent is needed for: every shift at once by FFT, over turns and scales.

It correlates the directions of the edges, which two contrasts share whichever way their edges rise.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from sitktopo.core.workers import Workers
from sitktopo.registration import operators, tuning
from sitktopo.registration.domain import ImageDomain, Matrix, Scan, Volume
from sitktopo.registration.level import Problem
from sitktopo.registration.metrics.base import TINY
from sitktopo.registration.metrics.lncc import LocalCorrelation
from sitktopo.registration.motions import Motions, Vector
from sitktopo.registration.pyramid import spacing_within


class Peak(NamedTuple):
    """`height` is the correlation over the deviation that chance would give it on that overlap."""

    height: float
    affine: Matrix


def _poses(motions: Motions, step: float) -> Iterator[Vector]:
    """Neighbouring ones differ by `step` mean voxels at a typical point."""
    count = motions.count

    def within(limit: float) -> Vector:
        most = int(limit * motions.radius / step)
        return (step * np.arange(-most, most + 1)).astype(float)

    turns, scales = within(np.radians(tuning.SWEPT_TURN)), within(np.log(tuning.SWEPT_SCALE))
    if count == 3:
        yield from (np.array([0, 0, 0, *each]) for each in product(*[within(np.radians(tuning.SWEPT_TURN) / 2)] * 3))
        return
    # A picture's pixels may have any size, and a section may lie any way round.
    yield from (np.array([0, 0, *each]) for each in product(turns, scales))
    yield from (np.array([0, 0, turn]) for turn in within(np.pi) if turn not in turns)


class Sweep:
    def __init__(self, problem: Problem) -> None:
        # Each pose is one thread's work.
        self._workers = problem.workers
        domain = problem.fixed.domain
        # A long strip needs ever finer turns, on ever larger transforms, so its length is limited too.
        longest = 2 * tuning.SWEPT_VOXELS ** (1 / domain.dimension)
        extent = float((domain.size * domain.spacing)[: domain.dimension].max())
        spacing = max(spacing_within(domain, tuning.SWEPT_VOXELS), extent / longest)
        self._problem = small = replace(problem.measured_by(LocalCorrelation).shrunk(spacing), workers=Workers())
        self._step = tuning.SWEEP_STEP * max(spacing / small.fixed.domain.unit, 1)
        self._features = _features(small.workers, small.fixed)
        self._spectra: dict[tuple[int, ...], Volume] = {}
        self._axes = tuple(range(-small.fixed.domain.dimension, 0))

    def best(self) -> Peak:
        """Of the poses about the pair's own."""
        motions = Motions(self._problem.fixed.domain)
        poses = [motions.moved(self._problem.affine, motions.move(each)) for each in _poses(motions, self._step)]
        return max(self._workers.map(self._peak, poses), key=lambda peak: peak.height)

    def height_at(self, affine: Matrix) -> float:
        """What that map reaches as it is."""
        warped = replace(self._problem, affine=affine).warp(None)
        sums = np.einsum("czyx,czyx->c", self._features, _features(self._problem.workers, warped), dtype=float)
        return float(sums[:-1].sum() / np.sqrt(sums[-1] + TINY))

    def _peak(self, affine: Matrix) -> Peak:
        problem, domain = self._problem, self._problem.fixed.domain
        box = self._box(affine)
        moving = _features(problem.workers, replace(problem, affine=affine).warped_onto(box))
        # Shifts that leave under half of the smaller scan's width in common may wrap around.
        sizes = np.array([domain.shape, box.shape])[:, self._axes]
        shape = tuple(
            fft.next_fast_len(-(-int(n) // 16) * 16, True) for n in sizes.max(axis=0) + sizes.min(axis=0) // 2
        )
        if shape not in self._spectra:
            self._spectra[shape] = fft.rfftn(self._features, shape, self._axes).conj()
        products = fft.rfftn(moving, shape, self._axes) * self._spectra[shape]
        agreement, chance = fft.irfftn(np.stack([products[:-1].sum(axis=0), products[-1]]), shape, self._axes)
        heights = agreement / np.sqrt(np.maximum(chance, 0.05 * chance.max()) + TINY)
        shift = np.array(np.unravel_index(heights.argmax(), heights.shape))
        lengths = np.array(heights.shape)
        # Of the two shifts that wrap onto each other, the one nearer to matching the centres.
        middle = (np.array(box.shape) - domain.shape) / 2
        shift = shift - lengths * np.rint((shift - middle) / lengths)
        moved = np.eye(4)
        moved[:3, 3] = box.points_at(shift[::-1]) - domain.to_physical[:3, 3]
        return Peak(float(heights.max()), affine @ moved)

    def _box(self, affine: Matrix) -> ImageDomain:
        """The fixed scan's lattice, over the whole moving scan or as much of it as three of the fixed one cover."""
        fixed, moving = self._problem.fixed.domain, self._problem.moving.domain
        corners = np.array([(*each, 1) for each in product(*((0, n - 1) for n in moving.size))])
        indices = (moving.indices_in(fixed, np.linalg.inv(affine)) @ corners.T)[:3]
        size = np.where(fixed.size > 1, np.minimum(np.rint(np.ptp(indices, axis=1)) + 1, 3 * fixed.size.max()), 1)
        placed = np.eye(4)
        placed[:3, 3] = (indices.mean(axis=1) - (size - 1) / 2) * (fixed.size > 1)
        return ImageDomain(tuple(size[::-1].astype(int).tolist()), fixed.to_physical @ placed)


def _features(workers: Workers, scan: Scan) -> Volume:
    """Each edge's direction times itself, less its surroundings' mean. The last volume is their energy."""
    domain, image = scan.domain, scan.channels[0]
    slopes = [
        np.gradient(image, step, axis=2 - axis) if domain.size[axis] > 1 else 0 * image
        for axis, step in enumerate(domain.relative_spacing[: domain.dimension])
    ]
    squares, weight = sum(each * each for each in slopes), 1 if scan.mask is None else np.maximum(2 * scan.mask - 1, 0)
    sample = np.ravel(squares * weight)[::5]
    usual = np.median(sample[sample > 0]) if sample.any() else 1
    # The rim of a field of view is far stronger than any edge within it, and lies alike in unrelated pictures.
    scale = weight / (squares + usual) / (1 + ndimage.maximum_filter(squares, 3) / (tuning.RIM_STRENGTH * usual))
    pairs = combinations_with_replacement(range(len(slopes)), 2)
    out = np.array(
        [
            scale * (slopes[a] * slopes[b] * 2**0.5 if a != b else slopes[a] ** 2 - squares / len(slopes))
            for a, b in pairs
        ],
        np.float32,
    )
    out -= weight * operators.convolve(workers, out, operators.gaussian(tuning.SWEEP_SURROUNDINGS), np.empty_like(out))
    return np.concatenate([out, np.einsum("czyx,czyx->zyx", out, out)[None]])
