"""The gradient of a first-order measure of failure in the design, with no search repeated for it.

A measure of `first_order` is a formula of design points, each at u = beta alpha in standard normal
space. It is found at a design x by solving for those points once. Its gradient needs to know how
each point moves with x, and that follows from the Kuhn-Tucker conditions that the point satisfies
(Rackwitz 2000, equation 80):

    g(u, x) = 0,    alpha = -grad g / |grad g|,    u = beta alpha.

Let a small step in x change g by dg, and its gradient in u by d(grad g), both with u held still.
Let B = Hessian of g / |grad g|, and let P = I - alpha alpha^T project on the tangent plane.
Differentiating the three conditions gives

    d beta = dg / |grad g|,
    (I + beta P B P) d alpha = -P (d(grad g) / |grad g| + B alpha d beta).

So the plane shifts by the change of g. It turns because the gradient does, both at the old point
and on the way to the new one; and a curved surface turns it further as the point slides along. The
turn matters since alpha says how the scatter is shared between R and the loads, which sets the
rates.

The formula itself is cheap. It is differentiated by a central difference, with each point moved by
half of (d beta, d alpha) to either side. That also takes in whatever else x changes, such as a
load's rate or the discount.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point, rated
from tvreliab.instant.solver import nearest_points, surface_of
from tvreliab.lifecycle.designs import LONGEST_STEP, Space, Step
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit

LEAST_MEASURE = 1e-250  # stands for zero, so that a measure always has a logarithm

_TOLERANCE = 1e-7  # in u; ten times finer than usual, since the optimiser compares close designs
_ITERATIONS = 60  # half the usual number, since each search starts near its answer
_OUT_OF_REACH = 30.0  # the beta of a point that cannot fail; Phi(-30) is still above LEAST_MEASURE
_NEAR_THE_SURFACE = 0.5  # in u: an unconverged search that ends so near still gives a usable beta
_MOST_VARIABLES_TO_TURN = 150  # with more, alpha is held: a Hessian for every point costs too much
# Along a ridge of design points, 1 + beta * curvature is zero, and the turn has no unique answer.
# Directions in which it is below this share of its largest value are left out.
_RIDGE = 1e-4

# Nearly all of a life's failures come while beta falls from 2.5 to -2.5. A formula is smooth in the
# design only if its times follow that fall, so an interval in which beta moves by more is halved.
_BULK_BETA, _LARGEST_BETA_STEP = 2.5, 0.75
_MOST_HALVINGS = 8  # a sudden failure would never be resolved

# The test of a gradient, by a step that changes the measure by a factor e, or is the longest
# one. Where the log of the measure bends one way, its change lies between those that the gradients
# at the two ends predict. A miss counts if it is a twentieth of the change, and could move a cost.
_TEST_CHANGE = 1.0
_MISSED_SHARE, _MISSED_LOG = 0.05, 0.001

# (the design point of each branch at each time, those times, the design x) -> a measure
Formula = Callable[[list[Point], Array, Array], float]


class LogMeasure(NamedTuple):
    """The logarithm of a measure, and the gradient (size,) of that logarithm in the design x."""

    log: float
    gradient: Array


class _Solved(NamedTuple):
    """N design points as arrays: each branch at each time, branch by branch."""

    t: Array  # (N,)
    on: Array  # (N, switches): which intermittent loads are on
    mode: Array  # (N,): which element of g fails
    u: Array  # (N, variables)
    alpha: Array  # (N, variables)
    beta: Array  # (N,)
    converged: Array  # (N,): whether the Kuhn-Tucker conditions hold, within reach


class _Curvature(NamedTuple):
    """The matrices of the equation for d alpha, each (N, variables, variables)."""

    projection: Array  # P
    hessian: Array  # B
    inverse: Array  # of I + beta P B P


def _curvature(problem: Problem, solved: _Solved, gradient_norm: Array) -> _Curvature:
    identity = np.eye(problem.size)
    projection = identity - solved.alpha[:, :, None] * solved.alpha[:, None, :]
    hessian = problem.hessian(solved.u, solved.t, solved.on, solved.mode, identity)
    hessian = np.nan_to_num(ratio(hessian, gradient_norm[:, None, None]))
    stiffness = identity + solved.beta[:, None, None] * projection @ hessian @ projection
    return _Curvature(projection, hessian, np.linalg.pinv(stiffness, _RIDGE))


def _movement(
    solved: _Solved,
    gradient_norm: Array,
    curvature: _Curvature | None,
    up: Problem,
    down: Problem,
) -> tuple[Array, Array]:
    """d beta (N,) and d alpha (N, variables), from the problem `down` to the problem `up`."""
    above = up.gradient(solved.u, solved.t, solved.on, solved.mode)
    below = down.gradient(solved.u, solved.t, solved.on, solved.mode)
    d_beta = np.nan_to_num(ratio(above.g - below.g, gradient_norm))
    d_beta = np.where(np.abs(solved.beta) < _OUT_OF_REACH, d_beta, 0.0)
    if curvature is None:
        return d_beta, np.zeros(solved.u.shape)

    def times(matrices: Array, vectors: Array) -> Array:
        return dot(matrices, vectors[:, None])

    at_the_point = np.nan_to_num(ratio(above.du - below.du, gradient_norm[:, None]))
    on_the_way = d_beta[:, None] * times(curvature.hessian, solved.alpha)
    d_alpha = -times(curvature.inverse, times(curvature.projection, at_the_point + on_the_way))
    return d_beta, np.where(solved.converged[:, None], d_alpha, 0.0)


@dataclass
class FirstOrderMeasure:
    """A `formula` of design points, as a differentiable function of the design.

    The caller sets `branches`, one design point for each way to fail, and the `times` at which each
    is solved for. Those points only start the searches; no new way to fail is looked for here. All
    evaluations of g are counted on `problem`.
    """

    problem: Problem
    space: Space
    formula: Formula
    times: Array
    branches: list[Point] = field(default_factory=list)
    _last_u: Array | None = None  # the solutions at the last design, which is usually close by

    def _solve(self, problem: Problem) -> _Solved:
        """Find each branch's design point at each time, in the `problem` of one design."""
        count = len(self.times)
        t = np.tile(self.times, len(self.branches))
        on = np.repeat([branch.on for branch in self.branches], count, axis=0)
        mode = np.repeat([branch.mode for branch in self.branches], count)
        branch_u = np.repeat([branch.u for branch in self.branches], count, axis=0)

        # A search that fails from the last solution is tried again from the branch's own point.
        starts = [branch_u]
        if self._last_u is not None and self._last_u.shape == branch_u.shape:
            starts.insert(0, self._last_u)
        u, alpha = np.empty_like(branch_u), np.empty_like(branch_u)
        gap = np.zeros(len(t))  # g / |grad g|, the distance that is left to the surface
        converged = np.zeros(len(t), dtype=bool)
        for start in starts:
            rows = np.flatnonzero(~converged)
            if not len(rows):
                break
            surface = surface_of(problem, t[rows], on[rows], mode[rows])
            solution = nearest_points(
                surface, start[rows], tolerance=_TOLERANCE, iterations=_ITERATIONS
            )
            u[rows], alpha[rows] = solution.u, solution.alpha
            gap[rows], converged[rows] = solution.gap, solution.converged
        self._last_u = np.where(converged[:, None], u, branch_u)

        # Where no surface was reached, the state is surely safe or surely failed, as the origin is.
        sign = np.where(problem.g(0 * u, t, on, mode) > 0, 1.0, -1.0)
        reached = np.abs(gap) < _NEAR_THE_SURFACE
        beta = sign * np.where(reached, np.minimum(norm(u), _OUT_OF_REACH), _OUT_OF_REACH)
        return _Solved(t, on, mode, u, alpha, beta, converged & (norm(u) < _OUT_OF_REACH))

    def resolve_lives(self, x: Array) -> None:
        """Add `times` for a life with little scatter: at the design `x`, and a step each way."""
        count = len(self.times)
        if self.branches:
            self._resolve_life(x)
        if len(self.times) > count:
            for step in self.space.steps(x, LONGEST_STEP):
                self._resolve_life(step.up)
                self._resolve_life(step.down)

    def _resolve_life(self, x: Array) -> None:
        problem = self.space.problem(self.problem, x)
        last_u = self._last_u
        for _ in range(_MOST_HALVINGS):
            beta = self._solve(problem).beta.reshape(len(self.branches), -1)
            steps = np.abs(np.diff(beta.clip(-_BULK_BETA, _BULK_BETA))).max(axis=0)
            middles = 0.5 * (self.times[1:] + self.times[:-1])[steps > _LARGEST_BETA_STEP]
            if not len(middles):
                break
            self.times = np.union1d(self.times, middles)
        self._last_u = last_u
        self.problem.evaluations += problem.evaluations

    def _log_measure(self, problem: Problem, x: Array, alpha: Array, beta: Array) -> float:
        """The log of the formula at the design `x`, with its points at u = beta alpha."""
        cases = [(branch, t) for branch in self.branches for t in self.times]
        points = [
            replace(branch, problem=problem, t=t, u=distance * way, alpha=way, beta=distance)
            for (branch, t), way, distance in zip(cases, alpha, beta, strict=True)
        ]
        # `rated` renews the chance of each combination of loads, which the design may change.
        measure = self.formula(rated(points), self.times, x)
        return float(np.log(max(measure, LEAST_MEASURE)))

    def _derivative(
        self, solved: _Solved, gradient_norm: Array, curvature: _Curvature | None, step: Step
    ) -> float:
        """The central difference of the log of the measure over one `step` of the design."""
        up = self.space.problem(self.problem, step.up)
        down = self.space.problem(self.problem, step.down)
        d_beta, d_alpha = _movement(solved, gradient_norm, curvature, up, down)
        alpha, beta = solved.alpha, solved.beta
        above = self._log_measure(up, step.up, alpha + 0.5 * d_alpha, beta + 0.5 * d_beta)
        below = self._log_measure(down, step.down, alpha - 0.5 * d_alpha, beta - 0.5 * d_beta)
        self.problem.evaluations += up.evaluations + down.evaluations
        return (above - below) / step.width

    def __call__(self, x: Array) -> LogMeasure:
        """The measure at the design `x`, a point of the unit box."""
        if not self.branches:
            return LogMeasure(float(np.log(LEAST_MEASURE)), np.zeros(len(x)))
        problem = self.space.problem(self.problem, x)
        solved = self._solve(problem)
        _, gradient_norm = unit(problem.gradient(solved.u, solved.t, solved.on, solved.mode).du)
        curvature = None
        if problem.size <= _MOST_VARIABLES_TO_TURN:
            curvature = _curvature(problem, solved, gradient_norm)
        gradient = np.array(
            [
                self._derivative(solved, gradient_norm, curvature, step)
                for step in self.space.steps(x)
            ]
        )
        self.problem.evaluations += problem.evaluations
        return LogMeasure(self._log_measure(problem, x, solved.alpha, solved.beta), gradient)

    def follows_its_gradient(self, x: Array) -> bool:
        """Whether the measure changes as its gradient says, for a step to each side of `x`.

        It does not where the design moves a step of g in time, or where a life has so little
        scatter that the step takes it beyond the `times` that resolve it.
        """
        here = self(x)
        for k, step in enumerate(self.space.wide_steps(x, here.gradient, _TEST_CHANGE)):
            for beside in (step.up, step.down):
                there = self(beside)
                change = there.log - here.log
                ends = np.array([here.gradient[k], there.gradient[k]]) * (beside[k] - x[k])
                missed = max(ends.min() - change, change - ends.max())
                if missed > _MISSED_SHARE * abs(change) + _MISSED_LOG:
                    return False
        return True
