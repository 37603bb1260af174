"""Topology-preserving B-spline registration, after Noblet, Heinrich, Heitz and Armspach.

Each iteration models the metric to second order and sweeps the nodes once. Every node sees the moves made before
it, and makes only a move that is proved admissible. A sweep that raises the true cost is taken back.
"""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from sitktopo import kernels
from sitktopo.core.grid import Grid
from sitktopo.core.spline import Array, Spline
from sitktopo.core.workers import over_rows
from sitktopo.correction.admissible import ConstrainedSpline
from sitktopo.errors import InputError
from sitktopo.jacobian.composite import Composite
from sitktopo.jacobian.regions import Limits
from sitktopo.registration import tuning
from sitktopo.registration.coarse_to_fine import Iterate, Run, coarse_to_fine
from sitktopo.registration.domain import ImageDomain, Matrix, Volume
from sitktopo.registration.energies.bending import Bending
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.linearisation import Linearisation, Model
from sitktopo.registration.metrics.base import TINY
from sitktopo.registration.pyramid import level_spacings
from sitktopo.registration.solvers.base import Found, Smoothness, Solver
from sitktopo.registration.spline_domain import Sampling, SplineDomain, refuse_uncertified_start

# Iterations between updates of the overlap.
REWEIGHING = 8


@dataclass(frozen=True)
class Step:
    """How one sweep moves a node. Lengths are in millimetres."""

    # Levenberg and Marquardt's factor, on the curvature of the voxels that the node reaches plus `floor`.
    damping: float
    floor: float
    # A large residual counts as curvature too, as in demons, since the model is poor there.
    residual_curvature: float
    relaxation: float
    longest: float
    shortest: float
    gradient_only: bool


class State(NamedTuple):
    model: Model
    # The part of the gradient by the nodes that the model lacks.
    pull: Array


class Criterion:
    """A level's metric as a function of a spline's nodes, plain or with the symmetric weight (1 + J) / 2 of (5)."""

    def __init__(self, level: Level, spline: Spline, to_physical: Matrix, symmetric: bool) -> None:
        self._level, self._nodes = level, spline.nodes
        self.sampling = Sampling(spline, level.domain, to_physical, level.workers)
        self.linearisation = Linearisation(level, level.terms)
        self.displacement = level.domain.zeros(3)
        self._scratch = level.domain.zeros(11) if symmetric else None

    def reweigh(self) -> None:
        self.linearisation.reweigh(self.sampling.expand(self._nodes.vectors, self.displacement))

    def evaluate(self) -> State:
        vectors, level = self._nodes.vectors, self._level
        self.sampling.expand(vectors, self.displacement)
        if self._scratch is None:
            return State(self.linearisation.at(self.displacement), np.zeros(vectors.shape))
        cofactors, jacobian, squares = self._scratch[:9].reshape(3, 3, *level.domain.shape), *self._scratch[9:]
        for axis in range(3):
            self.sampling.expand(vectors, cofactors[axis], derivative=axis)
        kernel = partial(kernels.linearisation.cofactors, gradient=cofactors, jacobian=jacobian)
        over_rows(level.workers, jacobian.shape, kernel)
        half_scale = np.float32(np.linalg.det(level.problem.affine) / 2)
        model = self.linearisation.at(self.displacement, half_scale * jacobian + np.float32(0.5), squares)
        cofactors *= half_scale * squares
        pull = sum(self.sampling.reduce(cofactors[axis], derivative=axis) for axis in range(3))
        return State(model, np.ascontiguousarray(pull))


