"""The constrained optimizer against the stock run of the same registration."""

from functools import partial

import SimpleITK as sitk

import datasets
import sitktopo as topo
from measuring import header, measured, row, run_part


def method_for(fixed, mesh):
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetOptimizerAsLBFGSB(numberOfIterations=100)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetInitialTransform(sitk.BSplineTransformInitializer(fixed, [mesh] * fixed.GetDimension()), inPlace=False)
    return method


def correlation(pair, transform):
    method = method_for(pair.fixed, 1)
    method.SetInitialTransform(transform)
    return (-method.MetricEvaluate(pair.fixed, pair.moving)) ** 0.5


def simpleitk(data):
    header("pair", "mesh", "stock: seconds", "folded patches", "correlation", "ours: time / stock", "correlation")
    for first, mesh in ((1, 14), (3, 14), (5, 14)):
        pair = datasets.slice_pair(data, first)
        stock, unit, _ = measured(partial(method_for(pair.fixed, mesh).Execute, pair.fixed, pair.moving))
        optimize = topo.BSplineTopologyConstrainedOptimizer().Execute
        ours, seconds, _ = measured(partial(optimize, method_for(pair.fixed, mesh), pair.fixed, pair.moving))
        theirs = f"{unit:.1f}", topo.CertifyTopology(stock).violating_cells, f"{correlation(pair, stock):.4f}"
        row(
            f"slices {first}, {first + 1}",
            f"{mesh}²",
            *theirs,
            f"{seconds / unit:.2f}",
            f"{correlation(pair, ours):.4f}",
        )


if __name__ == "__main__":
    run_part(__doc__, simpleitk)
