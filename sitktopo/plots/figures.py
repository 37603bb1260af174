"""The pictures that the commands save."""

from typing import Any

import SimpleITK as sitk
from matplotlib.figure import Figure

from sitktopo.filters.registration.register import RegistrationResult
from sitktopo.plots.drawing import PlotConvergence, PlotGrid, PlotJacobian, PlotOverlay
from sitktopo.plots.planes import VIEWS
from sitktopo.report import TopologyReport
from sitktopo.toolkits.colour import as_grey
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import TransformInput
from sitktopo.toolkits.warping import warp_image

SCALE = "log2 J; green: folds"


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


def _views(image: sitk.Image) -> list[str]:
    return list(VIEWS)[::-1][: 3 if len(SimpleItk().grid(image).long_axes) == 3 else 1]


def _as_field(content: Any) -> sitk.Image:
    if isinstance(content, sitk.Image):
        return content
    return SimpleItk().sampled(content, TransformInput(content).composite.covering_grid())
