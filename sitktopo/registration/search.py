"""A discrete search for large motion, which a descent can't reach: Siebert, Hansen and Heinrich, Fast 3D Registration
with Accurate Optimisation and Little Learning for Learn2Reg 2021."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.workers import over_rows
from sitktopo.registration import operators, tuning
from sitktopo.registration.domain import ImageDomain, Volume
from sitktopo.registration.level import Coarse, Problem
from sitktopo.registration.metrics.base import TINY
from sitktopo.registration.metrics.mind import SelfSimilarity
from sitktopo.registration.pyramid import level_domain, spacing_within

# The costs of this many offsets are held at the voxels' resolution at once.
BATCH = 32
# The kernel reads whole vectors, of at most this many voxels.
VECTOR = 16


def searched_start(problem: Problem) -> Coarse | None:
    """By the descriptors of a coarse copy. None for a scan so small that most offsets would lead outside."""
    domain = problem.fixed.domain
    if domain.size.max() < 4 * Search.reach:
        return None
    spacing = spacing_within(domain, tuning.SEARCHED_VOXELS[domain.dimension])
    described = problem.measured_by(SelfSimilarity).shrunk(spacing, tuning.GUIDE_DETAIL)
    return Coarse(described.fixed.domain, Search().solve(described))


@dataclass(frozen=True)
class Search:
    """Lengths are in the problem's mean voxels."""

    reach: float = tuning.SEARCH_REACH
    # The costs are averaged over a Gaussian window this wide, around nodes this far apart.
    window: float = tuning.SEARCH_WINDOW
    node_spacing: float = tuning.SEARCH_NODE_SPACING
    # The pull towards the neighbours' choice in each round, for a squared voxel, as a share of the mean cost.
    couplings: tuple[float, ...] = tuning.SEARCH_COUPLINGS
    # In nodes.
    smoothing: float = 1.0

    def solve(self, problem: Problem) -> Volume:
        """The displacement on the problem's fixed domain, by the squared differences of its channels."""
        domain, workers = problem.fixed.domain, problem.workers
        nodes = level_domain(domain, self.node_spacing * domain.unit)
        offsets = self._offsets(domain)
        costs = self._costs(problem, offsets, nodes)
        moves, scale = offsets * domain.relative_spacing, float(costs.mean()) + TINY
        chosen, wanted = nodes.zeros(3), nodes.zeros(3)
        taps = operators.gaussian(self.smoothing / nodes.relative_spacing)
        choose = partial(kernels.search.choose, costs=costs, moves=moves.astype(np.float32), wanted=wanted, out=chosen)
        for coupling in self.couplings:
            over_rows(workers, nodes.shape, partial(choose, coupling=coupling * scale))
            operators.convolve(workers, chosen, taps, wanted)
        wanted /= domain.relative_spacing[:, None, None, None]
        return operators.sample(workers, wanted, domain.indices_in(nodes), domain.zeros(3))

    def _offsets(self, domain: ImageDomain) -> NDArray[np.intc]:
        """Those within reach, the shortest first, so that a node without evidence stays where it is."""
        most = np.minimum(np.rint(self.reach / domain.relative_spacing), domain.size // 3).astype(int)
        offsets = np.indices(2 * most + 1).reshape(3, -1).T - most
        lengths = np.linalg.norm(offsets * domain.relative_spacing, axis=1)
        return offsets[np.argsort(lengths, kind="stable")[: np.sum(lengths <= self.reach + 0.5)]].astype(np.intc)

    def _costs(self, problem: Problem, offsets: NDArray[np.intc], nodes: ImageDomain) -> Volume:
        domain, workers, margin = problem.fixed.domain, problem.workers, int(np.abs(offsets).max())
        box = domain.padded(margin)
        box = ImageDomain((*box.shape[:2], box.shape[2] + VECTOR), box.to_physical)
        moving = problem.warped_onto(box)
        assert moving.mask is not None
        weight = 1 if problem.fixed.mask is None else problem.fixed.mask
        offsets = offsets + (margin * (domain.size > 1)).astype(np.intc)
        costs, batch, smooth = nodes.zeros(len(offsets)), domain.zeros(BATCH), domain.zeros(BATCH)
        # Leaving the moving scan costs as much as staying in place does.
        unmatched = ((problem.warp(None).channels - problem.fixed.channels) ** 2).mean(axis=0)
        taps = operators.gaussian(self.window / domain.relative_spacing)
        measure = partial(
            kernels.search.costs,
            fixed=problem.fixed.channels,
            moving=moving.channels,
            counted=moving.mask,
            unmatched=unmatched,
        )
        for first in range(0, len(offsets), BATCH):
            some = offsets[first : first + BATCH]
            over_rows(workers, domain.shape, partial(measure, offsets=some, out=batch))
            batch *= weight
            operators.convolve(workers, batch[: len(some)], taps, smooth)
            operators.sample(workers, smooth[: len(some)], nodes.indices_in(domain), costs[first : first + BATCH])
        return costs
