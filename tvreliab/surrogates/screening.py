"""Sample histories on the real functions, calling them only where the verdict is uncertain.

This serves when the surrogates have failed their tests, and the functions' inputs change along a
history. A history is judged at a hundred check points or more, and the verdict at each is "safe" or
"failed". To call the functions at all of them would spend the budget on a few histories, although
most check points are plainly safe or plainly failed. So:

1. A classifier, trained on the calls so far, gives each check point a predicted margin: its log
   odds of being safe. Until there is one, the surrogates' margin serves.
2. On each side of zero, the check points are ranked by the size of that margin. The real functions
   are called at all those in a band of the lowest ranks. The band reaches beyond the wrong verdicts
   that calls have revealed, so a poor classifier costs calls and not accuracy.
3. Beyond the band, they are called at a random few, with known probabilities. The wrong verdicts
   among those estimate how many went unfound, and so the error that remains in pf.
4. Every other check point keeps its predicted verdict.

Path sampling builds each history from a sampled state. No such state is taken for safe without a
call, so a way to fail that the classifier does not know still enters the estimate.

`Screen` does all this. `ScreenedProblem` puts it in the place of a `Problem`, so that the samplers
need know nothing of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from tvreliab.calls.classifier import Classifier, fit_classifier
from tvreliab.calls.session import Session
from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, chunks, dot, failing
from tvreliab.surrogates.states import TimedStates, usual_spread

# The band
_TOLERATED_SHARE = 0.1  # of rtol: an effect on pf that is too small to be worth further calls
_BAND_FACTOR = 2  # on the check points out to the last wrong verdict, since some go unfound
_LEAST_BAND = 0.1  # check points for each history, so that a faultless classifier is checked too

# Batches
_CALLS_PER_BATCH = 200  # enough to occupy the workers, and few enough to learn in time
_MOST_CHECK_POINTS = 2**15  # at once, which bounds the memory

# Training the classifier
_RETRAINING_GROWTH = 1.3  # of the calls between trainings, whose number then grows only slowly
_LEAST_EXAMPLES = 150  # with fewer, a classifier has too little to learn a curved surface from
_MOST_EXAMPLES = 3000  # more would take long, and add little
_HELD_OUT = 4  # one call in so many is kept from training, or its few errors would narrow the band
_LARGEST_MARGIN = 100.0  # in usual spreads; beyond that, a surrogate's margin says nothing more


class _Calls(NamedTuple):
    """N check points at which the real functions were called.

    Attributes
    ----------
    features
        (N, features): what the classifier sees of each.
    failed
        (N,): the real verdict.
    weight
        (N,): about how many failed histories are miscounted if the predicted verdict is wrong here,
        and at the check points like it that were not called.
    predicted
        (N,): the predicted margin, which is positive for "safe".
    """

    features: Array
    failed: Array
    weight: Array
    predicted: Array

    @classmethod
    def none(cls, feature_count: int) -> "_Calls":
        return cls(np.zeros((0, feature_count)), np.zeros(0, dtype=bool), np.zeros(0), np.zeros(0))

    @property
    def wrong(self) -> Array:
        """(N,): where the predicted verdict is not the real one."""
        return np.asarray((self.predicted <= 0) != self.failed)


class _Prediction(NamedTuple):
    """The classifier's `features` (N, features), and the predicted `margins` (N, modes)."""

    features: Array
    margins: Array


@dataclass
class _Miscount:
    """An estimate of the histories that `unfound` wrong verdicts miscount, among the `failures`."""

    unfound: float = 0.0
    failures: int = 0

    @property
    def relative_error(self) -> float:
        return self.unfound / max(self.failures, 1)


def _depth_of_errors(calls: _Calls, predicted_safe: bool, tolerated: float) -> float:
    """How far from zero the predicted margins of wrong verdicts go, on one side of zero.

    The farthest ones are ignored for as long as their weights add up to no more than `tolerated`.
    Otherwise a single odd point would keep the band wide for good.
    """
    wrong = calls.wrong & (calls.failed == predicted_safe)
    depths = np.abs(calls.predicted[wrong])
    inwards = np.argsort(-depths)
    too_heavy = np.cumsum(calls.weight[wrong][inwards]) > tolerated
    return float(depths[inwards][too_heavy].max(initial=0.0))


