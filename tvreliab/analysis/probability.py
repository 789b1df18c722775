"""`failure_probability`: the main entry."""

from collections.abc import Callable
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from scipy.special import ndtri

from tvreliab.calls.session import Session
from tvreliab.checks import guards, options, provenance
from tvreliab.diagnostics import (
    announce,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.methods import updating
from tvreliab.methods.choice import (
    AT_AN_INSTANT,
    BY_HISTORIES,
    BY_OUTCROSSING,
    BY_RULE,
    METHODS,
    OVER_A_PERIOD,
    Question,
)
from tvreliab.methods.pf_distribution import Spread, held_columns, spread
from tvreliab.methods.running import running
from tvreliab.numeric.normal import FAR
from tvreliab.period.search import CURVE_POINTS, Window
from tvreliab.results.draws import Draws
from tvreliab.results.naming import probability_fields
from tvreliab.results.types import ProbabilityResult
from tvreliab.surrogates import costly
from tvreliab.workers.pool import Pool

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
    posterior: Any = None,
    survived: Any = None,
    over: Any = None,
    inner: str | None = None,
    max_evaluations: float | None = None,
    executor: Any = None,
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
        "path-sampling", "monte-carlo", "outcrossing", "laplace", "nested-form", "upper-bound",
        "asymptotic", "hasofer-lind", "max-mean-rate", "max-local-rate", "rackwitz-fiessler" or
        "turkstra". At an instant: "form", "sorm", "importance", "subset" or "monte-carlo".
    rtol
        The target of std_error / pf.
    seed
        An integer or a NumPy Generator. The same seed gives the same result.
    limit_state
        The name of one limit state. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are checked
        against the model, and kept on the result.
    survived
        A time, or (t1, t2): nothing failed up to then. `period` is on the same clock.
    over
        Names of the variables that are unknown rather than random. `result.distribution` then
        holds draws of pf given them.
    inner
        For "outcrossing", "laplace", "nested-form" and "upper-bound": "auto", "form" or "sorm".
    max_evaluations
        Sampling stops, with a warning, after about this many evaluations of g: by default 5e7,
        or 5e8 where histories are sampled. With a costly `tv.external` it is a strict limit on the
        calls of that function: by default 20,000 for "auto".
    executor
        A `concurrent.futures.Executor` or a Dask `Client`, for the batches of samples or the calls
        of an external function. The result does not depend on it.
    progressbar
        Whether a run of more than two seconds shows its progress in a terminal, or in a notebook
        with ipywidgets.
    """
    options.unknown("failure_probability", unknown, _OPTIONS)
    if method == "auto" and period is not None and inner is not None:
        method = "outcrossing"  # the most accurate of the methods that have an inner problem
    _check_options(method, inner, rtol, max_evaluations)
    if period is not None and at is not None:
        raise OptionError("Give period or at, not both.")
    seed, rtol, model = options.seed_of(seed), options.rtol_of(rtol), model_of(model)
    axis = axis_of(model)
    span = None if period is None else options.period_of(period, axis)
    history = None if survived is None else options.history_of(survived, axis)
    problem = problem_of(model, limit_state, prior=updating.is_prior(model, posterior))
    question = question_of(problem, span, at, method, inner or "auto")
    question = replace(question, curve=span is not None)
    if history is not None:
        question = after_history(question, history)
        span = span and (max(span[0], history[1]), span[1])
    held = None if over is None else held_columns(problem, over)
    session = costly.session_for(problem, executor, max_evaluations)
    with running(progressbar, session) as progress:
        run = run_for(question, session, rtol, seed, max_evaluations, progress)
        updated = updating.update(problem, model, posterior, seed, rtol)
        estimate, draws = answered(question, run, session), None
        updated.widen(estimate)
        estimate.diagnostics += (
            calendar_diagnostics(model, question.start) if question.lasting else []
        )
        if held is not None:
            where = question.period if question.lasting else (question.start, question.found.points)
            past = question.past.period if question.past else None
            found = spread(problem, held, where, past, estimate.method in BY_OUTCROSSING, run)
            draws = _pf_draws(model, found)
            estimate.diagnostics += found.diagnostics + costly.distribution_diagnostics(session)
    problem.evaluations = session.calls if session.counts_every_call else problem.evaluations
    no_curve = question.lasting and estimate.account is None
    times = None if span is None or no_curve else np.linspace(*span, CURVE_POINTS)
    sampled = estimate.std_error is not None or updated.data or draws
    result = ProbabilityResult(
        **probability_fields(problem, estimate, times),
        period=span,
        at=None if at is None else options.number("at", at),
        seed=seed if sampled else None,
        survived=history,
        time_unit=axis.unit,
        data=updated.data,
        _posterior=updated.draws,
        _distribution=draws,
    )
    provenance.note(result, model)
    announce(result.diagnostics)
    return result


_OPTIONS = list(signature(failure_probability).parameters)[:-1]


def run_for(
    question: Question,
    session: Session,
    rtol: float,
    seed: int,
    max_evaluations: float | None,
    progress: Callable[[float], None],
) -> Run:
    """With costly functions, the session limits and shares out the calls, and the run does not."""
    budget = (None if session.counts_every_call else max_evaluations) or budget_of(question)
    pool = Pool() if session.counts_every_call else session.pool
    return Run(rtol, np.random.default_rng(seed), budget, progress, pool, adjustable=True)


def answered(question: Question, run: Run, session: Session) -> Estimate:
    """With surrogates in place of the model's costly functions, if it has any."""
    if costly.can_stand_in(question.problem, session):
        return costly.answer(question, run, session)
    guards.check_model(question.problem, question.start, question.end)
    return question.answer(run)


def budget_of(question: Question) -> float:
    return (
        _HISTORY_BUDGET if question.lasting and question.method not in BY_OUTCROSSING else _BUDGET
    )


def _check_options(method: str, inner: Any, rtol: Any, max_evaluations: Any) -> None:
    options.choice("method", method, METHODS)
    options.rtol_of(rtol)
    if max_evaluations is not None:
        options.count("max_evaluations", max_evaluations)
    if method in BY_OUTCROSSING:
        options.choice("inner", "auto" if inner is None else inner, ("auto", "form", "sorm"))
    elif inner is not None:
        raise OptionError(
            f"method={method!r} does not use inner. Leave inner out, or choose "
            "method='outcrossing', 'laplace', 'nested-form' or 'upper-bound'."
        )
    if method in ("laplace", "nested-form"):
        options.unused(method, max_evaluations=max_evaluations)
    if method in ("form", "sorm", *BY_RULE) and method != "turkstra":
        given = None if rtol == options.RTOL else rtol
        options.unused(method, rtol=given, max_evaluations=max_evaluations)


def question_of(
    problem: Problem, span: tuple[float, float] | None, at: Any, method: str, inner: str
) -> Question:
    cure = "Give period= for failure at least once in it, or at= for one instant."
    start, end = span or (options.instant_of(problem.layout, at, cure),) * 2
    lasting = end > start and (problem.layout.time_variant or method not in AT_AN_INSTANT)
    if lasting and method not in OVER_A_PERIOD:
        raise OptionError(
            f"method={method!r} is for one instant, and this model varies in time. Give at= in "
            "place of period, or use method='auto' or 'outcrossing'."
        )
    if span is None and method not in AT_AN_INSTANT:
        raise OptionError(f"method={method!r} needs a period. Give one, or use method='auto'.")
    return Question(problem, start, end, lasting, method, inner)


def after_history(question: Question, history: tuple[float, float]) -> Question:
    """The same question, given that nothing failed during `history`."""
    (first, last), end = history, question.end
    if not question.problem.layout.time_variant:
        raise OptionError(
            "Nothing in this model varies in time, so a structure that has survived never fails. "
            "For a load that was carried, use tv.evidence."
        )
    if end <= last:
        raise OptionError(
            f"The structure has survived to time {last:g}, and the question ends at {end:g}. Both "
            f"are on the model's clock: for the next 50, give period=({last:g}, {last + 50:g})."
        )
    if question.method in BY_RULE:
        raise OptionError(f"method={question.method!r} cannot use survived. Use method='auto'.")
    if not question.lasting:
        if question.method not in ("auto", *BY_HISTORIES):
            raise OptionError(
                f"method={question.method!r} knows one instant only, so it cannot use survived. "
                "Use method='auto'."
            )
        end += 1e-11 * max(end - first, abs(end))
    window = Window(last, max(question.start, last))
    return replace(question, start=first, end=end, lasting=True, window=window)


def _pf_draws(model: Any, found: Spread) -> Draws:
    own = {"pf": found.pf, "beta": -ndtri(found.pf).clip(-FAR, FAR), "relative_error": found.error}
    values = {f"{name}_" if name in own else name: x for name, x in found.values.items()}
    draws = updating.draws_of(model, own | values)
    return replace(draws, dims=draws.dims | dict.fromkeys(own, ()))
