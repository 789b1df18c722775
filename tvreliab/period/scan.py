"""The scans of a period: cheap looks at many times, which decide where costly work is done.

A scan holds the state fixed and lets time run. Each answers a question that the others cannot,
because it holds another state, and it has as many times as its repetitions leave affordable.

| scan | state held | question |
|---|---|---|
| `first_times` | the median | When is g least? It serves a g without scatter too. |
| `_times_of_other_modes` | corners about it | When is each mode nearest to failing? |
| `worse_times` | design points | Is a known point more dangerous at a time not searched? |
| `busiest_time` | a design point | When do the rates, not g, favour its combination? |
| `knots.knots` | design points | Which times resolve g and the rates? |
| `has_dips` | random states | Can g be least at a time that is itself random? |

The first two come before any design point is known. The next two serve the search that finds them,
and the last two need its result. `last_change` is the second scan again, over all ages.
"""

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import BATCH_VALUES, Array, dot
from tvreliab.numeric.scans import scan_times
from tvreliab.period.exposure import arrival_rates
from tvreliab.period.knots import beta_in_time, margin_in_time, probe_offset
from tvreliab.period.rough_indices import rough_indices

MAX_TIMES = 200  # at which a period is searched: each costs a whole search for design points

# The golden ratio's fractions are as far as a number can be from any simple fraction. So times that
# are placed by them do not fall into step with the seasons.
_GOLDEN_FRACTION = 0.618034
_INNER_SEARCH_AT = 0.382  # of the period

_MEDIAN_STEPS = 1024  # the scan of the modes follows, and finds what this one is too coarse for
_RATE_STEPS = 2048  # for each on/off combination, of which there may be thousands
_DESIGN_POINT_STEPS = 4096  # three times over for each of a few points
_MOST_WORSE_TIMES = 4  # and the most points that are scanned for them

# The rough index misjudges a g that is not linear. So a mode is out of reach only where its index
# is over 3 best + 3, with `best` the least of all. Only within 2 of `best` must it be searched.
_REACH_FACTOR, _REACH_MARGIN = 3, 3
_SURELY_MATTERS = 2
_SPARE_TIMES = 16  # up to so many times, the modes between those two limits get theirs too
_MOST_TIMES_OF_A_MODE = 12  # following its design point through time finds the rest

_CLEARLY_WORSE = 0.3  # a fall of beta; at beta = 4, it multiplies the probability by about three
_SAME_DESIGN_POINT = 0.8  # a correlation of two margins from which one search serves both

# The ages that `last_change` looks at, in the model's unit of time. A wider range would be scanned
# more thinly.
_YOUNGEST, _OLDEST = 1e-3, 1e7
_SURELY_FAILED = -5.0  # an index below which a further fall changes nothing
_SETTLED = 0.05  # an index that will fall by no more than this has settled

# `has_dips` tries so many random states. It has about as many times as the finest grid that
# `paths/first_passage.py` tries, so that it sees any dip that such a grid could. A model with
# very many modes gets fewer.
_DIP_STATES = 24
_MOST_DIP_TIMES, _LEAST_DIP_TIMES = 3299, 128
_DIP_ROUNDING = 1e-9  # of the margin


def _least_declared_index(problem: Problem, indices: Array) -> float:
    """The least of `indices` (..., modes) over the modes that are not hidden, but at least one."""
    return max(float(indices[..., : len(problem.layout.modes)].min()), 1.0)


def _out_of_reach(best: float) -> float:
    return _REACH_FACTOR * best + _REACH_MARGIN


def first_times(problem: Problem, start: float, end: float) -> Array:
    """The rising times at which the search for a period's design points begins.

    They are its ends, one time within it, the time at which the median margin is least, and any
    at which a mode is dangerous in a way that those do not show.
    """
    if problem.layout.stationary or start == end:
        return np.array([start])
    scan = scan_times(start, end, _MEDIAN_STEPS)
    median = margin_in_time(problem, np.zeros(problem.size), problem.each_on, scan).min(axis=1)
    inner = start + _INNER_SEARCH_AT * (end - start)
    times = np.unique([start, inner, end, scan[median.argmin()]])
    if "t" not in problem.layout.g_sources or not problem.size:
        return times
    return np.union1d(times, _times_of_other_modes(problem, times))


