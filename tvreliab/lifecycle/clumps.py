"""Measure by how much the outcrossing formula overcounts, at several ages.

While a slow load is high, a fast one may cross the limit state many times: the crossings come in a
clump. The formula counts every one, but a life ends at the first. So the true hazard is the
formula's over the mean size of a clump.

A whole life may be too long to sample, but a clump is not: it lasts about as long as one value of
the slowest load, which is called that load's duration here. So at each of a few ages:

1. One structure is picked from the sample of R, typical of those that fail at that age.
2. With R held at its value, histories are path-sampled over a short window that ends at that age.
   The first half of the window only lets the loads forget its start. A first failure in the second
   half counts, and gives the true hazard.
3. The formula gives its own hazard for the same structure and the same half.

The ratio of the two goes to `clump_correction`, which applies it to the whole sample.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.conditional import Conditional
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.ageing import Life
from tvreliab.lifecycle.clump_correction import HazardRatio, corrected, interval_hazards
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.horizon import PeriodCheck
from tvreliab.lifecycle.lives import Lives
from tvreliab.lifecycle.sampled_life import NOMINAL_RTOL
from tvreliab.numeric.arrays import TINY, Array
from tvreliab.paths.grid import first_plan, obstacle, typical_points
from tvreliab.paths.step_fitting import grid_density, plan_for, prepared_block
from tvreliab.paths.strata import Stratum, sample_strata, strata_of, without_progress
from tvreliab.period.knots import margin_in_time
from tvreliab.period.memory import correlation_lingers
from tvreliab.period.search import SearchedPeriod, search_period

# The test of whether the formula is exact.
_PROBES = 24  # random states at which g is followed through time
_PROBE_STD = 2  # in u, so that they reach the tails, where failure lies
_PROBE_YEARS = np.geomspace(1e-4, 1e5, 8000)  # from an hour on, in steps of a quarter percent
_RATE_STRIDE = 100  # the share of the time that a load is on changes slowly, and needs fewer times
_BRIEF = 0.005  # the share of the time for which a wave is on, up to which its pulses are spikes
_ROUNDING = 1e-9  # a relative difference that may be mere rounding

# The window.
_DURATIONS_IN_A_WINDOW = 16  # after half of them, exp(-8) of the slowest load's first value is left
_FEWEST_DURATIONS = 5  # in a shortened window that still holds a whole clump
_MOST_POINTS = 12_000  # check points in a window, so that `_WORK` buys some hundreds of histories

# One measurement.
_WORK = 8e6  # evaluations; all the ages together then take about a tenth of a life's budget
_LEAST_EFFECTIVE = 30  # sampled failures, with fewer of which the standard error is unreliable
_REPEATS, _LINES = 16, 64  # of the formula's inner sampling: cheap, beside the histories
_MOST_FAILING = 0.6  # in a window, by the formula. With more, few are left to show a hazard.
_ITERATIONS = 4  # of the equation for the ratio; each gains a factor of about the share that fails
_MOST_FAILING_SAMPLED = 0.9  # keeps that equation's logarithm finite
# A ratio between so many standard errors from one may be chance or a small clump. Taking it for the
# wrong one would move the hazard by some percent, so a second look divides its error by the factor.
_MAY_BE_CHANCE = (1.25, 5.0)
_SECOND_LOOK = 2.5

# The ages.
_AGES_BY_LOG_TIME = 4  # evenly spaced in ln t, which serves the low tail
_BULK = 0.3  # of all failures: one more age is where so many have come, for the mean life
_LAST = 0.9  # of all failures: those by the last age
_BEYOND_THE_START = 1.5  # times the failure at the start: a cdf at which the loads have shown
_FIRST_JUMPS = 2  # of the fastest load, after which they have shown in any case
# More ages, in durations of the slowest load. Until it is redrawn, its first value makes clumps
# larger.
_SETTLING = np.array([1.5, 5.0])
_APART = 1.5  # the factor from its neighbours at which such an age tells something new
# A step of H over which a structure is all but sure to fail, and so has no steady hazard.
_SUDDEN = 5


def formula_is_exact(problem: Problem) -> bool:
    """Whether crossings cannot clump: the model has one wave of brief pulses, and never recovers.

    Given R, each pulse is then an independent trial, so failures are a Poisson process. That the
    margin never rises with age is tested at some random states, and so is likely but not proved.
    """
    layout = problem.layout
    if not (len(layout.processes) == 1 and layout.jumping):
        return False
    (load,) = layout.processes
    if not (load.renews_independently and load.renews_at_poisson_times):
        return False
    times = np.append(0.0, layout.axis.year * _PROBE_YEARS)
    rate_times = times[1::_RATE_STRIDE]
    for u in _PROBE_STD * np.random.default_rng(0).standard_normal((_PROBES, problem.size)):
        on_fraction = problem.rates(np.tile(u, (len(rate_times), 1)), rate_times).on_fraction
        if not (on_fraction <= _BRIEF).all():
            return False
        if "t" in layout.g_sources and any(
            _may_recover(margin_in_time(problem, u, on, times)) for on in layout.combinations()
        ):
            return False
    return True


def _may_recover(margins: Array) -> bool:
    """Whether `margins` (times, modes) rise while safe, come back from failure, or are NaN."""
    lowest = np.minimum.accumulate(margins)
    rises = (lowest > 0) & (margins - lowest > _ROUNDING * np.abs(lowest))
    comes_back = (lowest <= 0) & (margins > 0)
    return bool((np.isnan(margins) | rises | comes_back).any())


@dataclass(frozen=True)
class _FixedR:
    """Takes the place of a posterior, to map every point of R's normal space to the same `r`.

    The samplers then need no special case: they draw R as usual, and it has no effect.
    """

    r: Array

    def forward(self, r: Array) -> Array:
        return np.tile(self.r, (len(r), 1))

    def vector_jacobian_product(self, r: Array, gradient: Array) -> Array:
        return np.zeros(gradient.shape)

    def weight(self, r: Array) -> Array:
        return np.ones(len(r))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, len(self.r)))


def _one_structure(problem: Problem, r: Array) -> Problem:
    """A copy of `problem` with R held at `r`, a point of the posterior's space if it has one."""
    held = copy(problem)
    if not len(r):
        held.update = None
    elif problem.update is None:
        held.update = _FixedR(r)
    else:
        held.update = _FixedR(problem.update.forward(r[None])[0])
    return held


