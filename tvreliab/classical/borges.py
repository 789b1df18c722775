"""Rackwitz and Fiessler's combination of Ferry Borges loads.

Such loads are redrawn at regular intervals. The largest total is the maximum, over the slowest
load's intervals, of that load plus the maximum of the faster ones within the interval, and so on
inwards. With g linearised at a point, each load's effect alpha . u is normal. From the fastest
outwards, each maximum is replaced by its *equivalent normal*: the one with the same CDF and density
at that point. The total is then normal, which gives beta and a new point.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from tvreliab.classical.weights import failure_weight
from tvreliab.crossing.conditional import design_branches
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.instant.approximations import described
from tvreliab.instant.estimate import Estimate
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.numeric.normal import normal_score
from tvreliab.numeric.polyhedra import union_shares
from tvreliab.period.exposure import redraws
from tvreliab.period.search import SearchedPeriod

# Beyond this score, 1 - Phi^n equals n Phi(-score) to rounding, which also holds far in the tail.
_TAIL_SCORE = 8
_LEAST_STD = 1e-12  # keeps the score defined for loads that have no effect on g

# The iteration has no line search, and full steps can swing from side to side. So it takes a share
# of each step, and a smaller share if it has not soon converged.
_DAMPING = 0.6
_LATE_DAMPING = 0.2
_EARLY_ITERATIONS = 60
_MOST_ITERATIONS = 400
_TOLERANCE = 1e-5  # the length in normal space of a step that ends the iteration


class _LoadGroup(NamedTuple):
    """Loads that are on, and are redrawn together."""

    columns: Array
    repeats: float  # their intervals within one of the next slower group, or within the period


class _Normal(NamedTuple):
    mean: float
    std: float


class _Stage(NamedTuple):
    """One group's place in the nested maxima."""

    columns: Array
    single: _Normal  # within one interval: the group's effect plus the maximum of the faster groups
    maximum: _Normal  # the equivalent normal of the largest of those sums


def rackwitz_fiessler(period: SearchedPeriod) -> Estimate:
    """The probability of the union of the half-spaces that the period's design points lead to."""
    problem, layout = period.problem, period.problem.layout
    sequences = [i for i in layout.regular if layout.processes[i].renews_independently]
    if not layout.stationary or not 0 < len(layout.processes) == len(sequences):
        raise OptionError(
            "method='rackwitz-fiessler' is for a model that does not change in time, and whose "
            "loads are all tv.FerryBorges or tv.ErgodicSequence."
        )
    points = [_design_point(period, branch) for branch in design_branches(period, "this method")]
    probabilities, fractions = union_shares([(p.alpha[None], np.array([p.beta])) for p in points])
    weights = [failure_weight(problem, point.alpha, point.beta) for point in points]
    shares = probabilities * fractions * weights
    estimate = Estimate(min(float(shares.sum()), 1.0), "rackwitz-fiessler")
    return described(problem, estimate, points, shares)


def _design_point(period: SearchedPeriod, branch: Point) -> Point:
    """Iterate from the design point of an instant to that of the maxima over the period.

    `instant.solver.nearest_points` cannot do this. It descends on a fixed surface in a fixed normal
    space, whereas the maxima are defined only for a linear g, and change with each linearisation.
    """
    problem, groups = period.problem, _load_groups(period, branch)
    r_columns = slice(problem.layout.r_size)
    u = branch.u
    for iteration in range(_MOST_ITERATIONS):
        g, du, _ = problem.gradient(u[None], branch.t, branch.on, branch.mode)
        alpha, gradient_norm = unit(-du[0])
        threshold = alpha @ u + float(g[0] / gradient_norm)
        target, normal, beta = _linear_solution(u, alpha, threshold, groups, r_columns)
        distance = float(norm(target - u))
        if distance < _TOLERANCE:
            return replace(branch, u=u, alpha=normal, beta=beta)
        damping = _DAMPING if iteration < _EARLY_ITERATIONS else _LATE_DAMPING
        u = u + (target - u) * min(damping, 1 / distance)  # no step is longer than 1
    raise ConvergenceError("The Rackwitz-Fiessler iteration did not converge. Use method='auto'.")


