"""Rackwitz and Fiessler's combination of Ferry Borges loads.

The largest total is the maximum, over the slowest load's intervals, of that load plus the maximum
of the faster ones within the interval, and so on inwards. From the fastest outwards, each maximum
is replaced by the normal that has its CDF and density at the design point.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from tvreliab.crossing.conditional import design_branches
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.instant.approximations import described
from tvreliab.instant.estimate import Estimate
from tvreliab.instant.points import Point, weight_beyond
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.numeric.normal import normal_score
from tvreliab.numeric.polyhedra import union_shares
from tvreliab.period.exposure import redraws
from tvreliab.period.search import SearchedPeriod

Level = tuple[Array, float]  # the columns that are redrawn together, and how often within the last


def _levels(period: SearchedPeriod, branch: Point) -> list[Level]:
    """From the slowest to the fastest. Intervals in which a load is off repeat the faster ones."""
    layout, rates = period.problem.layout, period.problem.rates(branch.u[None], branch.t)
    counts = [
        len(redraws(period.problem, rate, period.start, period.end)) + 1 for rate in rates.rate[0]
    ]
    chances = np.where(branch.on, rates.on_fraction[0], 1 - rates.on_fraction[0])
    levels, before, repeats = [], 1, 1.0
    for count in sorted(set(counts)):
        own = [p for p, n in zip(layout.processes, counts, strict=True) if n == count]
        repeats *= count / before * np.prod([chances[p.switches].prod() for p in own])
        on = [np.r_[p.columns] for p in own if branch.on[p.switches].all()]
        before = count
        if on:
            levels.append((np.concatenate(on), float(repeats)))
            repeats = 1.0
    return levels


def _maximum(score: float, repeats: float) -> tuple[float, float]:
    """The score of the largest of `repeats` standard normals at `score`, and d score / d that."""
    log_cdf = repeats * log_ndtr(score)
    log_above = np.log(repeats) + log_ndtr(-score) if score > 8 else np.log(-np.expm1(log_cdf))
    largest = float(normal_score(log_cdf, log_above))
    log_density = np.log(repeats) + log_cdf - log_ndtr(score) - 0.5 * score**2
    return largest, float(np.exp(-0.5 * largest**2 - log_density))


def _step(
    u: Array, alpha: Array, gap: float, levels: list[Level], fixed: slice
) -> tuple[Array, Array, float]:
    """The next design point, the plane's normal in the space of the maxima, and beta."""
    mean = spread = total = 0.0
    normal, stages = np.zeros(len(u)), []
    for columns, repeats in reversed(levels):
        total += alpha[columns] @ u[columns]
        inner = max(float(np.hypot(spread, norm(alpha[columns]))), 1e-12)
        largest, stretch = _maximum((total - mean) / inner, repeats)
        stages.append((columns, mean, inner, total - largest * inner * stretch, inner * stretch))
        normal[columns] = alpha[columns]
        mean, spread, normal = *stages[-1][3:], normal * stretch
    normal[fixed] = alpha[fixed]
    normal, length = unit(normal)
    beta = float((alpha @ u + gap - mean) / length)
    new, pull = np.zeros(len(u)), beta / length
    new[fixed] = pull * alpha[fixed]
    for columns, inner_mean, inner, outer_mean, outer in reversed(stages):
        pull = (outer_mean + pull * outer**2 - inner_mean) / inner**2
        new[columns] = pull * alpha[columns]
    return new, normal, beta


def _solved(period: SearchedPeriod, branch: Point) -> Point:
    problem, levels, u = period.problem, _levels(period, branch), branch.u
    for iteration in range(400):
        g, du, _ = problem.gradient(u[None], branch.t, branch.on, branch.mode)
        alpha, length = unit(-du[0])
        new, normal, beta = _step(
            u, alpha, float(g[0] / length), levels, slice(problem.layout.r_size)
        )
        if norm(new - u) < 1e-5:
            return replace(branch, u=u, alpha=normal, beta=beta)
        u = u + (new - u) * min(0.6 if iteration < 60 else 0.2, 1 / float(norm(new - u)))
    raise ConvergenceError("The Rackwitz-Fiessler iteration did not converge. Use method='auto'.")


def rackwitz_fiessler(period: SearchedPeriod) -> Estimate:
    problem, layout = period.problem, period.problem.layout
    sequences = [i for i in layout.regular if layout.processes[i].renews_independently]
    if not layout.stationary or not 0 < len(layout.processes) == len(sequences):
        raise OptionError(
            "method='rackwitz-fiessler' is for a model that does not change in time, and whose "
            "loads are all tv.FerryBorges or tv.ErgodicSequence."
        )
    points = [_solved(period, branch) for branch in design_branches(period, "this method")]
    each, fraction = union_shares([(p.alpha[None], np.array([p.beta])) for p in points])
    shares = (
        each
        * fraction
        * [weight_beyond(problem, p.alpha, p.beta, 4096) if p.beta > 0 else 1.0 for p in points]
    )
    return described(
        problem, Estimate(min(float(shares.sum()), 1.0), "rackwitz-fiessler"), points, shares
    )
