"""What a user asks of a registration, on arrays."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sitktopo.core.field import Bounds
from sitktopo.core.grid import Grid
from sitktopo.jacobian.regions import Limits
from sitktopo.registration.domain import Volume
from sitktopo.registration.level import Problem
from sitktopo.registration.plan import Plan
from sitktopo.registration.solvers.base import Solver
from sitktopo.registration.terms.base import Term
from sitktopo.registration.terms.labels import Labels
from sitktopo.registration.terms.landmarks import Landmarks
from sitktopo.registration.terms.rigidity import Bodies


@dataclass(frozen=True, kw_only=True)
class Choices:
    """All that the planner is told. None leaves a choice to it."""

    method: str
    metric: str | None = None
    stiffness: float | None = None
    longitudinal: bool = False
    # Whether something that the user gave lies on one side alone, so that the scans can't be treated alike.
    is_one_sided: bool = False
    # Whether to look for doubts.
    assesses: bool = True
    # A run whose choices are to be kept.
    earlier: Plan | None = None
    # The filter's other settings, the kinds of input beside the scans, and a fingerprint of all input.
    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    fingerprint: str = ""


@dataclass(frozen=True, kw_only=True)
class Start:
    """What comes before the solver. The pair's affine map is the linear part of the user's start."""

    # Whether there is an affine stage, and whether that also tries starts far from the pair's own.
    aligns: bool = False
    searches: bool = True
    # The rest of a start that is not linear: a displacement on the fixed domain, or a spline that the solver holds.
    displacement: Volume | None = None
    is_deformable: bool = False


@dataclass(frozen=True, kw_only=True)
class Request:
    pair: Problem
    grid: Grid
    solver: Solver
    start: Start
    labels: Labels | None = None
    landmarks: Landmarks | None = None
    bodies: Bodies | None = None
    # The bounds on the fixed grid, and the same for a transform that has no grid.
    bounds: Bounds
    limits: Limits
    # Without it, the images give only their grids.
    compares_images: bool = True
    # Whether a length was set in the scan's own voxels, which must then stay as they are.
    counts_in_voxels: bool = False
    matches_histograms: bool = False
    corrects_between_levels: bool = False
    # The width of the fixed scan's range, in its own units.
    intensity_unit: float = 1.0

    @property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for term in (self.labels, self.landmarks, self.bodies) if term)

    @cached_property
    def fingerprint(self) -> str:
        """Of all that the start and the doubts follow from."""
        pair, start, digest = self.pair, self.start, hashlib.sha256()
        parts: list[Any] = [pair.affine, pair.weights, start.displacement, (start.aligns, start.searches)]
        for scan in (pair.fixed, pair.moving):
            parts += [scan.domain.shape, scan.domain.to_physical, scan.channels, scan.mask]
        parts += [self.landmarks.fixed, self.landmarks.moving] if self.landmarks else []
        for part in parts:
            digest.update(b"none" if part is None else np.ascontiguousarray(part).data)
        return digest.hexdigest()[:32]
