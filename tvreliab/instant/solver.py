"""The point of g = 0 nearest to the origin, for many problems at once.

Each step is Newton's towards the surface, plus a limited-memory BFGS step along it; with no memory
it is the Hasofer-Lind-Rackwitz-Fiessler step. A step is shortened until it lowers an augmented
Lagrangian. Only g / |grad g| enters, so the units of g do not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.normal import FAR

Surface = Callable[[Array, Array], tuple[Array, Array]]  # (u, rows) -> (g, gradient)
PENALTY = 10.0


class Solution(NamedTuple):
    """The last iterate of each row: `alpha` points into failure, and `gap` is g / |grad g|."""

    u: Array
    alpha: Array
    gap: Array
    converged: Array

    @property
    def beta(self) -> Array:
        """The signed distance from the origin to the plane that linearises g."""
        return dot(self.u, self.alpha) + self.gap


class _Memory:
    """The last few steps along the surface, and how the Lagrangian's gradient changed on them."""

    def __init__(self, count: int, size: int) -> None:
        self.depth = min(size - 1, 6)
        self.steps = np.zeros((count, self.depth, size))
        self.changes = np.zeros((count, self.depth, size))

    def add(self, rows: Array, step: Array, change: Array, alpha: Array) -> None:
        along, change = _tangent(step, alpha), _tangent(change, alpha)
        length = dot(along, along)
        useful = (length > 0.25 * dot(step, step)) & np.isfinite(change).all(axis=1)
        # Near a saddle the curvature is negative; a small positive one makes for a long step.
        change += np.maximum(0.05 - ratio(dot(along, change), length), 0.0)[:, None] * along
        rows = rows[useful]
        for store, new in ((self.steps, along), (self.changes, change)):
            store[rows, 1:] = store[rows, :-1]
            store[rows, 0] = new[useful]

    def solve(self, rows: Array, vector: Array) -> Array:
        s, y = self.steps[rows], self.changes[rows]
        product = dot(s, y)
        inverse = ratio(np.ones(1), product)
        depth = int((product > 0).any(axis=0).sum())
        weights = []
        for k in range(depth):
            weights.append(inverse[:, k] * dot(s[:, k], vector))
            vector = vector - weights[k][:, None] * y[:, k]
        vector = vector * ratio(product[:, 0], dot(y[:, 0], y[:, 0]), 1.0)[:, None]
        for k in reversed(range(depth)):
            vector = vector + (weights[k] - inverse[:, k] * dot(y[:, k], vector))[:, None] * s[:, k]
        return vector


def _tangent(vector: Array, alpha: Array) -> Array:
    return vector - dot(vector, alpha)[:, None] * alpha


def surface_of(problem: Problem, t: Array, on: Array, mode: Array) -> Surface:
    """The problem's own surface, with a time, a combination and a mode for each row."""
    return lambda u, rows: problem.gradient(u, t[rows], on[rows], mode[rows])[:2]


def nearest_points(
    surface: Surface, start: Array, *, tolerance: float = 1e-6, iterations: int = 120
) -> Solution:
    """Iterate from each row of `start` (N, size). A row that stalls is returned unconverged."""
    count, size = start.shape
    u, rows = start.copy(), np.arange(count)
    g, gradient = surface(u, rows)
    alpha, length = unit(-gradient)
    gap = np.where(length > 0, g / length, np.where(g > 0, np.inf, -np.inf))
    memory = _Memory(count, size) if size > 1 else None
    step, scale = np.zeros_like(u), np.ones(count)
    converged = np.zeros(count, dtype=bool)
    alive = np.isfinite(gap)
    fresh: Array = np.flatnonzero(alive)
    for _ in range(iterations):
        off_axis = _tangent(u[fresh], alpha[fresh])
        radius = norm(u[fresh])
        close = np.abs(gap[fresh]) < 0.1 * tolerance
        converged[fresh] = close & (norm(off_axis) < tolerance * np.maximum(radius, 1.0))
        lost = (radius > FAR + 2) | ((radius > 6) & (np.abs(gap[fresh]) > 1e7))
        alive[fresh] = ~(converged[fresh] | lost)
        along = _tangent(memory.solve(fresh, off_axis), alpha[fresh]) if memory else 0.0
        step[fresh] = gap[fresh, None] * alpha[fresh] - along
        scale[fresh] = np.minimum(1.0, ratio(5.0 + 0.5 * radius, norm(step[fresh]), 1.0))

        rows = np.flatnonzero(alive)
        if not len(rows):
            break
        move = scale[rows, None] * step[rows]
        g, gradient = surface(u[rows] + move, rows)
        new_alpha, new_length = unit(-gradient)
        old, new = gap[rows], g / length[rows]
        gain = (
            dot(u[rows] + 0.5 * move, move)
            + dot(u[rows], alpha[rows]) * (new - old)
            + 0.5 * PENALTY * (new - old) * (new + old)
        )
        taken = (gain < 1e-11 - 1e-3 * dot(move, move)) & np.isfinite(g / new_length)

        refused = rows[~taken]
        scale[refused] *= 0.35
        alive[refused] = scale[refused] * norm(step[refused]) > 0.01 * tolerance
        fresh, move = rows[taken], move[taken]
        new_alpha, new_length = new_alpha[taken], new_length[taken]
        u[fresh] += move
        if memory:
            turn = new_alpha - alpha[fresh] * (length[fresh] / new_length)[:, None]
            memory.add(fresh, move, move - dot(u[fresh], new_alpha)[:, None] * turn, new_alpha)
        alpha[fresh], length[fresh], gap[fresh] = new_alpha, new_length, g[taken] / new_length
    return Solution(u, alpha, gap, converged)
