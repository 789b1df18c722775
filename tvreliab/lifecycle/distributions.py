"""The distribution of a time to failure T: a fixed time, a named family, or a table.

Each is given by its cumulative hazard H(t) = -ln P(T > t), which keeps its digits in both tails:
where few have failed H is about the cdf, and where few survive it is minus the log of their share.
Files hold the fields of `Fixed` and `Tabulated` by name.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy.interpolate import PchipInterpolator, PPoly
from scipy.special import log_ndtr, ndtr

from tvreliab.numeric.arrays import TINY, Array, subdivided
from tvreliab.numeric.normal import between, density

Function = Callable[[Array], Array]

RAREST = 1e-12  # the least probability that a sampled table answers for, far below any target
NEVER = 1e300  # the time of the atom that holds what does not fail
TINY_CDF = 1e-200  # stands for a cdf of zero, and leaves room to divide an error by it
_HUGE = 1e300  # stands for an infinite cumulative hazard, which no spline could take
_LARGEST_EXPONENT = 700.0  # exp overflows a little above this

# The quadrature of a family, in the normal score. The pieces get wider towards the upper tail.
_LARGEST_SCORE = 37.0  # Phi(-37) is 6e-300, near the least that a float holds
_QUADRATURE_EDGES = np.linspace(0, 1, 600) ** 1.5  # as shares of the range of the score
_NODES_IN_A_PIECE = 6
# A moment is taken as infinite if the last piece, where the density is 1e-298, adds this share.
_DIVERGENT_SHARE = 1e-6

_ATOMS_IN_AN_INTERVAL = 8  # of a table: the midpoint rule's error is then a 64th of one atom's
_BEND = 1.5  # in ln t: how far into a wide interval the slope of its neighbour still tells
_WIDE = 3 * _BEND  # in ln t: an interval with room for a straight part between its two bends
_SUDDEN_ONSET = 1e-6  # of an interval's step: with less before it, failures begin within it
_UPPER_HALF = 0.6  # a cdf above a half, at which the unused branch of a choice is held finite


class Atoms(NamedTuple):
    """A discrete stand-in for a distribution: E[f(T)] is `chances @ f(times)`. The times rise."""

    times: Array
    chances: Array


class RelativeErrors(NamedTuple):
    """The standard errors of a sampled table, each over the value that it belongs to."""

    of_cdf: Array
    of_pdf: Array


class Distribution(Protocol):
    """What a `Lifetime` needs of its distribution. Times are 1-d arrays, and are not negative."""

    def cumulative_hazard(self, t: Array) -> Array:
        """-ln P(T > t)."""

    def pdf(self, t: Array) -> Array:
        """The density, which leaves out failure at time zero."""

    @property
    def atoms(self) -> Atoms:
        """Times and their probabilities, fine enough to take any expectation by."""


def cdf_of(distribution: Distribution, t: Array) -> Array:
    return -np.expm1(-distribution.cumulative_hazard(t))


def cumulative_hazard_of(failed: Array, alive: Array) -> Array:
    """-ln(alive), from the smaller of the two probabilities, which has the more digits."""
    from_failed = -np.log1p(-failed.clip(0, _UPPER_HALF))
    from_alive = -np.log(alive.clip(TINY))
    return np.where(failed < 0.5, from_failed, from_alive)


@dataclass(frozen=True)
class Fixed:
    """A life that always lasts the same `time`."""

    time: float

    def cumulative_hazard(self, t: Array) -> Array:
        return np.where(t < self.time, 0.0, np.inf)

    def pdf(self, t: Array) -> Array:
        return np.where(t == self.time, np.inf, 0.0)

    @property
    def atoms(self) -> Atoms:
        return Atoms(np.array([self.time]), np.ones(1))


@dataclass(frozen=True)
class Family:
    """A continuous variable X, given that it is not negative.

    `quantile` maps a standard normal u to X, `normal_score` is its inverse, and `log_pdf` is the
    log density of X. With u0 the normal score of zero, P(T > t) = Phi(-u(t)) / Phi(-u0).
    """

    quantile: Function
    normal_score: Function
    log_pdf: Function

    @cached_property
    def score_of_zero(self) -> float:
        return float(self.normal_score(np.zeros(1)).clip(-_LARGEST_SCORE, _LARGEST_SCORE)[0])

    def cumulative_hazard(self, t: Array) -> Array:
        u0 = self.score_of_zero
        u = np.maximum(self.normal_score(t), u0)
        cdf = between(np.full(t.shape, u0), u) / ndtr(-u0)
        return np.where(cdf < 0.5, -np.log1p(-cdf), log_ndtr(-u0) - log_ndtr(-u))

    def pdf(self, t: Array) -> Array:
        return np.asarray(np.exp(self.log_pdf(t)) / ndtr(-self.score_of_zero))

    @cached_property
    def atoms(self) -> Atoms:
        """Gauss-Legendre quadrature over the normal score, piece by piece."""
        u0 = self.score_of_zero
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_IN_A_PIECE)
        edges = u0 + (_LARGEST_SCORE - u0) * _QUADRATURE_EDGES
        half_widths = np.diff(edges)[:, None] / 2
        u = (edges[:-1, None] + half_widths * (1 + nodes)).ravel()
        chances = (half_widths * weights).ravel() * density(u) / ndtr(-u0)
        return Atoms(self.quantile(u).clip(0), chances)


def _held_straight(x: Array, y: Array) -> tuple[Array, Array]:
    """Add a point on the chord near each end of every wide interval of `x`.

    A cubic that meets its neighbours' slopes would swing far off the chord of a wide interval.
    With these points it bends only beside the ends.
    """
    wide = np.diff(x) > _WIDE
    new_x = np.concatenate([x[:-1][wide] + _BEND, x[1:][wide] - _BEND])
    all_x = np.append(x, new_x)
    all_y = np.append(y, np.interp(new_x, x, y))
    order = np.argsort(all_x, kind="stable")
    return all_x[order], all_y[order]


@dataclass(frozen=True)
class Tabulated:
    """A life whose cumulative hazard is H(t) = first + added(t), known at some times.

    Between the times, ln added is a monotone cubic in ln t, which is exact for a Weibull life.
    Before the first time the hazard is constant, and after the last it is zero.

    Attributes
    ----------
    times
        (n,): positive and rising.
    first
        H(0), which is failure at the very start.
    added
        (n,): H(times) - H(0).
    cdf_errors
        (n + 1,): the relative standard errors of the cdf at zero and at `times`, if it was sampled.
    step_errors
        (n,): those of what fails in the interval up to each time.
    corners
        The times, among `times`, at which the hazard may jump.
    slopes
        A coarser table that gives the hazard, where this one is so fine that its slope is noise.
    """

    times: Array
    first: float
    added: Array
    cdf_errors: Array | None = None
    step_errors: Array | None = None
    corners: Array | None = None
    slopes: "Tabulated | None" = None

    @cached_property
    def _spline(self) -> PPoly:
        """ln added over ln t. The parts between the corners are fitted separately."""
        y = np.log(np.maximum.accumulate(self.added).clip(TINY, _HUGE))
        x, y = _held_straight(np.log(self.times), y)
        corners = np.zeros(0) if self.corners is None else self.corners.clip(self.times[0])
        last = len(x) - 1
        cuts = np.union1d([0, last], x.searchsorted(np.log(corners)).clip(0, last))
        pieces = [PchipInterpolator(x[a : b + 1], y[a : b + 1]).c for a, b in pairwise(cuts)]
        return PPoly(np.hstack(pieces), x)

    def added_by(self, t: Array) -> Array:
        """H(t) - H(0)."""
        nearest = t.clip(self.times[0], self.times[-1])
        added = np.exp(self._spline(np.log(nearest)))
        return np.asarray(added * np.minimum(t / nearest, 1.0))

    def _hazard(self, t: Array) -> Array:
        """dH/dt, which is added / t times the slope of the spline."""
        nearest = t.clip(self.times[0], self.times[-1])
        added = np.exp(self._spline(np.log(nearest)))
        slope = np.where(t == nearest, self._spline(np.log(nearest), 1), 0.0)
        slope = np.where(t < nearest, 1.0, slope)
        return np.asarray(added * slope / nearest)

    def errors(self, t: Array) -> RelativeErrors:
        """The errors at `t`. They are zero where the value is safely below `RAREST`."""
        if self.cdf_errors is None or self.step_errors is None:
            return RelativeErrors(np.zeros(t.shape), np.zeros(t.shape))
        interval = np.searchsorted(self.times[:-1], t)
        step = np.diff(self.added, prepend=0.0)[interval]
        before = self.first + self.added[interval] - step

        of_cdf = np.interp(t, np.append(0.0, self.times), self.cdf_errors)
        # Where the first failure of all falls within an interval, nothing tells when.
        in_the_onset = (before < _SUDDEN_ONSET * step) & (interval > 0) & (t < self.times[interval])
        of_cdf = np.where(in_the_onset, 1.0, of_cdf)
        # A value of zero may have an error that is far larger than itself.
        error_at_the_end = self.cdf_errors[interval + 1]
        possible = np.maximum(before + step, TINY_CDF) * np.maximum(error_at_the_end, 1.0)
        of_cdf = np.where(possible > RAREST, np.minimum(of_cdf, 1.0), 0.0)

        if self.slopes is not None:
            return RelativeErrors(of_cdf, self.slopes.errors(t).of_pdf)
        return RelativeErrors(of_cdf, np.where(step > RAREST, self.step_errors[interval], 0.0))

    def survival_errors(self, t: Array) -> Array:
        """The relative standard error of 1 - cdf, up to 100%: the cdf's, times the odds."""
        if self.cdf_errors is None:
            return np.zeros(t.shape)
        cumulative = self.first + np.append(0.0, self.added)
        odds = np.expm1(cumulative.clip(max=_LARGEST_EXPONENT))
        return np.interp(t, np.append(0.0, self.times), np.fmin(self.cdf_errors * odds, 1.0))

    def cumulative_hazard(self, t: Array) -> Array:
        return np.asarray(self.first + self.added_by(t))

    def pdf(self, t: Array) -> Array:
        hazard = (self.slopes or self)._hazard(t)
        return np.asarray(hazard * np.exp(-self.first - self.added_by(t)))

    @cached_property
    def atoms(self) -> Atoms:
        """The first is failure at time zero, and the last is what outlives the table."""
        edges = subdivided(np.append(0.0, self.times), _ATOMS_IN_AN_INTERVAL)
        added = self.added_by(edges)
        alive = np.exp(-self.first - added)
        within = -alive[:-1] * np.expm1(-np.diff(added))
        return Atoms(
            np.concatenate([[0.0], (edges[1:] + edges[:-1]) / 2, [NEVER]]),
            np.concatenate([[-np.expm1(-self.first)], within, alive[-1:]]),
        )


def quantiles(distribution: Distribution, levels: Array) -> Array:
    """Rough quantiles, from the atoms. What never fails is put at the last time of a failure."""
    times, chances = distribution.atoms
    fails = times < NEVER
    return np.interp(levels, chances[fails].cumsum(), times[fails])


def moments(distribution: Distribution) -> tuple[float, float]:
    """The mean and the standard deviation; infinite where the far tail does not die away."""
    times, chances = distribution.atoms

    def expected(values: Array) -> float:
        terms = np.where(chances > 0, values * chances, 0.0)
        total, last_piece = terms.sum(), terms[-_NODES_IN_A_PIECE:].sum()
        converges = last_piece <= _DIVERGENT_SHARE * total < np.inf
        if isinstance(distribution, Family) and not converges:
            return np.inf
        return float(total)

    mean = expected(times)
    if not np.isfinite(mean):
        return mean, np.inf
    return mean, float(np.sqrt(expected((times - mean) ** 2)))
