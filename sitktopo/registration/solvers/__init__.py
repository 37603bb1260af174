"""The methods of registration. Each is one module, named in this table.

A solver is a class with a `default_metric`. Unless a filter of its own drives it, it is made with no arguments, and
its `solve(problem, run)` returns a displacement, which is then corrected and certified. If it sets
`takes_findings`, the problem comes with those of a trial.
"""

from typing import Any

from sitktopo.registration.solvers import beltrami, bspline, fluid, spring

SOLVERS: dict[str, type[Any]] = {
    "fluid": fluid.Fluid,
    "beltrami": beltrami.Beltrami,
    "bspline": bspline.SplineDescent,
    "spring": spring.SpringDemons,
}
