"""The mean outcrossing rate at given times, and the mean number of crossings in a period."""

import numpy as np

from tvreliab.checks.parameters import check_model
from tvreliab.checks.premises import lagging_diagnostics
from tvreliab.checks.pulse_slots import overflow_diagnostics
from tvreliab.checks.undefined_g import nan_diagnostics
from tvreliab.classical import counting
from tvreliab.crossing.rates import mean_crossings, mean_rate
from tvreliab.diagnostics import Diagnostic, one_of_each
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Run
from tvreliab.methods.updating import tail_diagnostics
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod, search_period

# Distant times can have quite different design points, so the times are searched in groups. More
# groups follow such a change more closely, and each costs a search.
_MOST_GROUPS = 24


def _searched_for_crossings(
    problem: Problem, start: float, end: float
) -> tuple[SearchedPeriod, list[Diagnostic]]:
    check_model(problem, start, end)
    period = search_period(problem, start, end, only_crossings=True)
    points = period.design_points.points
    diagnostics = nan_diagnostics(problem, [start, end], points, pf=0.0)
    diagnostics += tail_diagnostics(points)
    diagnostics += lagging_diagnostics(problem, start, end)
    return period, diagnostics


def rates_at(
    problem: Problem, times: Array, method: str, run: Run
) -> tuple[Array, list[Diagnostic]]:
    """(N,): the outcrossing rate at `times` (N,), which may repeat and come in any order."""
    if problem.layout.stationary:
        times = np.full(len(times), problem.layout.axis.start)
    distinct, position = np.unique(times, return_inverse=True)
    solve = counting.rate if method in counting.METHODS else mean_rate
    rates = []
    diagnostics = []
    for group in np.array_split(distinct, min(len(distinct), _MOST_GROUPS)):
        problem.evaluations = 0  # each group has the whole budget
        period, of_the_search = _searched_for_crossings(problem, group[0], group[-1])
        rate, of_the_method = solve(period, group, method, run)
        rates.append(rate)
        diagnostics += of_the_search + of_the_method
        # A rate is a count in one unit of time, so the pulse slots are judged over as long.
        diagnostics += overflow_diagnostics(problem, group[0], group[0] + 1, float(rate.max()))
    return np.concatenate(rates)[position], one_of_each(diagnostics)


def crossings_in(
    problem: Problem, start: float, end: float, method: str, run: Run
) -> tuple[float, list[Diagnostic]]:
    """E[N+], the integral of the outcrossing rate from `start` to `end`."""
    period, diagnostics = _searched_for_crossings(problem, start, end)
    if end == start:
        count = 0.0
    elif method in counting.METHODS:
        estimate = counting.crossings(period, method, run)
        count = estimate.value
        diagnostics += estimate.diagnostics
    else:
        count, of_the_method = mean_crossings(period, method, run)
        diagnostics += of_the_method
    return count, diagnostics + overflow_diagnostics(problem, start, end, count)
