"""The classical estimates of E[N+] and of the rate, each checked against sampling."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from tvreliab.classical import asymptotic
from tvreliab.classical.linearised import CHOICES, linearised
from tvreliab.crossing.conditional import design_branches
from tvreliab.crossing.rates import mean_crossings, mean_rate
from tvreliab.instant.approximations import described, differs
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.points import new_shares
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array
from tvreliab.period.scenario import Scenario

METHODS = ("asymptotic", *CHOICES)
_CHECK = 0.04  # the relative error of the sampling check


def _check_run(run: Run) -> Run:
    return replace(run, rtol=_CHECK, rng=np.random.default_rng(0))


def _doubts(method: str, values: Array, checks: Array) -> list[str]:
    return [
        f"method={method!r} is unreliable here: it gives {value:.3g}, and a quick sampling check "
        f"gives {check:.2g}. Use method='auto'."
        for value, check in zip(values, checks, strict=True)
        if differs(value, check, _CHECK * check)
    ][:1]


def rate(scene: Scenario, times: Array, method: str, run: Run) -> tuple[Array, list[str]]:
    if method == "asymptotic":
        values, doubts = asymptotic.at_times(scene, times)[1], list[str]()
    else:
        _, rates, doubts = linearised(scene, method)
        values = np.full(len(times), rates.sum())
    return values, doubts + _doubts(
        method, values, mean_rate(scene, times, "auto", _check_run(run))[0]
    )


def crossings(scene: Scenario, method: str, run: Run) -> Estimate:
    """Its `value` is E[N+]."""
    details: dict[str, float] = {}
    if method == "asymptotic":
        found, doubts = asymptotic.crossings(scene)
        points, counts = [own.point for own in found], np.array([own.crossings for own in found])
        if found and "t" in scene.problem.layout.g_sources:
            details["critical time"] = points[0].t
    else:
        points, rates, doubts = linearised(scene, method)
        counts = rates * scene.span
    total = float(counts.sum())
    check = mean_crossings(scene, "auto", _check_run(run))[0]
    doubts += _doubts(method, np.array([total]), np.array([check]))
    result = described(scene.problem, Estimate(total, method, warnings=doubts), points, counts)
    result.details = (
        details
        | {"expected crossings": total}
        | ({"beta of the plane": points[0].beta} if points else {})
    )
    return result


def upper_bound(scene: Scenario, method: str, run: Run) -> Estimate:
    """P(t1) + E[N+]. The first is to the same order as the second."""
    result = crossings(scene, method, run)
    if method == "asymptotic":
        first = float(asymptotic.at_times(scene, np.array([scene.start]))[0][0])
    else:
        points = design_branches(scene, "this method")
        first = float(new_shares(points) @ [p.weighed(4096).weight * ndtr(-p.beta) for p in points])
    total = first + result.value
    if scene.problem.layout.stationary:
        times = scene.curve_times
        result.account = Account.of_curve(times, np.linspace(first, total, len(times)))
    if total > 1:
        result.warnings.append(f"P(t1) + E[N+] is {total:.3g}, so the bound says nothing.")
    return replace(result, value=min(total, 1.0))
