"""The public names."""

from tvreliab.analysis.annual import annual_reliability
from tvreliab.analysis.bounds import bounds
from tvreliab.analysis.comparison import compare
from tvreliab.analysis.crossings import expected_crossings, outcrossing_rate
from tvreliab.analysis.decisions import life_cycle_cost, optimize
from tvreliab.analysis.design_for import design_for
from tvreliab.analysis.design_point import form, sorm
from tvreliab.analysis.expectation import expectation
from tvreliab.analysis.factors import partial_factors
from tvreliab.analysis.lifetime import lifetime
from tvreliab.analysis.probability import failure_probability
from tvreliab.analysis.simulation import simulate
from tvreliab.classical.closed_forms import box_rate, plane_rate, sphere_rate
from tvreliab.decisions.targets import target
from tvreliab.declare.correlated import Correlated
from tvreliab.declare.costs import Costs
from tvreliab.declare.external import external
from tvreliab.declare.limit_states import limit_state, parallel, series
from tvreliab.declare.observations import evidence, observe_maxima, observe_pulses
from tvreliab.declare.processes import ErgodicSequence, FerryBorges, PoissonPulses, RectangularWave
from tvreliab.declare.smooth import (
    GaussianProcess,
    HermiteProcess,
    TranslationProcess,
    VectorGaussianProcess,
)
from tvreliab.declare.time import at, time
from tvreliab.declare.variables import (
    GEV,
    Beta,
    Exponential,
    Frechet,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
    Uniform,
    Weibull,
)
from tvreliab.diagnostics import Code, Diagnostic, ignore_warnings
from tvreliab.errors import (
    ConvergenceError,
    ExternalError,
    InfeasibleError,
    ModelError,
    OptionError,
    RecordError,
    ReliabilityError,
    ReliabilityWarning,
    StorageError,
)
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.records.reading import read_record
from tvreliab.results.annual import AnnualResult
from tvreliab.results.bounds import BoundsResult
from tvreliab.results.decisions import CostResult, DesignResult, PartialFactors
from tvreliab.results.design_point import DesignPoint, DesignPointResult
from tvreliab.results.expectation import ExpectationResult
from tvreliab.results.probability import ProbabilityResult
from tvreliab.storage.saving import load_result, save_result
from tvreliab.sweeps.sweep import sweep
from tvreliab.views.costs import plot_cost
from tvreliab.views.histories import plot_histories
from tvreliab.views.limit_state import plot_limit_state
from tvreliab.views.posterior import plot_posterior
from tvreliab.views.report import report

__all__ = [
    "GEV",
    "AnnualResult",
    "Beta",
    "BoundsResult",
    "Code",
    "ConvergenceError",
    "Correlated",
    "CostResult",
    "Costs",
    "DesignPoint",
    "DesignPointResult",
    "DesignResult",
    "Diagnostic",
    "ErgodicSequence",
    "ExpectationResult",
    "Exponential",
    "ExternalError",
    "FerryBorges",
    "Frechet",
    "Gamma",
    "GaussianProcess",
    "Gumbel",
    "HermiteProcess",
    "InfeasibleError",
    "Lifetime",
    "LogNormal",
    "ModelError",
    "Normal",
    "OptionError",
    "PartialFactors",
    "PoissonPulses",
    "ProbabilityResult",
    "RecordError",
    "RectangularWave",
    "ReliabilityError",
    "ReliabilityWarning",
    "StorageError",
    "TranslationProcess",
    "Uniform",
    "VectorGaussianProcess",
    "Weibull",
    "annual_reliability",
    "at",
    "bounds",
    "box_rate",
    "compare",
    "design_for",
    "evidence",
    "expectation",
    "expected_crossings",
    "external",
    "failure_probability",
    "form",
    "ignore_warnings",
    "life_cycle_cost",
    "lifetime",
    "limit_state",
    "load_result",
    "observe_maxima",
    "observe_pulses",
    "optimize",
    "outcrossing_rate",
    "parallel",
    "partial_factors",
    "plane_rate",
    "plot_cost",
    "plot_histories",
    "plot_limit_state",
    "plot_posterior",
    "read_record",
    "report",
    "save_result",
    "series",
    "simulate",
    "sorm",
    "sphere_rate",
    "sweep",
    "target",
    "time",
]
