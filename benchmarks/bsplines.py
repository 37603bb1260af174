"""The B-spline registration against elastix, its certificate and correction, and the paper's experiments."""

from functools import partial

import numpy as np
import SimpleITK as sitk

import datasets
import peers
import sitktopo as topo
from measuring import header, measured, row, run_part
from registration import as_transform


def sampled(transform, like):
    sampler = sitk.TransformToDisplacementFieldFilter()
    sampler.SetReferenceImage(like)
    return sampler.Execute(transform)


def brains(data):
    """elastix takes minutes, so it is timed on the first pair, and its other fields are cached."""
    header("pair", "Dice, elastix", "its folded cells", "Dice", "proved range of J", "seconds", "peak MB")
    registration, dices = topo.BSplineTopologyRegistrationFilter().SetGridSpacing(5), []
    for subject in datasets.BRAIN_PAIRS:
        pair = datasets.brain_pair(data, subject)
        spline, seconds, peak = measured(partial(registration.Execute, pair.fixed, pair.moving))
        theirs = peers.cached("elastix", subject, pair)
        dices.append([datasets.mean_dice(pair, each) for each in (as_transform(theirs), spline)])
        folded, (low, high) = topo.CertifyTopology(theirs).violating_cells, registration.GetReport().jacobian_range
        shown = f"{dices[-1][0]:.4f}", f"{folded:,}", f"{dices[-1][1]:.4f}", f"{low:.3f} to {high:.1f}"
        row(subject, *shown, f"{seconds:.1f}", f"{peak / 1e6:.0f}")
        if subject == 1:
            first = pair, spline, seconds
    print("\nMean Dice: elastix {:.4f}, ours {:.4f}\n".format(*np.mean(dices, axis=0)))

    pair, spline, seconds = first
    header("pair 1", "seconds", "the peer's", "ratio")
    theirs = measured(partial(peers.elastix, pair.fixed, pair.moving))[1]
    row("registering, against elastix", f"{seconds:.1f}", f"{theirs:.1f}", f"{seconds / theirs:.3f}")
    theirs = measured(partial(sampled, spline, pair.fixed), 2)[1]
    seconds = measured(partial(topo.CertifyTopology, spline), 3)[1]
    row("certifying, against sampling", f"{seconds:.2f}", f"{theirs:.1f}", f"{seconds / theirs:.3f}")
    spline.SetParameters((1.2 * np.array(spline.GetParameters())).tolist())
    correction = topo.BSplineTopologyCorrectionFilter()
    seconds, report = measured(partial(correction.Execute, spline))[1], correction.GetReport()
    row("correcting it, scaled by 1.2", f"{seconds:.1f}", f"{theirs:.1f}", f"{seconds / theirs:.3f}")
    print(report)


def as_in_the_paper(mesh, symmetric, bending=0):
    registration = topo.BSplineTopologyRegistrationFilter().SetOrder(1).SetMeshSize(mesh).SetSimilarityMetric("ssd")
    return registration.SetSymmetric(symmetric).SetBendingWeight(bending)


def validation(data):
    """Three random deformations of each of three brains. Errors are in voxels, within the brain."""
    default = topo.BSplineTopologyRegistrationFilter().GetBendingWeight()
    runs = {"before": [], "as in the paper": [], "with the default bending": []}
    for number in range(9):
        brain, mask = datasets.brain_cube(data, 1 + number // 3)
        field, inverse = topo.RandomDeformation(brain, seed=number)
        moving, inside = sitk.Resample(brain, as_transform(field)), sitk.GetArrayFromImage(mask) > 0
        splines = [as_in_the_paper(32, True, bending).Execute(brain, moving) for bending in (0, default)]
        for errors, transform in zip(runs.values(), [sitk.Transform(), *splines], strict=True):
            gaps = sitk.GetArrayFromImage(sampled(transform, brain)) - sitk.GetArrayFromImage(inverse)
            errors.append(np.linalg.norm(gaps[inside], axis=-1) / brain.GetSpacing()[0])
    header("", "mean error", "largest", "within one voxel", "worst run")
    for name, errors in runs.items():
        every, worst = np.concatenate(errors), min((each < 1).mean() for each in errors)
        row(name, f"{every.mean():.2f}", f"{every.max():.1f}", f"{(every < 1).mean():.1%}", f"{worst:.1%}")


def cube(_):
    hollow, solid = datasets.hollow_cube(64)
    hole = sitk.GetArrayFromImage(hollow != solid) > 0
    header("the hole is in", "mean J over the hole, plain", "symmetric")
    for name, pair in (("the moving image", (solid, hollow)), ("the fixed image", (hollow, solid))):
        maps = [topo.JacobianDeterminant(sampled(as_in_the_paper(32, s).Execute(*pair), solid)) for s in (False, True)]
        row(name, *(f"{sitk.GetArrayFromImage(each)[hole].mean():.2f}" for each in maps))


if __name__ == "__main__":
    run_part(__doc__, brains, validation, cube)
