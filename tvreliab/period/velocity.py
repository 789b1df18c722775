"""How fast the smooth processes move in normal space, given where they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.vectors import standardised


def moments(
    problem: Problem, process: int, u: Array, t: Array
) -> tuple[Array, Array, Array, Array]:
    """A vector process's covariance, its change, and the derivative and cross covariances."""
    covariance, derivative, cross = problem.description(process, u, t)
    change = np.zeros(covariance.shape)
    if "t" in problem.layout.rate_sources:
        step = ratio(
            np.full(1, 1e-5), problem.momentary_rates(u, t, raw=True).rate[:, process], 1.0
        )
        up, down = (problem.description(process, u, t + h)[0] for h in (step, -step))
        change = np.where(np.isnan(down), 2 * (up - covariance), up - down) / (
            2 * step[:, None, None]
        )
    return covariance, change, derivative, np.where(np.isnan(cross), change / 2, cross)


def shape(problem: Problem, process: int, u: Array, t: Array) -> tuple[Array, Array]:
    """(N or 1, n, n): a vector process's W and V, with its own rate as the unit of time."""
    rows = slice(None if problem.layout.rate_sources else 1)
    turn, variance = standardised(*moments(problem, process, u[rows], t[rows]))
    rate = problem.momentary_rates(u[rows], t[rows], raw=True).rate[:, process, None, None]
    return ratio(turn, rate), ratio(variance, rate**2)


@dataclass(frozen=True)
class Velocity:
    """At the points `u` (N, size) and times `t` (N,). Vectors have all the columns of u."""

    problem: Problem
    u: Array
    t: Array

    @cached_property
    def rates(self) -> Array:
        """(N, smooth processes)."""
        return self.problem.rates(self.u, self.t).rate[:, self.problem.layout.indices("smooth")]

    @cached_property
    def _parts(self) -> list[tuple[slice, tuple[Array, Array] | None]]:
        processes, own = self.problem.layout.processes, (self.u, self.t)
        return [
            (p.columns, shape(self.problem, i, *own) if p.form == "vector" else None)
            for i, p in enumerate(processes)
            if p.motion == "smooth"
        ]

    def spreads(self, normal: Array) -> Array:
        """(N, smooth processes): each one's std of the velocity along `normal`, over its rate."""
        out = np.zeros((len(normal), len(self._parts)))
        for k, (columns, own) in enumerate(self._parts):
            n = normal[:, columns]
            out[:, k] = np.sqrt(np.abs(dot(n, n if own is None else dot(own[1], n[:, None]))))
        return out

    def speed(self, normal: Array) -> Array:
        return norm(self.rates * self.spreads(normal))

    def mean(self, at: Array) -> Array:
        """(N, size): the mean velocity W `at`. It is a rotation, and zero for a scalar process."""
        out = np.zeros(at.shape)
        for k, (columns, own) in enumerate(self._parts):
            if own is not None:
                out[:, columns] = self.rates[:, k, None] * dot(own[0], at[:, None, columns])
        return out

    def paces(self, alpha: Array) -> Array:
        """(N, smooth processes): omega0 of the part of each one that lies along `alpha`."""
        out = self.rates.copy()
        for k, (columns, own) in enumerate(self._parts):
            if own is not None:
                way = unit(alpha[:, columns])[0][:, None]
                square = dot(way[:, 0], dot(own[1], way)) + norm(dot(own[0], way)) ** 2
                out[:, k] *= np.where(square > 0, np.sqrt(np.abs(square)), 1.0)
        return out
