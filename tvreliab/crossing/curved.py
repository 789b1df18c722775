"""The shape and the motion of the surface at design points, for the rate of a smooth process."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.period.velocity import Velocity

SOFTEST = 0.1  # the least 1 + beta * curvature that a second-order factor is allowed to see


@dataclass(frozen=True)
class Surface:
    """At the points `u` (N, size), with `alpha` and `beta` in the space beyond `fixed` columns."""

    problem: Problem
    u: Array
    t: Array
    on: Array
    mode: Array
    alpha: Array
    beta: Array
    fixed: int = 0

    @cached_property
    def _slope(self) -> tuple[Array, Array]:
        _, du, dt = self.problem.gradient(self.u, self.t, self.on, self.mode)
        return unit(du[:, self.fixed :])[1], dt

    @property
    def drift(self) -> Array:
        """d beta / dt."""
        return ratio(self._slope[1], self._slope[0])

    @cached_property
    def normal(self) -> Array:
        """`alpha`, with all the columns of u."""
        return np.hstack([np.zeros((len(self.u), self.fixed)), self.alpha])

    @cached_property
    def velocity(self) -> Velocity:
        return Velocity(self.problem, self.u, self.t)

    @cached_property
    def principal(self) -> tuple[Array, Array]:
        """The curvatures (N, k), with a zero for alpha itself, and their directions as columns."""
        problem, alpha = self.problem, self.alpha
        directions = np.eye(problem.size)[self.fixed :]
        hessian = problem.hessian(self.u, self.t, self.on, self.mode, directions)[
            :, :, self.fixed :
        ]
        tangent = np.eye(alpha.shape[1]) - alpha[:, :, None] * alpha[:, None, :]
        bend = ratio(tangent @ hessian @ tangent, self._slope[0][:, None, None])
        curvatures, vectors = np.linalg.eigh(np.nan_to_num(bend, posinf=0, neginf=0))
        return curvatures, vectors

    def stiffness(self, at: Array) -> Array:
        """(N, k): 1 + `at` * curvature. With beta, their product is det G."""
        return np.asarray(1 + at[:, None] * self.principal[0])

    def swing(self, second_order: bool) -> Array:
        """omega: the std, over the surface, of the mean velocity across it.

        That velocity varies where the process turns or the surface does. Plantec and Rackwitz
        write its square as (a - d alpha / dt)' G (a - d alpha / dt); to first order, G = I.
        """
        turned = self.velocity.mean(self.normal)
        slope = turned[:, self.fixed :]
        along = second_order * (self.beta[:, None] * turned + self.drift[:, None] * self.normal)
        if along.any() or "t" in self.problem.layout.g_sources:
            h = ratio(np.full(1, 1e-5), norm(along) + norm(self.velocity.rates) + abs(self.drift))
            up, down = (
                self.problem.gradient(
                    self.u + s[:, None] * along, self.t + s, self.on, self.mode
                ).du
                for s in (h, -h)
            )
            change = ratio((up - down)[:, self.fixed :], (2 * h * self._slope[0])[:, None])
            slope = slope + np.nan_to_num(change, posinf=0, neginf=0)
        slope = slope - dot(slope, self.alpha)[:, None] * self.alpha
        if not second_order:
            return norm(slope)
        parts = np.einsum("ni,nik->nk", slope, self.principal[1])
        return norm(parts / np.sqrt(np.maximum(self.stiffness(self.beta), SOFTEST)))
