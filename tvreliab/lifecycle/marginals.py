"""The marginal distribution of one random value, far into its tails, whatever it depends on.

Partial factors need the quantile of a variable at a normal score, and the reverse. Where the value
follows from one direction of u alone, the distance along that direction is its normal score.
Otherwise, as for a hierarchical variable or a posterior, the tail is found by importance sampling.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import TINY, Array, chunks, dot, unit

_ROWS_AT_ONCE = 4096  # every variable of the model is worked out for each, which takes memory
_STEP = 1e-5  # of a central difference in u: near the cube root of the rounding error

# The test of whether one direction sets the value.
_PROBES = 16  # random states; any other dependence shows at almost every one
_PROBE_STD = 2.0  # so that they reach the tails, where the design values lie
_SAME = 1e-7  # relative: above the error of a direction that comes from differences

_EXACT_SCORES = np.linspace(-12, 12, 4801)  # about the wanted one; so close that a chord will do

# Importance sampling.
_CENTRING_ROUNDS = 5  # of moving the centre along the gradient; it need only be near the tail
_NUMBERS_IN_A_SAMPLE = 2**22  # 32 MB
_FEWEST_SAMPLES, _MOST_SAMPLES = 4000, 100_000  # the trade is between noise and time
_ALMOST_ONE = ndtr(8)  # the largest probability that still has a finite normal score


class _QuantileTable(NamedTuple):
    """Rising `values`, and the normal score of each."""

    values: Array
    scores: Array


@dataclass(frozen=True)
class Marginal:
    """Element `index` of the variable `name`, at the time `t` with the loads `on`."""

    problem: Problem
    name: str
    index: int
    t: float
    on: Array

    def at(self, u: Array) -> Array:
        """(N,): the value at each row of `u`."""
        parts = (
            self.problem.values(u[rows], self.t, self.on)[self.name]
            for rows in chunks(len(u), _ROWS_AT_ONCE)
        )
        return np.concatenate([part.reshape(len(part), -1)[:, self.index] for part in parts])

    def _ascent(self, u: Array) -> Array:
        """The unit vector along which the value rises fastest at the point `u`."""
        steps = _STEP * np.eye(len(u))
        up, down = np.split(self.at(u + np.vstack([steps, -steps])), 2)
        return unit(up - down)[0]

    @cached_property
    def _axis(self) -> Array | None:
        """The direction of u that alone sets the value, if one does."""
        direction = self._ascent(np.zeros(self.problem.size))
        u = _PROBE_STD * np.random.default_rng(0).standard_normal((_PROBES, self.problem.size))
        projected = np.outer(u @ direction, direction)
        sets_it_alone = np.allclose(self.at(u), self.at(projected), rtol=_SAME, atol=0)
        # With a posterior, u has a weight, so a distance in it is not a normal score.
        return direction if sets_it_alone and self.problem.update is None else None

    def _sampled_table(self, score: float) -> _QuantileTable:
        """By importance sampling about the likeliest point at the distance `score`.

        The weights are summed from the far end of the tail, so that its small probabilities do not
        rest on the samples of the bulk, which are few and heavy.
        """
        centre = np.zeros(self.problem.size)
        for _ in range(_CENTRING_ROUNDS):
            centre = score * self._ascent(centre)
        count = int(np.clip(_NUMBERS_IN_A_SAMPLE // len(centre), _FEWEST_SAMPLES, _MOST_SAMPLES))
        z = np.random.default_rng(0).standard_normal((count // 2, len(centre)))
        u = centre + np.vstack([z, -z])
        weights = np.exp(0.5 * centre @ centre - dot(u, centre)) * self.problem.weight(u) / len(u)
        values = self.at(u)

        side = 1.0 if score > 0 else -1.0
        order = np.argsort(-side * values)
        values, weights = values[order], weights[order]
        beyond = weights.cumsum() - weights / 2
        scores = -side * ndtri(beyond.clip(TINY, _ALMOST_ONE))
        if score > 0:
            return _QuantileTable(values[::-1], scores[::-1])
        return _QuantileTable(values, scores)

    def _table(self, score: float) -> _QuantileTable:
        """A table that is accurate near the normal score `score`."""
        if self._axis is None:
            return self._sampled_table(score)
        scores = score + _EXACT_SCORES
        return _QuantileTable(self.at(np.outer(scores, self._axis)), scores)

    def quantile(self, score: float) -> float:
        """The value that has this normal score."""
        table = self._table(score)
        return float(np.interp(score, table.scores, table.values))

    def score(self, value: float, guess: float) -> float:
        """The normal score of `value`, from a `guess` of it; zero if the variable is a constant."""
        # A sampled table is sharp only near its centre, so it is made again about the first answer.
        rounds = 2 if self._axis is None else 1
        for _ in range(rounds):
            table = self._table(guess)
            if table.values[0] == table.values[-1]:
                return 0.0
            guess = float(np.interp(value, table.values, table.scores))
        return guess

    @property
    def mean(self) -> float:
        """The integral of the quantile over the probability."""
        table = self._table(0.0)
        levels = ndtr(table.scores)
        return float(np.trapezoid(table.values, levels) / np.ptp(levels))
