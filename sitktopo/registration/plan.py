"""What was decided for a registration, and why: plain values that can be stored and given back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Reason(NamedTuple):
    """A ground for a choice or for a doubt, and the figure that it rests on."""

    code: str
    figure: float | None = None


@dataclass(frozen=True, kw_only=True)
class Plan:
    method: str
    metric: str
    guide: str | None = None
    # The user's, from 0 to 1. Without one, `caution` and `kinship` set the smoothing, as in `Smoothness`.
    stiffness: float | None = None
    caution: float = 0.0
    kinship: float = 0.7
    # Whether both scans move to a space halfway, and whether they are visits whose change is to be measured.
    symmetric: bool = False
    longitudinal: bool = False
    # A region counts less where its variance is below so many times the noise's.
    noise_floor: float = 0.0
    # The homogeneous map that the solver starts from, and whether a discrete search's result comes before it.
    start: tuple[tuple[float, ...], ...]
    searched: bool = False
    # For "start", "search", "metric", "guide", "symmetry" and "stiffness".
    reasons: Mapping[str, Reason] = field(default_factory=dict)
    doubts: tuple[Reason, ...] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    fingerprint: str = ""
