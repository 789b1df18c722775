"""A design point, and the shape of the surface around it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from tvreliab.graph.problem import Problem
from tvreliab.instant.kinks import Corner
from tvreliab.numeric.arrays import Array, dot, norm, unit
from tvreliab.numeric.normal import quantile_between
from tvreliab.numeric.polyhedra import union_shares

FLAT = 2e-3  # 1 + beta * curvature within this of zero: the surface follows a sphere
_DENSE = 600  # up to this many variables, curvatures are cheap enough to take unasked


def weight_beyond(problem: Problem, alpha: Array, beta: float, count: int) -> float:
    """The mean of the problem's weight on the far side of a plane. Only alpha's R part is read."""
    if problem.update is None:
        return 1.0
    rng, own = np.random.default_rng(0), alpha[: problem.layout.r_size]
    z = rng.standard_normal((count // 2, len(own) + 1))
    z = np.vstack([z, -z])
    share = (rng.permutation(len(z)) + 0.5) / len(z)
    depth = quantile_between(np.array([abs(beta)]), np.array([np.inf]), share)
    along = z @ np.append(own, np.sqrt(max(1 - own @ own, 0.0)))
    r = z[:, :-1] + (np.copysign(depth, beta) - along)[:, None] * own
    return float(problem.weight(r).mean())


@dataclass(frozen=True, eq=False)
class Point:
    """A point of the surface at time `t`, for one on/off combination of probability `chance`.

    It is a local design point if `converged`, and otherwise just a place where failure was found.
    `weight` is the mean of the problem's weight beyond its tangent plane. Where rates are random,
    the combination is likeliest at u + `tilt`, and `chance` is `gain` times its chance there.
    """

    problem: Problem = field(repr=False)
    t: float
    on: Array
    mode: int
    u: Array
    alpha: Array
    beta: float
    chance: float
    converged: bool = True
    corner: Corner | None = None
    weight: float = 1.0
    tilt: Array | float = 0.0
    gain: float = 1.0
    steepness: float | None = None  # |grad g| at u, if that is at hand

    @property
    def case(self) -> tuple[float, bytes]:
        return self.t, self.on.tobytes()

    @property
    def log_probability(self) -> float:
        """To first order, with the chance of its combination."""
        return float(np.log(max(self.chance, 1e-300)) + log_ndtr(-self.beta)) + self.log_weight

    @property
    def log_weight(self) -> float:
        """Of the failed side. A few samples cannot show that it is zero."""
        return float(np.log(max(self.weight, 1e-4))) if self.beta > 0 else 0.0

    def tilted(self) -> "Point":
        """With the mean chance over its tangent plane: a rare, high rate may account for it."""
        problem, columns = self.problem, list(self.problem.layout.rate_columns)
        if not (columns and len(self.on)):
            return self
        rng, tilt = np.random.default_rng(0), np.zeros(len(self.u))
        count, wide = 256 if len(self.u) < 200 else 64, np.sqrt(1 + 8 / len(columns))
        for scale in (wide, wide**0.5, 1.0):
            z = rng.standard_normal((count // 2, len(columns)))
            z, offsets = np.vstack([z, -z]), np.tile(tilt, (count, 1))
            offsets[:, columns] += scale * z
            logs = 0.5 * (dot(z, z) - dot(offsets, offsets)) + len(columns) * np.log(scale)
            across = offsets - np.outer(offsets @ self.alpha, self.alpha)
            terms = np.exp(logs) * problem.rates(self.u + across, self.t).chance(self.on[None])
            if not terms.sum() > 0:
                return self
            tilt = terms @ offsets / terms.sum()
        tilt -= (tilt @ self.alpha) * self.alpha
        there = problem.rates((self.u + tilt)[None], self.t).chance(self.on[None])[0]
        mean = float(terms.mean() / (np.exp(logs).mean() if norm(tilt) < 0.5 else 1.0))
        return replace(self, chance=mean, tilt=tilt, gain=mean / max(there, 1e-3 * mean))

    def weighed(self, count: int) -> "Point":
        """With its `weight`, from `count` repeatable samples."""
        if self.problem.update is None:
            return self
        return replace(self, weight=weight_beyond(self.problem, self.alpha, self.beta, count))

    @cached_property
    def principal(self) -> tuple[Array, Array]:
        """Curvatures (size - 1,) in rising order, and their directions (size - 1, size).

        A curvature is positive where the failure region is convex.
        """
        size = len(self.u)
        if size < 2 or self.corner is not None or not self.converged:
            return np.zeros(0), np.zeros((0, size))
        mirror = self.alpha.copy()  # a Householder reflection, whose other rows span the tangent
        mirror[0] += 1.0 if mirror[0] >= 0 else -1.0
        mirror = unit(mirror)[0]
        tangent = (np.eye(size) - 2 * np.outer(mirror, mirror))[1:]
        at = self.u[None], self.t, self.on, self.mode
        length = unit(self.problem.gradient(*at).du[0])[1]
        bend = self.problem.hessian(*at, tangent)[0] @ tangent.T / length
        curvatures, directions = np.linalg.eigh(0.5 * (bend + bend.T))
        return curvatures, directions.T @ tangent

    @property
    def cheap_principal(self) -> tuple[Array, Array]:
        """`principal`, or nothing where that would take seconds."""
        return (
            self.principal if len(self.u) <= _DENSE else (np.zeros(0), np.zeros((0, len(self.u))))
        )

    @property
    def stiffness(self) -> float:
        """The least 1 + beta * curvature: negative at a saddle, and zero on a ridge."""
        return float((1 + self.beta * self.cheap_principal[0]).min(initial=1.0))

    @property
    def is_minimum(self) -> bool:
        return self.converged and self.stiffness > -FLAT

    def explains(self, u: Array, margin: float) -> Array:
        """Whether each row of `u` lies beyond this point's tangent plane, give or take `margin`."""
        return np.copysign(1.0, self.beta) * (u @ self.alpha - self.beta) > -margin


def new_shares(points: list[Point], same_time: float = 0.0) -> Array:
    """The part of each point's half-space that counts, beside those of its time and combination."""
    shares, left = np.ones(len(points)), list(range(len(points)))
    while left:
        lead = points[left[0]]
        own = [
            i
            for i in left
            if abs(points[i].t - lead.t) <= same_time and (points[i].on == lead.on).all()
        ]
        planes = [(points[i].alpha[None], np.array([min(points[i].beta, 30.0)])) for i in own]
        shares[own], left = union_shares(planes)[1], [i for i in left if i not in own]
    return shares


def rated(points: list[Point]) -> list[Point]:
    """With the chance that each one's combination has at its own time, in its own problem."""
    u, t, on = (
        np.array(own) for own in zip(*((p.u + p.tilt, p.t, p.on) for p in points), strict=True)
    )
    chances = points[0].problem.rates(u, t).chance(on)
    return [replace(p, chance=p.gain * chance) for p, chance in zip(points, chances, strict=True)]
