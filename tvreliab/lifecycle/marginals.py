"""The marginal distribution of one random value, far into its tails, whatever it depends on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, chunks, dot, unit


@dataclass(frozen=True)
class Marginal:
    """Element `index` of the variable `name`, at the time `t` with the loads `on`."""

    problem: Problem
    name: str
    index: int
    t: float
    on: Array

    def at(self, u: Array) -> Array:
        parts = (
            self.problem.values(u[rows], self.t, self.on)[self.name]
            for rows in chunks(len(u), 4096)
        )
        return np.concatenate([part.reshape(len(part), -1)[:, self.index] for part in parts])

    def _way(self, u: Array) -> Array:
        steps = 1e-5 * np.eye(len(u))
        up, down = np.split(self.at(u + np.vstack([steps, -steps])), 2)
        return unit(up - down)[0]

    @cached_property
    def _axis(self) -> Array | None:
        """The direction of u that alone sets the value, if one does."""
        way = self._way(np.zeros(self.problem.size))
        u = 2 * np.random.default_rng(0).standard_normal((16, self.problem.size))
        alone = np.allclose(self.at(u), self.at(np.outer(u @ way, way)), 1e-7, 0)
        return way if alone and self.problem.update is None else None

    def _table(self, score: float) -> tuple[Array, Array]:
        """Rising values with their scores, accurate near `score`."""
        if self._axis is not None:
            scores = score + np.linspace(-12, 12, 4801)
            return self.at(np.outer(scores, self._axis)), scores
        centre, side = np.zeros(self.problem.size), 1.0 if score > 0 else -1.0
        for _ in range(5):
            centre = score * self._way(centre)
        count = int(np.clip(2**22 // len(centre), 4000, 100_000))
        z = np.random.default_rng(0).standard_normal((count // 2, len(centre)))
        u = centre + np.vstack([z, -z])
        weights = np.exp(0.5 * centre @ centre - dot(u, centre)) * self.problem.weight(u) / len(u)
        values = self.at(u)
        order = np.argsort(-side * values)
        scores = -side * ndtri((weights[order].cumsum() - weights[order] / 2).clip(1e-300, ndtr(8)))
        step = -int(side)
        return values[order][::step], scores[::step]

    def quantile(self, score: float) -> float:
        values, scores = self._table(score)
        return float(np.interp(score, scores, values))

    def score(self, value: float, guess: float) -> float:
        for _ in range(1 if self._axis is not None else 2):
            values, scores = self._table(guess)
            if values[0] == values[-1]:
                return 0.0
            guess = float(np.interp(value, values, scores))
        return guess

    @property
    def mean(self) -> float:
        values, scores = self._table(0.0)
        return float(np.trapezoid(values, ndtr(scores)) / np.ptp(ndtr(scores)))
