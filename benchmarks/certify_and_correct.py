"""Certifying and correcting real brain fields, against sitk.DisplacementFieldJacobianDeterminant."""

import argparse

import numpy as np
import SimpleITK as sitk

import peers
import sitktopo as topo
from datasets import brain_pair, data_folder, mean_dice
from measuring import header, measured, row, start


def tenfold(field):
    """Ten copies along the last axis, every other one mirrored so that they join without a seam."""
    vectors = sitk.GetArrayFromImage(field)
    normal = np.reshape(field.GetDirection(), (3, 3))[:, 2]
    # Fading the end slices' normal component makes a copy and its mirror image meet.
    fade = np.clip(1 - np.minimum(np.arange(len(vectors)), np.arange(len(vectors))[::-1]) / 16, 0, 1)
    vectors -= (
        vectors[[0] * (len(vectors) // 2) + [-1] * (len(vectors) - len(vectors) // 2)] @ normal * fade[:, None, None]
    )[..., None] * normal
    mirrored = (vectors - 2 * (vectors @ normal)[..., None] * normal)[::-1]
    large = sitk.GetImageFromArray(np.concatenate([vectors, mirrored] * 5))
    large.SetSpacing(field.GetSpacing())
    large.SetDirection(field.GetDirection())
    return large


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
        f"{topo.CertifyTopology(field).violating_cells:,} folded cells; change {report.total_change:.2f} mm; "
        f"{report.nodes_moved / report.nodes:.2%} of nodes moved"
    )
    if pair:
        before, after = (mean_dice(pair, sitk.DisplacementFieldTransform(sitk.Image(f))) for f in (field, result))
        outcome += f"; Dice {before:.4f} to {after:.4f}"
    if registration_seconds:
        outcome += f"; {seconds / registration_seconds:.2f} of the registration's time"
    row(f"correct {name}", *cells, outcome)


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
    correct("loose demons", loose, pair, 1, seconds)
    certify("greedy, ten times the voxels", tenfold(greedy))
    correct("demons, ten times the voxels", tenfold(demons), repeats=1)


if __name__ == "__main__":
    main()