def _call_probabilities(predicted: Array, calls: _Calls, tolerated: float, histories: int) -> Array:
    """(N,): the probability of a call at check points with these `predicted` margins.

    On each side of zero it is min(band / rank, 1)^2, where the rank counts outwards from zero and
    the band is a number of check points. The calls beyond the band are then about as many as those
    in it, and no check point is out of their reach.
    """
    probabilities = np.empty(len(predicted))
    for predicted_safe, on_side in ((True, predicted > 0), (False, predicted <= 0)):
        depths = np.abs(predicted[on_side])
        uncertain = np.count_nonzero(depths <= _depth_of_errors(calls, predicted_safe, tolerated))
        band = _BAND_FACTOR * uncertain + _LEAST_BAND * histories
        rank = 1 + np.argsort(np.argsort(depths))
        probabilities[on_side] = np.minimum(band / rank, 1.0) ** 2
    return probabilities


class Screen:
    """It decides at which states the real functions are called, and learns from those calls.

    It must be made while the session has its surrogates. The margins that it returns are not those
    of the limit states: only their signs and their order mean anything.
    """

    def __init__(self, problem: Problem, end: float, session: Session, rtol: float) -> None:
        self.problem = problem
        self.session = session
        self._rtol = rtol
        self._surrogates = session.surrogates
        spread = usual_spread(problem, end)
        self._margin_scales = np.where(spread > 0, spread, 1.0)
        self._rng = np.random.default_rng(0)

        # What has been learnt, which a restart keeps
        self._classifier: Classifier | None = None
        self._calls: _Calls | None = None
        self._calls_at_training = 0
        self._failures = 0  # the failed histories in all the batches that those calls came from
        self._saw_nan = False
        self._histories_per_batch = 1

        # The error of the present estimate
        self._neglected_probability = 0.0  # of the values of R that are too rare to matter
        self._in_states = _Miscount()
        self._in_histories = _Miscount()

    @property
    def trained(self) -> bool:
        return self._classifier is not None

    def restart(self, rough_pf: float) -> None:
        """Begin a new estimate of pf, after a pilot run that gave `rough_pf`.

        A sampler also visits values of R so rare that no verdict there can change pf. The
        classifier is at its worst there, so its errors there are not counted, and the whole
        probability of those values is added to the error instead.
        """
        self._neglected_probability = _TOLERATED_SHARE * self._rtol * rough_pf
        self._in_states = _Miscount()
        self._in_histories = _Miscount()

    def error(self, pf: float) -> float:
        """The relative error of `pf` from wrong verdicts, as the calls beyond the band show it."""
        neglected = self._neglected_probability / pf if pf else 0.0
        return self._in_states.relative_error + self._in_histories.relative_error + neglected

    def _matters(self, states: TimedStates) -> Array:
        """(N,): whether R lies in the sphere that holds all but the neglected probability."""
        r = states.u[:, : self.problem.layout.r_size]
        squared_radius = chdtri(max(r.shape[1], 1), self._neglected_probability)
        return np.asarray(dot(r, r) < squared_radius)

    def _predict(self, states: TimedStates) -> _Prediction:
        """The surrogates' margins, shifted so that the lowest is the classifier's log odds.

        The classifier sees the surrogates' lowest margin, so it only has to learn where they are
        wrong. It also sees the time, u without the loads that are off, and which loads are on.
        """
        with self.session.answered_by(self._surrogates):
            margins = self.problem.margins(*states)
        scaled = np.nan_to_num(margins / self._margin_scales)
        margins = np.arcsinh(scaled.clip(-_LARGEST_MARGIN, _LARGEST_MARGIN))
        lowest = margins.min(axis=1)
        acting_u = states.u * self.problem.layout.active(states.on)
        features = np.column_stack([lowest, states.t, acting_u, states.on])
        if self._classifier is not None:
            margins += (self._classifier(features) - lowest)[:, None]
        return _Prediction(features, margins)

    def predicted_margins(self, states: TimedStates) -> Array:
        """(N, modes), with no call."""
        return self._predict(states).margins

    def _with_real_signs(self, states: TimedStates, predicted: Array) -> Array:
        """Call the functions. Margins keep their `predicted` size, so that all share one scale."""
        real = self.problem.margins(*states)
        if np.isnan(real).any():
            self._saw_nan = True
        return np.asarray(np.sign(real) * np.maximum(np.abs(predicted), np.finfo(float).tiny))

    def _all_calls_with(self, new: _Calls) -> _Calls:
        if self._calls is None:
            return new
        return _Calls(*(np.concatenate(field) for field in zip(self._calls, new, strict=True)))

    def _training_rows(self, calls: _Calls) -> Array:
        """The calls that are not held out. Of too many, we take the hardest and a random set."""
        rows = np.flatnonzero(np.arange(len(calls.failed)) % _HELD_OUT != 0)
        if len(rows) <= _MOST_EXAMPLES:
            return rows
        half = _MOST_EXAMPLES // 2
        correctness = np.where(calls.failed, -calls.predicted, calls.predicted)
        hardest, others = np.split(rows[np.argsort(correctness[rows])], [half])
        return np.append(hardest, self._rng.permutation(others)[:half])

    def _learn_from(self, new: _Calls) -> None:
        """Keep the `new` calls, and train the classifier again if there are enough more."""
        calls = self._calls = self._all_calls_with(new)
        count = len(calls.failed)
        if count < max(_RETRAINING_GROWTH * self._calls_at_training, _LEAST_EXAMPLES):
            return
        self._calls_at_training = count
        rows = self._training_rows(calls)
        failed = calls.failed[rows]
        if failed.all() or not failed.any():
            return
        self._classifier = fit_classifier(calls.features[rows], ~failed, self._rng)
        # The band is to follow the errors of the new classifier, not those of the old one.
        self._calls = calls._replace(predicted=self._classifier(calls.features))

    def _must_be_called(self, predicted: Array) -> Array:
        """(N,): which sampled states with the `predicted` lowest margins are called for certain.

        A predicted failure may go uncalled only if the verdict is all that is needed. The
        classifier cannot tell which limit state fails, nor a NaN from a failure.
        """
        if len(self.problem.layout.modes) > 1 or self._saw_nan:
            return np.ones(len(predicted), dtype=bool)
        return predicted > 0

    def _screen_batch(self, states: TimedStates, histories: int, sampled: bool) -> Array:
        """(N, modes) at the check points of so many `histories`, which follow one another.

        `sampled` states each count as a history of one check point.
        """
        features, margins = self._predict(states)
        predicted = margins.min(axis=1)
        matters = self._matters(states)
        certain = self._must_be_called(predicted) if sampled else np.zeros(states.length, bool)
        tolerated = _TOLERATED_SHARE * self._rtol * self._failures
        # Each check point keeps one random number, so a wider band only adds to the calls.
        uniforms = self._rng.random(states.length)
        called = np.zeros(states.length, dtype=bool)
        probability_when_called = np.zeros(states.length)
        calls = _Calls.none(features.shape[1])

        while True:  # a wrong verdict widens the band, which may reveal another
            evidence = self._all_calls_with(calls)
            probabilities = _call_probabilities(predicted, evidence, tolerated, histories)
            probabilities[certain] = 1.0
            new = np.flatnonzero((uniforms < probabilities) & ~called)
            if not len(new):
                break
            margins[new] = self._with_real_signs(states.take(new), margins[new])
            called[new] = True
            probability_when_called[new] = probabilities[new]

            # Only the first failure of a history counts, so a verdict matters the less, the more
            # check points have failed up to it. A call of probability p stands for 1 / p points.
            failed = failing(margins)
            failed_so_far = np.cumsum(failed.reshape(histories, -1), axis=1).ravel()
            importance = np.where(matters, 1 / np.maximum(failed_so_far, 1), 0.0)
            weight = importance[called] / probability_when_called[called]
            calls = _Calls(features[called], failed[called], weight, predicted[called])

        # Of the 1 / p wrong verdicts that one stands for, the share 1 - p was not put right.
        unfound = calls.weight * (1 - probability_when_called[called])
        failures = int((failing(margins) & matters).reshape(histories, -1).any(axis=1).sum())
        miscount = self._in_states if sampled else self._in_histories
        miscount.unfound += float(unfound[calls.wrong].sum())
        miscount.failures += failures
        self._failures += failures
        self._learn_from(calls)
        return margins

    def at_sampled_states(self, states: TimedStates) -> Array:
        """(N, modes). None of the states is taken for safe without a call."""
        batches = [states.take(rows) for rows in chunks(states.length, _CALLS_PER_BATCH)]
        return np.vstack([self._screen_batch(part, part.length, sampled=True) for part in batches])

    def along_histories(self, states: TimedStates, histories: int) -> Array:
        """(N, modes) at the check points of so many `histories`, which follow one another.

        They are screened in batches, so that each learns from those before. A batch aims at
        `_CALLS_PER_BATCH` calls, and is at most twice as large as the last.
        """
        check_points = states.length // histories
        parts = []
        done = 0
        while done < histories:
            count = min(self._histories_per_batch, histories - done)
            batch = states.take(slice(done * check_points, (done + count) * check_points))
            calls_before = self.session.calls
            parts.append(self._screen_batch(batch, count, sampled=False))
            done += count

            calls_per_history = max(self.session.calls - calls_before, 1) / count
            wanted = _CALLS_PER_BATCH / calls_per_history
            self._histories_per_batch = int(np.clip(wanted, 1, 2 * self._histories_per_batch))
        return np.vstack(parts)


