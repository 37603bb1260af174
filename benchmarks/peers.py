"""Other tools at fixed settings. Each takes a fixed and a moving image and returns a displacement field."""

import functools

import SimpleITK as sitk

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


def _greedy(settings, fixed, moving):
    from picsl_greedy import Greedy3D

    tool = Greedy3D()
    threads = sitk.ProcessObject.GetGlobalDefaultNumberOfThreads()
    command = f"-threads {threads} -float -V 0 -wp 0 -m NCC 2x2x2 {settings} -i fixed moving -o warp"
    tool.execute(command, fixed=fixed, moving=moving, warp=None)
    return sitk.Image(tool["warp"])


demons = functools.partial(_demons, sitk.FastSymmetricForcesDemonsRegistrationFilter, 1.0)
loose_demons = functools.partial(_demons, sitk.FastSymmetricForcesDemonsRegistrationFilter, 0.6)
diffeomorphic_demons = functools.partial(_demons, sitk.DiffeomorphicDemonsRegistrationFilter, 1.0)
greedy = functools.partial(_greedy, "-n 100x50x20")
loose_greedy = functools.partial(_greedy, "-n 100x50x30 -s 1.0vox 0.3vox")
