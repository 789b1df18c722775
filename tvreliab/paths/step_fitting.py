"""Prepare a block of steps: its grid, its strata and its proposal."""

from dataclasses import replace

import numpy as np

from tvreliab.instant.adaptive import defended, refit, with_outliers
from tvreliab.instant.estimate import Run
from tvreliab.instant.search import find_design_points
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.mixture import Component, Mixture, States, joined, scaled
from tvreliab.paths.anchors import emphasis_for
from tvreliab.paths.estimator import Estimator
from tvreliab.paths.first_passage import prepared
from tvreliab.paths.grid import AUTO_POINTS, allowed_loss, first_plan, points_in
from tvreliab.paths.histories import Plan
from tvreliab.paths.step_seeds import Outlook, Seeds
from tvreliab.paths.steps import Block, SlidingBlock, StepSlots, shares_of_strata, tilted
from tvreliab.paths.thinning import Guess, features_of
from tvreliab.paths.timing import Calendar
from tvreliab.period.knots import margin_in_time
from tvreliab.period.search import SearchedPeriod

_GRID_RTOL = 0.02  # the coarsest grid: beyond that its correction would rest on too few histories
_ALIKE = 2.0  # the ratio of chances up to which steps share a stratum
_PILOT_EACH, _PILOT_LEAST = 150, 600  # samples in a round of the fit: for each stratum, and in all
_ROUNDS = 5
_PILOT_SHARE, _PILOT_MOST = 0.03, 2000  # a later round, as a share of all the sampling ahead
_UNWEEDED = 0.3  # of the fit's target: see `_fitted`
_DIP_STATES, _DIP_TIMES = 24, 3299  # as many times as the finest grid that a total tries
_GOOD = 0.2  # effective samples for each one drawn, at which the fit is done
_FAIR = 0.02  # and below which it goes on, whatever it costs
_PILOT_WORK = 1.5e6  # evaluations, after which a fair fit will do
_STALLED = 1.2  # a round that gains less than this factor is the last
_ENOUGH = 3  # effective failures, below which a pilot has not really seen a stratum


