"""The picture of a series' rigid motion."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sitktopo.filters.series.report import FrameMotion

AXES = {"x": "x, to the left", "y": "y, to the back", "z": "z, to the head"}


def motion_figure(motion: Sequence[FrameMotion], doubted: Sequence[int] = ()) -> Figure:
    """The shifts, the turns and the framewise displacement, with the doubted frames shaded."""
    figure = Figure(figsize=(10, 7.5), dpi=100, layout="constrained")
    shifts, turns, steps = panels = figure.subplots(3, sharex=True)
    for axis, label in AXES.items():
        shifts.plot([getattr(each, f"trans_{axis}") for each in motion], label=label)
        turns.plot(np.degrees([getattr(each, f"rot_{axis}") for each in motion]))
    steps.plot(range(1, len(motion)), [each.framewise_displacement for each in motion[1:]], "k.-")
    steps.set_ylim(bottom=0)
    steps.set_xlabel("frame (shaded: in doubt)" if doubted else "frame")
    steps.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, label in zip(panels, ("shift, mm", "turn, degrees", "framewise displacement, mm"), strict=True):
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
        for number in doubted:
            axes.axvspan(number - 0.5, number + 0.5, color="0.85", zorder=0)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
