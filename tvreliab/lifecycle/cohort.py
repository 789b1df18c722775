"""A weighted, quasi-random sample of R that reaches both very short and very long lives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, ratio, unit
from tvreliab.numeric.mixture import Component, Mixture, States
from tvreliab.period.search import SearchedPeriod

REPLICATES = 8


def interleaved(*parts: Array) -> Array:
    """Join arrays whose rows are by replicate, so that they still are."""
    blocks = zip(*(np.split(part, REPLICATES) for part in parts), strict=True)
    return np.concatenate([rows for block in blocks for rows in block])


def replicate_weights(weights: Array) -> Array:
    """(replicates, samples): each replicate's own weights, which sum to one."""
    own = np.repeat(np.eye(REPLICATES), len(weights) // REPLICATES, axis=1) * weights
    return ratio(own, own.sum(axis=1)[:, None])


def replicate_error(estimates: Array) -> Array:
    """The standard error of the whole sample's estimate, from those of the replicates."""
    return np.asarray(estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates)))


@dataclass(frozen=True)
class Cohort:
    """Each replicate in `r` has `counts` standard normal points around each of the `centres`."""

    problem: Problem
    centres: Array
    counts: Array
    r: Array

    @classmethod
    def around(
        cls, problem: Problem, centres: Array, counts: Array, rng: np.random.Generator
    ) -> "Cohort":
        from scipy.stats import qmc

        counts = 2 ** np.round(np.log2(counts / REPLICATES)).clip(0).astype(int)
        # The replicates continue one sequence, so that together they are as even as can be.
        cubes = [qmc.Sobol(centres.shape[1], rng=rng).random(REPLICATES * n) for n in counts]
        parts = (c + ndtri(x.clip(1e-12, 1 - 1e-12)) for c, x in zip(centres, cubes, strict=True))
        return cls(problem, centres, counts, interleaved(*parts))

    @classmethod
    def aimed(
        cls, problem: Problem, aims: list[Point], count: int, rng: np.random.Generator
    ) -> "Cohort":
        """Around the origin, and on both sides of it along the R of each of `aims`."""
        size = problem.layout.r_size
        if not size:
            return cls(problem, np.zeros((1, 0)), np.ones(1), np.zeros((REPLICATES, 0)))
        centres = [np.zeros(size)]
        for aim in aims:
            weak, reach = unit(aim.u[:size] * np.sign(aim.beta))
            far = max(float(reach), 2.0)
            centres += [x * weak for x in (far, far / 2, -2.5)]
        shares = np.append(0.4, np.full(len(centres) - 1, 0.6 / (len(centres) - 1)))
        return cls.around(problem, np.array(centres), shares * count, rng)

    @cached_property
    def weights(self) -> Array:
        count, size = self.r.shape
        if not size:
            return np.full(count, 1 / count)
        proposal = Mixture(list(map(Component.plain, self.counts.astype(float), self.centres)))
        states = States(self.r, np.zeros((count, 0), dtype=bool), np.zeros(count, dtype=int))
        weights = proposal.weights(states) * self.problem.weight(self.r)
        return np.asarray(weights / weights.sum())

    def joined(self, other: "Cohort") -> "Cohort":
        centres = np.vstack([self.centres, other.centres])
        counts = np.append(self.counts, other.counts)
        return Cohort(self.problem, centres, counts, interleaved(self.r, other.r))


def unreached(period: SearchedPeriod, aims: list[Point]) -> list[Point]:
    """The ways to fail that need a rare R, towards which none of `aims` points."""
    size, logs, new = period.problem.layout.r_size, period.exposure.log_estimate, list[Point]()
    for branch, log in zip(period.branches, logs, strict=True):
        way, reach = unit(branch.u[:size])
        rare = branch.beta > 0 and reach > 2.5 and log > logs.max() - 4
        if rare and all(way @ unit(aim.u[:size])[0] < 0.7 for aim in aims + new):
            new.append(branch)
    return new
