"""A sufficient test that a map's boundary doesn't cross itself. docs/methods/proof.md gives the argument."""

from collections.abc import Iterable

import numpy as np

from sitktopo.core.spline import Array, Spline

# Slicer's cubic has negative weights. Along one axis its values stay within this many times the range of its nodes,
# about their middle, and its slopes within that many times the range of their differences.
OVERSHOOT, SLOPE_OVERSHOOT = 1.25, 2.0


def boundary_is_one_to_one(spline: Spline) -> bool:
    """False means only that the test could not tell."""
    nodes, depth = spline.nodes, spline.overhang
    count = len(nodes.axes)
    # Within a face, and then within the whole.
    of_heights = OVERSHOOT ** (count - 1) if nodes.cubic else 1.0
    of_edges = [SLOPE_OVERSHOOT * OVERSHOOT ** (count - n) if nodes.cubic else 1.0 for n in (2, 1)]
    to_index = np.linalg.inv(np.reshape(nodes.steps, (3, 3)).T)[:count, : nodes.grid.dimension]

    def in_indices(vectors: Array) -> Array:
        return np.einsum("ac,czyx->azyx", to_index, np.moveaxis(vectors, -1, 0).astype(float, order="C"))

    # A face depends on as many layers of nodes as the order. Each pair of faces is the near and the far one.
    layers = [
        [(*(slice(None),) * (2 - axis), part) for part in (slice(depth), slice(-depth, None))] for axis in range(count)
    ]
    faces = [[in_indices(nodes.vectors[layer]) for layer in pair] for pair in layers]
    edges = [_edges([face for pair in faces for face in pair], axis) for axis in range(count)]
    affine = np.stack([each.mean(axis=1) for each in edges], axis=1)
    if not np.linalg.cond(affine) < 1e6:
        return False
    straighten = np.linalg.inv(affine)
    largest = max(np.abs(face).max() for pair in faces for face in pair)
    if not _is_dominant(edges, straighten, largest, of_edges[0]):
        return False
    if all(_are_apart(faces[axis], axis, nodes.shape, straighten[axis], of_heights) for axis in range(count)):
        return True
    # A thin, bent slab's two sides overlap in extent. A path between them crosses the inside, whose edges then count.
    whole = in_indices(nodes.vectors)
    return _is_dominant((_edges([whole], axis) for axis in range(count)), straighten, np.abs(whole).max(), of_edges[1])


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


def _are_apart(faces: list[Array], axis: int, shape: tuple[int, ...], across: Array, overshoot: float) -> bool:
    def heights(face: Array, first: int) -> Array:
        positions = face + np.indices(face.shape[1:])[::-1][: len(face)]
        return np.array(_range(np.einsum("c,czyx->zyx", across, positions).ravel() + across[axis] * first, overshoot))

    near, far = faces
    low, high = heights(near, 0), heights(far, shape[2 - axis] - far.shape[3 - axis])
    return bool(high.min() - low.max() > 1e-6 * (1 + np.abs(high).max()))
