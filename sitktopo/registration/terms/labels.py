"""Outlines as a term. Labels that lie apart share a code, so four channels serve any number of them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sitktopo.registration import tuning
from sitktopo.registration.domain import ImageDomain, Scan
from sitktopo.registration.level import Level
from sitktopo.registration.metrics.ssd import SquaredDifferences
from sitktopo.registration.pyramid import level_domain, shrink
from sitktopo.registration.terms.images import ImageTerm

CHANNELS = 4
# The background, and a step either way along each channel.
CODES = np.vstack([np.zeros(CHANNELS), np.eye(CHANNELS), -np.eye(CHANNELS)]).astype(np.float32)
# In voxels: the distances at which two labels count as neighbours.
NEIGHBOURHOODS = (2, 4, 8, 16, 32)


@dataclass(frozen=True)
class Labels:
    """Each side's voxels hold a row of `CODES`."""

    fixed: NDArray[np.uint8]
    moving: NDArray[np.uint8]
    fixed_domain: ImageDomain
    moving_domain: ImageDomain

    @classmethod
    def of(cls, maps: list[NDArray[Any]], shared: NDArray[Any], domains: list[ImageDomain]) -> Self:
        """Of two label maps, of which only the sorted labels `shared` count."""
        numbered = [_numbered(each, shared) for each in maps]
        colours = _colours(sum(_contacts(each, len(shared) + 1) for each in numbered))
        return cls(colours[numbered[0]], colours[numbered[1]], *domains)

    def on(self, level: Level) -> ImageTerm:
        problem, domain = level.problem, level.domain
        affine = problem.onward.affine
        scale = abs(np.linalg.det(affine[:3, :3])) ** (1 / domain.dimension)
        reduced = level_domain(self.moving_domain, domain.finest * scale)
        fixed = self._coded(level, self.fixed, self.fixed_domain, domain)
        moving = self._coded(level, self.moving, self.moving_domain, reduced)
        weights = (1.0,) * len(fixed.channels)
        own = replace(problem, fixed=fixed, moving=moving, affine=affine, weights=weights, terms=(), carried=None)
        if (start := problem.onward.on(problem.workers, domain)) is not None:
            own = own.warped_by(start)
        return ImageTerm(Level(own.measured_by(SquaredDifferences)), tuning.LABEL_WEIGHT)

    def _coded(self, level: Level, colours: NDArray[np.uint8], own: ImageDomain, domain: ImageDomain) -> Scan:
        out = domain.zeros(min(int(self.fixed.max()), CHANNELS))
        for channel, values in zip(out, CODES.T, strict=False):
            channel[...] = shrink(level.workers, Scan(own, values[colours][None]), domain).channels[0]
        return Scan(domain, out)


def _numbered(labels: NDArray[Any], shared: NDArray[Any]) -> NDArray[np.unsignedinteger]:
    """From 1, with 0 for all else."""
    out = np.empty(labels.shape, np.min_scalar_type(len(shared)))
    for plane, target in zip(labels, out, strict=True):
        places = np.searchsorted(shared, plane).clip(max=len(shared) - 1)
        target[...] = (places + 1) * (shared[places] == plane)
    return out


def _contacts(labels: NDArray[np.unsignedinteger], count: int) -> Any:
    """How much each two labels neighbour one another, as a sparse matrix. Coarser samples are fewer, and count less."""
    total = sparse.csr_array((count, count))
    for step in NEIGHBOURHOODS:
        for axis in range(3):
            sample = labels[::step, ::step, ::step].swapaxes(0, axis)
            differ = sample[1:] != sample[:-1]
            pairs = sample[1:][differ].astype(np.intp), sample[:-1][differ].astype(np.intp)
            total += sparse.csr_array((np.ones(len(pairs[0])), pairs), (count, count))
    return total + total.T


def _colours(contacts: Any) -> NDArray[np.uint8]:
    """The most crowded label chooses first, and takes the code that its neighbours have least, or else the rarest."""
    colours, used = np.zeros(contacts.shape[0], np.uint8), np.zeros(len(CODES))
    for label in np.argsort(-contacts.sum(axis=1)[1:], kind="stable") + 1:
        row = slice(*contacts.indptr[label : label + 2])
        clashes = np.bincount(colours[contacts.indices[row]], contacts.data[row], len(CODES))
        colours[label] = 1 + np.lexsort((used[1:], clashes[1:]))[0]
        used[colours[label]] += 1
    return colours
