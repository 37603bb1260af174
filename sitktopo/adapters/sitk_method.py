"""A SimpleITK registration method as a function of a B-spline."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import SimpleITK as sitk

from sitktopo.adapters.reading import cause_of
from sitktopo.adapters.simple_itk import SimpleItk
from sitktopo.adapters.transforms import TransformInput, as_transform, spline_of
from sitktopo.errors import InputError, TopologyError
from sitktopo.spline import Spline


class SimpleItkMethod:
    """It runs on copies, so that no transform of the caller's is left holding a fold."""

    def __init__(
        self, method: sitk.ImageRegistrationMethod, fixed: sitk.Image, moving: sitk.Image, start: sitk.Transform | None
    ) -> None:
        if not (isinstance(fixed, sitk.Image) and isinstance(moving, sitk.Image)):
            raise InputError("Call Execute(method, fixed, moving[, bspline]) with two SimpleITK images.")
        self._method, self._images = method, (fixed, moving)
        parts = TransformInput(method.GetInitialTransform() if start is None else start).parts
        if len(parts) != 1 or not isinstance(parts[0], Spline):
            raise InputError(
                "The method has no B-spline to optimize. Give one to Execute or to SetInitialTransform, and any "
                "other transform to SetMovingInitialTransform."
            )
        self.start = parts[0]

    def evaluate(self, spline: Spline) -> float:
        with self._starting_from(spline):
            return float(self._method.MetricEvaluate(*self._images))

    def run(self, spline: Spline, scale_factors: Sequence[int] = ()) -> Spline:
        """Its own optimizer, on all its levels."""
        with self._starting_from(spline, scale_factors):
            return spline_of(TransformInput(self._method.Execute(*self._images)).leaves[0])

    @contextmanager
    def _starting_from(self, spline: Spline, scale_factors: Sequence[int] = ()) -> Iterator[None]:
        method = self._method
        own, in_place = method.GetInitialTransform(), method.GetInitialTransformInPlace()
        method.SetInitialTransformAsBSpline(as_transform(SimpleItk(), spline), True, list(scale_factors))
        try:
            yield
        except RuntimeError as error:
            if isinstance(error, TopologyError):
                raise
            raise InputError(f"The registration method failed: {cause_of(error)}") from error
        finally:
            method.SetInitialTransform(own, inPlace=in_place)
