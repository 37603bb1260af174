"""Registration of a series in one call."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import SimpleITK as sitk

from sitktopo.core.grid import Grid
from sitktopo.errors import InputError
from sitktopo.filters.common.parameters import one_of
from sitktopo.filters.registration.register import registration_filter, set_unless_default
from sitktopo.filters.series.frames import Frames
from sitktopo.filters.series.process import SeriesFilter
from sitktopo.filters.series.report import FrameMotion, SeriesReport
from sitktopo.toolkits.objects import is_image, toolkit_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import Image, ImageResult, TransformResult
from sitktopo.toolkits.warping import INTERPOLATORS, warp_image


class SeriesResult:
    """What `RegisterSeries` returns.

    Attributes:
        transforms: For each frame, the certified transform from the common space to it, which resamples that frame.
        report: The `SeriesReport`.
    """

    def __init__(self, frames: Frames, results: Sequence[Any], grid: Grid, report: SeriesReport) -> None:
        self._frames, self._grid, self.report = frames, grid, report
        self.transforms: list[TransformResult] = [
            frames.toolkit.transform(each) if is_image(each) else each for each in results
        ]

    @cached_property
    def aligned(self) -> ImageResult | list[ImageResult]:
        """The frames in the common space, interpolated linearly: a 4-D image or a list, as they were given."""
        return self._frames.joined(resampled(self._frames, self.transforms, self._grid, "linear", 0.0))

    @property
    def motion(self) -> tuple[FrameMotion, ...]:
        """Each frame's `FrameMotion` if the method was "rigid", and otherwise nothing."""
        return self.report.motion

    def apply(
        self, series: Image | Sequence[Image], interpolation: str = "linear", fill: float = 0.0
    ) -> ImageResult | list[ImageResult]:
        """Bring any series that moved likewise into the common space, such as another echo or the frames' labels.

        Args:
            series: A 4-D image or a list, with one frame for each transform.
            interpolation: "linear", the default, or "cubic", "nearest" or "labels".
            fill: The value beyond a frame. The default is 0.

        Returns:
            The aligned frames, in the form in which they were given.
        """
        frames, how = Frames(series), one_of(*INTERPOLATORS)("The interpolation", interpolation)
        if len(frames) != len(self.transforms):
            raise InputError(f"The series has {len(frames)} frames, and there are {len(self.transforms)} transforms.")
        return frames.joined(resampled(frames, self.transforms, self._grid, how, fill))


def resampled(frames: Frames, transforms: Sequence[Any], grid: Grid, how: str, fill: float) -> Iterator[ImageResult]:
    """One frame at a time, each in its own toolkit."""
    for number, transform in enumerate(transforms):
        if not isinstance(transform, sitk.Transform):
            transform = SimpleItk().transform(_converted(toolkit_of(transform).sampled(transform, grid), SimpleItk()))
        with frames.naming(number):
            aligned = warp_image(_converted(frames[number], SimpleItk()), grid, transform, how, fill)
        yield _converted(aligned, frames.toolkit)


def _converted(image: Any, toolkit: Any) -> Any:
    if toolkit.is_image(image):
        return image
    own = toolkit_of(image)
    return toolkit.image(own.array(image), own.grid(image), image.GetNumberOfComponentsPerPixel() > 1)


def RegisterSeries(
    series: Image | Sequence[Image],
    method: str | None = None,
    metric: str | None = None,
    *,
    reference: int | None = None,
    mask: Image | Sequence[Image] | None = None,
    stiffness: float | None = None,
    minimumJacobian: float | Image = 0.01,
    maximumJacobian: float | Image = math.inf,
    interpolator: str = "linear",
) -> SeriesResult:
    """Bring the frames of a series into one space, by certified maps. Their contrast may change, or turn over.

    The certificate says that no map folds. It doesn't say that every frame is aligned, so read `report.doubts` too.

    Args:
        series: A 4-D image, or a list of 2-D or 3-D images of one size, in the order of their acquisition.
        method: Any of `Register`'s, such as "rigid" for a head. The default is "fluid".
        metric: Any of `Register`'s. By default one is chosen for the whole series.
        reference: The number of the frame that stays as it is, from 0, or from -1 for the last. By default the common
            space is the frames' mean, which favours none.
        mask: Only its nonzero voxels are compared. One image lies in the common space. A list or a 4-D image has one
            for each frame. By default all voxels are compared.
        stiffness: From 0, the loosest, to 1, as in `Register`. By default it is chosen from the frames.
        minimumJacobian: J must stay above this number, or this image's values. The default is 0.01.
        maximumJacobian: J must stay below this number, or this image's values. By default there is no limit.
        interpolator: What the fields are proved for: "linear", the default, for ITK and ANTs, or "cubic" for 3D Slicer.

    Returns:
        A `SeriesResult`.

    Raises:
        InputError: There is only one frame, the sizes differ, or a frame can't be used. The message names it.
        CorrectionError: No certified map was found for a frame.

    Example:
        >>> import numpy as np, SimpleITK as sitk
        >>> y, x = np.indices((40, 40))
        >>> spots = [np.exp(-((x - c) ** 2 / 50 + (y - 20) ** 2 / 20)) for c in (18, 20, 22)]
        >>> result = RegisterSeries([sitk.GetImageFromArray(each) for each in spots], method="rigid")
        >>> result.report.certified, [round(each.trans_x) for each in result.motion]
        (True, [-2, 0, 2])
    """
    registration = set_unless_default(
        registration_filter(method, metric, affine=False),
        Stiffness=stiffness,
        MinimumJacobian=minimumJacobian,
        MaximumJacobian=maximumJacobian,
        Interpolator=interpolator,
    )
    frames, process = Frames(series), SeriesFilter(registration, reference, mask)
    return SeriesResult(frames, *process.Execute(frames), process.GetReport())
