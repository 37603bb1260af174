"""Other tools at fixed settings. Each takes a fixed and a moving image and returns a displacement field."""

import contextlib
import functools
import io
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from sitktopo.toolkits.objects import toolkit_of
from sitktopo.toolkits.simple_itk import SimpleItk

CACHE = Path(__file__).with_name("cache")
DEMONS_LEVELS = {4: 50, 2: 50, 1: 30}


def _demons(kind, smoothing, fixed, moving):
    registration = kind()
    registration.SetStandardDeviations(smoothing)
    registration.SetMaximumRMSError(0)
    start = []
    for shrink, iterations in DEMONS_LEVELS.items():
        level = [sitk.BinShrink(image, [shrink] * image.GetDimension()) for image in (fixed, moving)]
        start = [sitk.Resample(field, level[0], useNearestNeighborExtrapolator=True) for field in start]
        registration.SetNumberOfIterations(iterations)
        start = [registration.Execute(*level, *start)]
    return start[0]


def _greedy_runner(fixed, moving, two_contrasts=False, single=True):
    """It runs one stage. In double precision, a later stage can name an earlier one's matrix."""
    from picsl_greedy import Greedy2D, Greedy3D

    planar = fixed.GetDimension() == 2
    tool = Greedy2D() if planar else Greedy3D()
    metric = "NCC 2x2" if planar else "NMI" if two_contrasts else "NCC 2x2x2"
    threads = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()

    def run(settings, result="field"):
        command = f"-threads {threads} {'-float' * single} -V 0 -m {metric} {settings} -i fixed moving -o {result}"
        tool.execute(command, fixed=fixed, moving=moving, out=io.StringIO(), **{result: None})
        return (sitk.Image if result == "field" else np.array)(tool[result])

    return run


def _greedy(settings, fixed, moving):
    return _greedy_runner(fixed, moving)(f"-wp 0 {settings}")


def greedy_inverse(field):
    """It inverts a root of the field, and squares that again."""
    from picsl_greedy import Greedy3D

    tool, threads = Greedy3D(), sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    with tempfile.TemporaryDirectory() as folder:
        sitk.WriteImage(field, f"{folder}/in.nii")
        tool.execute(f"-threads {threads} -V 0 -wp 0 -exp 4 -iw {folder}/in.nii {folder}/out.nii", out=io.StringIO())
        return sitk.ReadImage(f"{folder}/out.nii", sitk.sitkVectorFloat64)


def simpleitk_inverse(field):
    """Its fixed-point iteration, with five times the default's steps and no early stop."""
    return sitk.InvertDisplacementField(field, 50, 0, 0, False)


def greedy_from_raw(fixed, moving, two_contrasts=False):
    """Its affine stage, then its default deformable one. Returns a transform."""
    count, run = fixed.GetDimension(), _greedy_runner(fixed, moving, two_contrasts, single=False)
    # Its smoothing stops with an error on a level of fewer than four slices.
    coarse = [100] * (4 - count) + [50]
    levels = "".join(f"{n}x" for k, n in enumerate(coarse) if min(fixed.GetSize()) >> len(coarse) - k >= 4)
    matrix = run(f"-a -dof 12 -ia-image-centers -n {levels}10", "start")
    field = sitk.Cast(run(f"-wp 0 -it start -n {levels}20"), sitk.sitkVectorFloat64)
    ras_to_lps = np.diag([-1, -1, 1, 1][: count + 1])
    rows = (ras_to_lps @ matrix @ ras_to_lps)[:count]
    linear = sitk.AffineTransform(rows[:, :count].ravel().tolist(), rows[:, count].tolist())
    return sitk.CompositeTransform([linear, sitk.DisplacementFieldTransform(field)])


def convex_adam(fixed, moving):
    """At its defaults. It counts in voxels, so it gets cubic ones, two million at most. Returns a transform."""
    import torch
    from convexAdam.convex_adam_MIND import convex_adam_pt

    torch.set_num_threads(sitk.ProcessObject.GetGlobalDefaultNumberOfThreads())
    lengths = np.array(fixed.GetSize()) * fixed.GetSpacing()
    side = max(np.cbrt(lengths.prod() / 2e6), min(fixed.GetSpacing()))
    geometry = np.ceil(lengths / side).astype(int).tolist(), sitk.Transform(), sitk.sitkLinear, fixed.GetOrigin()
    scans = [
        sitk.Resample(scan, *geometry, [side] * 3, fixed.GetDirection(), useNearestNeighborExtrapolator=True)
        for scan in (fixed, moving)
    ]
    with contextlib.redirect_stdout(None):
        moves = convex_adam_pt(*(torch.tensor(sitk.GetArrayFromImage(scan)) for scan in scans), dtype=torch.float32)
    field = sitk.GetImageFromArray(side * moves[..., ::-1].astype(float) @ np.reshape(fixed.GetDirection(), (3, 3)).T)
    field.CopyInformation(scans[0])
    return sitk.DisplacementFieldTransform(field)


def elastix(fixed, moving):
    """Its default B-spline map, on four levels that end at a 5 mm grid."""
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(sitk.ProcessObject.GetGlobalDefaultNumberOfThreads())
    toolkit = toolkit_of(itk.Image[itk.F, 3].New())
    fixed, moving = (toolkit.image(sitk.GetArrayFromImage(each), SimpleItk().grid(each)) for each in (fixed, moving))
    settings = itk.ParameterObject.New()
    settings.AddParameterMap(settings.GetDefaultParameterMap("bspline", 4, 5.0))
    spline = itk.elastix_registration_method(fixed, moving, parameter_object=settings)[1]
    with tempfile.TemporaryDirectory() as folder:
        field = itk.transformix_deformation_field(moving, spline, output_directory=folder)
    return SimpleItk().image(toolkit.array(field), toolkit.grid(field), vector=True)


demons = functools.partial(_demons, sitk.FastSymmetricForcesDemonsRegistrationFilter, 1.0)
loose_demons = functools.partial(_demons, sitk.FastSymmetricForcesDemonsRegistrationFilter, 0.6)
# It takes the width of its smoothing first. SimpleITK's default is 1.
diffeomorphic_demons = functools.partial(_demons, sitk.DiffeomorphicDemonsRegistrationFilter)
greedy = functools.partial(_greedy, "-n 100x50x20")
loose_greedy = functools.partial(_greedy, "-n 100x50x30 -s 1.0vox 0.3vox")


def cached(name, subject, pair):
    """A peer's field on a brain pair, for where its time is not needed."""
    path = CACHE / f"{name}_{subject}.mha"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        sitk.WriteImage(globals()[name](pair.fixed, pair.moving), path)
    return sitk.ReadImage(path)
