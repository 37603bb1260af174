"""Put the correction between itk-elastix's field and a writer.

Usage: repair_elastix.py FIXED MOVING OUTPUT
"""

import sys
import tempfile

import itk

import sitktopo as topo

fixed, moving = (itk.imread(path, itk.F) for path in sys.argv[1:3])

settings = itk.ParameterObject.New()
settings.AddParameterMap(settings.GetDefaultParameterMap("bspline", 2, 6.0))
settings.SetParameter("MaximumNumberOfIterations", "100")
_, spline = itk.elastix_registration_method(fixed, moving, parameter_object=settings)
with tempfile.TemporaryDirectory() as folder:
    field = itk.transformix_deformation_field(moving, spline, output_directory=folder)

correction = topo.DisplacementFieldTopologyCorrectionFilter.New(field, MinimumJacobian=0.1)
itk.imwrite(correction.GetOutput(), sys.argv[3])
print(correction.GetReport().before, correction.GetReport(), sep="\n\n")
