"""Label a scan from several atlases. Each votes at each voxel, by how well it matches the scan around there.

python multi_atlas_segmentation.py SCAN ATLAS ATLAS_LABELS [ATLAS ATLAS_LABELS ...]

Every atlas's labels arrive by a certified map. The vote is taken voxel by voxel, so it can still split a structure.
"""

import sys

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

import sitktopo as topo


def local_correlation(first, second, width=2.0):
    def mean(values):
        return ndimage.gaussian_filter(values, width)

    a, b = ((each - each.mean()) / each.std() for each in (first, second))
    variances = (mean(a * a) - mean(a) ** 2 + 1e-3) * (mean(b * b) - mean(b) ** 2 + 1e-3)
    return (mean(a * b) - mean(a) * mean(b)) / np.sqrt(variances)


scan, votes = sitk.ReadImage(sys.argv[1], sitk.sitkFloat32), []
for atlas_path, labels_path in zip(sys.argv[2::2], sys.argv[3::2], strict=True):
    atlas, labels = sitk.ReadImage(atlas_path, sitk.sitkFloat32), sitk.ReadImage(labels_path, sitk.sitkUInt32)
    result = topo.Register(scan, atlas)
    print(atlas_path, result.report.verdict, *result.report.doubts)
    warped = sitk.Resample(atlas, scan, result.transform)
    likeness = local_correlation(sitk.GetArrayFromImage(scan), sitk.GetArrayFromImage(warped))
    carried = sitk.Resample(labels, scan, result.transform, sitk.sitkLabelLinear)
    votes.append((sitk.GetArrayFromImage(carried), np.exp(4 * likeness)))

# An atlas's support is the weight of all that agree with it.
support = [sum(weight * (other == own) for other, weight in votes) for own, _ in votes]
winners = np.take_along_axis(np.array([own for own, _ in votes]), np.argmax(support, axis=0)[None], 0)[0]
segmentation = sitk.GetImageFromArray(winners, isVector=False)
segmentation.CopyInformation(scan)
sitk.WriteImage(segmentation, "segmentation.nii.gz")
