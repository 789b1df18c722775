"""Build the histories of only some failed anchors, and guess what the others would add.

A history may cost a hundred times as much as its anchor, and yet most of the variance comes from
where the anchor fell. So each failed anchor adds a guess G of its value V (`guess.py`). With the
chance p its history is built too, and it then adds (V - G) / p as well. With B = 1 if it is built,

    E[G + B (V - G) / p] = G + p (E[V] - G) / p = E[V].

So the estimate is unbiased however poor the guess is, as long as p > 0, and G and p are fixed
before the history is drawn. A poor guess only adds the variance (1 / p - 1) E[(V - G)^2].

Let a sample without a history cost A and have the variance s^2, and let a history cost H. The
product of cost and variance is least for

    p = (root mean square of V - G for this anchor) / s * sqrt(A / H).

`Pilot` trains the guess while the proposal is being fitted, and then measures the parts of that
formula. None of its samples is used in the estimate.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.mixture import Mixture, States
from tvreliab.paths.estimator import Estimator, Failures
from tvreliab.paths.grid import ANCHOR_POINTS
from tvreliab.paths.guess import Examples, Guess, features_of
from tvreliab.period.search import SearchedPeriod

# The error of a guessed share q is taken as proportional to q^0.75. It would go as q^0.5 if a
# share were always zero or one, and as q if its relative scatter were constant.
_ERROR_POWER = 0.75

_HISTORIES_IN_A_ROUND = 200  # about ten for each feature of the guess, and few beside a whole run
_ROUNDS_REMEMBERED = 4  # the earliest rounds come from a proposal that has since moved
_LEAST_EXAMPLES = 30  # with fewer, there is no guess

_TRIAL_ANCHORS = 1000  # on which the chances are tuned; they cost little without their histories
_LEAST_TRIAL_FAILURES = 50  # with fewer, the variances are too rough, and every history is built
_LEAST_VARIANCE = 1e-9  # keeps it a divisor if all the guesses are equal

# A history that is seldom built counts for much when it is, and the guess may be badly wrong just
# there. So no chance lies far below the mean chance, or below one in twenty.
_LEAST_OF_MEAN_CHANCE = 0.6
_LEAST_CHANCE = 0.05


class Guessed(NamedTuple):
    """For N failed anchors: G, still to be weighted by the proposal's weight, and p."""

    values: Array
    chances: Array


@dataclass(frozen=True)
class Thinning:
    """p is `factor` times the likely error of a guess, but no less than `least_chance`."""

    guess: Guess
    factor: float
    least_chance: float
    built_share: float  # of all the samples, safe anchors included, whose histories are built

    def __call__(self, period: SearchedPeriod, failures: Failures, weights: Array) -> Guessed:
        """`weights` (N,) are the proposal's."""
        shares = self.guess(features_of(period, failures))
        likely_errors = weights * failures.value_alone * shares**_ERROR_POWER
        chances = (self.factor * likely_errors).clip(self.least_chance, 1.0)
        return Guessed(failures.value_alone * shares, chances)


def _systematic_sample(likely_errors: Array) -> tuple[Array, Array]:
    """The rows whose histories a trial builds, and how many anchors each of them stands for.

    Half of the chance goes by the likely error, and half to all alike, since that may be wrong.
    """
    chances = 0.5 * likely_errors / likely_errors.sum() + 0.5 / len(likely_errors)
    levels = (np.arange(_HISTORIES_IN_A_ROUND) + 0.5) / _HISTORIES_IN_A_ROUND
    rows = np.unique(np.cumsum(chances)[:-1].searchsorted(levels))
    return rows, 1 / np.minimum(_HISTORIES_IN_A_ROUND * chances[rows], 1.0)


@dataclass
class Pilot:
    """An integrand for fitting the proposal, which builds few histories and learns to guess."""

    estimator: Estimator
    rng: np.random.Generator
    guess: Guess | None = None
    _rounds: list[Examples] = field(default_factory=list)

    def _build_and_learn(self, failures: Failures) -> Array:
        """Their true values. The guess is fitted again, with these among its examples."""
        values = self.estimator.completed(failures, self.rng).values
        self._rounds.append(Examples.of(self.estimator.period, failures, values))
        examples = Examples.joined(self._rounds[-_ROUNDS_REMEMBERED:])
        if len(examples.shares) >= _LEAST_EXAMPLES:
            self.guess = Guess.fitted(examples)
        return values

    def __call__(self, states: States) -> Array:
        """(N,): about the value of each state. That is enough to fit a proposal to."""
        failures = self.estimator.failures(states, self.rng)
        rows = self.rng.permutation(len(failures.hits))[:_HISTORIES_IN_A_ROUND]
        true_values = self._build_and_learn(failures.take(rows))
        values = np.zeros(len(failures.hits))
        if self.guess is not None:
            values = failures.value_alone * self.guess(features_of(self.estimator.period, failures))
        # The guesses are the smoother. But a guess is zero where the rough chance of a combination
        # is, and only a history shows whether that is right.
        values[rows] = np.where(values[rows] > 0, values[rows], true_values)
        return np.bincount(failures.hits, values, len(states.u))

    def thinning(self, proposal: Mixture, points: float) -> Thinning | None:
        """The chances of the module's formula, for histories that cost so many check `points`.

        The guess is judged on fresh histories, which it was not trained on. The result is None if
        too little is known, and every history is then to be built.
        """
        if self.guess is None:
            return None
        states = proposal.draw(_TRIAL_ANCHORS, self.rng)
        failures = self.estimator.failures(states, self.rng)
        if len(failures.hits) < _LEAST_TRIAL_FAILURES:
            return None
        shares = self.guess(features_of(self.estimator.period, failures))
        value_alone = proposal.weights(states.take(failures.hits)) * failures.value_alone

        # All values are taken over the largest guess, so that their squares do not underflow.
        scale = (value_alone * shares).max()
        if not scale > 0:
            return None
        guesses = value_alone * shares / scale
        likely_errors = value_alone * shares**_ERROR_POWER / scale

        # The true errors over the likely ones, in mean square.
        rows, stands_for = _systematic_sample(likely_errors)
        true_shares = ratio(self._build_and_learn(failures.take(rows)), failures.value_alone[rows])
        true_errors = (true_shares - shares[rows]) * value_alone[rows] / scale
        true_squares = stands_for @ np.square(true_errors)
        error_ratio = true_squares / (stands_for @ np.square(likely_errors[rows]))

        # s^2 is this sum over the number of anchors. The safe ones are in it, as zeros.
        squared_deviations = guesses @ guesses - guesses.sum() ** 2 / _TRIAL_ANCHORS
        squared_deviations = max(squared_deviations, _LEAST_VARIANCE)
        factor = np.sqrt(error_ratio * ANCHOR_POINTS / points * _TRIAL_ANCHORS / squared_deviations)

        chances = factor * likely_errors
        least_chance = max(_LEAST_OF_MEAN_CHANCE * np.minimum(chances, 1.0).mean(), _LEAST_CHANCE)
        built_share = chances.clip(least_chance, 1.0).sum() / _TRIAL_ANCHORS
        return Thinning(self.guess, float(factor / scale), float(least_chance), float(built_share))
