"""The point of the surface g = 0 that is nearest to the origin, for many problems at once.

This minimises |u|^2 / 2 subject to g(u) = 0, in standard normal space, where failure is g <= 0.
Each row of the arrays is a problem of its own. At an iterate u,

    alpha = -grad g / |grad g|          is the unit normal that points into failure,
    gap = g / |grad g|                  is how far the linearised surface lies along alpha,
    tangential = u - (u . alpha) alpha  is the part of u in the tangent plane.

A solution has no gap and no tangential part. The step is

    gap alpha - H tangential,

which is Newton's towards the surface and a quasi-Newton step along it. H is the limited-memory BFGS
estimate of the inverse Hessian of the Lagrangian in the tangent plane. That Hessian has the
eigenvalues 1 + beta * curvature. With H = I the step is that of Hasofer, Lind, Rackwitz and
Fiessler, which overshoots on a strongly curved surface. A step is shortened until it lowers an
augmented Lagrangian. Only ratios of g and its gradient enter, so the units of g do not matter.

The result is a stationary point of the distance. It may be a saddle, or not the nearest of several;
`search.py` deals with both. This is the solver for every smooth surface that is cheap to evaluate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.normal import FAR

# (u (n, size), rows (n,)) -> g (n,) and its gradient (n, size). Only unfinished problems are
# evaluated, and `rows` says which problem each row of u belongs to.
Surface = Callable[[Array, Array], tuple[Array, Array]]

# The line search. Lengths in normal space are in standard deviations.
PENALTY = 10.0  # on gap^2 / 2. More keeps iterates nearer the surface, but shortens steps along it.
LONGEST_STEP = 5.0  # plus half the distance from the origin: one step can reach a usual beta
SUFFICIENT_DECREASE = 1e-3  # of the merit, for each squared length of the step
BACKTRACKING = 0.35  # a refused step shrinks to this share; under a half, to need fewer trials
_ROUNDING_OF_MERIT = 1e-11  # a rise this small must not refuse the last, tiny steps

# The estimate of the Hessian.
MEMORY = 6  # steps. More would learn more curved directions, but keep outdated ones for longer.
LEAST_TANGENTIAL_SHARE = 0.25  # of a step's squared length; with less, it shows little curvature
LEAST_STIFFNESS = 0.05  # floor on 1 + beta * curvature, so a step is at most 20 times the plain one

# When to stop. The first two are shares of the tolerance.
_GAP_TOLERANCE = 0.1  # the gap changes beta in first order, and the tangential part only in second
_SHORTEST_STEP = 0.01  # a row whose step has shrunk to this has stalled, as on a kink
_LOST_RADIUS = FAR + 2  # no float holds a probability out there, and this leaves room to overshoot
# Well away from the origin, so vast a gap means that g has levelled off without reaching zero.
_PLATEAU_RADIUS = 6
_PLATEAU_GAP = 1e7


class Solution(NamedTuple):
    """The last iterate of each row: `u` and `alpha` (N, size), `gap` and `converged` (N,).

    `alpha` points into failure, and `gap` is g / |grad g|.
    """

    u: Array
    alpha: Array
    gap: Array
    converged: Array

    @property
    def beta(self) -> Array:
        """The distance to the plane that linearises g; negative if the origin lies beyond it."""
        return dot(self.u, self.alpha) + self.gap


def _tangential(vector: Array, alpha: Array) -> Array:
    return vector - dot(vector, alpha)[:, None] * alpha


class _InverseHessian:
    """H for each row, held as its last few steps and the change of gradient over each.

    Both arrays are (rows, memory, size), with the newest first and zeros where there is none yet.
    """

    def __init__(self, count: int, size: int) -> None:
        depth = min(size - 1, MEMORY)  # the tangent plane has size - 1 directions
        self.steps = np.zeros((count, depth, size))
        self.changes = np.zeros((count, depth, size))

    def update(self, rows: Array, step: Array, change: Array, alpha: Array) -> None:
        """Learn from a `step` over which the Lagrangian's gradient changed by `change`."""
        s = _tangential(step, alpha)
        y = _tangential(change, alpha)
        square = dot(s, s)
        useful = (square > LEAST_TANGENTIAL_SHARE * dot(step, step)) & np.isfinite(y).all(axis=1)
        # Near a saddle the stiffness is negative. Raising it to a small positive value keeps H
        # positive definite, and makes for a long step away from the saddle.
        stiffness = ratio(dot(s, y), square)
        y += np.maximum(LEAST_STIFFNESS - stiffness, 0.0)[:, None] * s
        rows = rows[useful]
        for history, newest in ((self.steps, s), (self.changes, y)):
            history[rows, 1:] = history[rows, :-1]
            history[rows, 0] = newest[useful]

    def times(self, rows: Array, vector: Array) -> Array:
        """H `vector` for these rows, by the two-loop recursion. With no history, H = I."""
        s, y = self.steps[rows], self.changes[rows]
        sy = dot(s, y)
        rho = ratio(np.ones(1), sy)  # zero for an empty place, which then has no effect
        depth = int((sy > 0).any(axis=0).sum())
        factors = []
        for k in range(depth):
            factors.append(rho[:, k] * dot(s[:, k], vector))
            vector = vector - factors[k][:, None] * y[:, k]
        # The newest step sets the scale of H in the directions that no step has tried.
        vector = vector * ratio(sy[:, 0], dot(y[:, 0], y[:, 0]), 1.0)[:, None]
        for k in reversed(range(depth)):
            vector = vector + (factors[k] - rho[:, k] * dot(y[:, k], vector))[:, None] * s[:, k]
        return vector