@dataclass(frozen=True)
class SplineDescent(Solver):
    suits = "a small, smooth transform that is within bounds at every step"

    iterations: tuple[int, ...] = tuning.SPLINE_ITERATIONS
    tolerance: float = tuning.SPLINE_TOLERANCE
    bending: float = tuning.BENDING
    symmetric: bool = False
    gradient_only: bool = False
    order: int = 3
    # The finest grid, as patches or millimetres along each axis. Without either it follows the voxels.
    mesh: tuple[int, ...] | None = None
    grid_spacing: tuple[float, ...] | None = None
    # The fixed grid, the bounds on the whole map, and any certified spline to go on from, whose grid is then kept.
    grid: Grid | None = None
    limits: Limits | None = None
    start: Spline | None = None
    # A physical length over which it smooths besides.
    length: float = 0.0

    def smoothed(self, smoothness: Smoothness, problem: Problem) -> Self:
        return replace(self, length=smoothness.length)

    def solve(self, problem: Problem, run: Run) -> Found:
        """The spline is refined before each later level."""
        domain, (spline, remaining), limits = self._domain, self._first(problem), self.limits
        assert limits
        # The bounds are on the whole map, and this spline comes before the affine one.
        scale = Fraction(np.linalg.det(problem.affine))

        def solver(level: Level, displacement: Volume) -> Iterator[Iterate]:
            nonlocal spline
            if run.level and remaining:
                spline = spline.refined(remaining.pop(0))
            bounds = limits.on(domain.physical(spline, np.eye(4))).divided(scale)
            return self.iterate(level, ConstrainedSpline(spline, bounds, level.workers), domain.to_physical)

        coarse_to_fine(problem, solver, self.iterations, self.tolerance, run)
        return self._finished(problem, spline, remaining)

    def unmoved(self, problem: Problem) -> Found:
        return self._finished(problem, *self._first(problem))

    @property
    def _domain(self) -> SplineDomain:
        assert self.grid
        return SplineDomain(self.grid)

    def _finished(self, problem: Problem, spline: Spline, refinements: list[tuple[int, ...]]) -> Found:
        for patches in refinements:
            spline = spline.refined(patches)
        return Found(problem.affine, spline=self._domain.physical(spline, problem.affine))

    def _first(self, problem: Problem) -> tuple[Spline, list[tuple[int, ...]]]:
        """The spline of the first level, and the later levels' patch counts."""
        domain, levels = self._domain, len(level_spacings(problem.fixed.domain, len(self.iterations)))
        if self.start:
            return domain.local(self.start), []
        spacing, patches = self.finest_grid(problem.fixed.domain)
        spline = domain.zero_spline(self.order, spacing, patches, 2 ** (levels - 1))
        assert self.limits
        whole = Composite([domain.physical(spline, problem.affine)], domain.grid.dimension)
        refuse_uncertified_start(whole.certify(self.limits, problem.workers), deformable=False)
        return spline, [tuple((-(-patches // 2**level)).tolist()) for level in reversed(range(levels - 1))]

    def finest_grid(self, voxel: ImageDomain) -> tuple[Array, np.ndarray]:
        """The spacing and the number of patches along each long axis."""
        grid, lengths = self._domain.grid, self._domain.lengths

        def on_long_axes(values: tuple[float, ...], name: str) -> Array:
            if 1 < len(values) < grid.dimension:
                raise InputError(f"{name} has {len(values)} values, and the images have {grid.dimension} axes.")
            return np.resize(values, 3)[grid.long_axes]

        if self.mesh:
            patches = on_long_axes(self.mesh, "MeshSize").astype(int)
            spacing = lengths / patches
        else:
            width = np.clip((voxel.voxels / tuning.MOST_PATCHES) ** (1 / voxel.dimension), *tuning.PATCH_VOXELS)
            default = np.maximum(
                max(width * voxel.unit, tuning.SPLINE_GRID_LENGTH * self.length), 2 * np.array(grid.spacing)
            )
            spacing = on_long_axes(self.grid_spacing or tuple(default), "GridSpacing")
            patches = np.ceil(np.minimum(lengths / spacing, 1e9) - 1e-9).astype(int)
        if (patches > ImageDomain.of(grid).size[: len(patches)]).any():
            raise InputError(
                f"A mesh of {tuple(patches.tolist())} patches is finer than the fixed image, of size {grid.size}. "
                "GridSpacing is in the image's physical units."
            )
        return spacing, patches

    def iterate(self, level: Level, constrained: ConstrainedSpline, to_physical: Matrix) -> Iterator[Iterate]:
        nodes, domain = constrained.spline.nodes, level.domain
        criterion = Criterion(level, constrained.spline, to_physical, self.symmetric)
        criterion.reweigh()
        state = criterion.evaluate()
        spacing = np.array(nodes.grid.spacing)[nodes.axes]
        patch_curvature = state.model.curvature * float(np.prod(spacing / domain.unit)) + TINY
        weight = self.bending + (tuning.SPLINE_BENDING_LENGTH * self.length / spacing.prod() ** (1 / len(spacing))) ** 4
        bending, damping = Bending(nodes, weight * patch_curvature), 4 * tuning.LEAST_DAMPING
        period = 1 if any(term.reweighs_often for term in level.terms) else REWEIGHING
        for number in itertools.count(1):
            restore, start, before = constrained.save(), nodes.vectors.copy(), state.model.cost + bending.energy()
            step = Step(
                damping=damping,
                floor=tuning.SPLINE_FLOOR * patch_curvature,
                residual_curvature=domain.unit**-2,
                relaxation=tuning.RELAXATION,
                longest=0.4 * spacing.min(),
                shortest=1e-3 * domain.unit,
                gradient_only=self.gradient_only,
            )
            visit = partial(
                kernels.spline_descent.RowSolver.descend,
                model=state.model.volumes,
                bands=criterion.sampling.bands,
                pull=state.pull,
                penalty=bending,
                step=asdict(step),
            )
            constrained.sweep(visit, number % 2 == 0)
            length = float(np.sqrt(np.mean((nodes.vectors - start) ** 2) * 3)) / domain.unit
            state = criterion.evaluate()
            accepted = state.model.cost + bending.energy() <= before
            damping = max(damping / 1.5, tuning.LEAST_DAMPING) if accepted else 4 * damping
            if not accepted:
                restore()
            if number % period == 0:
                criterion.reweigh()
            if not accepted or number % period == 0:
                state = criterion.evaluate()
            yield Iterate(criterion.displacement, state.model.cost / criterion.linearisation.total_weight, length)
