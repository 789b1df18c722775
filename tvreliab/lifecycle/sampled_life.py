"""A model's life from sampled histories, over stages that double in length.

Each stage has its own design points. It is path-sampled while few have failed (`rare_stage`), and
takes free histories once many have (`free_stage`). Every history runs from time zero, so the stages
get dearer as they go. The life ends when nothing is left, when nothing can fail any more, or when
histories have grown too long; `methods/life.py` then goes on by the outcrossing formula.
"""

from dataclasses import replace

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.free_stage import MANY, Pilot, add_free_stage, run_pilot
from tvreliab.lifecycle.horizon import PeriodCheck, invalid_later, is_over_by
from tvreliab.lifecycle.life_table import Ending, SampledLife
from tvreliab.lifecycle.rare_stage import add_rare_stage, first_order_steps
from tvreliab.lifecycle.time_scales import MOST_STAGES, WORTH_A_WARNING, TimeScales
from tvreliab.paths.grid import first_plan, obstacle, typical_points
from tvreliab.paths.step_fitting import grid_density
from tvreliab.paths.strata import diagnostics_of
from tvreliab.period.knots import SCAN
from tvreliab.period.search import SearchedPeriod, search_period

NOMINAL_RTOL = 0.02  # of the grid by which a history's length is judged, whatever the user's rtol
JUMP_WIDTH = 1.5  # in steps of the scan for knots: two knots so close are the sides of a jump

# The most check points in a history. Long ones are worth their cost only if they finish the life.
_MOST_TO_FINISH = 25_000
_MOST_OTHERWISE = 1500  # in a life that the formula must finish anyway
_UNDER_THE_LIMIT = 0.99  # a shortened stage aims just below it, so that one try is usually enough
_LEAST_GROWTH = 1.2  # of the age: a stage that adds less is not worth its search

# The lengths of the stages.
_GROWTH = 2.0  # of the age, over which one search for design points is still a good guide
_STATIONARY_GROWTH = 4.0  # where they do not change at all
_JUMPS_IN_A_FIRST_STAGE = 20  # of a stationary model, which has no time scale but its loads'
_SHARE_OF_THE_HISTORY = 1 / 4  # the least first stage: each history must pay for the past anyway
_NO_RATE = 1e-100  # stands for a rate of zero in a denominator
_QUIET = 1e-3  # of the cdf: a stage that adds less shows that the failures have stopped

# The division of a stage.
_MOST_CORNERS = 24  # jumps in a stage that get strata of their own
_WORTH_A_PILOT = 0.3 * MANY  # failed by first order, which may be that much too low
_STILL_MANY = 0.03  # failing in a stage after `MANY` have failed: enough for free histories
# How far a stage goes past the pilot's last failure, as a share of that one's lead over the median.
# A longer stage costs little, but the few that outlast it would need a costly one of their own.
_PAST_THE_PILOT = 0.5
_MOST_HAVE_FAILED = 0.9  # after which the pilot has too few survivors to say where a stage can end


def _note_period(life: SampledLife, period: SearchedPeriod) -> None:
    """Keep what later histories and the table need to know of a new stage."""
    life.periods.append(period)
    life.knots = np.union1d(life.knots, period.knots[1:-1])
    life.grid_density = max(life.grid_density, grid_density(period, life.run))
    jumps = np.flatnonzero(np.diff(period.knots) < JUMP_WIDTH * period.span / SCAN)
    if len(jumps) <= _MOST_CORNERS:
        life.corners += period.knots[np.union1d(jumps, jumps + 1)].tolist()


def _start_of_free_part(life: SampledLife, period: SearchedPeriod, pilot: Pilot) -> float:
    """When free histories take over. That is the stage's end if too few of them fail in it."""
    failing = pilot.shares[pilot.failure_times < np.inf].max(initial=0.0)
    if life.failed > MANY:
        return period.start if failing > _STILL_MANY else period.end
    if not failing > MANY:
        return period.end
    cdf = life.failed + life.surviving * pilot.shares
    return min(pilot.failure_times[np.argmax(cdf > MANY)], period.end)


