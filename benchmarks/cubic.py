"""The certificate and the correction under Slicer's cubic interpolation, against the linear ones."""

from functools import partial

import datasets
import peers
import sitktopo as topo
from measuring import header, measured, row, run_part


def demons(data):
    field = peers.cached("demons", 1, datasets.brain_pair(data, 1))
    header("interpolator", "violating cells", "certify, seconds", "correct, seconds", "peak MB", "change, mm")
    for interpolator in ("linear", "cubic"):
        report, certifying, _ = measured(partial(topo.CertifyTopology, field, interpolator=interpolator))
        correction = topo.DisplacementFieldTopologyCorrectionFilter().SetInterpolator(interpolator)
        _, seconds, peak = measured(partial(correction.Execute, field))
        shown = f"{certifying:.1f}", f"{seconds:.1f}", f"{peak / 1e6:.0f}", f"{correction.GetReport().total_change:.2f}"
        row(interpolator, f"{report.violating_cells:,}", *shown)


if __name__ == "__main__":
    run_part(__doc__, demons)