def _has_dips(period: SearchedPeriod) -> bool:
    """Whether g can be least between two times, for states about the design points."""
    problem, rng = period.problem, np.random.default_rng(0)
    count = int(np.clip(2**21 // (_DIP_STATES * len(problem.layout.modes)), 128, _DIP_TIMES))
    times = np.linspace(period.start, period.end, count)
    for k in range(_DIP_STATES if "t" in problem.layout.g_sources else 0):
        branch = period.branches[k % len(period.branches)]
        u = branch.u + rng.standard_normal(problem.size)
        margins = margin_in_time(problem, u, branch.on, times)
        before, after = np.fmax.accumulate(margins), np.fmax.accumulate(margins[::-1])[::-1]
        if (np.minimum(before, after) - margins > 1e-9 * np.abs(margins)).any():
            return True
    return False


def grid_density(period: SearchedPeriod, run: Run) -> float:
    """The grid points in a unit of time that `period` needs, beside the jumps and the steps."""
    if _has_dips(period):  # they may come at random times, which only sampling can tell
        return prepared(period, replace(run, rtol=_GRID_RTOL))[0].slots.plan.intervals / period.span
    if period.problem.layout.smooth:
        return first_plan(period, min(run.rtol, _GRID_RTOL), least=1).intervals / period.span
    return 0.0


def plan_for(history: SearchedPeriod, steps: Array, knots: Array, density: float) -> Plan:
    """Histories from the start of `history` to the last of `steps`."""
    start, end, count = history.start, float(steps[-1]), len(steps) - 1
    knots = np.union1d(knots[(knots > start) & (knots < end)], [start, end])
    # The steps' ends are always looked at, so only the points between them show what a grid misses.
    least = 2.0 * count + 1
    if history.problem.layout.smooth:
        least = min(4 * count * (end - start) / (end - steps[0]), 2000)
    intervals = int(np.ceil(max(density * (end - start), least) - 1e-6))
    calendar = Calendar(history.problem, start, end, knots)
    return Plan(calendar, intervals, window=history.window, steps=steps)


def _like_steps(chances: Array) -> Array:
    """The last step of each stratum. Step 0, failure at the start, is one of its own.

    A longer stratum wastes fewer histories on failures that came before it. But a step whose chance
    is far below its neighbours' would get few of its samples.
    """
    ends, first = [0], 1
    for k in range(2, len(chances)):
        own = chances[first : k + 1]
        if own.max() > _ALIKE * own.min():
            ends.append(k - 1)
            first = k
    return np.array([*ends, len(chances) - 1])


def _serving(parts: list[Component], block: Block, chosen: Array) -> list[Component]:
    """The part of the components that serves the `chosen` strata, with those strata's weight."""
    whole, where = Mixture(parts), block.stratum_of_slot
    if not shares_of_strata(whole, where)[chosen].any():
        return []
    return scaled(
        tilted(whole, where, chosen * 1.0).components, chosen.sum() / block.possible.sum()
    )


def _fitted(
    block: Block, seeds: Seeds, wanted: float, rng: np.random.Generator
) -> tuple[Block, float]:
    """The cross-entropy method, with each stratum's failures counting alike.

    `wanted` is about how many effective samples the block will need. A part of the target counts
    the anchors that came after an earlier failure too: now and then one of them has not, and would
    carry a large weight.

    It also returns the share of the failures that a grid of half as many points would miss.
    """
    size, strata = len(block.ends), int(block.possible.sum())
    count = max(_PILOT_LEAST, _PILOT_EACH * strata)
    fitted, best, problem = seeds.start, 0.0, block.plan.calendar.problem
    budget = problem.evaluations + _PILOT_WORK
    pool: list[tuple[States, Array]] = []
    missed: list[float] = []
    lessons: list[tuple[Array, Array]] = []
    for round_ in range(_ROUNDS):
        more = max(0.7 * block.pickiness, 1.0) if block.typical.any() else 1.0
        drawn = block.draw(block.possible * 1.0, int(more * count), rng)
        stratum, values = drawn.stratum, block.values(drawn).clip(0)
        totals = np.bincount(stratum, values, size)
        if not totals.any():
            continue
        shares = ratio(values, totals[stratum])
        effective = ratio(np.ones(size), np.bincount(stratum, shares**2, size))
        # A stratum with one or two failures says little of where they lie.
        trust = np.minimum(effective / (2 * _ENOUGH), 1.0)[stratum]
        lost = ratio(drawn.weights * drawn.samples.lost[:, 0], totals[stratum])
        missed.append(float(lost @ trust / (shares @ trust)))

        unweeded = drawn.weights * drawn.samples.unweeded
        unweeded = ratio(unweeded, np.bincount(stratum, unweeded, size)[stratum])
        shares = (1 - _UNWEEDED) * shares + _UNWEEDED * unweeded
        pool = [*pool[-1:], (drawn.states, shares * trust)]
        states, weights = joined([own for own, _ in pool]), np.concatenate([own for _, own in pool])
        fitted = refit(with_outliers(fitted, *pool[-1]), states, weights)
        seen = effective >= _ENOUGH
        fitted = scaled(fitted, 1.0) + _serving(seeds.start, block, block.possible & ~seen)

        if len(drawn.stratum):
            usable = drawn.failures.alone > 0
            features = features_of(block.estimator.period, drawn.failures)[usable]
            left = (drawn.samples.values + drawn.samples.unweeded * _UNWEEDED) / (1 + _UNWEEDED)
            lessons.append((features, left[usable] / drawn.failures.alone[usable]))
            features, left = map(np.concatenate, zip(*lessons, strict=True))
            block = replace(block, guess=Guess.fitted(features, left) if len(left) >= 60 else None)
        # The geometric mean, over the anchors that matter.
        logs = np.log(block.promise(drawn.failures, drawn.weights * drawn.chances) + 1e-300)
        typical = seen * np.exp(np.bincount(stratum, shares * logs, size))
        block = replace(
            block, proposal=defended(fitted, seeds.wide, seeds.anywhere), typical=typical
        )
        efficiency = float(np.quantile(effective[block.possible], 0.25)) * strata / count
        ahead = min(_PILOT_SHARE * wanted / max(efficiency, _FAIR), _PILOT_MOST)
        if round_ and efficiency > _FAIR and problem.evaluations > budget:
            break
        if efficiency > _GOOD or (_FAIR < efficiency < _STALLED * best and ahead < 1.5 * count):
            break
        best, count = max(best, efficiency), max(count, int(ahead))
    return block, float(np.mean(missed)) if missed else 0.0


def _unfitted(
    period: SearchedPeriod, plan: Plan, times: Array | None, at_start: bool
) -> tuple[Block, Seeds] | None:
    assert plan.steps is not None
    steps, knots = plan.steps, plan.calendar.knots
    slots = StepSlots(
        plan, np.union1d(steps, knots[knots > steps[0]]), emphasis_for(period), at_start
    )
    outlook = Outlook(period, slots)
    if not outlook.possible.any():
        return None
    step_of_slot = slots.edges.searchsorted(steps).searchsorted(np.arange(len(slots.low)))
    step_of_slot = np.minimum(step_of_slot, len(steps) - 1)
    ends = np.arange(len(steps))
    if times is None:
        ends = _like_steps(np.bincount(step_of_slot, outlook.chances.sum(axis=0)))
    stratum_of_slot = ends.searchsorted(step_of_slot)
    closing = slots.closing[np.append(0, slots.edges.searchsorted(steps[ends]) + 1)]
    estimator = Estimator(period, slots, steps=closing, timed=times is not None)
    seeds, times = outlook.seeds(stratum_of_slot), steps if times is None else times
    proposal = defended(seeds.start, seeds.wide, seeds.anywhere)
    last = times.searchsorted(steps[ends])
    block = Block(estimator, times, last, stratum_of_slot, proposal, np.zeros(len(ends)))
    return replace(block, slivers=outlook.slivers(stratum_of_slot)[1]), seeds


def prepared_block(
    period: SearchedPeriod, plan: Plan, run: Run, at_start: bool, times: Array | None = None
) -> Block | None:
    """For the steps of `plan`, whose design points `period` has. None if they have no check point.

    With finer `times`, each step is a stratum, and the account is kept over those times.
    """
    assert plan.steps is not None
    if at_start:  # a way to fail that adds no crossings may still be the likeliest at one instant
        period = period.with_points(
            find_design_points(period.problem, plan.steps[:1], rough=True).points
        )
    layout = period.problem.layout
    # A smooth process's grid follows from theory, so the noise of a pilot must not refine it.
    allowed = allowed_loss(layout, run.rtol) * (2 if layout.smooth else 1)
    while (first := _unfitted(period, plan, times, at_start)) is not None:
        block, missed = _fitted(*first, (len(plan.steps) - 1) / run.rtol**2, run.rng)
        plan = replace(plan, intervals=plan.intervals * (2 if missed < 4 * allowed else 4))
        if missed <= allowed or points_in(plan, period.branches[0].u) > AUTO_POINTS:
            return block
    return None


def sliding_block(period: SearchedPeriod, plan: Plan, run: Run) -> SlidingBlock:
    """For the equal steps of `plan`, of a stationary model whose loads only jump."""
    assert plan.steps is not None
    found = _unfitted(period, replace(plan, steps=plan.steps[-2:], window=None), None, False)
    assert found is not None
    last, seeds = found
    estimator, ends = replace(last.estimator, looks_back=True), np.array([0, len(plan.steps) - 1])
    block = SlidingBlock(
        estimator, plan.steps, ends, last.stratum_of_slot, last.proposal, last.typical
    )
    fitted = _fitted(block, seeds, 2 / run.rtol**2, run.rng)[0]
    assert isinstance(fitted, SlidingBlock)
    return fitted
