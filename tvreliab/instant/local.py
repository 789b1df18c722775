"""One descent for each failure mode, with as few evaluations as can be, and no further search.

The descent takes the steps of `solver.py`, which explains them, and uses its constants. It is a
second solver for three reasons. It asks for a gradient only where a step is taken, whereas the
batched one asks at every trial, and an external function's gradient costs a call for each input. It
allows for the noise of finite differences. And on a single row, plain floats avoid most of the
batched solver's overhead, which would be most of the time of a local FORM.
"""

from collections.abc import Callable
from math import isfinite, sqrt
from typing import NamedTuple

import numpy as np

from tvreliab.calls.session import current
from tvreliab.errors import ConvergenceError
from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.cases import Case, cases_at
from tvreliab.instant.points import Point
from tvreliab.instant.search import DesignPointSet
from tvreliab.instant.solver import (
    BACKTRACKING,
    LEAST_STIFFNESS,
    LEAST_TANGENTIAL_SHARE,
    LONGEST_STEP,
    MEMORY,
    PENALTY,
    SUFFICIENT_DECREASE,
)
from tvreliab.instant.undefined import refuse_undefined_median
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.normal import FAR

# u (size,) -> g, and a function that gives its gradient if that turns out to be needed
LazySurface = Callable[[Array], tuple[float, Callable[[], Array]]]

# On the gap and on the tangential part of u. Beta's own error is of second order in them.
TOLERANCE = 1e-4
_COSTLY_TOLERANCE = 1e-3  # one-sided differences give few digits, and each step costs calls
_MOST_STEPS = 100  # only a safeguard: a descent that converges needs far fewer
_SQUARABLE = (1e-150, 1e150)  # a length outside this range overflows or underflows when squared
_ROUNDING_OF_BETA = 1e-6  # a surface through the origin may come out with the wrong sign

# Finite differences misjudge a short step by as much as it is expected to gain. In tolerances:
_SHORT_STEP = 10  # a step below this is short, and a stall this near the solution is accepted
_MERIT_NOISE = 3  # a short step may raise the merit by this, times its length

# Where a costly function is noisy, the descent is tried again with differences this many times
# longer, until they pass the limit. That makes two more tries.
_COARSENING = 12
_COARSEST = 100

# A mode is left out if its index, linearised at the origin, is above twice the least one plus this.
# The margin is wide because that index may be far from the true one.
_INDEX_MARGIN = 2.5


class _Result(NamedTuple):
    u: Array
    alpha: Array
    beta: float
    gradient_norm: float


class _Pair(NamedTuple):
    """A tangential step s, the change y of the Lagrangian's gradient over it, and s . y."""

    s: Array
    y: Array
    sy: float


def _updated(memory: list[_Pair], move: Array, change: Array, alpha: Array) -> list[_Pair]:
    """With the newest pair first, if the `move` went far enough along the surface to give one."""
    s = move - (move @ alpha) * alpha
    y = change - (change @ alpha) * alpha
    square = float(s @ s)
    sy = float(s @ y)
    if not square > LEAST_TANGENTIAL_SHARE * (move @ move):
        return memory
    y += max(LEAST_STIFFNESS - sy / square, 0.0) * s
    return [_Pair(s, y, max(sy, LEAST_STIFFNESS * square)), *memory[: MEMORY - 1]]


def _inverse_hessian_times(memory: list[_Pair], vector: Array, alpha: Array) -> Array:
    """The two-loop recursion of limited-memory BFGS, with its result in the tangent plane."""
    if not memory:
        return vector
    factors = []
    for s, y, sy in memory:
        factors.append((s @ vector) / sy)
        vector = vector - factors[-1] * y
    newest = memory[0]
    vector = vector * (newest.sy / (newest.y @ newest.y))
    for (s, y, sy), factor in zip(memory[::-1], factors[::-1], strict=True):
        vector = vector + (factor - (y @ vector) / sy) * s
    return vector - (vector @ alpha) * alpha


def _length(vector: Array) -> float:
    length = sqrt(vector @ vector)
    return length if _SQUARABLE[0] < length < _SQUARABLE[1] else float(unit(vector)[1])


def _lowers_merit(
    u: Array, move: Array, multiplier: float, gap: float, new_gap: float, tolerance: float
) -> bool:
    """Whether the move lowers `solver.py`'s merit enough, allowing for noise if it is short."""
    square = float(move @ move)
    of_the_gap = (multiplier + 0.5 * PENALTY * (new_gap + gap)) * (new_gap - gap)
    change = u @ move + 0.5 * square + of_the_gap
    is_short = square < _SHORT_STEP**2 * tolerance**2
    noise = _MERIT_NOISE * tolerance * sqrt(square) if is_short else 0.0
    return bool(change < noise - SUFFICIENT_DECREASE * square)


