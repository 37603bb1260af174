"""A series beside SimpleITK's rigid registration and elastix's groupwise one, in processor time on one thread."""

import argparse
import tempfile
import time

import numpy as np
import SimpleITK as sitk
from scipy.io import loadmat

import datasets
import sitktopo as topo
from measuring import header, row

VOLUMES = 100
# Of the inversion recovery, in seconds.
TIMES = (0.1, 0.2, 0.35, 0.55, 0.8, 1.2, 2.0, 4.0)


def timed(work, *arguments):
    began = time.process_time()
    return work(*arguments), time.process_time() - began


def noisy(image, level, rng):
    values = sitk.GetArrayFromImage(image)
    result = sitk.GetImageFromArray((values + rng.normal(0, level, values.shape)).astype(np.float32))
    result.CopyInformation(image)
    return result


def anatomy_points(image):
    values = sitk.GetArrayViewFromImage(image)
    indices = np.random.default_rng(0).choice(np.argwhere(values > values.mean()), 300)
    return [image.TransformIndexToPhysicalPoint(each[::-1].tolist()) for each in indices]


def spread(truths, transforms, points):
    """The mean distance from one place of a point's images under each frame's map and its truth."""
    pairs = zip(truths, transforms, strict=True)
    places = np.array([[truth.TransformPoint(found.TransformPoint(p)) for p in points] for truth, found in pairs])
    return np.linalg.norm(places - places.mean(axis=0), axis=-1).mean()


def brain_of(data, subject):
    return sitk.ReadImage(data / f"brain/s{subject:02}_t1.nii.gz", sitk.sitkFloat32)


def moving_head(data):
    """Volumes of 3 mm. The head drifts, and jerks now and then."""
    brain, rng = brain_of(data, 1), np.random.default_rng(1)
    points = anatomy_points(brain)
    steps = rng.normal(size=(VOLUMES, 6)) * np.where(rng.random((VOLUMES, 1)) < 0.08, 8, 1) * ([0.002] * 3 + [0.12] * 3)
    poses = [sitk.Euler3DTransform(np.mean(points, 0).tolist(), *p[:3], p[3:].tolist()) for p in steps.cumsum(axis=0)]
    level = 0.02 * sitk.GetArrayViewFromImage(sitk.BinShrink(brain, [3] * 3)).max()
    return [noisy(sitk.BinShrink(sitk.Resample(brain, pose), [3] * 3), level, rng) for pose in poses], poses, points


def by_simple_itk(frames):
    """Each frame to the first, from its neighbour's pose, and resampled."""
    centre = frames[0].TransformContinuousIndexToPhysicalPoint([(n - 1) / 2 for n in frames[0].GetSize()])
    found = [sitk.Euler3DTransform(centre)]
    for frame in frames[1:]:
        method, pose = sitk.ImageRegistrationMethod(), sitk.Euler3DTransform(found[-1])
        method.SetMetricAsCorrelation()
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(1.0, 1e-3, 200, gradientMagnitudeTolerance=1e-8)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetShrinkFactorsPerLevel([2, 1])
        method.SetSmoothingSigmasPerLevel([4, 2])
        method.SetInitialTransform(pose)
        method.Execute(frames[0], frame)
        sitk.Resample(frame, pose)
        found.append(pose)
    return found


def by_us(series, method=None):
    result = topo.RegisterSeries(series, method)
    assert result.aligned and result.report.certified
    return result.transforms


def rigid(data, peer_volumes):
    frames, poses, points = moving_head(data)
    ours, seconds = timed(by_us, sitk.JoinSeries(frames), "rigid")
    theirs, peer_seconds = timed(by_simple_itk, frames[:peer_volumes])
    peer_seconds *= (VOLUMES - 1) / (peer_volumes - 1)
    header("tool", f"spread of the first {peer_volumes}, mm", "of all", f"seconds for {VOLUMES}", "relative time")
    first = [f"{spread(poses[:peer_volumes], each[:peer_volumes], points):.3f}" for each in (ours, theirs)]
    row(
        "`RegisterSeries`",
        first[0],
        f"{spread(poses, ours, points):.3f}",
        f"{seconds:.1f}",
        f"{seconds / peer_seconds:.3f}",
    )
    row("SimpleITK", first[1], "", f"{peer_seconds:.0f}", 1)


