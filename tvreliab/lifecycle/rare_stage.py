"""The part of a life in which few have failed.

It is cut into strata over each of which the cdf grows by a like factor, and each is found by path
sampling.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.life_table import RTOL, WORK, SampledLife
from tvreliab.numeric.arrays import Array, ratio, subdivided
from tvreliab.paths.step_fitting import prepared_block
from tvreliab.paths.step_seeds import Outlook
from tvreliab.paths.steps import StepSlots
from tvreliab.paths.strata import (
    ANY_ERROR,
    Stratum,
    sample_roughly,
    sample_strata,
    strata_of,
)
from tvreliab.period.knots import SCAN
from tvreliab.period.search import SearchedPeriod, search_period

_GROWTH = 1.0  # of the log of the cdf, over a stratum
_STEEP = 8.0  # times the cdf before it: a stratum with more than that is cut
_NARROWEST, _MOST_CUTS = 1e-4, 30  # the least share of its stage that it then has; cuts in a stage
_JUST_AFTER = 0.03  # of a service history: the time after it that one stratum takes whole
_STRATA_IN_A_BLOCK = 6
_BINS = 12  # times of the table in a stratum
_USUAL = 3e-7  # a cdf above which values are asked for most
_UNUSUAL_WORK = 0.15  # the share of WORK that a stratum below it gets
_FAR_TAIL = 1e-8  # a cdf below which twice the error is allowed
_OF_A_STRATUM = 2.0  # its own relative error, over rtol: that sets the noise of the pdf
_SHARPEST = 0.4  # of its allowed error
_MOST_WORK = 4e7  # evaluations that a stratum may spend on reaching its allowed error


def first_order_chances(life: SampledLife, period: SearchedPeriod) -> tuple[Array, Array]:
    """Times through the stage, and about how likely a first failure is in each step to them."""
    shares = np.linspace(0, 1, 49)
    if not period.start:
        shares = np.union1d(shares, np.geomspace(1e-5, 0.1, 25))
    knots = period.knots[:: 1 + len(period.knots) // 200]
    times = np.union1d(period.start + period.span * shares[:-1], [*knots, period.end])
    for refined in (False, True):
        slots = StepSlots(
            life.plan(period, times[[0, -1]]), times, at_start=not len(life.hazards.times)
        )
        slots = replace(slots, plan=replace(slots.plan, steps=times))
        chances = Outlook(period, slots).chances.sum(axis=0)[:-1]
        chances /= life.alive.value * life.first_order_excess
        logs = np.log(np.maximum(life.failed + np.cumsum(chances), 0.1 * RAREST))
        logs[: times.searchsorted(period.start + _narrowest(life, period))] = np.nan
        steep = (np.diff(logs) > _GROWTH) & (np.diff(times) > 3 * period.span / SCAN)
        if refined or not steep.any():
            break
        finer = subdivided(times, 12)
        times = np.union1d(times, finer[:-1][np.repeat(steep, 12)])
    return times, chances


def _strata_edges(life: SampledLife, times: Array, chances: Array, end: float) -> Array:
    """Up to `end`. They are spaced by what the cdf has added since the start."""
    at_start = chances[0] if not len(life.hazards.times) else life.hazards.steps[0]
    added = life.hazards.steps[1:].sum() + np.append(0.0, np.cumsum(chances[1:]))
    logs = np.log(np.maximum(added, max(0.1 * RAREST, 0.05 * min(at_start, added[-1]))))
    if life.today and not life.failed:
        logs = logs.clip(np.interp((1 + _JUST_AFTER) * life.today, times, logs))
    logs = logs[times <= end]
    count = int(np.ceil((logs[-1] - logs[0]) / _GROWTH))
    edges = times[logs.searchsorted(np.linspace(logs[0], logs[-1], count + 1)[1:-1])]
    if logs[0] == logs[min(1, len(logs) - 1)] < logs[-1]:  # up to there nothing matters
        edges = np.append(edges, times[logs.searchsorted(logs[0], "right") - 1])
    edges = np.append(edges, life.corners)
    return np.union1d(edges[(edges > times[0]) & (edges < end)], [times[0], end])


def _shortfall(life: SampledLife, stratum: Stratum, before: float, counted: float) -> float:
    """For the error rtol in the cdf at its end. `before` had failed by its start."""
    tally, run = stratum.tally, life.run
    mass, error = (x / life.alive.value for x in (max(tally.mean, 0.0), tally.std_error))
    if before + mass < 0.1 * RAREST and mass:
        return 0.0
    allowed = run.rtol * min(np.sqrt(mass * (mass + 2 * before)), _OF_A_STRATUM * mass)
    allowed *= 2 if before + mass < _FAR_TAIL else 1
    shortfall = float(ratio(np.array(error), np.array(allowed), 1.0)) ** 2
    affordable = counted * WORK / stratum.work
    # One hard stratum must not take the whole life's budget. Its error stays in the table.
    most = _MOST_WORK * (RTOL / run.rtol) ** 2 / stratum.work
    if most < 1:
        return 0.0
    return min(max(shortfall, min(shortfall / _SHARPEST**2, affordable), ANY_ERROR), most)


def _narrowest(life: SampledLife, period: SearchedPeriod) -> float:
    """Just after a service history the cdf grows from nothing, but its hazard is smooth."""
    return max(_NARROWEST * period.span, _JUST_AFTER * life.today * (not life.failed))


def _too_steep(life: SampledLife, strata: list[Stratum], narrowest: float) -> float | None:
    """A time at which to cut the first stratum over which the cdf grows far too much."""
    before = life.failed * life.alive.value
    for stratum in strata:
        mass, own = stratum.tally.mean, stratum.account()
        wide = len(own.times) > 1 and np.ptp(own.times) > narrowest
        if wide and mass > max(_STEEP * before, 10 * RAREST):
            early = int(own.failed.searchsorted(mass / _STEEP**1.5))
            return float(own.times[min(early, len(own.times) - 2)])
        before += mass
    return None


def _add_blocks(
    life: SampledLife, period: SearchedPeriod, edges: Array, narrowest: float
) -> float | None:
    """It stops before a block that has to be cut, and returns where."""
    blocks = int(np.ceil((len(edges) - 1) / _STRATA_IN_A_BLOCK))
    for first, last in itertools.pairwise(
        np.linspace(0, len(edges) - 1, blocks + 1).round().astype(int)
    ):
        own, at_start = edges[first : last + 1], not len(life.hazards.times)
        plan = life.plan(period, own)
        times = life.table_times(plan, subdivided(own, _BINS))
        block = prepared_block(period, plan, life.run, at_start and not life.today, times)
        strata = strata_of([block])
        sample_roughly(strata, life.quiet_run)
        if (cut := _too_steep(life, strata, narrowest)) is not None:
            return cut
        _sample(life, strata)
        _append(life, times, strata, at_start)
        life.strata += strata
        life.edges += own.tolist()
    return None


def add_rare(
    life: SampledLife, period: SearchedPeriod, first_order: tuple[Array, Array], end: float
) -> None:
    """Up to `end`. Where the design points misled, a part is searched on its own."""
    ends, narrowest = [end], _narrowest(life, period)
    for attempt in itertools.count():
        before, (times, chances) = life.failed, first_order
        edges = _strata_edges(life, times, chances, ends[-1])
        cut = _add_blocks(life, period, edges, narrowest if attempt < _MOST_CUTS else np.inf)
        if cut is not None:
            ends.append(cut)
        elif not attempt and life.failed - before > RAREST:
            excess = life.first_order_excess * chances[times <= end].sum() / (life.failed - before)
            life.first_order_excess = float(np.clip(excess, 0.1, 100))
        if cut is None and ends.pop() == end:
            return
        period = search_period(life.problem, life.end, ends[-1], only_crossings=True)
        first_order = first_order_chances(life, period)


def _sample(life: SampledLife, strata: list[Stratum]) -> None:
    def shortfalls() -> list[float]:
        masses = np.array([own.tally.mean for own in strata]).clip(0) / life.alive.value
        before = life.failed + np.cumsum(masses) - masses
        # The work for a sharper value goes to the part of the cdf that is asked for most.
        counted = (
            np.where(before + masses > _USUAL, 1.0, _UNUSUAL_WORK) * (RTOL / life.run.rtol) ** 2
        )
        return list(map(partial(_shortfall, life), strata, before, counted))

    sample_strata(strata, shortfalls, life.quiet_run)


def _append(life: SampledLife, times: Array, strata: list[Stratum], at_start: bool) -> None:
    """The strata's probabilities are of surviving to today and then failing."""
    steps, errors, biases = np.zeros((3, len(times)))
    for stratum in strata:
        own, place = stratum.tally.account(times), times.searchsorted(stratum.times)
        steps[place], errors[place] = own.steps[place], own.known_errors[0][place]
        # The first step stands for those before the first sample, which may hide as much.
        errors[place[0]] = max(errors[place[0]], stratum.one_sample * (stratum.tally.mean > 0))
        biases[place] = stratum.relative_grid_error * steps[place]
    standing = life.alive.value * life.left
    of_standing = np.hypot((life.alive.std_error or 0.0) / life.alive.value, life.left_error)
    biases = np.hypot(biases, of_standing * steps)
    life.add(times, steps / standing, errors / standing, biases / standing, at_start)
