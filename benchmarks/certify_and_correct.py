"""Certifying and correcting real brain fields, against sitk.DisplacementFieldJacobianDeterminant."""

import argparse

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

import peers
import sitktopo as topo
from datasets import brain_pair, data_folder, mean_dice, repeated
from measuring import header, measured, row, start


def costs(field, work, repeats, returns_field):
    size = sitk.GetArrayViewFromImage(field).nbytes
    peer = measured(lambda: sitk.DisplacementFieldJacobianDeterminant(field), 3)[1]
    result, seconds, peak = measured(work, repeats)
    return result, seconds, [f"{seconds:.2f}", f"{seconds / peer:.2f}", f"{peak / size - returns_field:.2f}"]


def certify(name, field):
    report, _, cells = costs(field, lambda: topo.CertifyTopology(field), 3, False)
    row(f"certify {name}", *cells, report.verdict)


def correct(name, field, pair=None, repeats=3, registration_seconds=None):
    correction = topo.DisplacementFieldTopologyCorrectionFilter()
    result, seconds, cells = costs(field, lambda: correction.Execute(field), repeats, True)
    report = correction.GetReport()
    outcome = (
        f"{topo.CertifyTopology(field).violating_cells:,} folded cells, "
        f"and {report.before.rim.folded_cells:,} in the rim; "
        f"change {report.total_change:.2f} mm; "
        f"{report.nodes_moved / report.nodes:.2%} of nodes moved"
    )
    if pair:
        before, after = (mean_dice(pair, sitk.DisplacementFieldTransform(sitk.Image(f))) for f in (field, result))
        outcome += f"; Dice {before:.4f} to {after:.4f}"
    if registration_seconds:
        outcome += f"; {seconds / registration_seconds:.2f} of the registration's time"
    row(f"correct {name}", *cells, outcome)


def tangle(brain):
    """A plane that is tangled all over, against the T of a brain."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(512, 512, 2)), (3, 3, 0))
    plane, correction = (
        sitk.GetImageFromArray(2.6 * noise / noise.std(), True),
        topo.DisplacementFieldTopologyCorrectionFilter(),
    )
    cells = costs(brain, lambda: correction.Execute(plane), 3, False)[2][:2]
    row("correct a tangled plane", *cells, "", f"change {correction.GetReport().total_change:.1f} pixels")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pair", type=int, default=1)
    subject = parser.parse_args().pair
    start()
    pair = brain_pair(data_folder(), subject)
    header("case", "seconds", "time / T", "extra memory / field", "result")
    greedy, demons = (peers.cached(name, subject, pair) for name in ("greedy", "demons"))
    certify("greedy", greedy)
    correct("demons", demons, pair)
    correct("loose greedy", peers.cached("loose_greedy", subject, pair), pair)
    loose, seconds, _ = measured(lambda: peers.loose_demons(pair.fixed, pair.moving))
    correct("loose demons", loose, pair, registration_seconds=seconds)
    tangle(greedy)
    certify("greedy, ten times the voxels", repeated(greedy, 10))
    correct("demons, ten times the voxels", repeated(demons, 10), repeats=1)


if __name__ == "__main__":
    main()
