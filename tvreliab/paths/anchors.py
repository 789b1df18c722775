"""Draw anchors: the check points through which path sampling builds its histories.

Path sampling needs the mean of a sum over all the check points c of a history. It draws one check
point, the anchor, builds a history through it, and weighs the term by importance sampling:

    E[sum over c of f(c)] = E[f(anchor) (density of such check points) / (density of the choice)].

That is unbiased for any way of choosing that can reach every check point. The choice has two steps.

1. A mixture proposes the state (u, on) and a bin of time. `seeds.py` starts that mixture.
2. `TimeBins.anchors` picks a check point within the bin. It is either one of the bin's fixed times,
   or a jump: a uniform time, and a process with its `Role`, in proportion to how often that occurs.

The ratio of the densities is therefore a product of three weights, each found where it is known:

| weight | what it is |
|---|---|
| `Mixture.weights` | phi(u) over the mixture's density of (u, on, bin) |
| `Choice.weights` | the anchor's emphasis over the density of step 2 |
| `Histories.weights` | the chance of the on/off state, times the rate of the anchor's jump |

The rates in step 2 only steer the choice, and may be rough. Those of the history are exact.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, pick, ratio
from tvreliab.numeric.mixture import States
from tvreliab.paths.histories import Anchors
from tvreliab.paths.plan import Plan
from tvreliab.period.search import SearchedPeriod
from tvreliab.processes.base import Jumping
from tvreliab.processes.history import Role

# The columns of `Jumping.check_point_rates`. The last two are the states just before a jump.
_ROLES = np.array([Role.RENEWED, Role.RELEASED, Role.ABOUT_TO_RENEW, Role.ABOUT_TO_RELEASE])
_RENEWED = 0
_BEFORE_A_JUMP = slice(2, None)

_LEAST_EMPHASIS = 4.0  # below that, a clump is too short to matter
_MOST_EMPHASIS = 300.0  # above that, the other jumps would be drawn too seldom

# Fixed times and jumps each keep at least this share of a bin's anchors, however few of its check
# points they are. The few may be the ones that fail, as just before a repair.
_LEAST_SHARE = 0.02


def emphasis_for(period: SearchedPeriod) -> dict[int, float]:
    """By the index of each wave that is much slower than the other loads: its renewals' emphasis.

    While such a wave stays high, every jump of the others is a failed check point, and nearly all
    of those come after an earlier failure. Its own renewal is where such a clump begins. The
    emphasis is the number of jumps of all loads for each of its renewals, so that the renewal
    counts about as much as the rest of its clump.
    """
    lead, layout = period.branches[0], period.problem.layout
    rates = period.problem.rates(lead.u[None], lead.t).rate[0]
    total_rate = rates[layout.jumping].sum()
    emphasis = {}
    for i in layout.jumping:
        is_slow = 0 < _LEAST_EMPHASIS * rates[i] < total_rate
        if is_slow and layout.processes[i].renews_independently:
            emphasis[i] = min(float(total_rate / rates[i]), _MOST_EMPHASIS)
    return emphasis


class Choice(NamedTuple):
    """An anchor for each of N states."""

    anchors: Anchors
    weights: Array  # (N,): its emphasis over the density of its choice; zero if there is none
    # (N,): about the weight that its history will have, over its emphasis. It is known before the
    # history is built, and helps to decide whether to build it.
    history_weights: Array


class _JumpChoice(NamedTuple):
    """The kind of jump for each of N anchors. Each rate is per unit of time."""

    process: Array
    role: Array
    rate: Array  # of check points of that kind
    emphasis: Array  # of that kind
    total_rate: Array  # of all kinds, each times its emphasis


@dataclass(frozen=True)
class TimeBins:
    """The period cut into bins, among which a proposal shares its anchors.

    The first bin is the first of the `edges` alone, and has no width. Then comes a bin between each
    two edges, and last a bin for the last edge alone. The two ends have bins of their own because
    failure at the start, or at the end of a life of wear, can be much of the total.

    The renewals of process i have the emphasis e = `emphasis[i]`, and other check points e = 1. A
    check point counts e times in its history's number of failures M, is drawn e times as often, and
    adds e / M. The sum over a failed history is still one, so any emphasis leaves pf unbiased.
    """

    plan: Plan
    edges: Array
    emphasis: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, period: SearchedPeriod) -> "TimeBins":
        """For the total of a period. If the model changes in time, the bins follow its knots."""
        edges = period.curve_times[[0, -1]]
        if not period.problem.layout.stationary:
            edges = np.union1d(period.curve_times, period.knots[period.knots > edges[0]])
        # Only after a service history can an earlier failure make an anchor worthless.
        emphasis = {} if period.window is None else emphasis_for(period)
        return cls(plan, edges, emphasis)

    def __len__(self) -> int:
        return len(self.edges) + 1

    @cached_property
    def low(self) -> Array:
        """(bins,): the time at which each begins."""
        return np.concatenate([self.edges[:1], self.edges])

    @cached_property
    def width(self) -> Array:
        """(bins,): the length of each."""
        return np.concatenate([[0.0], np.diff(self.edges), [0.0]])

    @cached_property
    def middles(self) -> Array:
        return np.asarray(self.low + 0.5 * self.width)

    @cached_property
    def fixed_bounds(self) -> Array:
        """(bins + 1,): bin j has the slice of the plan's fixed times from entry j to j + 1."""
        times = self.plan.fixed.times
        at_edges = np.searchsorted(times, self.edges)
        return np.array([at_edges[0], at_edges[0] + 1, *at_edges[1:], len(times)])

    def _jump_rates(self, u: Array, on: Array, t: Array) -> Array:
        """(N, processes, roles): about how often a check point of each kind comes in this state."""
        calendar = self.plan.calendar
        processes = calendar.problem.layout.processes
        rates = calendar.problem.rates(u, calendar.middle_of(t))
        table = np.zeros((len(u), len(processes), len(_ROLES)))
        for process in processes:
            if isinstance(process, Jumping):
                table[:, process.index] = process.check_point_rates(
                    rates.of(process), on[:, process.switches], calendar.span
                )
        if not self.plan.moving:
            table[:, :, _BEFORE_A_JUMP] = 0.0  # those states were checked when they began
        return table

    def check_point_counts(self, u: Array, on: Array, time_bin: Array) -> tuple[Array, Array]:
        """(N,) each: the fixed check points in each state's bin, and about how many at jumps."""
        jump_rate = self._jump_rates(u, on, self.middles[time_bin]).sum(axis=(1, 2))
        return np.diff(self.fixed_bounds)[time_bin], jump_rate * self.width[time_bin]

    def _chance_of_a_fixed_time(self, fixed: Array, at_jumps: Array, width: Array) -> Array:
        """(N,): about the fixed times' share of the check points in each bin."""
        chance = ratio(fixed, fixed + at_jumps, 1.0).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        can_jump = (width > 0) & bool(self.plan.calendar.problem.layout.jumping)
        chance = np.where(can_jump, chance, 1.0)
        return np.where(fixed > 0, chance, 0.0)

    def _pick_jumps(self, u: Array, on: Array, t: Array, rng: np.random.Generator) -> _JumpChoice:
        """Each kind has the chance rate * emphasis / total_rate."""
        rates = self._jump_rates(u, on, t)
        emphasis_table = np.ones(rates.shape[1:])
        for i, factor in self.emphasis.items():
            emphasis_table[i, _RENEWED] = factor
        rates, emphasis = rates.reshape(len(u), -1), emphasis_table.ravel()
        kind = pick(rates * emphasis, rng)
        process, role = np.divmod(kind, len(_ROLES))
        rate = rates[np.arange(len(u)), kind]
        return _JumpChoice(process, _ROLES[role], rate, emphasis[kind], rates @ emphasis)

    def anchors(self, states: States, rng: np.random.Generator) -> Choice:
        """Pick a check point within each state's bin.

        With the chance p it is one of the bin's n fixed times, and has the weight n / p. Otherwise
        it is a jump, with the density (1 - p) / width * rate * emphasis / total_rate. Its weight,
        the emphasis over that density, is then width * total_rate / (rate (1 - p)).
        """
        u, on, time_bin = states
        problem, count = self.plan.calendar.problem, len(u)
        width = self.width[time_bin]
        fixed, at_jumps = self.check_point_counts(u, on, time_bin)
        chance_fixed = self._chance_of_a_fixed_time(fixed, at_jumps, width)

        is_fixed = rng.random(count) < chance_fixed
        place = rng.random(count)  # within the bin's fixed times, or within its width
        fixed_index = self.fixed_bounds[time_bin] + (place * fixed).astype(int)
        fixed_time = self.plan.fixed.times[np.minimum(fixed_index, self.fixed_bounds[-1] - 1)]
        t = np.where(is_fixed, fixed_time, self.low[time_bin] + place * width)

        weights = np.where(is_fixed, ratio(fixed, chance_fixed), 0.0)
        history_weights = np.ones(count)
        if problem.layout.switches:
            history_weights = problem.rates(u, t).chance(on)

        roles = np.full((count, len(problem.layout.processes)), Role.NONE.value)
        rows = np.flatnonzero(~is_fixed)
        if len(rows) and problem.layout.processes:
            jump = self._pick_jumps(u[rows], on[rows], t[rows], rng)
            roles[rows, jump.process] = jump.role
            chance_jump = 1 - chance_fixed[rows]
            weights[rows] = ratio(width[rows] * jump.total_rate, jump.rate * chance_jump)
            history_weights[rows] *= jump.rate / jump.emphasis
        return Choice(Anchors(t, u, on, roles), weights, history_weights)
