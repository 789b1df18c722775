"""What a design point adds to the probability of failure over a period, to first order.

The surface is replaced by the point's tangent plane, alpha . u = beta. A structure is then failed
with the probability Phi(-beta), and each process carries it across the plane at a rate that has a
closed form. That is enough to rank design points, to aim a sampler at them, and to tell whether
the premises of a formula hold. It is not an estimate of pf to report.

The part of alpha that lies in R is drawn once for a whole life. `exposures` therefore counts the
crossings for a given R, and only then averages over R.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, owens_t

from tvreliab.graph.layout import Layout, Rates
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import TINY, Array, chunks, dot, log_sum_exp, norm, ratio, unit
from tvreliab.numeric.normal import FAR, hazard
from tvreliab.period.velocity import Velocity

REDRAW_ROUNDING = 1e-9  # of an interval: a time this near to a redraw is the time of that redraw

_LARGEST_BETA = 30.0  # Phi(-beta) is a divisor, and underflows a little further out

# The nodes of the integral over R along alpha, about a tenth of a standard deviation apart.
_Z_NODES = np.linspace(-FAR, FAR, 761)
_Z_MARGIN = 7  # beyond |beta|, the normal density leaves nothing of that integrand
_POINTS_AT_ONCE = 256  # keeps the table of points and nodes small
_LEAST_LOAD_STD = 1e-6  # of the margin given R, which has no scatter if alpha lies wholly in R
# Below exp(-30), 1 - exp(-N) equals N to rounding. Above exp(30), it equals one.
_LOG_COUNT_LIMIT = 30

# Where the loads hardly count, the plane is met only at absurd loads. These limits keep the centre
# of a sampler near enough to the origin for its samples to have some weight.
_LEAST_LOAD_INFLUENCE = 0.01
_MOST_BEYOND_BETA = 3

# The share of its upper estimate that a fair rate keeps, so that its logarithm still ranks points.
_LEAST_FAIR_SHARE = 1e-6

# A smooth process passes through a peak and back, so it stays near its design value for longer than
# 1 / rate. A factor of two is rough, and so is the size of a clump that rests on it.
_SMOOTH_PERSISTENCE = 2.0
_LEAST_INFLUENCE = 1e-3  # |alpha| of a process below which it cannot hold a clump together


def renewal_crossing(beta: Array, influence: Array) -> Array:
    """P(safe before, failed after) when a part of u with |alpha| = `influence` is redrawn.

    With a = `influence` and Owen's function T, it is 2 T(beta, a / sqrt(2 - a^2)): Breitung and
    Rackwitz (1982), equation 7. The arguments broadcast.
    """
    influence = np.minimum(influence, 1.0)
    return np.asarray(2 * owens_t(np.clip(beta, -FAR, FAR), influence / np.sqrt(2 - influence**2)))


def arrival_rates(layout: Layout, rates: Rates, on: Array) -> Array:
    """(N, processes): how often each process jumps into its present state, per time spent there."""
    arrivals = np.empty(rates.rate.shape)
    for process in layout.processes:
        switches = on[:, process.switches]
        arrivals[:, process.index] = process.arrival_rate(rates.of(process), switches)
    return arrivals


def redraws(problem: Problem, rate: float, start: float, end: float) -> range:
    """Each k for which a regular sequence's k-th redraw falls strictly within a period.

    That redraw comes k / rate after the start of service.
    """
    first_age = start - problem.service_start
    last_age = end - problem.service_start
    first = int(np.floor(first_age * rate + REDRAW_ROUNDING)) + 1
    return range(first, int(np.ceil(last_age * rate - REDRAW_ROUNDING)))


def tilts(points: list[Point]) -> Array:
    """(points, size): each point's `tilt`, the shift to where its combination is likeliest."""
    table = np.empty((len(points), len(points[0].u)))
    for row, point in zip(table, points, strict=True):
        row[:] = point.tilt  # it may be a plain zero
    return table


class _Stacked(NamedTuple):
    """The fields of some design points, with one row for each. `u` includes the tilt."""

    u: Array
    t: Array
    on: Array
    alpha: Array
    beta: Array


def _stacked(points: list[Point]) -> _Stacked:
    return _Stacked(
        u=np.array([point.u for point in points]) + tilts(points),
        t=np.array([point.t for point in points]),
        on=np.array([point.on for point in points]),
        alpha=np.array([point.alpha for point in points]),
        beta=np.array([point.beta for point in points]),
    )


class Activity(NamedTuple):
    """What each process does at some design points. Every array is (points, processes).

    The two rates are per unit of time spent failed: times P(failed), they are per unit of time.
    """

    arrivals: Array  # into a failed state, from any state; an upper bound on the crossings
    crossings: Array  # into a failed state, from a safe one
    influence: Array  # the length of the process's part of alpha


