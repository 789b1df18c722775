"""The times at which a model's behaviour changes, found by a dense scan at a few points."""

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, ratio, unit

SCAN = 16412  # one more than a prime, so that no whole number of cycles hides between its points
MAX_KNOTS = 4000


def margin_in_time(problem: Problem, u: Array, on: Array, times: Array) -> Array:
    """(times, modes): the margins with the state held at `u` and `on`."""
    r_size, shape = problem.layout.r_size, (1, len(times))
    moving = [np.broadcast_to(x, shape) for x in u[r_size:]]
    switches = [np.broadcast_to(x, shape) for x in on]
    return problem.histories(u[None, :r_size], moving, times[None], switches)[0]


def beta_in_time(point: Point, times: Array, shift: Array | float = 0.0) -> Array:
    """How far the surface has moved from the point, in units of beta; squashed where it is far."""
    problem = point.problem
    length = unit(problem.gradient(point.u[None], point.t, point.on, point.mode).du[0])[1]
    margins = margin_in_time(problem, point.u + shift, point.on, times)
    g = margins.min(axis=1) if point.mode == SYSTEM else margins[:, point.mode]
    if not length > 0:
        return np.where(g > 0, 1.0, -1.0)
    return 2 * np.arcsinh(np.nan_to_num(g / length, nan=-1e3).clip(-1e3, 1e3) / 2)


def rate_signals(problem: Problem, u: Array, times: Array, first: bool = False) -> Array:
    """The log of each rate over its mean, or over its `first` value."""
    rates = problem.rates(np.broadcast_to(u, (len(times), len(u))), times)
    table = rates.table.T
    usual = table[:, :1] if first else table.mean(axis=1, keepdims=True)
    return np.log(0.05 + np.where(table > 0, ratio(table, usual, 100.0), 0.0))


def _simplified(signals: Array, tolerance: float) -> Array:
    """Indices between which each row of `signals` is linear to `tolerance` (Douglas-Peucker)."""
    index = np.arange(signals.shape[1])
    kept = index[[0, -1]]
    while len(kept) <= MAX_KNOTS:
        error = np.max([np.abs(s - np.interp(index, kept, s[kept])) for s in signals], axis=0)
        worst = np.maximum.reduceat(error, kept[:-1])
        piece = np.minimum(np.searchsorted(kept, index, side="right") - 1, len(worst) - 1)
        peaks = np.flatnonzero((error > tolerance) & (error == worst[piece]))
        if not len(peaks):
            break
        kept = np.union1d(kept, peaks[np.unique(piece[peaks], return_index=True)[1]])
    return kept


def _dips(signal: Array) -> Array:
    middle = signal[1:-1]
    return 1 + np.flatnonzero((middle < signal[:-2] - 1e-12) & (middle <= signal[2:]))


def knots(problem: Problem, start: float, end: float, points: list[Point]) -> Array:
    """Times that resolve g and the rates near `points`, with each moment at which g is least."""
    layout, times = problem.layout, np.linspace(start, end, SCAN)
    signals, dips = [np.zeros(SCAN)], [np.zeros(0, dtype=int)]
    # A variable may matter at some times only, and be zero at every design point found so far.
    shift = 0.5 * np.random.default_rng(0).standard_normal(problem.size)
    seen: set[tuple[float, int]] = set()
    modes: set[int] = set()
    for i, point in enumerate(points if "t" in layout.g_sources else ()):
        kind = point.t, point.mode if len(layout.modes) <= 32 else SYSTEM
        if i < 6 or kind not in seen:
            signals.append(beta_in_time(point, times))
            dips.append(_dips(signals[-1]))
        if kind[1] not in modes:
            signals.append(beta_in_time(point, times, shift))
        seen.add(kind)
        modes.add(kind[1])
    if "t" in layout.rate_sources:
        signals += list(rate_signals(problem, points[0].u if points else 0 * shift, times))
    kept = np.union1d(_simplified(np.array(signals), 0.04), np.concatenate(dips))
    if len(kept) > MAX_KNOTS:
        raise ModelError(
            f"The model varies too fast for this period: following g and the rates would take "
            f"more than {MAX_KNOTS:,} times. Analyse a shorter period, or replace a fast cycle "
            "by its envelope."
        )
    return times[kept]
