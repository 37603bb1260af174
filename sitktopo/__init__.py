"""Prove that a deformation doesn't fold, repair one that does, and register without folds."""

from sitktopo.adapters.field_files import ReadField
from sitktopo.batch.driver import RunBatch
from sitktopo.batch.summary import BatchReport
from sitktopo.errors import AbortedError, CorrectionError, InfeasibleError, InputError, TopologyError
from sitktopo.filters.beltrami import BeltramiRegistrationFilter
from sitktopo.filters.bspline_correction import BSplineTopologyCorrectionFilter
from sitktopo.filters.bspline_optimizer import BSplineTopologyConstrainedOptimizer
from sitktopo.filters.bspline_registration import BSplineTopologyRegistrationFilter
from sitktopo.filters.certification import CertifyTopology, TopologyCertificationFilter
from sitktopo.filters.correction import (
    DisplacementFieldTopologyCorrection,
    DisplacementFieldTopologyCorrectionFilter,
)
from sitktopo.filters.mapping import ComposeFields, FieldInversionFilter, InvertField
from sitktopo.filters.measures import BeltramiCoefficient, JacobianDeterminant, LabelVolumeChange
from sitktopo.filters.random_deformation import RandomDeformation
from sitktopo.filters.register import Register, RegistrationResult
from sitktopo.filters.simulation import VolumeChangeSimulationFilter
from sitktopo.filters.spring_demons import SpringDemonsRegistrationFilter
from sitktopo.filters.stock_demons import CorrectedDemons
from sitktopo.filters.writing import WriteField
from sitktopo.plots.drawing import PlotConvergence, PlotGrid, PlotJacobian, PlotOverlay
from sitktopo.report import CorrectionReport, InversionReport, RegistrationReport, SimulationReport, TopologyReport
from sitktopo.version import __version__ as __version__

__all__ = [
    "AbortedError",
    "BSplineTopologyConstrainedOptimizer",
    "BSplineTopologyCorrectionFilter",
    "BSplineTopologyRegistrationFilter",
    "BatchReport",
    "BeltramiCoefficient",
    "BeltramiRegistrationFilter",
    "CertifyTopology",
    "ComposeFields",
    "CorrectedDemons",
    "CorrectionError",
    "CorrectionReport",
    "DisplacementFieldTopologyCorrection",
    "DisplacementFieldTopologyCorrectionFilter",
    "FieldInversionFilter",
    "InfeasibleError",
    "InputError",
    "InversionReport",
    "InvertField",
    "JacobianDeterminant",
    "LabelVolumeChange",
    "PlotConvergence",
    "PlotGrid",
    "PlotJacobian",
    "PlotOverlay",
    "RandomDeformation",
    "ReadField",
    "Register",
    "RegistrationReport",
    "RegistrationResult",
    "RunBatch",
    "SimulationReport",
    "SpringDemonsRegistrationFilter",
    "TopologyCertificationFilter",
    "TopologyError",
    "TopologyReport",
    "VolumeChangeSimulationFilter",
    "WriteField",
]
