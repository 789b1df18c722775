"""Analyses of a model with a costly external function, in few calls of it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from tvreliab.analysis import guards
from tvreliab.analysis.learning import Fit, learn
from tvreliab.analysis.methods import Question
from tvreliab.analysis.running import running
from tvreliab.calls.session import BudgetError, Session, opened
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.estimate import Estimate, Run, interval_of
from tvreliab.instant.exploration import instant_survey
from tvreliab.instant.local import local_survey, point_from
from tvreliab.instant.points import Point
from tvreliab.instant.search import Case, Survey
from tvreliab.numeric.arrays import norm
from tvreliab.paths import grid
from tvreliab.workers.pool import Pool

AUTO_CALLS = 20_000
_PLOT_CALLS = 400
_FEW = 200_000  # a budget up to which even a vectorized function is taken to be costly
_SAMPLERS = ("importance", "subset", "monte-carlo", "path-sampling")
_POLISHED = 8  # the most design points that are found again on the real functions


def session_for(problem: Problem, executor: Any, max_evaluations: float | None = None) -> Session:
    """It is `frugal` if the model has a costly function."""
    functions, budget = problem.compiled.externals, max_evaluations or np.inf
    frugal = any(not own.vectorized or budget <= _FEW for own in functions)
    return Session(Pool(executor), budget if frugal else np.inf, frugal)


def can_stand_in(problem: Problem, session: Session) -> bool:
    """Surrogates are tested on g alone, so they must not set a rate or a likelihood."""
    return session.frugal and problem.compiled.externals_in_g_alone and problem.size > 0


def _rough(fit: Fit, session: Session) -> str:
    names = " and ".join(dict.fromkeys(site.function.name for site in session.surrogates))
    size = f"an error of about {fit.error:.0%} in pf" if fit.error < 1 else "a large error"
    found = (
        "it misses failures that the function showed, so pf may be far too low."
        if fit.unexplained
        else f"the last showed {size}, and a way to fail may have been missed."
    )
    return f"The surrogate of {names} did not pass its tests in {session.calls:,} calls: {found}"


@contextmanager
def standing_in(problem: Problem, start: float, end: float) -> Iterator[list[str]]:
    """For a picture, surrogates answer in place of costly functions. It yields the doubts."""
    session = session_for(problem, None)
    if not can_stand_in(problem, session):
        yield []
        return
    session.budget = _PLOT_CALLS
    with running(session=session):
        guards.check_parameters(problem, start, end)
        fit = learn(problem, start, end, session, 0.1)
    with opened(session):
        yield [] if fit.trusted else [_rough(fit, session)]


def _polished(point: Point) -> Point:
    if not point.converged or point.corner is not None:
        return point
    case = Case(point.t, point.on, point.chance, not np.signbit(point.beta))
    found = point_from(point.problem, case, point.mode, point.u)
    return replace(point, converged=False) if found is None else found.weighed(128)


def design_survey(
    problem: Problem, t: float, session: Session, curved: bool
) -> tuple[Survey, list[str]]:
    """The surrogates' design points, each found again on the real functions."""
    total = session.budget
    session.budget = 0.6 * total
    fit = learn(problem, t, t, session, 0.05)
    session.budget, found = total, instant_survey(problem, t)
    with session.exactly():
        points = [_polished(p) if k < _POLISHED else p for k, p in enumerate(found.points)]
        if not fit.trusted:
            try:
                points += local_survey(problem, t).points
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
    return replace(found, points=kept, blank=blank), [] if fit.trusted else [_rough(fit, session)]


def _widened(estimate: Estimate, fit: Fit) -> Estimate:
    error = min(fit.error, 3.0)
    if estimate.std_error is not None and estimate.value:
        estimate.std_error = float(np.hypot(estimate.std_error, error * estimate.value))
        estimate.interval = interval_of(estimate.value, estimate.std_error)
        if fit.unexplained:
            estimate.interval = (estimate.interval[0], 1.0)
        if estimate.account is not None:
            estimate.account = estimate.account.scaled(1.0, error)
    estimate.details["surrogate error"] = error
    return estimate


def _calls_for_a_sample(question: Question) -> float:
    if not question.lasting:
        return 1.0
    plan = grid.first_plan(question.scene, 0.02)
    points = grid.points_in(plan, question.scene.branches[0].u)
    if points > grid.AUTO_POINTS or grid.obstacle(plan):
        return np.inf
    return 2 + points * question.problem.compiled.externals_move


def _without_surrogates(
    question: Question, run: Run, session: Session, fit: Fit
) -> Estimate | None:
    """Sampling of the real functions with what is left of the budget, if that is worth trying."""
    if question.past or session.budget - session.calls < 500 * _calls_for_a_sample(question):
        return None
    run = replace(run, max_evaluations=session.budget, costly=session)

    def solve() -> Estimate:
        found = question.found
        for point in found.points[:12]:  # they are on the surrogate's surface, not the real one
            _ = point.cheap_principal
        # A surrogate that is nearly right can fit the proposal too, which saves the pilot's calls.
        with session.exactly() if fit.error > 0.3 else nullcontext():
            return samplers.importance(question.problem, question.start, found, run)

    try:
        if question.lasting:
            return replace(question, method="path-sampling").answer(run)
        return question.vetted(solve)
    except BudgetError:
        return None


def answer(question: Question, run: Run, session: Session) -> Estimate:
    """A named sampler calls the real functions; the surrogates only tell it where to look."""
    problem, method = question.problem, question.method
    guards.check_parameters(problem, question.start, question.end)
    if method in ("form", "sorm"):
        found, doubts = design_survey(problem, question.start, session, method == "sorm")
        estimate = replace(question, known=found).answer(run)
        estimate.warnings += doubts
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
        estimate.warnings += [f"{_rough(fit, session)} It guided the sampling."] * guided
        return estimate
    rough = _rough(fit, session)
    if method == "auto" and not fit.trusted:
        direct = _without_surrogates(question, run, session, fit)
        if direct is not None:
            return direct
    estimate = _widened(question.answer(replace(run, rtol=0.85 * run.rtol)), fit)
    cure = " Raise max_evaluations, or let the function return each smooth response on its own."
    estimate.warnings += [] if fit.trusted else [rough + cure]
    return estimate
