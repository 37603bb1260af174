"""An ordinary SimpleITK B-spline registration, made fold-free by the two marked lines.

Usage: constrain_simpleitk.py FIXED MOVING OUTPUT.tfm
"""

import sys

import SimpleITK as sitk

import sitktopo as topo  # new

fixed, moving = (sitk.ReadImage(path, sitk.sitkFloat32) for path in sys.argv[1:3])

method = sitk.ImageRegistrationMethod()
method.SetMetricAsMeanSquares()
method.SetInterpolator(sitk.sitkLinear)
method.SetOptimizerAsLBFGSB(numberOfIterations=40)
method.SetInitialTransform(sitk.BSplineTransformInitializer(fixed, [12] * fixed.GetDimension()))
method.SetShrinkFactorsPerLevel([2, 1])
method.SetSmoothingSigmasPerLevel([1, 0])

spline = topo.BSplineTopologyConstrainedOptimizer().Execute(method, fixed, moving)  # was: method.Execute(fixed, moving)

sitk.WriteTransform(spline, sys.argv[3])
