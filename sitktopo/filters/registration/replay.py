"""A filter's settings as a plan keeps them, and a plan's settings put back."""

import copy
import json
import math
import os
import re
from pathlib import Path
from typing import Any, TypeVar

from sitktopo.errors import InputError, warn
from sitktopo.filters.common.parameters import state_of, was_set
from sitktopo.registration.plan import Plan
from sitktopo.registration.plan_format import as_data, from_data
from sitktopo.report import RegistrationReport

Process = TypeVar("Process")
# These change no result, or have their own entry in a plan.
NOT_SETTINGS = {"NumberOfThreads", "NumberOfWorkUnits", "ReportDoubts", "Plan", "SimilarityMetric", "Stiffness"}


def plan_source(name: str, value: Any) -> dict[str, Any] | None:
    """A plan, a report that holds one, or the JSON file of either."""
    if value is None:
        return None
    if not isinstance(value, str | os.PathLike):
        return as_data(from_data(value.plan if isinstance(value, RegistrationReport) else value))
    try:
        # From bytes, so that a shell's UTF-16 is read too.
        return as_data(from_data(json.loads(Path(value).read_bytes())))
    except InputError as error:
        raise InputError(f"{value}: {error}") from None
    except OSError as error:
        raise InputError(f"The plan {value} can't be read: {error.strerror}. Check the path.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"The plan {value} is not JSON ({error}). Save the output of `register --json`.") from None


def settings_of(process: object) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The plain values that were set, and the names of the images, points and transforms, which a plan can't hold."""
    settings, inputs = {}, []
    for name, value in state_of(process).items():
        if name in NOT_SETTINGS or value is None or not was_set(process, name):
            continue
        if name.endswith("Landmarks") or not isinstance(value, int | float | str | tuple):
            inputs.append(_key(name))
        elif value != math.inf:
            settings[_key(name)] = list(value) if isinstance(value, tuple) else value
    return settings, tuple(inputs)


def following(process: Process, plan: Plan) -> Process:
    """A copy of the filter, with the plan's settings wherever it has none of its own."""
    follower, names = copy.copy(process), {_key(name): name for name in state_of(process) if name not in NOT_SETTINGS}
    for key, value in plan.settings.items():
        if key not in names or key.endswith("landmarks"):
            raise InputError(f"The plan has the setting {key!r}, which the method {plan.method!r} doesn't take.")
        if not was_set(process, names[key]):
            getattr(follower, f"Set{names[key]}")(value)
    if missing := [name.replace("_", " ") for name in plan.inputs if name not in settings_of(follower)[1]]:
        warn(f"The plan's own run also had these, which this one lacks: {', '.join(missing)}.")
    return follower


def _key(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()
