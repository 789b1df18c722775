"""Measure by how much the outcrossing formula overcounts, at several ages.

The formula counts every crossing, and a life ends at the first of a clump. For the R that is
typical of the structures failing at some age, a short window of histories gives the true hazard,
and the formula gives its own. Their ratio is one over the size of a clump.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from tvreliab.crossing.conditional import Conditional
from tvreliab.graph.problem import Problem, Update
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.ageing import Life
from tvreliab.lifecycle.correction import Ratio, corrected, interval_hazards
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.lives import Lives
from tvreliab.numeric.arrays import Array
from tvreliab.paths.grid import first_plan, obstacle, points_in
from tvreliab.paths.step_fitting import grid_density, plan_for, prepared_block
from tvreliab.paths.strata import sample_strata, strata_of
from tvreliab.period.knots import margin_in_time
from tvreliab.period.search import SearchedPeriod, search_period

_LIVES_IN_A_WINDOW = 16  # of the slowest load: half to forget the start, and half to count in
_FEWEST_LIVES = 5  # in a window that holds a whole clump
_LONGEST = 12_000  # check points in a window
_LEAST_EFFECTIVE = 30  # samples behind a ratio
_BRIEF = 0.005  # a share of the time for which a wave is on, up to which its pulses are spikes
_STATES = 24  # at which g is followed through time
_AGES = 5  # at which the ratio is measured
_WORK = 8e6  # evaluations for each
# More ages, in lives of the slowest load. Until it is redrawn, its first value makes clumps larger.
_SETTLING = np.array([1.5, 5.0])
_APART = 1.5  # the factor from its neighbours at which such an age tells something new


@dataclass(frozen=True)
class _Held:
    """In place of a posterior: every point of R's normal space stands for the same `r`."""

    r: Array

    def forward(self, r: Array) -> Array:
        return np.tile(self.r, (len(r), 1))

    def vector_jacobian_product(self, r: Array, gradient: Array) -> Array:
        return np.zeros(gradient.shape)

    def weight(self, r: Array) -> Array:
        return np.ones(len(r))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, len(self.r)))


def is_exact(problem: Problem) -> bool:
    """Whether the formula is exact: for one wave, where a state that has failed never recovers.

    Each renewal is then a trial of its own, given R, and there are no clumps.
    """
    layout, rng = problem.layout, np.random.default_rng(0)
    if len(layout.processes) != 1 or not (
        layout.jumping and layout.processes[0].renews_independently
    ):
        return False
    times = np.append(0.0, layout.axis.year * np.geomspace(1e-4, 1e5, 8000))
    for u in 2 * rng.standard_normal((_STATES, problem.size)):
        on_fraction = problem.rates(np.tile(u, (80, 1)), times[1::100]).on_fraction
        if not (on_fraction <= _BRIEF).all():
            return False
        if "t" not in layout.g_sources:
            continue
        for on in layout.combinations():
            margins = margin_in_time(problem, u, on, times)
            lowest = np.minimum.accumulate(margins)
            if (
                np.isnan(margins).any()
                or (margins - lowest > 1e-9 * np.abs(lowest))[lowest > 0].any()
            ):
                return False
            if (margins > 0)[lowest <= 0].any():
                return False
    return True


def _given(problem: Problem, r: Array) -> Problem:
    update: Update | None = problem.update
    other = copy(problem)
    other.update = _Held(r if update is None else update.forward(r[None])[0]) if len(r) else None
    return other


def _window(problem: Problem, age: float) -> tuple[SearchedPeriod, bool]:
    """The design points of the time just before `age`, and whether it holds a whole clump."""
    rates = problem.rates(np.zeros((1, problem.size)), age).rate[0]
    life = 1 / max(rates[rates > 0].min(initial=np.inf), 1e-300)
    length = min(max(_LIVES_IN_A_WINDOW * life, 1e-9 * age), age)
    period = search_period(problem, age - length, age, only_crossings=True)
    points = points_in(first_plan(period, 0.02, least=1), period.branches[0].u)
    if points <= _LONGEST:
        return period, True
    length *= _LONGEST / points
    whole = length >= _FEWEST_LIVES * life
    return search_period(problem, age - length, age, only_crossings=True), whole


