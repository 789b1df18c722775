"""Sample the real functions with the rest of the budget, after surrogates have failed their tests.

The surrogates still show the sampler where to look, but every verdict that counts is either a real
call or is checked by real calls (`screening.py`).
"""

from contextlib import nullcontext, suppress
from dataclasses import replace

from tvreliab.calls.session import BudgetError, Session
from tvreliab.checks import options
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.instant import samplers
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.methods.choice import Question
from tvreliab.paths import grid
from tvreliab.paths.first_passage import path_sampling
from tvreliab.surrogates.accuracy import CURE, add_surrogate_error, function_names
from tvreliab.surrogates.screening import Screen, ScreenedProblem
from tvreliab.surrogates.training import Training

_LEAST_CALLS = 500  # fewer samples give no standard error that can be relied on
_CURVED_POINTS = 12  # the leading design points, whose curvatures may shape the proposal
_NEARLY_RIGHT = 0.3  # an error of pf up to which the surrogates are good enough to fit a proposal
_PILOT_SHARES = (0.06, 0.08)  # of the calls that are left, for runs that only train the screen
_PILOT_RTOL = 0.2  # loose, so that a pilot draws no more than the fewest samples
_SURVIVAL_SHARE = 0.2  # of the calls, kept for the probability of the service history


def _run_on_real_calls(run: Run, session: Session, share: float) -> Run:
    """`run` on the real functions, with this share of the calls that are left."""
    calls_left = session.budget - session.calls
    return replace(run, max_evaluations=session.calls + int(share * calls_left), costly=session)


def _at_an_instant(question: Question, run: Run, session: Session, training: Training) -> Estimate:
    """Importance sampling about the surrogates' design points, with a call for every sample."""

    def solve() -> Estimate:
        design_points = question.design_points
        # These points lie on the surrogates' surface, not on the real one. So their curvatures are
        # computed and cached here, while the surrogates still answer.
        for point in design_points.points[:_CURVED_POINTS]:
            _ = point.cheap_principal
        # Surrogates that are nearly right can fit the proposal too, which saves the pilot's calls.
        with session.exactly() if training.error > _NEARLY_RIGHT else nullcontext():
            real_run = _run_on_real_calls(run, session, 1.0)
            return samplers.importance(question.problem, question.start, design_points, real_run)

    return question.vetted(solve)


def _over_a_period(question: Question, run: Run, session: Session) -> Estimate:
    share = 1.0 if question.past is None else 1 - _SURVIVAL_SHARE
    return question.answer(_run_on_real_calls(run, session, share))


def _over_a_screened_period(question: Question, run: Run, session: Session) -> Estimate:
    """Pilot runs train the screen, which then guides the sampling and picks what is called."""
    screen = Screen(question.problem, question.end, session, run.rtol)
    question = replace(question, problem=ScreenedProblem(screen))
    # The searches need the surrogates' gradients, so they are cached before the screen is trained.
    period = question.period
    if question.past is not None:
        _ = question.past.period

    for share in _PILOT_SHARES:
        pilot = replace(_run_on_real_calls(run, session, share), rtol=_PILOT_RTOL)
        rough_pf = 0.0
        with session.limited_to(pilot.max_evaluations), suppress(BudgetError):
            rough_pf = path_sampling(period, pilot).value
        screen.restart(rough_pf)

    estimate = _over_a_period(question, run, session)
    error = screen.error(estimate.value)
    if error > run.rtol:
        message = (
            f"The surrogate of {function_names(session)} misjudged check points that it took to be "
            f"clear, which adds {error:.1%} to the relative error. {CURE}"
        )
        estimate.diagnostics.append(Diagnostic(Code.SURROGATE_INACCURATE, message))
    add_surrogate_error(estimate, error)
    return estimate


def by_real_calls(
    question: Question, run: Run, session: Session, training: Training
) -> Estimate | None:
    """The estimate; or None, if too few calls are left or the histories are too long to sample."""
    if session.budget - session.calls < _LEAST_CALLS:
        return None
    if question.lasting and grid.why_not_sampled(question.period, options.RTOL):
        return None
    session.handed_over = True
    try:
        if not question.lasting:
            return _at_an_instant(question, run, session, training)
        question = replace(question, method="path-sampling")
        if question.problem.compiled.externals_move:
            return _over_a_screened_period(question, run, session)
        return _over_a_period(question, run, session)  # one call serves a whole history
    except BudgetError:
        session.handed_over = False
        return None
