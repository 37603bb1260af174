import itertools
from dataclasses import replace

import numpy as np
import pytest

from fields import smooth_moves
from scans import known_pair, problem_of
from sitktopo.core.workers import Workers
from sitktopo.registration.domain import ImageDomain
from sitktopo.registration.energies.beltrami import Energy, Weights
from sitktopo.registration.energies.distortion import MEASURES, Distortion
from sitktopo.registration.level import Level
from sitktopo.registration.optimizers.conjugate_gradients import ConjugateGradients
from sitktopo.registration.terms.landmarks import Landmarks

SIZES = pytest.mark.parametrize("size", [(37, 22), (19, 14, 12)])
SPACING = (1.0, 1.3, 1.7)


def volumes(size, amplitude, rng, width=1.5):
    moves = np.zeros((3, *size[::-1]), np.float32)
    moves[: len(size)] = np.moveaxis(smooth_moves(size, amplitude, rng, width), -1, 0)
    return moves.reshape(3, -1, *size[1::-1])


def penalty_by_the_paper(moves, count, measure):
    """Each simplex's gradient from its own vertices, in double precision."""
    spacing, shape = np.array(SPACING[:count]), moves.shape[-count:]
    points = np.indices(shape[::-1]).T * spacing + np.moveaxis(moves[:count].reshape(count, *shape), 0, -1)
    values = []
    for order in itertools.permutations(range(count)):
        path = np.vstack([np.zeros(count, int), np.cumsum(np.eye(count, dtype=int)[list(order)], axis=0)])
        vertices = [points[tuple(slice(o, n - 1 + o) for o, n in zip(p[::-1], shape, strict=True))] for p in path]
        gradient = np.stack([v - vertices[0] for v in vertices[1:]], -1) @ np.linalg.inv((path[1:] * spacing).T)
        squares, det = (gradient**2).sum(axis=(-1, -2)), np.linalg.det(gradient)
        power = count * np.abs(det) ** (2 / count)
        signed = 2 / np.pi * np.arctan(det / 1e-3) * power
        value = {
            "beltrami": (squares - signed) / (squares + signed),
            "zc": (squares**0.5 - power**0.5) / (squares**0.5 + power**0.5),
            "zco1": (squares - power) / (squares + power),
            "zco2": squares / power,
        }[measure]
        values.append(value**2 - 1 if measure == "zco2" else value**2 / ((value - 1) ** 2 + 1))
    return np.mean(values, axis=0).sum()


def distortion_of(moves, measure, threads=1):
    domain, gradient = ImageDomain(moves.shape[1:], np.diag([*SPACING, 1])), np.zeros((4, *moves.shape[1:]), np.float32)
    with Workers(threads) as workers:
        return Distortion(workers, domain, measure, 1.0).add_gradient(moves, gradient), gradient[:3]


@SIZES
@pytest.mark.parametrize(("measure", "amplitude"), [*((name, 0.3) for name in MEASURES), ("beltrami", 3.0)])
def test_the_penalty_and_its_gradient_are_the_papers(size, measure, amplitude, rng):
    moves, direction = volumes(size, amplitude, rng), volumes(size, 1e-6, rng).astype(float)
    value, gradient = distortion_of(moves, measure)
    assert value == pytest.approx(penalty_by_the_paper(moves, len(size), measure), rel=2e-3)
    ahead, behind = (penalty_by_the_paper(moves + sign * direction, len(size), measure) for sign in (1, -1))
    assert (gradient * direction).sum() == pytest.approx((ahead - behind) / 2, rel=0.01)


def test_threads_do_not_change_the_gradient(rng):
    moves = volumes((70, 50, 40), 0.3, rng)
    assert (distortion_of(moves, "beltrami", 3)[1] == distortion_of(moves, "beltrami")[1]).all()


def energy_of(size, rng, metric="ssd", weights=None, use_images=True):
    problem = problem_of(*known_pair(size, SPACING[: len(size)])[:2], metric)[0]
    places = rng.uniform(2, 9, (2, 5, 3)) * (np.arange(3) < len(size))
    weights = weights or Weights(0.1, 0.1, 1.0)
    start = volumes(size, 0.3, rng)
    return Energy(Level(replace(problem, terms=(Landmarks(*places, 0.1),))), weights, use_images, start), start


TERMS = {
    "first order": (Weights(1, 0, 0, springs=0), False),
    "second order": (Weights(0, 1, 0, springs=0), False),
    "landmarks": (Weights(1e-9, 0, 0, springs=10), False),
    **{name: (Weights(1e-9, 0, 1, name, 0), False) for name in MEASURES},
    **dict.fromkeys(("ssd", "ncc", "lncc", "ngf"), (Weights(0, 0, 0, springs=0), True)),
}


@SIZES
@pytest.mark.parametrize("term", TERMS)
def test_taylor_remainders_shrink_quadratically(size, term, rng):
    weights, use_images = TERMS[term]
    energy, start = energy_of(size, rng, term if use_images else "ssd", weights, use_images)
    # Away from the moving image's nodes, where linear interpolation has kinks.
    start[: len(size)] = 0.5 + start[: len(size)] / 4
    value, gradient = energy.evaluate(start), energy.gradient[:3].copy()
    direction = gradient / np.abs(gradient).max()
    slope, per_voxel = float((gradient * direction).sum()), 1 / energy.domain.spacing[:, None, None, None]
    long, short = (
        abs(energy.evaluate((start + step * direction * per_voxel).astype(np.float32)) - value - step * slope)
        for step in (0.08, 0.02)
    )
    assert short < long / 9 and short < 0.2 * 0.02 * slope


@SIZES
@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("use_images", [True, False])
def test_hessian_and_preconditioner_are_symmetric_and_positive(size, measure, use_images, rng):
    energy, start = energy_of(size, rng, "lncc", Weights(1e-3, 1e-3, 5.0, measure, 0.1), use_images)
    energy.evaluate(3 * start if measure == "beltrami" else start)
    vectors = np.array([volumes(size, 1, rng, width) for width in (0.1, 0.1, 1, 1, 4, 4)])
    for operator in (energy.multiply, energy.precondition):
        products = np.empty_like(vectors)
        for vector, product in zip(vectors, products, strict=True):
            operator(vector, product)
        gram = np.einsum("aczyx,bczyx->ab", vectors.astype(float), products)
        gram /= np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
        assert np.abs(gram - gram.T).max() < 1e-4 and np.linalg.eigvalsh(gram).min() > 0


@SIZES
def test_the_hessian_of_the_quadratic_terms_is_exact_and_is_solved(size, rng):
    energy, start = energy_of(size, rng, weights=Weights(0.1, 0.1, 0, springs=1), use_images=False)
    energy.evaluate(start)
    before = energy.gradient[:3].copy()
    step = ConjugateGradients(Workers(), energy.domain).solve(
        energy.multiply, energy.precondition, before.copy(), 60, 1e-4
    )
    energy.evaluate((start - step / energy.domain.spacing[:, None, None, None]).astype(np.float32))
    assert np.linalg.norm(energy.gradient[:3]) < 1e-3 * np.linalg.norm(before)