def recovering_slice(data, subject):
    """A brain's largest slice through an inversion recovery. Each frame is bent by waves of 1 to 3 pixels."""
    volume, rng = sitk.GetArrayFromImage(brain_of(data, subject)), np.random.default_rng(subject)
    values = volume[(volume > 0).sum(axis=(1, 2)).argmax()]
    relaxation = np.interp(values / np.quantile(values[values > 0], 0.98), (0.2, 0.6, 1), (3, 1.3, 0.7))
    frames, bends = [], []
    for delay in TIMES:
        phases = np.moveaxis(np.indices(values.shape), 0, -1) / 25 + rng.uniform(0, 2 * np.pi, 2)
        field = sitk.GetImageFromArray(rng.uniform(1, 3, 2) * np.sin(phases), isVector=True)
        bends.append(sitk.DisplacementFieldTransform(field))
        signal = sitk.GetImageFromArray(np.where(values > 0, np.abs(1 - 2 * np.exp(-delay / relaxation)), 0))
        frames.append(noisy(sitk.Resample(signal, bends[-1]), 0.01, rng))
    return frames, bends, anatomy_points(sitk.GetImageFromArray(values))


def by_elastix(frames):
    """Its default groupwise map, with the metric of Huizinga et al. for changing contrast."""
    import itk

    stack = itk.image_from_array(np.stack([sitk.GetArrayFromImage(each) for each in frames]))
    settings = itk.ParameterObject.New()
    parameters = settings.GetDefaultParameterMap("groupwise", 3, 24.0)
    parameters["Metric"] = ["PCAMetric2"]
    settings.AddParameterMap(parameters)
    method = itk.ElastixRegistrationMethod.New(stack, stack, parameter_object=settings, number_of_threads=1)
    began = time.process_time()
    method.Update()
    seconds = time.process_time() - began
    with tempfile.TemporaryDirectory() as folder:
        field = itk.transformix_deformation_field(stack, method.GetTransformParameterObject(), output_directory=folder)
    planes = itk.array_from_image(field)[..., :2].astype(float)
    return [sitk.DisplacementFieldTransform(sitk.GetImageFromArray(each, isVector=True)) for each in planes], seconds


def misfit(frames, transforms):
    """With no truth: the share of the aligned frames' variance that three patterns of contrast leave unexplained."""
    aligned = [sitk.Resample(*pair, sitk.sitkBSpline) for pair in zip(frames, transforms, strict=True)]
    middles = [sitk.GetArrayFromImage(each)[16:-16, 16:-16].ravel() for each in aligned]
    return np.linalg.eigvalsh(np.corrcoef(middles))[:-3].sum() / len(frames)


def groupwise(data):
    def line(name, frames, score):
        found = [([sitk.Transform(2, sitk.sitkIdentity)] * len(frames), 0), timed(by_us, frames), by_elastix(frames)]
        row(name, *(score(transforms) for transforms, _ in found), f"{found[1][1] / found[2][1]:.2f}")

    header("series", "unaligned", "`RegisterSeries`", "elastix", "our relative time")
    for subject in 2, 3:
        frames, bends, points = recovering_slice(data, subject)
        line(f"brain {subject}: spread, pixels", frames, lambda found, b=bends, p=points: f"{spread(b, found, p):.2f}")
    frames = [
        sitk.GetImageFromArray(each) for each in np.moveaxis(loadmat(data / "series/s01_molli.mat")["imgs"], 2, 0)
    ]
    line("real T1 mapping: unexplained variance", frames, lambda found: f"{misfit(frames, found):.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["rigid", "groupwise"])
    parser.add_argument("--peer-volumes", type=int, default=10, help="SimpleITK's time is scaled up from so many.")
    asked = parser.parse_args()
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    folder = datasets.data_folder()
    rigid(folder, asked.peer_volumes) if asked.part == "rigid" else groupwise(folder)
