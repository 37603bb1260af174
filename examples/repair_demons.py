"""Register two images with SimpleITK's demons, find the folds, and repair them.

python repair_demons.py FIXED MOVING
"""

import sys

import SimpleITK as sitk

import sitktopo as topo

fixed, moving = (sitk.ReadImage(path, sitk.sitkFloat32) for path in sys.argv[1:3])

demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
demons.SetNumberOfIterations(100)
demons.SetStandardDeviations(0.6)
field = demons.Execute(fixed, moving)
print(topo.CertifyTopology(field), end="\n\n")

correction = topo.DisplacementFieldTopologyCorrectionFilter()
correction.SetMinimumJacobian(0.05)
repaired = correction.Execute(field)
print(correction.GetReport())

sitk.WriteImage(sitk.Resample(moving, fixed, sitk.DisplacementFieldTransform(repaired)), "warped.nii.gz")
