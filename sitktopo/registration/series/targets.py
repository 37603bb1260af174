"""What a frame is registered to: the aligned frames' mean, or what they predict of its own contrast."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

from sitktopo.registration.domain import Scan, Volume
from sitktopo.registration.series import tuning


def mean_of(scans: Iterable[Scan], mask: Volume | None) -> Scan:
    """Each voxel rests on the frames that cover it. Only one frame is held at a time."""
    total = weight = np.zeros((), np.float32)
    for scan in scans:
        assert scan.mask is not None
        # A trace of the nearest values keeps a false edge from where no frame reaches.
        share = scan.mask + np.float32(1e-4)
        total, weight = total + share * scan.channels, weight + share
    return Scan(scan.domain, total / weight, np.minimum(weight, 1) * (np.float32(1) if mask is None else mask))


def correlations(samples: NDArray[np.floating]) -> NDArray[np.float64]:
    """Between rows. One that is constant is like no other."""
    deviations = samples - samples.mean(axis=1, keepdims=True, dtype=float)
    deviations /= np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-12
    return deviations @ deviations.T


def sampled_voxels(voxels: int, mask: Volume | None) -> NDArray[np.intp]:
    chosen = np.arange(voxels) if mask is None else np.flatnonzero(mask >= 0.5 * mask.max())
    return np.sort(np.random.default_rng(0).choice(chosen, min(len(chosen), tuning.SAMPLES), replace=False))


class Contrasts:
    """The aligned frames as mixtures of a few patterns, plus noise: probabilistic principal components.

    A frame's target is its expectation given all the others, so it has that frame's contrast and their shape.
    """

    def __init__(self, aligned: Iterable[Scan], numbers: list[int], mask: Volume | None) -> None:
        self._rows: Mapping[int, int] = {number: row for row, number in enumerate(numbers)}
        for row, scan in enumerate(aligned):
            if row == 0:
                self._domain, self._mask, self._stack = scan.domain, mask, scan.domain.zeros(len(numbers))
            self._stack[row] = scan.channels[0]
        self._voxels = sampled_voxels(self._domain.voxels, mask)
        samples = self._stack.reshape(len(numbers), -1)[:, self._voxels]
        self._means, self._spreads = samples.mean(axis=1, dtype=float), samples.std(axis=1, dtype=float) + 1e-6
        strengths, patterns = np.linalg.eigh(table := correlations(samples))
        rest = max(len(numbers) - tuning.PATTERNS, 1)
        strengths[:rest] = strengths[:rest].mean()
        self._precision = patterns / (strengths + tuning.NOISE) @ patterns.T
        misses = self._precision / np.diag(self._precision)[:, None]
        self._unexplained = np.sum(misses @ table * misses, axis=1)

    @property
    def oddest(self) -> int:
        """The frame that the others explain least."""
        return list(self._rows)[int(self._unexplained.argmax())]

    def target(self, number: int) -> Scan:
        row = self._rows[number]
        shares = -self._precision[row] / self._precision[row, row] * self._spreads[row] / self._spreads
        shares[row] = 0
        values = np.einsum("n,nzyx->zyx", shares.astype(np.float32), self._stack)
        return Scan(self._domain, values[None] + np.float32(self._means[row] - shares @ self._means), self._mask)

    def update(self, number: int, aligned: Scan) -> None:
        """The frames that follow then meet it in its new place. Otherwise two would only swap theirs."""
        self._stack[self._rows[number]] = aligned.channels[0]
