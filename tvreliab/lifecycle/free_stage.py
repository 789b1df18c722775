"""The part of a life in which so many fail that histories need no steering."""

from dataclasses import replace

import numpy as np

from tvreliab.lifecycle.life_table import RTOL, TAIL, WORK, SampledLife
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.paths.free import FreeBlock, prior_of_r
from tvreliab.paths.strata import (
    sample_strata,
    strata_of,
)
from tvreliab.period.search import SearchedPeriod

MANY = 0.12  # the share that has failed, from which free histories are the cheaper
PILOT = 200  # free histories that show when a stage's failures come
_BINS = 120  # times of the table in a stage
_FEW_LEFT = 0.3  # below this share, structures are drawn from those likely to have survived
_LEVELS = np.array([0.2, 0.5, 0.9, 1.4, 2.0, 2.8, 3.8, 5.0, 6.5])  # of hazard, for its slope
_LAST_FEW = 15  # effective histories, fewer than which say nothing of the hazard
_MOST_IN_THE_TAIL = 2e7  # evaluations for a stage there, however few survivors they have found


def free_block(life: SampledLife, period: SearchedPeriod, start: float, end: float) -> FreeBlock:
    plan = life.plan(period, np.array([start, end]))
    if life.problem.layout.smooth:  # nothing makes up for what this grid misses
        plan = replace(plan, intervals=2 * plan.intervals)
    times = np.linspace(start, end, _BINS + 1)
    if start > life.today:
        since = np.geomspace(start - life.today, end - life.today, _BINS // 2)
        times = np.union1d(times, life.today + since[1:-1])
    times = np.append(life.table_times(plan, times), np.inf)
    return FreeBlock(period, plan, times, prior_of_r(life.problem.layout.r_size))


def pilot(life: SampledLife, period: SearchedPeriod) -> tuple[FreeBlock, Array, Array]:
    """A free block for the stage; rising failure times in it, and the share failed by each."""
    block, rng = free_block(life, period, period.start, period.end), life.run.rng
    if life.alive.value * life.left < _FEW_LEFT:
        block = block.for_survivors(rng)
    states = block.proposal.draw(PILOT, rng)
    weights, when, _ = block.lives(states.u, rng)
    weights = weights * block.proposal.weights(states)
    if not len(life.hazards.times) and not life.today:  # those that fail at once count too
        when, weights = np.where(weights > 0, when, 0.0), np.ones(PILOT)
    order = np.argsort(when)
    return block, when[order], ratio(np.cumsum(weights[order]), np.array(weights.sum()), 1.0)


def add_free(life: SampledLife, block: FreeBlock) -> None:
    (stratum,), rtol, left = strata_of([block]), life.run.rtol, life.left
    # The cdf's relative error is largest where it has doubled. The tail needs fewer.
    wanted = max(left / (2.5 * max(life.failed, MANY)), 0.25) / rtol**2

    def shortfalls() -> list[float]:
        tally = stratum.tally
        needed = wanted / max(tally.effective, 1.0)
        affordable = 2 * left * WORK * (RTOL / rtol) ** 2 / (block.points + 20) / tally.count
        if left < TAIL:  # it cannot change the cdf by much, so it gets limited work
            if stratum.work > _MOST_IN_THE_TAIL * (RTOL / rtol) ** 2:
                return [0.0]  # its error stays in the table
            needed = min(needed, WORK / block.points / tally.count)
        return [max(needed, min(affordable, 100 * needed))]

    sample_strata([stratum], shortfalls, life.quiet_run)
    own, times = stratum.tally.account(block.times), block.times[:-1]
    if not (total := own.steps.sum()) > 0:
        life.ending = "over"
        return
    steps, errors = own.steps[:-1] / total, own.known_errors[0][:-1] / total
    lost = stratum.tally.sums["lost"] / stratum.tally.count / total
    life.add(times, steps, errors, steps * ratio(np.array(lost / 3), steps.sum()), False)
    total, times = life.hazards.total[-len(times) :], life.hazards.times[-len(times) :]
    life.edges += [*np.interp(total[0] + _LEVELS, total, times).tolist(), float(times[-1])]
    # The hazard among the last few histories is noise, and must not bend the curve before it.
    few = total - total[0] > np.log(max(stratum.tally.effective / _LAST_FEW, 1.0))
    life.corners += times[np.flatnonzero(few)[:1].clip(1) - 1].tolist()
