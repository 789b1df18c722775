"""The distribution of a time to failure: a named family, a fixed time, or a table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from scipy.interpolate import PchipInterpolator, PPoly
from scipy.special import log_ndtr, ndtr

from tvreliab.numeric.arrays import Array, subdivided
from tvreliab.numeric.normal import between, density

Function = Callable[[Array], Array]
_FAR = 37.0
_BEND = 1.5  # in ln t: how far into a wide interval the slope of its neighbour still tells
RAREST = 1e-12  # the least probability that a sampled table answers for
NEVER = 1e300  # the time of the atom that holds what does not fail


class Distribution(Protocol):
    def cumulative_hazard(self, t: Array) -> Array:
        """-ln P(T > t), for t >= 0."""

    def pdf(self, t: Array) -> Array: ...

    @property
    def atoms(self) -> tuple[Array, Array]:
        """Rising times and their probabilities, fine enough to take any expectation by."""


@dataclass(frozen=True)
class Fixed:
    time: float

    def cumulative_hazard(self, t: Array) -> Array:
        return np.where(t < self.time, 0.0, np.inf)

    def pdf(self, t: Array) -> Array:
        return np.where(t == self.time, np.inf, 0.0)

    @property
    def atoms(self) -> tuple[Array, Array]:
        return np.array([self.time]), np.ones(1)


@dataclass(frozen=True)
class Family:
    """A variable by its `quantile` of a standard normal and the inverse, given that it is >= 0."""

    quantile: Function
    score: Function
    log_pdf: Function

    @cached_property
    def least(self) -> float:
        return float(self.score(np.zeros(1)).clip(-_FAR, _FAR)[0])

    def cumulative_hazard(self, t: Array) -> Array:
        score = np.maximum(self.score(t), self.least)
        cdf = between(np.full(t.shape, self.least), score) / ndtr(-self.least)
        return np.where(cdf < 0.5, -np.log1p(-cdf), log_ndtr(-self.least) - log_ndtr(-score))

    def pdf(self, t: Array) -> Array:
        return np.asarray(np.exp(self.log_pdf(t)) / ndtr(-self.least))

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        nodes, weights = np.polynomial.legendre.leggauss(6)
        edges = self.least + (_FAR - self.least) * np.linspace(0, 1, 600) ** 1.5
        widths = np.diff(edges)[:, None] / 2
        u = (edges[:-1, None] + widths * (1 + nodes)).ravel()
        return self.quantile(u).clip(0), (widths * weights).ravel() * density(u) / ndtr(-self.least)


def _held_straight(x: Array, y: Array) -> tuple[Array, Array]:
    """Add a point on the chord near each end of every wide interval of `x`.

    A cubic that meets its neighbours' slopes would swing far off the chord of a wide interval.
    With these points it bends only beside the ends.
    """
    wide = np.diff(x) > 3 * _BEND
    more = np.concatenate([x[:-1][wide] + _BEND, x[1:][wide] - _BEND])
    order = np.argsort(np.append(x, more), kind="stable")
    return np.append(x, more)[order], np.append(y, np.interp(more, x, y))[order]


@dataclass(frozen=True)
class Tabulated:
    """The cumulative hazard is `first` at time zero, and `added` more at the positive `times`.

    The relative errors of a sampled table are those of the cdf at zero and at `times`, and those of
    what fails between them. The curve may have `corners` at some of its times. A table that is too
    fine for its own slope to be more than noise has a coarser one for the `slopes`.
    """

    times: Array
    first: float
    added: Array
    cdf_errors: Array | None = None
    step_errors: Array | None = None
    corners: Array | None = None
    slopes: "Tabulated | None" = None

    @cached_property
    def _spline(self) -> Any:
        logs = np.log(np.maximum.accumulate(self.added).clip(1e-300, 1e300))
        x, logs = _held_straight(np.log(self.times), logs)
        corners = np.zeros(0) if self.corners is None else self.corners.clip(self.times[0])
        last = len(x) - 1
        cuts = np.union1d([0, last], x.searchsorted(np.log(corners)).clip(0, last))
        pieces = [PchipInterpolator(x[a : b + 1], logs[a : b + 1]).c for a, b in pairwise(cuts)]
        return PPoly(np.hstack(pieces), x)

    def _added(self, t: Array) -> tuple[Array, Array]:
        """With the hazard. Before the table the hazard is constant, and after it zero."""
        inside = t.clip(self.times[0], self.times[-1])
        added = np.exp(self._spline(np.log(inside)))
        slope = np.where(t < inside, 1.0, self._spline(np.log(inside), 1) * (t == inside))
        return added * np.minimum(t / inside, 1.0), added * slope / inside

    def errors(self, t: Array) -> tuple[Array, Array]:
        """The relative standard errors of the cdf and the pdf, where they matter."""
        if self.cdf_errors is None or self.step_errors is None:
            return np.zeros(t.shape), np.zeros(t.shape)
        k, steps = np.searchsorted(self.times[:-1], t), np.diff(self.added, prepend=0.0)
        before = self.first + self.added[k] - steps[k]
        # Where the first failure of all falls within an interval, nothing tells when.
        cdf = np.interp(t, np.append(0.0, self.times), self.cdf_errors)
        cdf = np.where((before < 1e-6 * steps[k]) & (k > 0) & (t < self.times[k]), 1.0, cdf)
        of_pdf = self.step_errors[k] * (steps[k] > RAREST)
        # A value of zero may have an error that is far larger than itself.
        possible = np.maximum(before + steps[k], 1e-200) * np.maximum(self.cdf_errors[k + 1], 1.0)
        cdf = np.minimum(cdf, 1.0) * (possible > RAREST)
        return cdf, of_pdf if self.slopes is None else self.slopes.errors(t)[1]

    def survival_errors(self, t: Array) -> Array:
        """The relative standard error of 1 - cdf, up to 100%."""
        if self.cdf_errors is None:
            return np.zeros(t.shape)
        odds = np.expm1((self.first + np.append(0.0, self.added)).clip(max=700))  # no overflow
        return np.interp(t, np.append(0.0, self.times), np.fmin(self.cdf_errors * odds, 1.0))

    def cumulative_hazard(self, t: Array) -> Array:
        return np.asarray(self.first + self._added(t)[0])

    def pdf(self, t: Array) -> Array:
        added, hazard = self._added(t)[0], (self.slopes or self)._added(t)[1]
        return np.asarray(hazard * np.exp(-self.first - added))

    @cached_property
    def atoms(self) -> tuple[Array, Array]:
        edges = subdivided(np.append(0.0, self.times), 8)
        added = self._added(edges)[0]
        alive = np.exp(-self.first - added)
        times = np.concatenate([[0.0], (edges[1:] + edges[:-1]) / 2, [NEVER]])
        return times, np.concatenate(
            [[-np.expm1(-self.first)], -alive[:-1] * np.expm1(-np.diff(added)), alive[-1:]]
        )


def quantiles(distribution: Distribution, levels: Array) -> Array:
    """Roughly, from the atoms. What never fails is put at the last time at which anything does."""
    times, chances = distribution.atoms
    return np.interp(levels, chances[times < NEVER].cumsum(), times[times < NEVER])


def moments(distribution: Distribution) -> tuple[float, float]:
    """The mean and the standard deviation; infinite where the far tail does not die away."""
    times, chances = distribution.atoms

    def expected(values: Array) -> float:
        terms = np.where(chances > 0, values * chances, 0.0)
        if isinstance(distribution, Family) and not terms[-6:].sum() <= 1e-6 * terms.sum() < np.inf:
            return np.inf
        return float(terms.sum())

    mean = expected(times)
    return mean, float(np.sqrt(expected((times - mean) ** 2))) if np.isfinite(mean) else np.inf
