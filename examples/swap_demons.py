"""One SimpleITK script, run with SimpleITK's demons and with spring demons. Only the class differs.

python swap_demons.py FIXED MOVING
"""

import sys

import SimpleITK as sitk

import sitktopo as topo

fixed, moving = (sitk.ReadImage(path, sitk.sitkFloat32) for path in sys.argv[1:3])

for kind in (sitk.DiffeomorphicDemonsRegistrationFilter, topo.SpringDemonsRegistrationFilter):
    demons = kind()
    demons.SetNumberOfIterations(50)
    demons.SetStandardDeviations(0.7)
    field = demons.Execute(fixed, moving)
    print(
        f"{demons.GetName()}: mean squared difference {demons.GetMetric():.2f}, {topo.CertifyTopology(field).verdict}"
    )
