"""The part of a life in which so many fail that histories need no steering.

This is plain Monte Carlo: a free history runs from time zero, and tells when it fails, if it does.
Those that fail before the stage are thrown away. Where that would be most of them, R is drawn from
a density that is fitted to the survivors, and weighted.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.life_table import SPARE_WORK, TAIL, SampledLife
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.paths.counting import LOST, grid_correction
from tvreliab.paths.free import FreeBlock, prior_of_r
from tvreliab.paths.strata import Stratum, sample_strata, strata_of
from tvreliab.period.search import SearchedPeriod

MANY = 0.12  # the share that has failed, from which free histories are cheaper than path sampling
_PILOT = 200  # histories that show when a stage's failures come; two dozen have failed by `MANY`
_FEW_SURVIVE = 0.3  # below this share, fitting R to the survivors is worth its own histories
_STEPS = 120  # of the table in a stage, evenly spaced; half as many again go by the log of the age

# The number of histories.
_CDF_FACTOR = 2.5  # in place of the 4 in `_wanted`, which leaves room for earlier stages' errors
_TAIL_RTOLS = 2.0  # the error of the survivors' share in a stage, over rtol, at most
_OVERHEAD = 20  # what a history costs beside its check points, in check points
_MOST_SHARPENING = 100  # times the histories that are needed: spare work stops at a tenth of rtol
_MOST_IN_THE_TAIL = 2e7  # evaluations for a stage there, however few survivors they have found

# The table of the density.
# Its first edges, in H since the stage's start. They widen as the histories that are left get
# fewer.
_EDGE_HAZARDS = np.array([0.2, 0.5, 0.9, 1.4, 2.0, 2.8, 3.8, 5.0, 6.5])
_LAST_FEW = 15  # effective histories, which give a hazard to no better than a quarter


class Pilot(NamedTuple):
    """A first look at a stage by a few free histories of a `block`.

    `failure_times` rise, and are infinite for those that outlast the stage. `shares` are the shares
    of the stage's starters that have failed by each.
    """

    block: FreeBlock
    failure_times: Array
    shares: Array


def _free_block(life: SampledLife, period: SearchedPeriod, start: float, end: float) -> FreeBlock:
    """The sampler of the failures from `start` to `end`, with R drawn from its prior."""
    plan = life.plan(period, np.array([start, end]))
    if life.problem.layout.smooth:  # nothing makes up for what this grid misses
        plan = replace(plan, intervals=2 * plan.intervals)
    times = np.linspace(start, end, _STEPS + 1)
    if start > life.today:
        ages = np.geomspace(start - life.today, end - life.today, _STEPS // 2)
        times = np.union1d(times, life.today + ages[1:-1])
    times = np.append(life.table_times(plan, times), np.inf)
    return FreeBlock(period, plan, times, prior_of_r(life.problem.layout.r_size))


def run_pilot(life: SampledLife, period: SearchedPeriod) -> Pilot:
    """Draw a few histories of the stage. They add nothing to the table."""
    rng = life.run.rng
    block = _free_block(life, period, period.start, period.end)
    if life.history_survival.value * life.surviving < _FEW_SURVIVE:
        block = block.for_survivors(rng)
    states = block.proposal.draw(_PILOT, rng)
    weights, failure_times, _ = block.lives(states.u, rng)
    weights = weights * block.proposal.weights(states)
    if life.is_empty and not life.today:  # those that fail at once have no weight, but count too
        failure_times = np.where(weights > 0, failure_times, 0.0)
        weights = np.ones(_PILOT)
    order = np.argsort(failure_times)
    shares = ratio(np.cumsum(weights[order]), np.array(weights.sum()), 1.0)
    return Pilot(block, failure_times[order], shares)


def _wanted(life: SampledLife) -> float:
    """The effective number N of histories that must survive to the stage.

    If the cdf is F0 at the stage's start, then at the value F it gets the relative variance
    (1 - F0) (F - F0) / (N F^2), or less. That is largest at F = 2 F0: (1 - F0) / (4 F0 N).
    """
    for_the_cdf = life.surviving / (_CDF_FACTOR * max(life.failed, MANY))
    return max(for_the_cdf, 1 / _TAIL_RTOLS**2) / life.run.rtol**2


def _shortfall(life: SampledLife, block: FreeBlock, stratum: Stratum) -> float:
    """How many times its present histories the stage should have; zero if it is to get no more."""
    tally = stratum.tally
    needed = _wanted(life) / max(tally.effective, 1.0)
    if life.surviving < TAIL:  # it cannot change the cdf by much, so it gets limited work
        if stratum.work > _MOST_IN_THE_TAIL * life.work_scale:
            return 0.0  # its error stays in the table
        needed = min(needed, SPARE_WORK / block.points / tally.count)
    # Spare work goes by the share of the lives that can still end in the stage.
    spare_work = 2 * life.surviving * SPARE_WORK * life.work_scale
    affordable = spare_work / (block.points + _OVERHEAD) / tally.count
    return max(needed, min(affordable, _MOST_SHARPENING * needed))


def _note_slope_times(life: SampledLife, count: int, effective: float) -> None:
    """Give the table of the density its edges among the last `count` times of the life's table."""
    total, times = life.hazards.total[-count:], life.hazards.times[-count:]
    life.edges += np.interp(total[0] + _EDGE_HAZARDS, total, times).tolist()
    life.edges.append(float(times[-1]))
    # The hazard among the last few histories is noise, and must not bend the curve before it.
    few_are_left = total - total[0] > np.log(max(effective / _LAST_FEW, 1.0))
    if few_are_left.any():
        last_good = max(int(few_are_left.argmax()) - 1, 0)
        life.corners.append(float(times[last_good]))


def add_free_stage(life: SampledLife, pilot: Pilot, start: float, end: float) -> bool:
    """Extend the life's table from `start` to `end`. Return whether any history got there."""
    block = _free_block(life, pilot.block.period, start, end)
    block = replace(block, proposal=pilot.block.proposal)
    (stratum,) = strata_of([block])
    sample_strata([stratum], lambda: [_shortfall(life, block, stratum)], life.quiet_run)

    tally = stratum.tally
    account = tally.account(block.times)  # its last step holds those that outlast the stage
    starters = account.steps.sum()
    if not starters > 0:
        return False
    step_errors, _ = account.known_errors
    steps = account.steps[:-1] / starters
    # What the time grid has missed is not added to the steps, but counts as their bias.
    missed = grid_correction(tally.sums[LOST] / tally.count / starters)
    biases = steps * ratio(missed, steps.sum())
    life.add(block.times[:-1], steps, step_errors[:-1] / starters, biases)
    _note_slope_times(life, len(steps), tally.effective)
    return True
