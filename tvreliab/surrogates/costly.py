"""Analyses of a model with a costly external function, in few calls of it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tvreliab.calls.session import BudgetError, Session, opened
from tvreliab.checks import guards, options
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.estimate import Estimate, Run, interval_of
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.local import local_design_points, point_from
from tvreliab.instant.points import Point
from tvreliab.instant.search import Case, DesignPointSet
from tvreliab.methods.choice import Question
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import norm
from tvreliab.paths import grid
from tvreliab.paths.first_passage import path_sampling
from tvreliab.surrogates.screening import Screen, ScreenedProblem
from tvreliab.surrogates.training import Fit, learn
from tvreliab.workers.pool import Pool

AUTO_CALLS = 20_000
_PLOT_CALLS = 400
_FEW = 200_000  # a budget up to which even a vectorized function is taken to be costly
_SAMPLERS = ("importance", "subset", "monte-carlo", "path-sampling")
_POLISHED = 8  # the most design points that are found again on the real functions
_SAMPLING_SHARE = 0.85  # of rtol, which leaves room for a surrogate's error of half of it
_NO_KNOWLEDGE = 3.0  # a relative error that says no more than any larger one
_LEAST_CALLS = 500  # fewer samples give no standard error that can be relied on
_PILOT_SHARES = (0.06, 0.08)  # of the calls, for runs that only train the screen
_PILOT_RTOL = 0.2  # loose, so that the pilot draws no more than the fewest samples
_SURVIVAL_SHARE = 0.2  # of the calls, kept for the probability of the service history
_CURE = "Raise max_evaluations, or let the function return each smooth response on its own."


def session_for(problem: Problem, executor: Any, max_evaluations: float | None = None) -> Session:
    """It is `counts_every_call` if the model has a costly function."""
    functions, budget = problem.compiled.externals, max_evaluations or np.inf
    counts_every_call = any(not own.vectorized or budget <= _FEW for own in functions)
    return Session(Pool(executor), budget if counts_every_call else np.inf, counts_every_call)


def can_stand_in(problem: Problem, session: Session) -> bool:
    """Surrogates are tested on g alone, so they must not set a rate or a likelihood."""
    return session.counts_every_call and problem.compiled.externals_in_g_alone and problem.size > 0


def _names(session: Session) -> str:
    return " and ".join(dict.fromkeys(site.function.name for site in session.surrogates))


def _rough(fit: Fit, session: Session) -> str:
    """The tests show how large an error may be, and not on which side it lies."""
    if fit.unexplained:
        found = "it does not explain all the failures that the function showed"
    elif fit.error < 1:
        found = f"the last ones showed an error of about {fit.error:.0%} in pf"
    else:
        found = "the last ones put no bound on its error"
    return (
        f"The surrogate of {_names(session)} did not pass its tests in {session.calls:,} calls: "
        f"{found}. What rests on it may be wrong in either direction."
    )


def distribution_diagnostics(session: Session) -> list[Diagnostic]:
    """The draws of pf that `over=` asks for are too many to be made by real calls."""
    if not session.handed_over:
        return []
    return [
        Diagnostic(
            Code.SURROGATE_INACCURATE,
            f"The surrogate of {_names(session)} did not pass its tests. Real calls gave pf, but "
            "result.distribution rests on the surrogate, and may be wrong in either direction.",
        )
    ]


@contextmanager
def standing_in(problem: Problem, start: float, end: float) -> Iterator[list[Diagnostic]]:
    """For a picture, surrogates answer in place of costly functions. It yields the diagnostics."""
    session = session_for(problem, None)
    if not can_stand_in(problem, session):
        yield []
        return
    session.budget = _PLOT_CALLS
    with running(session=session):
        guards.check_parameters(problem, start, end)
        fit = learn(problem, start, end, session, 0.1)
    with opened(session):
        yield [] if fit.trusted else [Diagnostic(Code.SURROGATE_INACCURATE, _rough(fit, session))]


def _polished(point: Point) -> Point:
    if not point.converged or point.corner is not None:
        return point
    case = Case(point.t, point.on, point.chance, not np.signbit(point.beta))
    found = point_from(point.problem, case, point.mode, point.u)
    return replace(point, converged=False) if found is None else found.weighed(128)


def costly_design_points(
    problem: Problem, t: float, session: Session, curved: bool
) -> tuple[DesignPointSet, list[Diagnostic]]:
    """The surrogates' design points, each found again on the real functions."""
    total = session.budget
    session.budget = 0.6 * total
    fit = learn(problem, t, t, session, 0.05)
    session.budget, found = total, instant_design_points(problem, t)
    with session.exactly():
        points = [_polished(p) if k < _POLISHED else p for k, p in enumerate(found.points)]
        if not fit.trusted:
            try:
                points += local_design_points(problem, t).points
            except ConvergenceError as error:
                if isinstance(error, BudgetError):
                    raise
            points = [point for point in points if point.converged] or points
        kept: list[Point] = []
        for point in sorted(points, key=lambda p: -p.log_probability):
            if all(point.case != other.case or norm(point.u - other.u) > 0.2 for other in kept):
                kept.append(point)
        for point in kept[: _POLISHED * curved]:
            _ = point.principal
    blank = [case for case in found.blank if all(case.key != point.case for point in kept)]
    return replace(found, points=kept, blank=blank), [] if fit.trusted else [
        Diagnostic(Code.SURROGATE_INACCURATE, _rough(fit, session))
    ]


