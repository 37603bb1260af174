"""Zarr stores of folded fields, as bigstream and OME-Zarr lay them out."""

import hashlib
from pathlib import Path

import numpy as np
import SimpleITK as sitk
import zarr
from scipy import ndimage

SPACING = (2.0, 0.75, 1.0)
BIGSTREAM = {"convention": "bigstream", "spacing": SPACING}
FLAGS = "--convention bigstream --spacing 2,0.75,1"


def folded(shape=(40, 52, 46), seed=0, amplitude=1.0, width=2.5, spacing=SPACING):
    """z, y, x, and components in that order. Its clusters of folds lie all over."""
    noise = np.random.default_rng(seed).normal(size=(*shape, len(shape)))
    moves = ndimage.gaussian_filter(noise, (*[width] * len(shape), 0), mode="wrap")
    return (amplitude * moves / moves.std() * spacing[-len(shape) :]).astype(np.float32)


def as_image(array, spacing=SPACING):
    """The same field by SimpleITK alone."""
    image = sitk.GetImageFromArray(np.array(array)[..., ::-1].astype(np.promote_types(array.dtype, "f4")), True)
    image.SetSpacing(spacing[::-1][: image.GetDimension()])
    return image


def saved(path, array, chunks=16, **settings):
    chunks = (*[chunks] * (array.ndim - 1), array.shape[-1]) if isinstance(chunks, int) else chunks
    store = zarr.create_array(path, shape=array.shape, dtype=array.dtype, chunks=chunks, **settings)
    store[...] = array
    return store


def loaded(path):
    return zarr.open_array(path, mode="r")[...]


def files_in(folder):
    paths = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}
