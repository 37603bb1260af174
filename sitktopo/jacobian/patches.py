"""The certificate of a B-spline: J proved within bounds in every patch. Bounds and masks have one value a patch."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.field import Bounds
from sitktopo.jacobian.certificate import MIRRORED, MIRRORED_SHARE, Certificate, with_one_to_one
from sitktopo.jacobian.witness import witness_in
from sitktopo.report import TopologyReport
from sitktopo.spline import Spline
from sitktopo.workers import Workers, spans

# What is known of a patch. Side 0 is about the least of J, and side 1 about the least of -J.
RECORD = np.dtype([("proved", float, 2), ("attained", float, 2), ("place", float, (2, 3)), ("scales", float, 4)])
Records = NDArray[Any]


def survey(
    spline: Spline,
    bounds: Bounds,
    workers: Workers,
    margin: float = 0.0,
    patches: NDArray[np.intp] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Records:
    """A record for every patch; zero for one that is not listed."""
    listed = np.arange(spline.patch_count) if patches is None else patches
    records = np.zeros(spline.patch_count, RECORD)
    workers.map(
        lambda part: kernels.splines.survey(spline, bounds, listed[part], margin, records),
        spans(len(listed), spline.order**3, 1 << 16),
        progress,
    )
    return records


def signed_bounds(bounds: Bounds, count: int) -> NDArray[np.float64]:
    """What a record's two sides must exceed."""
    return np.stack([np.broadcast_to(side.ravel(), count) for side in (bounds.lower, -bounds.upper)], axis=-1)


def certify_spline(
    spline: Spline,
    bounds: Bounds,
    workers: Workers,
    mask: NDArray[np.bool_] | None = None,
    lower_bounds: NDArray[np.float64] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Certificate:
    patches = np.arange(spline.patch_count) if mask is None else np.flatnonzero(mask)
    records = survey(spline, bounds, workers, 0.0, patches, progress)[patches]
    limits, proved = signed_bounds(bounds, spline.patch_count)[patches], records["proved"]
    excess = limits - (records["attained"] + records["scales"][:, 3:])
    violating = (excess > 0).any(axis=1)
    undecided = ~(proved > limits).all(axis=1) & ~violating
    witness = None
    if violating.any():
        worst, side = np.unravel_index(np.nanargmax(excess), excess.shape)
        place = records["place"][worst, side].tolist()
        witness = witness_in(spline, spline.corners(patches[worst]), place, *(limits[worst] * [1, -1]).tolist())
    if lower_bounds is not None:
        lower_bounds.flat[patches] = proved[:, 0]
    mirrored = bool(np.mean(proved[:, 1] > 0) >= MIRRORED_SHARE)
    report = TopologyReport(
        verdict="violated" if witness else "undecided" if undecided.any() else "certified",
        jacobian_range=(float(proved[:, 0].min()), -float(proved[:, 1].min())),
        bounds=bounds.widest,
        judged_cells=len(patches),
        violating_cells=int(violating.sum()),
        undecided_cells=int(undecided.sum()),
        undefined_cells=0,
        undefined_nodes=0,
        witness=witness,
        warnings=(MIRRORED,) * mirrored,
    )
    return Certificate(with_one_to_one(report, spline), mirrored, patches[violating], patches[undecided])


def is_certified(spline: Spline, bounds: Bounds, workers: Workers, margin: float = 1e-4) -> bool:
    """With the margin to spare, so that it survives a file that rounds. Cheaper than a report."""
    inner = bounds.inset(margin)
    return bool((survey(spline, inner, workers, 1e-9)["proved"] > signed_bounds(inner, spline.patch_count)).all())
