"""A design point, and the shape of the surface around it."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from tvreliab.graph.problem import Problem
from tvreliab.instant.kinks import Corner
from tvreliab.numeric.arrays import TINY, Array, dot, norm, unit
from tvreliab.numeric.normal import quantile_between
from tvreliab.numeric.polyhedra import union_shares

FLAT = 2e-3  # 1 + beta * curvature within this of zero: the surface follows a sphere
_CHEAP_CURVATURES = 600  # up to this many variables, curvatures are cheap enough to take unasked
_LEAST_WEIGHT = 1e-4  # a few samples cannot show that a posterior's weight is zero
_LARGEST_BETA = 30.0  # for overlaps, whose probabilities would underflow further out

# The mean chance of a combination under random rates is sampled for every point that is kept, so
# it gets few samples, and fewer where each is long.
_TILT_SAMPLES = 256
_TILT_SAMPLES_IF_LARGE = 64
_LARGE_PROBLEM = 200  # variables
_TILT_REACH_SQUARED = 8  # added to the first samples' mean square, to see rates nearly 3 sigma out
_SMALL_TILT = 0.5  # below it, weights are even enough that dividing by their mean removes noise
_LEAST_CHANCE_AT_TILT = 1e-3  # of the mean chance, which bounds the gain where the former vanishes


def weight_beyond(problem: Problem, alpha: Array, beta: float, count: int) -> float:
    """The mean of the posterior's weight on the far side of the plane alpha . u = beta.

    The weight depends on the time-invariant variables R alone, so only their part of alpha is read.
    One further normal stands for all the others. The `count` repeatable samples are moved along
    alpha to stratified depths beyond the plane.
    """
    if problem.update is None:
        return 1.0
    rng = np.random.default_rng(0)
    alpha_r = alpha[: problem.layout.r_size]
    alpha_of_others = np.sqrt(max(1 - alpha_r @ alpha_r, 0.0))
    z = rng.standard_normal((count // 2, len(alpha_r) + 1))
    z = np.vstack([z, -z])
    levels = (rng.permutation(len(z)) + 0.5) / len(z)
    depth = quantile_between(np.array([abs(beta)]), np.array([np.inf]), levels)
    along_alpha = z @ np.append(alpha_r, alpha_of_others)
    r = z[:, :-1] + (np.copysign(depth, beta) - along_alpha)[:, None] * alpha_r
    return float(problem.weight(r).mean())


@dataclass(frozen=True, eq=False)
class Point:
    """A point of the failure surface, at one time and for one combination of loads.

    Attributes
    ----------
    t, on
        The time, and (switches,) flags for the intermittent loads that act.
    mode
        The member of the series system that it lies on, or `SYSTEM` if it was found on g itself.
    u, alpha
        (size,): its place in normal space, and the unit normal that points into failure.
    beta
        Its distance from the origin; negative if the origin fails.
    chance
        The probability of its combination of loads.
    converged
        Whether a descent converged to it. Otherwise it is just a place where failure was found.
    corner
        The planes that meet at it, if it lies on a kink.
    weight
        The mean of the posterior's weight beyond its tangent plane; one without data.
    tilt, gain
        Where rates are random, the combination is likeliest around u + `tilt`, and `chance` is
        `gain` times its probability there.
    steepness
        |grad g| at u, if that is at hand.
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
    steepness: float | None = None

    @property
    def case(self) -> tuple[float, bytes]:
        """The key of its time and combination, as in `Case.key`."""
        return self.t, self.on.tobytes()

    @property
    def log_probability(self) -> float:
        """ln(chance Phi(-beta) weight): what it adds to pf, to first order."""
        return float(np.log(max(self.chance, TINY)) + log_ndtr(-self.beta)) + self.log_weight

    @property
    def log_weight(self) -> float:
        """Of the failed side. If that holds the origin, its mean weight is taken as one."""
        return float(np.log(max(self.weight, _LEAST_WEIGHT))) if self.beta > 0 else 0.0

    def tilted(self) -> "Point":
        """With the mean chance of its combination over its tangent plane, where rates are random.

        A rare, high rate may account for most of that mean, and g does not show it. So the mean is
        found by three rounds of importance sampling in the rates' variables. Each round is centred
        on the last one's weighted mean, and is narrower. The final centre is the `tilt`.
        """
        problem = self.problem
        columns = list(problem.layout.rate_columns)
        if not (columns and len(self.on)):
            return self
        rng = np.random.default_rng(0)
        count = _TILT_SAMPLES if len(self.u) < _LARGE_PROBLEM else _TILT_SAMPLES_IF_LARGE
        widest = np.sqrt(1 + _TILT_REACH_SQUARED / len(columns))
        tilt = np.zeros(len(self.u))
        for scale in (widest, widest**0.5, 1.0):
            z = rng.standard_normal((count // 2, len(columns)))
            z = np.vstack([z, -z])
            offsets = np.tile(tilt, (count, 1))
            offsets[:, columns] += scale * z
            log_weights = 0.5 * (dot(z, z) - dot(offsets, offsets)) + len(columns) * np.log(scale)
            weights = np.exp(log_weights)
            in_plane = offsets - np.outer(offsets @ self.alpha, self.alpha)
            terms = weights * problem.rates(self.u + in_plane, self.t).chance(self.on[None])
            if not terms.sum() > 0:
                return self
            tilt = terms @ offsets / terms.sum()
        tilt -= (tilt @ self.alpha) * self.alpha
        at_tilt = problem.rates((self.u + tilt)[None], self.t).chance(self.on[None])[0]
        mean_weight = weights.mean() if norm(tilt) < _SMALL_TILT else 1.0
        chance = float(terms.mean() / mean_weight)
        gain = chance / max(at_tilt, _LEAST_CHANCE_AT_TILT * chance)
        return replace(self, chance=chance, tilt=tilt, gain=gain)

    def weighed(self, count: int) -> "Point":
        """With its `weight`, from `count` repeatable samples."""
        if self.problem.update is None:
            return self
        return replace(self, weight=weight_beyond(self.problem, self.alpha, self.beta, count))

    @cached_property
    def principal(self) -> tuple[Array, Array]:
        """Curvatures (size - 1,) in rising order, and their directions (size - 1, size).

        They are the eigenpairs of Hessian / |grad g| in the tangent plane. A curvature is positive
        where the failure region is convex. A corner or an unconverged point has none.
        """
        size = len(self.u)
        if size < 2 or self.corner is not None or not self.converged:
            return self._no_curvatures()
        # A Householder reflection takes alpha to the first axis, so its other rows are tangents.
        mirror = self.alpha.copy()
        mirror[0] += 1.0 if mirror[0] >= 0 else -1.0
        mirror = unit(mirror)[0]
        tangents = (np.eye(size) - 2 * np.outer(mirror, mirror))[1:]
        gradient = self.problem.gradient(self.u[None], self.t, self.on, self.mode).du[0]
        products = self.problem.hessian(self.u[None], self.t, self.on, self.mode, tangents)[0]
        bending = products @ tangents.T / unit(gradient)[1]
        curvatures, directions = np.linalg.eigh(0.5 * (bending + bending.T))
        return curvatures, directions.T @ tangents

    def _no_curvatures(self) -> tuple[Array, Array]:
        return np.zeros(0), np.zeros((0, len(self.u)))

    @property
    def cheap_principal(self) -> tuple[Array, Array]:
        """`principal`, or nothing where that would take seconds."""
        return self.principal if len(self.u) <= _CHEAP_CURVATURES else self._no_curvatures()

    @property
    def stiffness(self) -> float:
        """The least 1 + beta * curvature, at most one: negative at a saddle, and zero on a ring."""
        return float((1 + self.beta * self.cheap_principal[0]).min(initial=1.0))

    @property
    def is_minimum(self) -> bool:
        """Whether it is a true design point: converged, and no saddle."""
        return self.converged and self.stiffness > -FLAT

    def explains(self, u: Array, margin: float) -> Array:
        """Whether each row of `u` lies beyond this point's tangent plane, give or take `margin`."""
        return np.copysign(1.0, self.beta) * (u @ self.alpha - self.beta) > -margin


def new_shares(points: list[Point], same_time: float = 0.0) -> Array:
    """The fraction of each point's half-space that counts, once overlaps are shared out.

    Only points of the same combination overlap, and only if their times are within `same_time`.
    """
    shares = np.ones(len(points))
    left = list(range(len(points)))
    while left:
        first = points[left[0]]
        group = [
            i
            for i in left
            if abs(points[i].t - first.t) <= same_time and (points[i].on == first.on).all()
        ]
        half_spaces = [
            (points[i].alpha[None], np.array([min(points[i].beta, _LARGEST_BETA)])) for i in group
        ]
        _, shares[group] = union_shares(half_spaces)
        left = [i for i in left if i not in group]
    return shares


def rated(points: list[Point]) -> list[Point]:
    """The points of one problem, each with the chance that its combination has at its own time."""
    u = np.array([point.u + point.tilt for point in points])
    t = np.array([point.t for point in points])
    on = np.array([point.on for point in points])
    chances = points[0].problem.rates(u, t).chance(on)
    return [replace(p, chance=p.gain * chance) for p, chance in zip(points, chances, strict=True)]