def _merit_change(u: Array, alpha: Array, move: Array, gap: Array, new_gap: Array) -> Array:
    """The change from u to u + `move` of the merit |u|^2 / 2 + lambda c + PENALTY c^2 / 2.

    c is g over |grad g| *at u*, and goes from `gap` to `new_gap`. The multiplier lambda is held at
    u . alpha, which is beta at a solution. The change is written as products of differences,
    because subtracting two merits would lose the digits that decide the last steps.
    """
    return (
        dot(u + 0.5 * move, move)
        + dot(u, alpha) * (new_gap - gap)
        + 0.5 * PENALTY * (new_gap - gap) * (new_gap + gap)
    )


class _Descents:
    """The state of all the rows. Every array has a row for each problem.

    The rows do not wait for each other's line searches. In one call of the surface, some try a new
    step while others try a shorter form of their last one.
    """

    def __init__(self, surface: Surface, start: Array, tolerance: float) -> None:
        count, size = start.shape
        self.surface = surface
        self.tolerance = tolerance
        self.u = start.copy()
        g, gradient = surface(self.u, np.arange(count))
        self.alpha, self.gradient_norm = unit(-gradient)
        gap_if_flat = np.where(g > 0, np.inf, -np.inf)
        self.gap = np.where(self.gradient_norm > 0, g / self.gradient_norm, gap_if_flat)
        # With one variable there is no tangent plane.
        self.inverse_hessian = _InverseHessian(count, size) if size > 1 else None
        self.step = np.zeros_like(self.u)
        self.fraction = np.ones(count)  # of the step, to be tried next
        self.converged = np.zeros(count, dtype=bool)
        self.active = np.isfinite(self.gap)  # neither converged nor given up

    def plan_steps(self, rows: Array) -> None:
        """For rows at a new iterate: see whether they are done, and set their next step."""
        u, alpha, gap = self.u[rows], self.alpha[rows], self.gap[rows]
        tangential = _tangential(u, alpha)
        radius = norm(u)
        on_surface = np.abs(gap) < _GAP_TOLERANCE * self.tolerance
        converged = on_surface & (norm(tangential) < self.tolerance * np.maximum(radius, 1.0))
        on_plateau = (radius > _PLATEAU_RADIUS) & (np.abs(gap) > _PLATEAU_GAP)
        self.converged[rows] = converged
        self.active[rows] = ~(converged | on_plateau | (radius > _LOST_RADIUS))

        step = gap[:, None] * alpha
        if self.inverse_hessian is not None:
            step = step - _tangential(self.inverse_hessian.times(rows, tangential), alpha)
        self.step[rows] = step
        self.fraction[rows] = np.minimum(1.0, ratio(LONGEST_STEP + 0.5 * radius, norm(step), 1.0))

    def try_steps(self) -> Array:
        """Evaluate one trial of each active row. Gives the rows that moved; the rest backtrack."""
        rows = np.flatnonzero(self.active)
        u = self.u[rows]
        move = self.fraction[rows, None] * self.step[rows]
        g, gradient = self.surface(u + move, rows)
        alpha, gradient_norm = unit(-gradient)
        gap = g / gradient_norm  # not finite where g is NaN or flat, so such a trial is refused
        change = _merit_change(
            u, self.alpha[rows], move, self.gap[rows], g / self.gradient_norm[rows]
        )
        lowered = change < _ROUNDING_OF_MERIT - SUFFICIENT_DECREASE * dot(move, move)
        taken = lowered & np.isfinite(gap)
        self._backtrack(rows[~taken])
        self._advance(rows[taken], move[taken], alpha[taken], gradient_norm[taken], gap[taken])
        return rows[taken]

    def _backtrack(self, rows: Array) -> None:
        self.fraction[rows] *= BACKTRACKING
        length = self.fraction[rows] * norm(self.step[rows])
        self.active[rows] = length > _SHORTEST_STEP * self.tolerance

    def _advance(
        self, rows: Array, move: Array, alpha: Array, gradient_norm: Array, gap: Array
    ) -> None:
        """Move these rows to their trial points, to which the other arguments belong."""
        self.u[rows] += move
        if self.inverse_hessian is not None:
            # The Lagrangian's gradient is u + lambda grad g / |grad g|, with lambda and |grad g|
            # held at their new values. `turn` is the change of -grad g over that |grad g|.
            turn = alpha - self.alpha[rows] * (self.gradient_norm[rows] / gradient_norm)[:, None]
            multiplier = dot(self.u[rows], alpha)
            self.inverse_hessian.update(rows, move, move - multiplier[:, None] * turn, alpha)
        self.alpha[rows] = alpha
        self.gradient_norm[rows] = gradient_norm
        self.gap[rows] = gap


def nearest_points(
    surface: Surface, start: Array, *, tolerance: float = 1e-6, iterations: int = 120
) -> Solution:
    """Iterate from each row of `start` (N, size), and give the last iterates.

    `tolerance` bounds the angle between u and alpha, and a tenth of it bounds the gap. `iterations`
    counts trials, including refused ones. A row is returned unconverged if it uses them all up, if
    it stalls or runs off, or if g is flat or NaN at its start. Nothing is raised for that.
    The defaults give alpha to six digits, and leave room for many refused trials.
    """
    descents = _Descents(surface, start, tolerance)
    moved: Array = np.flatnonzero(descents.active)
    for _ in range(iterations):
        descents.plan_steps(moved)
        if not descents.active.any():
            break
        moved = descents.try_steps()
    return Solution(descents.u, descents.alpha, descents.gap, descents.converged)


def surface_of(problem: Problem, t: Array, on: Array, mode: Array) -> Surface:
    """A problem's surface, with a time, the loads that are on, and a failure mode for each row."""

    def surface(u: Array, rows: Array) -> tuple[Array, Array]:
        gradient = problem.gradient(u, t[rows], on[rows], mode[rows])
        return gradient.g, gradient.du

    return surface
