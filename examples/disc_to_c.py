"""Turn a disc into a C without a fold, and draw the deformed grid and its conformal distortion.

Usage: disc_to_c.py PICTURE.png
"""

import sys

import numpy as np
import SimpleITK as sitk
from matplotlib.figure import Figure

import sitktopo as topo

y, x = np.indices((128, 128)) - 63.5
disc = np.hypot(x, y) < 44
letter = disc & (np.hypot(x, y) > 22) & ~((x > 0) & (np.abs(y) < 16))
fixed, moving = (sitk.GetImageFromArray(shape.astype(np.float32)) for shape in (letter, disc))

result = topo.Register(fixed, moving, method="beltrami", metric="ssd", affine=False)
warped = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, result.transform)) > 0.5
print(f"{result.report.verdict}, Dice {2 * (warped & letter).sum() / (warped.sum() + letter.sum()):.3f}")

figure = Figure(figsize=(12, 4), layout="constrained")
match, grid, distortion = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
match.imshow(warped, cmap="gray")
match.contour(letter, [0.5], colors="red", linewidths=1)
match.set_title("the warped disc, and the C's outline")
landed = np.indices((128, 128)).T + sitk.GetArrayFromImage(result.field)
grid.imshow(disc, cmap="gray", vmin=-2)
for lines in (landed[:, ::3], landed[::3].swapaxes(0, 1)):
    grid.plot(lines[..., 0], lines[..., 1], color="tab:blue", linewidth=0.5)
grid.set_title("the C's grid, sent onto the disc")
figure.colorbar(distortion.imshow(sitk.GetArrayFromImage(topo.BeltramiCoefficient(result.field)), vmin=0, vmax=1))
distortion.set_title("Beltrami coefficient: 1 would be flat")
figure.savefig(sys.argv[1])