def _widened(estimate: Estimate, error: float) -> Estimate:
    """With the relative `error` that the surrogates add."""
    error = min(error, _NO_KNOWLEDGE)
    if estimate.std_error is not None and estimate.value:
        estimate.std_error = float(np.hypot(estimate.std_error, error * estimate.value))
        estimate.interval = interval_of(estimate.value, estimate.std_error)
        if estimate.account is not None:
            estimate.account = estimate.account.scaled(1.0, error)
    estimate.details["surrogate error"] = error
    return estimate


def _on_surrogates(question: Question, run: Run, session: Session, fit: Fit) -> Estimate:
    estimate = _widened(question.answer(replace(run, rtol=_SAMPLING_SHARE * run.rtol)), fit.error)
    if fit.trusted:
        return estimate
    unbounded = fit.unexplained or fit.error >= 1 or not estimate.value
    if unbounded and estimate.interval is not None:
        estimate.interval = (0.0, 1.0)
    estimate.diagnostics.append(
        Diagnostic(Code.SURROGATE_INACCURATE, f"{_rough(fit, session)} {_CURE}")
    )
    return estimate


def _within(run: Run, session: Session, share: float) -> Run:
    """A run on the real functions, with this share of the calls that are left."""
    left = session.budget - session.calls
    return replace(run, max_evaluations=session.calls + int(share * left), costly=session)


def _real_instant(question: Question, run: Run, session: Session, fit: Fit) -> Estimate:
    def solve() -> Estimate:
        found = question.found
        for point in found.points[:12]:  # they are on the surrogate's surface, not the real one
            _ = point.cheap_principal
        # A surrogate that is nearly right can fit the proposal too, which saves the pilot's calls.
        with session.exactly() if fit.error > 0.3 else nullcontext():
            return samplers.importance(
                question.problem, question.start, found, _within(run, session, 1.0)
            )

    return question.vetted(solve)


def _real_period(question: Question, run: Run, session: Session) -> Estimate:
    share = 1.0 if question.past is None else 1 - _SURVIVAL_SHARE
    return question.answer(_within(run, session, share))


def _screened_period(question: Question, run: Run, session: Session) -> Estimate:
    """Pilots train the screen, which then guides the sampling and picks what is called."""
    screen = Screen(question.problem, question.end, session, run.rtol)
    question = replace(question, problem=ScreenedProblem(screen))
    # The searches need the surrogates' gradients, so they come before the screen is trained.
    period, total = question.period, session.budget
    if question.past is not None:
        _ = question.past.period
    for share in _PILOT_SHARES:
        pilot = replace(_within(run, session, share), rtol=_PILOT_RTOL)
        session.budget, rough_pf = pilot.max_evaluations, 0.0
        with suppress(BudgetError):
            rough_pf = path_sampling(period, pilot).value
        session.budget = total
        screen.restart(rough_pf)
    estimate = _real_period(question, run, session)
    error = screen.error(estimate.value)
    if error > run.rtol:
        estimate.diagnostics.append(
            Diagnostic(
                Code.SURROGATE_INACCURATE,
                f"The surrogate of {_names(session)} misjudged check points that it took to be clear, "
                f"which adds {error:.1%} to the relative error. {_CURE}",
            )
        )
    return _widened(estimate, error)


def _on_real_calls(question: Question, run: Run, session: Session, fit: Fit) -> Estimate | None:
    """Sampling of the real functions with what is left of the budget, if that is enough."""
    if session.budget - session.calls < _LEAST_CALLS:
        return None
    if question.lasting and grid.why_not_sampled(question.period, options.RTOL):
        return None
    session.handed_over = True
    try:
        if not question.lasting:
            return _real_instant(question, run, session, fit)
        question = replace(question, method="path-sampling")
        if question.problem.compiled.externals_move:
            return _screened_period(question, run, session)
        return _real_period(question, run, session)  # one call serves a whole history
    except BudgetError:
        session.handed_over = False
        return None


def answer(question: Question, run: Run, session: Session) -> Estimate:
    """A named sampler calls the real functions; the surrogates only tell it where to look."""
    problem, method = question.problem, question.method
    guards.check_parameters(problem, question.start, question.end)
    if method in ("form", "sorm"):
        found, diagnostics = costly_design_points(
            problem, question.start, session, method == "sorm"
        )
        estimate = replace(question, known=found).answer(run)
        estimate.diagnostics += diagnostics
        return estimate
    if method == "auto" and not np.isfinite(session.budget):
        session.budget = AUTO_CALLS
    total, named = session.budget, method in _SAMPLERS
    session.budget = 0.3 * total if named else total
    end = question.end if question.lasting else question.start
    fit = learn(
        problem, question.start, end, session, 0.2 if named else 0.5 * run.rtol, run.progress
    )
    session.budget, question = total, replace(question, leads=tuple(fit.unexplained))
    if named:
        estimate = question.answer(
            replace(run, max_evaluations=min(total, run.max_evaluations), costly=session)
        )
        # Only plain sampling of one instant owes nothing to the surrogates.
        guided = not fit.trusted and (method != "monte-carlo" or question.past is not None)
        estimate.diagnostics += [
            Diagnostic(Code.SURROGATE_INACCURATE, f"{_rough(fit, session)} It guided the sampling.")
        ] * guided
        return estimate
    if method == "auto" and not fit.trusted:
        direct = _on_real_calls(question, run, session, fit)
        if direct is not None:
            return direct
    return _on_surrogates(question, run, session, fit)