def _load_rates(problem: Problem, t: float) -> Array:
    """(processes,): how often each load is renewed at `t`, at the origin of normal space."""
    return np.asarray(problem.rates(np.zeros((1, problem.size)), t).rate[0])


def _forgetting_rates(problem: Problem, t: float) -> Array:
    """(processes,): one over the time for which each load remembers its state at `t`."""
    rates = problem.rates(np.zeros((1, problem.size)), t)
    return np.array([load.forgetting_rate(rates.of(load))[0] for load in problem.layout.processes])


def _slowest(rates: Array) -> float:
    """The least positive rate; infinite if there is none."""
    return float(rates[rates > 0].min(initial=np.inf))


class _Window(NamedTuple):
    period: SearchedPeriod
    holds_a_clump: bool


def _window(problem: Problem, age: float) -> _Window:
    """The time just before `age`, shortened if its histories would have too many check points."""
    duration = 1 / max(_slowest(_forgetting_rates(problem, age)), TINY)
    length = min(max(_DURATIONS_IN_A_WINDOW * duration, _ROUNDING * age), age)
    period = search_period(problem, age - length, age, only_crossings=True)
    points = typical_points(first_plan(period, NOMINAL_RTOL, least=1), period)
    # A smooth process whose correlation lingers has a longer memory than its rate tells.
    duration_is_known = not correlation_lingers(period)
    if points <= _MOST_POINTS:
        return _Window(period, holds_a_clump=duration_is_known)
    length *= _MOST_POINTS / points
    period = search_period(problem, age - length, age, only_crossings=True)
    return _Window(
        period, holds_a_clump=duration_is_known and length >= _FEWEST_DURATIONS * duration
    )


