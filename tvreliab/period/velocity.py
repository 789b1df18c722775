"""How fast the smooth processes move in normal space, given where they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot, norm, unit
from tvreliab.processes.base import Smooth, VelocityShape


@dataclass(frozen=True)
class Velocity:
    """The velocity du/dt at the points `u` (N, size) and the times `t` (N,).

    Given u, each smooth process's velocity is normal, with the mean rate W u and the covariance
    rate^2 V. W and V are the `turn` and the `variance` of its `VelocityShape`; a scalar process has
    W = 0 and V = 1. The velocities of different processes are independent.

    Every vector that a method takes or returns is (N, size), with all the columns of u.
    """

    problem: Problem
    u: Array
    t: Array

    @cached_property
    def rates(self) -> Array:
        """(N, smooth processes): the rate of each, which is omega0 for a scalar process."""
        return self.problem.rates(self.u, self.t).rate[:, self.problem.layout.smooth]

    @cached_property
    def _shapes(self) -> list[tuple[slice, VelocityShape | None]]:
        """Each smooth process's columns, and its W and V unless they are a scalar process's."""
        problem = self.problem
        return [
            (process.columns, process.velocity_shape(problem.parameters(process), self.u, self.t))
            for process in problem.layout.processes
            if isinstance(process, Smooth)
        ]

    def spreads(self, normal: Array) -> Array:
        """(N, smooth processes): sqrt(n' V n), the std of the velocity along n over the rate."""
        stds = np.zeros((len(normal), len(self._shapes)))
        for k, (columns, shape) in enumerate(self._shapes):
            n = normal[:, columns]
            v_times_n = n if shape is None else dot(shape.variance, n[:, None])
            stds[:, k] = np.sqrt(np.abs(dot(n, v_times_n)))  # rounding can make it negative
        return stds

    def speed(self, normal: Array) -> Array:
        """(N,): the standard deviation of the whole velocity along `normal`."""
        return norm(self.rates * self.spreads(normal))

    def mean(self, at: Array) -> Array:
        """(N, size): the mean velocity, rate W `at`. It is a rotation about the origin."""
        mean = np.zeros(at.shape)
        for k, (columns, shape) in enumerate(self._shapes):
            if shape is not None:
                mean[:, columns] = self.rates[:, k, None] * dot(shape.turn, at[:, None, columns])
        return mean

    def omega0_along(self, alpha: Array) -> Array:
        """(N, smooth processes): omega0 of the part of each process that lies along `alpha`.

        With a the unit vector of that part, it is rate sqrt(a' V a + |W a|^2). A process that has
        no part in `alpha` keeps its rate.
        """
        omega0 = self.rates.copy()
        for k, (columns, shape) in enumerate(self._shapes):
            if shape is not None:
                a = unit(alpha[:, columns])[0][:, None]
                square = dot(a[:, 0], dot(shape.variance, a)) + norm(dot(shape.turn, a)) ** 2
                omega0[:, k] *= np.where(square > 0, np.sqrt(np.abs(square)), 1.0)
        return omega0
