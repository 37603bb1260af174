"""The certificate and the correction under Slicer's cubic interpolation, against the linear ones."""

from functools import partial

import SimpleITK as sitk

import datasets
import peers
import sitktopo as topo
from measuring import header, measured, row, run_part


def demons(data):
    field = peers.cached("demons", 1, datasets.brain_pair(data, 1))
    header("interpolator", "violating cells", "correct / T", "peak MB", "change, mm", "certify the result / T")
    for interpolator in ("linear", "cubic"):
        unit = measured(partial(sitk.DisplacementFieldJacobianDeterminant, field), 3)[1]
        correction = topo.DisplacementFieldTopologyCorrectionFilter().SetInterpolator(interpolator)
        result, seconds, peak = measured(partial(correction.Execute, field), 2)
        certifying = measured(partial(topo.CertifyTopology, result, interpolator=interpolator), 3)[1]
        report = correction.GetReport()
        shown = f"{seconds / unit:.1f}", f"{peak / 1e6:.0f}", f"{report.total_change:.2f}", f"{certifying / unit:.1f}"
        row(interpolator, f"{report.before.violating_cells:,}", *shown)


if __name__ == "__main__":
    run_part(__doc__, demons)
