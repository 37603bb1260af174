"""Insert a dark lesion into one scan, register a healthy scan to it, and find the lesion by thresholding J.

No smooth map can make a lesion appear, so the symmetric criterion squeezes what has no counterpart: J falls to its
bound there. Usage: find_lesion.py PATIENT HEALTHY PICTURE.png
"""

import sys

import numpy as np
import SimpleITK as sitk
from matplotlib.figure import Figure

import sitktopo as topo

patient, healthy = (sitk.ReadImage(path, sitk.sitkFloat32) for path in sys.argv[1:3])

# The lesion goes where bright tissue is thickest.
values = sitk.GetArrayFromImage(patient)
bright = sitk.GetImageFromArray((values > np.median(values[values > values.mean()])).astype(np.uint8))
depth = sitk.GetArrayFromImage(sitk.SignedMaurerDistanceMap(bright, insideIsPositive=True, squaredDistance=False))
centre = np.unravel_index(depth.argmax(), depth.shape)
lesion = np.linalg.norm(np.moveaxis(np.indices(values.shape), 0, -1) - centre, axis=-1) < 0.6 * depth.max()
values[lesion] = 0
ill = sitk.GetImageFromArray(values)
ill.CopyInformation(patient)

registration = topo.BSplineTopologyRegistrationFilter().SetSimilarityMetric("ssd").SymmetricOn().AlignAffinelyOn()
# Some stiffness keeps the sulci, which also lack counterparts, from being squeezed as hard.
registration.SetOrder(1).SetBendingWeight(0.1).SetGridSpacing([3 * step for step in ill.GetSpacing()])
spline = registration.Execute(ill, healthy)

sampler = sitk.TransformToDisplacementFieldFilter()
sampler.SetReferenceImage(ill)
jacobian = sitk.GetArrayFromImage(topo.JacobianDeterminant(sampler.Execute(spline)))
blobs = sitk.RelabelComponent(sitk.ConnectedComponent(sitk.GetImageFromArray((jacobian < 0.05).astype(np.uint8))))
found = sitk.GetArrayFromImage(blobs) == 1
dice = 2 * (found & lesion).sum() / (found.sum() + lesion.sum())
print(f"Dice of the largest region with J < 0.05 and the lesion: {dice:.2f}")

figure, plane = Figure(figsize=(11, 4), layout="constrained"), centre[:-2]
scan, logarithm, result = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
scan.imshow(values[plane], cmap="gray")
figure.colorbar(logarithm.imshow(np.log10(jacobian[plane].clip(1e-3)), cmap="RdBu_r", vmin=-2, vmax=2))
result.imshow(values[plane], cmap="gray")
result.contour(found[plane], [0.5], colors="red")
for axes, title in ((scan, "with the lesion"), (logarithm, "log10 J"), (result, "largest region with J < 0.05")):
    axes.set_title(title)
figure.savefig(sys.argv[3])
