"""What is settled before the samples that count: the proposal for R, the nodes and the lines.

Each is fitted to pilot samples, which are then thrown away, so that the estimate stays unbiased.
The sizes of the pilots trade the quality of those choices against evaluations of g.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.conditional import Conditional
from tvreliab.diagnostics import Diagnostic
from tvreliab.instant.adaptive import adapt, defended
from tvreliab.instant.estimate import Run
from tvreliab.instant.stages import SEEDS
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Component, Mixture, States, broad, scaled
from tvreliab.period.exposure import Exposure, exposures
from tvreliab.period.search import SearchedPeriod

# Every component of the proposal is evaluated at every sample, so only the leading branches get
# one. Fewer still are followed through time, which takes a search at each time of the curve.
_SEEDED_BRANCHES = 64
_FOLLOWED_BRANCHES = 6
# Of the branches, the first lead the total, and the last were added because they govern a step.
_BRANCHES_FOR_STEPS = 6

# Shorter periods get seeds of their own: those that end at these of the curve's 51 times, and one
# more whenever the least beta so far has fallen by a step. Normals of unit width that lie one such
# step apart overlap well.
_EARLY_CURVE_INDICES = (0, 5, 20)
_BETA_STEP = 0.7

# The weights of the groups of seeds. The design points of the whole period get the most.
_WHOLE_PERIOD_WEIGHT = 0.8
_EXPLORED_WEIGHT = 0.2
_SHORTER_PERIOD_WEIGHT = 0.5
# Up to this dimension of R, a normal of unit width covers a region that exploration found. In
# more, a small error in the width compounds, so the explored width is kept.
_FEW_DIMENSIONS = 8

# With more nodes than this a sample is dear, and pilot runs and checks take fewer samples.
MANY_NODES = 30
_FIT_SAMPLES = 600  # in each round of fitting the proposal
_FIT_SAMPLES_WITH_MANY_NODES = 300
_FIT_SHARE_OF_BUDGET = 0.15  # no further round begins once this is spent

# The samples that choose the nodes. Where R sets the life, each vouches for one time only, so more
# are needed. With no R, the samples differ only by the noise of their lines.
_NODE_SAMPLES = 256
_NODE_SAMPLES_IF_R_SETS_LIFE = 1024
_NODE_SAMPLES_WITHOUT_R = 16

# The samples that measure the bias from the noise of the lines.
_BIAS_SAMPLES = 128
_BIAS_SAMPLES_WITHOUT_R = 32
# The correction for that bias may be this share of rtol. What it leaves is of higher order: about
# the square of the correction, over the answer.
_CORRECTION_SHARE_OF_RTOL = 0.75
_DRAWS_FACTOR = 4  # each trial with more lines cuts the bias by this factor
_MOST_DRAWS = 512  # bounds the cost of one sample


class Seeds(NamedTuple):
    """Normal densities over R from which a proposal is made."""

    whole_period: list[Component]  # for the failure probability of the whole period
    all_periods: list[Component]  # those, and more for the early times of the curve and the steps


@dataclass(frozen=True)
class Sampler:
    """Draws weighted samples of R. With no R to draw, samples differ only by their inner noise."""

    conditional: Conditional
    proposal: Mixture | None

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The samples (count, fixed), and their weights (count,), which include a posterior's."""
        if self.proposal is None:
            return np.zeros((count, 0)), np.ones(count)
        states = self.proposal.draw(count, rng)
        weights = self.proposal.weights(states) * self.conditional.inner.problem.weight(states.u)
        return states.u, weights


def noise_seed(rng: np.random.Generator) -> int:
    """A seed for the inner lines of one batch."""
    return int(rng.integers(SEEDS))


def prepared(
    conditional: Conditional, run: Run, adapted: bool = True
) -> tuple[Sampler, list[Diagnostic]]:
    """Fit the proposal, the time nodes and the number of inner lines to the problem, in that order.

    Without `adapted`, the proposal is made from the seeds alone, with no pilot run.
    """
    inner = conditional.inner
    if inner.fixed:
        sampler = Sampler(conditional, _proposal(conditional, run, adapted))
        count = _NODE_SAMPLES_IF_R_SETS_LIFE if inner.period.set_by_r else _NODE_SAMPLES
    else:
        sampler = Sampler(conditional, None)
        count = _NODE_SAMPLES_WITHOUT_R if conditional.is_sampled else 1
    r, weights = sampler.draw(count, run.rng)
    conditional, diagnostics = conditional.resolved(r, weights, run)
    if conditional.is_sampled:
        conditional = _with_enough_lines(conditional, sampler, run)
    return replace(sampler, conditional=conditional), diagnostics


