"""The mean number of crossings E[N+] from the critical times alone, by Laplace's method in time.

A *branch* is one design point of the period, followed through time, with its index beta(t). R is a
part of that point, like Q and S. With beta' = d beta / dt, the branch has the outcrossing rates

    by jumps:          C Phi(-beta) * (the sum of the renewal rates of the loads that matter)
    by smooth motion:  C phi(beta) E[max(0, speed Z - beta')],    Z standard normal.

C is Breitung's factor for the curvatures, times the probability of the branch's on/off combination
of loads. For a large beta, nearly all crossings come close to a *critical time* t*, at which beta
has a minimum. So everything but beta is held at its value there, beta(t) is expanded about t*, and
the integral over time has a closed form. There are three cases:

    beta' is not zero at t*, an end of the period    `_at_a_sloping_end`
    beta' is zero at t*, inside or at an end         `_at_a_peak`
    beta is constant, so there is no t*              `_at_constant_beta`

For smooth processes this follows Plantec and Rackwitz, equations 14, 15 and 18; for jumps, Rackwitz
(1993), equations 7 and 12. docs/validation.md lists the misprints that are corrected here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr

from tvreliab.crossing.clocks import Clocks
from tvreliab.crossing.conditional import design_branches
from tvreliab.crossing.curved import LEAST_STIFFNESS, Surface
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ConvergenceError
from tvreliab.instant.points import Point, new_shares
from tvreliab.instant.solver import nearest_points, surface_of
from tvreliab.numeric.arrays import TINY, Array, norm
from tvreliab.numeric.normal import FAR, density, hazard, positive_part
from tvreliab.numeric.roots import bracketed_roots
from tvreliab.period.search import SearchedPeriod

# beta'' is a difference of beta' over a very short time, so the design points must be very exact.
_TOLERANCE = 1e-8
# A search that ends further from the surface than this found none, and its time adds nothing.
_LARGEST_GAP = 1e-3
_NO_INFLUENCE = 1e-9  # a load whose part of alpha is no longer than this has no effect on g
# The samples for a posterior's mean weight. It is needed at every time of a track, so they are
# fewer than the other methods take for their one point.
_WEIGHT_SAMPLES = 2048

# The even steps that are scanned for minima of beta, beside the knots, which resolve any cycles.
_SCAN_STEPS = 64
_CONSTANT_BETA = 1e-6  # a beta that varies by less over the period has no critical time
# A minimum this far above the least beta has under 0.3% of its probability, and is left out.
_NEGLIGIBLE_RISE = 3
# As shares of the period: how closely a critical time is found, and when two of them are the same.
_TIME_TOLERANCE = 1e-9
_SAME_TIME = 1e-6
# The step for beta'' is this share of the period, or of the usual gap between knots if that is
# shorter. It must be short beside the fastest change of beta.
_STEP_OF_PERIOD = 1e-4
_STEP_OF_KNOT_GAP = 0.1
# The steps of the midpoint rule for a rate that changes while beta does not. Their number is prime,
# so that a whole number of seasons does not put them all at the same few phases.
_MEAN_RATE_STEPS = 211

# In widths of a peak: within the first distance of an end of the period, the peak counts as lying
# on it, which misplaces 2% of its area. Beyond the second, that end cuts off under 2.3%.
_ON_THE_END = 0.05
_CLEAR_OF_THE_END = 2.0
# The formula for a sloping end integrates the rate to infinity. If the rate falls by less than
# exp(-this) within the period, over 5% of that integral lies outside it.
_LEAST_DECAY = 3
# A critical time at which the formulas do not hold brings a warning if it has this share of E[N+].
_NOTABLE_SHARE = 0.05


@dataclass(frozen=True)
class Track:
    """One branch's design point at each of the times `t`. Its properties are all (times,)."""

    period: SearchedPeriod
    branch: Point
    t: Array

    @cached_property
    def surface(self) -> Surface:
        """The surface at the design points. Beta is `FAR` at a time that has none."""
        problem, count = self.period.problem, len(self.t)
        (rough_points,) = replace(self.period, branches=[self.branch]).follow(self.t)
        start = np.array([point.u for point in rough_points])
        on = np.tile(self.branch.on, (count, 1))
        mode = np.full(count, self.branch.mode)
        solved = nearest_points(surface_of(problem, self.t, on, mode), start, tolerance=_TOLERANCE)
        beta = np.where(np.abs(solved.gap) < _LARGEST_GAP, solved.beta, FAR)
        return Surface(problem, solved.u, self.t, on, mode, solved.alpha, beta)

    def point(self, k: int) -> Point:
        """The design point at the time `t[k]`."""
        surface = self.surface
        u, alpha, beta = surface.u[k], surface.alpha[k], surface.beta[k]
        return replace(self.branch, t=float(self.t[k]), u=u, alpha=alpha, beta=beta)

    @cached_property
    def factor(self) -> Array:
        """C = P(combination) * (a posterior's weight) / sqrt(product of 1 + beta * curvature)."""
        surface = self.surface
        chance = surface.problem.rates(surface.u, self.t).chance(surface.on)
        chance = np.where(surface.beta < FAR, chance, 0.0)
        weights = [self.point(k).weighed(_WEIGHT_SAMPLES).weight for k in range(len(self.t))]
        stiffness = np.maximum(surface.stiffness(surface.beta), LEAST_STIFFNESS)
        return np.asarray(chance * weights / np.sqrt(stiffness.prod(axis=1)))

    @property
    def failed(self) -> Array:
        """C Phi(-beta): the probability of being in a failed state."""
        return np.asarray(self.factor * ndtr(-self.surface.beta))

    @cached_property
    def speed(self) -> Array:
        """The standard deviation of the smooth loads' velocity across the surface."""
        surface = self.surface
        if not surface.problem.layout.smooth:
            return np.zeros(len(self.t))
        along_alpha = surface.velocity.speed(surface.normal)
        return np.hypot(along_alpha, surface.turning_speed(second_order=True))

    @property
    def counts_smooth_motion(self) -> bool:
        """False if all loads jump: their formula has no term for a surface that moves meanwhile."""
        layout = self.period.problem.layout
        return bool(layout.smooth) or not layout.processes

    @property
    def smooth_rate(self) -> Array:
        """Rice's formula for a moving surface."""
        if not self.counts_smooth_motion:
            return np.zeros(len(self.t))
        outward_speed = positive_part(-self.surface.drift, self.speed)
        return np.asarray(self.factor * density(self.surface.beta) * outward_speed)

    @property
    def jump_rate(self) -> Array:
        """The rate of jumps that end in failure, whether or not the state before was safe.

        Only the jumps count that can bring a load, and only of loads that have an effect on g.
        """
        surface = self.surface
        clocks = Clocks.of(self.period, fixed=0, counted=bool(self.period.span))
        arrivals = clocks.arrivals(surface.problem.rates(surface.u, self.t), surface.on)
        for k, clock in enumerate(clocks.each):
            has_effect = norm(surface.alpha[:, clock.columns]) > _NO_INFLUENCE
            arrivals[:, k] = np.where(has_effect & clock.can_add_load, arrivals[:, k], 0.0)
        return np.asarray(self.failed * arrivals.sum(axis=1))

    @property
    def rate(self) -> Array:
        return self.smooth_rate + self.jump_rate


