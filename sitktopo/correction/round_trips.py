"""The round trips through a field and its inverse, as the least-change kernel weighs them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo.core.field import Field

# Where a forward node lands in the inverse's grid, and its own displacement.
LANDING = np.dtype([("cell", np.intp), ("place", float, 3), ("displacement", float, 3)], align=True)


class RoundTrips(NamedTuple):
    """`origin` is the inverse's, from the forward field's. `weight` is that of a miss of one voxel."""

    forward: Field
    affine_steps: list[float]
    origin: NDArray[np.float64]
    landings: NDArray[Any]
    weight: float = 3.0
    # A forward node's trip counts for less. Where points were crushed together it can't be short, whatever it costs.
    forward_share: float = 0.005


def landings_of(forward: Field, nodes: NDArray[np.intp], inverse: Field) -> NDArray[Any]:
    """Of these forward nodes, in the order of their cells."""
    ends = forward.grid.points(forward.grid_indices(forward.indices(nodes))) + forward.nodes[nodes]
    indices = np.zeros((len(nodes), 3))
    indices[:, : len(inverse.axes)] = np.linalg.solve(inverse.grid.matrix, (ends - inverse.grid.origin).T)[
        inverse.axes
    ].T
    corners = indices.astype(np.intp).clip(0, np.array(inverse.cell_shape[::-1]) - 1)
    landings = np.zeros(len(nodes), LANDING)
    landings["cell"], landings["place"] = np.ravel_multi_index(corners.T[::-1], inverse.shape), indices - corners
    landings["displacement"][:, : forward.grid.dimension] = forward.nodes[nodes]
    return landings[np.argsort(landings["cell"], kind="stable")]
