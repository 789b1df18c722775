"""The checks on a model's numbers, before and after a method runs, under one name."""

from tvreliab.checks.parameters import check_model, check_parameters
from tvreliab.checks.pulse_slots import overflow, overflow_diagnostics
from tvreliab.checks.undefined_g import blaming_nan, nan_diagnostics

__all__ = [
    "blaming_nan",
    "check_model",
    "check_parameters",
    "nan_diagnostics",
    "overflow",
    "overflow_diagnostics",
]
