"""The mean number of crossings from the critical times alone, by Laplace's method in time.

For smooth processes this follows Plantec and Rackwitz, equations 14, 15 and 18; for jumps, Rackwitz
(1993), equations 7 and 12. R is integrated together with Q and S.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr

from tvreliab.crossing.clocks import Clocks
from tvreliab.crossing.conditional import design_branches
from tvreliab.crossing.curved import SOFTEST, Surface
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ConvergenceError
from tvreliab.instant.points import Point, new_shares
from tvreliab.instant.solver import nearest_points, surface_of
from tvreliab.numeric.arrays import Array, norm
from tvreliab.numeric.normal import FAR, density, hazard, positive_part
from tvreliab.numeric.roots import bracketed_roots
from tvreliab.period.search import SearchedPeriod

_AT_THE_END = 0.05  # widths of a peak, within which it counts as lying on an end of the period
_CLEAR = 2.0  # widths between a peak and an end, from which each formula holds


@dataclass(frozen=True)
class Track:
    """One branch's design point at each of the times `t`."""

    period: SearchedPeriod
    branch: Point
    t: Array

    @cached_property
    def surface(self) -> Surface:
        problem, count = self.period.problem, len(self.t)
        near = replace(self.period, branches=[self.branch]).follow(self.t)[0]
        on, mode = np.tile(self.branch.on, (count, 1)), np.full(count, self.branch.mode)
        start = np.array([point.u for point in near])
        solved = nearest_points(surface_of(problem, self.t, on, mode), start, tolerance=1e-8)
        beta = np.where(np.abs(solved.gap) < 1e-3, solved.beta, FAR)
        return Surface(problem, solved.u, self.t, on, mode, solved.alpha, beta)

    def point(self, k: int) -> Point:
        s = self.surface
        return replace(self.branch, t=float(self.t[k]), u=s.u[k], alpha=s.alpha[k], beta=s.beta[k])

    @cached_property
    def factor(self) -> Array:
        """1 / sqrt(det G), with the chance of the combination and a posterior's weight."""
        s = self.surface
        chance = s.problem.rates(s.u, s.t).chance(s.on) * (s.beta < FAR)
        weights = [self.point(k).weighed(2048).weight for k in range(len(s.t))]
        return np.asarray(
            chance * weights / np.sqrt(np.maximum(s.stiffness(s.beta), SOFTEST).prod(axis=1))
        )

    @property
    def failed(self) -> Array:
        return np.asarray(self.factor * ndtr(-self.surface.beta))

    @cached_property
    def speed(self) -> Array:
        s = self.surface
        if not s.problem.layout.smooth:
            return np.zeros(len(s.t))
        return np.hypot(s.velocity.speed(s.normal), s.swing(second_order=True))

    @property
    def flows(self) -> bool:
        """The formula for jumps has no term for a surface that moves between them."""
        layout = self.period.problem.layout
        return bool(layout.smooth) or not layout.processes

    @property
    def smooth_rate(self) -> Array:
        s = self.surface
        return np.asarray(
            self.flows * self.factor * density(s.beta) * positive_part(-s.drift, self.speed)
        )

    @property
    def jump_rate(self) -> Array:
        """Each renewal of a load that matters counts, whether or not the state before was safe."""
        s, clocks = self.surface, Clocks.of(self.period, 0, counted=bool(self.period.span))
        arrivals = clocks.arrivals(s.problem.rates(s.u, s.t), s.on)
        for k, clock in enumerate(clocks.each):
            arrivals[:, k] *= (norm(s.alpha[:, clock.columns]) > 1e-9) * clock.can_add_load
        return np.asarray(self.failed * arrivals.sum(axis=1))


class Critical(NamedTuple):
    """A design point at a time when its beta is least, and the crossings that it adds."""

    point: Point
    crossings: float
    doubt: str = ""


def _critical_times(period: SearchedPeriod, branch: Point) -> Array | None:
    """Each time at which beta has a minimum that matters; None if it does not move."""
    times = np.union1d(period.knots, np.linspace(period.start, period.end, 65))
    surface = Track(period, branch, times).surface
    beta, drift = surface.beta, surface.drift
    if np.ptp(beta) < 1e-6:
        return None
    near = beta < min(beta.min() + 3, FAR)
    k = np.flatnonzero((drift[:-1] <= 0) & (drift[1:] > 0) & (near[:-1] | near[1:]))
    inside = bracketed_roots(
        lambda t, _: Track(period, branch, t).surface.drift,
        *(times[k], times[k + 1], drift[k], drift[k + 1]),
        atol=1e-9 * period.span,
    )
    ends = times[[0, -1]][near[[0, -1]] & [drift[0] > 0, drift[-1] <= 0]]
    return np.concatenate([inside, ends])


