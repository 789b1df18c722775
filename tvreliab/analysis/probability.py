"""`failure_probability`: the main entry."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from tvreliab.analysis import guards, options
from tvreliab.analysis.premises import formula_doubts, lagging_doubts
from tvreliab.analysis.running import announce, running
from tvreliab.crossing.laplace import laplace
from tvreliab.crossing.nested import outcrossing, upper_bound
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.approximations import approximate
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.exploration import instant_survey
from tvreliab.instant.search import Survey, survey
from tvreliab.paths import first_passage, grid
from tvreliab.paths.plain import is_common
from tvreliab.period.scenario import CURVE_POINTS, Scenario, scenario
from tvreliab.results.naming import probability_fields
from tvreliab.results.types import ProbabilityResult

_AT_AN_INSTANT: dict[str, Callable[[Problem, float, Survey, Run], Estimate]] = {
    "auto": samplers.automatic,
    "form": lambda problem, t, found, run: approximate(problem, t, found).estimate,
    "sorm": lambda problem, t, found, run: approximate(problem, t, found, "hohenbichler").estimate,
    "importance": samplers.importance,
    "subset": samplers.subset,
    "monte-carlo": lambda problem, t, found, run: samplers.monte_carlo(problem, t, run),
}
_BY_OUTCROSSING = {"outcrossing": outcrossing, "laplace": laplace, "upper-bound": upper_bound}
_BY_HISTORIES = {
    "path-sampling": first_passage.path_sampling,
    "monte-carlo": first_passage.monte_carlo,
}
METHODS = tuple({**_AT_AN_INSTANT, **_BY_HISTORIES, **_BY_OUTCROSSING})
_BUDGET, _HISTORY_BUDGET = 5e7, 5e8


def failure_probability(
    model: Any = None,
    period: Any = None,
    *,
    at: float | None = None,
    method: str = "auto",
    rtol: float | None = options.RTOL,
    seed: Any = None,
    limit_state: str | None = None,
    inner: str | None = None,
    max_evaluations: float | None = None,
    progressbar: bool = True,
    **unknown: Any,
) -> ProbabilityResult:
    """The probability of failing at least once in `period`, or of being failed `at` an instant.

    Parameters
    ----------
    model
        A `pm.Model`; it may be left out inside its `with` block.
    period
        T, or (t1, t2). With neither `period` nor `at`, the model must not vary in time.
    method
        "auto" is the most accurate one that applies at a sensible cost. Over a period:
        "path-sampling", "outcrossing", "laplace", "upper-bound" or "monte-carlo". At an instant:
        "form", "sorm", "importance", "subset" or "monte-carlo".
    rtol
        The target of std_error / pf.
    seed
        An integer or a NumPy Generator. The same seed gives the same result.
    limit_state
        The name of one limit state. By default, failure is that of any of them.
    inner
        For "outcrossing", "laplace" and "upper-bound": "auto", "form" or "sorm".
    max_evaluations
        Sampling stops, with a warning, after about this many evaluations of g: by default 5e7,
        or 5e8 where histories are sampled.
    progressbar
        Whether a run of more than two seconds shows its progress in a terminal or notebook.
    """
    options.unknown("failure_probability", unknown, _OPTIONS)
    if method == "auto" and period is not None and inner is not None:
        method = "outcrossing"  # the most accurate of the methods that have an inner problem
    _check_options(method, inner, rtol, max_evaluations)
    if period is not None and at is not None:
        raise OptionError("Give period or at, not both.")
    span = None if period is None else options.period_of(period)
    seed, problem = options.seed_of(seed), problem_of(model_of(model), limit_state)
    cure = "Give period= for failure at least once in it, or at= for one instant."
    start, end = span or (options.instant_of(problem.layout, at, cure),) * 2
    lasting = end > start and (problem.layout.time_variant or method not in _AT_AN_INSTANT)
    if lasting and method not in ("auto", *_BY_HISTORIES, *_BY_OUTCROSSING):
        raise OptionError(
            f"method={method!r} is for one instant, and this model varies in time. Give at= in "
            "place of period, or use method='auto' or 'outcrossing'."
        )
    if span is None and method not in _AT_AN_INSTANT:
        raise OptionError(f"method={method!r} needs a period. Give one, or use method='auto'.")
    long = lasting and method not in _BY_OUTCROSSING
    budget = max_evaluations or (_HISTORY_BUDGET if long else _BUDGET)
    with running(progressbar) as progress:
        run = Run(options.rtol_of(rtol), np.random.default_rng(seed), budget, progress)
        guards.check_model(problem, start, end)
        if lasting:
            scene = scenario(problem, start, end)
            found, solve = scene.found, partial(_over_a_period, scene, method, inner or "auto")
        else:
            explores = method in ("auto", "subset", "monte-carlo")
            found = (
                survey(problem, np.array([start])) if explores else instant_survey(problem, start)
            )
            solve = partial(_AT_AN_INSTANT.get(method, samplers.automatic), problem, start, found)
        with guards.blaming_nan(problem, [start, end], found.points):
            estimate = solve(run)
        if not lasting:
            estimate.warnings += lagging_doubts(problem, start, end)
        estimate.warnings += guards.nan_doubts(
            problem, [start, end], found.points, estimate.value, estimate.undefined
        )
    times = None if span is None else np.linspace(start, end, CURVE_POINTS)
    result = ProbabilityResult(
        **probability_fields(problem, estimate, times),
        period=span,
        at=None if at is None else start,
        seed=None if estimate.std_error is None else seed,
    )
    announce(result.warnings)
    return result


_OPTIONS = list(signature(failure_probability).parameters)[:-1]


def _check_options(method: str, inner: Any, rtol: Any, max_evaluations: Any) -> None:
    options.choice("method", method, METHODS)
    options.rtol_of(rtol)
    if max_evaluations is not None:
        options.count("max_evaluations", max_evaluations)
    if method in _BY_OUTCROSSING:
        options.choice("inner", "auto" if inner is None else inner, ("auto", "form", "sorm"))
    elif inner is not None:
        raise OptionError(
            f"method={method!r} does not use inner. Leave inner out, or choose "
            "method='outcrossing', 'laplace' or 'upper-bound'."
        )
    if method == "laplace":
        options.unused(method, max_evaluations=max_evaluations)
    if method in ("form", "sorm"):
        given = None if rtol == options.RTOL else rtol
        options.unused(method, rtol=given, max_evaluations=max_evaluations)


def _over_a_period(scene: Scenario, method: str, inner: str, run: Run) -> Estimate:
    if method in _BY_OUTCROSSING:
        result = _BY_OUTCROSSING[method](scene, inner, run)
        result.warnings += formula_doubts(scene, result)
        return result
    if method != "auto":
        return _BY_HISTORIES[method](scene, run)
    plan = grid.first_plan(scene, run.rtol)
    points = grid.points_in(plan, scene.branches[0].u)
    if points <= grid.AUTO_POINTS:
        common = is_common(scene, plan, run)
        return _BY_HISTORIES["monte-carlo" if common else "path-sampling"](scene, run)
    result = _over_a_period(scene, "outcrossing", inner, run)
    note = (
        f"One history has about {points:.2g} check points, and method='auto' samples histories of "
        f"up to {grid.AUTO_POINTS:,}. This is the outcrossing formula instead, which is "
        "conservative: too high where crossings come in clumps."
    )
    return replace(result, warnings=[note, *result.warnings])
