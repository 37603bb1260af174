"""The certificate of a B-spline: J proved within bounds in every patch. Bounds and masks have one value a patch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sitktopo import kernels
from sitktopo.core.field import Bounds
from sitktopo.core.spline import Spline
from sitktopo.core.workers import Workers, spans
from sitktopo.jacobian.certificate import MIRRORED, MIRRORED_SHARE, Certificate, with_one_to_one
from sitktopo.jacobian.screening import Screened, screen
from sitktopo.jacobian.witness import witness_in
from sitktopo.report import TopologyReport

# What is known of a patch. Side 0 is about the least of J, and side 1 about the least of -J.
RECORD = np.dtype([("proved", float, 2), ("attained", float, 2), ("place", float, (2, 3)), ("scales", float, 4)])
Records = NDArray[Any]
UNKNOWN = (np.inf, np.inf)


def survey(
    spline: Spline,
    bounds: Bounds,
    workers: Workers,
    margin: float,
    patches: NDArray[np.intp] | None = None,
    leniency: float = 0.0,
) -> Records:
    """A record for each listed patch, or for all. Extremes within the margin of a bound are located.

    With `leniency`, only those beyond a bound are, and only to that share of their depth.
    """
    listed = np.arange(spline.patch_count) if patches is None else patches
    records = np.zeros(len(listed), RECORD)
    workers.map(
        lambda part: kernels.splines.survey(spline, bounds, listed[part], margin, UNKNOWN, records[part], leniency),
        # Small pieces, since a few patches take most of the time.
        spans(len(listed), spline.order**3, 1 << 14),
    )
    return records


def signed_bounds(bounds: Bounds, patches: NDArray[np.intp]) -> NDArray[np.float64]:
    """What the two sides of these patches' records must exceed."""
    lower, upper = (side.ravel()[patches % side.size] for side in (bounds.lower, bounds.upper))
    return np.stack([lower, -upper], axis=-1)


class _Tally(NamedTuple):
    least: NDArray[np.float64]
    violating: NDArray[np.intp]
    undecided: NDArray[np.intp]
    inverted: int
    excess: float
    patch: int
    place: list[float]


def certify_spline(
    spline: Spline,
    bounds: Bounds,
    workers: Workers,
    mask: NDArray[np.bool_] | None = None,
    lower_bounds: NDArray[np.float64] | None = None,
    progress: Callable[[float], None] | None = None,
    extremes: tuple[float, float] = UNKNOWN,
) -> Certificate:
    """`extremes` may guess the least of J and of -J. The range is then no tighter than that, and quicker to prove."""
    count = spline.patch_count if mask is None else int(np.count_nonzero(mask))
    if spline.nodes.cubic:
        narrow = Bounds(np.maximum(bounds.lower, extremes[0]), np.minimum(bounds.upper, -extremes[1]))
        screened = screen(spline.nodes, narrow, workers, mask, lower_bounds)
    else:
        screened = Screened(np.arange(count) if mask is None else np.flatnonzero(mask), np.array(UNKNOWN), 0)
    listed = screened.open

    def judge(part: slice) -> _Tally:
        patches, records = listed[part], np.zeros(part.stop - part.start, RECORD)
        kernels.splines.survey(spline, bounds, patches, 0.0, extremes, records)
        limits, proved = signed_bounds(bounds, patches), records["proved"]
        excess = limits - (records["attained"] + records["scales"][:, 3:])
        violating = (excess > 0).any(axis=1)
        undecided = ~(proved > limits).all(axis=1) & ~violating
        if lower_bounds is not None:
            lower_bounds.flat[patches] = proved[:, 0]
        at, side = np.unravel_index(excess.argmax(), excess.shape)
        worst = float(excess[at, side]), int(patches[at]), records["place"][at, side].tolist()
        return _Tally(proved.min(axis=0), patches[violating], patches[undecided], (proved[:, 1] > 0).sum(), *worst)

    tallies = [_Tally(screened.least, listed[:0], listed[:0], screened.inverted, -np.inf, 0, [])]
    tallies += workers.map(judge, spans(len(listed), spline.order**3, 1 << 16), progress)
    violating = np.concatenate([tally.violating for tally in tallies])
    undecided = np.concatenate([tally.undecided for tally in tallies])
    least, worst = np.min([tally.least for tally in tallies], axis=0), max(tallies, key=lambda tally: tally.excess)
    lower, upper = (signed_bounds(bounds, np.array(worst.patch)) * [1, -1]).tolist()
    mirrored = bool(sum(tally.inverted for tally in tallies) >= MIRRORED_SHARE * count)
    corner = spline.corners(np.array(worst.patch))
    report = TopologyReport(
        verdict="violated" if len(violating) else "undecided" if len(undecided) else "certified",
        jacobian_range=(float(least[0]), -float(least[1])),
        bounds=bounds.widest,
        judged_cells=count,
        violating_cells=len(violating),
        undecided_cells=len(undecided),
        undefined_cells=0,
        undefined_nodes=0,
        witness=witness_in(spline, corner, worst.place, lower, upper) if len(violating) else None,
        warnings=(MIRRORED,) * mirrored,
    )
    return Certificate(with_one_to_one(report, spline), mirrored, violating, undecided)


def is_certified(spline: Spline, bounds: Bounds, workers: Workers, margin: float = 1e-4) -> bool:
    """With the margin to spare, so that it survives a file that rounds. Cheaper than a report."""
    inner = bounds.inset(margin)
    return bool(
        (survey(spline, inner, workers, 1e-9)["proved"] > signed_bounds(inner, np.arange(spline.patch_count))).all()
    )