def _ratio(problem: Problem, age: float, run: Run) -> Ratio | None:
    """For a problem whose R is held. None where it has no hazard, or fails within the window."""
    period, whole = _window(problem, age)
    if obstacle(first_plan(period, 0.02)):
        return Ratio(age, 1.0, 0.0, False)
    times = np.array([period.start + period.span / 2, age])
    formula = replace(Conditional.of(period, "auto", nested=True, counted=False), draws=64)
    failed = formula(np.zeros((16, problem.layout.r_size)), times, 0).curve.mean(axis=0)
    if not 0 <= failed[0] < failed[1] < 0.6:
        return None
    before, within = np.diff(-np.log1p(-failed), prepend=0.0)
    plan = plan_for(period, times, period.knots, grid_density(period, run))
    strata = strata_of([prepared_block(period, plan, run, at_start=False)])
    if not strata:
        return None
    tally = strata[0].tally
    run = replace(run, max_evaluations=problem.evaluations + _WORK, progress=lambda done: None)
    sample_strata(strata, lambda: [(tally.std_error / (run.rtol * tally.mean or 1.0)) ** 2], run)
    if tally.effective < _LEAST_EFFECTIVE:
        return None
    value = 1.0
    for _ in range(4):  # the histories also had to survive the first half
        value = float(-np.log1p(-min(tally.mean * np.exp(value * before), 0.9)) / within)
    return Ratio(float(times.mean()), value, tally.std_error / tally.mean, whole)


def _ages(life: Life, lives: Lives, since: float) -> Array:
    """The ages at which to measure, from `since` until most of `lives` have ended."""
    problem = life.period.problem
    times, counts = lives.counts()
    failed = life.cohort.weights @ -np.expm1(-counts)
    # Before a load has jumped a few times, and beside failure at the start, little can be seen.
    rates = problem.rates(np.zeros((1, problem.size)), 0.0).rate[0]
    pace = rates.max()
    some = min(
        int(np.argmax(failed > 1.5 * failed[0])), int(times.searchsorted(2 / max(pace, 1e-100)))
    )
    first = max(
        int(times.searchsorted(since)), int(np.argmax(failed > failed[0] + RAREST)), some, 1
    )
    first = min(first, len(times) - 1)
    last = max(int(failed.searchsorted(0.9 * failed[-1])), first)
    # Half of the ages are even in the log of time, for the low tail, and half in the cdf.
    places = times.searchsorted(np.geomspace(times[first], times[last], _AGES - 1) * (1 - 1e-9))
    places = np.union1d(places, np.clip(failed.searchsorted(0.3 * failed[-1]), first, last))
    ages = times[places]
    settling = _SETTLING / rates[rates > 0].min(initial=np.inf)
    second = ages[min(1, len(ages) - 1)]
    between = (settling > _APART * ages[0]) & (settling < second / _APART)
    return np.union1d(ages, settling[between])


def _typical(lives: Lives, weights: Array, age: float) -> int | None:
    """The sample with the median hazard among those that fail just before `age`, if any do."""
    times, counts = lives.counts()
    k = min(int(times.searchsorted(age * (1 - 1e-9))), len(times) - 1)
    added = counts[:, k] - counts[:, k - 1]
    failing = weights * np.exp(-counts[:, k - 1]) * -np.expm1(-added) * (added < 5)
    if not failing.sum() > 0:
        return None
    order = np.argsort(added)
    return int(order[np.cumsum(failing[order]).searchsorted(failing.sum() / 2)])


def measured(
    life: Life, since: float, run: Run, check: Callable[[float, float], None]
) -> list[Ratio]:
    """At ages from `since` until most have failed. There are none where the formula is exact.

    Those that fail at an age are weaker than the formula says, and so have larger clumps. Each
    structure is therefore chosen from the lives as the earlier ratios have corrected them.
    """
    problem = life.period.problem
    layout = problem.layout
    if not layout.processes or is_exact(problem):
        return []
    middles, formula_hazards = interval_hazards(*life.lives.counts())
    ratios: list[Ratio] = []
    lives, ages = life.lives, _ages(life, life.lives, since)
    while len(ages):
        age, ages = float(ages[0]), ages[1:]
        typical = _typical(lives, life.cohort.weights, age)
        if typical is None:
            continue
        # Once the model has stopped changing, any later age is the same as the last one followed.
        end = age if layout.stationary else min(age, life.lives.times[-1])
        check(0.0, end)
        held = _given(problem, life.cohort.r[typical])
        if layout.stationary:
            slowest = held.rates(np.zeros((1, held.size)), 0.0).rate.min()
            end = min(end, _LIVES_IN_A_WINDOW / max(slowest, 1e-300))
        found = _ratio(held, end, run)
        problem.evaluations = held.evaluations
        if found is None:
            continue
        counted_at = found.age + age - end
        hazard = float(np.interp(counted_at, middles, formula_hazards[typical]))
        ratios.append(found._replace(age=counted_at, hazard=hazard))
        ratios.sort()
        lives = corrected(life.lives, ratios)
        if len(ratios) == 1:  # it shows how much longer the life is than the formula's
            ages = _ages(life, lives, since)
            ages = ages[ages > age]
    return ratios
