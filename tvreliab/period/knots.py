"""The knots of a period: the times at which a model's behaviour changes.

The state is held at a design point while time runs through a dense scan. That gives some signals:
how far the surface has moved, and the logarithm of each rate. The knots are a few times between
which every signal is nearly straight, together with each time at which g is least. Integrals over
time, the cells of the rates and the check points of a history all start from them.

`scan.py` says how this scan differs from the others of a period.
"""

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, ratio, unit
from tvreliab.numeric.scans import scan_times

# The times of the scan; the steps between them are a prime number. A step of g is located to one
# of those, which is about a day in fifty years.
SCAN = 16412
MAX_KNOTS = 4000  # with more, the scan would have fewer than four times for each knot

# How far a signal may be from straight between two knots: 0.04 of beta, or 4% of a rate.
_TOLERANCE = 0.04
_DIP_ROUNDING = 1e-12  # a signal that falls by less than this is level

# Each signal costs a whole scan. So the leading points always get one, and a later point only if
# its time or its mode is new. Past so many modes, only a new time counts.
_LEADING_POINTS = 6
_MOST_MODES_TOLD_APART = 32

_PROBE_STD = 0.5  # enough to bring every variable into g, and still near the design point
_FARTHEST_SURFACE = 1e3  # in units of beta: it keeps an infinite g finite in a signal

# These shares of its usual value bound a rate in its signal. The first is added, so that a rate
# that has all but vanished asks for no knots. The second stands for a rate that starts from zero.
_RATE_FLOOR = 0.05
_RATE_FROM_ZERO = 100.0


def probe_offset(size: int) -> Array:
    """(size,): a small shift of u in every column, which is the same in every run.

    A variable may matter at some times only, and so be zero at every design point found so far. A
    scan at such a point would not show those times. A scan beside it does.
    """
    return _PROBE_STD * np.random.default_rng(0).standard_normal(size)


def margin_in_time(problem: Problem, u: Array, on: Array, times: Array) -> Array:
    """(times, modes): the margins with the state held at `u` (size,) and `on` (switches,)."""
    r_size, shape = problem.layout.r_size, (1, len(times))
    columns = [np.broadcast_to(value, shape) for value in u[r_size:]]
    switches = [np.broadcast_to(is_on, shape) for is_on in on]
    return np.asarray(problem.histories(u[None, :r_size], columns, times[None], switches)[0])


def beta_in_time(point: Point, times: Array, shift: Array | float = 0.0) -> Array:
    """(times,): how far the surface lies beyond `point.u + shift`, in units of beta.

    To first order that is d = g / |grad g|, with the gradient at the point's own time. The result
    is 2 asinh(d / 2), which equals d nearby and grows only as its logarithm far away, where the
    details do not matter. A NaN counts as failed.
    """
    problem = point.problem
    gradient = problem.gradient(point.u[None], point.t, point.on, point.mode).du[0]
    gradient_length = unit(gradient)[1]
    margins = margin_in_time(problem, point.u + shift, point.on, times)
    g = margins.min(axis=1) if point.mode == SYSTEM else margins[:, point.mode]
    if not gradient_length > 0:
        return np.where(g > 0, 1.0, -1.0)
    distance = np.nan_to_num(g / gradient_length, nan=-_FARTHEST_SURFACE)
    return np.asarray(2 * np.arcsinh(distance.clip(-_FARTHEST_SURFACE, _FARTHEST_SURFACE) / 2))


def rate_signals(problem: Problem, u: Array, times: Array, first: bool = False) -> Array:
    """(rates, times): about the log of each rate over its mean, or over its `first` value.

    The rates include those of release and the on-fractions, all with the state held at `u`.
    """
    rates = problem.rates(np.broadcast_to(u, (len(times), len(u))), times).table.T
    usual = rates[:, :1] if first else rates.mean(axis=1, keepdims=True)
    relative = np.where(rates > 0, ratio(rates, usual, _RATE_FROM_ZERO), 0.0)
    return np.asarray(np.log(_RATE_FLOOR + relative))


def _corners(signals: Array) -> Array:
    """Indices between which each row of `signals` (signals, times) is straight to the tolerance.

    This is Douglas and Peucker's method: each piece is cut where it is farthest from its chord,
    until none is too far. All the pieces are cut in one pass.
    """
    index = np.arange(signals.shape[1])
    kept = index[[0, -1]]
    while len(kept) <= MAX_KNOTS:
        off_chord = [np.abs(signal - np.interp(index, kept, signal[kept])) for signal in signals]
        error = np.max(off_chord, axis=0)
        worst_of_piece = np.maximum.reduceat(error, kept[:-1])
        piece = np.minimum(np.searchsorted(kept, index, side="right") - 1, len(worst_of_piece) - 1)
        peaks = np.flatnonzero((error > _TOLERANCE) & (error == worst_of_piece[piece]))
        if not len(peaks):
            break
        first_of_each_piece = np.unique(piece[peaks], return_index=True)[1]
        kept = np.union1d(kept, peaks[first_of_each_piece])
    return kept


def _local_minima(signal: Array) -> Array:
    """Their indices. A level floor counts once, where it begins."""
    middle = signal[1:-1]
    return 1 + np.flatnonzero((middle < signal[:-2] - _DIP_ROUNDING) & (middle <= signal[2:]))


def _surface_signals(
    problem: Problem, points: list[Point], times: Array
) -> tuple[list[Array], list[Array]]:
    """How the surface moves at the points themselves, and beside one point of each mode."""
    offset = probe_offset(problem.size)
    tell_modes_apart = len(problem.layout.modes) <= _MOST_MODES_TOLD_APART
    at_points: list[Array] = []
    beside_points: list[Array] = []
    times_of_mode: dict[int, set[float]] = {}
    for rank, point in enumerate(points):
        seen_times = times_of_mode.setdefault(point.mode if tell_modes_apart else SYSTEM, set())
        if rank < _LEADING_POINTS or point.t not in seen_times:
            at_points.append(beta_in_time(point, times))
        if not seen_times:
            beside_points.append(beta_in_time(point, times, offset))
        seen_times.add(point.t)
    return at_points, beside_points


def knots(problem: Problem, start: float, end: float, points: list[Point]) -> Array:
    """Rising times from `start` to `end` that resolve g and the rates near `points`."""
    times = scan_times(start, end, SCAN - 1)
    signals = [np.zeros(len(times))]  # if nothing changes, the two ends remain
    minima = [np.zeros(0, dtype=int)]
    if "t" in problem.layout.g_sources:
        at_points, beside_points = _surface_signals(problem, points, times)
        signals += at_points + beside_points
        minima += [_local_minima(signal) for signal in at_points]
    if "t" in problem.layout.rate_sources:
        u = points[0].u if points else np.zeros(problem.size)
        signals += list(rate_signals(problem, u, times))

    kept = np.union1d(_corners(np.array(signals)), np.concatenate(minima))
    if len(kept) > MAX_KNOTS:
        raise ModelError(
            f"The model varies too fast for this period: following g and the rates would take "
            f"more than {MAX_KNOTS:,} times. Analyse a shorter period, or replace a fast cycle "
            "by its envelope."
        )
    return np.asarray(times[kept])
