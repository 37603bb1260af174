"""What a job needs of memory, and the blocks into which a budget cuts a field. The workers have no say in either."""

import itertools
import math
import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.box import Box
from sitktopo.core.machine import require_memory, usable_memory
from sitktopo.errors import InputError
from sitktopo.io.stores import FieldStore

USUAL_MEMORY = 2 * 10**9
# Larger blocks would gain nothing, and share out badly among workers.
MOST_NODES = 8_000_000
# A block is never planned with fewer cells along an axis.
LEAST_SIDE = 8
BYTES_A_FAILING_CELL, BYTES_A_JOB = 500, 4000


class BudgetError(InputError):
    """The work doesn't fit the memory that it was given."""


def memory_size(name: str, value: Any) -> Any:
    """In bytes, from those or from a text such as "500MB" or "2 GiB"."""
    if value is None:
        return None
    size = float(value) if isinstance(value, numbers.Real) else math.nan
    if isinstance(value, str) and (found := re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", value.strip().lower())):
        size = float(found[1]) * (1024 if found[3] else 1000) ** (1 + "kmgt".index(found[2]))
    if not 1 <= size < math.inf:
        raise InputError(f"{name} must be a size with its unit, such as 500MB or 2GB, not {value!r}.")
    return int(size)


def shown(size: float) -> str:
    """As `memory_size` reads it, rounded up."""
    unit, name = next(((unit, name) for unit, name in ((1e9, "GB"), (1e6, "MB")) if size >= 10 * unit), (1e3, "kB"))
    return f"{math.ceil(size / unit)}{name}"


@dataclass(frozen=True)
class Budget:
    """`memory` is for all the jobs that run in one process. A job is planned for half, so that two run at once."""

    memory: int
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    chunk_bytes: int
    vector_bytes: int

    @classmethod
    def of(cls, store: FieldStore, memory: int | None) -> Self:
        # A power of two, so that a rerun on a small machine gets the same blocks.
        memory = memory or min(USUAL_MEMORY, 1 << (usable_memory() // 2).bit_length() >> 1)
        form, nodes = store.form, math.prod(store.form.shape)
        budget = cls(memory, form.shape, form.in_nodes(store.chunks), store.chunk_bytes, form.vector_bytes)
        # A header can claim any size, since absent chunks take no room.
        count = max(nodes / MOST_NODES, 2 * budget.need(nodes) / memory)
        require_memory(count * BYTES_A_JOB, f"Listing the blocks of a field of size {form.grid.size}")
        return budget

    def need(self, nodes: int, failing: float = 0) -> int:
        """The more of what reading takes, and what the corrector takes at worst."""
        return max(nodes * self.vector_bytes + 2 * self.chunk_bytes, self._to_correct(nodes, failing))

    def suits(self, nodes: int, failing: float = 0) -> bool:
        """Whether a job of this size is as small as planned. Large chunks may take the other half."""
        return self._to_correct(nodes, failing) <= self.memory / 2 and self.need(nodes, failing) <= self.memory

    def blocks(self, halo: int = 0) -> list[Box]:
        """They share their faces, and no cell. Each leaves room for a halo."""
        shape = np.array(self.shape)

        def nodes(sides: NDArray[np.int_]) -> int:
            return math.prod(np.minimum(sides + 1 + 2 * halo, shape).tolist())

        def fits(sides: NDArray[np.int_]) -> bool:
            return nodes(sides) <= MOST_NODES and self.suits(nodes(sides))

        cuts = _cuts(shape - 1, np.add(self.chunks, 2 * LEAST_SIDE), LEAST_SIDE, fits)
        self._require(self.need(nodes(np.array([np.diff(line).max() for line in cuts]))))
        return [Box.of(start, np.add(stop, 1)) for start, stop in _pieces(cuts)]

    def chunk_runs(self, chunks: tuple[int, ...]) -> list[Box]:
        """Boxes of whole chunks of this shape, which can be written at once."""
        size = math.prod(chunks)
        self._require(self.need_to_write(size, chunks))

        def fits(sides: NDArray[np.int_]) -> bool:
            return size * sides.prod() <= MOST_NODES and self.suits(int(size * sides.prod()))

        cuts = _cuts(-(-np.array(self.shape) // chunks), np.ones(3), 1, fits)
        return [
            Box.of(np.multiply(start, chunks), np.minimum(np.multiply(stop, chunks), self.shape))
            for start, stop in _pieces(cuts)
        ]

    def need_to_write(self, nodes: int, chunks: tuple[int, ...]) -> int:
        return (nodes + 2 * math.prod(chunks)) * self.vector_bytes

    def _to_correct(self, nodes: int, failing: float) -> int:
        return int(nodes * (4 * self.vector_bytes + 16) + failing * BYTES_A_FAILING_CELL)

    def _require(self, need: int) -> None:
        if need > self.memory:
            raise BudgetError(
                f"With chunks of {shown(self.chunk_bytes)}, even the smallest block needs {shown(need)} of memory, and "
                f"the limit is {shown(self.memory)}. Raise it, as in --memory {shown(2 * need)}, or use smaller chunks."
            )


def _cuts(
    extent: NDArray[np.int_], grain: NDArray[Any], least: int, fits: Callable[[NDArray[np.int_]], bool]
) -> list[NDArray[np.int_]]:
    """Equal steps along each axis. A cut rereads the chunks that it meets, so it goes where they are thinnest."""
    counts = np.ones(3, int)
    while not fits(sides := -(-extent // counts)) and (sides > least).any():
        counts[np.where(sides > least, sides / grain, 0).argmax()] += 1
    return [np.arange(count + 1) * length // count for count, length in zip(counts, extent, strict=True)]


def _pieces(cuts: list[NDArray[np.int_]]) -> list[tuple[Any, ...]]:
    """The first and the last corner of each."""
    return [tuple(zip(*ends, strict=True)) for ends in itertools.product(*map(itertools.pairwise, cuts))]
