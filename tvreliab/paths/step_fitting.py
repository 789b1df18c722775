"""Prepare a block of steps for path sampling: its grid, its strata and its proposal.

A block is a few neighbouring steps of time, such as years. It is cut into strata, and each gets

    P(first failure in it) = E[sum over its failed check points of 1{no earlier failure} / M],

where M is the number of those check points (`estimator.py`). The preparation has four steps.

1. `plan_for` lays a grid from the start of the histories to the end of the block.
2. First order gives each step's chance, and steps with like chances are joined into strata.
3. A proposal is seeded at the R that fails in each (`step_seeds.py`), and is fitted to a pilot run
   (`step_pilot.py`).
4. If the pilot shows that the grid misses too much, all is done again on a finer one.

The formula holds for any strata and any proposal, and the pilot's samples are thrown away. So only
the grid can cause a bias. The samples correct for that, and it is part of their error (`grid.py`).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.instant.adaptive import defended
from tvreliab.instant.estimate import Run
from tvreliab.instant.search import find_design_points
from tvreliab.numeric.arrays import Array
from tvreliab.paths.anchors import emphasis_for
from tvreliab.paths.estimator import Estimator
from tvreliab.paths.first_passage import prepared
from tvreliab.paths.grid import AUTO_POINTS, allowed_loss, first_plan, typical_points
from tvreliab.paths.plan import Plan
from tvreliab.paths.step_pilot import fitted_block
from tvreliab.paths.step_seeds import Outlook, StepSeeds
from tvreliab.paths.steps import Block, SlidingBlock, StepSlots
from tvreliab.paths.timing import Calendar
from tvreliab.period.scan import has_dips
from tvreliab.period.search import SearchedPeriod

_GRID_RTOL = 0.02  # the coarsest grid: beyond that its correction would rest on too few histories
_ALIKE = 2.0  # the ratio of chances up to which steps share a stratum

# The ends of the steps are always looked at, so only the points between them show what a grid
# misses. Each step therefore gets a few. For a smooth process that holds however short the steps
# are beside the whole history, up to a limit on the history's length.
_INTERVALS_PER_STEP = 2.0
_SMOOTH_INTERVALS_PER_STEP, _MOST_FOR_SHORT_STEPS = 4, 2000
_ROUNDING = 1e-6  # of an interval: a whole number that rounding has raised must not round up

# A smooth process's grid follows from theory, so the noise of a pilot must not refine it. It is
# refined only if it seems to lose so many times what is allowed.
_SMOOTH_ALLOWANCE = 2
# Halving the step quarters the loss. A loss of more than four times the allowed needs it twice.
_GAIN_OF_HALVING = 4

_SLIDING_STRATA_WORTH = 2  # the pilot of a sliding block is sized as for so many steps


def grid_density(period: SearchedPeriod, run: Run) -> float:
    """The grid points in a unit of time that `period` needs, beside the jumps and the steps.

    Without a smooth process or a dip, a margin is least at a jump or at the end of a step, and
    needs no grid at all.
    """
    if has_dips(period.branches, period.start, period.end):
        # They may come at random times, so only sampling can tell how fine a grid must be.
        plan = prepared(period, replace(run, rtol=_GRID_RTOL)).estimator.plan
        return plan.intervals / period.span
    if period.problem.layout.smooth:
        return first_plan(period, min(run.rtol, _GRID_RTOL), least=1).intervals / period.span
    return 0.0


def plan_for(history: SearchedPeriod, steps: Array, knots: Array, density: float) -> Plan:
    """Histories from the start of `history` to the last of `steps`, on a grid of `density`."""
    start, end = history.start, float(steps[-1])
    count = len(steps) - 1
    if history.problem.layout.smooth:
        least = _SMOOTH_INTERVALS_PER_STEP * count * (end - start) / (end - steps[0])
        least = min(least, _MOST_FOR_SHORT_STEPS)
    else:
        least = _INTERVALS_PER_STEP * count + 1  # one more keeps the grid off the steps' ends
    intervals = int(np.ceil(max(density * (end - start), least) - _ROUNDING))

    inner_knots = knots[(knots > start) & (knots < end)]
    calendar = Calendar(history.problem, start, end, np.union1d(inner_knots, [start, end]))
    return Plan(calendar, intervals, window=history.window, steps=steps)


def _ends_of_strata(chances: Array) -> Array:
    """The last step of each stratum, from each step's chance. Step 0 is a stratum of its own.

    A longer stratum wastes fewer histories on failures that came before it. But a step whose chance
    is far below its neighbours' would get few of its samples.
    """
    ends = [0]
    for step in range(2, len(chances)):
        if_joined = chances[ends[-1] + 1 : step + 1]
        if if_joined.max() > _ALIKE * if_joined.min():
            ends.append(step - 1)
    return np.array([*ends, len(chances) - 1])


class _Seeded(NamedTuple):
    """A block whose proposal is not yet fitted, and the seeds of that."""

    block: Block
    seeds: StepSeeds


def _seeded(
    period: SearchedPeriod, plan: Plan, times: Array | None, at_start: bool
) -> _Seeded | None:
    """With the arguments of `prepared_block`.

    Time is cut in three ways, each within the next: bins for the proposal, steps, and strata.
    """
    assert plan.steps is not None
    steps, knots = plan.steps, plan.calendar.knots
    edges = np.union1d(steps, knots[knots > steps[0]])
    bins = StepSlots(plan, edges, emphasis_for(period), at_start)
    outlook = Outlook(period, bins)
    if not outlook.possible.any():
        return None

    last_bin_of_step = edges.searchsorted(steps)  # bin j ends at edge j
    step_of_bin = np.minimum(last_bin_of_step.searchsorted(np.arange(len(bins))), len(steps) - 1)
    if times is None:
        last_steps = _ends_of_strata(np.bincount(step_of_bin, outlook.chances.sum(axis=0)))
    else:
        last_steps = np.arange(len(steps))
    stratum_of_bin = last_steps.searchsorted(step_of_bin)

    # The estimator's steps, within which it counts M, are the strata.
    closing = bins.closing[np.append(0, last_bin_of_step[last_steps] + 1)]
    estimator = Estimator(period, bins, steps=closing, timed=times is not None)
    seeds = outlook.seeds(stratum_of_bin)
    account_times = steps if times is None else times
    block = Block(
        estimator=estimator,
        times=account_times,
        ends=account_times.searchsorted(steps[last_steps]),
        stratum_of_bin=stratum_of_bin,
        proposal=defended(seeds.start, seeds.kept, seeds.broad),
        typical_values=np.zeros(len(last_steps)),
        sliver_chances=outlook.slivers(stratum_of_bin).chances,
    )
    return _Seeded(block, seeds)


def prepared_block(
    period: SearchedPeriod, plan: Plan, run: Run, at_start: bool, times: Array | None = None
) -> Block | None:
    """For the steps of `plan`, whose design points `period` has. None if they have no check point.

    `at_start` says whether failure at the very first time counts. With finer `times`, each step is
    a stratum, and the account is kept over those times.
    """
    assert plan.steps is not None
    effective_needed = (len(plan.steps) - 1) / run.rtol**2
    if at_start:  # a way to fail that adds no crossings may still be the likeliest at one instant
        at_first_time = find_design_points(period.problem, plan.steps[:1], rough=True)
        period = period.with_points(at_first_time.points)
    allowed = allowed_loss(period.problem.layout, run.rtol)
    if period.problem.layout.smooth:
        allowed *= _SMOOTH_ALLOWANCE

    while True:
        seeded = _seeded(period, plan, times, at_start)
        if seeded is None:
            return None
        block, lost_share = fitted_block(seeded.block, seeded.seeds, effective_needed, run.rng)
        if lost_share <= allowed:
            return block
        halvings = 1 if lost_share < _GAIN_OF_HALVING * allowed else 2
        plan = replace(plan, intervals=plan.intervals * 2**halvings)
        if typical_points(plan, period) > AUTO_POINTS:
            return block  # its samples will warn if the loss is serious


def sliding_block(period: SearchedPeriod, plan: Plan, run: Run) -> SlidingBlock:
    """For the equal steps of `plan`, of a stationary model whose loads only jump.

    Its anchors are those of the last step alone. Its histories have no service history, because
    looking back over each step's whole past takes the place of that.
    """
    assert plan.steps is not None
    last_step = replace(plan, steps=plan.steps[-2:], window=None)
    seeded = _seeded(period, last_step, times=None, at_start=False)
    assert seeded is not None
    block = SlidingBlock(
        estimator=replace(seeded.block.estimator, looks_back=True),
        times=plan.steps,
        ends=np.array([0, len(plan.steps) - 1]),
        stratum_of_bin=seeded.block.stratum_of_bin,
        proposal=seeded.block.proposal,
        typical_values=seeded.block.typical_values,
    )
    return fitted_block(block, seeded.seeds, _SLIDING_STRATA_WORTH / run.rtol**2, run.rng).block
