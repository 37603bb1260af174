"""Drawing on matplotlib axes. `view` is "axial", "coronal" or "sagittal", and `point`, in LPS mm, picks the slice."""

import math
import warnings
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import SimpleITK as sitk
from numpy.typing import NDArray

from sitktopo.core.field import Bounds, Field
from sitktopo.core.grid import Grid
from sitktopo.core.workers import Workers
from sitktopo.errors import InputError
from sitktopo.jacobian.composite import certify_part
from sitktopo.jacobian.measures import central_jacobian
from sitktopo.plots.planes import Plane
from sitktopo.report import RegistrationReport
from sitktopo.toolkits.objects import FieldInput, scalar_image_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import Image, Transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.image import AxesImage

Point = Sequence[float] | None
MOST_LINES, FOLD_COLOUR = 100, "#00c000"
BLUE, RED = (0.0, 0.35, 1.0), (1.0, 0.15, 0.0)


def PlotGrid(
    axes: "Axes", field: Image | Transform, view: str = "axial", point: Point = None, interpolator: str = "linear"
) -> None:
    """Draw the deformed grid, projected onto a plane, with the cells that are proved to fold in green.

    Args:
        axes: The matplotlib axes to draw on.
        field: A vector image of LPS millimetres, or a `DisplacementFieldTransform`, from SimpleITK or itk.
        view: "axial", the default, or "coronal" or "sagittal".
        point: A point in LPS millimetres, such as a witness's, that picks the slice. The default is the middle.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer.
    """
    from matplotlib.collections import LineCollection, PolyCollection

    slab, plane, folds = _slab(field, view, point, interpolator)
    vectors = np.where(slab.undefined_nodes()[..., None], np.nan, slab.vectors).reshape(*slab.grid.shape, -1)
    nodes = np.indices(plane.size.tolist()).T * plane.spacing + plane.within(plane.cut(vectors))
    stride = -(-max(plane.size) // MOST_LINES)
    axes.add_collection(
        LineCollection([*nodes[::stride], *nodes.swapaxes(0, 1)[::stride]], colors="0.25", linewidths=0.3)
    )
    rows, columns = np.nonzero(folds)
    cells = nodes[rows[:, None] + [0, 0, 1, 1], columns[:, None] + [0, 1, 1, 0]]
    axes.add_collection(PolyCollection(list(cells), color=FOLD_COLOUR, linewidths=1.2, zorder=3))
    axes.margins(0)
    axes.autoscale_view()
    axes.yaxis.set_inverted(True)
    plane.label(axes)


def PlotJacobian(
    axes: "Axes",
    field: Image | Transform,
    view: str = "axial",
    point: Point = None,
    interpolator: str = "linear",
    *,
    background: Image | None = None,
    limit: float | None = None,
) -> "AxesImage":
    """Draw log2 J, blue where the moving side is smaller, with the cells that are proved to fold in green.

    Args:
        axes: The matplotlib axes to draw on.
        field: A vector image of LPS millimetres, or a `DisplacementFieldTransform`, from SimpleITK or itk.
        view: "axial", the default, or "coronal" or "sagittal".
        point: A point in LPS millimetres, such as a witness's, that picks the slice. The default is the middle.
        interpolator: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer.
        background: A scan, such as the fixed one, to draw in grey beneath. It shows through where J is near 1.
        limit: For a small change. The colours then show the change in percent, 100 (J - 1), from minus this to plus
            this. By default they show log2 J, from -3 to 3.

    Returns:
        The drawn image, for a colour bar.
    """
    if limit is not None and not (isinstance(limit, Real) and 0 < limit < math.inf):
        raise InputError(f"The limit must be a positive number of percent, not {limit!r}.")
    slab, plane, folds = _slab(field, view, point, interpolator)
    jacobian = plane.cut(central_jacobian(slab, Workers()).reshape(slab.grid.shape))
    values, end = (np.log2(jacobian.clip(1e-9)), 3) if limit is None else (100 * (jacobian - 1), limit)
    if background is not None:
        plane.show(axes, _shades(background, "background", plane), cmap="gray", vmin=0, vmax=1)
    picture = plane.show(axes, values, cmap="RdBu_r" if background is None else _tints(), vmin=-end, vmax=end)
    x, y = ((np.argwhere(folds)[:, ::-1] + 0.5) * plane.spacing).T
    axes.scatter(x, y, s=7, c=FOLD_COLOUR, marker="s", linewidths=0)
    return picture


def PlotOverlay(axes: "Axes", fixed: Image, moving: Image, view: str = "axial", point: Point = None) -> None:
    """Draw two scans where they lie in space, in magenta and green. Where they agree, they look grey.

    Args:
        axes: The matplotlib axes to draw on.
        fixed: The scan in magenta, whose grid is used.
        moving: The scan in green.
        view: "axial", the default, or "coronal" or "sagittal".
        point: A point in LPS millimetres, such as a witness's, that picks the slice. The default is the middle.
    """
    plane = Plane(scalar_image_of(fixed, "fixed image").grid, view, point)
    first, second = _shades(fixed, "fixed image", plane), _shades(moving, "moving image", plane)
    plane.show(axes, np.stack([first, second, first], axis=-1).clip(0, 1))


def PlotConvergence(axes: "Axes", report: RegistrationReport) -> None:
    """Draw the metric at each iteration. Levels have images of their own, so their values don't compare.

    Args:
        axes: The matplotlib axes to draw on.
        report: A registration's report.
    """
    levels, values = np.reshape(report.history, (-1, 2)).T
    for level in np.unique(levels):
        axes.plot(np.flatnonzero(levels == level) + 1, values[levels == level], label=f"level {level:.0f}")
    axes.set(xlabel="iteration", ylabel=report.metric)
    if len(levels):
        axes.legend()


def _shades(image: Image, name: str, plane: Plane) -> NDArray[np.float32]:
    """The scan in the plane, from 0 at its darkest to 1 near its brightest."""
    scan, grid = scalar_image_of(image, name), plane.grid
    if scan.grid.dimension != grid.dimension:
        raise InputError(f"The {name} is {scan.grid.dimension}-D, and what it is drawn with is {grid.dimension}-D.")
    source = SimpleItk().image(np.nan_to_num(scan.values.astype(np.float32), posinf=0, neginf=0), scan.grid)
    cut = plane.cut(sitk.GetArrayFromImage(sitk.Resample(source, SimpleItk().image(np.zeros(grid.shape, "u1"), grid))))
    return (cut - cut.min()) / max(np.quantile(cut - cut.min(), 0.995), 1e-30)


def _tints() -> "Colormap":
    """From blue to red, and clear in the middle."""
    from matplotlib.colors import ListedColormap

    return ListedColormap([(*(RED if each > 0 else BLUE), 0.85 * abs(each)) for each in np.linspace(-1, 1, 255)])


def _slab(
    field: Image | Transform, view: str, point: Point, interpolator: str
) -> tuple[Field, Plane, NDArray[np.bool_]]:
    """The few layers around the plane, the plane within them, and its cells that fold on either side."""
    whole = FieldInput(field, nodes_only=True).field
    plane, grid = Plane(whole.grid, view, point), whole.grid
    first = np.where(np.isin(range(grid.dimension), plane.axes), 0, np.maximum(plane.index - 2, 0))
    box = tuple(slice(None) if a in plane.axes else slice(first[a], plane.index[a] + 3) for a in range(grid.dimension))
    vectors = np.ascontiguousarray(whole.vectors.reshape(*grid.shape, -1)[box[::-1]])
    own = Grid(vectors.shape[-2::-1], grid.spacing, tuple(grid.points(first).tolist()), grid.direction)
    slab = Field(np.where(np.isfinite(vectors), vectors, 1e30), own, interpolator == "cubic")
    marks = np.zeros(slab.shape, bool)
    if not slab.over_corners(slab.undefined_nodes(), np.logical_or).all():
        with warnings.catch_warnings(action="ignore"):
            marks.flat[certify_part(slab, Bounds.uniform(0), Workers()).violating] = True
    plane, marks = Plane(own, view, grid.points(plane.index).tolist()), marks.reshape(own.shape)
    for axis in set(own.long_axes) - set(plane.axes):
        marks |= np.roll(marks, 1, axis=own.dimension - 1 - axis)
    # A cell goes by its first node, which a flip makes its last.
    return slab, plane, plane.cut(marks)[tuple(slice(1, None) if sign < 0 else slice(-1) for sign in plane.signs[::-1])]
