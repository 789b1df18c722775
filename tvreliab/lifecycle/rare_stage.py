"""The part of a life in which few have failed, by stratified path sampling.

The cdf is wanted to the same relative error at every time, while it grows by up to twelve orders of
magnitude. One sample for the whole stage would put nearly all its failures at the end. So the time
is cut into strata, over each of which the cdf grows about e times, and the first failures of each
stratum get samples of their own. Path sampling, in `paths/`, gives those: it draws a failed state
at some time of the stratum, and builds a history of the loads through it from time zero.

1. `first_order_steps` foretells the cdf from the design points, without sampling.
2. `_strata_edges` places the strata by that forecast.
3. `_add_blocks` samples them, a few at a time. Such a block shares one proposal and one time grid.
4. If a rough first sample shows a stratum to be far steeper than was foretold, the design points
   have misled. `add_rare_stage` then cuts the stage there, and searches each part for its own.

A sampled probability is joint: that of surviving the service history and then first failing in the
stratum. Divided by `life.history_survival`, it is a part of the life's cdf.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.life_table import SPARE_WORK, SampledLife
from tvreliab.numeric.arrays import Array, ratio, running_sum, subdivided
from tvreliab.paths.step_fitting import prepared_block
from tvreliab.paths.step_seeds import Outlook
from tvreliab.paths.steps import StepSlots
from tvreliab.paths.strata import ANY_ERROR, Stratum, sample_roughly, sample_strata, strata_of
from tvreliab.period.knots import SCAN
from tvreliab.period.search import SearchedPeriod, search_period

_IGNORED = 0.1 * RAREST  # a cdf safely below the least that the table answers for

# The times of the forecast, as shares of the stage. Each costs a design point for every branch.
_EVEN_SHARES = np.linspace(0, 1, 49)
_EARLY_SHARES = np.geomspace(1e-5, 0.1, 25)  # from time zero, a cdf grows as a power of the time
_MOST_KNOTS = 200  # of the model's own, that are added to those
_PARTS_OF_A_STEEP_STEP = 12  # into which a step is cut if it would hold more than one stratum
_JUMP_WIDTH = 3  # in steps of the scan for knots: a step so short holds a jump, which has no parts
_EXCESS_RANGE = 0.1, 100  # limits on what one stage can teach about the forecast of the next

# The strata.
_GROWTH = 1.0  # of ln cdf over a stratum, so that its start still gets a fair share of its failures
_BESIDE_THE_START = 0.05  # of failure at the start: less than that beside it needs no finer strata
_JUST_AFTER = 0.03  # of a service history: the time after it that one stratum takes whole
_STRATA_IN_A_BLOCK = 6  # more would share the cost of fitting a proposal, but fit it less well
_STEPS_IN_A_STRATUM = 12  # of the table, over each of which the cdf then grows by about 9%

# Cutting a stage.
_TOO_STEEP = 8.0  # times the cdf before it: what a stratum may add, against the 1.7 that is planned
_CUT_AT = _TOO_STEEP**1.5  # it is cut where it has one over this of its failures
_LEAST_TO_CUT = 10 * RAREST  # a stratum that adds less is hardly within the table
_NARROWEST = 1e-4  # of its stage: a stratum so short holds a jump of the cdf, and is not cut
_MOST_CUTS = 30  # rounds in which a stage may be cut, each of which costs a new search

# The errors and the work of a stratum.
_DENSITY_RTOLS = 2.0  # its own relative error, over rtol, which sets the noise of the density
_FAR_TAIL = 1e-8  # a cdf below which twice the error is allowed, for a quarter of the work
_SHARPEST = 0.4  # of its allowed error: how far spare work may take it
_USUAL_CDF = 3e-7  # a beta of 5, beyond the usual targets; values above it are asked for most
_UNUSUAL_SHARE = 0.15  # of the spare work, for a stratum below that
_MOST_WORK = 4e7  # evaluations to reach its allowed error: under a tenth of the life's budget


class Forecast(NamedTuple):
    """`times` through a stage, and about how much of the cdf the step up to each one adds.

    The first of `steps` is failure at the start of the life, and is zero in any later stage.
    """

    times: Array
    steps: Array


def _forecast_at(life: SampledLife, period: SearchedPeriod, times: Array) -> Forecast:
    plan = replace(life.plan(period, times[[0, -1]]), steps=times)
    bins = StepSlots(plan, times, at_start=life.is_empty)
    joint = Outlook(period, bins).chances.sum(axis=0)[:-1]  # the last bin is an empty one
    return Forecast(times, joint / (life.history_survival.value * life.first_order_excess))


def _narrowest_stratum(life: SampledLife, period: SearchedPeriod) -> float:
    """Just after a service history the cdf grows from nothing, but its hazard is smooth."""
    just_after = 0.0 if life.failed else _JUST_AFTER * life.today
    return max(_NARROWEST * period.span, just_after)


def first_order_steps(life: SampledLife, period: SearchedPeriod) -> Forecast:
    """What the design points foretell of the stage, scaled by how far off they were in the last."""
    shares = _EVEN_SHARES if period.start else np.union1d(_EVEN_SHARES, _EARLY_SHARES)
    knots = period.knots[:: 1 + len(period.knots) // _MOST_KNOTS]
    times = np.union1d(period.start + period.span * shares[:-1], [*knots, period.end])
    forecast = _forecast_at(life, period, times)

    # A stratum can end only at one of these times, so steep steps are subdivided, once.
    log_cdf = np.log(np.maximum(life.failed + np.cumsum(forecast.steps), _IGNORED))
    is_steep = np.diff(log_cdf) > _GROWTH
    is_steep &= np.diff(times) > _JUMP_WIDTH * period.span / SCAN
    is_steep &= times[:-1] >= period.start + _narrowest_stratum(life, period)
    if not is_steep.any():
        return forecast
    finer = subdivided(times, _PARTS_OF_A_STEEP_STEP)[:-1]
    in_steep_steps = finer[np.repeat(is_steep, _PARTS_OF_A_STEEP_STEP)]
    return _forecast_at(life, period, np.union1d(times, in_steep_steps))


def _strata_edges(life: SampledLife, forecast: Forecast, end: float) -> Array:
    """The ends of the strata, from the start of the forecast up to `end`.

    They are evenly spaced in the log of what has been added since the start of the life. Failure at
    the start is left out of that, since a large one would hide how the density grows beside it.
    """
    times = forecast.times
    at_start = forecast.steps[0] if life.is_empty else life.hazards.steps[0]
    added = life.hazards.steps[1:].sum() + running_sum(forecast.steps[1:])
    floor = max(_IGNORED, _BESIDE_THE_START * min(at_start, added[-1]))
    logs = np.log(np.maximum(added, floor))
    if life.today and not life.failed:
        logs = logs.clip(min=np.interp((1 + _JUST_AFTER) * life.today, times, logs))
    logs = logs[times <= end]

    count = int(np.ceil((logs[-1] - logs[0]) / _GROWTH))
    levels = np.linspace(logs[0], logs[-1], count + 1)[1:-1]
    edges = times[logs.searchsorted(levels)]
    begins_on_the_floor = len(logs) > 1 and logs[0] == logs[1] < logs[-1]
    if begins_on_the_floor:  # that part is a stratum of its own
        edges = np.append(edges, times[logs.searchsorted(logs[0], "right") - 1])
    edges = np.append(edges, life.corners)  # no stratum straddles a jump of the model
    return np.union1d(edges[(edges > times[0]) & (edges < end)], [times[0], end])


def _shortfall(life: SampledLife, stratum: Stratum, before: float) -> float:
    """How many times its present samples a stratum should have; zero if it is to get no more.

    The cdf is `before` at the stratum's start, and the stratum adds `mass`. It is allowed the
    variance

        rtol^2 ((before + mass)^2 - before^2) = rtol^2 mass (mass + 2 before).

    Over the strata those add up to (rtol cdf)^2, so the cdf has the error rtol at the end of each.
    Where histories are cheap, spare work then makes it sharper than that.
    """
    mass = max(stratum.tally.mean, 0.0) / life.history_survival.value
    error = stratum.tally.std_error / life.history_survival.value
    cdf = before + mass
    if mass and cdf < _IGNORED:
        return 0.0
    # One hard stratum must not take the whole life's budget. Its error stays in the table.
    most = _MOST_WORK * life.work_scale / stratum.work
    if most < 1:
        return 0.0

    allowed = life.run.rtol * min(np.sqrt(mass * (mass + 2 * before)), _DENSITY_RTOLS * mass)
    if cdf < _FAR_TAIL:
        allowed *= 2
    needed = float(ratio(np.array(error), np.array(allowed), 1.0)) ** 2
    share = 1.0 if cdf > _USUAL_CDF else _UNUSUAL_SHARE
    affordable = share * life.work_scale * SPARE_WORK / stratum.work
    with_spare_work = min(needed / _SHARPEST**2, affordable)
    # `ANY_ERROR` still asks for enough failures to make the standard error itself reliable.
    return min(max(needed, with_spare_work, ANY_ERROR), most)


def _sample(life: SampledLife, strata: list[Stratum]) -> None:
    """Sample the strata of one block, in rounds, until none has a shortfall."""

    def shortfalls() -> list[float]:
        joint = np.array([stratum.tally.mean for stratum in strata]).clip(0)
        masses = joint / life.history_survival.value
        cdf_at_starts = life.failed + np.cumsum(masses) - masses
        return [
            _shortfall(life, stratum, before)
            for stratum, before in zip(strata, cdf_at_starts, strict=True)
        ]

    sample_strata(strata, shortfalls, life.quiet_run)


def _append(life: SampledLife, times: Array, strata: list[Stratum]) -> None:
    """Add a sampled block to the table, over `times`, which hold those of all its strata."""
    steps, errors, biases = np.zeros((3, len(times)))
    for stratum in strata:
        account = stratum.tally.account(times)
        step_errors, _ = account.known_errors
        rows = times.searchsorted(stratum.times)
        steps[rows] = account.steps[rows]
        errors[rows] = step_errors[rows]
        biases[rows] = stratum.relative_grid_error * steps[rows]
        if stratum.tally.mean > 0:
            # The steps before the first sampled failure show no error, but may hide one sample's
            # worth. The stratum's first step stands for them.
            errors[rows[0]] = max(errors[rows[0]], stratum.one_sample)

    # The table takes probabilities given survival to the block's start. The error of that survival
    # is common to all the steps, so it counts as a bias.
    history = life.history_survival
    survival = history.value * life.surviving
    survival_error = np.hypot((history.std_error or 0.0) / history.value, life.surviving_error)
    biases = np.hypot(biases, survival_error * steps)
    life.add(times, steps / survival, errors / survival, biases / survival)


def _time_to_cut(life: SampledLife, strata: list[Stratum], narrowest: float) -> float | None:
    """A time within the first stratum over which the cdf grows far too much, if there is one.

    Hardly any sample falls in the early part of such a stratum, where the cdf would read zero.
    """
    before = life.failed * life.history_survival.value  # joint, as the strata's are
    for stratum in strata:
        mass, account = stratum.tally.mean, stratum.account()
        is_wide = len(account.times) > 1 and np.ptp(account.times) > narrowest
        if is_wide and mass > max(_TOO_STEEP * before, _LEAST_TO_CUT):
            early = int(account.failed.searchsorted(mass / _CUT_AT))
            return float(account.times[min(early, len(account.times) - 2)])
        before += mass
    return None


def _add_blocks(
    life: SampledLife, period: SearchedPeriod, edges: Array, narrowest: float
) -> float | None:
    """Sample the strata between `edges` block by block, and add each block to the table.

    It returns None when all are added. If a block has to be cut, it adds nothing of that block or
    of the later ones, and returns the time of the cut. A stratum within `narrowest` is never cut.
    """
    strata_count = len(edges) - 1
    block_count = int(np.ceil(strata_count / _STRATA_IN_A_BLOCK))
    block_ends = np.linspace(0, strata_count, block_count + 1).round().astype(int)
    for first, last in itertools.pairwise(block_ends):
        block_edges = edges[first : last + 1]
        plan = life.plan(period, block_edges)
        times = life.table_times(plan, subdivided(block_edges, _STEPS_IN_A_STRATUM))
        can_fail_at_start = life.is_empty and not life.today
        strata = strata_of([prepared_block(period, plan, life.run, can_fail_at_start, times)])
        sample_roughly(strata, life.quiet_run)
        cut = _time_to_cut(life, strata, narrowest)
        if cut is not None:
            return cut
        _sample(life, strata)
        _append(life, times, strata)
        life.strata += strata
        life.edges += block_edges.tolist()
    return None


def add_rare_stage(
    life: SampledLife, period: SearchedPeriod, forecast: Forecast, end: float
) -> None:
    """Extend the life's table to `end`, which is within `period`.

    `pending` is a stack of the times still to be reached, the nearest on top. A cut puts one on it,
    and reaching a time takes it off. Each part after the first gets a search of its own, from the
    end of the table to the top of the stack.
    """
    pending = [end]
    narrowest = _narrowest_stratum(life, period)
    for attempt in itertools.count():
        failed_before = life.failed
        edges = _strata_edges(life, forecast, pending[-1])
        cut = _add_blocks(life, period, edges, narrowest if attempt < _MOST_CUTS else np.inf)
        if cut is not None:
            pending.append(cut)
        else:
            sampled = life.failed - failed_before
            if attempt == 0 and sampled > RAREST:  # a forecast that needed no cut serves as a guide
                foretold = forecast.steps[forecast.times <= end].sum()
                excess = life.first_order_excess * foretold / sampled
                life.first_order_excess = float(np.clip(excess, *_EXCESS_RANGE))
            if pending.pop() == end:
                return
        period = search_period(life.problem, life.end, pending[-1], only_crossings=True)
        forecast = first_order_steps(life, period)
