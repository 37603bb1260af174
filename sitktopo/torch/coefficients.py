"""The Bernstein coefficients of J in each cell, in torch's own operations. J lies between their least and greatest.

No matrix product is used, since a device may round one's operands to fewer bits.
"""

import torch
from torch import Tensor

# A coefficient's rounding error is below this many epsilons times the product of the longest edges along each axis.
ROUNDINGS = 128
# That leaves room for the certificate's own allowance, which is the larger one in double precision.
LEAST_ROUNDING = 2.0**-32


def coefficients_of(edges: list[Tensor]) -> Tensor:
    """27 for each cell, or in a plane 4, with the last axis's index running fastest.

    Each axis has a tensor of the cells' edges along it. It is indexed by the component, then by the edge's side on each
    other axis, then by the cell.
    """
    if len(edges) == 2:
        x, y = edges[0][:, None], edges[1][:, :, None]
        return torch.addcmul(x[0] * y[1], x[1], y[0], value=-1).flatten(0, 1)
    # Each product is indexed by component, x, y and z. Two factors that are linear along an axis make a quadratic.
    along_x, along_y, along_z = edges[0], edges[1][:, :, None], edges[2][:, :, :, None]
    first, last = (_cross(along_y[:, side], along_z[:, side]) for side in (0, 1))
    middle = (_cross(along_y[:, 0], along_z[:, 1]) + _cross(along_y[:, 1], along_z[:, 0])) / 2
    normals = torch.stack([first, middle, last], 1)
    out = normals.new_zeros(3, 3, 3, *normals.shape[4:])
    for y in (0, 1):
        for z in (0, 1):
            for c in range(3):
                out[:, y : y + 2, z : z + 2].addcmul_(normals[c], along_x[c, y, z])
    out[:, 1] /= 2
    out[:, :, 1] /= 2
    return out.flatten(0, 2)


def rounding_of(edges: list[Tensor]) -> Tensor:
    """For each cell, more than its coefficients' error."""
    bound = max(ROUNDINGS * torch.finfo(edges[0].dtype).eps, LEAST_ROUNDING)
    for each in edges:
        bound = bound * (each.detach().abs().amax(tuple(range(len(edges)))) + 1)
    return bound


def _cross(a: Tensor, b: Tensor) -> Tensor:
    return torch.stack([torch.addcmul(a[c - 2] * b[c - 1], a[c - 1], b[c - 2], value=-1) for c in range(3)])
