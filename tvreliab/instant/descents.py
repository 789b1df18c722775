"""Descend from given starts, and keep the distinct design points that the descents reach.

`search.py` decides where to start. Here all the starts go to `solver.nearest_points` as one batch.
Each result is checked to be a true crossing from safety into failure, and descents that stall are
finished by `kinks.corner_point`. Distances are in standard deviations of normal space.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.instant.cases import Case, CaseKey
from tvreliab.instant.kinks import Corner, corner_point
from tvreliab.instant.points import Point
from tvreliab.instant.solver import Solution, nearest_points, surface_of
from tvreliab.numeric.arrays import BATCH_VALUES, Array, chunks, dot, norm, unit
from tvreliab.numeric.normal import FAR

# A point that only aims a sampler needs few digits, and is not worth a long descent.
_ROUGH_TOLERANCE = 5e-4
_ROUGH_ITERATIONS = 30

# Two points this near, in place and in beta, have nearly the same half-space, and count as one.
SAME_PLACE = 0.2
_SAME_BETA = 0.05
_WEIGHT_SAMPLES = 128  # for a posterior's weight: enough to rank points, and FORM takes more later

_ROUNDING_OF_BETA = 1e-9  # a surface through the origin may come out with the wrong sign
_CROSSING_PROBE = 1e-4  # g is tested this far to each side: beyond the gap that a descent leaves
_TIE_BREAK = 1e-7  # a move that breaks an exact tie, and turns no smooth normal noticeably
_SAME_NORMAL = 0.999  # the cosine of 2.6 degrees

# Gradient sampling is dear, so it is rationed, and kept for stalled descents that may matter.
_KINK_ATTEMPTS = 24
_PENALTY_WITH_A_POSTERIOR = 5  # further attempts that are forfeited by one that finds nothing
_STALLED_GAP = 3  # a descent that stalls further from the surface has not met a kink of it
_STALLED_GAP_IF_KINKED = 8  # between parallel members, one stalls as soon as it meets their ridge
_STALLED_BEYOND_NEAREST = 3  # a point so much further out has under 0.3% of the probability
_WANDERED_BEYOND_NEAREST = 4  # an attempt may stray a little further before it is given up
_SAME_STALL = 0.5  # a stall this near a known point or an earlier attempt would lead there again
_ARRIVED_AT_KNOWN = 0.15  # within `SAME_PLACE`, so its result would not be kept


class Start(NamedTuple):
    """Where a descent begins. `mode` is a member of the series system, or `SYSTEM` for g itself."""

    case: Case
    mode: int
    u: Array


class Descents:
    """The points found so far, by case, and the means to add to them.

    Kinks are pursued only near the nearest known failure. That is taken from `reference` if it is
    given, and otherwise from the points found here.
    """

    def __init__(self, problem: Problem, rough: bool, reference: "Descents | None" = None) -> None:
        self.problem = problem
        self.rough = rough
        self.rng = np.random.default_rng(0)  # the search is the same in every run
        self.by_case: dict[CaseKey, list[Point]] = {}
        self._reference = reference
        self._kink_attempts_left = _KINK_ATTEMPTS

    def points_of(self, case: Case) -> list[Point]:
        return self.by_case.get(case.key, [])

    def all_points(self) -> list[Point]:
        return [point for points in self.by_case.values() for point in points]

    def nearest_distance(self, case: Case) -> float:
        """The distance of the nearest point of the surface that is known so far."""
        known = (self._reference or self).points_of(case)
        return min((abs(point.beta) for point in known), default=FAR)

    def keep(
        self,
        case: Case,
        mode: int,
        u: Array,
        alpha: Array,
        beta: float,
        *,
        converged: bool = True,
        corner: Corner | None = None,
    ) -> None:
        """Add a point, unless it repeats a known one."""
        known = self.by_case.setdefault(case.key, [])
        if all(norm(u - p.u) > SAME_PLACE or abs(beta - p.beta) > _SAME_BETA for p in known):
            chance = case.chance_at(self.problem, u)
            point = Point(
                self.problem, case.t, case.on, mode, u, alpha, beta, chance, converged, corner
            )
            known.append(point.tilted().weighed(_WEIGHT_SAMPLES))

    def descend(self, starts: list[Start]) -> None:
        """Solve from each start, and keep the new points."""
        # The solver holds many arrays of the batch's size, so this is half a usual batch.
        for batch in chunks(len(starts), BATCH_VALUES // 2 // self.problem.size):
            self._descend_together(starts[batch])

    def _descend_together(self, starts: list[Start]) -> None:
        """Solve one batch, keep its valid points from the nearest outwards, and try the stalls."""
        t = np.array([start.case.t for start in starts])
        on = np.array([start.case.on for start in starts])
        mode = np.array([start.mode for start in starts])
        side = np.array([start.case.side for start in starts])
        # The variables of a load that is off have no effect, so they belong at zero.
        u = np.array([start.u for start in starts]) * self.problem.layout.active(on)
        surface = surface_of(self.problem, t, on, mode)
        if self.rough:
            solution = nearest_points(
                surface, u, tolerance=_ROUGH_TOLERANCE, iterations=_ROUGH_ITERATIONS
            )
        else:
            solution = nearest_points(surface, u)

        # A surface that faces away from the origin, or only touches zero, bounds no design point.
        beta = solution.beta
        valid = solution.converged & (side * beta > -_ROUNDING_OF_BETA) & (np.abs(beta) < FAR)
        probe = _CROSSING_PROBE * solution.alpha
        valid &= self.problem.g(solution.u - probe, t, on, mode) > 0
        valid &= self.problem.g(solution.u + probe, t, on, mode) <= 0
        tied = self._on_a_tie(solution, t, on, mode, valid)

        for i in sorted(np.flatnonzero(valid & ~tied), key=lambda i: abs(beta[i])):
            alpha = solution.alpha[i]
            signed_beta = float(np.copysign(beta[i], side[i]))
            self.keep(starts[i].case, int(mode[i]), signed_beta * alpha, alpha, signed_beta)
        self._finish_stalled(starts, solution, stalled=~solution.converged | tied)

    def _on_a_tie(
        self, solution: Solution, t: Array, on: Array, mode: Array, valid: Array
    ) -> Array:
        """Which of the `valid` rows lie on a corner that passes for a plane.

        Where equal members tie, g's gradient is the sum of theirs. A tiny move, unequal in every
        variable, breaks the tie, and the normal then jumps.
        """
        tied = np.zeros(len(valid), dtype=bool)
        rows = np.flatnonzero(valid)
        if len(rows) and self.problem.compiled.kinked:
            aside = solution.u[rows] + _TIE_BREAK * np.cos(np.arange(self.problem.size))
            gradient = self.problem.gradient(aside, t[rows], on[rows], mode[rows]).du
            tied[rows] = dot(unit(-gradient)[0], solution.alpha[rows]) < _SAME_NORMAL
        return tied

    def _finish_stalled(self, starts: list[Start], solution: Solution, stalled: Array) -> None:
        """Descents that stalled near the surface have probably met a kink. The nearest go first."""
        distance = norm(solution.u)
        gap = np.abs(solution.gap)
        largest_gap = _STALLED_GAP_IF_KINKED if self.problem.compiled.kinked else _STALLED_GAP
        candidates = np.flatnonzero(stalled & (gap < largest_gap) & (distance < FAR))
        tried: list[Start] = []
        for i in sorted(candidates, key=lambda i: distance[i] + gap[i]):
            stall = Start(starts[i].case, int(starts[i].mode), solution.u[i])
            reach = self.nearest_distance(stall.case) + _STALLED_BEYOND_NEAREST
            too_far = max(distance[i], gap[i]) > reach
            if not self._kink_attempts_left or too_far or self._repeats(stall, tried):
                continue
            self._kink_attempts_left -= 1
            tried.append(stall)
            count_before = len(self.points_of(stall.case))
            self.descend_to_corner(stall)
            # A posterior's map stalls descents where there is no kink, and makes each step dear.
            if self.problem.update is not None and len(self.points_of(stall.case)) == count_before:
                left = self._kink_attempts_left - _PENALTY_WITH_A_POSTERIOR
                self._kink_attempts_left = max(left, 0)

    def _repeats(self, stall: Start, tried: list[Start]) -> bool:
        """Whether it lies by a known corner, or by a known point or attempt of its own mode."""
        case, mode, u = stall
        places = [p.u for p in self.points_of(case) if p.mode == mode or p.corner is not None]
        places += [other.u for other in tried if other.case is case and other.mode == mode]
        return any(norm(u - place) < _SAME_STALL for place in places)

    def descend_to_corner(self, start: Start) -> None:
        """Descend by gradient sampling, and keep the point if there is a new one."""
        case, mode, side = start.case, start.mode, start.case.side
        known = self.points_of(case)
        reach = min(self.nearest_distance(case) + _WANDERED_BEYOND_NEAREST, FAR)

        def surface(u: Array) -> tuple[Array, Array]:
            g, gradient, _ = self.problem.gradient(u, case.t, case.on, mode)
            return side * g, side * gradient

        def pointless(u: Array) -> bool:
            return bool(norm(u) > reach or any(norm(u - p.u) < _ARRIVED_AT_KNOWN for p in known))

        corner = corner_point(surface, start.u, self.rng, pointless)
        if corner is not None and len(corner.alphas):
            direction, distance = unit(corner.u)
            kink = corner if len(corner.alphas) > 1 else None  # one piece alone is smooth
            self.keep(case, mode, corner.u, side * direction, side * float(distance), corner=kink)