def _load_groups(period: SearchedPeriod, branch: Point) -> list[_LoadGroup]:
    """The loads that are on in the branch's combination, from the slowest to the fastest.

    Of n intervals, n p count if the loads are on or off as in the combination with the probability
    p. Loads that are off make no group, but their intervals repeat the faster ones.
    """
    problem = period.problem
    rates = problem.rates(branch.u[None], branch.t)
    counts = [len(redraws(problem, rate, period.start, period.end)) + 1 for rate in rates.rate[0]]
    switch_chances = np.where(branch.on, rates.on_fraction[0], 1 - rates.on_fraction[0])

    groups = []
    slower_count = 1
    repeats = 1.0
    for count in sorted(set(counts)):
        processes = [p for p in problem.layout.processes if counts[p.index] == count]
        chance = np.prod([switch_chances[p.switches].prod() for p in processes])
        repeats *= count / slower_count * chance
        slower_count = count
        columns = [np.r_[p.columns] for p in processes if branch.on[p.switches].all()]
        if columns:
            groups.append(_LoadGroup(np.concatenate(columns), float(repeats)))
            repeats = 1.0
    return groups


def _linear_solution(
    u: Array, alpha: Array, threshold: float, groups: list[_LoadGroup], r_columns: slice
) -> tuple[Array, Array, float]:
    """Solve for failure where alpha . u > `threshold`, with the equivalent normals taken at `u`.

    Returns the design point (size,), the plane's unit normal (size,) in the space of the maxima,
    and beta = (threshold - mean of the total) / (standard deviation of the total).
    """
    # Outwards from the fastest group: add its effect to the maximum so far, and maximise again.
    stages = []
    maximum = _Normal(0.0, 0.0)
    effect = 0.0
    normal = np.zeros(len(u))
    for columns, repeats in reversed(groups):
        effect += alpha[columns] @ u[columns]
        std = max(float(np.hypot(maximum.std, norm(alpha[columns]))), _LEAST_STD)
        single = _Normal(maximum.mean, std)
        score, std_ratio = _score_of_maximum((effect - single.mean) / std, repeats)
        maximum = _Normal(effect - score * std * std_ratio, std * std_ratio)
        stages.append(_Stage(columns, single, maximum))
        normal[columns] = alpha[columns]
        normal = normal * std_ratio
    normal[r_columns] = alpha[r_columns]
    normal, total_std = unit(normal)
    beta = float((threshold - maximum.mean) / total_std)

    # Inwards again. At the design point of a sum of normals, each term exceeds its mean by one
    # common multiplier times its variance. A maximum's value there is the value of the sum within
    # it, which gives that sum's own multiplier.
    design_point = np.zeros(len(u))
    multiplier = beta / total_std
    design_point[r_columns] = multiplier * alpha[r_columns]
    for stage in reversed(stages):
        value = stage.maximum.mean + multiplier * stage.maximum.std**2
        multiplier = (value - stage.single.mean) / stage.single.std**2
        design_point[stage.columns] = multiplier * alpha[stage.columns]
    return design_point, normal, beta


def _score_of_maximum(x: float, n: float) -> tuple[float, float]:
    """For the largest of n standard normals at the value x: its normal score z, and dx/dz.

        Phi(z) = Phi(x)^n,    dx/dz = phi(z) / (n Phi(x)^(n - 1) phi(x)).

    dx/dz is the standard deviation of the equivalent normal.
    """
    log_cdf = n * log_ndtr(x)
    log_survival = np.log(n) + log_ndtr(-x) if x > _TAIL_SCORE else np.log(-np.expm1(log_cdf))
    z = float(normal_score(np.asarray(log_cdf), log_survival))
    log_density = np.log(n) + log_cdf - log_ndtr(x) - 0.5 * x**2
    return z, float(np.exp(-0.5 * z**2 - log_density))
