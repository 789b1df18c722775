"""The outcrossing rate of a tangent plane at a point of choice (Breitung and Rackwitz 1982).

The rate through a plane has a closed form. The three methods differ in where it touches the
failure surface:

    "hasofer-lind"      at the design point
    "max-mean-rate"     where the rate through the whole plane is largest
    "max-local-rate"    where most crossings pass through a unit of the surface.

The last two points are found by a search along the surface, from each design point. They are not
nearest points to the origin, so `instant.solver.nearest_points` cannot find them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tvreliab.classical.weights import WEIGHT_SAMPLES
from tvreliab.crossing.clocks import Clocks
from tvreliab.crossing.conditional import design_branches
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.instant.points import Point, new_shares
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.normal import between, density, hazard, positive_part
from tvreliab.numeric.roots import bracketed_roots
from tvreliab.period.exposure import renewal_crossing
from tvreliab.period.search import SearchedPeriod
from tvreliab.period.velocity import Velocity

# Each step of the search puts two points on the surface for every variable, for its differences.
_MOST_VARIABLES = 100

# The objective is differenced over a short step, so roots of g are found almost to rounding.
_DIFFERENCE_STEP = 1e-4
_ROOT_TOLERANCE = 1e-11
# Newton's method needs only a few steps from a nearby plane. A point whose last step is still
# longer than `_OFF_SURFACE` has no surface on its line.
_NEWTON_STEPS = 30
_OFF_SURFACE = 1e-6
_LOSS_OFF_SURFACE = 1e3  # above minus the log of any positive float, so the search turns back

# The distances at which a chord is scanned for its other end. The first is just inside the safe
# set, and the last is well beyond the origin for any usual beta.
_CHORD_SCAN = np.array([1e-3, 0.5, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12])

# How far along the surface the search may go. The density there is under exp(-8) of the design
# point's, so a plane that touches there says little about where crossings happen.
_REACH = 4.0
_NEAR_THE_LIMIT = 0.9  # a search that ends beyond this share of the reach found no maximum
# By symmetry the design point can be a saddle of the objective. So the search also starts this far
# to either side, where the gradient is clearly not zero.
_SIDE_START = 0.3
_LOSS_DECIMALS = 7  # results that agree so far are a tie, which the earliest start wins


class _Jump(NamedTuple):
    """One kind of jump."""

    columns: Array  # of u, that it draws anew
    rate: Array  # (N,)


@dataclass(frozen=True)
class Planes:
    """The points `u` (N, size) of a branch's surface, and their tangent planes."""

    period: SearchedPeriod
    branch: Point
    u: Array

    @classmethod
    def above(cls, period: SearchedPeriod, branch: Point, offsets: Array) -> "Planes":
        """Where the lines along alpha through the design point plus `offsets` meet the surface.

        This is Newton's method for one root on each line, with steps no longer than 1. It keeps the
        offsets, which a search for a design point would undo. A line with no root gives NaN.
        """
        u = branch.u + offsets
        for _ in range(_NEWTON_STEPS):
            g, du, _ = period.problem.gradient(u, branch.t, branch.on, branch.mode)
            step = np.nan_to_num(ratio(g, np.abs(du @ branch.alpha))).clip(-1, 1)
            u = u + step[:, None] * branch.alpha
            if np.abs(step).max() < _ROOT_TOLERANCE:
                break
        return cls(period, branch, np.where(np.abs(step)[:, None] < _OFF_SURFACE, u, np.nan))

    @cached_property
    def alpha(self) -> Array:
        """(N, size): the unit normals, towards failure."""
        branch = self.branch
        du = self.period.problem.gradient(self.u, branch.t, branch.on, branch.mode).du
        return unit(-du)[0]

    @property
    def beta(self) -> Array:
        """(N,): the distances of the planes from the origin."""
        return dot(self.u, self.alpha)

    @cached_property
    def _jumps(self) -> list[_Jump]:
        clocks = Clocks.of(self.period, fixed=0, counted=bool(self.period.span))
        rates = self.period.problem.rates(self.u, self.branch.t)
        no_switches = np.zeros((len(self.u), 0), dtype=bool)
        arrivals = clocks.arrivals(rates, no_switches)
        return [_Jump(clock.columns, arrivals[:, k]) for k, clock in enumerate(clocks.each)]

    @cached_property
    def _velocity(self) -> Velocity:
        return Velocity(self.period.problem, self.u, np.full(len(self.u), self.branch.t))

    def mean_rate(self) -> Array:
        """(N,): the rate through each whole plane, by equations 7 and 13.

        It is the sum over the jumps of rate * P(safe before, failed after), plus Rice's
        phi(beta) speed / sqrt(2 pi). The speed includes the rotation of a vector process.
        """
        alpha, beta, velocity = self.alpha, self.beta, self._velocity
        speed = np.hypot(velocity.speed(alpha), norm(velocity.mean(alpha)))
        by_jumps = sum(
            jump.rate * renewal_crossing(beta, norm(alpha[:, jump.columns])) for jump in self._jumps
        )
        return np.asarray(by_jumps + density(beta) * speed / np.sqrt(2 * np.pi))

    def local_rate(self) -> Array:
        """(N,): the rate through a unit of the surface at each point, by equations 18 and 20.

        Smooth motion gives the density times the mean outward speed. A jump moves the state along a
        line, on which the point has the coordinate h, and the safe set is a chord of length c. It
        gives the density times

            rate * |alpha over its columns| * (Phi(h) - Phi(h - c)) Phi(-h) / phi(h).

        Only the place of the maximum matters, so the density is relative to the design point's.
        """
        velocity = self._velocity
        total = positive_part(dot(self.alpha, velocity.mean(self.u)), velocity.speed(self.alpha))
        for jump in self._jumps:
            is_redrawn = np.isin(np.arange(self.u.shape[1]), jump.columns)
            direction, influence = unit(self.alpha * is_redrawn)
            h = dot(self.u, direction)
            safe_before = between(h - self._chord(direction), h)
            total += jump.rate * influence * safe_before / hazard(h)
        relative_density = np.exp(0.5 * (self.branch.beta**2 - dot(self.u, self.u)))
        return np.asarray(total * relative_density)

    def _chord(self, direction: Array) -> Array:
        """(N,): how far back along `direction` the safe set ends; infinity if no end is found."""
        branch = self.branch

        def g_at(u: Array) -> Array:
            return self.period.problem.g(u, branch.t, branch.on, branch.mode)

        g = np.column_stack([g_at(self.u - s * direction) for s in _CHORD_SCAN])
        first_failed = (~(g > 0)).argmax(axis=1)
        ending = np.flatnonzero(first_failed)
        k = first_failed[ending]

        def g_on_chord(s: Array, bracket: Array) -> Array:
            i = ending[bracket]
            return g_at(self.u[i] - s[:, None] * direction[i])

        length = np.full(len(g), np.inf)
        length[ending] = bracketed_roots(
            g_on_chord,
            _CHORD_SCAN[k - 1],
            _CHORD_SCAN[k],
            g[ending, k - 1],
            g[ending, k],
            atol=_ROOT_TOLERANCE,
        )
        return length


