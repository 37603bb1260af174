"""Spring demons and Register against SimpleITK's demons, greedy and ConvexAdam."""

from collections import defaultdict
from functools import partial

import numpy as np
import SimpleITK as sitk

import datasets
import peers
import sitktopo as topo
import tasks
from measuring import header, measured, row, run_part

COLUMNS = "Dice", "SDlogJ", "proved range of J", "folded cells", "seconds", "peak MB"


def as_transform(field):
    return sitk.DisplacementFieldTransform(sitk.Cast(sitk.Image(field), sitk.sitkVectorFloat64))


def figures(pair, work):
    field, seconds, peak = measured(work)
    report = topo.TopologyCertificationFilter().ComputeStatisticsOn().Execute(field)
    dice = datasets.mean_dice(pair, as_transform(field))
    return (
        dice,
        report.statistics.sd_log_jacobian,
        *report.jacobian_range,
        report.violating_cells,
        seconds,
        peak / 1e6,
    )


def cells(dice, spread, low, high, folded, seconds, peak):
    return f"{dice:.4f}", f"{spread:.3f}", f"{low:.3f} to {high:.1f}", f"{folded:,.0f}", f"{seconds:.1f}", f"{peak:.0f}"


def register(pair, **options):
    return topo.Register(pair.fixed, pair.moving, **options).field


def brains(data, skipped=()):
    results = defaultdict(list)
    header("pair", "method", *COLUMNS)
    for subject in datasets.BRAIN_PAIRS:
        pair, raw = datasets.brain_pair(data, subject), datasets.raw_brain_pair(data, subject)
        images = pair.fixed, pair.moving
        for name, on, work in (
            *(
                (f"diffeomorphic demons, sigma {sigma}", pair, partial(peers.diffeomorphic_demons, sigma, *images))
                for sigma in (1.0, 0.7, 0.5)
            ),
            ("spring demons", pair, partial(topo.SpringDemonsRegistrationFilter().Execute, *images)),
            ("greedy", pair, partial(peers.greedy, *images)),
            ("loose greedy", pair, partial(peers.loose_greedy, *images)),
            ("Register, pre-aligned", pair, partial(register, pair, affine=False)),
            ("Register, raw", raw, partial(register, raw)),
        ):
            if name in skipped:
                continue
            results[name].append(figures(on, work))
            row(subject, name, *cells(*results[name][-1]))
    print()
    header("method", *COLUMNS, "Dice by pair")
    for name, rows in results.items():
        row(name, *cells(*_summary(rows)), " ".join(f"{dice:.3f}" for dice, *_ in rows))


def our_brains(data):
    """With only the best peer, for the ratio of the times."""
    brains(data, ("diffeomorphic demons, sigma 1.0", "diffeomorphic demons, sigma 0.7", "greedy", "loose greedy"))


def _summary(rows):
    table = np.array(rows)
    summary = table.mean(axis=0)
    summary[2:4] = table[:, 2].min(), table[:, 3].max()
    return summary


def suite(data, with_peers=True):
    header("task", "unit", "unaligned", "method", "score", "SDlogJ", "folded cells", "seconds", "peak MB", "by case")
    for task, unit in tasks.UNITS.items():
        cases = list(task(data))
        count = cases[0].fixed.GetDimension()
        before = np.mean([case.score(sitk.Transform(count, sitk.sitkIdentity)) for case in cases])
        methods = {
            "Register": lambda *scans: topo.Register(*scans).transform,
            "greedy": partial(peers.greedy_from_raw, two_contrasts=task in tasks.TWO_CONTRASTS),
        }
        methods |= {"ConvexAdam": peers.convex_adam} if count == 3 else {}
        for name, method in list(methods.items())[: None if with_peers else 1]:
            table = np.array([_scored(case, method) for case in cases])
            score, spread, folded, seconds, peak = table.mean(axis=0)
            means = f"{score:.3f}", f"{spread:.3f}", f"{folded:,.0f}", f"{seconds:.1f}", f"{peak / 1e6:.0f}"
            row(task.__name__, unit, f"{before:.3f}", name, *means, " ".join(f"{each:.3g}" for each in table[:, 0]))


def our_suite(data):
    suite(data, with_peers=False)


def _scored(case, method):
    transform, seconds, peak = measured(partial(method, case.fixed, case.moving))
    report = topo.TopologyCertificationFilter().ComputeStatisticsOn().Execute(tasks.sampled(transform, case.fixed))
    return case.score(transform), report.statistics.sd_log_jacobian, report.violating_cells, seconds, peak


def coarse_brains(data):
    """The five pairs at 2 mm."""
    pairs = [datasets.brain_pair(data, subject, 2) for subject in datasets.BRAIN_PAIRS]
    header("method", "Dice", "seconds")
    for name, method in (
        ("diffeomorphic demons, sigma 1.0", lambda *scans: as_transform(peers.diffeomorphic_demons(1.0, *scans))),
        ("B-spline", topo.BSplineTopologyRegistrationFilter().Execute),
    ):
        transforms, seconds, _ = zip(
            *(measured(partial(method, pair.fixed, pair.moving)) for pair in pairs), strict=True
        )
        row(name, f"{np.mean([*map(datasets.mean_dice, pairs, transforms)]):.4f}", f"{np.mean(seconds):.1f}")


def others(data):
    header("pair", "metric", "Dice, affine alone", *COLUMNS)
    affine = topo.SpringDemonsRegistrationFilter().AlignAffinelyOn().SetSimilarityMetric("mi").SetNumberOfIterations(0)
    for name, pair, metric in (
        ("spinal cord, T2 and T1", datasets.spine_pair(data), "mi"),
        ("2-D brain slices 1, 2", datasets.slice_pair(data, 1), "lncc"),
        ("2-D brain slices 3, 4", datasets.slice_pair(data, 3), "lncc"),
    ):
        before = datasets.mean_dice(pair, as_transform(affine.Execute(pair.fixed, pair.moving)))
        row(name, metric, f"{before:.4f}", *cells(*figures(pair, partial(register, pair, metric=metric))))


if __name__ == "__main__":
    run_part(__doc__, brains, our_brains, suite, our_suite, coarse_brains, others)