def _check_points(
    r: Array, moving: list[Array], t: Array, on: list[Array], shape: tuple[int, int], rows: slice
) -> TimedStates:
    """The check points of the histories `rows`, one history after another.

    The first arguments are those of `Problem.histories`. `t`, and each column in `moving` and `on`,
    broadcast to `shape`, which is (histories, times).
    """
    times = np.broadcast_to(t, shape)[rows].ravel()

    def side_by_side(columns: list[Array], dtype: type) -> Array:
        flat = [np.broadcast_to(column, shape)[rows].ravel() for column in columns]
        return np.array(flat, dtype=dtype).reshape(len(columns), len(times)).T

    fixed = [column[:, None] for column in r.T]
    return TimedStates(side_by_side([*fixed, *moving], float), times, side_by_side(on, bool))


class ScreenedProblem(Problem):
    """A copy of the screen's problem, whose margins come from the screen.

    A sampler asks the surrogates while it adapts its proposal, and the real functions for the
    samples that count. Here the classifier answers in place of the first, once it is trained, and
    the screen in place of the second.
    """

    def __init__(self, screen: Screen) -> None:
        vars(self).update(vars(screen.problem))
        self.screen = screen

    @property
    def _only_predicting(self) -> bool:
        """Whether the sampler is outside `Session.exactly`, and so expects no real call."""
        return bool(self.screen.session.surrogates)

    def margins(self, u: Array, t: Array | float, on: Array) -> Array:
        if not len(u) or (self._only_predicting and not self.screen.trained):
            return super().margins(u, t, on)
        states = TimedStates(u, *self._per_row(u, t, on))
        if self._only_predicting:
            return self.screen.predicted_margins(states)
        return self.screen.at_sampled_states(states)

    def histories(self, r: Array, moving: list[Array], t: Array, on: list[Array]) -> Array:
        """(histories, times, modes), as in `Problem`."""
        if self._only_predicting and not self.screen.trained:
            return super().histories(r, moving, t, on)
        histories, times = max(len(r), len(t)), t.shape[1]
        margins = np.empty((histories, times, len(self.layout.modes)))
        for rows in chunks(histories, _MOST_CHECK_POINTS // times):
            states = _check_points(r, moving, t, on, (histories, times), rows)
            count = rows.stop - rows.start
            if self._only_predicting:
                part = self.screen.predicted_margins(states)
            else:
                part = self.screen.along_histories(states, count)
            margins[rows] = part.reshape(count, times, -1)
        return margins
