"""The certificate and the corrector, for a batch of flows. Both work on the CPU, whatever the flows' device."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from sitktopo.errors import TopologyError
from sitktopo.filters.certification import TopologyCertificationFilter
from sitktopo.filters.correction.field import DisplacementFieldTopologyCorrectionFilter
from sitktopo.io.arrays import ArrayField
from sitktopo.report import TopologyReport
from sitktopo.torch.batches import Batch


def certify(
    flow: Tensor,
    minimum_jacobian: float = 0.0,
    maximum_jacobian: float = math.inf,
    *,
    convention: str = "voxel",
    spacing: Sequence[float] | None = None,
) -> list[TopologyReport]:
    """Prove for each item that minimum_jacobian < J < maximum_jacobian everywhere, or find a point where that fails.

    Args:
        flow: A batch of flows, N,C,X,Y[,Z], on any device.
        minimum_jacobian: J must stay above this. The default is 0.
        maximum_jacobian: J must stay below this. By default there is no limit.
        convention: What the vectors mean. The default is "voxel". The others, such as "grid-sample", have C last.
        spacing: The distance between nodes along each spatial axis. By default lengths are in voxels.

    Returns:
        A `TopologyReport` for each item.

    Raises:
        InputError: The flow or the bounds can't be used, or the flow holds NaN.

    Example:
        >>> import torch
        >>> flow = torch.zeros(2, 2, 8, 8)
        >>> flow[1, 0, 3, 3] = 1.5  # past its neighbour
        >>> [report.verdict for report in certify(flow)]
        ['certified', 'violated']
    """
    batch, reports = Batch.of(flow, convention, spacing), []
    proof = TopologyCertificationFilter().SetMinimumJacobian(minimum_jacobian).SetMaximumJacobian(maximum_jacobian)
    for number, item in enumerate(flow.detach()):
        with _naming(number):
            reports.append(proof.Execute(_as_array(item, batch).image))
    return reports


def correct(
    flow: Tensor,
    minimum_jacobian: float = 0.01,
    maximum_jacobian: float = math.inf,
    *,
    convention: str = "voxel",
    spacing: Sequence[float] | None = None,
) -> Tensor:
    """Return the nearest flows for which minimum_jacobian < J < maximum_jacobian is proved everywhere.

    The gradient goes straight through, as if nothing had moved.

    Args:
        flow: A batch of flows, N,C,X,Y[,Z], on any device.
        minimum_jacobian: J must stay above this. The default is 0.01.
        maximum_jacobian: J must stay below this. By default there is no limit.
        convention: What the vectors mean. The default is "voxel". The others, such as "grid-sample", have C last.
        spacing: The distance between nodes along each spatial axis, by which nearness is measured. The default is 1.

    Returns:
        A new tensor of the flow's shape, type and device, certified in that type.

    Raises:
        InputError: The flow or the bounds can't be used, or the flow holds NaN.
        CorrectionError: No certified result was found.

    Example:
        >>> import torch
        >>> flow = torch.zeros(1, 2, 8, 8)
        >>> flow[0, 0, 3, 3] = 1.5  # past its neighbour
        >>> certify(correct(flow))[0].certified
        True
    """
    batch, correction = Batch.of(flow, convention, spacing), DisplacementFieldTopologyCorrectionFilter()
    correction.SetMinimumJacobian(minimum_jacobian).SetMaximumJacobian(maximum_jacobian)
    corrected = torch.empty_like(flow)
    for number, item in enumerate(flow.detach()):
        with _naming(number):
            array: Any = _as_array(item, batch)
            corrected[number] = torch.from_numpy(array.holding(correction.Execute(array)))
    return _StraightThrough.apply(flow, corrected)


class _StraightThrough(torch.autograd.Function):
    """Adding a detached difference would round the result, and could undo its proof."""

    @staticmethod
    def forward(context: Any, flow: Tensor, corrected: Tensor) -> Tensor:
        return corrected.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None


def _as_array(item: Tensor, batch: Batch) -> ArrayField:
    kind = torch.promote_types(item.dtype, torch.float32)

    def coarsened(values: NDArray[Any]) -> Any:
        return torch.from_numpy(values).to(item.dtype).to(kind).numpy()

    array = ArrayField.of(item.cpu().to(kind).numpy(), batch.convention, batch.layout, batch.grid, None, batch.encoding)
    array.coarsened = None if kind == item.dtype else coarsened
    return array


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except TopologyError as error:
        error.args = (f"Item {number}: {error}",)
        raise
