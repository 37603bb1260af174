"""Pictures of 2-D fields. Figures are made without pyplot, so no screen is needed."""

import numpy as np
import SimpleITK as sitk
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from sitktopo.adapters.objects import FieldInput
from sitktopo.filters.certification import TopologyCertificationFilter


def before_and_after(fixed: sitk.Image, moving: sitk.Image, folded: sitk.Image, repaired: sitk.Image) -> Figure:
    """The image pair, and each field's deformed grid with its folded cells in red."""
    figure = Figure(figsize=(13, 5.4), dpi=110, layout="constrained")
    panels = figure.subplot_mosaic(
        [["fixed", "before", "after"], ["moving", "before", "after"]], width_ratios=[1, 2.2, 2.2]
    )
    for name, image in (("fixed", fixed), ("moving", moving)):
        panels[name].imshow(sitk.GetArrayFromImage(image), cmap="gray")
        panels[name].set(title=name, xticks=[], yticks=[])
    for name, field in (("before", folded), ("after", repaired)):
        _draw_grid(panels[name], field, name)
    return figure


def _draw_grid(axes: Axes, image: sitk.Image, title: str) -> None:
    certification = TopologyCertificationFilter().ComputeStatisticsOn()
    report = certification.Execute(image)
    field = FieldInput(image).field
    nodes = field.grid.points(np.indices(field.grid.size).T) + field.vectors[0]
    rows, columns = np.nonzero(sitk.GetArrayFromImage(certification.GetFoldLabelImage()))
    folds = nodes[rows[:, None] + [0, 0, 1, 1], columns[:, None] + [0, 1, 1, 0]]
    axes.add_collection(LineCollection([*nodes, *nodes.swapaxes(0, 1)], colors="0.25", linewidths=0.35))
    axes.add_collection(PolyCollection(list(folds), color="red", linewidths=1, zorder=3))
    axes.margins(0)
    axes.autoscale_view()
    axes.invert_yaxis()
    outcome = "certified" if report.certified else f"{report.violating_cells} folded cells"
    axes.set(title=f"{title}: {outcome}, least J {report.jacobian_range[0]:.3f}", aspect="equal", xlabel="mm")
