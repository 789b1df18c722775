"""`outcrossing_rate` and `expected_crossings`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvreliab.checks import guards, options
from tvreliab.checks.premises import lagging_diagnostics
from tvreliab.classical import counting
from tvreliab.crossing.rates import mean_crossings, mean_rate
from tvreliab.diagnostics import (
    Diagnostic,
    announce,
    one_of_each,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.time_axis import axis_of
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.period.search import SearchedPeriod, search_period

_RTOL, _BUDGET = 0.005, 5e7
_MOST_TIMES, _GROUPS = 10_000, 24


def _run(method: str, rtol: float | None, seed: Any) -> Run:
    if options.choice("method", method, ("auto", "form", "sorm", *counting.METHODS)) != "auto":
        options.unused(method, rtol=rtol)
    return Run(options.rtol_of(rtol, _RTOL), np.random.default_rng(options.seed_of(seed)), _BUDGET)


def _problem(model: Any, limit_state: str | None, given: Any, posterior: Any) -> Problem:
    if given and not isinstance(posterior, str | None):
        raise OptionError("Draws of a posterior cannot be checked with given. Leave posterior out.")
    return problem_of(model, limit_state, given, updating.is_prior(model, posterior))


def _searched_period(
    problem: Problem, start: float, end: float
) -> tuple[SearchedPeriod, list[Diagnostic]]:
    guards.check_model(problem, start, end)
    period = search_period(problem, start, end, only_crossings=True)
    diagnostics = guards.nan_diagnostics(problem, [start, end], period.found.points, 0.0)
    diagnostics += updating.tail_diagnostics(period.found.points)
    return period, diagnostics + lagging_diagnostics(problem, start, end)


def outcrossing_rate(
    model: Any = None,
    at: Any = None,
    given: Mapping[str, Any] | None = None,
    method: str = "auto",
    *,
    limit_state: str | None = None,
    rtol: float | None = None,
    seed: Any = 0,
    posterior: Any = None,
) -> Any:
    """The mean number of entries into failure per unit time: a float, or an array like `at`.

    It is averaged over every variable that `given` (name -> value) does not fix. "auto" samples
    to the relative error `rtol` (0.005 by default); "form" and "sorm" use the design points alone,
    and so do "asymptotic", "hasofer-lind", "max-mean-rate" and "max-local-rate".
    `at` is the start of service by default. `posterior` is as for `failure_probability`.
    """
    run = _run(method, rtol, seed)
    model = model_of(model)
    axis = axis_of(model)
    table = np.array(axis.start if at is None else at, dtype=object)
    if table.size > _MOST_TIMES:
        raise OptionError(f"at has {table.size:,} times; the limit is {_MOST_TIMES:,}.")
    asked = np.array([options.time_of("at", t, axis) for t in table.ravel()])
    if not len(asked):
        return np.zeros(table.shape)
    problem = _problem(model, limit_state, given, posterior)
    if problem.layout.stationary:
        asked = np.full(len(asked), axis.start)
    times, place = np.unique(asked, return_inverse=True)
    rates: list[Any] = []
    diagnostics: list[Diagnostic] = []
    with running():
        announce(updating.update(problem, model, posterior, rtol=run.rtol).diagnostics)
        # Distant times can have quite different design points, so each group gets its own search.
        for group in np.array_split(times, min(len(times), _GROUPS)):
            problem.evaluations = 0  # each group has the whole budget
            period, own = _searched_period(problem, group[0], group[-1])
            solve = counting.rate if method in counting.METHODS else mean_rate
            rate, more = solve(period, group, method, run)
            more += guards.overflow_diagnostics(problem, group[0], group[0] + 1, float(rate.max()))
            rates.append(rate)
            diagnostics += own + more
    announce(one_of_each(diagnostics))
    result = np.concatenate(rates)[place].reshape(table.shape)
    return result if table.ndim else float(result)


def expected_crossings(
    model: Any = None,
    period: Any = None,
    given: Mapping[str, Any] | None = None,
    method: str = "auto",
    *,
    limit_state: str | None = None,
    rtol: float | None = None,
    seed: Any = 0,
    posterior: Any = None,
) -> float:
    """E[N+]: the mean number of entries into failure in `period`, which is T or (t1, t2).

    The other arguments are those of `outcrossing_rate`.
    """
    run, model = _run(method, rtol, seed), model_of(model)
    start, end = options.period_of(period, axis_of(model))
    problem = _problem(model, limit_state, given, posterior)
    with running():
        announce(updating.update(problem, model, posterior, rtol=run.rtol).diagnostics)
        searched, diagnostics = _searched_period(problem, start, end)
        if end == start:
            value, more = 0.0, list[Diagnostic]()
        elif method in counting.METHODS:
            estimate = counting.crossings(searched, method, run)
            value, more = estimate.value, estimate.diagnostics
        else:
            value, more = mean_crossings(searched, method, run)
        more += guards.overflow_diagnostics(problem, start, end, value)
    announce(diagnostics + more)
    return value
