"""Splines as the solver holds them: in millimetres along the fixed domain's own axes, and before the affine map."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array, Spline, basis
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.registration import operators
from sitktopo.registration.domain import ImageDomain, Matrix, Volume
from sitktopo.registration.operators import Band
from sitktopo.report import TopologyReport

_UPRIGHT = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0)


def refuse_uncertified_start(start: TopologyReport, deformable: bool) -> None:
    """A constrained optimizer can only keep bounds that its start meets."""
    if start.certified:
        return
    (low, high), (lower, upper) = start.jacobian_range, start.bounds
    if deformable and high - low > 1e-6:
        raise InputError(
            f"The initial transform is not certified for {lower:g} < J < {upper:g}: its J ranges from {low:.4g} to "
            f"{high:.4g}. Repair it first, with BSplineTopologyCorrectionFilter or `sitktopo correct`."
        )
    raise InputError(
        f"The bounds exclude the start: it has J = {(low + high) / 2:.4g} everywhere, and they ask for "
        f"{lower:g} < J < {upper:g}, or as their images say. Widen them, or give a start within them."
    )


@dataclass(frozen=True)
class SplineDomain:
    """Local coordinates start at the centre of the fixed image's first voxel."""

    grid: Grid

    @property
    def to_physical(self) -> Matrix:
        domain = ImageDomain.of(self.grid)
        return domain.to_physical / [*domain.spacing, 1]

    @property
    def lengths(self) -> Array:
        """The image's, from edge to edge, along its long axes."""
        domain = ImageDomain.of(self.grid)
        return (domain.size * domain.spacing)[: domain.dimension]

    def zero_spline(self, order: int, spacing: Array, fine_patches: np.ndarray, coarsening: int) -> Spline:
        """Patches `coarsening` times as long as `spacing`, over fine ones that are centred on the image."""
        count = len(spacing)
        corner = (self.lengths - fine_patches * spacing - ImageDomain.of(self.grid).spacing[:count]) / 2
        size = -(-fine_patches // coarsening) + order
        origin = corner - (order - 1) / 2 * coarsening * spacing
        return _local(np.zeros((*size[::-1], 3)), size, coarsening * spacing, origin, order)

    def physical(self, spline: Spline, affine: Matrix) -> Spline:
        """The whole map. B-splines reproduce linear functions, so the affine part is exact."""
        count, order, local = self.grid.dimension, spline.order, spline.nodes.grid
        size, spacing, origin = list(local.size), list(local.spacing), list(local.origin)
        vectors = spline.nodes.vectors
        if count > len(spline.nodes.axes):
            # One slice of a volume gets one patch, as thick as itself.
            size[2], spacing[2] = order + 1, ImageDomain.of(self.grid).spacing[2]
            origin[2] = -order / 2 * spacing[2]
            vectors = np.broadcast_to(vectors, (order + 1, *vectors.shape[1:]))
        axes, offset = self.to_physical[:3, :3], self.to_physical[:3, 3]
        points = np.einsum("ca,zyxa->zyxc", axes, np.indices(size).T * spacing + origin) + offset
        moves = np.einsum("ca,zyxa->zyxc", (affine[:3, :3] - np.eye(3)), points) + affine[:3, 3]
        moves += np.einsum("ca,zyxa->zyxc", affine[:3, :3] @ axes, vectors)
        back = np.argsort(self.grid.axis_order)[:count]
        moves = moves.transpose(*(2 - np.argsort(self.grid.axis_order))[::-1], 3)[..., :count]
        counts, steps = (tuple(np.array(values)[back].tolist()) for values in (size, spacing))
        grid = Grid(counts, steps, tuple(points[0, 0, 0, :count].tolist()), self.grid.direction)
        return Spline(Field(np.ascontiguousarray(moves), grid), order)

    def local(self, spline: Spline) -> Spline:
        """A spline whose axes are the image's, in any order and sense."""
        count, grid = self.grid.dimension, spline.nodes.grid
        to_local = np.linalg.inv(self.to_physical)
        steps = to_local[:count, :count] @ grid.matrix
        along = np.abs(steps).argmax(axis=1)
        spacing = steps[range(count), along]
        if len(self.grid.long_axes) < count or not np.allclose(np.abs(steps).sum(axis=1), np.abs(spacing), 1e-5, 0):
            raise InputError(
                "The initial B-spline's axes must lie along the fixed image's, and a volume needs several slices. "
                "Make it with BSplineTransformInitializer, or use BSplineTopologyConstrainedOptimizer."
            )
        vectors = spline.nodes.vectors.reshape(*grid.shape, count).transpose(*(count - 1 - along)[::-1], count)
        vectors = np.flip(vectors, tuple(count - 1 - np.flatnonzero(spacing < 0)))
        size = np.array(grid.size)[along]
        origin = to_local[:count, :count] @ grid.origin + to_local[:count, 3] + np.minimum(spacing, 0) * (size - 1)
        vectors = np.einsum("ac,...c->...a", to_local[:3, :count], vectors)
        return _local(np.ascontiguousarray(vectors), size, np.abs(spacing), origin, spline.order)


def _local(vectors: Array, size: np.ndarray, spacing: Array, origin: Array, order: int) -> Spline:
    grid = Grid((*size.tolist(), 1)[:3], (*spacing.tolist(), 1.0)[:3], (*origin.tolist(), 0.0)[:3], _UPRIGHT)
    return Spline(Field(vectors, grid), order)


class Sampling:
    """A local spline's basis functions on the voxels of one level. They are zero outside its domain, as in ITK."""

    def __init__(self, spline: Spline, domain: ImageDomain, to_physical: Matrix, workers: Workers) -> None:
        self._workers, self._domain = workers, domain
        to_local, grid = np.linalg.solve(to_physical, domain.to_physical), spline.nodes.grid
        # By axis: the values, and the slopes per voxel.
        self._to_voxels: list[list[Band]] = []
        self._to_nodes: list[list[Band]] = []
        for axis, (voxels, count) in enumerate(zip(domain.size, grid.size, strict=True)):
            order, stride = spline.order * (count > 1), to_local[axis, axis] / grid.spacing[axis]
            places = np.arange(voxels) * stride + (to_local[axis, 3] - grid.origin[axis]) / grid.spacing[axis]
            places = places - (order - 1) / 2 if order else np.zeros(1)
            first = np.floor(places).clip(0, count - order - 1).astype(int)
            inside = np.abs(places - first - 0.5) <= 0.5 + 1e-9
            where = np.tile(np.arange(voxels), order + 1), (first + np.arange(order + 1)[:, None]).ravel()
            matrices = [
                sparse.csr_array(((np.array(weights) * inside * scale).ravel(), where), (voxels, count))
                for weights, scale in zip(basis(order, places - first), (1, stride), strict=True)
            ]
            self._to_voxels.append([Band.of(matrix) for matrix in matrices])
            self._to_nodes.append([Band.of(matrix.T) for matrix in matrices])

    @property
    def bands(self) -> list[Band]:
        """Each node's weights on the voxels, for x, y and z."""
        return [pair[0] for pair in self._to_nodes]

    def expand(self, vectors: Array, out: Volume, derivative: int | None = None) -> Volume:
        """The displacement in voxels, or its derivative along an axis."""
        values = np.ascontiguousarray(np.moveaxis(vectors / self._domain.spacing, -1, 0), np.float32)
        for axis, pair in enumerate(self._to_voxels):
            values = operators.apply_band(
                self._workers, values, pair[axis == derivative], axis, out if axis == 2 else None
            )
        return values

    def reduce(self, values: Volume, derivative: int | None = None) -> Array:
        """The adjoint of `expand`."""
        for axis in (2, 1, 0):
            values = operators.apply_band(self._workers, values, self._to_nodes[axis][axis == derivative], axis)
        return np.moveaxis(values, 0, -1) / self._domain.spacing
