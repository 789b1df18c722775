"""Inner probabilities and rates by FORM or SORM, from the tangent plane at each design point.

An inner problem asks, for fixed R and one time, for the probability of being failed and for the
outcrossing rate. A *row* is one such problem for one branch, which is one of the period's design
points, in one on/off combination of the loads. With the row's beta and alpha,

    P(failed)     = p C Phi(-beta)
    rate of jumps = p C (sum over the clocks i of lambda_i * P(safe before, failed after))
    smooth rate   = p C' phi(beta) E[max(0, speed Z - d beta / dt)],    Z standard normal.

Here p is the probability of the combination. A clock is one kind of jump, and lambda_i is its rate.
C and C' are 1 for FORM, and hold the curvatures for SORM. The rates of a plane are those of
Breitung and Rackwitz (1982), equations 7 and 13; the moving surface is Plantec and Rackwitz's.

The planes of one combination overlap. So each row counts only for the share of its failure that no
nearer plane has counted, and the rows of a combination are then added up.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from tvreliab.crossing.curved import LEAST_STIFFNESS, Surface
from tvreliab.crossing.inner import InnerProblems, InnerResults, Rows, TangentPlanes
from tvreliab.numeric.arrays import Array, dot, norm, ratio
from tvreliab.numeric.normal import FAR, both_exceed, density, hazard, positive_part
from tvreliab.period.exposure import renewal_crossing

# Laplace's method and nested FORM take differences of the result, so it must be smooth in R.
_TOLERANCE = 1e-5
_ITERATIONS = 60
# When a search has reached the surface, and from which beta on a stall means a kink. Both are wider
# than in lines.py, because here the plane is the answer. A row that has not reached the surface is
# taken as certain, whereas a stalled one keeps its plane and counts towards a warning.
_LARGEST_GAP = 3
_LEAST_KINK_BETA = 0

# Planes whose correlation is this near to 1 are parallel, up to the tolerance of the search.
_PARALLEL = 1e-6
# Of two planes whose betas agree to rounding, the earlier branch counts as the nearer.
_TIE_BREAK = 1e-9

# The points of a mean over a tangent plane. Each costs one evaluation of the rates in every row.
_PLANE_POINTS = 64


class _Factors(NamedTuple):
    """C and C': what the plane's results are multiplied by. Each field is (rows,)."""

    probability: Array
    flow: Array
    singular: Array  # where the surface bends so far round the origin that they are not valid


class _Overlaps(NamedTuple):
    """Shares of the failure beyond each row's plane."""

    uncounted: Array  # (rows,): not beyond a nearer plane of the same combination
    safe_if_switched: Array  # (rows, switches): safe in the combination with that switch reversed


class _Intensities(NamedTuple):
    """How often things happen in each row. All include the probability of its combination."""

    chance: Array  # (rows,): that probability itself
    renewals: Array  # (rows, clocks): the rate of jumps into it that left the switches as they were
    switchings: Array  # (rows, clocks): the rate of those that came from another combination
    omega0: Array  # (rows, smooth processes)


def plane_results(
    inner: InnerProblems, r: Array, times: Array, second_order: bool
) -> tuple[InnerResults, Array]:
    """The inner results for the samples `r` (samples, fixed), by FORM or by SORM.

    Each field is (samples, times, combinations). Also returns the design points, as (samples,
    times, branches, inner size). A point is the origin if that is failed, and has `FAR` in every
    column if failure is out of reach.
    """
    rows = inner.rows(r, times)
    second_order = second_order and inner.size > 1  # in one dimension, the surface is a point
    surface, reached, stalled = _design_points(rows)
    alpha, beta = surface.alpha, surface.beta
    factors = _factors(inner, surface, reached, second_order)
    overlaps = _overlaps(rows, beta, alpha)
    intensities = _intensities(rows, surface)

    # The factor belongs to the side away from the origin, which is the safe side if beta < 0.
    far_side = factors.probability * ndtr(-np.abs(beta))
    failed_given_on = overlaps.uncounted * np.where(beta < 0, 1 - far_side, far_side)
    failed = intensities.chance * failed_given_on

    by_clock = _jump_rates(rows, surface, intensities, overlaps, factors, failed_given_on)
    jumps = by_clock.sum(axis=0)
    slowest = inner.clocks.slowest
    slowest_redraws = by_clock[slowest] if slowest >= 0 else np.zeros(len(rows))

    # Rice's formula is linear in the speed and the drift together, so both carry the chance p.
    on_surface = np.where(reached, overlaps.uncounted * factors.flow * density(beta), 0.0)
    drift = intensities.chance * surface.drift
    speed = _speed(surface, intensities, reached, second_order)
    out = on_surface * positive_part(-drift, speed)
    back = on_surface * positive_part(drift, speed)

    contribution = failed + inner.period.span * (jumps + out)
    by_row = InnerResults(
        failed_given_on=failed_given_on,
        failed=failed,
        jumps=jumps,
        out=out,
        back=back,
        unreliable=np.where(stalled | factors.singular, contribution, 0.0),
        slowest_redraws=slowest_redraws,
    )
    points = np.where((beta < FAR)[:, None], np.maximum(beta, 0.0)[:, None] * alpha, FAR)
    return rows.by_combination(by_row), points.reshape(*rows.shape, inner.size)


