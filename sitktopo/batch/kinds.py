"""The commands that a batch can run, and what their results are called."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from sitktopo.filters.common.parameters import one_of
from sitktopo.io.registry import ALL_SUFFIXES, FIELD_SUFFIXES, convention_for_matrix, convention_named
from sitktopo.io.shapes.files import shape_suffixes
from sitktopo.io.suffixes import IMAGE_SUFFIXES, has_suffix, is_store, suffix_of
from sitktopo.tasks.apply import ApplyTask
from sitktopo.tasks.base import Task
from sitktopo.tasks.check import CheckTask
from sitktopo.tasks.correct import CorrectTask
from sitktopo.tasks.invert import InvertTask
from sitktopo.tasks.register import MEASUREMENTS, RegisterTask, is_linear_method, method_of, usual_measurements

USUAL = ".nii.gz"
SINGLE_FILES = tuple(suffix for suffix in ALL_SUFFIXES if not is_store(Path(f"any{suffix}")))
# These files are known by both parts of the ending.
DOUBLE_ENDINGS = (".seg.nrrd", ".mrk.json", ".ome.tif", ".ome.tiff")


def _field_suffix(given: Mapping[str, Any], asked: str | None) -> str:
    """A file keeps its format. That of a chain's first file may not hold the whole."""
    own = suffix_of(given["field"])
    return asked or (own if own in ALL_SUFFIXES and not given.get("then") else USUAL)


def _warp_suffix(given: Mapping[str, Any], asked: str | None) -> str:
    """A B-spline stays one, and so does a linear transform."""
    method = method_of(given.get("method"), given.get("plan"))
    if is_linear_method(method):
        return asked or _matrix_suffix(given)
    return one_of(*FIELD_SUFFIXES)("The format", asked) if asked else ".h5" if method == "bspline" else USUAL


def _matrix_suffix(given: Mapping[str, Any]) -> str:
    """The name under which the convention's tool keeps a linear transform."""
    convention = convention_named("The convention", given.get("convention"))
    for suffix in (".tfm", ".txt", ".lta", USUAL, *SINGLE_FILES):
        if own := convention_for_matrix(Path(f"any{suffix}"), convention):
            return ".mat" if own.name == "flirt" else suffix
    return ".tfm"


def extra_name(name: str, given: Mapping[str, Any], asked: str | None) -> str:
    """What follows the subject's name in that of an output that `save` names."""
    if name == "linear":
        return name + _matrix_suffix(given)
    if name != "inverse":
        return MEASUREMENTS.get(name, name + USUAL)
    is_linear = is_linear_method(method_of(given.get("method"), given.get("plan")))
    return name + (asked or (_matrix_suffix(given) if is_linear else USUAL))


def _volume_table(given: Mapping[str, Any]) -> dict[str, str]:
    return {"volume_table": "volumes.csv"} if "labels" in given else {}


def _warped_suffix(given: Mapping[str, Any], asked: str | None) -> str:
    """What is asked for is an image's format, so points and surfaces always keep their own."""
    source = given["input"]
    own = next((each for each in DOUBLE_ENDINGS if has_suffix(source, (each,))), suffix_of(source))
    if source.is_file() and shape_suffixes(source):
        return own
    return asked or (own if own.endswith(IMAGE_SUFFIXES) else USUAL)


class Kind(NamedTuple):
    task: type[Task]
    # The files that every subject needs. The first is the likeliest to tell subjects apart.
    arguments: tuple[str, ...]
    # What the main output is called, its ending for a subject's options and the format asked for, and those formats.
    product: str = ""
    suffix: Callable[[Mapping[str, Any], str | None], str] = _field_suffix
    formats: tuple[str, ...] = FIELD_SUFFIXES
    # What a row may set, besides its files, bounds and convention.
    row_settings: tuple[str, ...] = ()
    # The outputs that a subject's options call for without `save`, and their names.
    unasked: Callable[[Mapping[str, Any]], dict[str, str]] = lambda given: {}

    @property
    def options(self) -> list[str]:
        """What may be set for all subjects."""
        return [each.name for each in fields(self.task) if each.name not in self.task.OUTPUTS]

    @property
    def extras(self) -> list[str]:
        """What `save` may name."""
        return [name.replace("_", "-") for name in self.task.OUTPUTS if name not in ("output", "volume_table")]


KINDS = {
    "check": Kind(CheckTask, ("field",), unasked=_volume_table),
    "correct": Kind(CorrectTask, ("field",), "corrected"),
    "register": Kind(RegisterTask, ("moving", "fixed"), "warp", _warp_suffix, SINGLE_FILES, unasked=usual_measurements),
    "apply": Kind(
        ApplyTask, ("input", "transform"), "warped", _warped_suffix, IMAGE_SUFFIXES, ("labels", "interpolation", "fill")
    ),
    "invert": Kind(InvertTask, ("field",), "inverse", formats=ALL_SUFFIXES),
}
