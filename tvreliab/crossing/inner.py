"""The inner problems: those that are left when the leading columns of u are held fixed.

The fixed columns are those of R in the nested formula. There are none in the upper bound and in
the mean rate, which integrate R together with the loads. The other columns are called v, and span
the *inner space*. Each sample of the fixed columns, time and branch has an inner design point.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.clocks import Clocks
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.instant.solver import Solution, nearest_points
from tvreliab.numeric.arrays import Array, distinct_rows, ratio, unit
from tvreliab.numeric.normal import FAR
from tvreliab.period.exposure import activity, exposures, redraws
from tvreliab.period.search import SearchedPeriod

# Beyond so many redraws, each of a curve's 50 steps is right to one redraw in 40 if they are simply
# spread evenly.
_MOST_REDRAWS = 2000

# The weight that is spread evenly over the clocks, beside 1 for their first-order shares. It bounds
# the sampling weight of a clock that matters away from the design point.
_EVEN_CLOCK_WEIGHT = 0.2

# Curvatures cost a Hessian, so only these leading branches are examined. The rest count as curved.
EXAMINED_BRANCHES = 12
# A surface counts as curved if 1 + beta * curvature is below this. Failure then spreads along it
# with a standard deviation over a tenth larger than along a plane.
_NEARLY_PLANE = 0.8

# About so many branches get lines for any one sample. More give less noise at a higher cost.
_SAMPLED_BRANCHES = 5
# A branch is chosen in proportion to this power of its estimated share, plus an even part. The
# estimate is only of first order, so the lesser branches get more than it suggests.
_SHARE_POWER = 0.6
_EVEN_BRANCH_WEIGHT = 0.1
# With less of its alpha in the inner space, a branch is all but a failure by R alone.
_LEAST_INNER_ALPHA = 0.05

# The searches start from design points at known times. A start need only be near, so a long list
# of knots is thinned to between this many and twice as many, and few times of the curve are added.
_START_TIMES = 100
_START_CURVE_STRIDE = 10


class InnerResults(NamedTuple):
    """What the inner problems give. Each field is (..., samples, times, combinations).

    All but the first field include the probability of the combination, so that their sums over
    the last axis are P(t) and the rates.
    """

    failed_given_on: Array  # P(failed | the combination)
    failed: Array  # P(failed, and in the combination)
    jumps: Array  # the rate of crossings by jumps
    out: Array  # the rate at which smooth motion, of the loads or the surface, leaves the safe set
    back: Array  # the rate at which it returns
    # The part of `failed` + span * (`jumps` + `out`) that rests on an unconverged or singular
    # design point or, with lines, on a step of g.
    unreliable: Array
    slowest_redraws: Array  # the part of `jumps` at the redraws of the slowest regular sequence

    @classmethod
    def zeros(cls, *shape: int) -> "InnerResults":
        return cls(*np.zeros((len(cls._fields), *shape)))


class Siblings(NamedTuple):
    """For each branch, those of its combination, itself included. Both are (branches, k)."""

    branches: Array
    valid: Array  # False where a combination with fewer than k branches is padded


class TangentPlanes(NamedTuple):
    """The plane alpha . v = beta that stands for the surface where each search ended."""

    alpha: Array  # (N, inner size)
    beta: Array  # (N,): it means nothing unless the search `reached` the surface
    reached: Array  # (N,)

    @classmethod
    def of(cls, solved: Solution, largest_gap: float, least_kink_beta: float) -> "TangentPlanes":
        """A search has reached the surface if its linearisation puts that within `largest_gap`.

        One that reached it and did not converge has usually stalled on a kink, as where two
        conditions must both fail. The tangent plane of either side alone would be far too near to
        the origin. So if beta exceeds `least_kink_beta`, the plane is laid through the last point,
        at right angles to the ray from the origin.
        """
        radial, distance = unit(solved.u)
        reached = np.abs(solved.gap) < largest_gap
        on_a_kink = reached & ~solved.converged & (solved.beta > least_kink_beta)
        alpha = np.where(on_a_kink[:, None], radial, solved.alpha)
        beta = np.where(on_a_kink, distance, solved.beta.clip(-FAR, FAR))
        return cls(alpha, beta, reached)


@dataclass(frozen=True)
class InnerProblems:
    """What the inner problems of a period share. The first `fixed` columns of u are held.

    With `counted`, a regular sequence has just the redraws that fall within the period. Otherwise
    it has its long-run rate.
    """

    period: SearchedPeriod
    branches: list[Point]
    fixed: int
    counted: bool = True

    @property
    def problem(self) -> Problem:
        return self.period.problem

    @property
    def size(self) -> int:
        """The dimension of the inner space."""
        return self.problem.size - self.fixed

    @property
    def is_one_line(self) -> bool:
        """Whether a single line covers the whole inner space."""
        return self.size <= 1

    @cached_property
    def on(self) -> Array:
        """(branches, switches): the combination of each branch."""
        return np.array([branch.on for branch in self.branches])

    @cached_property
    def combination_index(self) -> Array:
        """(branches,): the row of `combinations` that each branch belongs to."""
        _, index = distinct_rows(self.on)
        return index

    @cached_property
    def combinations(self) -> Array:
        """(combinations, switches): the distinct rows of `on`."""
        _, first_branches = np.unique(self.combination_index, return_index=True)
        return self.on[first_branches]

    def by_combination(self, values: Array) -> Array:
        """Sum (..., branches) over the branches of each combination, to (..., combinations)."""
        order = np.argsort(self.combination_index, kind="stable")
        starts = np.flatnonzero(np.diff(self.combination_index[order], prepend=-1))
        return np.add.reduceat(values[..., order], starts, axis=-1)

    @cached_property
    def siblings(self) -> Siblings:
        index = self.combination_index
        order = np.argsort(index, kind="stable")
        counts = np.bincount(index)
        starts = np.cumsum(counts) - counts
        ranks = np.arange(counts.max())
        positions = starts[index, None] + ranks
        return Siblings(order[positions % len(order)], valid=ranks < counts[index, None])

    @cached_property
    def clocks(self) -> Clocks:
        return Clocks.of(self.period, self.fixed, self.counted)

    @cached_property
    def redraw_times(self) -> Array | None:
        """Those of the slowest regular sequence, if they are few enough to count one by one."""
        if not self.counted or self.clocks.slowest < 0:
            return None
        period, problem = self.period, self.problem
        process = self.clocks.each[self.clocks.slowest].process
        rate = problem.rates(np.zeros((1, problem.size)), period.start).rate[0, process]
        numbers = redraws(problem, rate, period.start, period.end)
        if not 0 < len(numbers) <= _MOST_REDRAWS:
            return None
        return problem.service_start + np.array(numbers) / rate

    @cached_property
    def clock_chances(self) -> Array:
        """(branches, clocks): a guess at each clock's share of the crossings. None is zero."""
        processes = [clock.process for clock in self.clocks.each]
        crossings = activity(self.branches).crossings[:, processes]
        shares = ratio(crossings, crossings.sum(axis=1, keepdims=True))
        shares = shares + _EVEN_CLOCK_WEIGHT / len(processes)
        return shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def curved(self) -> Array:
        """(branches,): whether failure may reach far round the origin from the design point."""
        bent = [
            rank >= EXAMINED_BRANCHES or not branch.converged or branch.stiffness < _NEARLY_PLANE
            for rank, branch in enumerate(self.branches)
        ]
        has_siblings = self.siblings.valid.sum(axis=1) > 1
        return has_siblings | bent

    @cached_property
    def line_chances(self) -> Array:
        """(branches,): the probability that each gets lines. Its lines are divided by that."""
        if self.is_one_line:
            return self._one_branch_of_each_combination().astype(float)
        count = len(self.branches)
        if count <= _SAMPLED_BRANCHES:
            return np.ones(count)
        log_shares = exposures(self.branches, self.period.span or 1.0).log_estimate
        weights = np.exp(_SHARE_POWER * (log_shares - log_shares.max()))
        weights = weights / weights.sum() + _EVEN_BRANCH_WEIGHT / count
        return np.minimum(_SAMPLED_BRANCHES * weights, 1.0)

    def _one_branch_of_each_combination(self) -> Array:
        """(branches,): True for the first branch of each combination that the inner variable moves.

        Where none is moved, it is the first branch. Its line meets the failures of all the others.
        """
        inner_alpha = np.array([np.abs(b.alpha[self.fixed :]).sum() for b in self.branches])
        is_moved = inner_alpha > _LEAST_INNER_ALPHA
        moved_first = np.argsort(~is_moved, kind="stable")
        _, firsts = np.unique(self.combination_index[moved_first], return_index=True)
        return np.isin(np.arange(len(self.branches)), moved_first[firsts])

    def weight(self, v: Array) -> Array:
        """(N,): the posterior's weight. It depends on R, so it is 1 here if R is held fixed."""
        return np.ones(len(v)) if self.fixed else self.problem.weight(v)

    @cached_property
    def _known_points(self) -> tuple[Array, Array]:
        """Some times, and (branches, times, size): the design points in all of u at those."""
        times = self.period.knots
        if len(times) > 2 * _START_TIMES:
            times = times[:: len(times) // _START_TIMES]
        if not self.problem.layout.stationary:
            times = np.union1d(times, self.period.curve_times[::_START_CURVE_STRIDE])
        tracks = replace(self.period, branches=self.branches).follow(times)
        return times, np.array([[point.u for point in track] for track in tracks])

    def rows(self, r: Array, times: Array) -> "Rows":
        """The problems of the samples `r` (samples, fixed) at these times.

        Each starts from its branch's design point in all of u, at the nearest known time.
        """
        shape = (len(r), len(times), len(self.branches))
        sample, node, branch = np.indices(shape).reshape(len(shape), -1)
        known_times, known_u = self._known_points
        nearest = np.abs(times[:, None] - known_times).argmin(axis=1)
        start = known_u[branch, nearest[node], self.fixed :]
        return Rows(self, r, shape, sample, times[node], branch, start)


@dataclass(frozen=True)
class Rows:
    """A batch of inner problems: one row for each sample, time and branch, nested in that order."""

    inner: InnerProblems
    r: Array  # (samples, fixed)
    shape: tuple[int, int, int]  # (samples, times, branches)
    sample: Array  # (rows,): an index into `r`
    t: Array  # (rows,)
    branch: Array  # (rows,): an index into the branches
    start: Array  # (rows, inner size): where the search for the design point begins

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def on(self) -> Array:
        return self.inner.on[self.branch]

    @cached_property
    def mode(self) -> Array:
        return np.array([branch.mode for branch in self.inner.branches])[self.branch]

    def full_u(self, v: Array, rows: Array | slice = slice(None)) -> Array:
        """The inner points `v` of these rows, with their fixed columns in front."""
        return np.hstack([self.r[self.sample[rows]], v]) if self.inner.fixed else v

    def solve(self, tolerance: float, iterations: int, only: Array | None = None) -> Solution:
        """The inner design points of all rows, or of those in `only`."""
        only = np.arange(len(self)) if only is None else only
        problem, fixed = self.inner.problem, self.inner.fixed

        def surface(v: Array, unfinished: Array) -> tuple[Array, Array]:
            rows = only[unfinished]
            u = self.full_u(v, rows)
            g, du, _ = problem.gradient(u, self.t[rows], self.on[rows], self.mode[rows])
            return g, du[:, fixed:]

        return nearest_points(surface, self.start[only], tolerance=tolerance, iterations=iterations)

    def by_combination(self, by_row: InnerResults) -> InnerResults:
        """From fields of the shape (..., rows) to (..., samples, times, combinations)."""
        table = np.array(by_row)
        table = table.reshape(*table.shape[:-1], *self.shape)
        return InnerResults(*self.inner.by_combination(table))
