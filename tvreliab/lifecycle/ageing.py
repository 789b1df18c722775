"""A model's whole life by the nested outcrossing formula, for one weighted sample of R.

Given R, the crossings of the loads are taken as a Poisson process, so a structure survives with the
probability (1 - pf(0)) exp(-the expected number of crossings). That costs the same however fast the
loads are. So it stands in where histories are too long to sample, and serves the methods that name
it. It overcounts where crossings come in clumps, which `clumps` measures.

The life is followed over stages that double in length, each with its own design points, until
nothing survives or the hazard stops changing. A stationary model needs only one stage.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.conditional import Conditional
from tvreliab.diagnostics import Diagnostic
from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.horizon import PeriodCheck, invalid_later
from tvreliab.lifecycle.lives import Lives
from tvreliab.lifecycle.r_sample import RSample, unreached
from tvreliab.lifecycle.time_scales import MOST_STAGES, WORTH_A_WARNING, TimeScales
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod, search_period

# The times of a stage's table. In a model that ages, each costs an inner problem for every sample.
_STEPS = 32
# The first few steps from time zero give way to ever smaller ones, since a cdf grows as a power of
# the time there. These shares of that stretch shrink gently at first, and then quickly to 7e-8.
_EARLY_STEPS = 4
_EARLY_SHARES = np.cumprod(np.repeat([0.8, 0.25], [12, 10]))
_STATIONARY_SHARES = np.geomspace(1e-9, 0.2, 120)  # many, since one inner problem serves them all
QUARTERS = np.array([0.25, 0.5, 0.75])  # where a step that is too coarse gets further times
_STEEP = 0.08  # the share of all structures that may fail in one step of the table
_MOST_REFINEMENTS = 3  # of the steep steps, which makes them up to 64 times finer
_PILOTS = 192  # structures by which a stage's times are chosen: a small part of the sample
_NO_WEIGHT = 1e-9  # of the largest: a structure that would be wasted as a pilot

# The sample of R.
_VARIANCE = 0.8  # its size is this over rtol squared, as for a mean whose terms have about that cov
_FEWEST_SAMPLES = 512  # so that each centre has a few points in each replicate
_MOST_SAMPLES = 2**15  # each takes a row of every table, over hundreds of times
_STAIRCASE_FACTOR = 4  # more of them where R alone fixes each life, so that each is one step
_FIRST_BRANCHES = 3  # leading design points that get centres whether or not their R is rare

# Lines that sample each inner problem. Their noise averages out over the structures.
_LINES_WITHOUT_R = 256  # here there are only the replicates to average over
_LINES_IN_ONE_DIMENSION, _LINES = 4, 8

# The end of the life.
_NEGLIGIBLE = 1e-4  # of the mean square life, which depends most on the tail: what may be left
_STEADY = 0.02  # a change of the survivors' hazard over a doubling of the age, about its own error
_ALMOST_ONE = 1 - 1e-15  # keeps the log of a survival finite
_NO_RATE = 1e-100  # stands for a rate of zero in a denominator


class Stage(NamedTuple):
    """The formula for one stage, and the `times` at which it is tabulated."""

    conditional: Conditional
    times: Array

    def failed(self, r: Array, seed: int) -> Array:
        """(samples, times): the chance of failing in the stage, given survival to its start."""
        return self.conditional(r, self.times, seed).curve.clip(0, 1)

    def with_nodes_at(self, times: Array) -> "Stage":
        """Over these times, each a node: between nodes, a sudden failure is only a guess."""
        nodes = np.union1d(self.conditional.nodes, times)
        return Stage(replace(self.conditional, nodes=nodes), times)


@dataclass(frozen=True)
class Life:
    """A life by the formula.

    Attributes
    ----------
    period
        The design points of the first stage.
    stages
        All the stages, by which any further structure can be followed.
    cohort
        The weighted sample of R.
    lives
        The life of each structure in it.
    least_hazard
        A floor on their hazards after the last stage, so that the last few do not live for ever.
    open_ended
        Whether it had to stop while the hazard was still changing.
    diagnostics
        The warnings of the stages.
    """

    period: SearchedPeriod
    stages: list[Stage]
    cohort: RSample
    lives: Lives
    least_hazard: float
    open_ended: bool
    diagnostics: list[Diagnostic]


def _extended(lives: Lives | None, stage: Stage, r: Array, seed: int) -> Lives:
    """The `lives` of the structures `r` with one more stage. None stands for no stage so far."""
    starters = np.ones((len(r), 1)) if lives is None else lives.alive[:, -1:]
    failed = np.ones((len(r), len(stage.times)))
    rows = np.flatnonzero(starters[:, 0] > RAREST)  # the others are not worth the work
    if len(rows):
        failed[rows] = stage.failed(r[rows], seed)
    at_the_ends = -np.log1p(-failed[:, [0, -1]].clip(max=_ALMOST_ONE))
    mean_hazard = np.diff(at_the_ends)[:, 0].clip(0) / np.ptp(stage.times)
    if lives is None:
        return Lives(stage.times, failed, 1 - failed, mean_hazard)
    return Lives(
        times=np.append(lives.times, stage.times[1:]),
        failed=np.hstack([lives.failed, lives.failed[:, -1:] + starters * failed[:, 1:]]),
        alive=np.hstack([lives.alive, starters * (1 - failed[:, 1:])]),
        last_hazard=mean_hazard,
    )


def replayed(stages: list[Stage], r: Array) -> Lives:
    """The lives of other structures `r` (samples, r_size), over stages that are known already."""
    lives = None
    for stage in stages:
        lives = _extended(lives, stage, r, 0)
    assert lives is not None
    return lives


def _table_times(period: SearchedPeriod) -> Array:
    """Even steps and the model's knots. The first stage has ever smaller steps towards zero."""
    times = np.linspace(period.start, period.end, _STEPS + 1)
    if period.problem.layout.stationary:
        return np.union1d(times, period.end * _STATIONARY_SHARES)
    if not period.start:
        early = np.append(0.0, times[_EARLY_STEPS] * _EARLY_SHARES)
        times = np.union1d(early, times[_EARLY_STEPS:])
    return np.union1d(times, period.knots)


