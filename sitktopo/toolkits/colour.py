"""Pictures and stacks of channels, where one intensity or a whole number is needed."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sitktopo.errors import InputError, warn
from sitktopo.toolkits.contents import Note, note_of
from sitktopo.toolkits.objects import toolkit_of
from sitktopo.toolkits.simple_itk import SimpleItk
from sitktopo.toolkits.types import Image, ImageResult


def as_grey(image: Image) -> ImageResult:
    """The mean of the colours, without alpha, or of a stack's channels. Anything else stays as it is."""
    if note_of(image, Note.tensors):
        raise InputError(
            "The image holds tensors. Register a scalar map of them, such as FA, and apply the result to them."
        )
    count, is_stack = image.GetNumberOfComponentsPerPixel(), bool(note_of(image, Note.channels))
    if is_stack or count in (2, 3, 4):
        toolkit = toolkit_of(image)
        values = toolkit.array(image)
        if is_stack or values.dtype.kind == "u":
            shown = values if is_stack else values[..., : 1 if count == 2 else 3]
            return SimpleItk().image(shown.mean(axis=-1, dtype=np.float32), toolkit.grid(image))
    return image


def rounded(values: NDArray[Any], kind: Any) -> NDArray[Any]:
    """To a type of whole numbers. Only a cubic's overshoot can lie beyond it."""
    if values.dtype.kind == "f":
        whole, limits = np.rint(values), np.iinfo(kind)
        values = np.clip(whole, limits.min, limits.max)
        if count := np.count_nonzero(values != whole):
            warn(
                f"Interpolation took {count} values beyond {limits.min} to {limits.max}, and they are clipped. "
                "Linear interpolation stays within that range."
            )
    return values.astype(kind, copy=False)