class Contribution(NamedTuple):
    """A design point at a critical time, and the mean number of crossings that it adds."""

    point: Point
    crossings: float
    objection: str = ""  # why the formula does not hold there, as a clause for the warning


class _Minimum(NamedTuple):
    """The expansion of beta(t) about a critical time, which is the first time of `track`."""

    track: Track
    t: float
    beta: float
    drift: float  # beta'
    acceleration: float  # beta''

    @property
    def width(self) -> float:
        """w = 1 / sqrt(beta beta''): in time, phi(beta(t)) is a normal curve of this width."""
        product = self.beta * self.acceleration
        return float(product**-0.5) if product > 0 else np.inf

    @property
    def psi(self) -> float:
        """phi(beta) / Phi(-beta), which is how fast ln Phi(-beta) falls with beta."""
        return float(hazard(np.asarray(self.beta)))


def crossings(period: SearchedPeriod) -> tuple[list[Contribution], list[Diagnostic]]:
    """What each critical time of each branch adds to E[N+], the largest first."""
    separate: list[Contribution] = []
    for branch in design_branches(period, "the asymptotic method"):
        times = _critical_times(period, branch)
        if times is None:
            separate.append(_at_constant_beta(period, branch))
        else:
            separate += [_at_a_minimum(period, branch, t) for t in times]

    # The half-spaces of one time and one combination overlap, and the overlap must count once.
    shares = new_shares([part.point for part in separate], _SAME_TIME * period.span)
    contributions = [
        part._replace(crossings=part.crossings * share)
        for part, share in zip(separate, shares, strict=True)
        if part.crossings * share > 0
    ]
    contributions.sort(key=lambda part: -part.crossings)
    return contributions, _diagnostics(contributions)