def _design_points(rows: Rows) -> tuple[Surface, Array, Array]:
    """The surface at each row's design point, which rows reached it, and which then stalled.

    A row that did not reach the surface gets beta = +-FAR: it is safe or failed for certain.
    """
    inner = rows.inner
    solved = rows.solve(_TOLERANCE, _ITERATIONS)
    alpha, beta, reached = TangentPlanes.of(solved, _LARGEST_GAP, _LEAST_KINK_BETA)
    beta = np.where(reached, beta, np.copysign(FAR, solved.gap))
    stalled = reached & ~solved.converged & (np.abs(beta) < FAR)
    u = rows.full_u(solved.u)
    surface = Surface(inner.problem, u, rows.t, rows.on, rows.mode, alpha, beta, inner.fixed)
    return surface, reached, stalled


def _factors(
    inner: InnerProblems, surface: Surface, reached: Array, second_order: bool
) -> _Factors:
    """The factors for the curvatures kappa and, if R is not held fixed, for a posterior.

    A probability gets Hohenbichler's factor, the product of (1 + psi kappa)^-1/2 with
    psi = phi(beta) / Phi(-beta). A flow through the surface gets Breitung's, with beta for psi.
    """
    beta = surface.beta
    probability = flow = np.ones(len(beta))
    singular = np.zeros(len(beta), dtype=bool)
    if second_order:
        # The side away from the origin is not allowed more than half of all probability.
        largest = ratio(np.full(1, 0.5), ndtr(-np.abs(beta)), 1.0)

        def factor_of(stiffness: Array) -> Array:
            factor = np.maximum(stiffness, LEAST_STIFFNESS).prod(axis=1) ** -0.5
            return np.minimum(np.where(reached, factor, 1.0), largest)

        stiffness = surface.stiffness(np.sign(beta) * hazard(np.abs(beta)))
        singular = reached & (stiffness.min(axis=1) < LEAST_STIFFNESS)
        probability = factor_of(stiffness)
        flow = factor_of(surface.stiffness(beta))
    if inner.problem.update is not None and not inner.fixed:
        offsets = _latin_hypercube(inner.size)
        total = sum(inner.weight(v) for v in _along_planes(surface, offsets))
        mean_weight = np.where(reached, total / len(offsets), 1.0)
        probability = probability * mean_weight
        flow = flow * mean_weight
    return _Factors(probability, flow, singular)


def _latin_hypercube(size: int) -> Array:
    """(points, size): standard normal points of variance exactly 1, the same at every call."""
    quantiles = ndtri((np.arange(_PLANE_POINTS) + 0.5) / _PLANE_POINTS)
    levels = np.tile(quantiles, (size, 1))
    return np.random.default_rng(0).permuted(levels / levels.std(), axis=1).T


def _along_planes(surface: Surface, offsets: Array) -> Iterator[Array]:
    """For each offset, (rows, inner size): the design points, moved by it within their planes."""
    v, alpha = surface.u[:, surface.fixed :], surface.alpha
    for offset in offsets:
        yield v + offset - (alpha @ offset)[:, None] * alpha