def activity(points: list[Point]) -> Activity:
    """The rates at which each process brings a structure across each point's tangent plane.

    A jump into a failed state is a crossing if the state before it was safe. That has the chance
    `renewal_crossing` / Phi(-beta), and is taken as certain if the load was off before.

    A smooth process that acted alone would cross at Rice's rate, omega0 phi(beta) / sqrt(2 pi).
    That stands for its arrivals, and its crossings are that times its influence.
    """
    problem, at = points[0].problem, _stacked(points)
    layout = problem.layout
    rates = problem.rates(at.u, at.t)
    beta = at.beta.clip(0, _LARGEST_BETA)[:, None]

    arrivals = arrival_rates(layout, rates, at.on)
    lengths = [norm(at.alpha[:, process.columns]) for process in layout.processes]
    influence = np.array(lengths).T.reshape(arrivals.shape)  # the shape holds with no process too

    safe_before = renewal_crossing(beta, influence) / ndtr(-beta)
    for process in layout.processes:
        if process.pulse_slots:
            if_on_before = safe_before[:, process.index]
            on_before = process.chance_on_before_a_jump(rates.of(process))
            is_on = at.on[:, process.first_switch]
            safe_before[:, process.index] = np.where(
                is_on, on_before * if_on_before + 1 - on_before, if_on_before
            )
    crossings = arrivals * safe_before

    if smooth := layout.smooth:
        omega0 = Velocity(problem, at.u, at.t).omega0_along(at.alpha)
        arrivals[:, smooth] = omega0 * hazard(beta) / np.sqrt(2 * np.pi)
        crossings[:, smooth] = arrivals[:, smooth] * influence[:, smooth]
    return Activity(arrivals, crossings, influence)


class Exposure(NamedTuple):
    """What each of some design points adds to the probability of failure over a period."""

    log_upper: Array  # (points,): the log of a high estimate, by which a point may be dropped
    log_estimate: Array  # (points,): the log of a fair estimate
    r: Array  # (points, r_size): the critical R, which is the mean R of the structures that fail


def exposures(points: list[Point], span: float | Array) -> Exposure:
    """Nest each point's tangent plane over R, as if it held for the whole of `span`.

    Let a be the length of alpha over R, and z the standard normal component of R in that
    direction. Given z, the expected number of failures, at the start or by a crossing, is

        N(z) = chance Phi(-(beta - a z) / sqrt(1 - a^2)) (1 + span sum(crossings)),

    where `chance` is that of the point's on/off combination. The fair estimate is the mean of
    1 - exp(-N(z)) over z. The high one counts every arrival, and so needs no integral:
    chance Phi(-beta) (1 + span sum(arrivals)). With data, both carry the point's weight.
    """
    arrivals, crossings, _ = activity(points)
    at, r_size = _stacked(points), points[0].problem.layout.r_size
    r_influence = np.minimum(norm(at.alpha[:, :r_size]), 1.0)[:, None]
    log_chance = np.log([max(point.chance, TINY) for point in points])
    log_trials = log_chance + np.log1p(span * crossings.sum(axis=1))

    log_integral = np.zeros(len(points))
    critical_z = np.zeros(len(points))
    for rows in chunks(len(points), _POINTS_AT_ONCE):
        log_integral[rows], critical_z[rows] = _integrated_over_r(
            at.beta[rows, None], r_influence[rows], log_trials[rows, None]
        )

    log_failed = np.array([point.log_probability for point in points])
    log_weights = [point.log_weight for point in points]
    critical_r = critical_z[:, None] * at.alpha[:, :r_size] / np.maximum(r_influence, TINY)
    return Exposure(
        log_upper=log_failed + np.log1p(span * arrivals.sum(axis=1)),
        log_estimate=log_integral - log_sum_exp(-0.5 * _Z_NODES**2) + log_weights,
        r=critical_r + tilts(points)[:, :r_size],
    )


def _integrated_over_r(beta: Array, r_influence: Array, log_trials: Array) -> tuple[Array, Array]:
    """The log of the sum of (1 - exp(-N(z))) exp(-z^2 / 2) over the nodes, and its mean z.

    The arguments are (points, 1), and the results (points,).
    """
    # The integrand peaks between the origin and the design point's R.
    z = _Z_NODES[np.abs(_Z_NODES) < float(np.abs(beta).max()) + _Z_MARGIN]
    load_std = np.maximum(np.sqrt(1 - r_influence**2), _LEAST_LOAD_STD)
    beta_given_z = (beta - r_influence * z) / load_std
    log_count = log_ndtr(-beta_given_z) + log_trials

    count = np.exp(np.clip(log_count, -_LOG_COUNT_LIMIT, _LOG_COUNT_LIMIT))
    log_pf = np.where(log_count < -_LOG_COUNT_LIMIT, log_count, np.log(-np.expm1(-count)))
    log_terms = log_pf - 0.5 * z**2
    log_total = log_sum_exp(log_terms)
    return log_total, np.exp(log_terms - log_total[:, None]) @ z


