"""A sufficient test that a map's boundary doesn't cross itself. docs/methods/proof.md gives the argument."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sitktopo.core.field import Field
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import PIECE_ITEMS

# Slicer's cubic has negative weights. Along one axis its values stay within this many times the range of its nodes,
# about their middle, and its slopes within that many times the range of their differences.
OVERSHOOT, SLOPE_OVERSHOOT = 1.25, 2.0


@dataclass(frozen=True)
class Outline:
    """What the test needs of a boundary, in indices, one point a column. Any points with a larger hull will do."""

    # For each axis: the deformed edges along it, their sum and their number, and the near and the far face's nodes.
    edges: list[Array]
    sums: Array
    counts: Array
    faces: list[list[Array]]
    largest: float

    @classmethod
    def of(cls, spline: Spline) -> "Outline":
        """That of a block leaves out the seams."""
        nodes, depth, count = spline.nodes, spline.overhang, len(spline.nodes.axes)
        moves, faces = [], [[np.empty((count, 0))] * 2 for _ in range(count)]
        # A face depends on as many layers of nodes as the order.
        for axis, side in np.argwhere(nodes.outer_faces.T[::-1]):
            skipped = np.arange(3) == 2 - axis
            first = side * skipped * (np.array(nodes.shape) - depth)
            end = np.where(skipped, first + depth, nodes.shape)
            moves.append(_in_indices(nodes, nodes.vectors[tuple(map(slice, first, end))]))
            indices = np.indices(moves[-1].shape[1:]) + (first + nodes.start)[:, None, None, None]
            faces[axis][side] = (moves[-1] + indices[::-1][:count]).reshape(count, -1)
        return cls._along(moves or [np.empty((count, 0, 0, 0))], faces)

    @classmethod
    def inside(cls, nodes: Field, summary: "Callable[[Outline], Outline]" = lambda outline: outline) -> "Outline":
        """With all of the field's edges, and no faces. The summary is taken of a few planes at a time."""
        count, step = len(nodes.axes), max(PIECE_ITEMS // nodes.vectors[0].size, 1)
        none = [[np.empty((count, 0))] * 2] * count
        slabs = (nodes.vectors[z : z + step + 1] for z in range(0, nodes.cell_shape[0], step))
        return cls.joined([summary(cls._along([_in_indices(nodes, slab)], none)) for slab in slabs])

    @classmethod
    def _along(cls, moves: list[Array], faces: list[list[Array]]) -> "Outline":
        edges = [_edges(moves, axis) for axis in range(len(faces))]
        sums, counts = np.stack([each.sum(axis=1) for each in edges], axis=1), [each.shape[1] for each in edges]
        return cls(edges, sums, np.array(counts), faces, max(np.abs(each).max(initial=0) for each in moves))

    @classmethod
    def joined(cls, parts: Sequence["Outline"]) -> "Outline":
        axes = range(len(parts[0].edges))
        return cls(
            [np.hstack([part.edges[axis] for part in parts]) for axis in axes],
            np.sum([part.sums for part in parts], axis=0),
            np.sum([part.counts for part in parts], axis=0),
            [[np.hstack([part.faces[axis][side] for part in parts]) for side in range(2)] for axis in axes],
            max(part.largest for part in parts),
        )

    def boxed(self) -> "Outline":
        """With each set of points replaced by the corners of its bounding box."""
        return replace(self, edges=list(map(_box, self.edges)), faces=[list(map(_box, pair)) for pair in self.faces])

    def is_one_to_one(self, inside: "Callable[[], Outline]", cubic: bool = False) -> bool:
        """False means only that the test could not tell."""
        count = len(self.edges)
        # Within a face, and then within the whole.
        of_heights = OVERSHOOT ** (count - 1) if cubic else 1.0
        of_edges = [SLOPE_OVERSHOOT * OVERSHOOT ** (count - n) if cubic else 1.0 for n in (2, 1)]
        if not np.linalg.cond(affine := self.sums / self.counts) < 1e6:
            return False
        straighten = np.linalg.inv(affine).astype(float)
        if not _is_dominant(self.edges, straighten, self.largest, of_edges[0]):
            return False
        if all(_are_apart(self.faces[axis], straighten[axis], of_heights) for axis in range(count)):
            return True
        # A thin, bent slab's sides overlap in extent. A path between them crosses the inside, whose edges then count.
        whole = inside()
        return _is_dominant(whole.edges, straighten, whole.largest, of_edges[1])


def boundary_is_one_to_one(spline: Spline) -> bool:
    """False means only that the test could not tell."""
    return Outline.of(spline).is_one_to_one(lambda: Outline.inside(spline.nodes), spline.nodes.cubic)


def _in_indices(nodes: Field, vectors: Array) -> Array:
    to_index = np.linalg.inv(np.reshape(nodes.steps, (3, 3)).T)[: len(nodes.axes), : nodes.grid.dimension]
    return np.einsum("ac,czyx->azyx", to_index, np.moveaxis(vectors, -1, 0).astype(float, order="C"))


def _box(points: Array) -> Array:
    if not points.size:
        return points
    return np.array(list(itertools.product(*zip(points.min(axis=1), points.max(axis=1), strict=True)))).T


def _edges(blocks: list[Array], axis: int) -> Array:
    """The deformed edges along an axis, one a column."""
    edges = np.concatenate([np.diff(block, axis=3 - axis).reshape(len(block), -1) for block in blocks], axis=1)
    edges[axis] += 1
    return edges


def _range(values: Array, overshoot: float) -> tuple[Array, Array]:
    low, high = values.min(axis=-1), values.max(axis=-1)
    beyond = (overshoot - 1) / 2 * (high - low)
    return low - beyond, high + beyond


def _is_dominant(edges: Iterable[Array], straighten: Array, largest: float, overshoot: float) -> bool:
    """Whether each axis's least advance outweighs the others' greatest drift: an M-matrix, by its leading minors."""
    columns = []
    for axis, own in enumerate(edges):
        low, high = _range(np.einsum("ac,cn->an", straighten, own), overshoot)
        columns.append(-np.maximum(-low, high))
        columns[-1][axis] = low[axis]
    # Far more than the rounding of the edges.
    comparison = np.array(columns) - 1e-9 * (1 + largest) * np.abs(straighten).sum()
    scale = np.abs(comparison).max()
    return all(np.linalg.det(comparison[:n, :n] / scale) > 1e-9 for n in range(1, len(columns) + 1))


def _are_apart(faces: list[Array], across: Array, overshoot: float) -> bool:
    low, high = (np.array(_range(np.einsum("c,cn->n", across, face), overshoot)) for face in faces)
    return bool(high.min() - low.max() > 1e-6 * (1 + np.abs(high).max()))
