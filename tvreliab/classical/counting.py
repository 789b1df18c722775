"""The classical estimates of E[N+] and of the rate, each checked against sampling."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tvreliab.classical import asymptotic
from tvreliab.classical.linearised import CHOICES, linearised
from tvreliab.crossing.conditional import design_branches
from tvreliab.crossing.rates import mean_crossings, mean_rate
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.instant.approximations import described, differs
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.points import new_shares
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod

METHODS = ("asymptotic", *CHOICES)
_CHECK = 0.04  # the relative error of the sampling check


def _check_run(run: Run) -> Run:
    return replace(run, rtol=_CHECK, rng=np.random.default_rng(0))


def _diagnostics(method: str, values: Array, checks: Array) -> list[Diagnostic]:
    return [
        Diagnostic(
            Code.APPROXIMATION_CONTRADICTED,
            f"method={method!r} is unreliable here: it gives {value:.3g}, and a quick sampling check "
            f"gives {check:.2g}. Use method='auto'.",
        )
        for value, check in zip(values, checks, strict=True)
        if differs(value, check, _CHECK * check)
    ][:1]


def rate(
    period: SearchedPeriod, times: Array, method: str, run: Run
) -> tuple[Array, list[Diagnostic]]:
    if method == "asymptotic":
        values, diagnostics = asymptotic.at_times(period, times)[1], list[Diagnostic]()
    else:
        _, rates, diagnostics = linearised(period, method)
        values = np.full(len(times), rates.sum())
    return values, diagnostics + _diagnostics(
        method, values, mean_rate(period, times, "auto", _check_run(run))[0]
    )


def crossings(period: SearchedPeriod, method: str, run: Run) -> Estimate:
    """Its `value` is E[N+]."""
    details: dict[str, float] = {}
    if method == "asymptotic":
        found, diagnostics = asymptotic.crossings(period)
        points, counts = [own.point for own in found], np.array([own.crossings for own in found])
        if found and "t" in period.problem.layout.g_sources:
            details["critical time"] = points[0].t
    else:
        points, rates, diagnostics = linearised(period, method)
        counts = rates * period.span
    total = float(counts.sum())
    check = mean_crossings(period, "auto", _check_run(run))[0]
    diagnostics += _diagnostics(method, np.array([total]), np.array([check]))
    result = described(
        period.problem, Estimate(total, method, diagnostics=diagnostics), points, counts
    )
    result.details = (
        details
        | {"expected crossings": total}
        | ({"beta of the plane": points[0].beta} if points else {})
    )
    return result


def upper_bound(period: SearchedPeriod, method: str, run: Run) -> Estimate:
    """P(t1) + E[N+]. The first is to the same order as the second."""
    result = crossings(period, method, run)
    if method == "asymptotic":
        first = float(asymptotic.at_times(period, np.array([period.start]))[0][0])
    else:
        points = design_branches(period, "this method")
        first = float(new_shares(points) @ [p.weighed(4096).weight * ndtr(-p.beta) for p in points])
    total = first + result.value
    if period.problem.layout.stationary:
        times = period.curve_times
        result.account = Account.of_curve(times, np.linspace(first, total, len(times)))
    if total > 1:
        result.diagnostics.append(
            Diagnostic(
                Code.BOUND_ABOVE_ONE, f"P(t1) + E[N+] is {total:.3g}, so the bound says nothing."
            )
        )
    return replace(result, value=min(total, 1.0))