def _formula(period: SearchedPeriod, level: str) -> Conditional:
    # Regular redraws go by their mean rate: a count within each stage would lose those at its ends.
    conditional = Conditional.of(period, level, nested=True, counted=False)
    if not period.problem.layout.r_size:
        lines = _LINES_WITHOUT_R
    else:
        lines = _LINES_IN_ONE_DIMENSION if conditional.inner.size <= 1 else _LINES
    # Being failed at the start of a later stage has been counted in the one before.
    return replace(conditional, without_initial=period.start > 0, draws=lines)


def _fitted_stage(
    period: SearchedPeriod, level: str, r: Array, weights: Array, run: Run
) -> tuple[Stage, list[Diagnostic]]:
    """A stage with times that are fine enough for the structures `r`.

    Their `weights` include their survival to the start of the stage.
    """
    conditional, times = _formula(period, level), _table_times(period)
    if period.problem.layout.stationary:
        return Stage(conditional, times), []
    stage = Stage(replace(conditional, nodes=period.knots), times).with_nodes_at(times)

    candidates = np.flatnonzero(weights > _NO_WEIGHT * weights.max())
    pilots = np.random.default_rng(0).permutation(candidates)[:_PILOTS]
    pilot_r, pilot_weights = r[pilots], weights[pilots]
    for _ in range(_MOST_REFINEMENTS):  # a life with little scatter needs a finer table
        failing = np.diff(pilot_weights @ stage.failed(pilot_r, 0))
        steep = np.flatnonzero(failing * weights.sum() / pilot_weights.sum() > _STEEP)
        if not len(steep):
            break
        within = stage.times[steep] + np.outer(QUARTERS, np.diff(stage.times)[steep])
        stage = stage.with_nodes_at(np.union1d(stage.times, within))
    conditional, diagnostics = stage.conditional.resolved(pilot_r, pilot_weights, run)
    return Stage(conditional, stage.times), diagnostics


