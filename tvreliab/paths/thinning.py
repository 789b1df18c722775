"""Build the histories of only some check points, and guess what the others would add.

A check point costs a hundredth of its history, and most of the variance is its own. So each adds a
guess G. With the chance p its history is built too, and it then adds (value - G) / p as well. That
is unbiased however poor the guess is. The guess is a logistic regression for 1 / M, from a pilot.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from tvreliab.numeric.arrays import Array, ratio, unit
from tvreliab.numeric.mixture import Mixture, States
from tvreliab.paths.estimator import Estimator, Failures
from tvreliab.period.search import SearchedPeriod

ANCHOR_POINTS = 60  # check points of a history that cost as much as drawing and weighing an anchor
_PILOT = 200  # histories in a round of the pilot
_DIRECTIONS = 10
_LEAST_SHARE = 0.05


def _directions(period: SearchedPeriod) -> Array:
    """(k, size): the columns of u; of many, the design points' directions within each part."""
    layout = period.problem.layout
    if layout.size <= _DIRECTIONS:
        return np.eye(layout.size)
    parts = [slice(layout.r_size), *(process.columns for process in layout.processes)]
    rows = []
    for branch in period.branches[:3]:
        for columns in parts:
            rows.append(np.zeros(layout.size))
            rows[-1][columns] = unit(branch.alpha[columns])[0]
    return np.array([row for row in rows if row.any()][: 2 * _DIRECTIONS]).reshape(-1, layout.size)


def features_of(period: SearchedPeriod, failures: Failures) -> Array:
    (t, u, on, roles), layout = failures.anchors, period.problem.layout
    depth = np.log(np.nan_to_num(-failures.margins.min(axis=1), nan=1.0).clip(1e-300, 1e300))
    when, kinds = (t - period.start) / period.span, roles[:, :8] > 0
    weak = u[:, : layout.r_size] @ period.branches[0].alpha[: layout.r_size]
    along = (u * layout.active(on)) @ _directions(period).T
    return np.column_stack([depth, when, when**2, weak**2, along, on[:, :_DIRECTIONS], kinds])


class Guess(NamedTuple):
    """The share of its value alone that an anchor's history leaves it."""

    centre: Array
    spread: Array
    coefficients: Array

    @staticmethod
    def _design(z: Array) -> Array:
        z = z.clip(-3, 3)
        return np.column_stack([np.ones(len(z)), z, np.exp(z[:, 0])])

    @classmethod
    def fitted(cls, features: Array, shares: Array) -> "Guess":
        centre, spread = features.mean(axis=0), features.std(axis=0) + 1e-9
        x, shares = cls._design((features - centre) / spread), shares.clip(0, 1)
        ridge = np.diag([1e-3, *np.full(x.shape[1] - 1, 0.3)])
        level = np.clip(shares.mean(), 1e-4, 0.99)
        b = np.append(np.log(level / (1 - level)), np.zeros(x.shape[1] - 1))
        for _ in range(6):
            p = expit(x @ b)
            step = np.linalg.solve((x.T * p * (1 - p)) @ x + ridge, x.T @ (shares - p) - ridge @ b)
            b += step / max(1.0, 0.5 * float(np.sqrt(np.square(x @ step).mean())))
        return cls(centre, spread, b)

    def __call__(self, features: Array) -> Array:
        return np.asarray(
            expit(self._design((features - self.centre) / self.spread) @ self.coefficients)
        )


@dataclass(frozen=True)
class Thinning:
    """A history's chance is `factor` times its likely error, and no less than `least`."""

    guess: Guess
    factor: float
    least: float
    share: float  # of all the samples, whose histories are built

    def __call__(
        self, period: SearchedPeriod, failures: Failures, weights: Array
    ) -> tuple[Array, Array]:
        """Each one's guess, and its chance."""
        shares = self.guess(features_of(period, failures))
        errors = weights * failures.alone * shares**0.75
        return failures.alone * shares, (self.factor * errors).clip(self.least, 1.0)


@dataclass
class Pilot:
    """An integrand for fitting the proposal, which learns to guess as it goes."""

    estimator: Estimator
    rng: np.random.Generator
    guess: Guess | None = None
    _seen: list[tuple[Array, Array]] = field(default_factory=list)

    def _built(self, failures: Failures, rows: Array) -> Array:
        own = failures.take(rows)
        values, usable = self.estimator.completed(own, self.rng).values, own.alone > 0
        features = features_of(self.estimator.period, own)
        self._seen.append((features[usable], values[usable] / own.alone[usable]))
        return values

    def _refit(self) -> None:
        features, shares = map(np.concatenate, zip(*self._seen[-4:], strict=True))
        if len(shares) >= 30:
            self.guess = Guess.fitted(features, shares)

    def __call__(self, states: States) -> Array:
        failures = self.estimator.failures(states, self.rng)
        rows = self.rng.permutation(len(failures.hits))[:_PILOT]
        built = self._built(failures, rows)
        self._refit()
        values = np.zeros(len(failures.hits))
        if self.guess is not None:
            values = failures.alone * self.guess(features_of(self.estimator.period, failures))
        # The guesses are the smoother, but a history knows of what the chances leave out.
        values[rows] = np.where(values[rows] > 0, values[rows], built)
        return np.bincount(failures.hits, values, len(states.u))

    def thinning(self, proposal: Mixture, points: float) -> Thinning | None:
        """The chances that give the least variance for the work, judged on fresh histories."""
        if self.guess is None:
            return None
        states = proposal.draw(1000, self.rng)
        failures = self.estimator.failures(states, self.rng)
        shares = self.guess(features_of(self.estimator.period, failures))
        alone = proposal.weights(states.take(failures.hits)) * failures.alone
        if len(alone) < 50 or not (top := (alone * shares).max()) > 0:
            return None
        guesses, errors = alone * shares / top, alone * shares**0.75 / top
        chance = 0.5 * errors / errors.sum() + 0.5 / len(errors)
        rows = np.unique(np.cumsum(chance)[:-1].searchsorted((np.arange(_PILOT) + 0.5) / _PILOT))
        actual = ratio(self._built(failures, rows), failures.alone[rows])
        self._refit()
        stands_for = 1 / np.minimum(_PILOT * chance[rows], 1.0)
        missed = stands_for @ np.square((actual - shares[rows]) * alone[rows] / top)
        variance = max(guesses @ guesses - guesses.sum() ** 2 / 1000, 1e-9)
        scatter = missed / (stands_for @ np.square(errors[rows]))
        factor = np.sqrt(scatter * ANCHOR_POINTS / points * 1000 / variance)
        least = max(0.6 * np.minimum(factor * errors, 1.0).mean(), _LEAST_SHARE)
        share = (factor * errors).clip(least, 1.0).sum() / 1000
        return Thinning(self.guess, float(factor / top), float(least), float(share))