def at_times(period: SearchedPeriod, times: Array) -> tuple[Array, Array]:
    """The probability of being failed and the outcrossing rate, each (times,), of all branches."""
    branches = design_branches(period, "the asymptotic method")
    tracks = [Track(period, branch, times) for branch in branches]
    shares_by_time = [new_shares([track.point(k) for track in tracks]) for k in range(len(times))]
    shares = np.array(shares_by_time).T  # (branches, times)
    failed = (shares * [track.failed for track in tracks]).sum(axis=0)
    rate = (shares * [track.rate for track in tracks]).sum(axis=0)
    return failed, rate


def _critical_times(period: SearchedPeriod, branch: Point) -> Array | None:
    """Each time at which beta has a minimum that matters; None if beta is constant.

    Inside the period, those are the roots at which beta' turns positive. An end is one if beta
    rises from it into the period.
    """
    if "t" not in period.problem.layout.g_sources:
        return None
    times = np.union1d(period.knots, np.linspace(period.start, period.end, _SCAN_STEPS + 1))
    surface = Track(period, branch, times).surface
    beta, drift = surface.beta, surface.drift
    if np.ptp(beta) < _CONSTANT_BETA:
        return None

    def drift_at(t: Array, _: Array) -> Array:
        return Track(period, branch, t).surface.drift

    matters = beta < min(beta.min() + _NEGLIGIBLE_RISE, FAR)
    turns_upwards = (drift[:-1] <= 0) & (drift[1:] > 0)
    k = np.flatnonzero(turns_upwards & (matters[:-1] | matters[1:]))
    atol = _TIME_TOLERANCE * period.span
    critical = list(
        bracketed_roots(drift_at, times[k], times[k + 1], drift[k], drift[k + 1], atol=atol)
    )
    if matters[0] and drift[0] > 0:
        critical.append(times[0])
    if matters[-1] and drift[-1] <= 0:
        critical.append(times[-1])
    return np.array(critical)


def _at_a_minimum(period: SearchedPeriod, branch: Point, t: float) -> Contribution:
    """Expand beta about the critical time `t`, and apply the formula that suits it."""
    knot_gap = float(np.median(np.diff(period.knots)))
    step = min(_STEP_OF_PERIOD * period.span, _STEP_OF_KNOT_GAP * knot_gap)
    times = np.clip([t, t - step, t + step], period.start, period.end)  # one-sided at an end
    track = Track(period, branch, times)
    drift, drift_before, drift_after = track.surface.drift
    acceleration = (drift_after - drift_before) / (times[2] - times[1])
    minimum = _Minimum(track, t, float(track.surface.beta[0]), drift, acceleration)
    if not minimum.beta > 0:
        raise ConvergenceError("The asymptotic method needs a positive beta. Use method='auto'.")

    # The parabola of beta has its vertex |beta'| / beta'' away, which is beta |beta'| w widths.
    at_the_vertex = abs(drift) * minimum.beta * minimum.width < _ON_THE_END
    if t in (period.start, period.end) and not at_the_vertex:
        return _at_a_sloping_end(period, minimum)
    if not np.isfinite(minimum.width):
        raise ConvergenceError(
            f"beta has no curvature at the critical time {t:g}, so the asymptotic method does not "
            "apply. Use method='auto'."
        )
    return _at_a_peak(period, minimum)


