"""Inner probabilities and rates from the tangent plane at each inner design point."""

import numpy as np
from scipy.special import ndtr, ndtri

from tvreliab.crossing.curved import SOFTEST, Surface
from tvreliab.crossing.inner import Fields, Inner, Rows
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.normal import FAR, both_exceed, density, hazard, positive_part
from tvreliab.period.exposure import renewal_crossing


def _also_failed(beta: Array, alpha: Array, own: int, other: int) -> Array:
    """P(beyond the other branch's plane | beyond one's own), over (samples, times)."""
    rho = dot(alpha[:, :, own], alpha[:, :, other])
    rho = np.where(rho > 1 - 1e-6, 1.0, rho)
    h, k = beta[:, :, own], beta[:, :, other]
    return np.minimum(ratio(both_exceed(h, k, rho), ndtr(-h)), 1.0)


def _overlaps(rows: Rows, beta: Array, alpha: Array) -> tuple[Array, Array]:
    """The part of each plane's failure that no nearer plane of its combination has counted.

    Also (rows, switches): the part that is safe when one switch is thrown.
    """
    on = rows.inner.on
    beta, alpha = beta.reshape(rows.shape), alpha.reshape(*rows.shape, -1)
    new, safe = np.ones(rows.shape), np.ones((*rows.shape, on.shape[1]))
    differ = on[:, None] != on
    for own, other in np.argwhere(differ.sum(axis=2) <= 1):
        if differ[own, other].any():
            safe[:, :, own, differ[own, other].argmax()] *= 1 - _also_failed(
                beta, alpha, own, other
            )
        elif own != other:
            nearer = beta[:, :, other] + 1e-9 * (other - own) < beta[:, :, own]
            new[:, :, own] *= 1 - nearer * _also_failed(beta, alpha, own, other)
    return new.ravel(), safe.reshape(len(rows.t), on.shape[1])


def _offsets(size: int) -> Array:
    """A small Latin hypercube of standard normal points."""
    levels = np.tile(ndtri((np.arange(64) + 0.5) / 64), (size, 1))
    return np.random.default_rng(0).permuted(levels / levels.std(), axis=1).T


def _intensities(rows: Rows, v: Array, alpha: Array) -> tuple[Array, Array, Array, Array]:
    """Chance; chance * arrivals from on and from the other state; and chance * omega0.

    Where they depend on inner variables they are averaged over the tangent plane, since a variable
    that sets only a rate has no say in the design point.
    """
    inner, layout = rows.inner, rows.inner.problem.layout
    offsets = np.zeros((1, inner.size))
    if layout.rate_sources & ({"Q"} if inner.fixed else {"R", "Q"}):
        offsets = _offsets(inner.size)
    total = [np.zeros(1)] * 4
    for offset in offsets:
        rates = inner.problem.rates(
            rows.whole(v + offset - (alpha @ offset)[:, None] * alpha), rows.t
        )
        chance = rates.chance(rows.on)[:, None]
        arrivals = chance * inner.clocks.arrivals(rates, rows.on)
        stayed = inner.clocks.kept(rates, rows.on)
        speeds = chance * rates.rate[:, layout.smooth]
        parts = chance, arrivals * stayed, arrivals * (1 - stayed), speeds
        total = [a + b / len(offsets) for a, b in zip(total, parts, strict=True)]
    return total[0][:, 0], total[1], total[2], total[3]


def plane_fields(inner: Inner, r: Array, times: Array, second_order: bool) -> tuple[Fields, Array]:
    """The fields by FORM or SORM, and (samples, times, branches, size): the design points."""
    rows, layout = inner.rows(r, times), inner.problem.layout
    solved = rows.solve(tolerance=1e-5, iterations=60)
    u, alpha = rows.whole(solved.u), solved.alpha
    reached = np.abs(solved.gap) < 3
    beta = np.where(reached, solved.beta, np.copysign(FAR, solved.gap)).clip(-FAR, FAR)
    radial, distance = unit(solved.u)
    cornered = reached & ~solved.converged & (beta > 0)  # one piece's plane would be far too near
    beta, alpha = np.where(cornered, distance, beta), np.where(cornered[:, None], radial, alpha)
    doubtful = reached & ~solved.converged & (np.abs(beta) < FAR)
    surface = Surface(inner.problem, u, rows.t, rows.on, rows.mode, alpha, beta, inner.fixed)
    factor = flow = np.ones(len(beta))
    second_order &= inner.size > 1
    if second_order:  # Hohenbichler's factor for a probability, and Breitung's for a flow
        terms = surface.stiffness(np.sign(beta) * hazard(np.abs(beta)))
        doubtful |= reached & (terms.min(axis=1) < SOFTEST)
        most = ratio(np.full(1, 0.5), ndtr(-np.abs(beta)), 1.0)
        factor, flow = (
            np.minimum(np.where(reached, np.maximum(own, SOFTEST).prod(axis=1) ** -0.5, 1.0), most)
            for own in (terms, surface.stiffness(beta))
        )
    new, safe = _overlaps(rows, beta, alpha)
    if inner.problem.update is not None and not inner.fixed:
        offsets = _offsets(inner.size)
        across = (solved.u + offset - (alpha @ offset)[:, None] * alpha for offset in offsets)
        mean = np.where(reached, sum(map(inner.weight, across)) / len(offsets), 1.0)
        factor, flow = factor * mean, flow * mean
    beyond = factor * ndtr(-np.abs(beta))
    bare = new * np.where(beta < 0, 1 - beyond, beyond)
    chance, redrawn, switched, speeds = _intensities(rows, solved.u, alpha)
    by_clock = np.zeros((len(inner.clocks) + 1, len(beta)))  # the last row is for no clock
    for i, clock in enumerate(inner.clocks.each):
        influence = norm(alpha[:, clock.columns - inner.fixed])
        by_clock[i] = redrawn[:, i] * new * factor * renewal_crossing(beta, influence)
        if len(clock.switches):
            was_safe = np.where(inner.clocks.switches_changed(i, rows.on), safe, 0.0).max(axis=1)
            # A redraw changes more than the switch, so even a load that goes off can cross.
            others = (
                ratio(renewal_crossing(beta, influence), ndtr(-beta)) * clock.redraws_when_switching
            )
            by_clock[i] += switched[:, i] * bare * np.maximum(was_safe, others)
    jumps, slowest = by_clock.sum(axis=0), by_clock[inner.clocks.slowest]
    speed, drift = np.zeros(len(beta)), chance * surface.drift
    if layout.smooth:
        speed = norm(speeds * surface.velocity.spreads(surface.normal))
        speed = np.hypot(speed, chance * reached * surface.swing(second_order))
    flux = np.where(reached, new * flow * density(beta), 0.0)
    out, back = flux * positive_part(-drift, speed), flux * positive_part(drift, speed)
    weight = chance * bare + inner.period.span * (jumps + out)
    values = np.array([bare, chance * bare, jumps, out, back, doubtful * weight, slowest])
    centres = np.where((beta < FAR)[:, None], np.maximum(beta, 0.0)[:, None] * alpha, FAR)
    return Fields(*rows.by_combination(values)), centres.reshape(*rows.shape, inner.size)
