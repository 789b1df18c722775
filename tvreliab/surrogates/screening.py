"""Sample histories on the real functions, calling them only where the verdict is in doubt.

A history has a hundred check points or more, and most are plainly safe or plainly failed. A
classifier, trained on the calls so far, ranks them by their distance from the failure surface. The
real functions are called at every check point in a band about that surface, and at a random few
beyond it. The band follows from the wrong verdicts that the calls reveal, so a poor classifier
costs calls and not accuracy. Those found beyond the band give the error that remains.

Path sampling builds each history from a sampled state. No such state is taken for safe without a
call, so a way to fail that the classifier does not know still enters the estimate.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from tvreliab.calls.classifier import Classifier, trained
from tvreliab.calls.session import Session
from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, chunks, dot, failing
from tvreliab.surrogates.training import States, usual_spread

_TOLERATED = 0.1  # of rtol: the effect on pf of the wrong verdicts that need not widen the band
_SAFETY = 2  # the band holds so many times the check points that reach to the last wrong verdict
_LEAST_BAND = 0.1  # check points of a history on each side, so that a good record is checked too
_STEP_CALLS = 200  # in one step: enough to occupy the workers, and few enough to learn in time
_POINTS = 2**15  # the most check points at once, which bounds the memory
_GROWTH = 1.3  # of the record from one training to the next
_LEAST_EXAMPLES, _MOST_EXAMPLES = 150, 3000  # more would take long, and add little
_HELD_OUT = 4  # one call in so many is kept from training, so that the band is not flattered
_FAR = 100.0  # usual spreads, beyond which a surrogate's margin says nothing more


class _Record(NamedTuple):
    """States at which the real functions were called, by the classifier's `columns`.

    `stake` is the number of failed histories that a wrong verdict at each one stands for.
    """

    columns: Array
    failed: Array
    stake: Array
    distance: Array  # from the failure surface as now guessed, positive where safe


@dataclass
class _Audit:
    """The wrong verdicts that are estimated to have gone unfound, among so many failures."""

    missed: float = 0.0
    failures: int = 0

    @property
    def error(self) -> float:
        return self.missed / max(self.failures, 1)


def _merged(*records: _Record) -> _Record:
    return _Record(*map(np.concatenate, zip(*records, strict=True)))


def _wrong(record: _Record) -> Array:
    return np.asarray((record.distance <= 0) != record.failed)


def _reach(record: _Record, side: int, tolerated: float) -> float:
    """How far from the surface the wrong verdicts go, on the safe (1) or the failed (-1) side."""
    wrong = _wrong(record) & (record.failed == (side > 0))
    distance, stake = np.abs(record.distance[wrong]), record.stake[wrong]
    inwards = np.argsort(-distance)
    too_many = np.cumsum(stake[inwards]) > tolerated
    return float(distance[inwards][too_many].max(initial=0.0))


def _chances(distance: Array, record: _Record, tolerated: float, histories: int) -> Array:
    """The chance that each check point is called: one in the band, and falling off beyond it.

    It falls with the square of the rank, so the calls beyond the band are as many as those in it.
    """
    chances = np.empty(len(distance))
    for side, members in ((1, distance > 0), (-1, distance <= 0)):
        gaps = np.abs(distance[members])
        doubtful = np.count_nonzero(gaps <= _reach(record, side, tolerated))
        band = _SAFETY * doubtful + _LEAST_BAND * histories
        rank = 1 + np.argsort(np.argsort(gaps))
        chances[members] = np.minimum(band / rank, 1.0) ** 2
    return chances


class Screen:
    """It decides which states are called, and trains its classifier on those calls."""

    def __init__(self, problem: Problem, end: float, session: Session, rtol: float) -> None:
        self.problem, self.session, self.rtol = problem, session, rtol
        self._surrogates = session.surrogates
        spread = usual_spread(problem, end)
        self._units = np.where(spread > 0, spread, 1.0)  # of each limit state
        self._rng = np.random.default_rng(0)
        self._classifier: Classifier | None = None
        self._record: _Record | None = None
        self._trained_at = 0  # the length of the record
        self._saw_nan = False
        self._neglected = 0.0  # the probability of the R that is too rare to matter
        self._step = 1  # histories
        self._failures = 0  # all the failed histories that the record stands for
        self._of_states, self._of_histories = _Audit(), _Audit()

    def restart(self, rough_pf: float) -> None:
        """Begin a new estimate, with all that has been learnt.

        A sampler also visits values of R so rare that no verdict there can change pf. The
        classifier is at its worst there, and is not held to account for that.
        """
        self._neglected = _TOLERATED * self.rtol * rough_pf
        self._of_states, self._of_histories = _Audit(), _Audit()

    def error(self, pf: float) -> float:
        """The relative error of `pf` from wrong verdicts, as the calls beyond the band show it."""
        neglected = self._neglected / pf if pf else 0.0
        return self._of_states.error + self._of_histories.error + neglected

    def _matters(self, states: States) -> Array:
        """Which states have their R within the sphere that holds all but the neglected."""
        r = states.u[:, : self.problem.layout.r_size]
        return np.asarray(dot(r, r) < chdtri(max(r.shape[1], 1), self._neglected))

    @property
    def trained(self) -> bool:
        return self._classifier is not None

    def _guessed(self, states: States) -> tuple[Array, Array]:
        """The classifier's columns; and margins whose lowest is the distance from failure."""
        with self.session.answered_by(self._surrogates):
            said = self.problem.margins(states.u, states.t, states.on)
        margins = np.arcsinh(np.nan_to_num(said / self._units).clip(-_FAR, _FAR))
        lowest = margins.min(axis=1)
        acting = states.u * self.problem.layout.active(states.on)
        columns = np.column_stack([lowest, states.t, acting, states.on])
        if self._classifier is not None:
            margins += (self._classifier(columns) - lowest)[:, None]
        return columns, margins

    def guessed(self, states: States) -> Array:
        """(N, modes), with no call. Only their signs and their order mean anything."""
        return self._guessed(states)[1]

    @property
    def _tolerated(self) -> float:
        return _TOLERATED * self.rtol * self._failures

    def _with(self, record: _Record) -> _Record:
        return record if self._record is None else _merged(self._record, record)

    def _learn_from(self, new: _Record) -> None:
        """Add to the record, and train the classifier again if that has grown enough."""
        record = self._record = self._with(new)
        count = len(record.failed)
        if count < max(_GROWTH * self._trained_at, _LEAST_EXAMPLES):
            return
        self._trained_at = count
        rows = np.flatnonzero(np.arange(count) % _HELD_OUT)
        if len(rows) > _MOST_EXAMPLES:  # the hardest half, and the others by lot
            ease = np.where(record.failed, -record.distance, record.distance)
            hardest, others = np.split(rows[np.argsort(ease[rows])], [_MOST_EXAMPLES // 2])
            rows = np.append(hardest, self._rng.permutation(others)[: _MOST_EXAMPLES // 2])
        if record.failed[rows].all() or not record.failed[rows].any():
            return
        self._classifier = trained(record.columns[rows], ~record.failed[rows], self._rng)
        self._record = record._replace(distance=self._classifier(record.columns))

    def _called(self, states: States, guessed: Array) -> Array:
        """The real verdicts, as margins of the size that was guessed: all then share one scale."""
        real = self.problem.margins(states.u, states.t, states.on)
        self._saw_nan |= bool(np.isnan(real).any())
        return np.asarray(np.sign(real) * np.maximum(np.abs(guessed), np.finfo(float).tiny))

    def _screened(self, states: States, count: int, sampled: bool) -> Array:
        """(N, modes) along `count` histories. Each `sampled` state counts as a history."""
        columns, margins = self._guessed(states)
        distance = margins.min(axis=1)
        # The classifier cannot tell which limit state fails, nor a NaN from a failure.
        says_enough = margins.shape[1] == 1 and not self._saw_nan
        certain = sampled & ((distance > 0) | (not says_enough))
        matters = self._matters(states)
        lots = self._rng.random(len(distance))
        called_with = np.zeros(len(distance))  # the chance with which each one was called
        record = _Record(columns[:0], np.zeros(0, bool), np.zeros(0), np.zeros(0))
        while True:  # a wrong verdict widens the band, which may show another
            chances = _chances(distance, self._with(record), self._tolerated, count)
            chances[certain] = 1.0
            new = np.flatnonzero((lots < chances) & (called_with == 0))
            if not len(new):
                break
            margins[new] = self._called(states.take(new), margins[new])
            called_with[new] = chances[new]
            called, failed = np.flatnonzero(called_with), failing(margins)
            # A verdict matters the less, the more check points of its history have failed before.
            failed_so_far = np.cumsum(failed.reshape(count, -1), axis=1).ravel()
            stake = matters[called] / np.maximum(failed_so_far[called], 1) / called_with[called]
            record = _Record(columns[called], failed[called], stake, distance[called])
        # A wrong verdict that was found with the chance p stands for (1 - p) / p that were not.
        unfound = record.stake * (1 - called_with[called_with > 0])
        failures = int((failing(margins) & matters).reshape(count, -1).any(axis=1).sum())
        audit = self._of_states if sampled else self._of_histories
        audit.missed += float(unfound[_wrong(record)].sum())
        audit.failures += failures
        self._failures += failures
        self._learn_from(record)
        return margins

    def margins(self, states: States) -> Array:
        """(N, modes) at sampled states. None is taken for safe without a call."""
        parts = [states.take(rows) for rows in chunks(len(states.u), _STEP_CALLS)]
        return np.vstack([self._screened(part, len(part.u), sampled=True) for part in parts])

    def histories(self, states: States, count: int) -> Array:
        """(N, modes) along `count` histories: a few at a time, to learn from those before."""
        points, parts, done = len(states.u) // count, [], 0
        while done < count:
            step, before = min(self._step, count - done), self.session.calls
            part = states.take(slice(done * points, (done + step) * points))
            parts.append(self._screened(part, step, sampled=False))
            calls_for_one = max(self.session.calls - before, 1) / step
            self._step = int(np.clip(_STEP_CALLS / calls_for_one, 1, 2 * self._step))
            done += step
        return np.vstack(parts)


def _check_points(
    r: Array, moving: list[Array], t: Array, on: list[Array], shape: tuple[int, int], rows: slice
) -> States:
    """The states of the histories `rows`, one history after another."""

    def table(columns: list[Array], kind: type) -> Array:
        flat = [np.broadcast_to(column, shape)[rows].ravel() for column in columns]
        return np.array(flat, dtype=kind).reshape(len(columns), len(times)).T

    times = np.broadcast_to(t, shape)[rows].ravel()
    fixed = [column[:, None] for column in r.T]
    u = table([*fixed, *moving], float)
    return States(u, times, table(on, bool), np.zeros(len(times), dtype=int))


class ScreenedProblem(Problem):
    """The screen's problem. Where the real functions would answer, the screen does.

    Where the surrogates would, the screen's classifier does, once it is trained.
    """

    def __init__(self, screen: Screen) -> None:
        vars(self).update(vars(screen.problem))
        self.screen = screen

    def margins(self, u: Array, t: Any, on: Array) -> Array:
        guessing = bool(self.screen.session.surrogates)
        if not len(u) or (guessing and not self.screen.trained):
            return super().margins(u, t, on)
        times, on = self._per_row(u, t, on)
        states = States(u, times, on, np.zeros(len(u), dtype=int))
        return self.screen.guessed(states) if guessing else self.screen.margins(states)

    def histories(self, r: Array, moving: list[Array], t: Array, on: list[Array]) -> Array:
        guessing = bool(self.screen.session.surrogates)
        if guessing and not self.screen.trained:
            return super().histories(r, moving, t, on)
        shape = (max(len(r), len(t)), t.shape[1])
        margins = np.empty((*shape, len(self.layout.modes)))
        for rows in chunks(shape[0], _POINTS // shape[1]):
            states, count = _check_points(r, moving, t, on, shape, rows), len(margins[rows])
            part = self.screen.guessed(states) if guessing else self.screen.histories(states, count)
            margins[rows] = part.reshape(count, shape[1], -1)
        return margins
