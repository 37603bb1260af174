"""Between the solvers' displacements, in voxels and before the affine map, and fields in millimetres."""

import numpy as np

from sitktopo.core.field import Field
from sitktopo.core.grid import Grid
from sitktopo.core.workers import Workers, spans
from sitktopo.correction.affine_part import AffinePart
from sitktopo.registration.domain import ImageDomain, Matrix, Volume


def as_field(domain: ImageDomain, displacement: Volume) -> Field:
    """The displacement alone, in the domain's own axes. That leaves J and distances as they are."""
    spacing = domain.spacing.astype(np.float32)
    vectors = np.empty((*domain.shape, 3), np.float32)
    for axis, step in enumerate(spacing):
        np.multiply(displacement[axis], step, out=vectors[..., axis])
    return Field(vectors, Grid(domain.shape[::-1], tuple(spacing.tolist()), (0, 0, 0), (1, 0, 0, 0, 1, 0, 0, 0, 1)))


def from_field(field: Field, out: Volume) -> Volume:
    """The inverse of `as_field`."""
    for axis, step in enumerate(field.grid.spacing):
        np.divide(field.vectors[..., axis], np.float32(step), out=out[axis])
    return out


def fill_field(workers: Workers, out: Field, affine: Matrix, displacement: Volume) -> None:
    """The whole map x -> affine(x + u(x)). Linear interpolation reproduces the affine part exactly."""
    to_fixed = ImageDomain.of(out.grid).to_physical
    to_moving = affine @ to_fixed
    by_index = to_moving - to_fixed
    depth, height, width = out.shape
    moves, vectors = displacement.reshape(3, -1, width), out.vectors.reshape(depth * height, width, -1)

    def fill(rows: slice) -> None:
        z, y = np.divmod(np.arange(rows.start, rows.stop)[:, None], height)
        for c in range(out.grid.dimension):
            values = by_index[c, 0] * np.arange(width) + (by_index[c, 1] * y + by_index[c, 2] * z + by_index[c, 3])
            for axis in range(3):
                values += to_moving[c, axis] * moves[axis, rows]
            vectors[rows, :, c] = values

    workers.map(fill, spans(depth * height, width, 1 << 15))


def split_field(field: Field) -> tuple[Matrix, Volume]:
    """The inverse of `fill_field`, with the field's own affine part."""
    part = AffinePart.fit(field)
    to_moving = np.eye(4)
    to_moving[:3, :3], to_moving[:3, 3] = part.steps, part.image_of_first_node
    to_fixed = ImageDomain.of(field.grid).to_physical
    to_moving[:3, 3] += to_fixed[:3, 3]
    if field.planar:
        to_moving[:3, 2] = to_fixed[:3, 2]
    to_voxels = np.linalg.pinv(to_moving[:3, :3])[:, : field.grid.dimension]
    rest = field.vectors - part.displacements((slice(None),) * 3)
    return to_moving @ np.linalg.inv(to_fixed), np.einsum("ac,zyxc->azyx", to_voxels, rest).astype(np.float32, "C")
