"""A differentiable hinge on each cell's Bernstein coefficients."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd.function import once_differentiable

from sitktopo.filters.common.inputs import limits_of
from sitktopo.filters.common.parameters import number_from, one_of
from sitktopo.torch.batches import Batch
from sitktopo.torch.coefficients import coefficients_of, rounding_of

REDUCTIONS = {"mean": torch.mean, "sum": torch.sum, "none": lambda penalties: penalties}
# A slab's cells. A processor's should stay in its cache, and any other device's should keep it busy.
CPU_CELLS, DEVICE_CELLS = 1 << 15, 1 << 18
# Where more than this share of a slab's cells offend, picking them out costs more than it saves.
SPARSE_SHARE = 0.5


def fold_penalty(
    flow: Tensor,
    minimum_jacobian: float = 0.01,
    maximum_jacobian: float = math.inf,
    reduction: str = "mean",
    *,
    convention: str = "voxel",
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Return how far the flow is from a proof that minimum_jacobian < J < maximum_jacobian everywhere.

    A cell's penalty is the mean distance by which its coefficients lie outside the bounds. Where it is zero, the cell
    is certified. It can be differentiated once.

    Args:
        flow: A batch of flows, N,C,X,Y[,Z], on any device.
        minimum_jacobian: J should stay above this. The default is 0.01.
        maximum_jacobian: J should stay below this. By default there is no limit.
        reduction: "mean", the default, or "sum" over all cells, or "none" for a tensor N,X-1,Y-1[,Z-1].
        convention: What the vectors mean. The default is "voxel". The others, such as "grid-sample", have C last.
        spacing: The distance between nodes along each spatial axis, which a convention in physical units needs.

    Returns:
        A tensor on the flow's device, of its type or at least float32.

    Raises:
        InputError: The flow or the bounds can't be used.

    Example:
        >>> import torch
        >>> flow = torch.zeros(1, 2, 8, 8)
        >>> float(fold_penalty(flow))
        0.0
        >>> flow[0, 0, 3, 3] = 1.5  # past its neighbour
        >>> bool(fold_penalty(flow) > 0)
        True
    """
    lower, upper = _checked(minimum_jacobian, maximum_jacobian, reduction)
    batch = Batch.of(flow, convention, spacing)
    return REDUCTIONS[reduction](_BySlabs.apply(batch.channels_first(flow), _Hinge(*batch.to_edges(), lower, upper)))


class FoldPenalty(torch.nn.Module):
    """`fold_penalty` as a module, with the same settings. Call it with a batch of flows.

    Example:
        >>> import torch
        >>> float(FoldPenalty(minimum_jacobian=0.1)(torch.zeros(2, 3, 4, 4, 4)))
        0.0
    """

    def __init__(
        self,
        minimum_jacobian: float = 0.01,
        maximum_jacobian: float = math.inf,
        reduction: str = "mean",
        *,
        convention: str = "voxel",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        self.minimum_jacobian, self.maximum_jacobian = _checked(minimum_jacobian, maximum_jacobian, reduction)
        self.reduction, self.convention, self.spacing = reduction, convention, spacing

    def forward(self, flow: Tensor) -> Tensor:
        """Return the flow's penalty."""
        bounds = self.minimum_jacobian, self.maximum_jacobian
        return fold_penalty(flow, *bounds, self.reduction, convention=self.convention, spacing=self.spacing)


def _checked(minimum: float, maximum: float, reduction: str) -> tuple[float, float]:
    one_of(*REDUCTIONS)("The reduction", reduction)
    lower = number_from(0)("The minimum Jacobian", minimum)
    upper = math.inf if maximum == math.inf else number_from(0)("The maximum Jacobian", maximum)
    limits_of(lower, upper)
    return lower, upper


@dataclass(frozen=True)
class _Hinge:
    by_difference: NDArray[np.float64]
    steps: NDArray[np.float64]
    lower: float
    upper: float

    def __call__(self, corners: Tensor) -> Tensor:
        """The penalties of cells whose vectors are indexed by component, then by each axis's side, then by cell."""
        edges = [self._edges(corners, axis) for axis in range(len(corners))]
        coefficients, rounding = coefficients_of(edges), rounding_of(edges)
        penalties = (self.lower + rounding - coefficients).relu().mean(0)
        if self.upper < math.inf:
            penalties = penalties + (coefficients - (self.upper - rounding)).relu().mean(0)
        return penalties

    def _edges(self, corners: Tensor, axis: int) -> Tensor:
        """Differences come first, since they are all but exact."""
        differences = corners.select(1 + axis, 1) - corners.select(1 + axis, 0)
        components = []
        for row, step in zip(self.by_difference.tolist(), self.steps[:, axis].tolist(), strict=True):
            ((source, factor),) = ((number, value) for number, value in enumerate(row) if value)
            own = differences[source] if factor == 1 else differences[source] * factor
            components.append(own + step if step else own)
        return torch.stack(components)


class _BySlabs(torch.autograd.Function):
    """It keeps no graph. The backward pass builds one a slab at a time, and only for the cells that offend."""

    @staticmethod
    def forward(context: Any, flow: Tensor, hinge: _Hinge) -> Tensor:
        kind = torch.promote_types(flow.dtype, torch.float32)
        penalties = flow.new_empty((len(flow), *(n - 1 for n in flow.shape[2:])), dtype=kind)
        for cells, nodes in _slabs(flow):
            penalties[cells] = hinge(_corners(flow[nodes].to(kind)))
        context.hinge = hinge
        context.save_for_backward(flow, penalties != 0)
        return penalties

    @staticmethod
    @once_differentiable
    def backward(context: Any, weights: Tensor) -> tuple[Tensor, None]:
        flow, offends = context.saved_tensors
        gradient = torch.zeros_like(flow, dtype=weights.dtype)
        for cells, nodes in _slabs(flow):
            share = 1 if flow.is_meta else float(offends[cells].float().mean())
            if not share:
                continue
            chosen = (..., *offends[cells].nonzero(as_tuple=True)) if share < SPARSE_SHARE else (...,)
            corners = _corners(flow[nodes].to(weights.dtype))[chosen].detach().requires_grad_()
            with torch.enable_grad():
                (by_corner,) = torch.autograd.grad(context.hinge(corners), corners, weights[cells][chosen])
            sums = _corners(gradient[nodes])
            # One corner at a time, since no two cells have the same node at the same corner.
            for sides in itertools.product((0, 1), repeat=len(corners)):
                sums[(slice(None), *sides)][chosen] += by_corner[(slice(None), *sides)]
        return gradient.to(flow.dtype), None


def _corners(flow: Tensor) -> Tensor:
    """A view, indexed by component, then by each axis's side, then by item and cell."""
    count, (items, components, *steps) = flow.shape[1], flow.stride()
    shape = (count, *(2,) * count, len(flow), *(n - 1 for n in flow.shape[2:]))
    return flow.as_strided(shape, (components, *steps, items, *steps))


def _slabs(flow: Tensor) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Each one's cells, and its nodes."""
    most, row = CPU_CELLS if flow.is_cpu else DEVICE_CELLS, math.prod(flow.shape[3:])
    rows = min(max(most // row, 1), flow.shape[2] - 1)
    items = max(most // (rows * row), 1)
    for item, first in itertools.product(range(0, len(flow), items), range(0, flow.shape[2] - 1, rows)):
        own = slice(item, item + items)
        yield (own, slice(first, first + rows)), (own, slice(None), slice(first, first + rows + 1))
