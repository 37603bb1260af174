"""The constrained optimizer against the stock run of the same registration."""

from functools import partial

import numpy as np
import SimpleITK as sitk

import datasets
import sitktopo as topo
from measuring import THREADS, header, measured, row, run_part
from sitktopo.toolkits.objects import toolkit_of
from sitktopo.toolkits.simple_itk import SimpleItk

STEPS = 100


def method_for(fixed, mesh):
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetOptimizerAsLBFGSB(numberOfIterations=STEPS)
    method.SetInterpolator(sitk.sitkLinear)
    method.SetInitialTransform(sitk.BSplineTransformInitializer(fixed, [mesh] * fixed.GetDimension()), inPlace=False)
    return method


def correlation(pair, transform):
    method = method_for(pair.fixed, 1)
    method.SetInitialTransform(transform)
    return (-method.MetricEvaluate(pair.fixed, pair.moving)) ** 0.5


def with_simpleitk(pair, mesh, constrained):
    method = method_for(pair.fixed, mesh)
    run = partial(topo.BSplineTopologyConstrainedOptimizer().Execute, method) if constrained else method.Execute
    return measured(partial(run, pair.fixed, pair.moving))[:2]


def with_itk(pair, mesh, constrained):
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(THREADS)
    image_type = itk.Image[itk.F, 2]
    toolkit = toolkit_of(image_type.New())
    fixed, moving = (toolkit.image(sitk.GetArrayFromImage(s), SimpleItk().grid(s)) for s in (pair.fixed, pair.moving))
    result, spline = sitk.BSplineTransformInitializer(pair.fixed, [mesh] * 2), itk.BSplineTransform[itk.D, 2, 3].New()
    spline.SetFixedParameters(itk.OptimizerParameters[itk.D](result.GetFixedParameters()))
    metric = itk.CorrelationImageToImageMetricv4[image_type, image_type].New()
    metric.SetFixedImage(fixed)
    metric.SetMovingImage(moving)
    metric.SetMovingTransform(spline)
    metric.Initialize()
    optimizer = topo.BSplineTopologyConstrainedOptimizer() if constrained else itk.LBFGSBOptimizerv4.New()
    optimizer.SetMetric(metric)
    if not constrained:
        count = spline.GetNumberOfParameters()
        optimizer.SetBoundSelection(itk.Array[itk.SL]([0] * count))
        optimizer.SetLowerBound(itk.Array[itk.D]([0.0] * count))
        optimizer.SetUpperBound(itk.Array[itk.D]([0.0] * count))
    optimizer.SetNumberOfIterations(STEPS)
    seconds = measured(optimizer.StartOptimization)[1]
    result.SetParameters(np.array(spline.GetParameters()).tolist())
    return result, seconds


def compare(name, pair, mesh, register):
    (stock, unit), (ours, seconds) = (register(pair, mesh, constrained) for constrained in (False, True))
    theirs = f"{unit:.1f}", topo.CertifyTopology(stock).violating_cells, f"{correlation(pair, stock):.4f}"
    row(name, mesh, *theirs, f"{seconds / unit:.2f}", f"{correlation(pair, ours):.4f}")


def columns():
    header("pair", "mesh", "stock: seconds", "folded patches", "correlation", "ours: time / stock", "correlation")


def simpleitk(data):
    columns()
    for first in (1, 3, 5):
        compare(f"slices {first}, {first + 1}", datasets.slice_pair(data, first), 14, with_simpleitk)


def volumes(data):
    columns()
    compare("brains 1, 2 at 6 mm", datasets.brain_pair(data, 1, 6), 6, with_simpleitk)


def itk_v4(data):
    columns()
    for first in (1, 3, 5):
        compare(f"slices {first}, {first + 1}", datasets.slice_pair(data, first), 14, with_itk)


if __name__ == "__main__":
    run_part(__doc__, simpleitk, volumes, itk_v4)
