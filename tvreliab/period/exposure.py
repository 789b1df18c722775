"""First-order rates at a design point, and what that point adds over a period."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, owens_t

from tvreliab.graph.layout import Layout, Rates
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, chunks, log_sum_exp, norm, ratio, unit
from tvreliab.numeric.normal import FAR, hazard
from tvreliab.period.velocity import Velocity

_Z = np.linspace(-FAR, FAR, 761)


def renewal_crossing(beta: Array, influence: Array) -> Array:
    """P(safe before, failed after) when a part of u with |alpha| = `influence` is redrawn.

    Breitung and Rackwitz (1982), equation 7, in terms of Owen's T function.
    """
    influence = np.minimum(influence, 1.0)
    return 2 * owens_t(np.clip(beta, -FAR, FAR), influence / np.sqrt(2 - influence**2))


def arrival_rates(layout: Layout, rates: Rates, on: Array) -> Array:
    """(N, processes): how often each process jumps into its present state, per time spent there."""
    arrivals = np.empty(rates.rate.shape)
    for process in layout.processes:
        arrivals[:, process.index] = process.arrival_rate(
            rates.of(process), on[:, process.switches]
        )
    return arrivals


def redraws(problem: Problem, rate: float, start: float, end: float) -> range:
    """Each k for which a regular sequence's k-th redraw falls strictly within a period.

    That redraw comes k / rate after the start of service.
    """
    start, end = start - problem.service_start, end - problem.service_start
    return range(int(np.floor(start * rate + 1e-9)) + 1, int(np.ceil(end * rate - 1e-9)))


class Exposure(NamedTuple):
    """Logs of a high and of a fair estimate of each point's share of pf, and its critical R."""

    log_upper: Array
    log_estimate: Array
    r: Array


def _stacked(points: list[Point]) -> tuple[Array, ...]:
    names = ("u", "t", "on", "alpha", "beta")
    u, *rest = (np.array([getattr(point, name) for point in points]) for name in names)
    return u + tilts(points), *rest


def tilts(points: list[Point]) -> Array:
    table = np.empty((len(points), len(points[0].u)))
    for row, point in zip(table, points, strict=True):
        row[:] = point.tilt
    return table


def activity(points: list[Point]) -> tuple[Array, Array, Array]:
    """(points, processes): each one's rate of arrival, crossings per P(failed), and |alpha|."""
    problem, (u, t, on, alpha, beta) = points[0].problem, _stacked(points)
    layout, rates, beta = problem.layout, problem.rates(u, t), beta.clip(0, 30)[:, None]
    arrivals = arrival_rates(layout, rates, on)
    influence = np.array([norm(alpha[:, p.columns]) for p in layout.processes]).T.reshape(
        arrivals.shape
    )
    fresh = renewal_crossing(beta, influence) / ndtr(-beta)
    for i, process in enumerate(layout.processes):
        if process.pulse_slots:
            share = process.chance_on_before_a_jump(rates.of(process))
            fresh[:, i] = np.where(
                on[:, process.first_switch], share * fresh[:, i] + 1 - share, fresh[:, i]
            )
    crossings = arrivals * fresh
    if smooth := layout.smooth:
        arrivals[:, smooth] = (
            Velocity(problem, u, t).paces(alpha) * hazard(beta) / np.sqrt(2 * np.pi)
        )
        crossings[:, smooth] = arrivals[:, smooth] * influence[:, smooth]
    return arrivals, crossings, influence


def exposures(points: list[Point], span: float | Array) -> Exposure:
    """Nest each point's tangent plane over R, as if it held for the whole of `span`."""
    arrivals, crossings, _ = activity(points)
    r_size, (*_, alpha, beta) = points[0].problem.layout.r_size, _stacked(points)
    fixed = np.minimum(norm(alpha[:, :r_size]), 1.0)[:, None]
    log_scale = np.log([max(p.chance, 1e-300) for p in points]) + np.log1p(
        span * crossings.sum(axis=1)
    )
    total, centre = np.zeros((2, len(points)))
    for rows in chunks(len(points), 256):
        # The integrand peaks between the origin and the design point's R.
        reach = float(np.abs(beta[rows]).max()) + 7
        z = _Z[np.abs(_Z) < reach]
        inner_beta = (beta[rows, None] - fixed[rows] * z) / np.maximum(
            np.sqrt(1 - fixed[rows] ** 2), 1e-6
        )
        log_count = log_ndtr(-inner_beta) + log_scale[rows, None]
        saturated = np.log(-np.expm1(-np.exp(np.clip(log_count, -30, 30))))
        terms = np.where(log_count < -30, log_count, saturated) - 0.5 * z**2
        total[rows] = log_sum_exp(terms)
        centre[rows] = np.exp(terms - total[rows, None]) @ z
    return Exposure(
        np.array([p.log_probability for p in points]) + np.log1p(span * arrivals.sum(axis=1)),
        total - log_sum_exp(-0.5 * _Z**2) + [p.log_weight for p in points],
        centre[:, None] * alpha[:, :r_size] / np.maximum(fixed, 1e-300) + tilts(points)[:, :r_size],
    )


def log_rates(points: list[Point]) -> tuple[Array, Array]:
    """Logs of a high and of a fair estimate of the outcrossing rate at each point."""
    arrivals, crossings, _ = activity(points)
    u, t, on, _, beta = _stacked(points)
    _, du, dt = points[0].problem.gradient(u, t, on, np.array([point.mode for point in points]))
    drift = ratio(np.abs(dt), unit(du)[1]) * (np.abs(beta) + 1)
    upper = np.maximum(arrivals.sum(axis=1) + drift, 1e-300)
    # Drift may be inwards, and rates may be zero just now: neither must crowd out other points.
    fair = np.maximum(crossings.sum(axis=1), 1e-6 * upper)
    logs = np.array([point.log_probability for point in points])
    return logs + np.log(upper), logs + np.log(fair)


def clump_size(point: Point, span: float) -> float:
    """Roughly how many crossings come together, while a slow process stays at its design value."""
    layout = point.problem.layout
    arrivals, crossings, influence = (part[0] for part in activity([point]))
    shares = point.problem.rates(point.u[None], point.t).on_fraction[0]
    pace = arrivals.copy()
    pace[layout.smooth] *= 0.5
    beta, largest = max(point.beta, 0.0), 1.0
    for slow in np.flatnonzero(pace > 0):
        fast = pace > pace[slow]
        if not fast.any() or influence[slow] < 1e-3:
            continue
        # An intermittent wave that must be on is so for only a part of the slow one's life.
        present = np.prod(
            [
                shares[p.switches][point.on[p.switches]][-1]
                for i, p in enumerate(layout.processes)
                if fast[i] and p.pulse_slots and point.on[p.first_switch]
            ]
        )
        life = min(1 / pace[slow], span)
        free = np.sqrt(np.square(influence[fast]).sum())
        held = ndtr(-beta * free) - ndtr(-beta * np.hypot(free, influence[slow]))
        largest = max(largest, 1 + life * present * crossings[fast].sum() * held)
    return largest