def _descent(surface: LazySurface, u: Array, tolerance: float) -> _Result | None:
    """The design point that is reached from `u`, or None if the descent stalls or runs off."""
    g, gradient_here = surface(u)
    memory: list[_Pair] = []
    last: tuple[Array, Array] | None = None  # the last move, and the gradient before it
    for _ in range(_MOST_STEPS):
        gradient = gradient_here()
        gradient_norm = _length(gradient)
        if not (gradient_norm > 0 and isfinite(g / gradient_norm)):
            return None
        alpha = gradient / -gradient_norm
        gap = g / gradient_norm
        multiplier = float(u @ alpha)
        tangential = u - multiplier * alpha
        residual = max(abs(gap), sqrt(tangential @ tangential))
        result = _Result(u, alpha, multiplier + gap, gradient_norm)
        if residual < tolerance:
            return result

        if last is not None:
            move, gradient_before = last
            change = move + (multiplier / gradient_norm) * (gradient - gradient_before)
            memory = _updated(memory, move, change, alpha)
        move = gap * alpha - _inverse_hessian_times(memory, tangential, alpha)
        move *= min(1.0, (LONGEST_STEP + 0.5 * abs(multiplier)) / sqrt(move @ move))
        while True:
            g, gradient_here = surface(u + move)
            if _lowers_merit(u, move, multiplier, gap, g / gradient_norm, tolerance):
                break
            if move @ move < tolerance**2:
                return result if residual < _SHORT_STEP * tolerance else None
            move *= BACKTRACKING
        u = u + move
        last = move, gradient
        if abs(multiplier) > FAR:
            break
    return None


def point_from(problem: Problem, case: Case, mode: int, start: Array) -> Point | None:
    """The design point of one mode that a descent from `start` reaches, if it reaches one."""
    t = np.array([case.t])
    on = case.on[None]
    costly = bool(problem.compiled.externals)

    def surface(u: Array) -> tuple[float, Callable[[], Array]]:
        if costly:
            g = problem.g(u[None], t, on, mode)[0]
            return float(g), lambda: problem.gradient(u[None], t, on, mode).du[0]
        both = problem.gradient(u[None], t, on, mode)  # one run of the graph gives both
        return float(both.g[0]), lambda: both.du[0]

    session = current()
    session.one_sided = costly
    session.coarseness = 1.0
    result = _descent(surface, start, _COSTLY_TOLERANCE if costly else TOLERANCE)
    while costly and result is None and session.coarseness < _COARSEST:
        session.coarseness *= _COARSENING
        result = _descent(surface, start, _COSTLY_TOLERANCE * sqrt(session.coarseness))
    if result is None or case.side * result.beta < -_ROUNDING_OF_BETA:
        return None
    point = Point(
        problem,
        case.t,
        case.on,
        mode,
        result.u,
        result.alpha,
        beta=float(np.copysign(result.beta, case.side)),
        chance=case.chance_at(problem, result.u),
        steepness=result.gradient_norm,
    )
    return point.tilted()


def _modes(problem: Problem, case: Case) -> list[int]:
    """The members of the series system that may matter, judged by their planes at the origin."""
    count = len(problem.layout.modes)
    if count == 1:
        return [0]
    if not case.safe:
        return [SYSTEM]
    current().one_sided = bool(problem.compiled.externals)
    g, du, _ = problem.gradient(np.zeros((count, problem.size)), case.t, case.on, np.arange(count))
    index = g / unit(du)[1]
    near = np.flatnonzero(index < 2 * index.min() + _INDEX_MARGIN)
    return near.tolist() if len(near) else [SYSTEM]


def local_design_points(problem: Problem, t: float) -> DesignPointSet:
    """One descent from the origin for each mode and each combination of loads at the time `t`."""
    points: list[Point] = []
    blank = []
    for case in cases_at(problem, np.array([t])):
        origin = np.zeros(problem.size)
        attempts = [point_from(problem, case, mode, origin) for mode in _modes(problem, case)]
        reached = [point for point in attempts if point is not None]
        # With few loads on, failure may be out of reach; with all of them it must not be.
        out_of_reach = case.safe and not case.on.all() and not reached
        if len(reached) < len(attempts) and not out_of_reach:
            refuse_undefined_median(problem, np.array([t]))
            raise ConvergenceError(
                "The descent from the medians found no design point: g may be flat, NaN or kinked "
                "on the way. Leave search at 'global'."
            )
        points += reached
        if not reached:
            blank.append(case)
    return DesignPointSet(sorted(points, key=lambda point: -point.log_probability), blank)
