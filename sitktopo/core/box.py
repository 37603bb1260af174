"""A box of a field's nodes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Box(NamedTuple):
    """The nodes from `start` up to `stop`, in the kernels' layout, z first. Its cells are those between them."""

    start: tuple[int, ...]
    stop: tuple[int, ...]

    @classmethod
    def of(cls, start: ArrayLike, stop: ArrayLike) -> "Box":
        return cls(tuple(np.asarray(start).tolist()), tuple(np.asarray(stop).tolist()))

    @classmethod
    def around(cls, boxes: Sequence["Box"]) -> "Box":
        return cls.of(np.min([box.start for box in boxes], axis=0), np.max([box.stop for box in boxes], axis=0))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(end - first for first, end in zip(self.start, self.stop, strict=True))

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    def grown(self, margin: int, whole: Sequence[int]) -> "Box":
        """Within a field of that shape."""
        return Box.of(np.maximum(np.subtract(self.start, margin), 0), np.minimum(np.add(self.stop, margin), whole))

    def meets(self, boxes: NDArray[Any]) -> NDArray[np.bool_]:
        """Which of these, given as one array, share a node with it."""
        boxes = boxes.reshape(-1, 2, 3)
        return np.asarray(((boxes[:, 0] < self.stop) & (boxes[:, 1] > self.start)).all(axis=1))

    def own_numbers(self, nodes: NDArray[np.intp], whole: Sequence[int]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
        """Of nodes of the whole field: the numbers in the box of those that it holds, and which those are."""
        indices = np.array(np.unravel_index(nodes, whole)) - np.array(self.start)[:, None]
        held = ((indices >= 0) & (indices < np.array(self.shape)[:, None])).all(axis=0)
        return np.ravel_multi_index(tuple(indices[:, held]), self.shape), held