def _failed_by_formula(period: SearchedPeriod, times: Array) -> Array:
    """(times,): the formula's probability of a failure from the window's start to each time."""
    formula = replace(Conditional.of(period, "auto", nested=True, counted=False), draws=_LINES)
    same_structure = np.zeros((_REPEATS, period.problem.layout.r_size))
    return np.asarray(formula(same_structure, times, 0).curve.mean(axis=0))


def _ratio_for(first_failure: float, h1: float, h2: float) -> float:
    """The true hazard over the formula's, from the chance p of a `first_failure` in a second half.

    Let the formula's cumulative hazard be `h1` over the first half of the window, and `h2` over the
    second. If the true one is c times the formula's, then

        p = exp(-c h1) (1 - exp(-c h2)).

    That is solved for c by iteration from c = 1.
    """
    c = 1.0
    for _ in range(_ITERATIONS):
        given_survival = min(first_failure * np.exp(c * h1), _MOST_FAILING_SAMPLED)
        c = float(-np.log1p(-given_survival) / h2)
    return c


def _sample_to(rtol: float, stratum: Stratum, run: Run) -> None:
    """Add samples to the `stratum` until its relative error is `rtol`, or the budget is spent."""
    tally = stratum.tally

    def shortfalls() -> list[float]:
        allowed = rtol * tally.mean if tally.mean else 1.0
        return [(tally.std_error / allowed) ** 2]

    sample_strata([stratum], shortfalls, run)


def _measure(structure: Problem, age: float, run: Run) -> HazardRatio | None:
    """The ratio for one `structure`, whose R is held, in the window that ends at `age`.

    It is None where the structure has no hazard, is likely to fail within the window, or too few
    failures are seen.
    """
    period, holds_a_clump = _window(structure, age)
    if obstacle(first_plan(period, NOMINAL_RTOL)):  # no history can be drawn, so nothing is known
        return HazardRatio(age, value=1.0, relative_error=0.0, holds_a_clump=False)
    second_half = np.array([period.start + period.span / 2, age])
    failed = _failed_by_formula(period, second_half)
    if not 0 <= failed[0] < failed[1] < _MOST_FAILING:
        return None
    h1, h2 = np.diff(-np.log1p(-failed), prepend=0.0)

    plan = plan_for(period, second_half, period.knots, grid_density(period, run))
    strata = strata_of([prepared_block(period, plan, run, at_start=False)])
    if not strata:
        return None
    stratum, tally = strata[0], strata[0].tally
    run = replace(without_progress(run), max_evaluations=structure.evaluations + _WORK)
    _sample_to(run.rtol, stratum, run)
    if tally.effective < _LEAST_EFFECTIVE:
        return None

    relative_error = tally.std_error / tally.mean
    from_one = abs(np.log(_ratio_for(tally.mean, h1, h2)))
    if _MAY_BE_CHANCE[0] * relative_error < from_one < _MAY_BE_CHANCE[1] * relative_error:
        _sample_to(relative_error / _SECOND_LOOK, stratum, run)
    ratio = _ratio_for(tally.mean, h1, h2)
    return HazardRatio(
        float(second_half.mean()), ratio, tally.std_error / tally.mean, holds_a_clump
    )


