"""The methods of registration. Each is a `Solver`, named in this table."""

from sitktopo.registration.solvers import beltrami, bspline, fluid, linear, spring
from sitktopo.registration.solvers.base import Solver

SOLVERS: dict[str, type[Solver]] = {
    "fluid": fluid.Fluid,
    "beltrami": beltrami.Beltrami,
    "bspline": bspline.SplineDescent,
    "spring": spring.SpringDemons,
    "rigid": linear.Rigid,
    "similarity": linear.Similarity,
    "affine": linear.Affine,
}
DEFAULT_METHOD = "fluid"