def _at_a_sloping_end(period: SearchedPeriod, minimum: _Minimum) -> Contribution:
    """The crossings where beta is linear in time, so that the rates decay away from the end.

    For a period of length T, and with the rates at that end,

        smooth:  rate / (beta |beta'|)
        jumps:   rate (1 - exp(-psi |beta'| T)) / (psi |beta'|)    (Rackwitz 1993, 12a and 12b).
    """
    track, beta, span = minimum.track, minimum.beta, period.span
    drift = max(abs(minimum.drift), TINY)
    smooth_decay = beta * drift
    by_motion = track.smooth_rate[0] / smooth_decay
    by_jumps = track.jump_rate[0] * span * exprel(-minimum.psi * drift * span)

    objection = ""
    if smooth_decay * minimum.width < _CLEAR_OF_THE_END:  # the vertex is too near to be ignored
        objection = (
            f"beta is least at an end of the period (time {minimum.t:g}), but hardly moves there"
        )
    elif track.counts_smooth_motion and smooth_decay * span < _LEAST_DECAY:
        objection = "beta changes too little over the period"
    return Contribution(track.point(0), float(by_motion + by_jumps), objection)


def _at_a_peak(period: SearchedPeriod, minimum: _Minimum) -> Contribution:
    """The crossings where beta is a parabola in time, so that each rate is a normal curve.

        jumps:   rate sqrt(2 pi / (psi beta'')) * (the share of that curve within the period)
        smooth:  C phi(beta) w sqrt(speed^2 + beta'' / beta).

    The first is equation 12c of Rackwitz (1993). The second is half of all the crossings, outwards
    and back, under a whole peak. Outcrossings exceed half of all crossings by half the rise of
    P(failed). That rise is zero over a whole peak, but not over the half that an end leaves.
    """
    track, t, beta, width = minimum.track, minimum.t, minimum.beta, minimum.width
    widths_to_ends = np.array([t - period.start, period.end - t]) / width

    jump_curvature = minimum.psi * minimum.acceleration  # of -ln Phi(-beta(t))
    share_inside = ndtr(widths_to_ends * width * np.sqrt(jump_curvature)).sum() - 1
    by_jumps = track.jump_rate[0] * np.sqrt(2 * np.pi / jump_curvature) * share_inside
    if not track.counts_smooth_motion:
        return Contribution(track.point(0), float(by_jumps))

    speed = np.sqrt(track.speed[0] ** 2 + minimum.acceleration / beta)
    by_motion = track.factor[0] * density(np.asarray(beta)) * speed * width
    if widths_to_ends.min() < _ON_THE_END:
        to_start, to_end = widths_to_ends
        rise = track.failed[0] if to_end < to_start else -track.failed[0]
        by_motion = by_motion / 2 + rise / 2

    objection = ""
    if ((widths_to_ends > _ON_THE_END) & (widths_to_ends < _CLEAR_OF_THE_END)).any():
        objection = (
            f"the critical time {t:.4g} is so near to an end of the period that its peak is cut off"
        )
    return Contribution(track.point(0), float(by_jumps + by_motion), objection)


def _at_constant_beta(period: SearchedPeriod, branch: Point) -> Contribution:
    """The mean rate times the length of the period. The loads' own rates may still change."""
    steps = 1 if period.problem.layout.stationary else _MEAN_RATE_STEPS
    midpoints = period.start + period.span * (np.arange(steps) + 0.5) / steps
    track = Track(period, branch, midpoints)
    return Contribution(track.point(0), period.span * float(track.rate.mean()))


def _diagnostics(contributions: list[Contribution]) -> list[Diagnostic]:
    """Warnings for the largest contribution with an objection, and for a singular leading point."""
    total = sum(part.crossings for part in contributions)
    messages = []
    for part in contributions:
        if part.objection and part.crossings > _NOTABLE_SHARE * total:
            messages.append(
                f"The asymptotic method does not apply: {part.objection}. Use method='sorm' or "
                "'auto', which integrate over time."
            )
            break
    if contributions and contributions[0].point.stiffness < LEAST_STIFFNESS:
        messages.append(
            "The asymptotic method does not apply: the surface bends round the origin, so its "
            "second-order factor is singular. Use method='auto'."
        )
    return [Diagnostic(Code.APPROXIMATION_INAPPLICABLE, message) for message in messages]
