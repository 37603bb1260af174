"""How often Register doubts a good result, and how often it fails to doubt a bad one."""

import warnings
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import SimpleITK as sitk

import sitktopo as topo
import tasks
from measuring import header, row, run_part

# A result is good within the first factor of the unspoilt pair's error, and a gross failure beyond the second.
GOOD, GROSS = 1.5, 3.0


def halved(case):
    """Large volumes are halved in their fine axes, to keep the run short."""

    def smaller(scan):
        factors = [2 if step < 1.5 * min(scan.GetSpacing()) else 1 for step in scan.GetSpacing()]
        return sitk.BinShrink(scan, factors) if scan.GetNumberOfPixels() > 400_000 else scan

    return replace(case, fixed=smaller(case.fixed), moving=smaller(case.moving))


def moved(case, degrees=0, shift=0.0, mirrored=False):
    """The moving scan's header is turned about its centre, and shifted by a share of its width."""
    scan, count = sitk.Image(case.moving), case.moving.GetDimension()
    centre = scan.TransformContinuousIndexToPhysicalPoint([n / 2 for n in scan.GetSize()])
    axes, turn = np.reshape(scan.GetDirection(), (count, count)), np.eye(count)
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn[:2, :2] = [[cosine, -sine], [sine, cosine]]
    turn[:, 1] *= -1 if mirrored else 1
    turn = axes @ turn @ axes.T
    offset = axes[:, 0] * shift * scan.GetSize()[0] * scan.GetSpacing()[0]
    move = sitk.AffineTransform(turn.ravel().tolist(), offset.tolist(), centre)
    scan.SetOrigin(move.TransformPoint(scan.GetOrigin()))
    scan.SetDirection((turn @ axes).ravel())
    return replace(
        case, moving=scan, score=lambda found: case.score(sitk.CompositeTransform([move.GetInverse(), found]))
    )


def with_values(case, change):
    values = sitk.GetArrayFromImage(case.moving)
    scan = sitk.GetImageFromArray(change(values).astype(np.float32))
    scan.CopyInformation(case.moving)
    return replace(case, moving=scan)


def _hot_spot(values):
    values[tuple(slice(n // 3, n // 3 + max(n // 20, 1)) for n in values.shape)] = 20 * values.max()
    return values


def _padded(values):
    y, x = np.ogrid[-1 : 1 : values.shape[-2] * 1j, -1 : 1 : values.shape[-1] * 1j]
    return np.where(np.hypot(x, y) < 0.95, values, -3 * values.max())


def spoilt(case):
    """A name, the case, and the options. Some of these are meant to fail."""
    yield "hot spot", with_values(case, _hot_spot), {}
    yield "padding", with_values(case, _padded), {}
    yield "negative", with_values(case, np.negative), {}
    yield "half turn", moved(case, 180), {}
    yield "mirrored", moved(case, mirrored=True), {}
    yield "negative, lncc", with_values(case, np.negative), {"metric": "lncc"}
    yield "quarter turn, no affine", moved(case, 90), {"affine": False}
    yield "shifted, no affine", moved(case, shift=0.3), {"affine": False}


def outcome(case, unit, **options):
    """The error, which for Dice is 1 minus it, and whether it was doubted."""
    result = topo.Register(case.fixed, case.moving, **options)
    score = case.score(result.transform)
    return 1 - score if unit == "Dice" else score, bool(result.report.doubts)


def outcomes(data):
    firsts = {}
    for task, unit in tasks.UNITS.items():
        for case in map(halved, task(data)):
            clean, doubted = outcome(case, unit)
            yield "good", f"{task.__name__} {case.name}", doubted
            if task in firsts or task is tasks.still:
                continue
            firsts[task] = case
            for name, other, options in spoilt(case):
                error, doubted = outcome(other, unit, **options)
                gross = "gross" if error > min(GROSS * clean, 0.8 if unit == "Dice" else np.inf) else "between"
                kind = "good" if error <= GOOD * clean else gross
                yield kind, f"{task.__name__}, {name}", doubted
    alike = {tasks.contrasts, tasks.heads}, {tasks.liver, tasks.abdomen}
    for (a, first), (b, second) in combinations(firsts.items(), 2):
        if first.fixed.GetDimension() == second.fixed.GetDimension() and {a, b} not in alike:
            doubts = topo.Register(first.fixed, second.moving).report.doubts
            yield "unrelated", f"{a.__name__}, {b.__name__}", bool(doubts)


def rates(data):
    warnings.simplefilter("ignore")
    counts = Counter()
    header("result", "pair", "doubted")
    for kind, name, doubted in outcomes(data):
        counts[kind, doubted] += 1
        if doubted == (kind == "good"):
            row(kind, name, doubted)
    print()
    header("result", "pairs", "doubted")
    for kind in ("unrelated", "gross", "between", "good"):
        row(kind, counts[kind, True] + counts[kind, False], counts[kind, True])


if __name__ == "__main__":
    run_part(__doc__, rates)
