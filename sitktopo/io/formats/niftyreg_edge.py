"""Beyond a field or a cubic spline, NiftyReg repeats the displacements of the edge, where ITK would move nothing."""

import math
from dataclasses import replace

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.chain import Linear
from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.core.spline import Array, Spline
from sitktopo.toolkits.transforms import TransformInput, transform_of


def missing_nodes(grid: Grid, points: Array, reach: Array | float, is_spline: bool) -> NDArray[np.int_]:
    """For each axis, how many nodes are lacking at either end, if the domain ends `reach` steps past the outer ones."""
    indices = np.linalg.solve(grid.matrix, (points - grid.origin).T)
    added = np.ceil(np.stack([-indices.min(axis=1), indices.max(axis=1) - grid.size + 1]) - reach).clip(0).T
    if is_spline and grid.dimension == 2:
        # There NiftyReg moves nothing before the first control point.
        added[:, 0] = added[:, 0].clip(max=1)
    if added.any():
        count = math.prod(map(int, added.sum(axis=1) + grid.size))
        require_memory((300 if is_spline else 60) * count, "Carrying NiftyReg's edge on to places so far beyond it")
    return np.asarray(added, int)


def widened(moves: Field, added: NDArray[np.int_]) -> Field:
    grid = moves.grid
    wider = np.pad(moves.nodes.reshape(*grid.shape, -1), [*added[::-1], (0, 0)], "edge")
    return Field(wider, replace(grid, size=wider.shape[-2::-1], origin=tuple(grid.points(-added[:, 0]).tolist())))


def reaching(transform: sitk.Transform, points: Array) -> sitk.Transform:
    """One file's transform, carried on until it holds these fixed points."""
    whole = TransformInput(transform).composite
    if not whole.deformable or points.shape[1] != whole.dimension or not len(points):
        return transform
    part = whole.deformable[0]
    if isinstance(part, Spline) and part.order != 3:
        return transform
    nodes, is_spline = (part.nodes, True) if isinstance(part, Spline) else (part, False)
    # ITK itself holds a field's edge for half a voxel.
    added = missing_nodes(nodes.grid, whole.lead_in.apply(points), -1 if is_spline else 0.499, is_spline)
    if not added.any():
        return transform
    wider = Spline(widened(nodes, added), 3) if is_spline else widened(nodes, added)
    return transform_of([each if isinstance(each, Linear) else wider for each in whole.parts])
