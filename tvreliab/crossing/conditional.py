"""The failure probability over time given R, for a batch of samples of R.

`Conditional` solves the inner problems at its time nodes (lines.py or planes.py), and integrates
them over time (time_integral.py). The methods that average over R all call it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.inner import InnerProblems, InnerResults
from tvreliab.crossing.lines import line_results
from tvreliab.crossing.nodes import Refiner
from tvreliab.crossing.planes import plane_results
from tvreliab.crossing.time_integral import CrossingCount
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ConvergenceError
from tvreliab.instant.approximations import minima
from tvreliab.instant.estimate import Run
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import BATCH_VALUES, TINY, Array, chunks, ratio
from tvreliab.period.search import SearchedPeriod

# A design point may stand in for a leading point that did not converge, if its beta is at most this
# much larger. At beta = 4, that is 8% in probability.
_SAME_BETA = 0.02
# A search that ends unconverged below this beta has found failure to be certain, up to rounding.
_CERTAIN_BETA = -8

# If beta moves by more than this over the period, the early part of the curve is orders of
# magnitude below its end, and every time of the curve is a node. Otherwise a few of them are.
_STEEP_BETA_RANGE = 2.5
_CURVE_STRIDE = 10
_TIME_ROUNDING = 1e-9  # nodes that differ by this share of the period are the same

# The lines of an inner problem, at first; pilot.py raises them if their noise would cause a bias.
# In one dimension only the jumps are sampled, and one draw for each half is the least.
_FIRST_DRAWS = 8
_FIRST_DRAWS_ON_ONE_LINE = 2

# Beside its u, a point of a batch has about so many scalars to store, such as g, t and its rates.
_SCALARS_PER_POINT = 16
# The integral over time is done for at least so many samples together, however many the nodes.
_LEAST_SAMPLES_AT_ONCE = 8

# The error of the integral over time is not in the standard error, so it gets a small share of
# rtol. The floor keeps a very small rtol from asking for thousands of nodes.
_TIME_SHARE_OF_RTOL = 0.2
_LEAST_TIME_TOLERANCE = 2e-4
# The refinement stops at this share of the budget, so that some is left for the samples that count.
_TIME_SHARE_OF_BUDGET = 0.7


class Outcome(NamedTuple):
    """For each of N samples of R: the answer at each wanted time, and where it comes from."""

    curve: Array  # (N, times)
    bias_correction: Array  # (N,): what was added at the last time, for the noise of the lines
    branch_shares: Array  # (N, branches): they add up to one
    design_points: Array  # (N, branches, inner size): each at the node where it adds most
    unreliable_share: Array  # (N,): see `InnerResults.unreliable`


def design_branches(period: SearchedPeriod, user: str, others: Sequence[Point] = ()) -> list[Point]:
    """The branches that are true design points, followed by `others`.

    Leaving out the leading branch would make the result far too low. So if that did not converge,
    and no other is as near, the method that `user` names is refused.
    """
    branches = [*minima(period.branches), *others]
    lead = period.branches[0]
    if not (branches and (lead.converged or branches[0].beta < lead.beta + _SAME_BETA)):
        raise ConvergenceError(
            f"The search for a design point did not converge, so {user} has nothing to "
            "linearise. Leave the choice at 'auto'."
        )
    return branches


def mean_of(halves: InnerResults) -> InnerResults:
    """The mean of the independent estimates on the first axis."""
    return InnerResults(*(field.mean(axis=0) for field in halves))


@dataclass(frozen=True)
class Conditional:
    """The outcrossing formula as a function of R.

    With `nested`, R is held fixed and the result is the failure probability given R. Otherwise
    nothing is held, a sample of R has no columns, and the result is the bound P(t1) + E[N+].
    """

    inner: InnerProblems
    level: str  # how the inner problems are solved: "form", "sorm", or "auto" for line sampling
    nested: bool
    nodes: Array  # the times at which they are solved
    draws: int  # the lines of each, if they are sampled; an even number
    without_initial: bool = False  # leave P(t1) out, which turns the upper bound into E[N+]

    @classmethod
    def of(
        cls, period: SearchedPeriod, level: str, nested: bool, counted: bool = True
    ) -> "Conditional":
        """With first choices of the nodes and the draws. `InnerProblems` explains `counted`."""
        branches = period.branches
        if level != "auto":
            certain = [b for b in branches if not b.converged and b.beta <= _CERTAIN_BETA]
            branches = design_branches(period, level.upper(), certain)
        fixed = period.problem.layout.r_size if nested else 0
        inner = InnerProblems(period, branches, fixed, counted)
        draws = _FIRST_DRAWS_ON_ONE_LINE if inner.is_one_line else _FIRST_DRAWS
        return cls(inner, level, nested, _first_nodes(period, nested), draws)

    @property
    def is_sampled(self) -> bool:
        """Whether the inner problems are solved by line sampling, so that results have noise."""
        return self.level == "auto"

    def __call__(self, r: Array, times: Array, seed: int) -> Outcome:
        """For the samples `r` (N, fixed), and the periods that end at each of `times`."""
        solved_times = 1 if self.inner.problem.layout.stationary else len(self.nodes)
        batch_size = max(self.batch_size(solved_times), _LEAST_SAMPLES_AT_ONCE)
        batches = [
            self._outcome(r[samples], times, seed + samples.start)
            for samples in chunks(len(r), batch_size)
        ]
        return Outcome(*(np.concatenate(field) for field in zip(*batches, strict=True)))

    def batch_size(self, other_axis: int) -> int:
        """How many samples fit in a batch with so many times, or times with so many samples."""
        inner = self.inner
        numbers_per_point = inner.problem.size + _SCALARS_PER_POINT
        if self.level == "sorm":
            numbers_per_point += inner.size**2  # the Hessian
        lines = self.draws * inner.line_chances.sum() if self.is_sampled else 0
        points = 2 * len(inner.branches) + lines
        return max(1, int(BATCH_VALUES / (other_axis * numbers_per_point * points)))

    def fields(self, r: Array, times: Array, seed: int) -> tuple[InnerResults, Array]:
        """The inner results (halves, N, times, combinations), and the inner design points.

        The halves are two independent estimates if lines are sampled, and otherwise there is one.
        The points are (N, times, branches, inner size). One seed gives the same noise at any times.
        """
        solved_times = times[:1] if self.inner.problem.layout.stationary else times
        tables, points = [], []
        for samples in chunks(len(r), self.batch_size(1)):
            batch = r[samples]
            blocks = [
                self._solved(batch, solved_times[part], seed + samples.start)
                for part in chunks(len(solved_times), self.batch_size(len(batch)))
            ]
            tables.append([[np.array(results)] for results, _ in blocks])
            points.append(np.concatenate([block_points for _, block_points in blocks], axis=1))
        table = np.block(tables)  # the three levels of lists are the last three axes
        repeats = len(times) // len(solved_times)
        results = InnerResults(*np.repeat(table, repeats, axis=-2))
        return results, np.repeat(np.concatenate(points), repeats, axis=1)

    def _solved(self, r: Array, times: Array, seed: int) -> tuple[InnerResults, Array]:
        if self.is_sampled:
            return line_results(self.inner, r, times, self.draws, seed)
        results, points = plane_results(self.inner, r, times, second_order=self.level == "sorm")
        return InnerResults(*(field[None] for field in results)), points

    def _curve(self, results: InnerResults, times: Array) -> Array:
        """(..., times). A discounted result is for the whole period, and is repeated."""
        period = self.inner.period
        count = CrossingCount.of(results, self.nodes, self.nested, self.inner.redraw_times)
        if period.discount:
            return count.discounted(period.discount, period.window) * np.ones(len(times))
        return count.probability(times, self.without_initial, period.window)

    def _outcome(self, r: Array, times: Array, seed: int) -> Outcome:
        """The outcome of one batch, with the bias of the lines' noise removed.

        The formula f is not linear in the inner results, so their noise biases it in proportion to
        its variance. Each half has twice the variance of their mean. So, as in the jackknife,
        2 f(mean of the halves) - mean of f(each half) is free of that bias.
        """
        halves, points = self.fields(r, self.nodes, seed)
        results = mean_of(halves)
        curve = self._curve(results, times)
        correction = np.zeros(curve.shape)
        if len(halves.failed) > 1:
            correction = curve - self._curve(halves, times).mean(axis=0)
        branch_shares, design_points, unreliable_share = self._causes(results, points)
        return Outcome(
            curve + correction, correction[:, -1], branch_shares, design_points, unreliable_share
        )

    def _causes(self, results: InnerResults, points: Array) -> tuple[Array, Array, Array]:
        """The last three fields of an `Outcome`.

        They only describe the answer, so a rough measure serves: the mean of P over the period plus
        the number of crossings, both by the trapezoidal rule.
        """
        inner = self.inner
        steps = np.diff(self.nodes)
        duration = 0.5 * (np.append(steps, 0.0) + np.append(0.0, steps))[:, None]  # of each node
        time_share = duration / inner.period.span
        by_combination = time_share * results.failed + duration * (results.jumps + results.out)
        total = by_combination.sum(axis=(1, 2))

        # The branches of a combination share by the normal density at their design points.
        density = np.exp(-0.5 * np.square(points).sum(axis=-1)) + TINY
        per_density = by_combination / inner.by_combination(density)
        by_branch = per_density[..., inner.combination_index] * density  # (N, nodes, branches)
        branch_shares = ratio(by_branch.sum(axis=1), total[:, None])

        leading_node = by_branch.argmax(axis=1)[:, None, :, None]
        design_points = np.take_along_axis(points, leading_node, axis=1)[:, 0]
        unreliable_share = ratio((time_share * results.unreliable).sum(axis=(1, 2)), total)
        return branch_shares, design_points, unreliable_share

    def resolved(
        self, r: Array, weights: Array, run: Run
    ) -> tuple["Conditional", list[Diagnostic]]:
        """With time nodes that are fine enough for these weighted samples, or else a warning."""
        period, problem = self.inner.period, self.inner.problem
        if problem.layout.stationary:
            return self, []
        refine = Refiner(
            evaluate=lambda times: mean_of(self.fields(r, times, seed=0)[0]),
            weights=weights,
            curve_times=period.curve_times,
            nested=self.nested,
            tolerance=max(_TIME_SHARE_OF_RTOL * run.rtol, _LEAST_TIME_TOLERANCE),
            budget_spent=lambda: problem.evaluations > _TIME_SHARE_OF_BUDGET * run.max_evaluations,
        )
        nodes, settled = refine(self.nodes)
        refined = replace(self, nodes=nodes)
        if settled:
            return refined, []
        cure = (
            "Raise max_evaluations, or analyse a shorter period" if run.adjustable else "Raise rtol"
        )
        message = (
            f"The integral over time has not settled with {len(nodes):,} nodes, and its error is "
            f"not in the standard error. {cure}."
        )
        return refined, [Diagnostic(Code.TIME_INTEGRAL_UNSETTLED, message)]


def _first_nodes(period: SearchedPeriod, nested: bool) -> Array:
    """The period's knots, and the times at which the result is read, for the refinement to add to.

    Where beta falls steeply, no pilot sample can vouch for the early part of the curve. Nor can it
    for the time between two nodes, where R all but fixes the life. All times of the curve are then
    nodes from the start.
    """
    if period.problem.layout.stationary:
        return period.knots
    needs_every_time = nested and (period.steepness > _STEEP_BETA_RANGE or period.set_by_r)
    stride = 1 if needs_every_time else _CURVE_STRIDE
    nodes = np.union1d(period.knots, period.curve_times[::stride])
    if period.window is not None:
        nodes = np.union1d(nodes, period.window)
    if period.steps is not None:
        nodes = np.union1d(nodes, period.steps)
    is_distinct = np.diff(nodes, append=np.inf) > _TIME_ROUNDING * period.span
    return nodes[is_distinct]