def _at_a_minimum(period: SearchedPeriod, branch: Point, t: float) -> Critical:
    step = min(1e-4 * period.span, 0.1 * float(np.median(np.diff(period.knots))))
    track = Track(period, branch, np.clip([t, t - step, t + step], period.start, period.end))
    beta, (drift, early, late) = float(track.surface.beta[0]), track.surface.drift
    bend, psi = (late - early) / (track.t[2] - track.t[1]), float(hazard(np.asarray(beta)))
    width = (beta * bend) ** -0.5 if beta * bend > 0 else np.inf
    if not beta > 0:
        raise ConvergenceError("The asymptotic method needs a positive beta. Use method='auto'.")
    on_an_end = t in (period.start, period.end)
    if on_an_end and not abs(drift) * beta * width < _AT_THE_END:
        fall = max(abs(drift), 1e-300)
        count = track.smooth_rate[0] / (beta * fall)
        count += track.jump_rate[0] * period.span * exprel(-psi * fall * period.span)
        doubt = ""
        if beta * fall * width < _CLEAR:
            doubt = f"beta is least at an end of the period (time {t:g}), but hardly moves there"
        elif track.flows and beta * fall * period.span < 3:
            doubt = "beta changes too little over the period"
        return Critical(track.point(0), float(count), doubt)
    if not np.isfinite(width):
        raise ConvergenceError(
            f"beta has no curvature at the critical time {t:g}, so the asymptotic method does not "
            "apply. Use method='auto'."
        )
    reach = np.array([t - period.start, period.end - t]) / width
    inside = ndtr(reach * width * np.sqrt(psi * bend)).sum() - 1
    count = track.jump_rate[0] * np.sqrt(2 * np.pi / (psi * bend)) * inside
    half = (
        track.factor[0]
        * density(np.asarray(beta))
        * np.sqrt(track.speed[0] ** 2 + bend / beta)
        * width
    )
    if reach.min() < _AT_THE_END:
        half = half / 2 + track.failed[0] / 2 * (1 if reach[1] < reach[0] else -1)
    cut = track.flows and ((reach > _AT_THE_END) & (reach < _CLEAR)).any()
    doubt = f"the critical time {t:.4g} is so near to an end of the period that its peak is cut off"
    return Critical(track.point(0), float(count + track.flows * half), doubt * bool(cut))


def _steady(period: SearchedPeriod, branch: Point) -> Critical:
    count = 1 if period.problem.layout.stationary else 211
    track = Track(period, branch, period.start + period.span * (np.arange(count) + 0.5) / count)
    return Critical(
        track.point(0), period.span * float((track.smooth_rate + track.jump_rate).mean())
    )


def _singular(points: list[Point]) -> list[Diagnostic]:
    return [
        Diagnostic(
            Code.APPROXIMATION_INAPPLICABLE,
            "The asymptotic method does not apply: the surface bends round the origin, so its "
            "second-order factor is singular. Use method='auto'.",
        )
    ] * any(point.stiffness < SOFTEST for point in points[:1])


def crossings(period: SearchedPeriod) -> tuple[list[Critical], list[Diagnostic]]:
    """What each critical point adds to E[N+], the largest first."""
    found: list[Critical] = []
    for branch in design_branches(period, "the asymptotic method"):
        times = _critical_times(period, branch) if "t" in period.problem.layout.g_sources else None
        found += (
            [_steady(period, branch)]
            if times is None
            else [_at_a_minimum(period, branch, t) for t in times]
        )
    shares = new_shares([own.point for own in found], 1e-6 * period.span)
    found = [
        own._replace(crossings=own.crossings * x) for own, x in zip(found, shares, strict=True)
    ]
    found = sorted((own for own in found if own.crossings > 0), key=lambda own: -own.crossings)
    total = sum(own.crossings for own in found)
    diagnostics = [
        Diagnostic(
            Code.APPROXIMATION_INAPPLICABLE,
            f"The asymptotic method does not apply: {own.doubt}. Use method='sorm' or 'auto', which "
            "integrate over time.",
        )
        for own in found
        if own.doubt and own.crossings > 0.05 * total
    ]
    return found, diagnostics[:1] + _singular([own.point for own in found])


def at_times(period: SearchedPeriod, times: Array) -> tuple[Array, Array]:
    """The second-order probability of being failed, and the outcrossing rate."""
    tracks = [
        Track(period, branch, times) for branch in design_branches(period, "the asymptotic method")
    ]
    shares = np.array(
        [new_shares([track.point(k) for track in tracks]) for k in range(len(times))]
    ).T
    rates = [track.smooth_rate + track.jump_rate for track in tracks]
    return (shares * [track.failed for track in tracks]).sum(axis=0), (shares * rates).sum(axis=0)
