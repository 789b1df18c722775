"""The shape and the motion of the failure surface at design points.

Second-order results rest on the matrix G, whose eigenvalues are 1 + beta * curvature. Along the
surface, the normal density falls off from the design point like a normal of covariance G^-1. So a
probability or a flow is 1 / sqrt(det G) times that of the tangent plane.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.period.velocity import Velocity

# The least eigenvalue of G that a second-order factor is allowed to see. The factor is infinite at
# zero; this limits it to about 3 for each direction. The methods warn where they meet the limit.
LEAST_STIFFNESS = 0.1

# The distance in normal space for a central difference of exact gradients. About the cube root of
# the machine precision balances the errors of truncation and rounding.
_DIFFERENCE_STEP = 1e-5


class _Gradient(NamedTuple):
    length: Array  # (N,): |grad g| over the inner columns
    dt: Array  # (N,): dg/dt


class Principal(NamedTuple):
    """The principal curvatures at N points, in a space of k dimensions."""

    curvatures: Array  # (N, k): positive if the failure region is convex; alpha's own is zero
    directions: Array  # (N, k, k): one column for each curvature


@dataclass(frozen=True)
class Surface:
    """The surface at the design points `u` (N, size), each with its time, combination and mode.

    The first `fixed` columns of u are held. `alpha` (N, size - fixed) and `beta` (N,) belong to
    the space of the other columns.
    """

    problem: Problem
    u: Array
    t: Array
    on: Array
    mode: Array
    alpha: Array
    beta: Array
    fixed: int = 0

    @cached_property
    def _gradient(self) -> _Gradient:
        _, du, dt = self.problem.gradient(self.u, self.t, self.on, self.mode)
        _, length = unit(du[:, self.fixed :])
        return _Gradient(length, dt)

    @property
    def drift(self) -> Array:
        """(N,): d beta / dt = (dg/dt) / |grad g|."""
        return ratio(self._gradient.dt, self._gradient.length)

    @cached_property
    def normal(self) -> Array:
        """(N, size): `alpha`, with zeros for the fixed columns."""
        return np.hstack([np.zeros((len(self.u), self.fixed)), self.alpha])

    @cached_property
    def velocity(self) -> Velocity:
        return Velocity(self.problem, self.u, self.t)

    @cached_property
    def principal(self) -> Principal:
        """The eigensystem of T H T / |grad g|, for the Hessian H and T = I - alpha alpha'."""
        problem, alpha = self.problem, self.alpha
        inner_axes = np.eye(problem.size)[self.fixed :]
        hessian = problem.hessian(self.u, self.t, self.on, self.mode, inner_axes)
        hessian = hessian[:, :, self.fixed :]
        tangent = np.eye(alpha.shape[1]) - alpha[:, :, None] * alpha[:, None, :]
        curvature = ratio(tangent @ hessian @ tangent, self._gradient.length[:, None, None])
        return Principal(*np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0)))

    def stiffness(self, distance: Array) -> Array:
        """(N, k): 1 + `distance` * curvature. For beta, these are the eigenvalues of G."""
        return np.asarray(1 + distance[:, None] * self.principal.curvatures)

    def turning_speed(self, second_order: bool) -> Array:
        """(N,): omega, the standard deviation over the surface of the mean velocity across it.

        That mean is the same everywhere on a plane that moves in parallel, under loads that do not
        rotate. It varies where the loads have a mean velocity W u, or where alpha turns. Its
        gradient along the surface is then c = G (W alpha - d alpha / dt), and

            omega^2 = c' G^-1 c,

        as in Plantec and Rackwitz. To first order, G = I.
        """
        rotation = self.velocity.mean(self.normal)
        # To second order, c is W alpha plus the change of grad g / |grad g| seen by a point that
        # moves with the rotation and the surface. To first order that point stands still.
        motion = np.zeros(self.u.shape)
        if second_order:
            motion = self.beta[:, None] * rotation + self.drift[:, None] * self.normal
        c = rotation[:, self.fixed :]
        if motion.any() or "t" in self.problem.layout.g_sources:
            c = c + self._change_of_gradient(motion)
        c = c - dot(c, self.alpha)[:, None] * self.alpha
        if not second_order:
            return norm(c)
        principal_parts = np.einsum("ni,nik->nk", c, self.principal.directions)
        stiffness = np.maximum(self.stiffness(self.beta), LEAST_STIFFNESS)
        return norm(principal_parts / np.sqrt(stiffness))

    def _change_of_gradient(self, motion: Array) -> Array:
        """(N, k): d(grad g)/dt over |grad g|, at points that move with the velocity `motion`."""

        def gradient_after(wait: Array) -> Array:
            u = self.u + wait[:, None] * motion
            return self.problem.gradient(u, self.t + wait, self.on, self.mode).du

        # The step in time is scaled by how fast things move, so its unit does not matter.
        pace = norm(motion) + norm(self.velocity.rates) + abs(self.drift)
        step = ratio(np.full(1, _DIFFERENCE_STEP), pace)
        difference = (gradient_after(step) - gradient_after(-step))[:, self.fixed :]
        change = ratio(difference, (2 * step * self._gradient.length)[:, None])
        return np.nan_to_num(change, posinf=0, neginf=0)
