"""The pictures that the commands save."""

from typing import Any

import numpy as np
import SimpleITK as sitk
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage

from sitktopo.filters.measures import JacobianDeterminant
from sitktopo.filters.registration.register import RegistrationResult
from sitktopo.plots.drawing import PlotConvergence, PlotGrid, PlotJacobian, PlotOverlay
from sitktopo.plots.planes import VIEWS, Plane
from sitktopo.report import TopologyReport
from sitktopo.toolkits.colour import as_grey
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput
from sitktopo.toolkits.warping import warp_image

SCALE = "log2 J; green: folds"
# The share of the anatomy whose change lies within the colour scale, and the narrowest scale, in percent.
SHARE_IN_SCALE, LEAST_LIMIT = 0.99, 0.1


def fold_figure(rows: dict[str, tuple[Any, TopologyReport]]) -> Figure:
    """For each field or transform, log J in the planes through the first one's worst fold, and the deformed grid."""
    witness = next(iter(rows.values()))[1].witness
    point, fields = witness.point if witness else None, [_as_field(content) for content, _ in rows.values()]
    views = _views(fields[0])
    figure = Figure(figsize=(4.2 * len(views) + 5, 4.4 * len(rows)), dpi=100, layout="constrained")
    panels = figure.subplots(len(rows), len(views) + 1, squeeze=False)
    for (name, (_, report)), field, row in zip(rows.items(), fields, panels, strict=True):
        for view, axes in zip(views, row, strict=False):
            picture = PlotJacobian(axes, field, view, point, report.interpolator)
            axes.set_title(f"{name} {view if len(views) > 1 else 'log J'}")
        PlotGrid(row[-1], field, views[0], point, report.interpolator)
        outcome = f"{report.violating_cells:,} cells violate" if report.witness else report.verdict
        row[-1].set_title(f"{outcome}; least J {report.jacobian_range[0]:.3f}")
    figure.colorbar(picture, ax=panels, label=SCALE, shrink=0.7)
    return figure


def registration_figure(fixed: sitk.Image, moving: sitk.Image, result: RegistrationResult) -> Figure:
    fixed, moving = as_grey(fixed), as_grey(moving)
    views, warped = _views(fixed), warp_image(moving, SimpleItk().grid(fixed), result.transform, "linear")
    figure = Figure(figsize=(16, 3.9 * len(views)), dpi=100, layout="constrained")
    panels = figure.subplots(len(views), 4, squeeze=False)
    for view, (before, after, jacobian, _) in zip(views, panels, strict=True):
        PlotOverlay(before, fixed, moving, view)
        PlotOverlay(after, fixed, warped, view)
        picture = PlotJacobian(jacobian, result.field, view)
    PlotConvergence(panels[0, 3], result.report)
    for view, axes in zip(views, panels[1:, 3], strict=False):
        PlotGrid(axes, result.field, view)
    for axes, title in zip(panels[0], ("before: fixed magenta, moving green", "after", "log J", ""), strict=True):
        axes.set_title(title)
    figure.colorbar(picture, ax=panels[:, 2], label=SCALE, shrink=0.7)
    return figure


def change_figure(fixed: sitk.Image, moving: sitk.Image, result: RegistrationResult, mask: sitk.Image | None) -> Figure:
    """The change in percent over the fixed scan, in the planes through its strongest, and the overlay there."""
    fixed, moving, grid = as_grey(fixed), as_grey(moving), SimpleItk().grid(fixed)
    views, warped = _views(fixed), warp_image(moving, grid, result.transform, "linear")
    change = 100 * (sitk.GetArrayFromImage(JacobianDeterminant(result.field)) - 1)
    inside = _anatomy(fixed) if mask is None else sitk.GetArrayFromImage(mask).reshape(change.shape) != 0
    limit = max(float(f"{np.quantile(abs(change[inside]), SHARE_IN_SCALE):.2g}"), LEAST_LIMIT)
    # Smoothing prefers a region to a lone voxel, and the inside to the rim.
    strength = abs(ndimage.gaussian_filter(change * inside, 2)) * inside
    point = grid.points(np.array(np.unravel_index(strength.argmax(), strength.shape))[::-1]).tolist()
    figure = Figure(figsize=(4.2 * len(views) + 1.5, 8.4), dpi=100, layout="compressed")
    panels = figure.subplots(2, len(views), squeeze=False)
    for view, (above, below) in zip(views, panels.T, strict=True):
        picture = PlotJacobian(above, result.field, view, point, background=fixed, limit=limit)
        # Nothing measures the air's J.
        picture.set_data(np.where(Plane(grid, view, point).cut(inside), np.asarray(picture.get_array()), np.nan))
        PlotOverlay(below, fixed, warped, view, point)
    panels[0, 0].set_title("change from fixed to moving")
    panels[1, 0].set_title("after: fixed magenta, moving green")
    figure.suptitle(f"through the strongest change, at ({', '.join(f'{each:.0f}' for each in point)}) mm LPS")
    figure.colorbar(picture, ax=panels, label="change in volume, %", shrink=0.7, extend="both")
    return figure


def _anatomy(scan: sitk.Image) -> NDArray[np.bool_]:
    """What is brighter than the air, with all that it encloses."""
    values = np.nan_to_num(sitk.GetArrayFromImage(scan).astype(np.float32), posinf=0, neginf=0)
    dark, bright = np.quantile(values, (0.02, 0.995))
    tissue = ndimage.gaussian_filter(values, 1) > dark + 0.2 * (bright - dark)
    if not tissue.any():
        return ~tissue
    # Ventricles and lungs open to the outside, but are enclosed in most planes.
    planes = [np.moveaxis(np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0))), 0, axis) for axis in range(3)]
    filled = [ndimage.binary_fill_holes(np.atleast_3d(tissue), plane) for plane in planes]
    return np.any(filled, axis=0).reshape(tissue.shape)


def _views(image: sitk.Image) -> list[str]:
    return list(VIEWS)[::-1][: 3 if len(SimpleItk().grid(image).long_axes) == 3 else 1]


def _as_field(content: Any) -> sitk.Image:
    if isinstance(content, sitk.Image):
        return content
    return SimpleItk().sampled(content, TransformInput(content).composite.covering_grid())
