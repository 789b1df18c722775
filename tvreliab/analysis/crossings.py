"""`outcrossing_rate` and `expected_crossings`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvreliab.analysis import guards, options, updating
from tvreliab.analysis.premises import lagging_doubts
from tvreliab.analysis.running import running
from tvreliab.classical import counting
from tvreliab.crossing.rates import mean_crossings, mean_rate
from tvreliab.errors import OptionError, announce
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.time_axis import axis_of
from tvreliab.instant.estimate import Run
from tvreliab.period.scenario import Scenario, scenario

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


def _scene(problem: Problem, start: float, end: float) -> tuple[Scenario, list[str]]:
    guards.check_model(problem, start, end)
    scene = scenario(problem, start, end, only_crossings=True)
    doubts = guards.nan_doubts(problem, [start, end], scene.found.points, 0.0)
    doubts += updating.tail_doubts(scene.found.points)
    return scene, doubts + lagging_doubts(problem, start, end)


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
    doubts: list[str] = []
    with running():
        announce(updating.update(problem, model, posterior, rtol=run.rtol).warnings)
        # Distant times can have quite different design points, so each group gets its own search.
        for group in np.array_split(times, min(len(times), _GROUPS)):
            problem.evaluations = 0  # each group has the whole budget
            scene, own = _scene(problem, group[0], group[-1])
            solve = counting.rate if method in counting.METHODS else mean_rate
            rate, more = solve(scene, group, method, run)
            more += guards.overflow_doubts(problem, group[0], group[0] + 1, float(rate.max()))
            rates.append(rate)
            doubts += own + more
    announce({text[:30]: text for text in reversed(doubts)}.values())  # one of each kind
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
        announce(updating.update(problem, model, posterior, rtol=run.rtol).warnings)
        scene, doubts = _scene(problem, start, end)
        if end == start:
            value, more = 0.0, list[str]()
        elif method in counting.METHODS:
            estimate = counting.crossings(scene, method, run)
            value, more = estimate.value, estimate.warnings
        else:
            value, more = mean_crossings(scene, method, run)
        more += guards.overflow_doubts(problem, start, end, value)
    announce(doubts + more)
    return value
