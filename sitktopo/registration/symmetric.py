"""Running a solver with both scans moving to the space between them."""

from dataclasses import replace

from sitktopo.registration import tuning
from sitktopo.registration.bias import without_bias
from sitktopo.registration.coarse_to_fine import Run
from sitktopo.registration.halfway import halfway_of, one_sided, split
from sitktopo.registration.level import Problem
from sitktopo.registration.metrics import METRICS
from sitktopo.registration.order import exchanged, is_in_order
from sitktopo.registration.plan import Plan
from sitktopo.registration.search import searched_start
from sitktopo.registration.solvers.linear import Rigid


def rigidly_aligned(problem: Problem) -> Problem:
    """The same map, or its inverse, whichever scan is fixed."""
    if not is_in_order(problem):
        return exchanged(rigidly_aligned(exchanged(problem)))
    metric = Rigid.cross_metric if problem.metric.across_contrasts else Rigid.default_metric
    return replace(problem, affine=Rigid().solve(problem.measured_by(METRICS[metric]), Run()).affine)


def between(pair: Problem, plan: Plan) -> Problem:
    """The pair halfway, with its gains evened out and its seed found, as far as the plan asks for those."""
    halfway = halfway_of(pair)
    if plan.longitudinal and not pair.metric.across_contrasts:
        halfway = without_bias(halfway, tuning.BIAS_SHARE * (pair.fixed.width * pair.moving.width) ** 0.5)
    seed = searched_start(one_sided(halfway)) if plan.searched else None
    return replace(halfway, seed=seed and split(pair.workers, seed))
