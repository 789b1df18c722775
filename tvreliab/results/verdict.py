"""Whether a result meets a target reliability."""

import math
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from tvreliab.errors import OptionError
from tvreliab.numeric.time_axis import ASSUMED_UNIT, year_in

_LEAST_BETA = 0.1  # nobody aims at a yearly pf of 46%


class Goal(NamedTuple):
    """`beta` is for the result's own period, unless there is a yearly `rate`."""

    beta: float
    rate: float | None


def target_of(target: Any) -> Goal:
    """From a number, or a `tv.target`."""
    beta = getattr(target, "beta", target)
    if isinstance(beta, bool) or not isinstance(beta, Real) or not math.isfinite(beta):
        raise OptionError(f"target_beta must be a finite number or a tv.target, not {target!r}.")
    return Goal(float(beta), getattr(target, "failure_rate", None))


def allowed_in_steps(target: Any, years: Any) -> Any:
    """The probability that a yearly target allows in steps that last so many `years`."""
    yearly = min(math.erfc(target_of(target).beta / math.sqrt(2)) / 2, 1 - 1e-16)
    return -np.expm1(years * math.log1p(-yearly))


def share_of_target(pf: Any, years: Any, target: Any) -> Any:
    """How much of a yearly target each step uses up. Above 1, it misses the target.

    A step shorter than a year is judged by the whole year that ends with it, so that failure at
    the start, or a yearly load, is not held against a month's allowance.
    """
    if 0 < (beta := target_of(target).beta) < _LEAST_BETA:
        raise OptionError(
            f"The target {beta:g} looks like a probability. Give a beta, or a tv.target."
        )
    hazards, ends = -np.log1p(-np.minimum(np.nan_to_num(pf), 1 - 1e-16)), np.cumsum(years)
    lengths = np.maximum(years, 1.0)
    # Each step's own sum, and not a difference of totals, keeps a small hazard after a large one.
    within = [
        ((ends[: k + 1] - (ends[k] - lengths[k])) / years[: k + 1]).clip(0, 1).round(9)
        @ hazards[: k + 1]
        for k in range(len(ends))
    ]
    allowed = -np.log1p(-allowed_in_steps(target, np.minimum(lengths, max(ends[-1], years[0]))))
    return np.where(np.isnan(pf), np.nan, within / np.maximum(allowed, 1e-300))


def _closing_words(result: Any, yearly: bool) -> str:
    doubt = " Read the warnings before you rely on that." * bool(result.warnings)
    return doubt + f" Time is {ASSUMED_UNIT}." * (yearly and result.time_unit is None)


def _yearly_verdict(result: Any, target: Any) -> tuple[str, bool]:
    """The worst year is the one that is furthest above what its length allows."""
    curve, noun, pf = result.curve, result._noun, result.curve["pf"].values
    used, most, least = (
        share_of_target(curve[name].values, result._years, target)
        for name in ("pf", "upper", "lower")
    )
    k = int(np.nanargmax(used))
    until, worst = result._met_until(pf, target), result._year(k)
    # Where no failure was seen at all, nothing shows that the target is met.
    met = until is None and worst.pf > 0
    unsure = (most > 1).any() and not (least > 1).any()
    sentence = (
        f"Target beta {target_of(target).beta:g} a year is {'met' if met else 'missed'}"
        f"{', within the sampling error' * bool(unsure)}. The worst {noun} ends at {worst.time:g}, "
        f"with beta {worst.beta:.2f}."
    )
    if result._years[k] < 1 - 1e-9:
        sentence += f" The year up to then has {used[k]:.2g} times what the target allows."
    if until is not None and until > result.period[0]:
        sentence += f" The target is met until {until:g}."
    return sentence + _closing_words(result, True), met


def verdict(result: Any, target: Any) -> tuple[str, bool]:
    """Where no failure was seen, only an upper bound can meet the target."""
    if hasattr(result, "remaining_life"):
        return _yearly_verdict(result, target)
    goal, scope = target_of(target), ""
    allowed = math.erfc(goal.beta / math.sqrt(2)) / 2
    if goal.rate:
        length = result.period[1] - result.period[0] if result.period else 0.0
        years = length / year_in(result.time_unit)
        if not years:
            raise OptionError(
                "A tv.target is for a year, and this result has no period. Give beta."
            )
        allowed = min(-math.expm1(-goal.rate * years), 1 - 1e-16)
        scope = f" a year, or {-NormalDist().inv_cdf(allowed):.2f} over {years:g} years,"
    low, high = result.interval or (result.pf, result.pf or 1.0)
    met = (result.pf or high) <= allowed
    close = ", within the sampling error" * (low <= allowed < high)
    doubt = _closing_words(result, bool(goal.rate))
    if goal.rate and met and years > 1:
        doubt = " That is on average: tv.annual_reliability checks each year." + doubt
    return f"Target beta {goal.beta:g}{scope} is {'met' if met else 'missed'}{close}.{doubt}", met