def _times_of_other_modes(problem: Problem, searched: Array) -> list[float]:
    """Times at which a mode is clearly nearer to failing, or has another design point.

    Both are judged against the `searched` times. A search at one time covers a mode at another if
    the two margins are closely correlated, and the second is not clearly worse. The most dangerous
    pair of a time and a mode that is not covered gives the next time, until none is left.
    """

    def times_for(count: int) -> Array:
        """The searched times, and one in each of `count` equal steps, at an irregular place."""
        steps = np.arange(count)
        places = (steps + steps**2 * _GOLDEN_FRACTION % 1) / count
        return np.concatenate([searched, searched[0] + (searched[-1] - searched[0]) * places])

    times, indices, directions = rough_indices(problem, times_for)
    best = _least_declared_index(problem, indices)
    uncovered = np.where(indices < _out_of_reach(best), indices, np.inf)

    def cover_from(row: int) -> None:
        alike = (dot(directions, directions[row]) > _SAME_DESIGN_POINT) | (indices < 0)
        no_worse = indices > indices[row] - _CLEARLY_WORSE
        uncovered[alike & no_worse] = np.inf

    for row in range(len(searched)):
        cover_from(row)

    chosen: list[float] = []
    times_of_mode = np.zeros(indices.shape[1], dtype=int)
    while True:
        row, mode = divmod(int(uncovered.argmin()), uncovered.shape[1])
        least = uncovered[row, mode]
        worth_a_search = len(chosen) < _SPARE_TIMES or least < best + _SURELY_MATTERS
        if not (np.isfinite(least) and worth_a_search):
            return chosen
        if len(chosen) == MAX_TIMES:
            raise ModelError(
                f"The model has more than {MAX_TIMES} ways to fail that each matter at a time of "
                "their own, which is the limit. Analyse shorter periods, or use the envelope of a "
                "moving load."
            )
        chosen.append(float(times[row]))
        cover_from(row)
        uncovered[row] = np.inf
        times_of_mode[mode] += 1
        if times_of_mode[mode] == _MOST_TIMES_OF_A_MODE:
            uncovered[:, mode] = np.inf


def worse_times(points: list[Point], searched: Array, start: float, end: float) -> list[float]:
    """Times at which a leading point is clearly more dangerous than at any of the `searched`."""
    times = np.concatenate([searched, scan_times(start, end, _DESIGN_POINT_STEPS)])
    worse = []
    for point in points[:_MOST_WORSE_TIMES]:
        offset = probe_offset(len(point.u))
        for side in (0, 1, -1):
            beta = beta_in_time(point, times, side * offset)
            if beta.min() < beta[: len(searched)].min() - _CLEARLY_WORSE:
                worse.append(float(times[beta.argmin()]))
    return worse[:_MOST_WORSE_TIMES]


def busiest_time(point: Point, start: float, end: float) -> float:
    """When the point's combination is most often entered: seasons may overlap only briefly.

    It maximises chance (1 + span sum(arrivals)), which is the factor of Phi(-beta) in the high
    estimate of `exposure.exposures`.
    """
    problem, times = point.problem, scan_times(start, end, _RATE_STEPS)
    u = np.broadcast_to(point.u + point.tilt, (len(times), len(point.u)))
    on = np.tile(point.on, (len(times), 1))
    rates = problem.rates(u, times)
    entries = 1 + (end - start) * arrival_rates(problem.layout, rates, on).sum(axis=1)
    return float(times[(rates.chance(on) * entries).argmax()])


def has_dips(points: list[Point], start: float, end: float) -> bool:
    """Whether a margin can fall and then rise again, for random states about the design points."""
    problem, rng = points[0].problem, np.random.default_rng(0)
    if "t" not in problem.layout.g_sources:
        return False
    affordable = BATCH_VALUES // (_DIP_STATES * len(problem.layout.modes))
    times = np.linspace(start, end, int(np.clip(affordable, _LEAST_DIP_TIMES, _MOST_DIP_TIMES)))
    for k in range(_DIP_STATES):
        point = points[k % len(points)]
        u = point.u + rng.standard_normal(problem.size)
        margins = margin_in_time(problem, u, point.on, times)
        highest_before = np.fmax.accumulate(margins)
        highest_after = np.fmax.accumulate(margins[::-1])[::-1]
        depth = np.minimum(highest_before, highest_after) - margins
        if (depth > _DIP_ROUNDING * np.abs(margins)).any():
            return True
    return False


def last_change(problem: Problem) -> float:
    """The time by which every way to fail that ever comes near has come as near as it will."""
    if "t" not in problem.layout.g_sources or not problem.size:
        return 0.0

    def times_for(count: int) -> Array:
        return np.append(0.0, np.geomspace(_YOUNGEST, _OLDEST, 2 * count))

    times, indices, _ = rough_indices(problem, times_for)
    best_at_start = _least_declared_index(problem, indices[0])
    within_reach = indices.clip(_SURELY_FAILED, _out_of_reach(best_at_start))
    least_so_far = np.minimum.accumulate(within_reach, axis=0)
    settled = (least_so_far <= least_so_far[-1] + _SETTLED).all(axis=1)
    return float(times[settled.argmax()])
