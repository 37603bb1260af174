"""Where each frame lies in the series' common space, and how that space is moved."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sitktopo.core.workers import Workers
from sitktopo.registration import operators
from sitktopo.registration.domain import ImageDomain, Matrix, Scan, Volume
from sitktopo.registration.level import Coarse, Problem
from sitktopo.registration.motions import Family, Motions

INVERSION_STEPS = 30


class Placement(NamedTuple):
    """A point of the common space goes by any bend, and then by `affine`, to its place in a frame."""

    affine: Matrix = operators.IDENTITY
    bend: Coarse | None = None

    def on(self, workers: Workers, domain: ImageDomain) -> Volume:
        """The bend on any level."""
        if self.bend is None:
            return domain.zeros(3)
        return operators.transfer(workers, self.bend.displacement, self.bend.domain, domain)

    def warp(self, pair: Problem) -> Scan:
        """The pair's moving scan, on its fixed domain."""
        return replace(pair, affine=self.affine).warp(self.bend and self.on(pair.workers, pair.fixed.domain))


def linear_mean(affines: Sequence[Matrix], family: Family, domain: ImageDomain) -> Matrix:
    return Motions(domain).nearest(np.mean(affines, axis=0), family, domain.centre)


def centred(
    placements: Mapping[int, Placement], on: Sequence[int], family: Family | None, domain: ImageDomain, workers: Workers
) -> dict[int, Placement]:
    """From the space in which the mean map of the frames `on` is the identity."""
    if family:
        back = np.linalg.inv(linear_mean([placements[n].affine for n in on], family, domain))
        return {n: Placement(each.affine @ back) for n, each in placements.items()}
    mean = sum((_whole(placements[n], domain, workers) for n in on), domain.zeros(3)) / np.float32(len(on))
    inverse, miss = domain.zeros(3), domain.zeros(3)
    for _ in range(INVERSION_STEPS):
        # Half steps converge even where the map triples a length.
        inverse -= np.float32(0.5) * operators.compose(workers, mean, inverse, miss)
    return {
        n: each._replace(
            bend=Coarse(domain, operators.compose(workers, each.on(workers, domain), inverse, domain.zeros(3)))
        )
        for n, each in placements.items()
    }


def _whole(placement: Placement, domain: ImageDomain, workers: Workers) -> Volume:
    """Both parts as one displacement."""
    matrix, indices = domain.indices_in(domain, placement.affine), np.indices(domain.shape, np.float32)[::-1]
    places = np.einsum("ab,bzyx->azyx", matrix[:3, :3], indices + placement.on(workers, domain))
    return (places + matrix[:3, 3, None, None, None] - indices).astype(np.float32)
