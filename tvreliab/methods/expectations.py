"""Run a method for the mean of an expression h, which is the first margin of a problem.

The methods are in `instant/expectation.py`. All but Taylor's start from the peaks of the integrand
h(u) phi(u), and each approximation is compared with a quick run of sampling about those peaks.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.checks.parameters import check_parameters
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant import expectation
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run
from tvreliab.numeric.arrays import Array


class Mean(NamedTuple):
    """E[h]. `u` (size,) is the highest peak, or for Taylor's method the point of the means."""

    value: float
    std_error: float | None
    u: Array
    diagnostics: list[Diagnostic]


def mean_of(problem: Problem, t: float, method: str, run: Run) -> Mean:
    """E[h] at the time `t`, by one of the methods of `tv.expectation`."""
    check_parameters(problem, t, t)
    peaks = expectation.signed_peaks(problem, t)
    u = np.zeros(problem.size)
    if peaks:
        _, highest = peaks[0]
        u = highest.u

    if method == "importance":
        tally = expectation.sampled(problem, t, peaks, run)
        if tally.total:
            return Mean(tally.mean, tally.std_error, u, tally.diagnostics(run))
        message = f"The expression was zero in all {tally.count:,} samples; its mean may not be."
        return Mean(tally.mean, tally.std_error, u, [Diagnostic(Code.NO_FAILURE_SEEN, message)])

    check = expectation.quick_expectation(problem, t, peaks)
    if method == "taylor":
        value, u = expectation.taylor(problem, t)
    else:
        value = expectation.laplace(problem, peaks, second_order=method == "laplace")
    diagnostics = []
    if differs(value, check.mean, check.std_error):
        message = (
            f"method={method!r} is unreliable here: it gives {value:.4g}, and a quick sampling "
            f"check gives {check.mean:.3g} ± {check.std_error:.1g}. Use method='importance'."
        )
        diagnostics.append(Diagnostic(Code.APPROXIMATION_CONTRADICTED, message))
    return Mean(value, None, u, diagnostics)
