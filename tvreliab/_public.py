"""The public names."""

from tvreliab.analysis.crossings import expected_crossings, outcrossing_rate
from tvreliab.analysis.design_point import form, sorm
from tvreliab.analysis.expectation import expectation
from tvreliab.analysis.probability import failure_probability
from tvreliab.analysis.simulation import simulate
from tvreliab.declare.correlated import Correlated
from tvreliab.declare.limit_states import limit_state, parallel, series
from tvreliab.declare.observations import evidence, observe_maxima, observe_pulses
from tvreliab.declare.processes import ErgodicSequence, GaussianProcess, RectangularWave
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
from tvreliab.errors import (
    ConvergenceError,
    ModelError,
    OptionError,
    RecordError,
    ReliabilityError,
    ReliabilityWarning,
)
from tvreliab.records.reading import read_record
from tvreliab.results.types import (
    DesignPoint,
    DesignPointResult,
    ExpectationResult,
    ProbabilityResult,
)

__all__ = [
    "GEV",
    "Beta",
    "ConvergenceError",
    "Correlated",
    "DesignPoint",
    "DesignPointResult",
    "ErgodicSequence",
    "ExpectationResult",
    "Exponential",
    "Frechet",
    "Gamma",
    "GaussianProcess",
    "Gumbel",
    "LogNormal",
    "ModelError",
    "Normal",
    "OptionError",
    "ProbabilityResult",
    "RecordError",
    "RectangularWave",
    "ReliabilityError",
    "ReliabilityWarning",
    "Uniform",
    "Weibull",
    "at",
    "evidence",
    "expectation",
    "expected_crossings",
    "failure_probability",
    "form",
    "limit_state",
    "observe_maxima",
    "observe_pulses",
    "outcrossing_rate",
    "parallel",
    "read_record",
    "series",
    "simulate",
    "sorm",
    "time",
]
