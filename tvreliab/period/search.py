"""The design points of a period, each followed through time."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.exploration import explored_design_points
from tvreliab.instant.points import Point, rated
from tvreliab.instant.search import DesignPointSet, Weigh, find_design_points
from tvreliab.instant.solver import nearest_points, surface_of
from tvreliab.numeric.arrays import Array, chunks, norm, unit
from tvreliab.numeric.mixture import Component
from tvreliab.numeric.normal import FAR
from tvreliab.period.exposure import Exposure, arrival_rates, exposures, log_rates
from tvreliab.period.knots import beta_in_time, knots
from tvreliab.period.scan import first_times

CURVE_POINTS = 51
_MOST_ON_JUMPS = 6
_MOSTLY_R = 0.98  # the length of alpha over R: the loads then have a fifth of the scatter
_RESTARTS = 8  # of the searches along a track; each gets further from the branch's own time


class Window(NamedTuple):
    """Only histories with no failure before `survived` count, and only from `opens` on."""

    survived: float
    opens: float


@dataclass(frozen=True)
class SearchedPeriod:
    """What is known of a period before any sampling.

    `branches` are the distinct design points, one for each way to fail. With a `discount`, a
    first failure at the time t counts as exp(-discount t). With `steps`, the first failures between
    each two of those times are wanted to the same relative error, and not just their total.
    """

    problem: Problem
    start: float
    end: float
    found: DesignPointSet
    branches: list[Point]
    window: Window | None = None
    discount: float = 0.0
    steps: Array | None = None

    @property
    def span(self) -> float:
        return self.end - self.start

    @cached_property
    def curve_times(self) -> Array:
        return np.linspace(self.window.opens if self.window else self.start, self.end, CURVE_POINTS)

    @property
    def account_times(self) -> Array:
        return self.curve_times if self.steps is None else self.steps

    def with_points(self, points: list[Point]) -> "SearchedPeriod":
        """With those of `points` as further branches that point elsewhere than its own."""
        directions: defaultdict[bytes, list[Array]] = defaultdict(list)  # for each combination
        for branch in self.branches:
            directions[branch.on.tobytes()].append(branch.alpha)
        new = [
            point
            for point in points
            if not any(alpha @ point.alpha > 0.9 for alpha in directions[point.on.tobytes()])
        ]
        return replace(self, branches=self.branches + new)

    @property
    def curve_share(self) -> float:
        """The weight in a proposal of the seeds that serve the early part of the curve."""
        return float(np.clip(0.15 * self.steepness, 0.15, 0.6))

    @cached_property
    def steepness(self) -> float:
        """How far the leading branch's beta moves over the period."""
        track = replace(self, branches=self.branches[:1]).follow(self.curve_times[::5])[0]
        return float(np.ptp([point.beta for point in track]))

    @property
    def set_by_r(self) -> bool:
        """Whether a structure's R all but fixes when it fails, in one of the leading ways."""
        layout = self.problem.layout
        shares = [norm(branch.alpha[: layout.r_size]) for branch in self.branches[:4]]
        return "t" in layout.g_sources and bool(max(shares) > _MOSTLY_R)

    @cached_property
    def knots(self) -> Array:
        if self.problem.layout.stationary or not self.span:
            return np.array([self.start, self.end])
        return knots(self.problem, self.start, self.end, self.branches)

    @cached_property
    def exposure(self) -> Exposure:
        """Of each branch, over the whole period."""
        return exposures(self.branches, self.span)

    def follow(self, times: Array) -> list[list[Point]]:
        """For each branch, its design point at each of `times`."""
        problem = self.problem
        if "t" not in problem.layout.g_sources or not problem.size:
            return [_rated([replace(b, t=float(t)) for t in times]) for b in self.branches]
        tracks = []
        for part in chunks(len(self.branches), 2**20 // (len(times) * problem.size)):
            own = self.branches[part]
            on, mode, start = (
                np.repeat([getattr(b, name) for b in own], len(times), axis=0)
                for name in ("on", "mode", "u")
            )
            t = np.tile(times, len(own))
            u, alpha, beta, usable = _tracked(problem, t, on, mode, start, len(times))
            for k, branch in enumerate(own):
                tracks.append(
                    [
                        _at(branch, t[i], u[i], alpha[i], min(beta[i], FAR))
                        if usable[i]
                        else _at(branch, t[i], branch.u, branch.alpha, branch.beta + 1.0)
                        for i in range(k * len(times), (k + 1) * len(times))
                    ]
                )
        return [_rated(track) for track in tracks]


def _solved(problem: Problem, t: Array, on: Array, mode: Array, start: Array) -> list[Array]:
    """For each row: u, alpha, beta, and whether the search got anywhere."""
    solved = nearest_points(surface_of(problem, t, on, mode), start, tolerance=1e-4, iterations=40)
    beta = np.where(problem.g(0 * start, t, on, mode) > 0, 1.0, -1.0) * norm(solved.u)
    # Where the surface has moved out of reach, the last iterate at least says so.
    receded = (solved.gap > 0) & (norm(solved.u) > norm(start) + 1)
    beta += np.where(solved.converged, solved.gap, 0.0)  # beta may move by less than the tolerance
    alpha = np.where(solved.converged[:, None], solved.alpha, unit(solved.u * beta[:, None])[0])
    return [solved.u, alpha, beta, (np.abs(solved.gap) < 0.3) | receded]


def _tracked(
    problem: Problem, t: Array, on: Array, mode: Array, start: Array, count: int
) -> list[Array]:
    """The same for `count` times of each branch in turn.

    At a distant time g may be flat about the branch's own point, as before corrosion has begun. A
    search that is stuck there starts again from the point of the nearest time that was solved.
    """
    found = _solved(problem, t, on, mode, start)
    u, _, beta, usable = found
    for _ in range(_RESTARTS):
        rows, sources = [], []
        for first in range(0, len(t), count):
            own = np.arange(first, first + count)
            stuck, known = own[~usable[own]], own[usable[own] & (beta[own] < FAR / 2)]
            if len(stuck) and len(known):
                rows.append(stuck)
                sources.append(known[np.abs(t[stuck, None] - t[known]).argmin(axis=1)])
        if not rows:
            break
        i = np.concatenate(rows)
        again = _solved(problem, t[i], on[i], mode[i], u[np.concatenate(sources)])
        for whole, part in zip(found, again, strict=True):
            whole[i] = part
        if not again[-1].any():
            break
    return found


def _at(branch: Point, t: float, u: Array, alpha: Array, beta: float) -> Point:
    return replace(branch, t=float(t), u=u, alpha=alpha, beta=beta)


def _rated(points: list[Point]) -> list[Point]:
    return rated(points) if "t" in points[0].problem.layout.rate_sources else points


def _busiest_time(point: Point, start: float, end: float) -> float:
    """When the point's combination is most often entered: seasons may overlap only briefly."""
    problem, times = point.problem, np.linspace(start, end, 2054)
    rates = problem.rates(np.broadcast_to(point.u + point.tilt, (len(times), len(point.u))), times)
    on = np.tile(point.on, (len(times), 1))
    entries = 1 + (end - start) * arrival_rates(problem.layout, rates, on).sum(axis=1)
    return float(times[(rates.chance(on) * entries).argmax()])


def _weigher(
    problem: Problem, start: float, end: float, only_crossings: bool
) -> tuple[Weigh, dict[bytes, float]]:
    """Also the busiest time of each combination that it has seen, where rates change."""
    known: dict[Point, tuple[float, float]] = {}
    busiest: dict[bytes, float] = {}

    def logs(points: list[Point]) -> tuple[Array, Array]:
        return log_rates(points) if only_crossings else exposures(points, end - start)[:2]

    def at_its_busiest(point: Point) -> Point:
        key = point.on.tobytes()
        t = busiest[key] = busiest.get(key) or _busiest_time(point, start, end)
        return replace(point, t=t)

    def weigh(points: list[Point]) -> tuple[Array, Array]:
        if new := [point for point in points if point not in known]:
            high, fair = logs(new)
            if "t" in problem.layout.rate_sources and end > start:
                high = np.maximum(high, logs(_rated([at_its_busiest(p) for p in new]))[0])
            known.update(zip(new, zip(high, fair, strict=True), strict=True))
        upper, estimate = np.array([known[point] for point in points]).T
        if problem.layout.stationary:
            return upper, estimate
        # A point is judged beside those of its own time, so that the curve is right early on too.
        times = np.array([point.t for point in points])
        best = {t: estimate[times == t].max() for t in set(times)}
        return upper + estimate.max() - np.array([best[t] for t in times]) + 2.0, estimate

    return weigh, busiest


def _worse_times(found: DesignPointSet, times: Array, start: float, end: float) -> list[float]:
    """Times at which a known point is clearly more dangerous than at any searched so far."""
    scan, worse = np.concatenate([times, np.linspace(start, end, 4100)]), []
    for point in _distinct(found.points)[:4]:
        shift = 0.5 * np.random.default_rng(0).standard_normal(len(point.u))
        for signal in (beta_in_time(point, scan, way * shift) for way in (0, 1, -1)):
            if signal.min() < signal[: len(times)].min() - 0.3:
                worse.append(float(scan[signal.argmin()]))
    return worse[:4]


def _distinct(points: list[Point]) -> list[Point]:
    """Leave out what is merely a weightier point at another time."""
    kept: dict[bytes, list[Point]] = {}
    for point in points:
        own = kept.setdefault(point.on.tobytes(), [])
        if not any(
            other.t != point.t
            and (other.mode == point.mode or SYSTEM in (other.mode, point.mode))
            and other.alpha @ point.alpha > 0.9
            for other in own
        ):
            own.append(point)
    chosen = {point for own in kept.values() for point in own}
    return [point for point in points if point in chosen]


def search_period(
    problem: Problem, start: float, end: float, only_crossings: bool = False
) -> SearchedPeriod:
    """Search the period for design points, with an exploring sampler to catch what that misses.

    They are kept by what they add to pf, or with `only_crossings` to the outcrossing rate.
    """
    weigh, busiest = _weigher(problem, start, end, only_crossings)
    times = first_times(problem, start, end)
    found = find_design_points(problem, times, weigh)
    worse = _worse_times(found, times, start, end) if len(times) > 1 else []
    if busiest and found.points:
        ranked = (found.points[i] for i in np.argsort(-weigh(found.points)[0]))
        worse += list(dict.fromkeys(busiest[point.on.tobytes()] for point in ranked))[:6]
    found = explored_design_points(problem, times, weigh, found, worse)
    if "t" in problem.layout.g_sources:
        # A point on a jump of g, as at a random time of damage, cannot be followed through time.
        on_jumps = [p for p in _distinct(found.points)[:_MOST_ON_JUMPS] if not p.converged]
        held = [Component.plain(1.0, p.u * (p.beta > 0), p.on) for p in on_jumps]
        found = replace(found, explored=found.explored + held)
    return SearchedPeriod(
        problem, start, end, found, _distinct(found.points) + _stand_ins(problem, found)
    )


def _stand_ins(problem: Problem, found: DesignPointSet) -> list[Point]:
    """A stand-in branch for each combination that fails with no surface in sight.

    Where no design point was found at all, the likeliest combinations get one too.
    """
    size, known = problem.size, {point.on.tobytes() for point in found.points}
    blank = sorted(found.blank, key=lambda case: (case.safe, -case.on.sum()))
    stand_ins: dict[bytes, Point] = {}
    for case in blank:
        key = case.on.tobytes()
        if key not in known and (not case.safe or (not known and len(stand_ins) < 8)):
            u = found.explored[0].mean if found.explored and case.safe else np.zeros(size)
            beta = float(norm(u)) if case.safe else -8.0
            point = Point(problem, case.t, case.on, SYSTEM, u, unit(u)[0], beta, case.chance, False)
            stand_ins.setdefault(key, point)
    return list(stand_ins.values())
