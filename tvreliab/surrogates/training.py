"""Train surrogates of the external functions by active learning, and test them on the way.

Once a function has a surrogate in the session, that answers for it: `problem.margins` then gives
predicted margins, and only `_Trainer.real_margins` calls the function itself.

After a first fit to scattered states, each round does this:

1. It finds the design points of the limit state, as the surrogates give it.
2. It calls the real functions at new states: on the predicted failure surface about those points,
   and in the directions that are least known. `experimental_design.py` chooses them.
3. It compares the real margins with the predicted ones. The surrogates have not seen these states,
   so that is a fair test. It gives an estimate of the relative error of pf.
4. It fits the surrogates again, to all the calls so far.

The surrogates are trusted when two rounds in a row hold no surprise and together show a small
enough error, and when they explain every failure that any call has met. That includes a last set of
calls far out, which look for a second way to fail. Otherwise training stops when the calls run out
or the error stops falling, and the caller decides what to do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.calls.session import BudgetError, Session
from tvreliab.calls.surrogate import fit_surrogate
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.undefined import refuse_undefined_median
from tvreliab.numeric.arrays import Array, dot, failing, norm, unit
from tvreliab.numeric.mixture import Component
from tvreliab.numeric.normal import hazard
from tvreliab.period.search import SearchedPeriod, search_period
from tvreliab.surrogates.experimental_design import (
    EXTRA_STATES,
    TEST_STATES,
    ExperimentalDesign,
    varying_inputs,
)
from tvreliab.surrogates.states import TimedStates, concatenated, usual_spread

# The calls that the rounds may reach. Most of a large budget is left for sampling the real
# functions, should the surrogates fail; but a small one is of no use for that, and is spent here.
_BUDGET_SHARE = 0.4
_SMALL_BUDGET = 400
# A fit takes time with the cube of its points, so the calls are also limited to this many, plus an
# allowance that grows with the number of first calls, and so with the number of inputs.
_BASE_CALLS = 500
_FIRST_CALLS_MULTIPLE = 3
_CALLS_AFTER_FAILING = 100  # for the far states and the leads, once the rounds have given up

_MOST_ROUNDS = 40  # the calls usually run out first; this ends rounds whose states are all cached
# Training has stalled if the best of the last rounds is still far above the tolerance, and has not
# improved clearly on the best of the earlier ones. A single round's error is too noisy to tell.
_STALL_ROUNDS = 4
_LEAST_EARLIER_ROUNDS = 3
_FAR_ABOVE_TOLERANCE = 5
_CLEAR_IMPROVEMENT = 0.6
_RECENT_ROUNDS = 3  # whose worst error stands for failed surrogates: one alone may be lucky

# A result is an outlier if it exceeds so many times the size that most results stay below.
_OUTLIER_FACTOR = 10
_USUAL_LEVEL = 0.9
_FIRST_ROBUST_ROUND = 2  # outliers are fitted until then: at first, they may be the only failures

# A real margin is a surprise if it is below half of the predicted one by more than this share of
# `usual_spread`, which is a quarter of a standard deviation. Small errors near zero then pass.
_SURPRISE_SLACK = 0.125
# Where a surrogate is flat or wild, these keep one test state from deciding the error alone.
_BETA_LIMITS = (-3, 10)
_LARGEST_LOG_CHANGE = 3  # a factor of 20 on pf
_NAN_LOG_CHANGE = 1.0  # NaN counts as failure, so it is taken to raise pf clearly

_MOST_LEADS = 6  # each costs a call in every bisection
_LEAD_BISECTIONS = 4  # to a sixteenth of the distance, which is within a sampler's own scatter


class Training(NamedTuple):
    """What the tests have shown of the surrogates.

    `error` is the relative error of pf, and `trusted` says whether the tests were passed. `leads`
    are normal densities about places where the real functions fail and the surrogates do not, for
    a sampler to add to its proposal.
    """

    error: float
    trusted: bool
    leads: list[Component]


class _Test(NamedTuple):
    """One round's test.

    `log_changes` has, for each test state, the change of log pf if the whole surface were off by as
    much as it is there. The round is `clean` if the surrogates have a design point, the budget
    allowed every call, and no real margin was a surprise.
    """

    log_changes: Array
    clean: bool


_NO_TEST = _Test(np.zeros(0), clean=False)


def _outliers(values: Array) -> Array:
    """(N,): which calls have a huge result, as at a collapse or a pole. One spoils a whole fit."""
    usual = np.quantile(np.abs(values), _USUAL_LEVEL, axis=0)
    huge = ((np.abs(values) > _OUTLIER_FACTOR * usual) & (usual > 0)).any(axis=1)
    # With many results to a call, most calls can hold one that is huge for its kind.
    return np.asarray(huge) if huge.mean() < 0.5 else np.zeros_like(huge)


class _Trainer:
    """It makes the real calls, keeps their margins, and fits the session's surrogates to them.

    `call_limit` is the value of `session.calls` that it does not go beyond.
    """

    def __init__(self, problem: Problem, start: float, end: float, session: Session) -> None:
        self._problem = problem
        self._start = start
        self._end = end
        self._session = session
        self._design = ExperimentalDesign(problem, start, end, session)
        self._called_states: list[TimedStates] = []
        self._called_margins: list[Array] = []
        self._has_looked_far = False
        self.call_limit = session.budget

    def _affordable(self, wanted: int) -> int:
        """How many of so many states the limit allows.

        A state takes one call at each call site, and the session keeps one more back for each.
        """
        call_sites = max(len(self._session.input_samples), 1)
        calls_left = max(self.call_limit - self._session.calls - call_sites, 0)
        return wanted if wanted * call_sites <= calls_left else int(calls_left // call_sites)

    def real_margins(self, states: TimedStates) -> Array:
        """(M, modes) by the real functions, at as many of the `states` as the limit allows."""
        parts = [np.zeros((0, len(self._problem.layout.modes)))]
        done = 0
        # A state that is cached costs nothing, so more may be affordable after each batch.
        while count := self._affordable(states.length - done):
            try:
                with self._session.exactly():
                    parts.append(self._problem.margins(*states.take(slice(done, done + count))))
            except BudgetError:  # the graph calls a function more than once for each state
                self.call_limit = 0
                break
            done += count
        margins = np.vstack(parts)
        self._called_states.append(states.take(slice(done)))
        self._called_margins.append(margins)
        return margins

    def refit(self, without_outliers: bool = False) -> None:
        """Fit each function's surrogate to its own inputs and results, not to the margins.

        A call that is left out of the fit must still be explained, if it failed.
        """
        for site in self._session.results:
            rows, values = self._session.known_points(site)
            finite = np.isfinite(values).all(axis=1)
            if not finite.any():
                raise ModelError(
                    f"{site.function.name} gave NaN or infinity wherever it was called."
                )
            rows, values = rows[finite], values[finite]
            if without_outliers:
                kept = ~_outliers(values)
                rows, values = rows[kept], values[kept]
            self._session.surrogates[site] = fit_surrogate(rows, values)

    def make_first_fit(self) -> None:
        """Refuse a budget that cannot serve, call at the first states, and fit to those."""
        problem = self._problem
        problem.dry_run(self._start, self._end)
        # The inputs cannot vary in more ways than the random values and time do.
        least_calls = min(varying_inputs(self._session), problem.size + 1) + EXTRA_STATES
        if self.call_limit < least_calls:
            raise BudgetError(
                f"max_evaluations must allow at least {least_calls} calls for this model."
            )
        refuse_undefined_median(problem, np.unique([self._start, self._end]))
        self.real_margins(self._design.first_states())
        self.refit()

    def scan_time(self, period: SearchedPeriod) -> None:
        """Call at the leading design point throughout the period, to learn a dip in strength."""
        self.real_margins(self._design.through_time(period))
        self.refit()

    def look_far(self, period: SearchedPeriod) -> None:
        """Call far out where the surrogates see no failure, unless that has been done."""
        if not self._has_looked_far:
            self.real_margins(self._design.far_and_safe(period))
        self._has_looked_far = True

    def _surprises(self, predicted: Array, real: Array) -> Array:
        """(N, modes): which margins are predicted safe, but are much nearer to failure, or NaN."""
        slack = _SURPRISE_SLACK * usual_spread(self._problem, self._end)
        as_predicted = predicted - real <= 0.5 * predicted + slack
        return np.asarray((predicted > 0) & ~as_predicted)

    def _log_changes(self, states: TimedStates, mode: Array, overestimate: Array) -> Array:
        """(N,): the changes of log pf, from how much the surrogates `overestimate` g at `states`.

        The states lie on the predicted surface of the limit state `mode`. The real surface is then
        nearer to the origin by overestimate / |grad g|. For a plane at the distance beta, that
        shift raises log pf by phi(beta) / Phi(-beta) for each unit.
        """
        alpha, gradient_length = unit(-self._problem.gradient(*states, mode).du)
        shift = overestimate / gradient_length
        beta = dot(states.u, alpha).clip(*_BETA_LIMITS)
        log_changes = np.nan_to_num(shift * hazard(beta), nan=_NAN_LOG_CHANGE)
        return np.asarray(log_changes.clip(-_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE))

    def test(self, period: SearchedPeriod) -> _Test:
        """Steps 2 and 3 of a round. It needs calls at half of the `TEST_STATES`, at least."""
        on_surface, mode = self._design.on_the_surface(period)
        exploring = self._design.least_known(period, concatenated(*self._called_states).u)
        states = concatenated(on_surface, exploring)
        predicted = self._problem.margins(*states)
        real = self.real_margins(states)
        if len(real) < TEST_STATES // 2:
            return _NO_TEST
        predicted = predicted[: len(real)]

        tested = np.arange(min(TEST_STATES, len(real)))
        overestimate = (predicted - real)[tested, mode[tested]]
        log_changes = self._log_changes(states.take(tested), mode[tested], overestimate)
        surprised = self._surprises(predicted, real).any()
        complete = len(real) == states.length
        return _Test(log_changes, complete and bool(period.design_points.points) and not surprised)

    def unexplained_failures(self) -> TimedStates:
        """Of all the calls so far, those that failed where the surrogates are clearly safe."""
        states = concatenated(*self._called_states)
        real = np.vstack(self._called_margins)
        predicted = self._problem.margins(*states)
        surprising_failure = (self._surprises(predicted, real) & ~(real > 0)).any(axis=1)
        predicted_safe = (predicted > 0).all(axis=1)
        return states.take(np.flatnonzero(surprising_failure & predicted_safe))

    def leads(self) -> list[Component]:
        """Unit normals about the nearest unexplained failures.

        Each is first moved towards the origin by bisection, for as far as it keeps failing.
        """
        states = self.unexplained_failures()
        states = states.take(np.argsort(norm(states.u))[:_MOST_LEADS])
        failing_share = np.ones((states.length, 1))  # of each one's distance from the origin
        for step in 0.5 ** np.arange(1, _LEAD_BISECTIONS + 1):
            real = self.real_margins(states._replace(u=(failing_share - step) * states.u))
            failing_share[np.flatnonzero(failing(real))] -= step
        nearest = failing_share * states.u
        return [Component.plain(1.0, u, on) for u, on in zip(nearest, states.on, strict=True)]


def _pf_error(log_changes: Array) -> float:
    """The relative error of pf: the mean relative change, and two of its standard errors."""
    changes = np.expm1(log_changes)
    return float(np.hypot(changes.mean(), 2 * changes.std() / np.sqrt(len(changes))))


def _limit_for_rounds(budget: float, first_calls: int) -> float:
    by_budget = max(_BUDGET_SHARE * budget, _SMALL_BUDGET)
    allowance = min(_FIRST_CALLS_MULTIPLE * first_calls, _BASE_CALLS + first_calls)
    return min(budget, by_budget, _BASE_CALLS + allowance)


def _has_stalled(errors: list[float], tolerance: float) -> bool:
    """Whether the rounds' `errors` so far make it unlikely that more will reach `tolerance`."""
    earlier, latest = errors[:-_STALL_ROUNDS], errors[-_STALL_ROUNDS:]
    if len(earlier) < _LEAST_EARLIER_ROUNDS:
        return False
    return min(latest) > max(_FAR_ABOVE_TOLERANCE * tolerance, _CLEAR_IMPROVEMENT * min(earlier))


