"""A model's whole life by the nested outcrossing formula, for one weighted sample of R.

It stands in where histories are too long to sample, and serves the methods that name it.

The life is followed over stages that double in length, each with its own design points, until
nothing survives or the hazard stops changing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.conditional import Conditional
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.changes import MOST_STAGES, Changes
from tvreliab.lifecycle.cohort import Cohort, unreached
from tvreliab.lifecycle.lives import Lives
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod, search_period

_POINTS, _PILOTS = 32, 192


class Stage(NamedTuple):
    conditional: Conditional
    times: Array


def _stage_failures(stage: Stage, r: Array, seed: int) -> Array:
    return stage.conditional(r, stage.times, seed).curve.clip(0, 1)


def _extended(lives: Lives | None, stage: Stage, r: Array, seed: int) -> Lives:
    before = np.ones((len(r), 1)) if lives is None else lives.alive[:, -1:]
    rows, own = np.flatnonzero(before[:, 0] > 1e-12), np.ones((len(r), len(stage.times)))
    if len(rows):
        own[rows] = _stage_failures(stage, r[rows], seed)
    counts = -np.log1p(-own[:, [0, -1]].clip(max=1 - 1e-15))
    hazard = np.diff(counts)[:, 0].clip(0) / np.ptp(stage.times)
    if lives is None:
        return Lives(stage.times, own, 1 - own, hazard)
    failed = np.hstack([lives.failed, lives.failed[:, -1:] + before * own[:, 1:]])
    return Lives(
        np.append(lives.times, stage.times[1:]),
        failed,
        np.hstack([lives.alive, before * (1 - own[:, 1:])]),
        hazard,
    )


def replayed(stages: list[Stage], r: Array) -> Lives:
    lives = None
    for stage in stages:
        lives = _extended(lives, stage, r, 0)
    assert lives is not None
    return lives


@dataclass(frozen=True)
class Life:
    """`period` covers the first stage; `open_ended` says that the hazard was still changing."""

    period: SearchedPeriod
    stages: list[Stage]
    cohort: Cohort
    lives: Lives
    least_hazard: float  # after the last stage, so that the few survivors do not live for ever
    open_ended: bool
    diagnostics: list[Diagnostic]


def _table_times(period: SearchedPeriod) -> Array:
    """Even steps, and in the first stage ever smaller ones towards time zero."""
    times = np.linspace(period.start, period.end, _POINTS + 1)
    if period.problem.layout.stationary:
        return np.union1d(times, period.end * np.geomspace(1e-9, 0.2, 120))
    if not period.start:
        early = times[4] * np.cumprod(np.repeat([0.8, 0.25], [12, 10]))
        times = np.union1d(np.append(0.0, early), times[4:])
    return np.union1d(times, period.knots)


def _tabled(conditional: Conditional, times: Array) -> Stage:
    """Every time of the table is a node: between nodes, a sudden failure is only a guess."""
    return Stage(replace(conditional, nodes=np.union1d(conditional.nodes, times)), times)


def _stage(
    period: SearchedPeriod, level: str, r: Array, weights: Array, run: Run
) -> tuple[Stage, list[Diagnostic]]:
    # Regular redraws go by their mean rate: a count within each stage would lose those at its ends.
    conditional = Conditional.of(period, level, nested=True, counted=False)
    draws = 256 if not r.shape[1] else 4 if conditional.inner.size <= 1 else 8
    conditional = replace(conditional, from_zero=period.start > 0, draws=draws)
    if period.problem.layout.stationary:
        return Stage(conditional, _table_times(period)), []
    stage = _tabled(replace(conditional, nodes=period.knots), _table_times(period))
    some = np.random.default_rng(0).permutation(np.flatnonzero(weights > 1e-9 * weights.max()))
    r, shares = r[some[:_PILOTS]], weights[some[:_PILOTS]]
    for _ in range(3):  # a life with little scatter needs a finer table
        lost = np.diff(shares @ _stage_failures(stage, r, 0)) * weights.sum() / shares.sum()
        if not len(steep := np.flatnonzero(lost > 0.08)):
            break
        more = stage.times[steep] + np.outer([0.25, 0.5, 0.75], np.diff(stage.times)[steep])
        stage = _tabled(stage.conditional, np.union1d(stage.times, more))
    conditional, diagnostics = stage.conditional.resolved(r, shares, run)
    return Stage(conditional, stage.times), diagnostics


def sample_size(problem: Problem, run: Run) -> int:
    staircase = problem.size == problem.layout.r_size
    return (4 if staircase else 1) * int(np.clip(0.8 / run.rtol**2, 512, 2**15))


def follow(problem: Problem, level: str, run: Run, check: Callable[[float, float], None]) -> Life:
    """`check(start, end)` refuses a stage over which the model is invalid."""
    check(0.0, 0.0)
    changes = Changes.of(problem)
    start, end = 0.0, changes.first_stage
    check(start, end)
    first = period = search_period(problem, start, end)
    if problem.layout.stationary:  # so that the busiest sample still survives a part of the stage
        arrivals = problem.rates(first.branches[0].u[None], 0.0).rate.sum()
        first = period = replace(first, end=1 / max(arrivals, 1e-100))
    count = sample_size(problem, run)
    aims = first.branches[:3] + unreached(first, first.branches[:3])
    cohort = Cohort.aimed(problem, aims, count, run.rng)
    stages: list[Stage] = []
    lives, diagnostics, open_ended = None, list[Diagnostic](), False
    least_hazard = 0.0
    while True:
        if new := unreached(period, aims):
            aims += new
            cohort = Cohort.aimed(problem, aims, count, run.rng)
            lives = replayed(stages, cohort.r)
        r, weights = cohort.r, cohort.weights
        alive = weights if lives is None else weights * lives.alive[:, -1]
        stage, more = _stage(period, level, r, alive, run)
        before, lives = lives, _extended(lives, stage, r, int(run.rng.integers(2**31)))
        stages, diagnostics = [*stages, stage], diagnostics + more
        left, end = weights @ lives.alive[:, -1], period.end
        run.progress(1 - left)
        so_far = weights @ np.diff(lives.failed, axis=1) @ lives.times[1:] ** 2
        if problem.layout.stationary or left * end**2 < 1e-4 * so_far or left < 1e-12:
            least_hazard = 0.0 if problem.layout.stationary else 1 / end
            break
        steady = (
            before is not None
            and abs(alive @ (lives.hazard - before.hazard)) <= 0.02 * alive @ lives.hazard
        )
        if steady and period.start >= changes.over:
            break
        open_ended = len(stages) >= MOST_STAGES or problem.evaluations > run.max_evaluations
        try:
            if not open_ended:
                check(end, 2 * end)
                period = search_period(problem, end, 2 * end)
                _ = period.knots
        except ModelError as error:
            open_ended = True
            if left > 1e-3:
                diagnostics.append(Diagnostic(Code.MODEL_INVALID_LATER, str(error)))
        if open_ended:
            break
    return Life(
        first, stages, cohort, lives.ended(least_hazard), least_hazard, open_ended, diagnostics
    )
