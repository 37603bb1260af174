"""A plan in JSON's types, as reports hold it and users give it back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sitktopo.errors import InputError
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.plan import Plan, Reason
from sitktopo.registration.solvers import SOLVERS
from sitktopo.registration.wording import DOUBTS, REASONS, worded
from sitktopo.report import plain

PLAN_VERSION = 1


def as_data(plan: Plan) -> dict[str, Any]:
    def explained(reason: Reason) -> dict[str, Any]:
        return {**reason._asdict(), "text": worded(reason)}

    return plain(
        {
            "plan_version": PLAN_VERSION,
            **{name: getattr(plan, name) for name in ("method", "metric", "guide", "stiffness", "caution", "kinship")},
            **{name: getattr(plan, name) for name in ("symmetric", "longitudinal", "noise_floor")},
            "start": {"matrix": plan.start, "searched": plan.searched},
            "why": {choice: explained(reason) for choice, reason in plan.reasons.items()},
            "doubts": [explained(doubt) for doubt in plan.doubts],
            "settings": dict(plan.settings),
            "inputs": plan.inputs,
            "fingerprint": plan.fingerprint,
        }
    )


def from_data(data: Any) -> Plan:
    """From a plan, or from a report or a batch's record that holds one."""
    for holder in ("report", "plan"):
        if isinstance(data, Mapping) and "plan_version" not in data and holder in data:
            data = data[holder]
    if not isinstance(data, Mapping) or "plan_version" not in data:
        raise InputError("It holds no plan. Give a registration's `report.plan`, or the output of `register --json`.")
    if type(version := data["plan_version"]) not in (int, float) or not version >= 1:
        raise InputError(f"The plan's version must be a number from 1 up, not {version!r}.")
    if version > PLAN_VERSION:
        raise InputError(f"The plan has version {version}, and this sitktopo reads up to {PLAN_VERSION}. Upgrade it.")
    try:
        return _checked(data)
    except KeyError as error:
        raise InputError(f"The plan lacks its entry {error}. Give it whole, as it was written.") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise InputError(f"The plan can't be used: {error}.") from None


def _checked(data: Mapping[str, Any]) -> Plan:
    def choice(name: str, table: Any) -> Any:
        if data[name] not in [*table]:
            raise ValueError(f"its {name} must be one of {', '.join(map(str, table))}, not {data[name]!r}")
        return data[name]

    def number(name: str, least: float, most: float) -> float:
        if type(data[name]) not in (int, float) or not least <= data[name] <= most:
            raise ValueError(f"its {name} must be a number from {least} to {most}, not {data[name]!r}")
        return float(data[name])

    def reason(item: Any, table: Mapping[str, str]) -> Reason:
        if item["code"] not in table:
            raise ValueError(f"the reason {item['code']!r} is unknown")
        has_figure = item["figure"] is not None
        return Reason(
            item["code"], float(item["figure"]) if has_figure else math.nan if "{" in table[item["code"]] else None
        )

    matrix = np.array(data["start"]["matrix"], float)
    is_affine = matrix.shape == (4, 4) and (np.abs(matrix) < 1e12).all() and np.allclose(matrix[3], [0, 0, 0, 1])
    if not (is_affine and np.linalg.det(matrix) > 0):
        raise ValueError("its start must be an affine 4 x 4 matrix that doesn't mirror")
    return Plan(
        method=choice("method", SOLVERS),
        metric=choice("metric", METRICS),
        guide=choice("guide", [None, *{solver.guide for solver in SOLVERS.values()} - {None}]),
        stiffness=None if data["stiffness"] is None else number("stiffness", 0, 1),
        caution=number("caution", 0, 3),
        kinship=number("kinship", -2, 2),
        symmetric=choice("symmetric", (False, True)),
        longitudinal=choice("longitudinal", (False, True)),
        noise_floor=number("noise_floor", 0, 1e6),
        start=tuple(map(tuple, matrix.tolist())),
        searched=bool(data["start"]["searched"]),
        reasons={str(name): reason(item, REASONS) for name, item in data["why"].items()},
        doubts=tuple(reason(item, DOUBTS) for item in data["doubts"]),
        settings=dict(data["settings"]),
        inputs=tuple(map(str, data["inputs"])),
        fingerprint=str(data["fingerprint"]),
    )
