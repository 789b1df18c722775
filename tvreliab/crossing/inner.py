"""The inner problems: those left when some leading columns of u (R, or none) are held fixed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.clocks import Clocks
from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.instant.solver import Solution, nearest_points
from tvreliab.numeric.arrays import Array, distinct_rows, ratio
from tvreliab.period.exposure import activity, exposures, redraws
from tvreliab.period.search import SearchedPeriod

_BUSY, _EXAMINED = 5, 12
_MOST_REDRAWS = 2000  # beyond that, each of a curve's 50 steps is right to one redraw in 40


class Fields(NamedTuple):
    """Inner results, each (samples, times, combinations).

    `bare` is P(failed) in a combination. The others also carry the combination's chance: `failed`,
    the rate of crossings by `jumps`, and the rates at which smooth motion goes `out` of the safe
    set and comes `back`. `doubtful` is the part of the rates and of `failed` that rests on an
    unconverged or singular inner problem. `redrawn` is the part of `jumps` that comes at the
    redraws of the slowest regular sequence.
    """

    bare: Array
    failed: Array
    jumps: Array
    out: Array
    back: Array
    doubtful: Array
    redrawn: Array


@dataclass(frozen=True)
class Inner:
    """`fixed` columns are held. With `counted`, regular redraws are those within the period."""

    period: SearchedPeriod
    branches: list[Point]
    fixed: int
    counted: bool = True

    @property
    def problem(self) -> Problem:
        return self.period.problem

    @property
    def size(self) -> int:
        return self.problem.size - self.fixed

    @cached_property
    def on(self) -> Array:
        """(branches, switches)."""
        return np.array([branch.on for branch in self.branches])

    @cached_property
    def group(self) -> Array:
        """(branches,): the index of each one's combination."""
        return distinct_rows(self.on)[1]

    @cached_property
    def combinations(self) -> Array:
        return self.on[np.unique(self.group, return_index=True)[1]]

    def by_combination(self, values: Array) -> Array:
        """Sum (..., branches) over the branches of each combination."""
        order = np.argsort(self.group, kind="stable")
        starts = np.flatnonzero(np.diff(self.group[order], prepend=-1))
        return np.add.reduceat(values[..., order], starts, axis=-1)

    @cached_property
    def clocks(self) -> Clocks:
        return Clocks.of(self.period, self.fixed, self.counted)

    @cached_property
    def redraw_times(self) -> Array | None:
        """Those of the slowest regular sequence, if they are few enough to count one by one."""
        if not self.counted or self.clocks.slowest < 0:
            return None
        period, process = self.period, self.clocks.each[self.clocks.slowest].process
        rate = self.problem.rates(np.zeros((1, self.problem.size)), period.start).rate[0, process]
        numbers = redraws(self.problem, rate, period.start, period.end)
        if not 0 < len(numbers) <= _MOST_REDRAWS:
            return None
        return self.problem.service_start + np.array(numbers) / rate

    @cached_property
    def clock_chances(self) -> Array:
        """(branches, clocks): a guess at each clock's share of the jumps; none is left out."""
        which = [clock.process for clock in self.clocks.each]
        crossings = activity(self.branches)[1][:, which]
        shares = ratio(crossings, crossings.sum(axis=1, keepdims=True)) + 0.2 / len(which)
        return shares / shares.sum(axis=1, keepdims=True)

    @cached_property
    def siblings(self) -> tuple[Array, Array]:
        """(branches, k): the branches of each one's combination, and which entries are real."""
        order, counts = np.argsort(self.group, kind="stable"), np.bincount(self.group)
        place = (np.cumsum(counts) - counts)[self.group, None] + np.arange(counts.max())
        return order[place % len(order)], np.arange(counts.max()) < counts[self.group, None]

    @cached_property
    def curved(self) -> Array:
        """(branches,): whether failure may reach far round the origin from the design point."""
        bent = [
            k >= _EXAMINED or not b.converged or b.stiffness < 0.8
            for k, b in enumerate(self.branches)
        ]
        return (self.siblings[1].sum(axis=1) > 1) | bent

    @cached_property
    def keep(self) -> Array:
        """(branches,): how often each gets lines. About `_BUSY` of them do, for any one sample."""
        if self.size <= 1:  # one line is the whole space: the branch that sees most of it has it
            seen = np.array([np.abs(b.alpha[self.fixed :]).sum() > 0.05 for b in self.branches])
            order = np.argsort(~seen, kind="stable")
            leaders = order[np.unique(self.group[order], return_index=True)[1]]
            return np.isin(np.arange(len(seen)), leaders).astype(float)
        if len(self.branches) <= _BUSY:
            return np.ones(len(self.branches))
        logs = exposures(self.branches, self.period.span or 1.0).log_estimate
        weights = np.exp(0.6 * (logs - logs.max()))
        return np.minimum(_BUSY * (weights / weights.sum() + 0.1 / len(logs)), 1.0)

    def weight(self, v: Array) -> Array:
        """The problem's weight of inner points, unless that belongs to the fixed columns."""
        return np.ones(len(v)) if self.fixed else self.problem.weight(v)

    @cached_property
    def _tracks(self) -> tuple[Array, Array]:
        times = self.period.knots
        if len(times) > 200:
            times = times[:: len(times) // 100]
        if not self.problem.layout.stationary:
            times = np.union1d(times, self.period.curve_times[::10])
        tracks = replace(self.period, branches=self.branches).follow(times)
        return times, np.array([[point.u for point in track] for track in tracks])

    def starts(self, times: Array) -> Array:
        """(times, branches, size): each branch's joint design point at the nearest known time."""
        known, u = self._tracks
        return u[:, np.abs(times[:, None] - known).argmin(axis=1)].swapaxes(0, 1)

    def rows(self, r: Array, times: Array) -> "Rows":
        shape = (len(r), len(times), len(self.branches))
        sample, node, branch = np.indices(shape).reshape(3, -1)
        start = self.starts(times)[node, branch, self.fixed :]
        return Rows(self, r, shape, sample, times[node], branch, start)


@dataclass(frozen=True)
class Rows:
    """One row for each sample, time and branch, in that order."""

    inner: Inner
    r: Array
    shape: tuple[int, int, int]
    sample: Array
    t: Array
    branch: Array
    start: Array

    @cached_property
    def on(self) -> Array:
        return self.inner.on[self.branch]

    @cached_property
    def mode(self) -> Array:
        return np.array([branch.mode for branch in self.inner.branches])[self.branch]

    def whole(self, v: Array, rows: Array | slice = slice(None)) -> Array:
        """The full u of inner points `v` that belong to `rows`."""
        return np.hstack([self.r[self.sample[rows]], v]) if self.inner.fixed else v

    def solve(self, tolerance: float, iterations: int, only: Array | None = None) -> Solution:
        """The inner design points of all rows, or of those in `only`."""
        only = np.arange(len(self.t)) if only is None else only
        problem, fixed = self.inner.problem, self.inner.fixed

        def surface(v: Array, some: Array) -> tuple[Array, Array]:
            rows = only[some]
            g, du, _ = problem.gradient(
                self.whole(v, rows), self.t[rows], self.on[rows], self.mode[rows]
            )
            return g, du[:, fixed:]

        return nearest_points(surface, self.start[only], tolerance=tolerance, iterations=iterations)

    def by_combination(self, values: Array) -> Array:
        """Sum (..., rows) over the branches of each combination."""
        return self.inner.by_combination(values.reshape(*values.shape[:-1], *self.shape))
