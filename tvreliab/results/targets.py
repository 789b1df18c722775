"""A target reliability, and the failure probability that it allows in steps of any length.

A yearly target p is read as the constant hazard -ln(1 - p) a year. Hazards add up over time, where
probabilities do not, so steps are compared with the target by their hazards.
"""

import math
from numbers import Real
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array

BELOW_ONE = 1 - 1e-16  # the largest float under 1: its hazard and its beta are finite
_LEAST_BETA = 0.1  # nobody aims at a yearly pf of 46%, so a smaller number is meant as a pf
_LEAST_HAZARD = 1e-300  # to divide by, where a target is so high that it allows nothing
_OVERLAP_DECIMALS = 9  # steps that only touch a year must not overlap it by rounding


class YearlyTarget(Protocol):
    """What `tv.target` returns."""

    @property
    def beta(self) -> float: ...

    @property
    def failure_rate(self) -> float: ...


# A target as a user gives it: a reliability index, or a `tv.target`.
TargetBeta: TypeAlias = float | YearlyTarget


class CheckedTarget(NamedTuple):
    """A reliability index. Only a `tv.target` has a `yearly_rate`, and says that it is yearly."""

    beta: float
    yearly_rate: float | None

    @property
    def pf(self) -> float:
        """Phi(-beta)."""
        return math.erfc(self.beta / math.sqrt(2)) / 2


def checked_target(target: object) -> CheckedTarget:
    """From a number, or a `tv.target`."""
    beta = getattr(target, "beta", target)
    if isinstance(beta, bool) or not isinstance(beta, Real) or not math.isfinite(beta):
        raise OptionError(f"target_beta must be a finite number or a tv.target, not {target!r}.")
    return CheckedTarget(float(beta), getattr(target, "failure_rate", None))


def allowed_in_steps(target: TargetBeta, years: Array) -> Array:
    """The probability 1 - (1 - p)^years that a yearly target p allows in steps of these lengths."""
    yearly_pf = min(checked_target(target).pf, BELOW_ONE)
    return np.asarray(-np.expm1(years * math.log1p(-yearly_pf)))


def share_of_target(pf: Array, years: Array, target: TargetBeta) -> Array:
    """How much of a yearly target each step uses up. Above 1, the step misses the target.

    `pf` is each step's probability given survival to its start, and `years` its length; both are
    (steps,). The share is the hazard within the step's window over the hazard that the target
    allows there. The window of a step shorter than a year is the whole year that ends with it, so
    that failure at the start, or a yearly load, is not held against a month's allowance.
    """
    beta = checked_target(target).beta
    if 0 < beta < _LEAST_BETA:
        raise OptionError(
            f"The target {beta:g} looks like a probability. Give a beta, or a tv.target."
        )
    hazards = -np.log1p(-np.minimum(np.nan_to_num(pf), BELOW_ONE))
    ends = np.cumsum(years)
    windows = np.maximum(years, 1.0)

    # Each window has its own sum. A difference of totals would lose a small hazard after a large.
    in_window = np.empty(len(ends))
    for k in range(len(ends)):
        so_far = slice(k + 1)
        window_start = ends[k] - windows[k]
        overlaps = ((ends[so_far] - window_start) / years[so_far]).clip(0, 1)
        in_window[k] = overlaps.round(_OVERLAP_DECIMALS) @ hazards[so_far]

    # A period of less than a year is allowed only its own part of the year's hazard.
    allowed_pf = allowed_in_steps(target, np.minimum(windows, ends[-1]))
    allowed = np.maximum(-np.log1p(-allowed_pf), _LEAST_HAZARD)
    return np.where(np.isnan(pf), np.nan, in_window / allowed)
