"""The compiled kernels, in the widest vector path that this processor runs."""

import os
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

try:
    from sitktopo.kernels.processor_baseline import vector_paths
except ModuleNotFoundError as error:
    raise ImportError(
        "sitktopo's kernels are not built here. Run Python from outside the source folder, or `pip install -e .`."
    ) from error

AVAILABLE_PATHS = [path for path in vector_paths() if find_spec(f"{__name__}.certificate_{path}")]
VECTOR_PATH = os.environ.get("SITKTOPO_VECTOR_PATH") or AVAILABLE_PATHS[-1]
if VECTOR_PATH not in AVAILABLE_PATHS:
    raise ImportError(
        f"SITKTOPO_VECTOR_PATH is {VECTOR_PATH!r}, but this machine runs only {', '.join(AVAILABLE_PATHS)}."
    )


def _load(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}_{VECTOR_PATH}")


if TYPE_CHECKING:
    from sitktopo.kernels import (
        certificate,
        convolution,
        corner_targets,
        distortion,
        forces,
        gradient_scaling,
        least_change,
        linearisation,
        mapping,
        measures,
        normal_equations,
        resampling,
        rim,
        screening,
        search,
        self_similarity,
        similarity,
        spline_descent,
        splines,
        strain,
    )
else:
    certificate = _load("certificate")
    convolution = _load("convolution")
    corner_targets = _load("corner_targets")
    distortion = _load("distortion")
    forces = _load("forces")
    gradient_scaling = _load("gradient_scaling")
    least_change = _load("least_change")
    linearisation = _load("linearisation")
    mapping = _load("mapping")
    measures = _load("measures")
    normal_equations = _load("normal_equations")
    resampling = _load("resampling")
    rim = _load("rim")
    screening = _load("screening")
    search = _load("search")
    self_similarity = _load("self_similarity")
    similarity = _load("similarity")
    spline_descent = _load("spline_descent")
    splines = _load("splines")
    strain = _load("strain")

__all__ = [
    "AVAILABLE_PATHS",
    "VECTOR_PATH",
    "certificate",
    "convolution",
    "corner_targets",
    "distortion",
    "forces",
    "gradient_scaling",
    "least_change",
    "linearisation",
    "mapping",
    "measures",
    "normal_equations",
    "resampling",
    "rim",
    "screening",
    "search",
    "self_similarity",
    "similarity",
    "spline_descent",
    "splines",
    "strain",
]
