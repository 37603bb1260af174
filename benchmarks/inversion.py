"""The round trips through Register's fields and their inverses, against SimpleITK's and greedy's."""

from collections import defaultdict
from functools import partial
from unittest import mock

import numpy as np
import SimpleITK as sitk

import datasets
import peers
import sitktopo as topo
from measuring import header, measured, row, run_part
from registration import as_transform, register
from sitktopo.inversion import ExtrapolatedField
from tasks import sampled


def nearest_inverse(field):
    """The certified field that is nearest to the exact nodes."""
    with mock.patch.object(ExtrapolatedField, "shorten_round_trips"):
        return topo.InvertField(field)


def misses(second, first, brain):
    """The largest and the RMS, as SimpleITK composes the two, over the nodes in the brain."""
    trip = sampled(sitk.CompositeTransform([as_transform(second), as_transform(first)]), first)
    lengths = np.linalg.norm(sitk.GetArrayViewFromImage(trip)[sitk.GetArrayViewFromImage(brain) > 0], axis=-1)
    return lengths.max(), np.sqrt(np.mean(lengths**2))


def brains(data):
    inverters = {
        "`InvertField`": topo.InvertField,
        "the nearest certified nodes": nearest_inverse,
        "SimpleITK": peers.simpleitk_inverse,
        "greedy": peers.greedy_inverse,
    }
    results = defaultdict(list)
    for subject in datasets.BRAIN_PAIRS:
        pair = datasets.brain_pair(data, subject)
        field = register(pair, affine=False)
        for name, invert in inverters.items():
            inverse, seconds, _ = measured(partial(invert, field))
            trips = *misses(field, inverse, pair.moving), *misses(inverse, field, pair.fixed)
            results[name].append((*trips, topo.CertifyTopology(inverse).violating_cells, seconds))
    header("inverse", "back and forth: largest", "RMS", "forth and back: largest", "RMS", "folded cells", "seconds")
    for name, rows in results.items():
        (_, one, _, other, folded, seconds), worst = np.mean(rows, axis=0), np.max(rows, axis=0)
        row(
            name, f"{worst[0]:.2f}", f"{one:.3f}", f"{worst[2]:.2f}", f"{other:.3f}", f"{folded:,.0f}", f"{seconds:.1f}"
        )


if __name__ == "__main__":
    run_part(__doc__, brains)
