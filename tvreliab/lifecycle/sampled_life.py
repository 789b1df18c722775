"""A model's life from sampled histories, over stages that double in length.

A stage is path-sampled while few have failed, and takes free histories once many have. The life
ends when nothing is left, when nothing can fail any more, or when histories have grown too long.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.changes import MOST_STAGES, Changes
from tvreliab.lifecycle.free_stage import MANY, PILOT, add_free, free_block, pilot
from tvreliab.lifecycle.horizon import is_over_by
from tvreliab.lifecycle.life_table import SampledLife
from tvreliab.lifecycle.rare_stage import add_rare, first_order_chances
from tvreliab.paths.grid import first_plan, obstacle, points_in
from tvreliab.paths.step_fitting import grid_density
from tvreliab.paths.strata import (
    diagnostics_of,
)
from tvreliab.period.knots import SCAN
from tvreliab.period.search import SearchedPeriod, search_period

LONGEST = 25_000  # check points in a history of a life that ends by then
_SHORT = 1500  # and of one that the formula must finish anyway
_MOST_CORNERS = 24  # jumps in a stage that get times of their own
_WORTH_A_PILOT = 0.3 * MANY  # failed by first order, which may be that much too low
_STILL_MANY = 0.03  # failing in a later stage: enough for free histories
# How far a stage goes past the pilot's last failure, as a share of that one's lead over the median.
# A longer stage costs little, but the few that outlast it would need a costly one of their own.
_PAST_THE_PILOT = 0.5


def _add_stage(life: SampledLife, period: SearchedPeriod) -> None:
    """It may end before `period` does, if nearly all have failed by then."""
    life.periods.append(period)
    life.knots = np.union1d(life.knots, period.knots[1:-1])
    life.density = max(life.density, grid_density(period, life.run))
    jumps = np.flatnonzero(np.diff(period.knots) < 1.5 * period.span / SCAN)
    if len(jumps) <= _MOST_CORNERS:
        life.corners += period.knots[np.union1d(jumps, jumps + 1)].tolist()
    times, chances = first_order_chances(life, period)
    rare_until, end, block = period.end, period.end, None
    if life.failed + chances.sum() > _WORTH_A_PILOT:
        block, when, share = pilot(life, period)
        failed = life.failed + life.left * share
        if share[when < np.inf].max(initial=0.0) > (_STILL_MANY if life.failed > MANY else MANY):
            rare_until = period.start if life.failed > MANY else when[np.argmax(failed > MANY)]
        if np.isfinite(when[-1]) and life.failed < 0.9:  # no history need be longer
            margin = _PAST_THE_PILOT * (when[-1] - when[PILOT // 2])
            end = min(end, max(when[-1] + margin, times[1]))
    if not len(life.hazards.times):
        rare_until = max(rare_until, times[1])
    rare_until = min(rare_until, period.end)
    if rare_until > period.start:
        add_rare(life, period, (times, chances), rare_until)
    if block is not None and rare_until < end:
        add_free(life, replace(free_block(life, period, rare_until, end), proposal=block.proposal))


def _points_by(period: SearchedPeriod, run: Run) -> float:
    """In a history from zero to the end of the stage."""
    return points_in(first_plan(replace(period, start=0.0), 0.02, least=1), period.branches[0].u)


def _ends_by(problem: Problem, t: float, check: Callable[[float, float], None]) -> bool:
    for end in (t / 4, t / 2, t):
        try:
            check(0.0, end)
        except ModelError:  # the formula could not go further either
            return True
        if is_over_by(problem, end):
            return True
    return False


def follow(
    problem: Problem, today: float, alive: Estimate, run: Run, check: Callable[[float, float], None]
) -> SampledLife:
    """`check(start, end)` refuses a period in which the model is invalid, or prepares it."""
    check(0.0, today)
    life, changes = SampledLife(problem, today, alive, run), Changes.of(problem)
    length, growth, limit = max(changes.first_stage, today / 4), 2.0, 0.0
    if problem.layout.stationary:
        pace = problem.rates(np.zeros((1, problem.size)), 0.0).rate.sum()
        length, growth = max(20 / max(pace, 1e-100), today / 4), 4.0
    if today:
        life.knots = search_period(problem, 0.0, today).knots
    end = today + length
    while len(life.periods) < MOST_STAGES:
        if life.periods and problem.evaluations >= run.max_evaluations:
            break
        try:
            check(0.0, end)
            period = search_period(problem, life.end, end, only_crossings=True)
            points = _points_by(period, run)
            if points > _SHORT and not limit:
                limit = LONGEST if _ends_by(problem, end * LONGEST / points, check) else _SHORT
                limit = min(max(limit, 2 * points * today / end), LONGEST)
                check(0.0, end)
            if obstacle(first_plan(period, run.rtol)):
                life.ending = "too long"
                break
            if 0 < limit < points:
                end *= 0.99 * limit / points
                if end - today <= 1.2 * (life.end - today):
                    life.ending = "too long"
                    break
                continue
            _ = period.knots
        except ModelError as error:
            if not life.periods:
                raise
            if life.left > 1e-3:
                life.diagnostics.append(Diagnostic(Code.MODEL_INVALID_LATER, str(error)))
            break
        _add_stage(life, period)
        life.close_if_over()
        run.progress(life.failed)
        if life.ending == "over":
            break
        quiet = life.hazards.steps[life.hazards.times > period.start].sum() <= 1e-3 * life.failed
        if quiet and not problem.layout.processes and period.start >= changes.over:
            life.ending = "never"
            break
        end = min(today + growth * (life.end - today), life.end + life.time_to_vanish)
    life.diagnostics += diagnostics_of(life.strata, run.rtol)
    return life