def sample_size(problem: Problem, run: Run) -> int:
    """The number of structures that the run's rtol asks for."""
    count = int(np.clip(_VARIANCE / run.rtol**2, _FEWEST_SAMPLES, _MOST_SAMPLES))
    r_fixes_each_life = problem.size == problem.layout.r_size
    return _STAIRCASE_FACTOR * count if r_fixes_each_life else count


def _first_period(problem: Problem, scales: TimeScales, check: PeriodCheck) -> SearchedPeriod:
    check(0.0, scales.first_stage)
    period = search_period(problem, 0.0, scales.first_stage)
    if not problem.layout.stationary:
        return period
    # One jump's time is so short that even the weakest structure may survive it, and has a hazard.
    jump_rate = problem.rates(period.branches[0].u[None], 0.0).rate.sum()
    return replace(period, end=1 / max(jump_rate, _NO_RATE))


def _next_period(period: SearchedPeriod, check: PeriodCheck) -> SearchedPeriod:
    """The stage that doubles the age. It raises `ModelError` if the model does not hold there."""
    check(period.end, 2 * period.end)
    later = search_period(period.problem, period.end, 2 * period.end)
    _ = later.knots  # this refuses a model that varies too fast for so long a stage
    return later


def _is_over(lives: Lives, weights: Array, end: float) -> bool:
    """Whether those that survive to `end` have ceased to matter."""
    surviving = weights @ lives.alive[:, -1]
    square_so_far = weights @ np.diff(lives.failed, axis=1) @ lives.times[1:] ** 2
    return bool(surviving * end**2 < _NEGLIGIBLE * square_so_far or surviving < RAREST)


def _is_steady(before: Lives | None, after: Lives, starters: Array) -> bool:
    """Whether the last stage had the hazard of the one before, among those that started it."""
    if before is None:
        return False
    change = starters @ (after.last_hazard - before.last_hazard)
    return bool(abs(change) <= _STEADY * starters @ after.last_hazard)


def follow_formula(problem: Problem, level: str, run: Run, check: PeriodCheck) -> Life:
    """The life of a new structure. `level` is the inner problem's method: see `Conditional`."""
    check(0.0, 0.0)
    scales = TimeScales.of(problem)
    first = _first_period(problem, scales, check)
    count = sample_size(problem, run)
    aims = first.branches[:_FIRST_BRANCHES]
    aims += unreached(first, aims)
    sample = RSample.towards(problem, aims, count, run.rng)

    period = first
    stages: list[Stage] = []
    lives: Lives | None = None
    diagnostics: list[Diagnostic] = []
    least_hazard, open_ended = 0.0, False
    while True:
        if new_aims := unreached(period, aims):  # a new way to fail needs a new sample, from zero
            aims += new_aims
            sample = RSample.towards(problem, aims, count, run.rng)
            lives = replayed(stages, sample.r)
        before = lives
        starters = sample.weights if before is None else sample.weights * before.alive[:, -1]
        stage, stage_diagnostics = _fitted_stage(period, level, sample.r, starters, run)
        stages.append(stage)
        diagnostics += stage_diagnostics
        lives = _extended(before, stage, sample.r, seed=int(run.rng.integers(2**31)))
        surviving = sample.weights @ lives.alive[:, -1]
        run.progress(1 - surviving)

        if problem.layout.stationary:
            break
        if _is_over(lives, sample.weights, period.end):
            least_hazard = 1 / period.end
            break
        if _is_steady(before, lives, starters) and period.start >= scales.settled:
            break
        if len(stages) >= MOST_STAGES or problem.evaluations > run.max_evaluations:
            open_ended = True
            break
        try:
            period = _next_period(period, check)
        except ModelError as error:
            open_ended = True
            if surviving > WORTH_A_WARNING:
                diagnostics.append(invalid_later(error))
            break
    return Life(
        period=first,
        stages=stages,
        cohort=sample,
        lives=lives.with_least_hazard(least_hazard),
        least_hazard=least_hazard,
        open_ended=open_ended,
        diagnostics=diagnostics,
    )
