"""The value of one design parameter at which beta meets a target.

A few equally spaced values bracket it, and Brent's method closes in. Every trial uses the same
seed, so that a sampled beta moves all but smoothly with the value.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from tvreliab.checks import options
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import InfeasibleError, OptionError
from tvreliab.numeric.normal import FAR, index_of
from tvreliab.numeric.time_axis import TimeAxis, in_units
from tvreliab.results.probability import ProbabilityResult

_ABOUT_A_YEAR = 0.004  # so that 365 days, 366 days or 52 weeks will do

# Each value costs a whole analysis. This many can still show that the target is met more than once.
_SCANNED_VALUES = 5

# A sampled pf meets the target within this many standard errors: to go on would only chase noise.
_NEAR_IN_STANDARD_ERRORS = 0.25

# The search for an approximation's root ends at these, in beta and as a share of the bracket. Both
# are far below anything that matters to a design. Bisection alone would get there in 24 iterations.
_BETA_TOLERANCE = _VALUE_TOLERANCE = 1e-7
_MOST_ITERATIONS = 40

_JUMP = 0.05  # a miss in beta that sampling noise does not explain: about 20% in pf, at beta = 3.5


class Solution(NamedTuple):
    """The `diagnostics` are those of the `result` at that `value`, and those of the search."""

    value: float
    result: ProbabilityResult
    diagnostics: list[Diagnostic]


def refuse_other_than_a_year(axis: TimeAxis, period: object) -> None:
    """A `tv.target` is an index for one year, and would be the wrong one for another period."""
    start, end = options.period_of(period, axis)
    if abs((end - start) / axis.year - 1) <= _ABOUT_A_YEAR:
        return
    cure = f"Give a period that lasts {axis.year:.10g}, such as the last year of service."
    if axis.unit is None:
        cure += " If the model's time is not in years, declare that with tv.time(unit=...)."
    raise OptionError(
        f"A tv.target is for one year, and this period lasts {end - start:g}{in_units(axis.unit)}. "
        f"{cure} If that index is meant for this period, pass the target's .beta."
    )


def lowest_solution(
    analyse: Callable[[float], ProbabilityResult], name: str, low: float, high: float, beta: float
) -> Solution:
    """The lowest value from `low` to `high` at which `analyse(value)` has the index `beta`."""
    result_at = cache(analyse)

    def excess(value: float) -> float:
        """The index less its target, or zero where the result cannot be told from the target."""
        result = result_at(value)
        gap = float(np.clip(index_of(result.pf), -FAR, FAR)) - beta
        noise = _NEAR_IN_STANDARD_ERRORS * (result.std_error or 0.0)
        if abs(result.pf - ndtr(-beta)) < noise or abs(gap) < _BETA_TOLERANCE:
            return 0.0
        return gap

    values = np.linspace(low, high, _SCANNED_VALUES).tolist()
    gaps = np.array([excess(value) for value in values])
    # A root at a scanned value belongs to the interval that ends there, or else to the first.
    has_a_root = (gaps[:-1] * gaps[1:] < 0) | (gaps[1:] == 0)
    has_a_root[0] |= gaps[0] == 0
    if not has_a_root.any():
        raise InfeasibleError(
            f"No value of {name!r} from {low:g} to {high:g} gives beta = {beta:g}: it runs from "
            f"{gaps.min() + beta:.3g} to {gaps.max() + beta:.3g}. Widen the range."
        )
    first = int(has_a_root.argmax())
    left, right = values[first : first + 2]
    tolerance = _VALUE_TOLERANCE * (right - left)
    value = float(brentq(excess, left, right, xtol=tolerance, maxiter=_MOST_ITERATIONS, disp=False))

    result = result_at(value)
    diagnostics = list(result.diagnostics)
    if has_a_root.sum() > 1:
        message = f"More than one value of {name!r} meets the target; this is the lowest."
        diagnostics.append(Diagnostic(Code.SEVERAL_SOLUTIONS, message))
    if abs(excess(value)) > _JUMP:
        message = f"beta jumps past the target at this value of {name!r}: it is {result.beta:.3f}."
        diagnostics.append(Diagnostic(Code.TARGET_JUMPED, message))
    return Solution(value, result, diagnostics)