def train_surrogates(
    problem: Problem,
    start: float,
    end: float,
    session: Session,
    tolerance: float,
    progress: Callable[[float], None] = lambda fraction: None,
) -> Training:
    """Set `session.surrogates` for failure between `start` and `end`, within the session's budget.

    They are trusted if the tests show a relative error of pf below `tolerance`. They stay in the
    session even if they are not.
    """
    trainer = _Trainer(problem, start, end, session)
    trainer.make_first_fit()
    limit_for_rounds = _limit_for_rounds(session.budget, session.calls)
    trainer.call_limit = limit_for_rounds

    needs_time_scan = end > start and problem.compiled.externals_age
    previous = _NO_TEST
    error = np.inf  # of the latest round that had a test
    errors: list[float] = []
    for round_number in range(1, _MOST_ROUNDS + 1):
        calls_before = session.calls
        period = search_period(problem, start, end)
        if needs_time_scan and period.design_points.points:
            trainer.scan_time(period)
            period = search_period(problem, start, end)
            needs_time_scan = False

        test = trainer.test(period)
        if len(test.log_changes):
            error = _pf_error(test.log_changes)
        if test.clean and previous.clean:
            error_of_both = _pf_error(np.append(previous.log_changes, test.log_changes))
            if error_of_both < tolerance:
                trainer.look_far(period)
                if not trainer.unexplained_failures().length:
                    # There is no refit, so the surrogates are the very ones that were tested.
                    return Training(max(error_of_both, error), trusted=True, leads=[])
                test = test._replace(clean=False)

        errors.append(error)
        learnt_nothing = session.calls == calls_before and not test.clean
        if learnt_nothing or _has_stalled(errors, tolerance):
            break
        trainer.refit(without_outliers=round_number >= _FIRST_ROBUST_ROUND)
        previous = test
        progress(session.calls / limit_for_rounds)

    trainer.call_limit = min(session.budget, session.calls + _CALLS_AFTER_FAILING)
    trainer.look_far(period)
    leads = trainer.leads()
    error = max(errors[-_RECENT_ROUNDS:])
    if leads:  # a way to fail is missing from the surrogates, and it may carry any part of pf
        error = max(error, 1.0)
    return Training(error, trusted=False, leads=leads)