Objective = Callable[[Planes], Array]

# What each method maximises over the surface. The first stays at the design point.
OBJECTIVES: dict[str, Objective | None] = {
    "hasofer-lind": None,
    "max-mean-rate": Planes.mean_rate,
    "max-local-rate": Planes.local_rate,
}


def linearised(period: SearchedPeriod, method: str) -> tuple[list[Point], Array, list[Diagnostic]]:
    """The point that `method` chooses near each design point, and the rate that its plane adds."""
    layout, objective = period.problem.layout, OBJECTIVES[method]
    if layout.switches or not layout.stationary or not 0 < layout.size <= _MOST_VARIABLES:
        raise OptionError(
            f"method={method!r} is for loads that are always on, a model that does not change in "
            f"time, and up to {_MOST_VARIABLES} variables. Otherwise, inner='form' linearises at "
            "the Hasofer-Lind point."
        )
    points, rates = [], []
    lacks_a_maximum = False
    for branch in design_branches(period, "this method"):
        plane = Planes(period, branch, branch.u[None])
        if objective is not None and branch.corner is None:  # a kink has no tangent to search along
            plane, at_the_limit = _maximised(period, branch, objective)
            lacks_a_maximum |= at_the_limit
        point = replace(branch, u=plane.u[0], alpha=plane.alpha[0], beta=float(plane.beta[0]))
        point = point.weighed(WEIGHT_SAMPLES)
        points.append(point)
        rates.append(float(plane.mean_rate()[0]) * point.weight)

    diagnostics = []
    if lacks_a_maximum:
        message = (
            "The rate has no maximum near the design point: the failure region is convex, so ever "
            "more distant tangent planes cut off ever more. Use method='max-local-rate'."
        )
        diagnostics.append(Diagnostic(Code.APPROXIMATION_INAPPLICABLE, message))
    return points, np.array(rates) * new_shares(points), diagnostics


def _maximised(period: SearchedPeriod, branch: Point, objective: Objective) -> tuple[Planes, bool]:
    """The point at which `objective` is largest, and whether it lies at the limit of the search.

    A point of the surface is given by its coordinates y in the design point's tangent plane, so the
    search needs no constraint.
    """
    tangents = branch.principal[1]  # (size - 1, size), in the order of rising curvature
    size = len(tangents)
    axes = np.eye(size)
    steps = _DIFFERENCE_STEP * np.vstack([np.zeros(size), axes, -axes])

    def loss_and_gradient(y: Array) -> tuple[float, Array]:
        logs = np.log(objective(Planes.above(period, branch, (y + steps) @ tangents)))
        if not np.isfinite(logs).all():
            return _LOSS_OFF_SURFACE, np.zeros(size)
        forward, backward = np.split(logs[1:], 2)
        return -logs[0], (backward - forward) / (2 * _DIFFERENCE_STEP)

    y = np.zeros(size)
    if size:
        aside = _SIDE_START * axes[-1]  # where the failure region is most convex
        bounds = [(-_REACH, _REACH)] * size
        searches = [
            minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds)
            for start in (y, aside, -aside)
        ]
        y = min(searches, key=lambda search: round(search.fun, _LOSS_DECIMALS)).x
    at_the_limit = bool(norm(y) > _NEAR_THE_LIMIT * _REACH)
    return Planes.above(period, branch, (y @ tangents)[None]), at_the_limit
