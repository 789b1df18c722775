"""Analyses of a model with a costly external function, in few calls of it.

Each begins by training surrogates. What follows depends on the method:

- FORM and SORM search on the surrogates, and find each design point again on the real functions.
- A sampler that the user has named calls the real functions. The surrogates only guide it.
- Any other method runs on the surrogates, and their error is added to its own. But if they have
  failed their tests, "auto" hands over to real calls where it can.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from tvreliab.calls.session import BudgetError, Session, opened
from tvreliab.checks.parameters import check_parameters
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.local import local_design_points, point_from
from tvreliab.instant.points import Point
from tvreliab.instant.search import Case, DesignPointSet
from tvreliab.methods.choice import Question
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import norm
from tvreliab.surrogates.accuracy import (
    CURE,
    add_surrogate_error,
    function_names,
    training_diagnostics,
)
from tvreliab.surrogates.handover import by_real_calls
from tvreliab.surrogates.training import Training, train_surrogates
from tvreliab.workers.pool import Pool

_AUTO_CALLS = 20_000  # the default budget: enough to sample the real functions to a few percent
_SMALL_BUDGET = 200_000  # up to this, even a vectorized function is taken to be costly
_SAMPLERS = ("importance", "subset", "monte-carlo", "path-sampling")

# Each use of surrogates has a tolerance on their relative error of pf, and a limit on the training.
_PLOT_TOLERANCE = 0.1  # it moves the failure surface by less than a picture shows
_PLOT_CALLS = 400
_SEARCH_TOLERANCE = 0.05  # the design points only have to be near enough to start a descent
_SEARCH_TRAINING_SHARE = 0.6  # of the budget; the rest is for those descents
_GUIDE_TOLERANCE = 0.2  # a guide's error costs samples, and does not bias the estimate
_GUIDE_TRAINING_SHARE = 0.3  # of the budget; the rest is for the samples
# Where the result rests on the surrogates, these shares of rtol add up in squares to just under 1.
_SURROGATE_RTOL_SHARE = 0.5
_SAMPLING_RTOL_SHARE = 0.85

_MOST_REFINED_POINTS = 8  # design points that are found again; each costs a descent of real calls
_SAME_POINT_DISTANCE = 0.2  # in normal space: descents on a noisy function end a little apart
_WEIGHT_SAMPLES = 128  # for the mean weight of a posterior beyond a design point; they cost no call


def session_for(
    problem: Problem, executor: object, max_evaluations: float | None = None
) -> Session:
    """The session of an analysis. It counts and limits the calls only if a function is costly."""
    budget = max_evaluations or np.inf
    functions = problem.compiled.externals
    if any(not function.vectorized or budget <= _SMALL_BUDGET for function in functions):
        return Session(Pool(executor), budget, counts_every_call=True)
    return Session(Pool(executor))


def can_stand_in(problem: Problem, session: Session) -> bool:
    """Whether surrogates are needed, and may be used.

    They are tested on g alone, so they must not set a rate or a likelihood.
    """
    return session.counts_every_call and problem.compiled.externals_in_g_alone and problem.size > 0


def distribution_diagnostics(session: Session) -> list[Diagnostic]:
    """The draws of pf that `over=` asks for are too many to be made by real calls."""
    if not session.handed_over:
        return []
    message = (
        f"The surrogate of {function_names(session)} did not pass its tests. Real calls gave pf, "
        "but result.distribution rests on the surrogate, and may be wrong in either direction."
    )
    return [Diagnostic(Code.SURROGATE_INACCURATE, message)]


@contextmanager
def standing_in(problem: Problem, start: float, end: float) -> Iterator[list[Diagnostic]]:
    """For a picture, surrogates answer in place of costly functions. It yields the diagnostics."""
    session = session_for(problem, None)
    if not can_stand_in(problem, session):
        yield []
        return
    session.budget = _PLOT_CALLS
    with running(session=session):
        check_parameters(problem, start, end)
        training = train_surrogates(problem, start, end, session, _PLOT_TOLERANCE)
    with opened(session):
        yield training_diagnostics(training, session)


def _refined(point: Point) -> Point:
    """The design point that a descent from `point` reaches. A corner of modes is left as it is."""
    if not point.converged or point.corner is not None:
        return point
    origin_is_safe = not np.signbit(point.beta)
    case = Case(point.t, point.on, point.chance, origin_is_safe)
    refined = point_from(point.problem, case, point.mode, point.u)
    if refined is None:
        return replace(point, converged=False)
    return refined.weighed(_WEIGHT_SAMPLES)


def _with_local_search(points: list[Point], problem: Problem, t: float) -> list[Point]:
    """Add the points of a search that owes nothing to the surrogates; prefer converged ones."""
    try:
        points = points + local_design_points(problem, t).points
    except BudgetError:
        raise
    except ConvergenceError:
        pass  # the points from the surrogates remain, and the result warns of them
    return [point for point in points if point.converged] or points


def _distinct(points: list[Point]) -> list[Point]:
    """From the likeliest on. Several starts may have led to the same design point."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: -point.log_probability):
        same_case = (other for other in kept if other.case == point.case)
        if all(norm(point.u - other.u) > _SAME_POINT_DISTANCE for other in same_case):
            kept.append(point)
    return kept


