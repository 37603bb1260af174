"""One level of the pyramid: warp the moving scan, measure it against the fixed one, and find the force."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from sitktopo import kernels
from sitktopo.core.workers import Workers, over_rows
from sitktopo.registration import operators, tuning
from sitktopo.registration.domain import ImageDomain, Matrix, Scan, Volume
from sitktopo.registration.metrics.base import TINY, Metric
from sitktopo.registration.metrics.ssd import SquaredDifferences
from sitktopo.registration.pyramid import level_domain, shrink, spacing_within
from sitktopo.registration.terms.base import Force, LevelTerm, Term

# The moving scan is described this many voxels beyond the fixed one's box, since points can move there.
MARGIN = 4
Reducer = Callable[[Scan], Scan]


class Coarse(NamedTuple):
    """A displacement on a coarse copy of the fixed domain."""

    domain: ImageDomain
    displacement: Volume


class Onward(NamedTuple):
    """The part of the whole map that follows a solver's displacement: any other on `domain`, and then `affine`."""

    affine: Matrix
    domain: ImageDomain
    displacement: Volume | None

    def on(self, workers: Workers, domain: ImageDomain) -> Volume | None:
        """That other displacement, on any level."""
        return (
            None if self.displacement is None else operators.transfer(workers, self.displacement, self.domain, domain)
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Find u such that moving(affine(x + u(x))) is like fixed(x). `weights` are the channels', and sum to 1."""

    fixed: Scan
    moving: Scan
    affine: Matrix
    metric: type[Metric]
    weights: tuple[float, ...]
    workers: Workers
    # What is minimised beside the metric.
    terms: tuple[Term, ...] = ()
    # Where a search found motion that a descent misses.
    seed: Coarse | None = None
    # The map that the moving scan has already been taken through.
    carried: Onward | None = None
    # Where both scans move: the other one's problem. The fixed scan is then only the empty space between them.
    opposite: "Problem | None" = None

    @property
    def onward(self) -> Onward:
        return self.carried or Onward(self.affine, self.fixed.domain, None)

    def shrunk(self, spacing: float, detail: float = 2) -> Self:
        """One level of the pyramid, with the channels that the metric compares.

        Descriptors are made of images with `detail` times the resolution, and averaged. That keeps the differences of
        contrast out of the coarse levels.
        """
        domain = self.fixed.domain
        if self.opposite:
            return replace(
                replace(self, opposite=None).shrunk(spacing, detail), opposite=self.opposite.shrunk(spacing, detail)
            )
        if not self.metric.described:
            return self._shrunk(domain, spacing)
        finest = spacing_within(domain, tuning.MOST_DESCRIBED)
        reducers = self._reducers(domain, max(spacing, finest))
        return self._shrunk(domain, max(spacing / detail, finest)).described(reducers)

    def resampled(self, spacing: float) -> Self:
        """The scans themselves on voxels of this size, whatever the metric, if the fixed one's are finer."""
        if spacing <= self.fixed.domain.finest:
            return self
        return replace(
            self._shrunk(self.fixed.domain, spacing), opposite=self.opposite and self.opposite.resampled(spacing)
        )

    def blurred(self, width: float) -> Self:
        """Both scans, by so many of the fixed one's finest voxels."""
        scale = abs(np.linalg.det(self.affine[:3, :3])) ** (1 / self.fixed.domain.dimension)

        def blur(scan: Scan, length: float) -> Scan:
            taps = operators.gaussian(length / scan.domain.spacing)
            return replace(
                scan, channels=operators.convolve(self.workers, scan.channels, taps, np.empty_like(scan.channels))
            )

        length = width * self.fixed.domain.finest
        return replace(self, fixed=blur(self.fixed, length), moving=blur(self.moving, length * scale))

    def _shrunk(self, full: ImageDomain, spacing: float) -> Self:
        of_fixed, of_moving = self._reducers(full, spacing)
        return replace(self, fixed=of_fixed(self.fixed), moving=of_moving(self.moving))

    def _reducers(self, full: ImageDomain, spacing: float) -> tuple[Reducer, Reducer]:
        scale = abs(np.linalg.det(self.affine[:3, :3])) ** (1 / full.dimension)
        return (
            lambda scan: shrink(self.workers, scan, level_domain(full, spacing)),
            lambda scan: shrink(self.workers, scan, level_domain(scan.domain, spacing * scale)),
        )

    def described(self, reducers: tuple[Reducer, Reducer] = (replace, replace)) -> Self:
        """With the metric's descriptors as the channels. They have directions, so both follow the fixed axes.

        Each scan's are reduced before the other's are made, since they are large.
        """
        box = self.fixed.domain.padded(MARGIN)
        turned = replace(self.warped_onto(box), domain=replace(box, to_physical=self.affine @ box.to_physical))

        def describe(scan: Scan, axes: ImageDomain) -> Scan:
            parts = [self.metric.describe(self.workers, axes, channel) for channel in scan.channels]
            return replace(scan, channels=parts[0] if len(parts) == 1 else np.concatenate([axes.zeros(0), *parts]))

        moving = reducers[1](describe(turned, box))
        fixed = reducers[0](describe(self.fixed, self.fixed.domain))
        each = len(moving.channels) // len(self.weights)
        weights = tuple(np.repeat(self.weights, each) / each)
        return replace(self, fixed=fixed, moving=moving, weights=weights)

    def warp(self, displacement: Volume | None, out: Volume | None = None) -> Scan:
        """The moving scan on the fixed domain. Its mask is also zero beyond the moving image."""
        domain = self.fixed.domain
        out = domain.zeros(len(self.weights) + 1) if out is None else out
        matrix = domain.indices_in(self.moving.domain, self.affine)
        operators.sample(self.workers, self.moving.channels, matrix, out[:-1], displacement, out[-1])
        if self.moving.mask is not None:
            out[-1] *= operators.sample(self.workers, self.moving.mask[None], matrix, domain.zeros(1), displacement)[0]
        return Scan(domain, out[:-1], out[-1])

    def warped_onto(self, domain: ImageDomain) -> Scan:
        """The moving scan on another domain of the fixed space, by the affine map alone."""
        return replace(self, fixed=Scan(domain, self.fixed.channels)).warp(None)

    def overlap(self, warped: Scan) -> Volume:
        """How much each voxel counts. It overwrites the warped scan's mask."""
        assert warped.mask is not None
        return warped.mask if self.fixed.mask is None else np.multiply(warped.mask, self.fixed.mask, out=warped.mask)

    def overlaps(self) -> bool:
        return bool(self.overlap(self.warp(None)).sum() >= 1)

    def is_solved(self) -> bool:
        """Whether the scans are the same, voxel for voxel, under the affine map."""
        return (
            self.fixed.domain.shape == self.moving.domain.shape
            and np.allclose(self.fixed.domain.indices_in(self.moving.domain, self.affine), operators.IDENTITY, 0, 1e-6)
            and all(
                np.allclose(*planes, 0, 1e-6)
                for pair in zip(self.fixed.channels, self.moving.channels, strict=True)
                for planes in zip(*pair, strict=True)
            )
        )

    def measured_by(self, metric: type[Metric]) -> Self:
        return replace(self, metric=metric, opposite=self.opposite and self.opposite.measured_by(metric))

    def warped_by(self, displacement: Volume) -> Self:
        """The problem that is left after this displacement."""
        domain, earlier = self.fixed.domain, self.onward.on(self.workers, self.fixed.domain)
        whole = (
            displacement if earlier is None else operators.compose(self.workers, earlier, displacement, domain.zeros(3))
        )
        carried = Onward(self.onward.affine, domain, whole)
        return replace(self, moving=self.warp(displacement), affine=operators.IDENTITY, carried=carried)


class Level:
    # The share of a step that each of its displacements takes.
    shares: tuple[float, ...] = (1.0,)

    def __init__(self, problem: Problem, spacing: float = 0.0) -> None:
        """`spacing` is the one that the problem was shrunk to."""
        self.spacing = spacing
        self.problem, self.domain, self.workers = problem, problem.fixed.domain, problem.workers
        self.metrics = [problem.metric(self.workers, self.domain, channel) for channel in problem.fixed.channels]
        # The force can reuse what the metric has finished with, unless another channel still needs it.
        at_once = len(self.metrics) == 1 or issubclass(problem.metric, SquaredDifferences)
        self.scratch = self.domain.zeros(8 if at_once else 12)

    @cached_property
    def terms(self) -> list[LevelTerm]:
        return [own for term in self.problem.terms if (own := term.on(self))]

    def hold(self, displacement: Volume) -> None:
        """Put a displacement back onto what its terms demand outright."""
        for term in self.terms:
            term.hold(displacement)

    @cached_property
    def warped(self) -> Volume:
        """Room for the warped channels and their mask."""
        return self.domain.zeros(len(self.metrics) + 1)

    @property
    def spare(self) -> Volume:
        """Four volumes that are free from one `force` to the next."""
        return self.scratch[:4]

    def force(
        self,
        displacement: Volume | None,
        *,
        affine: Matrix | None = None,
        longest_step: float = np.inf,
        fixed_share: float = 0.0,
        threshold: float = 0.0,
    ) -> Force:
        """Of all terms. Force over curvature is at most `longest_step` voxels, however both are then smoothed."""
        force = self.own_force(displacement, longest_step, affine, fixed_share, threshold)
        for term in self.terms:
            assert displacement is not None
            force = term.add_force(displacement, force, longest_step)
        return force

    def own_force(
        self,
        displacement: Volume | None,
        longest_step: float,
        affine: Matrix | None,
        fixed_share: float,
        threshold: float,
    ) -> Force:
        problem = self.problem if affine is None else replace(self.problem, affine=affine)
        warped = problem.warp(displacement, self.warped)
        return self.compare(warped.channels, problem.overlap(warped), longest_step, fixed_share, threshold)

    def compare(
        self, warped: Volume, weight: Volume, longest_step: float, fixed_share: float = 0.0, threshold: float = 0.0
    ) -> Force:
        """The metric's own force on channels that are already warped."""
        out = self.scratch[-4:]
        settings: dict[str, Any] = {
            "spacing": self.domain.relative_spacing,
            "fixed_share": fixed_share,
            "damping": (2 * longest_step) ** -2,
            "threshold": threshold,
            "force": out,
        }
        sums = self._of_differences if issubclass(self.problem.metric, SquaredDifferences) else self._of_each_channel
        cost, total_weight, curvature = sums(warped, weight, settings)
        total = max(total_weight, TINY)
        return Force(cost / total, total_weight, curvature / total, out)

    def _of_differences(self, warped: Volume, weight: Volume, settings: dict[str, Any]) -> list[float]:
        """One pass for all channels, since a descriptor has a dozen."""
        shares, fixed = np.array(self.problem.weights, np.float32), self.problem.fixed.channels
        kernel = partial(kernels.forces.force_of_differences, fixed=fixed, warped=warped, weight=weight, shares=shares)
        return np.sum(over_rows(self.workers, warped.shape, partial(kernel, **settings)), axis=0).tolist()

    def _of_each_channel(self, warped: Volume, weight: Volume, settings: dict[str, Any]) -> list[float]:
        cost = curvature = 0.0
        for channel, (metric, share) in enumerate(zip(self.metrics, self.problem.weights, strict=True)):
            result = metric.evaluate(warped[channel], weight, self.scratch[:8])
            kernel = partial(
                kernels.forces.add_force,
                fixed=metric.fixed,
                warped=warped[channel],
                derivative=result.derivative,
                curvature=result.curvature,
                curvature_scale=result.curvature_scale,
                weight=share,
                first=channel == 0,
            )
            curvature += sum(over_rows(self.workers, warped.shape, partial(kernel, **settings)))
            cost += share * result.cost
        return [cost, result.total_weight, curvature]

    def add_step(self, force: Volume, floor: float, gain: float, keep: float, out: Volume) -> float:
        """out = keep out + gain force / (curvature + floor). Returns the step's RMS length, in mean voxels."""
        kernel = partial(kernels.forces.add_step, force=force, floor=floor + TINY, gain=gain, keep=keep, out=out)
        squares = over_rows(self.workers, out.shape, partial(kernel, spacing=self.domain.relative_spacing))
        return float(np.sqrt(sum(squares) / self.domain.voxels))
