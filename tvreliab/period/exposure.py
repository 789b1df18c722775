"""First-order rates at a design point, and what that point adds over a period."""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, owens_t

from tvreliab.graph.layout import Layout, Rates
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, log_sum_exp, norm, ratio, unit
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
    """(N, processes): how often each process jumps into its present state, per time spent there.

    In the stationary state that is rate + release for a wave that is on, and rate for one that
    is off. Overlapping pulses get there by an arrival or by a departure.
    """
    arrivals = rates.rate.copy()
    arrivals[:, layout.indices("smooth")] = 0.0
    waves = [i for i in layout.indices("poisson") if layout.processes[i].lanes]
    k = [layout.processes[i].switches.start for i in waves]
    share = rates.on_fraction[:, k]
    lit, dark = ratio(arrivals[:, waves], share), ratio(rates.release[:, k] * share, 1 - share)
    arrivals[:, waves] = np.where(on[:, k], lit, dark)
    for i in layout.indices("pulses"):
        arrivals[:, i] += (rates.release * on)[:, layout.processes[i].switches].sum(axis=1)
    return arrivals


def redraws(rate: float, start: float, end: float) -> range:
    """Each k for which a regular sequence's redraw at k / rate falls strictly within a period."""
    return range(int(np.floor(start * rate + 1e-9)) + 1, int(np.ceil(end * rate - 1e-9)))


class Exposure(NamedTuple):
    """Logs of a high and of a fair estimate of a point's share of pf, and its critical R."""

    log_upper: float
    log_estimate: float
    r: Array


def activity(point: Point) -> tuple[Array, Array, Array]:
    """For each process: its rate of arrival, its crossings per P(failed), and its |alpha|."""
    layout = point.problem.layout
    rates = point.problem.rates(point.u[None], point.t)
    arrivals = arrival_rates(layout, rates, point.on[None])[0]
    influence = np.array([float(norm(point.alpha[p.columns])) for p in layout.processes])
    beta = np.asarray(min(max(point.beta, 0.0), 30.0))
    fresh = renewal_crossing(beta, influence) / ndtr(-beta)
    for i, process in enumerate(layout.processes):
        if process.switch is not None and point.on[process.switch]:
            share = rates.on_fraction[0, process.switch] * (process.motion != "pulses")
            fresh[i] = share * fresh[i] + 1 - share
    crossings = arrivals * fresh
    if smooth := layout.indices("smooth"):
        paces = Velocity(point.problem, point.u[None], np.array([point.t])).paces(point.alpha[None])
        arrivals[smooth] = paces[0] * hazard(beta) / np.sqrt(2 * np.pi)
        crossings[smooth] = arrivals[smooth] * influence[smooth]
    return arrivals, crossings, influence


def exposure(point: Point, span: float) -> Exposure:
    """Nest the point's tangent plane over R, as if it held for the whole of `span`."""
    arrivals, crossings, _ = activity(point)
    r_size = point.problem.layout.r_size
    fixed = min(float(norm(point.alpha[:r_size])), 1.0)
    inner_beta = (point.beta - fixed * _Z) / max(np.sqrt(1 - fixed**2), 1e-6)
    log_count = log_ndtr(-inner_beta) + np.log(max(point.chance, 1e-300))
    log_count += np.log1p(span * crossings.sum())
    saturated = np.log(-np.expm1(-np.exp(np.clip(log_count, -30, 30))))
    terms = np.where(log_count < -30, log_count, saturated) - 0.5 * _Z**2
    total = float(log_sum_exp(terms))
    centre = float(np.exp(terms - total) @ _Z)
    return Exposure(
        point.log_probability + float(np.log1p(span * arrivals.sum())),
        total - float(log_sum_exp(-0.5 * _Z**2)) + point.log_weight,
        centre * point.alpha[:r_size] / max(fixed, 1e-300),
    )


def log_rates(point: Point) -> tuple[float, float]:
    """Logs of a high and of a fair estimate of the outcrossing rate at the point."""
    arrivals, crossings, _ = activity(point)
    problem = point.problem
    _, du, dt = problem.slope(point.u[None], point.t, point.on, point.mode)
    drift = float(ratio(np.abs(dt), unit(du)[1])[0]) * (abs(point.beta) + 1)
    upper = max(arrivals.sum() + drift, 1e-300)
    # Drift may be inwards, and rates may be zero just now: neither must crowd out other points.
    fair = max(crossings.sum(), 1e-6 * upper)
    return point.log_probability + np.log(upper), point.log_probability + np.log(fair)


def clump_size(point: Point, span: float) -> float:
    """Roughly how many crossings come together, while a slow process stays at its design value."""
    layout = point.problem.layout
    arrivals, crossings, influence = activity(point)
    shares = point.problem.rates(point.u[None], point.t).on_fraction[0]
    pace = arrivals.copy()
    pace[layout.indices("smooth")] *= 0.5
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
                if fast[i] and p.switch is not None and point.on[p.switch]
            ]
        )
        life = min(1 / pace[slow], span)
        free = np.sqrt(np.square(influence[fast]).sum())
        held = ndtr(-beta * free) - ndtr(-beta * np.hypot(free, influence[slow]))
        largest = max(largest, 1 + life * present * crossings[fast].sum() * held)
    return largest
