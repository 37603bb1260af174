"""A field that is interpolated by the cubic B-spline through its nodes, mirrored at its faces as in ITK and SciPy."""

import numpy as np
import SimpleITK as sitk

from sitktopo.core.field import UNDEFINED_FROM
from sitktopo.core.grid import Grid
from sitktopo.core.machine import require_memory
from sitktopo.errors import InputError
from sitktopo.toolkits.simple_itk import SimpleItk

# In voxels. ITK's spline is zero beyond its domain, where rounding would put some of the outer nodes.
LEEWAY = 1e-9


class NodeSpline(sitk.BSplineTransform):
    """It has a control point for each node of `grid`, and one more at each end of each axis."""

    def __init__(self, field: sitk.Image) -> None:
        from scipy import ndimage

        self.grid = grid = SimpleItk().grid(field)
        vectors = SimpleItk().array(field).reshape(*grid.size[::-1], grid.dimension)
        if min(grid.size) < 2 or not (np.abs(vectors) < UNDEFINED_FROM).all():
            raise InputError("Interpolation by a cubic B-spline needs two nodes along each axis, and none undefined.")
        require_memory(40 * vectors.size, "Fitting a cubic B-spline to the field")
        stretch = 1 + 2 * LEEWAY / (np.array(grid.size) - 1)
        images = []
        for component in np.moveaxis(vectors, -1, 0):
            image = sitk.GetImageFromArray(np.pad(ndimage.spline_filter(component, mode="mirror"), 1, "reflect"))
            image.SetSpacing((grid.spacing * stretch).tolist())
            image.SetOrigin(grid.points(-LEEWAY - stretch).tolist())
            image.SetDirection(grid.direction)
            images.append(image)
        super().__init__(images, 3)


def values_at_nodes(spline: sitk.BSplineTransform, grid: Grid) -> sitk.Image:
    """The field on `grid` of a spline with the control points of that grid's `NodeSpline`."""
    from scipy import ndimage

    values = np.reshape(spline.GetParameters(), (grid.dimension, *np.add(grid.size[::-1], 2)))
    for axis in range(1, values.ndim):
        values = ndimage.correlate1d(values, np.array([1, 4, 1]) / 6, axis)
    inner = values[(slice(None), *[slice(1, -1)] * grid.dimension)]
    return SimpleItk().image(np.ascontiguousarray(np.moveaxis(inner, 0, -1)), grid, vector=True)