def _overlaps(rows: Rows, beta: Array, alpha: Array) -> _Overlaps:
    """Compare each plane with those of its own combination, and of those one switch away.

    Each pair is exact, by the bivariate normal. Several pairs are multiplied as if independent.
    """
    on = rows.inner.on
    beta = beta.reshape(rows.shape)
    alpha = alpha.reshape(*rows.shape, -1)

    def also_failed(branch: int, other: int) -> Array:
        """(samples, times): P(beyond the other's plane | beyond the branch's plane)."""
        rho = dot(alpha[:, :, branch], alpha[:, :, other])
        rho = np.where(rho > 1 - _PARALLEL, 1.0, rho)
        both = both_exceed(beta[:, :, branch], beta[:, :, other], rho)
        return np.minimum(ratio(both, ndtr(-beta[:, :, branch])), 1.0)

    uncounted = np.ones(rows.shape)
    safe_if_switched = np.ones((*rows.shape, on.shape[1]))
    switch_differs = on[:, None] != on  # (branches, branches, switches)
    for branch, other in np.argwhere(switch_differs.sum(axis=2) <= 1):
        if switch_differs[branch, other].any():
            switch = switch_differs[branch, other].argmax()
            safe_if_switched[:, :, branch, switch] *= 1 - also_failed(branch, other)
        elif branch != other:
            is_nearer = beta[:, :, other] + _TIE_BREAK * (other - branch) < beta[:, :, branch]
            uncounted[:, :, branch] *= 1 - np.where(is_nearer, also_failed(branch, other), 0.0)
    return _Overlaps(uncounted.ravel(), safe_if_switched.reshape(len(rows), on.shape[1]))


def _intensities(rows: Rows, surface: Surface) -> _Intensities:
    """The intensities at the design points or, if inner variables set them, their planes' means.

    A variable that sets only a rate has no effect on g. The design point leaves it at its median,
    where the rate is not the mean rate.
    """
    inner, layout = rows.inner, rows.inner.problem.layout
    inner_sources = {"Q"} if inner.fixed else {"R", "Q"}
    if layout.rate_sources & inner_sources:
        offsets = _latin_hypercube(inner.size)
    else:
        offsets = np.zeros((1, inner.size))

    mean_chance = np.zeros(len(rows))
    renewals, switchings = np.zeros((2, len(rows), len(inner.clocks)))
    omega0 = np.zeros((len(rows), len(layout.smooth)))
    for v in _along_planes(surface, offsets):
        rates = inner.problem.rates(rows.full_u(v), rows.t)
        chance = rates.chance(rows.on)
        arrivals = chance[:, None] * inner.clocks.arrivals(rates, rows.on)
        switches_kept = inner.clocks.kept(rates, rows.on)
        mean_chance += chance / len(offsets)
        renewals += arrivals * switches_kept / len(offsets)
        switchings += arrivals * (1 - switches_kept) / len(offsets)
        omega0 += chance[:, None] * rates.rate[:, layout.smooth] / len(offsets)
    return _Intensities(mean_chance, renewals, switchings, omega0)


def _jump_rates(
    rows: Rows,
    surface: Surface,
    intensities: _Intensities,
    overlaps: _Overlaps,
    factors: _Factors,
    failed_given_on: Array,
) -> Array:
    """(clocks, rows): the rate of crossings by each kind of jump.

    A renewal draws the clock's columns anew within one combination. The margins before and after
    it are normal with the correlation 1 - |alpha over those columns|^2, which gives
    P(safe before, failed after). A switching comes from another combination, and crosses if the
    failed state is safe in that one.
    """
    inner, beta = rows.inner, surface.beta
    by_clock = np.zeros((len(inner.clocks), len(rows)))
    for k, clock in enumerate(inner.clocks.each):
        influence = norm(surface.alpha[:, clock.columns - inner.fixed])
        crossing = renewal_crossing(beta, influence)
        renewals = intensities.renewals[:, k]
        by_clock[k] = renewals * overlaps.uncounted * factors.probability * crossing
        if len(clock.switches):
            changed = inner.clocks.switches_changed(k, rows.on)
            was_safe = np.where(changed, overlaps.safe_if_switched, 0.0).max(axis=1)
            if clock.redraws_when_switching:
                # More than the switch changes, so even a load that goes off can bring a crossing.
                was_safe = np.maximum(was_safe, ratio(crossing, ndtr(-beta)))
            by_clock[k] += intensities.switchings[:, k] * failed_given_on * was_safe
    return by_clock


def _speed(
    surface: Surface, intensities: _Intensities, reached: Array, second_order: bool
) -> Array:
    """(rows,): p times the standard deviation of the velocity across the surface.

    Its square is alpha' V alpha + omega^2. V is the covariance of the smooth loads' velocity, and
    omega comes from loads or a surface that turn.
    """
    if not surface.problem.layout.smooth:
        return np.zeros(len(reached))
    along_alpha = norm(intensities.omega0 * surface.velocity.spreads(surface.normal))
    turning = np.where(reached, intensities.chance * surface.turning_speed(second_order), 0.0)
    return np.hypot(along_alpha, turning)
