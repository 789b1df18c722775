"""Measures of failure to first order, as smooth functions of the design points.

The optimiser needs a measure at hundreds of designs, with its gradient, so sampling is too slow and
too noisy. These formulas replace g by its tangent plane at each design point. They need only have
the right shape: sampling corrects their value and their gradient near the optimum.

A branch is one way to fail, followed through time. The formulas over a life take `points` as the
design point of each branch at each of `times`, branch by branch.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr

from tvreliab.instant.points import Point
from tvreliab.lifecycle.distributions import cumulative_hazard_of
from tvreliab.lifecycle.rate_scope import RateSpan
from tvreliab.numeric.arrays import TINY, Array, norm, ratio, running_sum
from tvreliab.numeric.normal import density
from tvreliab.period.exposure import activity

_Z = np.linspace(-9, 9, 451)  # the quadrature over R: it reaches 1e-19, in steps of 0.04
# The most of alpha that R may have. The loads are left a scatter of 0.045, about a step of `_Z`, so
# that the sum over `_Z` stays smooth in beta where R alone sets the life.
_MOST_OF_ALPHA = 0.999
_ALMOST_ONE = 1 - 1e-12  # keeps the log of a survival finite
# For the mean life, the last hazard is at least this over the last time. What never fails then
# lasts a hundred such periods, which keeps the mean finite.
_LEAST_LAST_HAZARD = 0.01
_NO_TIME = 1e-100  # stands for a time of zero in a denominator


def _probabilities(points: list[Point]) -> Array:
    """(points,): Phi(-beta), times the chance of the combination of loads and the data's weight."""
    return np.array([point.chance * point.weight * ndtr(-point.beta) for point in points])


def _crossings_when_failed(points: list[Point]) -> Array:
    """(points,): the outcrossing rate of all loads together, over the probability of failure."""
    return np.asarray(activity(points).crossings.sum(axis=1))


def failure_probability(points: list[Point]) -> float:
    """1 - the product of (1 - pf) over the points, as if they failed independently."""
    probabilities = _probabilities(points).clip(max=_ALMOST_ONE)
    return float(-np.expm1(np.log1p(-probabilities).sum()))


def outcrossing_rate(points: list[Point]) -> float:
    """The sum of the points' mean outcrossing rates."""
    return float(_probabilities(points) @ _crossings_when_failed(points))


class _HazardsGivenR(NamedTuple):
    """The life of a structure at each value z of `_Z`."""

    cumulative: Array  # (z, times): H
    steps: Array  # (z, intervals): what each interval adds to H
    last: Array  # (z,): the hazard that goes on after the last time


def _hazards_given_r(points: list[Point], times: Array) -> _HazardsGivenR:
    """The nested outcrossing formula on the tangent planes.

    R is reduced to one standard normal z, along each point's own alpha. With a the length of the
    part of alpha that belongs to R, a point is failed with the probability

        p(z) = Phi((a z - beta) / sqrt(1 - a^2)).

    H(t) has two parts. The loads add the integral of their outcrossing rate, which is taken in
    proportion to p(z). Failure at the start and by degradation adds the largest -ln(1 - p) so far.
    """
    r_size = points[0].problem.layout.r_size
    a = np.array([min(float(norm(point.alpha[:r_size])), _MOST_OF_ALPHA) for point in points])
    beta = np.array([point.beta for point in points])
    chance = np.array([point.chance * point.weight for point in points])
    failed = chance * ndtr((a * _Z[:, None] - beta) / np.sqrt(1 - a**2))
    failed = failed.clip(max=_ALMOST_ONE)

    def over_branches(values: Array) -> Array:
        return np.asarray(values.reshape(len(_Z), -1, len(times)).sum(axis=1))

    by_degradation = np.maximum.accumulate(over_branches(-np.log1p(-failed)), axis=1)
    rates = over_branches(failed * _crossings_when_failed(points))

    # The rate is taken as exponential in each interval, and integrated from its higher end.
    widths = np.diff(times)
    log_growth = np.abs(np.diff(np.log(rates + TINY), axis=1))
    by_loads = np.maximum(rates[:, 1:], rates[:, :-1]) * exprel(-log_growth) * widths
    steps = by_loads + np.diff(by_degradation)
    since_start = running_sum(steps)
    last = steps[:, -1] / widths[-1] if len(widths) else rates[:, 0]
    return _HazardsGivenR(by_degradation[:, :1] + since_start, steps, last)


def life_transform(points: list[Point], times: Array, discount: float, today: float) -> float:
    """E[exp(-discount T)] for the time T from `today` to failure, given survival until then.

    The hazard is constant within each interval, so each has its integral in closed form.
    """
    cumulative, steps, last = _hazards_given_r(points, times)
    weights = density(_Z)
    if today:  # survival weeds out the weak, and the clock starts again
        k = min(int(times.searchsorted(today)), len(times) - 1)
        until_today = cumulative[:, k] + last * max(today - times[-1], 0.0)
        weights = weights * np.exp(until_today.min() - until_today)
        cumulative = cumulative[:, k:] - cumulative[:, k, None]
        steps = steps[:, k:]
        times = times[k:] - times[k]
    discounted_alive = np.exp(-cumulative - discount * times)
    at_start = -np.expm1(-cumulative[:, 0])
    within = discounted_alive[:, :-1] * steps * exprel(-steps - discount * np.diff(times))
    after = discounted_alive[:, -1] * ratio(last, last + discount)
    return float((weights / weights.sum()) @ (at_start + within.sum(axis=1) + after))


def asymptotic_rate(points: list[Point], times: Array) -> float:
    """1 / E[T], where the mean life E[T] is the integral of the survival."""
    cumulative, steps, last = _hazards_given_r(points, times)
    alive = np.exp(-cumulative)
    within = (alive[:, :-1] * np.diff(times) * exprel(-steps)).sum(axis=1)
    after = alive[:, -1] / np.maximum(last, _LEAST_LAST_HAZARD / max(times[-1], _NO_TIME))
    mean_life = float((density(_Z) / density(_Z).sum()) @ (within + after))
    return 1 / max(mean_life, _NO_TIME)


def largest_rate(points: list[Point], times: Array, span: RateSpan) -> float:
    """The largest mean failure rate of the survivors over a step of `span`.

    For a structure that wears out, it is the peak of the renewal density. That is taken as the peak
    of the density of first failures, or as the limit 1 / E[T] if that is more.
    """
    given_r = _hazards_given_r(points, times).cumulative
    weights = density(_Z) / density(_Z).sum()
    cumulative = cumulative_hazard_of(weights @ -np.expm1(-given_r), weights @ np.exp(-given_r))

    # H is linear between the times, so the worst step begins or ends at one of them.
    latest_start = max(min(span.end, times[-1]) - span.length, span.start)
    starts = np.union1d(times, times - span.length).clip(span.start, latest_start)
    before = np.interp(starts, times, cumulative)
    after = np.interp(starts + span.length, times, cumulative)
    if not span.wears_out:
        return float((after - before).max() / span.length)
    first_failures = np.exp(before[0] - before) * -np.expm1(before - after)
    return max(float(first_failures.max() / span.length), asymptotic_rate(points, times))
