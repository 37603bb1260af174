"""Simulate 15% atrophy in half of a group, register a template to everyone, and find it in the Jacobian maps."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage, stats

import sitktopo as topo

FLUID, TISSUE, NUCLEUS, OTHER_NUCLEUS = 1, 2, 3, 4
generator = np.random.default_rng(0)

y, x = np.indices((96, 96)) - 47.5
anatomy = np.select(
    [np.hypot(x + 15, y) < 11, np.hypot(x - 15, y) < 11, np.hypot(x, y) < 36, np.hypot(x, y) < 43],
    [NUCLEUS, OTHER_NUCLEUS, TISSUE, FLUID],
).astype(np.uint8)
labels = sitk.GetImageFromArray(anatomy)
texture = 25 * ndimage.gaussian_filter(generator.normal(size=anatomy.shape), 1.5)
template = sitk.GetImageFromArray(ndimage.gaussian_filter(np.array([0.0, 20, 100, 60, 60])[anatomy], 0.8) + texture)

atrophy = topo.VolumeChangeSimulationFilter().SetVolumeFactors({NUCLEUS: 0.85})
atrophy.SetFreeLabels([FLUID]).SetFixedLabels([0]).Execute(labels)

maps, volumes = [], []
for subject in range(16):
    scan = atrophy.WarpImage(template) if subject >= 8 else template
    individual = topo.RandomDeformation(template, seed=subject, strength=0.1).field
    scan = sitk.AdditiveGaussianNoise(
        sitk.Resample(scan, sitk.DisplacementFieldTransform(individual)), 1, seed=subject + 1
    )
    field = topo.Register(template, scan, method="bspline", metric="ssd", affine=False).field
    maps.append(ndimage.gaussian_filter(np.log(sitk.GetArrayFromImage(topo.JacobianDeterminant(field))), 3))
    volumes.append([row.factor for row in topo.LabelVolumeChange(field, labels)])

strongest = stats.ttest_ind(maps[8:], maps[:8]).statistic.argmin()
ratios = np.mean(volumes[8:], axis=0) / np.mean(volumes[:8], axis=0)
print(f"The strongest loss is in label {anatomy.flat[strongest]}")
print(f"Patients over controls: {ratios[NUCLEUS]:.3f} in that nucleus, {ratios[OTHER_NUCLEUS]:.3f} in the other")
