"""Affine alignment of two scans as they come: rigid from several starts, then affine from coarse to fine."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from sitktopo.registration import tuning
from sitktopo.registration.domain import Matrix, Scan
from sitktopo.registration.level import Level, Problem
from sitktopo.registration.metrics.mi import MutualInformation
from sitktopo.registration.motions import Motions, Vector
from sitktopo.registration.pyramid import level_domain, level_spacings


def align(problem: Problem, search: bool, progress: Callable[[float], None]) -> list[Matrix]:
    """Improve the problem's affine map. `search` also tries starts far from it.

    A large turn and a mirror image are added if they look better, since symmetry can deceive the coarsest level.
    Mutual information leads whatever the metric, since it reaches furthest and suits any two contrasts.
    """
    domain = problem.fixed.domain
    spacings = level_spacings(domain, 8)
    spacings = [s for s in spacings if level_domain(domain, s).voxels >= tuning.FEWEST_AFFINE_VOXELS] or spacings[-1:]
    spacings = [s for s in spacings if level_domain(domain, s).voxels <= tuning.MOST_AFFINE_VOXELS] or spacings[:1]
    found = [problem.affine]
    for number, spacing in enumerate(spacings):
        fit = _Fit(Level(replace(problem, affine=found[0]).measured_by(MutualInformation).shrunk(spacing)))
        if number == 0:
            groups = _starts(fit) if search else [found]
            found = [min((fit.descend(start, rigid=True) for start in group), key=fit.score) for group in groups]
        found = [fit.descend(affine, rigid=False) for affine in found]
        scores = [fit.score(affine) for affine in found]
        found = found[:1] + [affine for affine, score in zip(found, scores, strict=True) if score < scores[0]]
        progress((number + 1) / len(spacings))
    return found


class _Fit(Motions):
    def __init__(self, level: Level) -> None:
        super().__init__(level.domain)
        self.level = level

    def descend(self, start: Matrix, rigid: bool) -> Matrix:
        unknowns = self.unknowns("rigid" if rigid else "affine")

        def objective(parameters: Vector) -> tuple[float, Vector]:
            move = self.move(parameters)
            # Beyond these, the overlap is all that is being changed.
            if not 1 / 8 < np.linalg.det(move) < 8:
                return 1.0, parameters
            value, by_move = self._evaluate(self.moved(start, move))
            nudges = self.nudges(parameters)
            return value, np.einsum("kij,ij->k", nudges, np.linalg.solve(move[:3, :3].T, by_move)) / 1e-6

        evaluations = tuning.RIGID_EVALUATIONS if rigid else tuning.AFFINE_EVALUATIONS
        options = {"maxfun": evaluations, "maxls": 6, "ftol": 1e-5, "maxcor": 20}
        best = minimize(objective, np.zeros(unknowns), jac=True, method="L-BFGS-B", options=options)
        return self.moved(start, self.move(best.x))

    def score(self, affine: Matrix) -> float:
        """A small overlap flatters mutual information, so it is discounted."""
        force = self.level.force(None, affine=affine)
        return force.value * float(np.sqrt(force.total_weight))

    def _evaluate(self, affine: Matrix) -> tuple[float, Vector]:
        """The metric, and its derivative by a further move."""
        force = self.level.force(None, affine=affine)
        derivative = np.empty((3, 4))
        for axis, step in enumerate(self.level.domain.relative_spacing):
            pull = force.volumes[axis]
            by_row = pull.sum(axis=2).astype(float)
            totals = pull.sum(axis=1).sum(axis=0, dtype=float), by_row.sum(axis=0), by_row.sum(axis=1)
            moments = [(total * line).sum() for total, line in zip(totals, self.lines, strict=True)]
            derivative[axis] = -step * np.array([*moments, by_row.sum()])
        return force.value, derivative / max(force.total_weight, 1.0)


def _starts(fit: _Fit) -> list[list[Matrix]]:
    """The near starts, the far ones and the mirrored ones.

    The near ones are as the headers say, with the boxes' centres together, and with the centres of mass, also turned a
    little. The far ones have every other orientation, to within what the descent can reach.
    """
    problem = fit.level.problem
    masses = _centre_of_mass(problem.fixed), _centre_of_mass(problem.moving)

    def placed(move: Matrix, fixed: Vector = masses[0], moving: Vector = masses[1]) -> Matrix:
        start = fit.moved(np.eye(4), move)
        start[:3, 3] += moving - (start @ [*fixed, 1])[:3]
        return start

    def turned(turn: Vector, *centres: Vector) -> Matrix:
        return placed(fit.move(np.concatenate([np.zeros(fit.count), turn * fit.radius])), *centres)

    axes = np.eye(fit.count * (fit.count - 1) // 2)
    near = [problem.affine, turned(0 * axes[0], problem.fixed.domain.centre, problem.moving.domain.centre)]
    angles = np.radians([-tuning.NEAR_TURN, tuning.NEAR_TURN])
    near += [turned(0 * axes[0]), *(turned(axis * angle) for axis in axes for angle in angles)]
    far = Rotation.create_group("O").as_rotvec() if fit.count == 3 else np.radians(np.arange(70, 300, 44))[:, None]
    return [
        near,
        [turned(turn) for turn in far if turn.any()],
        [placed(np.diag(1 - 2 * axis)) for axis in np.eye(4)[: fit.count]],
    ]


def _centre_of_mass(scan: Scan) -> Vector:
    mass = scan.mass
    index = [np.average(line, weights=mass) for line in np.indices(mass.shape)[::-1]]
    return (scan.domain.to_physical @ [*index, 1])[:3]
