"""An ordinary itk v4 B-spline registration, made fold-free by the two marked lines.

Usage: constrain_itk.py FIXED MOVING OUTPUT.tfm
"""

import sys

import itk

import sitktopo as topo  # new

fixed, moving = (itk.imread(path, itk.F) for path in sys.argv[1:3])
Image, dimension = type(fixed), fixed.GetImageDimension()

spline = itk.BSplineTransform[itk.D, dimension, 3].New()
initializer = itk.BSplineTransformInitializer[type(spline), Image].New(Transform=spline, Image=fixed)
initializer.SetTransformDomainMeshSize([12] * dimension)
initializer.InitializeTransform()

metric = itk.MeanSquaresImageToImageMetricv4[Image, Image].New()
metric.SetFixedImage(fixed)
metric.SetMovingImage(moving)
metric.SetMovingTransform(spline)
metric.Initialize()

optimizer = topo.BSplineTopologyConstrainedOptimizer()  # was: itk.LBFGSOptimizerv4.New()
optimizer.SetMetric(metric)
optimizer.SetNumberOfIterations(80)
optimizer.StartOptimization()

itk.transformwrite([spline], sys.argv[3])
