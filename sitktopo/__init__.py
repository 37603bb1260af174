"""Prove that a deformation doesn't fold, and repair one that does. The public names are in `__all__`."""

from sitktopo.adapters.reading import ReadField
from sitktopo.errors import AbortedError, CorrectionError, InfeasibleError, InputError, TopologyError
from sitktopo.filters.certification import CertifyTopology, JacobianDeterminant, TopologyCertificationFilter
from sitktopo.filters.correction import (
    DisplacementFieldTopologyCorrection,
    DisplacementFieldTopologyCorrectionFilter,
)
from sitktopo.report import CorrectionReport, TopologyReport
from sitktopo.version import __version__ as __version__

__all__ = [
    "AbortedError",
    "CertifyTopology",
    "CorrectionError",
    "CorrectionReport",
    "DisplacementFieldTopologyCorrection",
    "DisplacementFieldTopologyCorrectionFilter",
    "InfeasibleError",
    "InputError",
    "JacobianDeterminant",
    "ReadField",
    "TopologyCertificationFilter",
    "TopologyError",
    "TopologyReport",
]
