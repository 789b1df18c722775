"""A weighted, quasi-random sample of R that reaches both very short and very long lives.

The outcrossing formula gives the life of one structure, that is, of one value of R. The life of the
model is the mean over R. Its low tail comes from rare weak structures, and its mean may come from
rare strong ones. So R is drawn around several centres in its normal space, and weighted back.

Sobol points make the mean sharper than random ones would, but give no standard error. So the sample
is made of several replicates, each a sample in its own right, whose scatter gives the error. The
rows of every array over the sample are ordered by replicate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, ratio, unit
from tvreliab.numeric.mixture import Component, Mixture, States
from tvreliab.period.search import SearchedPeriod

REPLICATES = 8  # they give an error to about a quarter of itself; more would each be less even
_EDGE = 1e-12  # keeps a Sobol point off the sides of the cube, whose normal score is infinite

# The centres, as distances from the origin in the normal space of R.
# The share of the samples there, which also keeps every weight below about 2.5.
_AT_THE_ORIGIN = 0.4
_LEAST_WEAK = 2.0  # nearer than that, a centre would add little to the samples at the origin
_STRONG = 2.5  # on the safe side, for the long lives

# A way to fail that needs centres of its own.
_RARE = 2.5  # the distance of its R, beyond which the samples at the origin seldom get there
LEADING = 4  # its log probability is within this of the largest, so it has 2% of that or more
_SAME_DIRECTION = 0.7  # the cosine, of 45 degrees, above which another's centres serve it


def interleaved(*parts: Array) -> Array:
    """Join arrays whose rows are ordered by replicate, so that they still are."""
    by_replicate = zip(*(np.split(part, REPLICATES) for part in parts), strict=True)
    return np.concatenate([rows for replicate in by_replicate for rows in replicate])


def replicate_weights(weights: Array) -> Array:
    """(replicates, samples): the weights of each replicate alone, which sum to one."""
    membership = np.repeat(np.eye(REPLICATES), len(weights) // REPLICATES, axis=1)
    within = membership * weights
    return ratio(within, within.sum(axis=1)[:, None])


def replicate_error(estimates: Array) -> Array:
    """The standard error of the whole sample's estimate, from `estimates` (replicates, ...)."""
    return np.asarray(estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates)))


@dataclass(frozen=True)
class RSample:
    """The structures `r` (samples, r_size).

    Each replicate has `counts` (centres,) standard normal points around the `centres`.
    """

    problem: Problem
    centres: Array
    counts: Array
    r: Array

    @classmethod
    def around(
        cls, problem: Problem, centres: Array, totals: Array, rng: np.random.Generator
    ) -> "RSample":
        """About `totals` points around the `centres`. Sobol points need a power of two."""
        from scipy.stats import qmc  # slow to import

        counts = 2 ** np.round(np.log2(totals / REPLICATES)).clip(0).astype(int)
        parts = []
        for centre, count in zip(centres, counts, strict=True):
            # The replicates continue one sequence, so that together they are as even as can be.
            cube = qmc.Sobol(len(centre), rng=rng).random(REPLICATES * count)
            parts.append(centre + ndtri(cube.clip(_EDGE, 1 - _EDGE)))
        return cls(problem, centres, counts, interleaved(*parts))

    @classmethod
    def towards(
        cls, problem: Problem, points: list[Point], count: int, rng: np.random.Generator
    ) -> "RSample":
        """About `count` structures, around the origin and along the R of each design point.

        Each point gets three centres: at its own R, half way there, and on the opposite side.
        """
        r_size = problem.layout.r_size
        if not r_size:  # the replicates then differ only in the noise of the inner problem
            return cls(problem, np.zeros((1, 0)), np.ones(1), np.zeros((REPLICATES, 0)))
        aimed = []
        for point in points:
            weaker, distance = unit(point.u[:r_size] * np.sign(point.beta))
            far = max(float(distance), _LEAST_WEAK)
            aimed += [far * weaker, far / 2 * weaker, -_STRONG * weaker]
        centres = np.array([np.zeros(r_size), *aimed])
        shares = np.append(_AT_THE_ORIGIN, np.full(len(aimed), (1 - _AT_THE_ORIGIN) / len(aimed)))
        return cls.around(problem, centres, shares * count, rng)

    @cached_property
    def weights(self) -> Array:
        """(samples,): the density of R, given any data, over the mixture's. They sum to one."""
        count, r_size = self.r.shape
        if not r_size:
            return np.full(count, 1 / count)
        mixture = Mixture(list(map(Component.plain, self.counts.astype(float), self.centres)))
        states = States(self.r, np.zeros((count, 0), dtype=bool), np.zeros(count, dtype=int))
        weights = mixture.weights(states) * self.problem.weight(self.r)
        return np.asarray(weights / weights.sum())

    def joined(self, other: "RSample") -> "RSample":
        centres = np.vstack([self.centres, other.centres])
        counts = np.append(self.counts, other.counts)
        return RSample(self.problem, centres, counts, interleaved(self.r, other.r))


def unreached(period: SearchedPeriod, reached: list[Point]) -> list[Point]:
    """The leading ways to fail that need a rare R, in a direction that none of `reached` has."""
    r_size = period.problem.layout.r_size
    logs = period.exposure.log_estimate
    new: list[Point] = []
    for branch, log in zip(period.branches, logs, strict=True):
        direction, distance = unit(branch.u[:r_size])
        needs_centres = branch.beta > 0 and distance > _RARE and log > logs.max() - LEADING
        cosines = (direction @ unit(point.u[:r_size])[0] for point in reached + new)
        if needs_centres and all(cosine < _SAME_DIRECTION for cosine in cosines):
            new.append(branch)
    return new
