"""Cores: boxes that share no cell, and between them hold every cell that fails."""

import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo.blocks.budget import LEAST_SIDE, Budget
from sitktopo.blocks.state import Shelf
from sitktopo.core.box import Box
from sitktopo.core.field import Field
from sitktopo.jacobian.certificate import Certificate

# In nodes: how far beyond its core a repair may move nodes, at first.
HALO = 8


class Core(NamedTuple):
    box: Box
    failing: int

    @property
    def name(self) -> str:
        return "_".join(map(str, self.box.start))


def find_cores(budget: Budget, shelf: Shelf, block: Field, certificate: Certificate) -> tuple[int, list[Core]]:
    """A block's checksum and its cores. Each one's failing cells are left on the shelf."""
    cells, cores = block.in_whole(certificate.failing_with_rim), []
    for box, own in _split(np.array(np.unravel_index(cells, budget.shape), np.int32), budget) if len(cells) else ():
        cores.append(Core(box, own.shape[1]))
        shelf.save(cores[-1].name, cells=np.ravel_multi_index(tuple(own), budget.shape))
    return checksum(block), cores


def checksum(block: Field) -> int:
    """It shows whether the input is still the same."""
    return zlib.crc32(block.vectors.data)


def _split(indices: NDArray[np.int32], budget: Budget) -> Iterator[tuple[Box, NDArray[np.int32]]]:
    """Cut until each part suits the budget, near the middle, where the fewest cells fail."""
    box = Box.of(indices.min(axis=1), np.minimum(indices.max(axis=1) + 2, budget.shape))
    window, axis = box.grown(HALO, budget.shape), int(np.argmax(box.shape))
    side = box.shape[axis] - 1
    # Where many cells fail, so do many in the halo.
    if side <= LEAST_SIDE or budget.suits(window.nodes, indices.shape[1] * min(window.nodes / box.nodes, 2)):
        yield box, indices
        return
    counts, third = np.bincount(indices[axis] - box.start[axis]), side // 3
    places = np.arange(third, side - third)
    cut = places[np.argmin((counts[places - 1] + counts[places]) * side + np.abs(places - side / 2))]
    is_before = indices[axis] < box.start[axis] + cut
    yield from _split(indices[:, is_before], budget)
    yield from _split(indices[:, ~is_before], budget)
