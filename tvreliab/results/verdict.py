"""Whether a result meets a target reliability."""

import math
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

from tvreliab.errors import OptionError
from tvreliab.numeric.time_axis import ASSUMED_UNIT, year_in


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


def verdict(result: Any, target: Any) -> tuple[str, bool]:
    """Where no failure was seen, only an upper bound can meet the target."""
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
    doubt = " Read the warnings before you rely on that." * bool(result.warnings)
    if goal.rate and result.time_unit is None:
        doubt += f" Time is {ASSUMED_UNIT}."
    return f"Target beta {goal.beta:g}{scope} is {'met' if met else 'missed'}{close}.{doubt}", met
