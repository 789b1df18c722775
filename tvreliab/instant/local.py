"""One descent for each failure mode, with as few evaluations as can be, and no further search.

It takes the steps of `solver.nearest_points`, for a single row and without that one's overhead.
"""

from collections.abc import Callable
from math import isfinite, sqrt

import numpy as np

from tvreliab.calls.session import current
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.points import Point
from tvreliab.instant.search import Case, DesignPointSet, cases_at
from tvreliab.instant.solver import PENALTY
from tvreliab.instant.undefined import refuse_undefined_median
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.normal import FAR

_BEYOND = 2.5  # a mode whose linearised index is this much above the least one is left out


def _descent(
    surface: Callable[[Array], tuple[float, Callable[[], Array]]], u: Array, tolerance: float
) -> tuple[Array, Array, float, float] | None:
    """(u, alpha, beta, |grad g|). `surface` gives g, and a function for its gradient."""
    (g, slope), memory = surface(u), list[tuple[Array, Array, float]]()
    move, before = None, u
    for _ in range(100):
        gradient = slope()
        length = sqrt(gradient @ gradient)
        if not 1e-150 < length < 1e150:
            length = float(unit(gradient)[1])
        if not (length > 0 and isfinite(g / length)):
            return None
        alpha, gap = gradient / -length, g / length
        along = float(u @ alpha)
        off = u - along * alpha
        missed = max(abs(gap), sqrt(off @ off))
        if missed < tolerance:
            return u, alpha, along + gap, length
        if move is not None:
            s = move - (move @ alpha) * alpha
            y = move + (along / length) * (gradient - before)
            y -= (y @ alpha) * alpha
            square, product = float(s @ s), float(s @ y)
            if square > 0.25 * (move @ move):
                y += max(0.05 - product / square, 0.0) * s
                memory = [(s, y, max(product, 0.05 * square)), *memory[:5]]
        if memory:
            weights = []
            for s, y, product in memory:
                weights.append((s @ off) / product)
                off = off - weights[-1] * y
            off = off * (memory[0][2] / (memory[0][1] @ memory[0][1]))
            for (s, y, product), weight in zip(memory[::-1], weights[::-1], strict=True):
                off = off + (weight - (y @ off) / product) * s
            off -= (off @ alpha) * alpha
        move, before = gap * alpha - off, gradient
        move *= min(1.0, (5.0 + 0.5 * abs(along)) / sqrt(move @ move))
        while True:
            g, slope = surface(u + move)
            new, square = g / length, float(move @ move)
            gain = u @ move + 0.5 * square + (along + 0.5 * PENALTY * (new + gap)) * (new - gap)
            # Finite differences misjudge a short step, by as much as it is expected to gain.
            if gain < 3 * tolerance * sqrt(square) * (square < 100 * tolerance**2) - 1e-3 * square:
                break
            if square < tolerance**2:
                return (u, alpha, along + gap, length) if missed < 10 * tolerance else None
            move *= 0.35
        u = u + move
        if abs(along) > FAR:
            break
    return None


def point_from(problem: Problem, case: Case, mode: int, start: Array) -> Point | None:
    """Where a costly function is noisy, the descent is tried again with longer differences."""
    t, on, session = np.array([case.t]), case.on[None], current()
    costly = bool(problem.compiled.externals)

    def surface(u: Array) -> tuple[float, Callable[[], Array]]:
        if costly:
            g = problem.g(u[None], t, on, mode)[0]
            return float(g), lambda: problem.gradient(u[None], t, on, mode).du[0]
        own = problem.gradient(u[None], t, on, mode)
        return float(own.g[0]), lambda: own.du[0]

    session.one_sided, session.coarseness = costly, 1.0
    found = _descent(surface, start, 1e-3 if costly else 1e-4)
    while costly and found is None and session.coarseness < 100:
        session.coarseness *= 12
        found = _descent(surface, start, 1e-3 * sqrt(session.coarseness))
    if found is None or (found[2] if case.safe else -found[2]) < -1e-6:
        return None
    u, alpha, beta, length = found
    chance = case.chance
    if problem.layout.rate_sources:
        chance = problem.rates(u[None], case.t).chance(on)[0]
    beta = float(np.copysign(beta, 1.0 if case.safe else -1.0))
    return Point(problem, case.t, case.on, mode, u, alpha, beta, chance, steepness=length).tilted()


def _modes(problem: Problem, case: Case) -> list[int]:
    count = len(problem.layout.modes)
    if count == 1 or not case.safe:
        return [0 if count == 1 else SYSTEM]
    current().one_sided = bool(problem.compiled.externals)
    g, du, _ = problem.gradient(np.zeros((count, problem.size)), case.t, case.on, np.arange(count))
    length = unit(du)[1]
    index = g / length
    near = np.flatnonzero(index < 2 * index.min() + _BEYOND)
    return near.tolist() if len(near) else [SYSTEM]


def local_design_points(problem: Problem, t: float) -> DesignPointSet:
    points, blank = [], []
    for case in cases_at(problem, np.array([t])):
        origin = np.zeros(problem.size)
        found = [point_from(problem, case, mode, origin) for mode in _modes(problem, case)]
        points += [point for point in found if point is not None]
        # With few loads on, failure may be out of reach; with all of them it must not be.
        if None in found and (case.on.all() or not case.safe or any(found)):
            refuse_undefined_median(problem, np.array([t]))
            raise ConvergenceError(
                "The descent from the medians found no design point: g may be flat, NaN or kinked "
                "on the way. Leave search at 'global'."
            )
        blank += [case] * (not any(found))
    return DesignPointSet(sorted(points, key=lambda point: -point.log_probability), blank)
