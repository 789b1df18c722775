"""`failure_probability`: the main entry."""

from dataclasses import replace
from typing import Unpack

import numpy as np

from tvreliab.calls.session import Session
from tvreliab.checks import options, provenance
from tvreliab.checks.parameters import check_model
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.hints import (
    Inner,
    Method,
    Name,
    Names,
    NoFurtherOptions,
    Period,
    Posterior,
    PyMCModel,
    Seed,
    Workers,
)
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.methods import updating
from tvreliab.methods.choice import BY_OUTCROSSING, Question
from tvreliab.methods.pf_distribution import held_columns, pf_distribution
from tvreliab.methods.questions import after_history, check_method, question_of, run_for
from tvreliab.methods.running import running
from tvreliab.period.search import CURVE_POINTS
from tvreliab.results.naming import probability_fields
from tvreliab.results.probability import ProbabilityResult
from tvreliab.surrogates import costly


def failure_probability(
    model: PyMCModel | None = None,
    period: Period | None = None,
    *,
    at: float | None = None,
    method: Method = "auto",
    rtol: float | None = options.RTOL,
    seed: Seed = None,
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    survived: Period | None = None,
    over: Names | None = None,
    inner: Inner | None = None,
    max_evaluations: float | None = None,
    executor: Workers | None = None,
    progressbar: bool = True,
    **unknown: Unpack[NoFurtherOptions],
) -> ProbabilityResult:
    """The probability of failing at least once in `period`, or of being failed `at` an instant.

    With neither `period` nor `at`, the model must not vary in time.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    period
        The end T of a period that begins with service, or its two ends (t1, t2), on the model's
        clock.
    at
        One instant, in place of `period`.
    method
        "auto" is the most accurate one that applies at a sensible cost. Over a period:
        "path-sampling", "monte-carlo", "outcrossing", "laplace", "nested-form", "upper-bound",
        "asymptotic", "hasofer-lind", "max-mean-rate", "max-local-rate", "rackwitz-fiessler" or
        "turkstra". At an instant: "form", "sorm", "importance", "subset" or "monte-carlo".
    rtol
        The target of std_error / pf. Half of it costs four times as much.
    seed
        An integer or a NumPy Generator. The same seed gives the same result. By default a fresh
        one is drawn, which the result reports.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are checked
        against the model, and kept on the result.
    survived
        A time, or (t1, t2): nothing failed up to then. `period` is on the same clock.
    over
        The variables, or their names, that are unknown rather than random. `result.distribution`
        then holds draws of pf given them.
    inner
        How "outcrossing", "laplace", "nested-form" and "upper-bound" solve the problem that is left
        when the R-variables are fixed: "auto" samples it, and "form" and "sorm" approximate it.
        Given without a method, it selects "outcrossing".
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

    Returns
    -------
    ProbabilityResult
        `pf` and `beta` with their sampling error, what drives failure, any warnings, and over a
        period the `curve` of pf in time.

    Examples
    --------
    A load is redrawn twice a year on average, and exceeds the strength with the probability
    p = Phi(-4). Over ten years, pf = 1 - (1 - p) exp(-20 p) = 6.6e-4, which is beta = 3.21.

    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=100, std=10), rate=2)
    ...     g = tv.limit_state("overload", 140 - load)
    >>> result = tv.failure_probability(model, period=10, seed=1)
    >>> print(f"{result.beta:.1f} by {result.method}")
    3.2 by path-sampling
    >>> print(f"{tv.failure_probability(model, at=10, seed=1).beta:.1f}")
    4.0
    """
    options.refuse_misspelt(failure_probability, unknown)
    if method == "auto" and period is not None and inner is not None:
        method = "outcrossing"  # the most accurate of the methods that have an inner problem
    check_method(method, inner, rtol, max_evaluations)
    if period is not None and at is not None:
        raise OptionError("Give period or at, not both.")
    seed = options.seed_of(seed)
    rtol = options.rtol_of(rtol)
    model = model_of(model)
    axis = axis_of(model)
    span = None if period is None else options.period_of(period, axis)
    history = None if survived is None else options.history_of(survived, axis)

    prior = updating.is_prior(model, posterior)
    problem = problem_of(model, options.name_of(limit_state), prior=prior)
    question = question_of(problem, span, at, method, inner or "auto")
    question = replace(question, curve=span is not None)
    if history is not None:
        question = after_history(question, history)
        if span is not None:  # failure counts only after the history
            span = max(span[0], history[1]), span[1]
    held = None if over is None else held_columns(problem, over)

    session = costly.session_for(problem, executor, max_evaluations)
    pf_draws = None
    with running(progressbar, session) as progress:
        run = run_for(question, session, rtol, seed, max_evaluations, progress)
        updated = updating.update(problem, model, posterior, seed, rtol)
        estimate = answered(question, run, session)
        updated.widen(estimate)
        if question.lasting:
            estimate.diagnostics += calendar_diagnostics(model, question.start)
        if held is not None:
            distribution = pf_distribution(question, held, estimate.method in BY_OUTCROSSING, run)
            pf_draws = distribution.as_draws(model)
            estimate.diagnostics += distribution.diagnostics
            estimate.diagnostics += costly.distribution_diagnostics(session)
    if session.counts_every_call:
        problem.evaluations = session.calls

    only_the_end_is_known = question.lasting and estimate.account is None
    times = None if span is None or only_the_end_is_known else np.linspace(*span, CURVE_POINTS)
    seed_was_used = estimate.std_error is not None or bool(updated.data) or pf_draws is not None
    result = ProbabilityResult(
        **probability_fields(problem, estimate, times),
        period=span,
        at=None if at is None else options.number("at", at),
        seed=seed if seed_was_used else None,
        survived=history,
        time_unit=axis.unit,
        data=updated.data,
        _posterior=updated.draws,
        _distribution=pf_draws,
    )
    provenance.note(result, model)
    announce(result.diagnostics)
    return result


def answered(question: Question, run: Run, session: Session) -> Estimate:
    """The answer, with surrogates in place of the model's costly functions if it has any."""
    if costly.can_stand_in(question.problem, session):
        return costly.answer(question, run, session)
    check_model(question.problem, question.start, question.end)
    return question.answer(run)
