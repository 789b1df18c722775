"""The classical estimates of the outcrossing rate and of E[N+], each checked against sampling.

`method` is "asymptotic" (asymptotic.py), or one of the points at which to linearise
(linearised.py). All of them integrate R together with the loads. So over a period they approximate
the upper bound P(t1) + E[N+], and not the failure probability itself.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tvreliab.classical import asymptotic
from tvreliab.classical.linearised import OBJECTIVES, linearised
from tvreliab.classical.weights import WEIGHT_SAMPLES
from tvreliab.crossing.conditional import design_branches
from tvreliab.crossing.laplace import CHECK_RTOL
from tvreliab.crossing.nested import clipped_at_one
from tvreliab.crossing.rates import mean_crossings, mean_rate
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.instant.approximations import described, differs
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.points import new_shares
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod

METHODS = ("asymptotic", *OBJECTIVES)


def rate(
    period: SearchedPeriod, times: Array, method: str, run: Run
) -> tuple[Array, list[Diagnostic]]:
    """(times,): the outcrossing rate."""
    diagnostics: list[Diagnostic] = []
    if method == "asymptotic":
        _, values = asymptotic.at_times(period, times)
    else:
        _, rates, diagnostics = linearised(period, method)
        values = np.full(len(times), rates.sum())
    checks, _ = mean_rate(period, times, "auto", _check_run(run))
    return values, diagnostics + _first_contradiction(method, values, checks)


def crossings(period: SearchedPeriod, method: str, run: Run) -> Estimate:
    """An estimate whose `value` is E[N+], the mean number of outcrossings in the period."""
    details: dict[str, float] = {}
    if method == "asymptotic":
        contributions, diagnostics = asymptotic.crossings(period)
        points = [part.point for part in contributions]
        counts = np.array([part.crossings for part in contributions])
        if points and "t" in period.problem.layout.g_sources:
            details["critical time"] = points[0].t
    else:
        points, rates, diagnostics = linearised(period, method)
        counts = rates * period.span
    total = float(counts.sum())
    details["expected crossings"] = total
    if points:
        details["beta of the plane"] = points[0].beta

    check, _ = mean_crossings(period, "auto", _check_run(run))
    diagnostics += _first_contradiction(method, np.array([total]), np.array([check]))
    estimate = Estimate(total, method, diagnostics=diagnostics, details=details)
    return described(period.problem, estimate, points, counts)


def upper_bound(period: SearchedPeriod, method: str, run: Run) -> Estimate:
    """P(t1) + E[N+], cut off at one. It has a curve only if the rate is constant."""
    result = crossings(period, method, run)
    initial = _failed_at_the_start(period, method)
    result.value = initial + result.value
    if period.problem.layout.stationary:
        times = period.curve_times
        result.account = Account.of_curve(times, np.linspace(initial, result.value, len(times)))
    return clipped_at_one(result)


def _failed_at_the_start(period: SearchedPeriod, method: str) -> float:
    """P(t1) to the order of the method's rate: by SORM for "asymptotic", and otherwise by FORM."""
    if method == "asymptotic":
        failed, _ = asymptotic.at_times(period, np.array([period.start]))
        return float(failed[0])
    points = design_branches(period, "this method")
    probabilities = [point.weighed(WEIGHT_SAMPLES).weight * ndtr(-point.beta) for point in points]
    return float(new_shares(points) @ probabilities)


def _check_run(run: Run) -> Run:
    """A short run with a fixed seed, so that the same value always gets the same verdict."""
    return replace(run, rtol=CHECK_RTOL, rng=np.random.default_rng(0))


def _first_contradiction(method: str, values: Array, checks: Array) -> list[Diagnostic]:
    """A warning for the first of `values` that its sampled check contradicts, if there is one."""
    for value, check in zip(values, checks, strict=True):
        if differs(value, check, CHECK_RTOL * check):
            message = (
                f"method={method!r} is unreliable here: it gives {value:.3g}, and a quick sampling "
                f"check gives {check:.2g}. Use method='auto'."
            )
            return [Diagnostic(Code.APPROXIMATION_CONTRADICTED, message)]
    return []