def seeds_over_r(period: SearchedPeriod) -> Seeds:
    """A normal at each branch's critical R: the mean of R given failure, to first order.

    A short period fails at a more extreme R than a long one, so it needs seeds of its own.
    """
    r_size = period.problem.layout.r_size
    at_branches = _components(exposures(period.branches[:_SEEDED_BRANCHES], period.span))
    explored = [
        Component.plain(
            c.weight, c.mean[:r_size], scale=c.rest if r_size > _FEW_DIMENSIONS else 1.0
        )
        for c in period.design_points.explored
    ]
    whole_period = scaled(at_branches, _WHOLE_PERIOD_WEIGHT) + scaled(explored, _EXPLORED_WEIGHT)

    groups = _seeds_of_shorter_periods(period)
    if period.steps is not None:  # any branch may govern a step, whatever its share of the total
        first = period.branches[:_BRANCHES_FOR_STEPS]
        last = period.branches[-_BRANCHES_FOR_STEPS:]
        for branches in (first, last):
            groups.append([Component.plain(1.0, r) for r in exposures(branches, period.span).r])
    shorter = [seed for group in groups for seed in scaled(group, _SHORTER_PERIOD_WEIGHT)]
    return Seeds(whole_period, whole_period + shorter)


def _components(exposure: Exposure) -> list[Component]:
    """A normal at each critical R, weighted by its branch's estimated share of pf."""
    weights = np.exp(exposure.log_estimate - exposure.log_estimate.max())
    return [Component.plain(weight, r) for weight, r in zip(weights, exposure.r, strict=True)]


def _seeds_of_shorter_periods(period: SearchedPeriod) -> list[list[Component]]:
    """A group for each of some times of the curve, from each branch's least beta until then."""
    times = period.curve_times
    tracks = replace(period, branches=period.branches[:_FOLLOWED_BRANCHES]).follow(times)
    betas = [[point.beta for point in track] for track in tracks]
    least_so_far = np.minimum.accumulate(betas, axis=1).min(axis=0)
    before_a_fall = np.flatnonzero(np.diff(least_so_far // _BETA_STEP))
    groups = []
    for k in np.union1d(_EARLY_CURVE_INDICES, before_a_fall):
        nearest = [min(track[: k + 1], key=lambda point: point.beta) for track in tracks]
        groups.append(_components(exposures(nearest, times[k] - period.start)))
    return groups


def _proposal(conditional: Conditional, run: Run, adapted: bool) -> Mixture:
    """A mixture over R, fitted to (failure probability given R) * (density of R) if `adapted`."""
    period, problem = conditional.inner.period, conditional.inner.problem
    seeds = seeds_over_r(period)
    wide = broad(conditional.inner.fixed, abs(period.branches[0].beta))
    if not adapted:
        return defended(seeds.whole_period, seeds.all_periods, wide)

    # Failure in the first step may outweigh every later one, and the seeds serve it well enough.
    # So if there are later steps, the fit is to the failures after the first.
    ends = np.array([period.end]) if period.steps is None else np.unique(period.steps[[1, -1]])

    def integrand(states: States) -> Array:
        curve = conditional(states.u, ends, noise_seed(run.rng)).curve
        failed = curve[:, 1] - curve[:, 0] if len(ends) > 1 else curve[:, 0]
        return failed * problem.weight(states.u)

    has_many_nodes = len(conditional.nodes) > MANY_NODES
    return adapt(
        integrand,
        seeds.all_periods,
        wide,
        run.rng,
        count=_FIT_SAMPLES_WITH_MANY_NODES if has_many_nodes else _FIT_SAMPLES,
        start=seeds.whole_period,
        seeded=period.curve_share,
        spent=lambda: problem.evaluations > _FIT_SHARE_OF_BUDGET * run.max_evaluations,
    )


def _with_enough_lines(conditional: Conditional, sampler: Sampler, run: Run) -> Conditional:
    """Raise the number of lines until the correction for their noise is small beside rtol."""
    end = np.array([conditional.inner.period.end])
    count = _BIAS_SAMPLES if conditional.inner.fixed else _BIAS_SAMPLES_WITHOUT_R
    while conditional.draws < _MOST_DRAWS:
        r, weights = sampler.draw(count, run.rng)
        outcome = conditional(r, end, noise_seed(run.rng))
        allowed = _CORRECTION_SHARE_OF_RTOL * run.rtol * (weights @ outcome.curve[:, 0])
        if abs(weights @ outcome.bias_correction) <= allowed:
            break
        conditional = replace(conditional, draws=_DRAWS_FACTOR * conditional.draws)
    return conditional
