"""A template of one cohort by one tool, as a row of the table in docs/templates.md.

python benchmarks/templates.py hippocampi|brains sitktopo|ants

ANTsPy pins its own NumPy and SciPy, so install it apart: its run needs only SimpleITK beside it.
"""

import itertools
import sys
import tempfile
import time

import numpy as np
import SimpleITK as sitk

from datasets import data_folder, labels_on

ROUNDS = 3


def centred(scan, labels):
    """ANTsPy starts from the mean of the scans as their headers place them."""
    middle = scan.TransformContinuousIndexToPhysicalPoint([(n - 1) / 2 for n in scan.GetSize()])
    labels = labels_on(scan, labels)
    for image in scan, labels:
        image.SetOrigin(np.subtract(image.GetOrigin(), middle).tolist())
    return scan, labels


def hippocampi(data):
    for number in range(1, 7):
        scan = sitk.ReadImage(data / f"hippocampus/s{number:02}_t1.nii.gz", sitk.sitkFloat32)
        yield centred(scan, sitk.ReadImage(data / f"hippocampus/s{number:02}_labels.nii.gz", sitk.sitkUInt16))


def brains(data):
    for number in range(1, 5):
        scan = sitk.ReadImage(data / f"brain/s{number:02}_t1.nii.gz", sitk.sitkFloat32)
        inside = np.nonzero(sitk.GetArrayViewFromImage(scan))[::-1]
        scan = sitk.BinShrink(scan[tuple(slice(max(int(i.min()) - 10, 0), int(i.max()) + 11) for i in inside)], [2] * 3)
        yield centred(scan, sitk.ReadImage(data / f"brain/s{number:02}_dkt31.nii.gz", sitk.sitkUInt16))


def by_sitktopo(scans, folder):
    import sitktopo as topo

    result = topo.BuildTemplate(scans, rounds=ROUNDS, workers=1, threads=1)
    return result.template, result.transforms


def by_ants(scans, folder):
    """`build_template` gives no maps, so each scan is registered to its result."""
    import ants

    images = []
    for scan in scans:
        sitk.WriteImage(scan, f"{folder}/scan.nii")
        images.append(ants.image_read(f"{folder}/scan.nii"))
    template = ants.build_template(image_list=[ants.iMath(each, "Normalize") for each in images], iterations=ROUNDS)
    ants.image_write(template, f"{folder}/template.nii")
    transforms = []
    for number, image in enumerate(images):
        warp, affine = ants.registration(template, image, "SyN", outprefix=f"{folder}/{number}")["fwdtransforms"]
        field = sitk.DisplacementFieldTransform(sitk.ReadImage(warp, sitk.sitkVectorFloat64))
        transforms.append(sitk.CompositeTransform([sitk.ReadTransform(affine), field]))
    return sitk.ReadImage(f"{folder}/template.nii"), transforms


def sharpness(image, labels):
    """The mean gradient within the labels, in percent of the mean intensity there for each millimetre."""
    inside = sitk.GetArrayFromImage(labels) > 0
    gradient = sitk.GetArrayFromImage(sitk.GradientMagnitude(image))
    return 100 * gradient[inside].mean() / sitk.GetArrayFromImage(image)[inside].mean()


def dice(first, second):
    a, b = sitk.GetArrayFromImage(first), sitk.GetArrayFromImage(second)
    shared = [label for label in np.intersect1d(a, b) if label and min((a == label).sum(), (b == label).sum()) >= 50]
    return np.mean([2 * ((a == n) & (b == n)).sum() / ((a == n).sum() + (b == n).sum()) for n in shared])


def log_volume(maps):
    return np.mean([np.log(np.count_nonzero(sitk.GetArrayFromImage(m)) * np.prod(m.GetSpacing())) for m in maps])


def main(cohort, tool):
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    scans, labels = zip(*{"hippocampi": hippocampi, "brains": brains}[cohort](data_folder()), strict=True)
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        template, transforms = {"sitktopo": by_sitktopo, "ants": by_ants}[tool](scans, folder)
        seconds = time.process_time() - began
    carried = [labels_on(template, *pair) for pair in zip(labels, transforms, strict=True)]
    # The same mean for both tools, since ANTsPy also filters its template to sharpen it.
    warped = (sitk.Resample(scan, template, each) for scan, each in zip(scans, transforms, strict=True))
    mean = sum(each / float(sitk.GetArrayFromImage(each).mean()) for each in warped)
    own = np.mean([sharpness(*pair) for pair in zip(scans, labels, strict=True)])
    sharp = [np.mean([sharpness(image, each) for each in carried]) / own for image in (template, mean)]
    overlap = np.mean([dice(*pair) for pair in itertools.combinations(carried, 2)])
    size = np.expm1(log_volume(carried) - log_volume(labels))
    print(f"| {cohort} | {tool} | {sharp[0]:.2f} | {sharp[1]:.2f} | {overlap:.3f} | {size:+.1%} | {seconds:.0f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
