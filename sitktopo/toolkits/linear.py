"""A linear map as a transform of the caller's toolkit, in the narrowest class that was asked for."""

import numpy as np
import SimpleITK as sitk

from sitktopo.core.chain import Linear
from sitktopo.toolkits.objects import Toolkit
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.transforms import linear_of
from sitktopo.toolkits.types import TransformResult

CLASSES = {"rigid": "Euler{}DTransform", "similarity": "Similarity{}DTransform"}


def linear_transform(toolkit: Toolkit, linear: Linear, family: str = "affine") -> TransformResult:
    """It is affine where that family's class can't hold it, as when one slice of a volume is scaled in its plane."""
    count = len(linear.offset)
    transform = _narrow(linear, family) or sitk.AffineTransform(linear.matrix.ravel().tolist(), linear.offset.tolist())
    if isinstance(toolkit, SimpleItk):
        return transform
    import itk

    name = transform.GetName()
    own = getattr(itk, name)[(itk.D, count) if name == "AffineTransform" else itk.D].New()
    toolkit.set_parameters(own, np.array(transform.GetParameters()))
    return own


def _narrow(linear: Linear, family: str) -> sitk.Transform | None:
    if family not in CLASSES:
        return None
    transform = getattr(sitk, CLASSES[family].format(len(linear.offset)))()
    try:
        transform.SetMatrix(linear.matrix.ravel().tolist(), 1e-8)
    except RuntimeError:
        return None
    transform.SetTranslation(linear.offset.tolist())
    # A file keeps only the parameters.
    transform.SetParameters(transform.GetParameters())
    return transform if np.allclose(linear_of(transform).matrix, linear.matrix, 0, 1e-7) else None
