"""`outcrossing_rate` and `expected_crossings`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvreliab.analysis import guards, options
from tvreliab.analysis.premises import lagging_doubts
from tvreliab.analysis.session import announce, running
from tvreliab.crossing.rates import mean_crossings, mean_rate
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.instant.estimate import Run
from tvreliab.period.scenario import Scenario, scenario

_RTOL, _BUDGET = 0.005, 2e8
_MOST_TIMES = 10_000


def _run(method: str, rtol: float | None, seed: Any) -> Run:
    if options.choice("method", method, ("auto", "form", "sorm")) != "auto":
        options.unused(method, rtol=rtol)
    return Run(options.rtol_of(rtol, _RTOL), np.random.default_rng(options.seed_of(seed)), _BUDGET)


def _scene(
    model: Any, limit_state: str | None, given: Any, start: float, end: float
) -> tuple[Scenario, list[str]]:
    problem = problem_of(model_of(model), limit_state, given)
    guards.check_model(problem, start, end)
    scene = scenario(problem, start, end, only_crossings=True)
    return scene, guards.nan_doubts(
        problem, [start, end], scene.found.points, 0.0
    ) + lagging_doubts(scene)


def outcrossing_rate(
    model: Any = None,
    at: Any = 0,
    given: Mapping[str, Any] | None = None,
    method: str = "auto",
    *,
    limit_state: str | None = None,
    rtol: float | None = None,
    seed: Any = 0,
) -> Any:
    """The mean number of entries into failure per unit time: a float, or an array like `at`.

    It is averaged over every variable that `given` (name -> value) does not fix. "auto" samples
    to the relative error `rtol` (0.005 by default); "form" and "sorm" use the design points alone.
    """
    run = _run(method, rtol, seed)
    if np.size(at) > _MOST_TIMES:
        raise OptionError(f"at has {np.size(at):,} times; the limit is {_MOST_TIMES:,}.")
    asked = np.array([options.number("at", t) for t in np.ravel(at)])
    if not len(asked):
        return np.zeros(np.shape(at))
    times, place = np.unique(asked, return_inverse=True)
    with running():
        scene, doubts = _scene(model, limit_state, given, times[0], times[-1])
        rates, more = mean_rate(scene, times, method, run)
    announce(doubts + more)
    return rates[place].reshape(np.shape(at)) if np.ndim(at) else float(rates[0])


def expected_crossings(
    model: Any = None,
    period: Any = None,
    given: Mapping[str, Any] | None = None,
    method: str = "auto",
    *,
    limit_state: str | None = None,
    rtol: float | None = None,
    seed: Any = 0,
) -> float:
    """E[N+]: the mean number of entries into failure in `period`, which is T or (t1, t2).

    The other arguments are those of `outcrossing_rate`.
    """
    run, (start, end) = _run(method, rtol, seed), options.period_of(period)
    with running():
        scene, doubts = _scene(model, limit_state, given, start, end)
        value, more = mean_crossings(scene, method, run) if end > start else (0.0, [])
    announce(doubts + more)
    return value
