"""Follow design points through time.

A branch is a design point that stands for one way to fail. Its track is the design point of that
same way at each of some other times. Each is found by a local search that starts from the branch,
and the searches of many branches and times run as one batch. They are rough, since a track only
aims a sampler or starts a finer search.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point, rated
from tvreliab.instant.solver import nearest_points, surface_of
from tvreliab.numeric.arrays import Array, chunks, norm, unit
from tvreliab.numeric.normal import FAR

# A search starts near its answer, so one that needs more steps than this is taken as stuck.
_TOLERANCE, _ITERATIONS = 1e-4, 40
_NEAR_THE_SURFACE = 0.3  # in units of beta: near enough for a sampler of unit scale
_RECEDED = 1.0  # a search that has gone this much further out is chasing a surface that has left
_RESTARTS = 8  # each can carry a track further from the branch's own time, at the cost of a search
_FARTHEST_START = FAR / 2  # a point beyond that beta is no help as the start of another search
_UNSOLVED_PENALTY = 1.0  # on beta: a time that was not solved keeps some samples, but never leads
_VALUES_AT_ONCE = 2**20  # of u, in one batch of searches: 8 MB for each array of the solver


class _Searches(NamedTuple):
    """Where each of N searches ended, and whether that is `usable` as a design point."""

    u: Array
    alpha: Array
    beta: Array
    usable: Array


def _searched(problem: Problem, t: Array, on: Array, mode: Array, start: Array) -> _Searches:
    """One search for each row, from `start` (N, size)."""
    surface = surface_of(problem, t, on, mode)
    solved = nearest_points(surface, start, tolerance=_TOLERANCE, iterations=_ITERATIONS)
    origin_is_safe = problem.g(np.zeros(start.shape), t, on, mode) > 0
    beta = np.where(origin_is_safe, 1.0, -1.0) * norm(solved.u)
    # From one time to the next, beta may move by less than the tolerance. The gap still shows it.
    beta += np.where(solved.converged, solved.gap, 0.0)
    towards_failure = unit(solved.u * beta[:, None])[0]
    alpha = np.where(solved.converged[:, None], solved.alpha, towards_failure)
    # Where the surface has moved out of reach, the last iterate at least says so.
    receded = (solved.gap > 0) & (norm(solved.u) > norm(start) + _RECEDED)
    return _Searches(solved.u, alpha, beta, (np.abs(solved.gap) < _NEAR_THE_SURFACE) | receded)


def _restarts(searches: _Searches, times: Array) -> tuple[Array, Array]:
    """The rows that are stuck, and for each its branch's solved row that is nearest in time."""
    stuck_rows = [np.zeros(0, dtype=int)]
    source_rows = [np.zeros(0, dtype=int)]
    is_source = searches.usable & (searches.beta < _FARTHEST_START)
    for first in range(0, len(is_source), len(times)):
        track = slice(first, first + len(times))
        stuck = np.flatnonzero(~searches.usable[track])
        sources = np.flatnonzero(is_source[track])
        if len(stuck) and len(sources):
            nearest = np.abs(times[stuck, None] - times[sources]).argmin(axis=1)
            stuck_rows.append(first + stuck)
            source_rows.append(first + sources[nearest])
    return np.concatenate(stuck_rows), np.concatenate(source_rows)


def _searched_with_restarts(problem: Problem, branches: list[Point], times: Array) -> _Searches:
    """A row for each time of the first branch, then for each of the second, and so on.

    At a distant time g may be flat about the branch's own point, as before corrosion has begun. A
    search that is stuck there starts again from the point of the nearest time that was solved.
    """
    t = np.tile(times, len(branches))
    on = np.repeat([branch.on for branch in branches], len(times), axis=0)
    mode = np.repeat([branch.mode for branch in branches], len(times))
    start = np.repeat([branch.u for branch in branches], len(times), axis=0)
    searches = _searched(problem, t, on, mode, start)
    for _ in range(_RESTARTS):
        rows, sources = _restarts(searches, times)
        if not len(rows):
            break
        again = _searched(problem, t[rows], on[rows], mode[rows], searches.u[sources])
        for field, new_values in zip(searches, again, strict=True):
            field[rows] = new_values
        if not again.usable.any():
            break
    return searches


def _point_of_track(branch: Point, t: float, searches: _Searches, row: int) -> Point:
    if not searches.usable[row]:
        return replace(branch, t=t, beta=branch.beta + _UNSOLVED_PENALTY)
    beta = min(searches.beta[row], FAR)
    return replace(branch, t=t, u=searches.u[row], alpha=searches.alpha[row], beta=beta)


def with_chances_of_their_times(points: list[Point]) -> list[Point]:
    """For points that were moved in time: the chance of a combination follows the rates."""
    return rated(points) if "t" in points[0].problem.layout.rate_sources else points


def tracks_of(problem: Problem, branches: list[Point], times: Array) -> list[list[Point]]:
    """For each branch, its design point at each of `times`."""
    if "t" not in problem.layout.g_sources or not problem.size:
        tracks = [[replace(branch, t=float(t)) for t in times] for branch in branches]
    else:
        tracks = []
        for batch in chunks(len(branches), _VALUES_AT_ONCE // (len(times) * problem.size)):
            searches = _searched_with_restarts(problem, branches[batch], times)
            for k, branch in enumerate(branches[batch]):
                rows = enumerate(times, start=k * len(times))
                tracks.append([_point_of_track(branch, float(t), searches, row) for row, t in rows])
    return [with_chances_of_their_times(track) for track in tracks]


def more_dangerous(track: list[Point], other: list[Point]) -> list[Point]:
    """Of each pair of points from two tracks, the one with the lower beta."""
    return [min(pair, key=lambda point: point.beta) for pair in zip(track, other, strict=True)]
