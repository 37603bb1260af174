"""Prove that a deformation doesn't fold, repair one that does, and register without folds."""

from sitktopo.batch.driver import RunBatch
from sitktopo.batch.summary import BatchReport
from sitktopo.errors import AbortedError, CorrectionError, InfeasibleError, InputError, TopologyError
from sitktopo.filters.certification import CertifyTopology, TopologyCertificationFilter
from sitktopo.filters.correction.bspline import BSplineTopologyCorrectionFilter
from sitktopo.filters.correction.field import (
    DisplacementFieldTopologyCorrection,
    DisplacementFieldTopologyCorrectionFilter,
)
from sitktopo.filters.correction.stock_demons import CorrectedDemons
from sitktopo.filters.inversion import ComposeFields, FieldInversionFilter, InvertField
from sitktopo.filters.measures import BeltramiCoefficient, JacobianDeterminant, LabelVolumeChange
from sitktopo.filters.registration.beltrami import BeltramiRegistrationFilter
from sitktopo.filters.registration.bspline import BSplineTopologyRegistrationFilter
from sitktopo.filters.registration.bspline_optimizer import BSplineTopologyConstrainedOptimizer
from sitktopo.filters.registration.fluid import FluidRegistrationFilter
from sitktopo.filters.registration.register import Register, RegistrationResult
from sitktopo.filters.registration.spring_demons import SpringDemonsRegistrationFilter
from sitktopo.filters.series.register import RegisterSeries, SeriesResult
from sitktopo.filters.series.report import FrameMotion, SeriesReport
from sitktopo.filters.simulation.random_deformation import RandomDeformation
from sitktopo.filters.simulation.volume_change import VolumeChangeSimulationFilter
from sitktopo.filters.writing import WriteField, WriteTransform
from sitktopo.io.deformations import ReadField, ReadTransform
from sitktopo.plots.drawing import PlotConvergence, PlotGrid, PlotJacobian, PlotOverlay
from sitktopo.report import CorrectionReport, InversionReport, RegistrationReport, SimulationReport, TopologyReport
from sitktopo.template.build import BuildTemplate
from sitktopo.template.result import TemplateReport, TemplateResult
from sitktopo.version import __version__ as __version__

__all__ = [
    "AbortedError",
    "BSplineTopologyConstrainedOptimizer",
    "BSplineTopologyCorrectionFilter",
    "BSplineTopologyRegistrationFilter",
    "BatchReport",
    "BeltramiCoefficient",
    "BeltramiRegistrationFilter",
    "BuildTemplate",
    "CertifyTopology",
    "ComposeFields",
    "CorrectedDemons",
    "CorrectionError",
    "CorrectionReport",
    "DisplacementFieldTopologyCorrection",
    "DisplacementFieldTopologyCorrectionFilter",
    "FieldInversionFilter",
    "FluidRegistrationFilter",
    "FrameMotion",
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
    "ReadTransform",
    "Register",
    "RegisterSeries",
    "RegistrationReport",
    "RegistrationResult",
    "RunBatch",
    "SeriesReport",
    "SeriesResult",
    "SimulationReport",
    "SpringDemonsRegistrationFilter",
    "TemplateReport",
    "TemplateResult",
    "TopologyCertificationFilter",
    "TopologyError",
    "TopologyReport",
    "VolumeChangeSimulationFilter",
    "WriteField",
    "WriteTransform",
]
