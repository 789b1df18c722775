"""The outcrossing rate of a tangent plane at a point of choice (Breitung and Rackwitz 1982)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from tvreliab.crossing.clocks import Clocks
from tvreliab.crossing.conditional import design_branches
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.instant.points import Point, new_shares
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.normal import between, density, hazard, positive_part
from tvreliab.numeric.roots import bracketed_roots
from tvreliab.period.exposure import renewal_crossing
from tvreliab.period.search import SearchedPeriod
from tvreliab.period.velocity import Velocity

MAX_SIZE = 100
_REACH = 4.0  # how far along the surface from a design point the search may go


@dataclass(frozen=True)
class Planes:
    """The points `u` (N, size) of a branch's surface, and their tangent planes."""

    period: SearchedPeriod
    branch: Point
    u: Array

    @classmethod
    def above(cls, period: SearchedPeriod, branch: Point, offsets: Array) -> "Planes":
        """Where the lines along alpha through the design point plus `offsets` meet the surface."""
        u = branch.u + offsets
        for _ in range(30):
            g, du, _ = period.problem.gradient(u, branch.t, branch.on, branch.mode)
            step = np.nan_to_num(ratio(g, np.abs(du @ branch.alpha))).clip(-1, 1)
            u = u + step[:, None] * branch.alpha
            if np.abs(step).max() < 1e-11:
                break
        return cls(period, branch, np.where(np.abs(step)[:, None] < 1e-6, u, np.nan))

    def _g(self, u: Array) -> Array:
        return self.period.problem.g(u, self.branch.t, self.branch.on, self.branch.mode)

    @cached_property
    def alpha(self) -> Array:
        return unit(
            -self.period.problem.gradient(
                self.u, self.branch.t, self.branch.on, self.branch.mode
            ).du
        )[0]

    @cached_property
    def _clocks(self) -> list[tuple[Array, Array]]:
        """The columns and the rate of each kind of jump."""
        clocks = Clocks.of(self.period, 0, counted=bool(self.period.span))
        rates = self.period.problem.rates(self.u, self.branch.t)
        arrivals = clocks.arrivals(rates, np.zeros((len(self.u), 0), dtype=bool))
        return [(clock.columns, arrivals[:, k]) for k, clock in enumerate(clocks.each)]

    @cached_property
    def _velocity(self) -> Velocity:
        return Velocity(self.period.problem, self.u, np.full(len(self.u), self.branch.t))

    def mean_rate(self) -> Array:
        """Equations 7 and 13, for the whole plane."""
        beta, velocity = dot(self.u, self.alpha), self._velocity
        speed = np.hypot(velocity.speed(self.alpha), norm(velocity.mean(self.alpha)))
        jumps = (
            rate * renewal_crossing(beta, norm(self.alpha[:, own])) for own, rate in self._clocks
        )
        return np.asarray(sum(jumps) + density(beta) * speed / np.sqrt(2 * np.pi))

    def _chord(self, way: Array) -> Array:
        """How far it is back along `way` to where the safe set ends."""
        steps = np.array([1e-3, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12])
        g = np.column_stack([self._g(self.u - s * way) for s in steps])
        k = (~(g > 0)).argmax(axis=1)
        i, length = np.flatnonzero(k), np.full(len(g), np.inf)
        ends = steps[k[i] - 1], steps[k[i]], g[i, k[i] - 1], g[i, k[i]]
        length[i] = bracketed_roots(
            lambda s, rows: self._g(self.u[i[rows]] - s[:, None] * way[i[rows]]), *ends, atol=1e-11
        )
        return length

    def local_rate(self) -> Array:
        """Equations 18 and 20: the crossings through a unit of the surface at each point."""
        velocity = self._velocity
        total = positive_part(dot(self.alpha, velocity.mean(self.u)), velocity.speed(self.alpha))
        for columns, rate in self._clocks:
            way, influence = unit(self.alpha * np.isin(np.arange(self.u.shape[1]), columns))
            height = dot(self.u, way)
            total += rate * influence * between(height - self._chord(way), height) / hazard(height)
        return np.asarray(total * np.exp(0.5 * (self.branch.beta**2 - dot(self.u, self.u))))


CHOICES: dict[str, Callable[[Planes], Array] | None] = {
    "hasofer-lind": None,
    "max-mean-rate": Planes.mean_rate,
    "max-local-rate": Planes.local_rate,
}


def _best(
    period: SearchedPeriod, branch: Point, measure: Callable[[Planes], Array]
) -> tuple[Planes, bool]:
    """The point at which `measure` is largest, and whether that is as far as the search may go."""
    tangent = branch.principal[1]
    steps = 1e-4 * np.vstack([np.zeros(len(tangent)), np.eye(len(tangent)), -np.eye(len(tangent))])

    def loss(y: Array) -> tuple[float, Array]:
        logs = np.log(measure(Planes.above(period, branch, (y + steps) @ tangent)))
        up, down = np.split(logs[1:], 2)
        return (-logs[0], (down - up) / 2e-4) if np.isfinite(logs).all() else (1e3, 0 * y)

    y = np.zeros(len(tangent))
    if len(tangent):  # by symmetry, the design point can be a saddle of the measure
        starts = [y, *(side * 0.3 * np.eye(len(y))[-1] for side in (1, -1))]
        bounds = [(-_REACH, _REACH)] * len(y)
        found = [
            minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds) for start in starts
        ]
        y = min(found, key=lambda own: round(own.fun, 7)).x
    return Planes.above(period, branch, (y @ tangent)[None]), bool(norm(y) > 0.9 * _REACH)


def linearised(period: SearchedPeriod, choice: str) -> tuple[list[Point], Array, list[Diagnostic]]:
    """The tangent planes at the chosen points, and the outcrossing rate that each one adds."""
    layout, measure = period.problem.layout, CHOICES[choice]
    if layout.switches or not layout.stationary or not 0 < layout.size <= MAX_SIZE:
        raise OptionError(
            f"method={choice!r} is for loads that are always on, a model that does not change in "
            f"time, and up to {MAX_SIZE} variables. Otherwise, inner='form' linearises at the "
            "Hasofer-Lind point."
        )
    points, rates, diagnostics = [], [], []
    for branch in design_branches(period, "this method"):
        planes, strayed = Planes(period, branch, branch.u[None]), False
        if measure is not None and branch.corner is None:
            planes, strayed = _best(period, branch, measure)
        beta = float(dot(planes.u, planes.alpha)[0])
        points.append(
            replace(branch, u=planes.u[0], alpha=planes.alpha[0], beta=beta).weighed(4096)
        )
        rates.append(float(planes.mean_rate()[0]) * points[-1].weight)
        diagnostics += [
            Diagnostic(
                Code.APPROXIMATION_INAPPLICABLE,
                "The rate has no maximum near the design point: the failure region is convex, so ever "
                "more distant tangent planes cut off ever more. Use method='max-local-rate'.",
            )
        ] * strayed
    return points, np.array(rates) * new_shares(points), diagnostics[:1]
