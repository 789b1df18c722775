"""`annual_reliability`."""

from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from tvreliab.analysis.probability import after_history, answered, question_of, run_for
from tvreliab.checks import options, provenance
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.methods.stepwise import NONE_LEFT
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.results.annual import AnnualResult, steps_in_words
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName
from tvreliab.results.naming import importance_of
from tvreliab.surrogates import costly

RTOL = 0.05
MAX_STEPS = 2000
_METHODS = ("auto", "path-sampling", "monte-carlo", "outcrossing")
_NEARLY_WHOLE = 0.02  # a remainder under this share of a step is part of the last one
_TOLERATED = 1.3  # times rtol: an error up to that passes without a warning
_RARE = 1e-3  # of the worst step: what a surrogate's tests say little about


def steps_of(start: float, end: float, step: float) -> Array:
    """The times at which the steps begin and end. The last step may be shorter."""
    count = max(int(np.ceil(min((end - start) / step, 1e18) - _NEARLY_WHOLE)), 1)
    if count > MAX_STEPS:
        raise OptionError(
            f"The period has {count:,} steps of {step:g}, and the limit is {MAX_STEPS:,}. Give a "
            "longer step. If the model's time is not in years, declare that with tv.time(unit=...)."
        )
    return np.append(start + step * np.arange(count), end)


def _figures(account: Account) -> tuple[Array, Array]:
    """Each step's probability given survival to its start, and the standard error of that."""
    account = account.from_the_start()
    pf, errors = account.conditional()
    gone = 1 - (account.failed - account.steps) < NONE_LEFT
    return np.where(gone, np.nan, pf), np.where(gone, np.nan, errors)


def _diagnostics(times: Array, estimate: Estimate, run: Run, spent: bool) -> list[Diagnostic]:
    """`spent` says that the budget ran out."""
    assert estimate.account is not None
    (pf, errors), diagnostics = _figures(estimate.account), []
    if (gone := np.isnan(pf)).any():
        diagnostics.append(
            Diagnostic(
                Code.ALL_FAILED,
                f"The structure is all but certain to have failed by time {times[gone.argmax()]:g}, "
                "so the later steps have no figure.",
            )
        )
    # Path sampling gives a zero no error where no state that it tried was failed at all.
    unseen = (pf == 0) & ((errors > 0) | (estimate.method != "path-sampling") | ~np.any(pf > 0))
    if unseen.any():
        diagnostics.append(
            Diagnostic(
                Code.NO_FAILURE_SEEN,
                f"No first failure was seen in {steps_in_words(times[1:], unseen)}. pf is given as 0 "
                "there, which may be too low.",
            )
        )
    relative = ratio(errors, pf)
    if (rough := relative > _TOLERATED * run.rtol).any():
        cure = " Raise max_evaluations to go on." * bool(spent)
        diagnostics.append(
            Diagnostic(
                Code.RTOL_MISSED,
                f"In {steps_in_words(times[1:], rough)}, the relative error is up to "
                f"{relative[rough].max():.2g}, above rtol={run.rtol:g}.{cure}",
            )
        )
    if "surrogate error" in estimate.details and (rare := pf < _RARE * np.nanmax(pf)).any():
        diagnostics.append(
            Diagnostic(
                Code.SURROGATE_UNTESTED,
                "The surrogates were tested where the period's failures lie, so their error in "
                f"{steps_in_words(times[1:], rare)} is not known. Analyse those on their own.",
            )
        )
    return diagnostics


def annual_reliability(
    model: Any = None,
    period: Any = None,
    *,
    step: float | None = None,
    rtol: float | None = RTOL,
    survived: Any = None,
    method: str = "auto",
    seed: Any = None,
    limit_state: str | None = None,
    posterior: Any = None,
    max_evaluations: float | None = None,
    executor: Any = None,
    progressbar: bool = True,
    **unknown: Any,
) -> AnnualResult:
    """The probability of failing in each year of `period`, given survival to the start of it.

    The first year includes failure at the start. The result has the figures in `curve`, and the
    `worst` year, the `remaining_life` for a target and a plot.

    Parameters
    ----------
    period
        T, or (t1, t2).
    step
        The length of each step, in the model's unit of time; a year by default. A last step that
        does not fit is shorter.
    rtol
        The target of std_error / pf, in every step.
    survived
        A time, or (t1, t2): nothing failed up to then. The first step begins there, or where
        `period` does if that is later.
    method
        "auto" samples histories, and uses the outcrossing formula only where those are too long.
        The others are "path-sampling", "monte-carlo" and "outcrossing".

    The other arguments are those of `failure_probability`.
    """
    options.unknown("annual_reliability", unknown, _OPTIONS)
    options.choice("method", method, _METHODS)
    if max_evaluations is not None:
        options.count("max_evaluations", max_evaluations)
    seed, rtol, model = options.seed_of(seed), options.rtol_of(rtol, RTOL), model_of(model)
    axis = axis_of(model)
    length = axis.year if step is None else options.number("step", step)
    if not length > 0:
        raise OptionError(f"step must be positive, not {step!r}.")
    start, end = options.period_of(period, axis)
    if start == end:
        raise OptionError("The period has no length. For one instant, use failure_probability.")
    problem = problem_of(model, limit_state, prior=updating.is_prior(model, posterior))
    if not problem.layout.time_variant:
        raise OptionError(
            "Nothing in this model varies in time, so it fails at once or never, and has no yearly "
            "figure. Use failure_probability."
        )
    question = question_of(problem, (start, end), None, method, "auto")
    history = None if survived is None else options.history_of(survived, axis)
    if history is not None:
        question, start = after_history(question, history), max(start, history[1])
    times = steps_of(start, end, length)
    question = replace(question, steps=times)
    session = costly.session_for(problem, executor, max_evaluations)
    with running(progressbar, session) as progress:
        run = run_for(question, session, rtol, seed, max_evaluations, progress)
        updated = updating.update(problem, model, posterior, seed, rtol)
        estimate = answered(question, run, session)
        updated.widen(estimate)
    assert estimate.account is not None
    pf, errors = _figures(estimate.account)
    spent = problem.evaluations >= run.max_evaluations
    diagnostics = [*estimate.diagnostics, *_diagnostics(times, estimate, run, spent)]
    result = AnnualResult(
        period=(start, end),
        step=length,
        time_unit=axis.unit,
        survived=history,
        total_pf=estimate.value,
        total_std_error=estimate.std_error,
        initial_pf=float(estimate.account.steps[0]),
        importance=importance_of(problem.layout, estimate),
        method=estimate.method,
        **diagnostic_fields([*diagnostics, *calendar_diagnostics(model, start)]),
        n_evaluations=session.calls if session.counts_every_call else problem.evaluations,
        seed=seed,
        data=updated.data,
        _posterior=updated.draws,
        _curve=ByName({"time": times[1:], "pf": pf, "std_error": errors}),
    )
    provenance.note(result, model)
    announce(result.diagnostics)
    return result


_OPTIONS = list(signature(annual_reliability).parameters)[:-1]
