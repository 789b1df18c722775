"""Find all the design points that matter, over given times and every on/off combination.

A descent from the origin finds one point for each failure mode, and for each branch inside one.
Rays through normal space then look for failure that those points do not explain, and further
descents start from there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.kinks import corner_point
from tvreliab.instant.points import FLAT, Point
from tvreliab.instant.rays import first_changes, ray_directions
from tvreliab.instant.solver import Solution, nearest_points, surface_of
from tvreliab.numeric.arrays import Array, chunks, dot, norm, unit
from tvreliab.numeric.mixture import Component
from tvreliab.numeric.normal import FAR

# points -> the log of (an upper estimate, an estimate) of what each adds to the answer
Weigh = Callable[[list[Point]], tuple[Array, Array]]
NEGLIGIBLE = 2e-4
_EXPLORED = 48  # the most cases that get rays and further starts
_MODES = 300  # the most members of a system that get a descent of their own
_KINKS = 24  # the most attempts at a point on a kink


class Case(NamedTuple):
    """A time and an on/off combination. `safe` tells whether the origin is."""

    t: float
    on: Array
    chance: float
    safe: bool

    @property
    def key(self) -> tuple[float, bytes]:
        return self.t, self.on.tobytes()


@dataclass(frozen=True)
class DesignPointSet:
    """`points`, the weightiest first, and the `blank` cases in which no surface was found at all.

    `explored` is where an exploring sampler found failure, if one ran. `searched` has all the
    points of each case, for a further survey to go on from.
    """

    points: list[Point]
    blank: list[Case]
    explored: list[Component] = field(default_factory=list)
    searched: dict[tuple[float, bytes], list[Point]] = field(default_factory=dict)

    def combinations(self) -> Array:
        """(count, switches): every combination that may matter."""
        rows = [p.on for p in self.points] + [case.on for case in self.blank]
        return np.array(list({row.tobytes(): row for row in rows}.values()))


def at_an_instant(points: list[Point]) -> tuple[Array, Array]:
    shares = np.array([point.log_probability for point in points])
    return shares, shares


def cases_at(problem: Problem, times: Array) -> list[Case]:
    on = problem.layout.combinations()
    origin, cases = np.zeros((len(on), problem.size)), []
    for t in times:
        chance = problem.rates(origin, t).chance(on) if on.size else np.ones(1)
        possible = (chance > 0) | bool(problem.layout.rate_sources)
        safe = problem.g(origin, t, on) > 0
        cases += [Case(float(t), on[i], chance[i], safe[i]) for i in np.flatnonzero(possible)]
    return cases


class _Search:
    def __init__(self, problem: Problem, weigh: Weigh, rough: bool) -> None:
        self.problem, self.weigh = problem, weigh
        self.effort: dict[str, Any] = {"tolerance": 5e-4, "iterations": 30} if rough else {}
        self.rng = np.random.default_rng(0)  # the search is the same in every run
        self.found: dict[tuple[float, bytes], list[Point]] = {}
        self.kinks = _KINKS
        self.beside: dict[tuple[float, bytes], list[Point]] | None = None  # g's own, for branches

    def least(self, case: Case) -> float:
        """The distance of the nearest failure known so far."""
        known = self.found if self.beside is None else self.beside
        return min((abs(p.beta) for p in known.get(case.key, [])), default=FAR)

    def modes(self, case: Case) -> list[int]:
        """The members of the system to descend on: of very many, those nearest to failing."""
        count = len(self.problem.layout.modes)
        if count == 1 or not case.safe:
            return [SYSTEM]
        if count <= _MODES:
            return list(range(count))
        u = self.rng.standard_normal((100, self.problem.size))
        return _nearest(self.problem.margins(u, case.t, case.on)).tolist()

    def descend_branches(self, cases: list[Case]) -> None:
        """Go on from the design points of the ways to fail that hide inside g."""
        cases, found = [case for case in cases if case.safe], {}
        with self.problem.branching() as branched:
            if cases and branched is not None:
                found = self.of_branches(branched, cases)
        ends = [(c, p, p.u + 1e-2 * p.alpha) for c in cases for p in found.get(c.key, [])]
        self.descend([(case, SYSTEM, u) for case, p, u in ends if p.corner is None])
        for case, p, u in ends:
            if p.corner is not None:
                self.corner(case, SYSTEM, p.u)
            if len(self.unexplained(case, u[None])):
                g = partial(self.problem.g, t=case.t, on=case.on)
                self.keep_strays(case, first_changes(g, *unit(u[None])))

    def of_branches(self, branched: Problem, cases: list[Case]) -> dict[Any, list[Point]]:
        own, count = _Search(branched, self.weigh, rough=True), len(self.problem.layout.modes)
        u, starts, own.beside = own.rng.standard_normal((40, branched.size)), [], self.found
        for case in cases:
            margins = branched.margins(u, case.t, case.on)
            # A branch that is g itself around the origin leads nowhere new.
            first = np.unique(np.nan_to_num(margins), axis=1, return_index=True)[1]
            new = np.sort(first[first >= count])
            starts += [(case, mode, 0 * u[0]) for mode in new[_nearest(margins[:, new])]]
        own.descend(starts)
        return own.found

    def points(self) -> list[Point]:
        return [point for own in self.found.values() for point in own]

    def keep(self, case: Case, mode: int, u: Array, alpha: Array, beta: float, **rest: Any) -> None:
        own = self.found.setdefault(case.key, [])
        if all(norm(u - other.u) > 0.2 or abs(beta - other.beta) > 0.05 for other in own):
            chance = case.chance
            if self.problem.layout.rate_sources:
                chance = self.problem.rates(u[None], case.t).chance(case.on[None])[0]
            point = Point(self.problem, case.t, case.on, mode, u, alpha, beta, chance, **rest)
            own.append(point.tilted().weighed(128))

    def descend(self, starts: list[tuple[Case, int, Array]]) -> None:
        """Solve from each (case, mode, u), and keep the new points."""
        for part in chunks(len(starts), 2**20 // self.problem.size):
            cases, modes, u = zip(*starts[part], strict=True)
            t, on = np.array([c.t for c in cases]), np.array([c.on for c in cases])
            mode, side = np.array(modes), np.array([1.0 if c.safe else -1.0 for c in cases])
            solution = nearest_points(
                surface_of(self.problem, t, on, mode),
                np.array(u) * self.problem.layout.active(on),
                **self.effort,
            )
            beta, nudge = solution.beta, 1e-4 * solution.alpha
            # A surface that only touches zero, or that faces away, bounds no design point.
            good = solution.converged & (side * beta > -1e-9) & (np.abs(beta) < FAR)
            good &= self.problem.g(solution.u - nudge, t, on, mode) > 0
            good &= self.problem.g(solution.u + nudge, t, on, mode) <= 0
            tied = good & self.tied(solution, t, on, mode, good)
            solution.converged[tied] = good[tied] = False
            for i in sorted(np.flatnonzero(good), key=lambda i: abs(beta[i])):
                alpha, distance = solution.alpha[i], float(np.copysign(beta[i], side[i]))
                self.keep(cases[i], int(mode[i]), distance * alpha, alpha, distance)
            self.corners(cases, mode, solution)

    def tied(self, solution: Solution, t: Array, on: Array, mode: Array, good: Array) -> Array:
        """Where equal members tie, the sum of their gradients makes a corner pass for a plane."""
        tied, rows = np.zeros(len(good), dtype=bool), np.flatnonzero(good)
        if len(rows) and self.problem.compiled.kinked:
            aside = solution.u[rows] + 1e-7 * np.cos(np.arange(self.problem.size))
            slopes = self.problem.gradient(aside, t[rows], on[rows], mode[rows]).du
            tied[rows] = dot(unit(-slopes)[0], solution.alpha[rows]) < 0.999
        return tied

    def corners(self, cases: tuple[Case, ...], mode: Array, solution: Solution) -> None:
        """Descents that stalled have probably met a kink."""
        distance, gap = norm(solution.u), np.abs(solution.gap)
        # Between parallel members a descent stalls as soon as it meets their ridge.
        most = 8 if self.problem.compiled.kinked else 3
        stalled = np.flatnonzero(~solution.converged & (gap < most) & (distance < FAR))
        tried: list[int] = []
        for i in sorted(stalled, key=lambda i: distance[i] + gap[i]):
            case, u = cases[i], solution.u[i]
            own = self.found.get(case.key, [])
            near = [p.u for p in own if p.mode == mode[i] or p.corner is not None]
            near += [solution.u[j] for j in tried if cases[j] is case and mode[j] == mode[i]]
            far = max(distance[i], gap[i]) > self.least(case) + 3
            if not self.kinks or far or any(norm(u - other) < 0.5 for other in near):
                continue
            self.kinks -= 1
            tried.append(int(i))
            known = len(own)
            self.corner(case, int(mode[i]), u)
            # A posterior's map stalls descents where there is no kink, and makes each step dear.
            if self.problem.update is not None and len(self.found.get(case.key, [])) == known:
                self.kinks = max(self.kinks - 5, 0)

    def corner(self, case: Case, mode: int, start: Array) -> None:
        side = 1.0 if case.safe else -1.0

        def surface(u: Array) -> tuple[Array, Array]:
            g, gradient, _ = self.problem.gradient(u, case.t, case.on, mode)
            return side * g, side * gradient

        own = self.found.get(case.key, [])
        reach = min(self.least(case) + 4, FAR)

        def pointless(u: Array) -> bool:
            return bool(norm(u) > reach or any(norm(u - p.u) < 0.15 for p in own))

        corner = corner_point(surface, start, self.rng, pointless)
        if corner is not None and len(corner.alphas):
            direction, distance = unit(corner.u)
            kink = corner if len(corner.alphas) > 1 else None
            self.keep(case, mode, corner.u, side * direction, side * float(distance), corner=kink)

    def unexplained(self, case: Case, u: Array) -> Array:
        """Those of the surface points `u` that no known point accounts for, the nearest first."""
        for point in self.found.get(case.key, []):
            u = u[~point.explains(u, 0.02)]
        return u[np.argsort(norm(u))]

    def rays(self, case: Case) -> Array:
        """Points of the surface along rays, out to where it stops mattering."""
        best = min(self.found.get(case.key, []), key=lambda p: abs(p.beta), default=None)
        lead = np.zeros(self.problem.size) if best is None else best.alpha
        directions = ray_directions(self.problem.size, lead, self.rng)
        directions = unit(directions * self.problem.layout.active(case.on[None]))[0]
        if best is None:
            radii = np.array([0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10, 13, 17, 23, 30, 37])
        else:
            radii = np.linspace(0, min(np.hypot(best.beta, 4.5), FAR), 11)[1:]

        def margin(u: Array) -> Array:
            g = self.problem.g(u, case.t, case.on)
            return g if case.safe else np.where(g > 0, -g, np.fmax(-g, 1e-300))

        return first_changes(margin, directions, radii)

    def further_starts(self, case: Case) -> list[Array]:
        """Opposite each point, beside each saddle, and at random."""
        own, size = self.found.get(case.key, []), self.problem.size
        radius = max(min((abs(p.beta) for p in own), default=3.0), 1.0)
        starts = [-p.u for p in own[:4]]
        for point in own[:4]:
            if point.stiffness < -FLAT:
                way = point.principal[1][0 if point.beta > 0 else -1]
                starts += [0.9 * point.u + sign * 0.4 * radius * way for sign in (1, -1)]
        if size > 1:
            scatter = self.rng.standard_normal((6, size))
            starts += list(radius * unit(np.vstack([scatter, -scatter]))[0])
        return starts

    def explore(self, cases: list[Case]) -> None:
        crossings = [self.rays(case) for case in cases]
        starts = [(case, SYSTEM, u) for case in cases for u in self.further_starts(case)]
        for round_ in range(3):
            for case, u in zip(cases, crossings, strict=True):
                chosen = _spread(self.unexplained(case, u), 12 * (round_ + 1))
                starts += [(case, SYSTEM, start) for start in chosen]
            known = len(self.points())
            self.descend(starts)
            starts = []
            if len(self.points()) == known:
                break
        for case, u in zip(cases, crossings, strict=True):
            self.keep_strays(case, self.unexplained(case, u))

    def keep_strays(self, case: Case, u: Array) -> None:
        """Failure that no design point accounts for, as where g jumps or is NaN."""
        for stray in _spread(u, 8):
            direction, distance = unit(stray)
            own = self.found.get(case.key, [])
            bends_round = any(
                abs(p.beta) < distance + 0.01 and p.u @ direction > 0.7 * abs(p.beta) for p in own
            )
            g, gradient, _ = self.problem.gradient(stray[None], case.t, case.on)
            # Where g is smooth, a descent from here has led to a known point.
            reach = 0.5 if abs(g[0]) < 0.02 * unit(gradient[0])[1] else 1.5
            if not bends_round and distance < self.least(case) + reach:
                side = 1.0 if case.safe else -1.0
                self.keep(
                    case, SYSTEM, stray, side * direction, side * float(distance), converged=False
                )

    def relevant(self) -> list[Point]:
        """The points that matter, the weightiest first."""
        points = self.points()
        if not points:
            return []
        upper, estimate = self.weigh(points)
        order = np.argsort(upper, kind="stable")
        dropped = np.cumsum(np.exp(upper[order] - estimate.max())) < NEGLIGIBLE
        kept = sorted(order[~dropped], key=lambda i: (-round(float(estimate[i]), 6), i))
        return [points[i] for i in kept]


def _nearest(margins: Array) -> Array:
    return np.argsort(margins.mean(axis=0) / margins.std(axis=0))[:_MODES]


def _spread(u: Array, count: int) -> list[Array]:
    """Up to `count` rows of `u`, in order, skipping those close to one already taken."""
    chosen: list[Array] = []
    while len(u) and len(chosen) < count:
        chosen.append(u[0])
        u = u[norm(u - u[0]) > max(0.3, 0.35 * float(norm(u[0])))]
    return chosen


def find_design_points(
    problem: Problem,
    times: Array,
    weigh: Weigh = at_an_instant,
    hints: list[Point] | None = None,
    earlier: DesignPointSet | None = None,
    rough: bool = False,
) -> DesignPointSet:
    """Search at each of `times`, going on from `earlier`. `hints` are further places to start.

    `rough` points are good enough to aim a sampler.
    """
    search = _Search(problem, weigh, rough)
    cases, done = cases_at(problem, times), earlier.searched if earlier else {}
    if not problem.size:
        return DesignPointSet([], cases)
    search.found = {key: list(own) for key, own in done.items() if own}
    origin, fresh = np.zeros(problem.size), [case for case in cases if case.key not in done]
    starts = [(case, mode, origin) for case in fresh for mode in search.modes(case)]
    alike: dict[bytes, list[Case]] = {}
    for case in cases if hints else ():
        alike.setdefault(case.on.tobytes(), []).append(case)
    starts += [(c, h.mode, h.u) for h in hints or [] for c in alike.get(h.case[1], [])]
    search.descend(starts)
    search.descend_branches(fresh)
    rank = {p.case: i for i, p in reversed(list(enumerate(search.relevant())))}

    def priority(case: Case) -> tuple[float, float]:
        unknown = case.key not in search.found
        return rank.get(case.key, _EXPLORED / 2 if unknown else np.inf), -case.chance

    chosen = sorted(cases, key=priority)[: max(8, min(_EXPLORED, 4000 // problem.size))]
    news = [c for c in chosen if c.key not in done or search.found.get(c.key, []) != done[c.key]]
    search.explore(news)
    searched = {case.key: search.found.get(case.key, []) for case in cases}
    return DesignPointSet(
        search.relevant(), [c for c in cases if not searched[c.key]], [], searched
    )
