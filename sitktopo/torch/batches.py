"""What a tensor of flows means."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.io.arrays import Layout, spacing_of
from sitktopo.io.conventions import Convention, Encoding
from sitktopo.io.registry import CONVENTIONS, choices, convention_named


@dataclass(frozen=True)
class Batch:
    """How each of its items holds a field."""

    convention: Convention
    layout: Layout
    grid: Grid
    encoding: Encoding

    @classmethod
    def of(cls, flow: torch.Tensor, name: str, spacing: Sequence[float] | None) -> "Batch":
        convention, spacing = convention_named("The convention", name), spacing_of("The spacing", spacing)
        usable = [each for each in CONVENTIONS.values() if each.in_voxels or each.takes_spacing]
        if convention is None or convention not in usable:
            raise InputError(f"A tensor has no header, so its convention must be one of these:{choices(*usable)}")
        if not (spacing or convention.in_voxels):
            raise InputError(f"The convention '{convention.name}' is in physical units, so give the spacing.")
        if not isinstance(flow, torch.Tensor) or not flow.is_floating_point():
            given = flow.dtype if isinstance(flow, torch.Tensor) else type(flow).__name__
            raise InputError(f"A flow is a tensor of floating-point numbers, not {given}.")
        shape, leads = tuple(flow.shape[1:]), convention.channels_may_lead
        size, count = (shape[1:], shape[:1]) if leads else (shape[:-1], shape[-1:])
        if count not in ((2,), (3,)) or count != (len(size),) or min(size) < 2:
            axes = "N,C,X,Y[,Z]" if leads else "N,X,Y[,Z],C"
            raise InputError(
                f"In the convention '{convention.name}' a flow has the shape {axes}, "
                f"with a component and at least 2 nodes for each spatial axis. This one has {tuple(flow.shape)}."
            )
        layout = Layout(shape, size[:: -1 if convention.z_first else 1], leads, convention.z_first)
        grid = layout.upright_grid(spacing)
        return cls(convention, layout, grid, convention.encoding(grid, None))

    def channels_first(self, flow: torch.Tensor) -> torch.Tensor:
        """A view."""
        return flow if self.layout.channels_first else flow.movedim(-1, 1)

    def to_edges(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """A deformed edge along axis a is the first matrix times the vectors' difference, plus column a of the second.

        Edges are in voxels, and all axes are in the tensor's own order.
        """
        order, to_voxels = list(self.layout.ordered(range(self.grid.dimension))), 1 / np.array(self.grid.spacing)
        by_index = np.eye(len(order)) + self.encoding.by_index / np.array(self.grid.spacing)[:, None]
        return (to_voxels[:, None] * self.encoding.by_vector)[order], by_index[np.ix_(order, order)]