def _ages(problem: Problem, lives: Lives, weights: Array, since: float) -> Array:
    """The rising ages at which to measure, from `since` until most of the `lives` have ended."""
    times, cumulative = lives.cumulative_hazards()
    cdf = weights @ -np.expm1(-cumulative)
    rates = _load_rates(problem, 0.0)

    # These are indices of `times`. Beside failure at the start, little can be seen of the loads
    # until they have added a good part to it, or have jumped a few times.
    loads_have_shown = min(
        int(np.argmax(cdf > _BEYOND_THE_START * cdf[0])),
        int(times.searchsorted(_FIRST_JUMPS / max(rates.max(), TINY))),
    )
    failures_have_begun = int(np.argmax(cdf > cdf[0] + RAREST))
    first = max(int(times.searchsorted(since)), failures_have_begun, loads_have_shown, 1)
    first = min(first, len(times) - 1)
    last = max(int(cdf.searchsorted(_LAST * cdf[-1])), first)
    by_log_time = np.geomspace(times[first], times[last], _AGES_BY_LOG_TIME)
    in_the_bulk = np.clip(cdf.searchsorted(_BULK * cdf[-1]), first, last)
    ages = times[np.union1d(times.searchsorted(by_log_time * (1 - _ROUNDING)), in_the_bulk)]

    settling = _SETTLING / _slowest(_forgetting_rates(problem, 0.0))
    second = ages[min(1, len(ages) - 1)]
    fills_the_gap = (settling > _APART * ages[0]) & (settling < second / _APART)
    return np.union1d(ages, settling[fills_the_gap])


def _typical_structure(lives: Lives, weights: Array, age: float) -> int | None:
    """The row with the median hazard among those that fail just before `age`, if any do."""
    times, cumulative = lives.cumulative_hazards()
    k = min(int(times.searchsorted(age * (1 - _ROUNDING))), len(times) - 1)
    steps = cumulative[:, k] - cumulative[:, k - 1]
    failing = weights * np.exp(-cumulative[:, k - 1]) * -np.expm1(-steps)
    failing = np.where(steps < _SUDDEN, failing, 0.0)
    if not failing.sum() > 0:
        return None
    order = np.argsort(steps)
    return int(order[np.cumsum(failing[order]).searchsorted(failing.sum() / 2)])


def _measure_at(
    life: Life, r: Array, age: float, run: Run, check: PeriodCheck
) -> HazardRatio | None:
    """The ratio of the structure `r` at `age`, from an earlier window if that is just the same.

    After the last stage, a model is taken to stay as it is. A stationary one always does, so its
    window can begin at time zero, where the times keep their digits.
    """
    problem = life.period.problem
    end = age if problem.layout.stationary else min(age, life.lives.times[-1])
    check(0.0, end)
    structure = _one_structure(problem, r)
    if problem.layout.stationary:
        end = min(end, _DURATIONS_IN_A_WINDOW / max(_forgetting_rates(structure, 0.0).min(), TINY))
    ratio = _measure(structure, end, run)
    problem.evaluations = structure.evaluations  # the copy went on from the problem's count
    return None if ratio is None else ratio._replace(age=ratio.age + age - end)


def measure_ratios(life: Life, since: float, run: Run, check: PeriodCheck) -> list[HazardRatio]:
    """The ratios, by rising age, from the age `since` until most structures have failed.

    There are none where the formula is exact, and an age that cannot be measured is left out.

    The formula ends lives too soon, so those that truly fail at an age are weaker than it says, and
    have larger clumps. Each structure is therefore picked from the lives as the earlier ratios have
    corrected them.
    """
    problem, weights = life.period.problem, life.cohort.weights
    if not problem.layout.processes or formula_is_exact(problem):
        return []
    uncorrected = life.lives.cumulative_hazards()
    formula_hazards = interval_hazards(uncorrected)
    ratios: list[HazardRatio] = []
    lives = life.lives
    ages = _ages(problem, lives, weights, since).tolist()
    while ages:
        age = ages.pop(0)
        row = _typical_structure(lives, weights, age)
        if row is None:
            continue
        ratio = _measure_at(life, life.cohort.r[row], age, run, check)
        if ratio is None:
            continue
        hazard = float(np.interp(ratio.age, uncorrected.middles, formula_hazards[row]))
        ratios = sorted([*ratios, ratio._replace(formula_hazard=hazard)])
        lives = corrected(life.lives, ratios)
        if len(ratios) == 1:  # it shows how much longer the life is, so the ages are placed again
            ages = [
                later for later in _ages(problem, lives, weights, since).tolist() if later > age
            ]
    return ratios