def distance_for_loads(beta: Array | float, from_r: Array | float, load_influence: Array) -> Array:
    """How far the loads must go along their part of alpha, to reach the plane for a given R.

    `from_r` is alpha . u over the columns of R, and `load_influence` the length of the rest of
    alpha. The distance is zero where that R has failed already.
    """
    distance = (beta - from_r) / np.maximum(load_influence, _LEAST_LOAD_INFLUENCE)
    return np.asarray(np.clip(distance, 0.0, np.abs(beta) + _MOST_BEYOND_BETA))


def centres(points: list[Point], spans: Array) -> Array:
    """(points, size): each design point, moved along its plane to the critical R.

    Over a long span the loads have many trials, so a first failure comes with a stronger R and a
    higher load than the design point of one instant has.
    """
    r = exposures(points, spans).r
    r_size = r.shape[1]
    alpha = np.array([point.alpha for point in points])
    beta = np.array([point.beta for point in points])
    load_direction, load_influence = unit(alpha[:, r_size:])
    distance = distance_for_loads(beta, dot(r, alpha[:, :r_size]), load_influence)
    return np.hstack([r, distance[:, None] * load_direction + tilts(points)[:, r_size:]])


def log_rates(points: list[Point]) -> tuple[Array, Array]:
    """Logs of a high and of a fair estimate of the outcrossing rate at each point, (points,) each.

    The high one is P(failed) (sum(arrivals) + |d beta / dt| (|beta| + 1)). Its last term bounds the
    crossings by the drift of the surface, since phi(beta) / Phi(-beta) < |beta| + 1. The fair one
    is P(failed) sum(crossings).
    """
    arrivals, crossings, _ = activity(points)
    at, modes = _stacked(points), np.array([point.mode for point in points])
    gradient = points[0].problem.gradient(at.u, at.t, at.on, modes)
    speed_of_surface = ratio(np.abs(gradient.dt), unit(gradient.du)[1])
    by_drift = speed_of_surface * (np.abs(at.beta) + 1)
    upper = np.maximum(arrivals.sum(axis=1) + by_drift, TINY)
    # Drift may be inwards, and rates may be zero just now: neither must crowd out other points.
    fair = np.maximum(crossings.sum(axis=1), _LEAST_FAIR_SHARE * upper)
    log_failed = np.array([point.log_probability for point in points])
    return log_failed + np.log(upper), log_failed + np.log(fair)


def clump_size(point: Point, span: float) -> float:
    """Roughly how many crossings come together, while a slow process stays at its design value.

    Each process is taken in turn as the slow one. Let f be the length of alpha over the faster
    processes, and s that over the slow one. With all else at the design point, the structure is
    failed with the chance Phi(-beta f). Were the slow process redrawn too, the chance would be
    Phi(-beta sqrt(f^2 + s^2)). The clump is one crossing, plus those that the difference of the two
    chances brings for as long as the slow process stays. The result is the largest such clump.
    """
    layout = point.problem.layout
    arrivals, crossings, influence = (table[0] for table in activity([point]))
    on_fraction = point.problem.rates(point.u[None], point.t).on_fraction[0]
    change_rate = arrivals.copy()
    change_rate[layout.smooth] /= _SMOOTH_PERSISTENCE
    beta = max(point.beta, 0.0)

    largest = 1.0
    for slow in np.flatnonzero(change_rate > 0):
        fast = change_rate > change_rate[slow]
        if not fast.any() or influence[slow] < _LEAST_INFLUENCE:
            continue
        stay = min(1 / change_rate[slow], span)
        share_on = _share_of_time_on(point, fast, on_fraction)
        fast_influence = np.sqrt(np.square(influence[fast]).sum())
        with_slow = np.hypot(fast_influence, influence[slow])
        excess = ndtr(-beta * fast_influence) - ndtr(-beta * with_slow)
        largest = max(largest, 1 + stay * share_on * crossings[fast].sum() * excess)
    return largest


def _share_of_time_on(point: Point, chosen: Array, on_fraction: Array) -> float:
    """The share of time for which the `chosen` processes are on, where the point needs them on."""
    share = 1.0
    for process in point.problem.layout.processes:
        if chosen[process.index] and process.pulse_slots and point.on[process.first_switch]:
            # Of overlapping pulses, the last switch that is on implies those before it.
            share *= on_fraction[process.switches][point.on[process.switches]][-1]
    return share
