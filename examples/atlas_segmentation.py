"""Label a scan by registering an atlas to it. No label can tear or vanish into a fold.

python atlas_segmentation.py SCAN ATLAS ATLAS_LABELS
"""

import sys

import SimpleITK as sitk

import sitktopo as topo

scan, atlas, atlas_labels = (sitk.ReadImage(path) for path in sys.argv[1:4])

result = topo.Register(scan, atlas)
print(result.report)

labels = sitk.Resample(atlas_labels, scan, result.transform, sitk.sitkLabelLinear)
sitk.WriteImage(labels, "segmentation.nii.gz")
