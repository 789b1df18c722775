"""The times at which to search a period: each way to fail may have a dangerous time of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot
from tvreliab.period.knots import margin_in_time

MAX_TIMES = 200
_SPARE = 16  # times, up to which the remote ways to fail get theirs too
_EACH = 12  # the most times for one way to fail; following it through time finds the rest


class _Outlook(NamedTuple):
    """(times, modes): a rough reliability index; and (times, modes, steps): what it rests on."""

    times: Array
    indices: Array
    directions: Array


def _steps(size: int, most: int) -> Array:
    """Rows of signs, on which a linear g scatters as it does on normal samples."""
    count = min(1 << max(size - 1, 1).bit_length(), most)
    if size <= count:
        return np.asarray(hadamard(count)[:, :size], dtype=float)
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, size))


def _looked(problem: Problem, spread: Callable[[int], Array], own: int) -> _Outlook:
    modes, compiled = len(problem.layout.modes), problem.compiled
    dear = compiled.rows < 4000 or bool(compiled.externals)
    steps = _steps(problem.size, 8 if dear or modes > 256 else 32)
    count = int(np.clip(2**22 // (modes * len(steps)), 128, 1000 if dear else 4000))
    times = spread(count)
    median = margin_in_time(problem, np.zeros(problem.size), problem.each_on, times)
    moves = np.array([margin_in_time(problem, u, problem.each_on, times) for u in steps]) - median
    moves = np.where(np.isfinite(moves), moves, 0.0)
    largest = np.abs(moves).max(axis=0)
    directions = np.moveaxis(moves / np.where(largest > 0, largest, 1.0), 0, -1)
    length = np.sqrt(dot(directions, directions))
    index = median / (largest * length) * np.sqrt(len(steps))
    index[:, own:][index[:, own:] <= 0] = np.inf  # a condition that holds already
    directions /= np.maximum(length, 1.0)[..., None]
    return _Outlook(times, np.where(np.isnan(index), np.inf, np.maximum(index, -10.0)), directions)


def _outlook(problem: Problem, spread: Callable[[int], Array]) -> _Outlook:
    """At the times `spread(count)`, for a count that the model's size allows."""
    own = len(problem.layout.modes)
    with problem.branching() as branched:
        if branched is not None:
            return _looked(branched, spread, own)
    return _looked(problem, spread, own)


def last_change(problem: Problem) -> float:
    """The time by which every way to fail that ever comes near has come as near as it will."""
    if "t" not in problem.layout.g_sources or not problem.size:
        return 0.0
    times, index, _ = _outlook(problem, lambda n: np.append(0.0, np.geomspace(1e-3, 1e7, 2 * n)))
    near = index.clip(-5.0, 3 * max(index[0, : len(problem.layout.modes)].min(), 1.0) + 3)
    least = np.minimum.accumulate(near, axis=0)
    return float(times[(least <= least[-1] + 0.05).all(axis=1).argmax()])


def _own_times(problem: Problem, first: Array) -> list[float]:
    """Those at which a mode is clearly nearer to failing than at `first`, or fails otherwise."""

    def spread(count: int) -> Array:
        """Uneven, so that no cycle hides between them."""
        places = (np.arange(count) + np.arange(count) ** 2 * 0.618034 % 1) / count
        return np.concatenate([first, first[0] + (first[-1] - first[0]) * places])

    times, index, directions = _outlook(problem, spread)
    best = max(float(index[:, : len(problem.layout.modes)].min()), 1.0)
    left, chosen = np.where(index < 3 * best + 3, index, np.inf), list[float]()
    turns = np.zeros(index.shape[1], dtype=int)

    def cover(k: int) -> None:
        alike = (dot(directions, directions[k]) > 0.8) | (index < 0)
        left[alike & (index > index[k] - 0.3)] = np.inf

    for k in range(len(first)):
        cover(k)
    while np.isfinite(least := left.min()) and (len(chosen) < _SPARE or least < best + 2):
        if len(chosen) == MAX_TIMES:
            raise ModelError(
                f"The model has more than {MAX_TIMES} ways to fail that each matter at a time of "
                "their own, which is the limit. Analyse shorter periods, or use the envelope of a "
                "moving load."
            )
        k, mode = divmod(int(left.argmin()), left.shape[1])
        chosen.append(float(times[k]))
        cover(k)
        turns[mode] += 1
        left[k], left[:, turns == _EACH] = np.inf, np.inf
    return chosen


def first_times(problem: Problem, start: float, end: float) -> Array:
    if problem.layout.stationary or start == end:
        return np.array([start])
    scan = np.linspace(start, end, 1032)
    median = margin_in_time(problem, np.zeros(problem.size), problem.each_on, scan).min(axis=1)
    times = np.unique([start, start + 0.382 * (end - start), end, scan[median.argmin()]])
    if "t" not in problem.layout.g_sources or not problem.size:
        return times
    return np.union1d(times, _own_times(problem, times))