def costly_design_points(
    problem: Problem, t: float, session: Session, curved: bool
) -> tuple[DesignPointSet, list[Diagnostic]]:
    """The surrogates' design points, of which the leading ones are found again by real calls.

    If `curved`, their curvatures are those of the real functions too.
    """
    with session.limited_to(_SEARCH_TRAINING_SHARE * session.budget):
        training = train_surrogates(problem, t, t, session, _SEARCH_TOLERANCE)
    on_surrogates = instant_design_points(problem, t)
    with session.exactly():
        points = [_refined(point) for point in on_surrogates.points[:_MOST_REFINED_POINTS]]
        points += on_surrogates.points[_MOST_REFINED_POINTS:]
        if not training.trusted:
            points = _with_local_search(points, problem, t)
        points = _distinct(points)
        if curved:
            for point in points[:_MOST_REFINED_POINTS]:
                _ = point.principal  # it is cached here, while the real functions answer
    cases_with_points = {point.case for point in points}
    blank = [case for case in on_surrogates.blank if case.key not in cases_with_points]
    design_points = replace(on_surrogates, points=points, blank=blank)
    return design_points, training_diagnostics(training, session)


def _train_for(
    question: Question, run: Run, session: Session, tolerance: float
) -> tuple[Question, Training]:
    """The training, and the question with the places that the surrogates cannot explain."""
    end = question.end if question.lasting else question.start
    training = train_surrogates(
        question.problem, question.start, end, session, tolerance, run.progress
    )
    return replace(question, leads=tuple(training.leads)), training


def _by_design_points(question: Question, run: Run, session: Session) -> Estimate:
    curved = question.method == "sorm"
    points, diagnostics = costly_design_points(question.problem, question.start, session, curved)
    estimate = replace(question, known=points).answer(run)
    estimate.diagnostics += diagnostics
    return estimate


def _by_named_sampler(question: Question, run: Run, session: Session) -> Estimate:
    with session.limited_to(_GUIDE_TRAINING_SHARE * session.budget):
        question, training = _train_for(question, run, session, _GUIDE_TOLERANCE)
    most_calls = min(session.budget, run.max_evaluations)
    estimate = question.answer(replace(run, max_evaluations=most_calls, costly=session))
    # Only plain sampling without a service history owes nothing to the surrogates.
    if question.method != "monte-carlo" or question.past is not None:
        estimate.diagnostics += training_diagnostics(training, session, "It guided the sampling.")
    return estimate


def _on_surrogates(question: Question, run: Run, session: Session, training: Training) -> Estimate:
    estimate = question.answer(replace(run, rtol=_SAMPLING_RTOL_SHARE * run.rtol))
    add_surrogate_error(estimate, training.error)
    if not training.trusted:
        unbounded = bool(training.leads) or training.error >= 1 or not estimate.value
        if unbounded and estimate.interval is not None:
            estimate.interval = (0.0, 1.0)
    estimate.diagnostics += training_diagnostics(training, session, CURE)
    return estimate


def answer(question: Question, run: Run, session: Session) -> Estimate:
    """The failure probability of a model whose costly functions surrogates `can_stand_in` for."""
    check_parameters(question.problem, question.start, question.end)
    if question.method in ("form", "sorm"):
        return _by_design_points(question, run, session)
    if question.method in _SAMPLERS:
        return _by_named_sampler(question, run, session)

    automatic = question.method == "auto"
    if automatic and not np.isfinite(session.budget):
        session.budget = _AUTO_CALLS
    question, training = _train_for(question, run, session, _SURROGATE_RTOL_SHARE * run.rtol)
    if automatic and not training.trusted:
        estimate = by_real_calls(question, run, session, training)
        if estimate is not None:
            return estimate
    return _on_surrogates(question, run, session, training)