def _end_of_free_part(
    life: SampledLife, period: SearchedPeriod, pilot: Pilot, earliest: float
) -> float:
    """The stage's end; or sooner if the whole pilot has failed, so that histories are shorter."""
    last = pilot.failure_times[-1]
    if not (np.isfinite(last) and life.failed < _MOST_HAVE_FAILED):
        return period.end
    median = pilot.failure_times[len(pilot.failure_times) // 2]
    return min(period.end, max(last + _PAST_THE_PILOT * (last - median), earliest))


def _add_stage(life: SampledLife, period: SearchedPeriod) -> None:
    """Extend the table over `period`: a rare part and then a free one, either of which may lack."""
    _note_period(life, period)
    forecast = first_order_steps(life, period)
    if not life.failed + forecast.steps.sum() > _WORTH_A_PILOT:
        add_rare_stage(life, period, forecast, period.end)
        return
    pilot = run_pilot(life, period)
    first_step = forecast.times[1]
    switch = _start_of_free_part(life, period, pilot)
    end = _end_of_free_part(life, period, pilot, first_step)
    if life.is_empty:  # failure at the very start is always path-sampled
        switch = max(switch, first_step)
    if switch > period.start:
        add_rare_stage(life, period, forecast, switch)
    if switch < end and not add_free_stage(life, pilot, switch, end):
        life.ending = Ending.OVER


def _points_in_a_history(period: SearchedPeriod) -> float:
    """The check points from time zero to the end of the stage."""
    plan = first_plan(replace(period, start=0.0), NOMINAL_RTOL, least=1)
    return typical_points(plan, period)


def _ends_by(problem: Problem, t: float, check: PeriodCheck) -> bool:
    """Whether the life is over by `t`. Earlier times come first: the model may not hold so long."""
    for end in (t / 2**2, t / 2, t):
        try:
            check(0.0, end)
        except ModelError:  # the formula could not go further either
            return True
        if is_over_by(problem, end):
            return True
    return False


def _most_points(life: SampledLife, points: float, end: float, check: PeriodCheck) -> float:
    """The limit on a history's check points, given that one up to `end` has so many `points`."""
    finishes = _ends_by(life.problem, end * _MOST_TO_FINISH / points, check)
    limit = _MOST_TO_FINISH if finishes else _MOST_OTHERWISE
    # A service history must leave room for as long a time after it.
    twice_the_history = 2 * points * life.today / end
    check(0.0, end)  # a check also prepares the problem for its period, and `_ends_by` made others
    return min(max(limit, twice_the_history), _MOST_TO_FINISH)


def _first_length(problem: Problem, today: float, scales: TimeScales) -> float:
    length = scales.first_stage
    if problem.layout.stationary:
        jump_rate = problem.rates(np.zeros((1, problem.size)), 0.0).rate.sum()
        length = _JUMPS_IN_A_FIRST_STAGE / max(jump_rate, _NO_RATE)
    return max(length, _SHARE_OF_THE_HISTORY * today)


def _can_fail_no_more(life: SampledLife, period: SearchedPeriod, scales: TimeScales) -> bool:
    """Without a process, the survivors of a model that has stopped changing last for ever."""
    added = life.hazards.steps[life.hazards.times > period.start].sum()
    has_settled = period.start >= scales.settled
    return not life.problem.layout.processes and has_settled and added <= _QUIET * life.failed


def _add_stages(life: SampledLife, scales: TimeScales, end: float, check: PeriodCheck) -> Ending:
    """Add stages, the first of them up to `end`, until the life has an ending."""
    problem, today, run = life.problem, life.today, life.run
    growth = _STATIONARY_GROWTH if problem.layout.stationary else _GROWTH
    most_points = np.inf  # it is settled when a history first gets long
    while len(life.periods) < MOST_STAGES:
        if life.periods and problem.evaluations >= run.max_evaluations:
            break
        try:
            check(0.0, end)
            period = search_period(problem, life.end, end, only_crossings=True)
            points = _points_in_a_history(period)
            if points > _MOST_OTHERWISE and np.isinf(most_points):
                most_points = _most_points(life, points, end, check)
            _ = period.knots  # this refuses a model that varies too fast for so long a stage
            if obstacle(first_plan(period, run.rtol)):
                return Ending.TOO_LONG
        except ModelError as error:
            if not life.periods:
                raise
            if life.surviving > WORTH_A_WARNING:
                life.diagnostics.append(invalid_later(error))
            break
        if points > most_points:  # try a shorter stage
            end *= _UNDER_THE_LIMIT * most_points / points
            if end - today <= _LEAST_GROWTH * (life.end - today):
                return Ending.TOO_LONG
            continue

        _add_stage(life, period)
        life.close_if_over()
        run.progress(life.failed)
        if life.ending is Ending.OVER:
            return Ending.OVER
        if _can_fail_no_more(life, period, scales):
            return Ending.NEVER
        end = min(today + growth * (life.end - today), life.end + life.time_to_vanish)
    return Ending.CUT_SHORT


def sample_life(
    problem: Problem, today: float, history_survival: Estimate, run: Run, check: PeriodCheck
) -> SampledLife:
    """The life from `today` on. `history_survival` is the chance of having lasted until then."""
    check(0.0, today)
    life = SampledLife(problem, today, history_survival, run)
    scales = TimeScales.of(problem)
    first_end = today + _first_length(problem, today, scales)
    if today:
        life.knots = search_period(problem, 0.0, today).knots
    life.ending = _add_stages(life, scales, first_end, check)
    life.diagnostics += diagnostics_of(life.strata, run.rtol)
    return life
