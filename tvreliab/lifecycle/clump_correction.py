"""Correct the outcrossing formula's lives by the hazard ratios that `clumps` has measured.

A ratio is known at a few ages, and at each for one typical structure. The correction of a structure
with the formula's hazard h at the age t has two factors:

    ratio(t) * (h / h_typical(t)) ** power(t).

The first is interpolated between the ages. The second allows for a weaker structure's larger
clumps.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.lives import CumulativeHazards, Lives
from tvreliab.numeric.arrays import TINY, Array, running_sum

SIGNIFICANT = 2.5  # standard errors, which chance alone exceeds in one measurement of eighty
_STEEPEST = -0.5  # log ratio over log hazard; more is noise, or a change of the failure mode
_ALIKE = 0.3  # a difference in log hazard that moves the ratio by less than its error
_FURTHEST = 4.0  # in log hazard from a measured structure: nearly all that fail are within it
_SURE_FAILURE = 25  # a step of the cumulative hazard that leaves 1e-11


class HazardRatio(NamedTuple):
    """The true hazard over the formula's, which is one over the mean size of a clump.

    Attributes
    ----------
    age
        The age at which it holds.
    value, relative_error
        The ratio, and its standard error over itself.
    holds_a_clump
        Whether the window of histories was long enough for a whole clump. If not, the true ratio
        may be smaller.
    formula_hazard
        The formula's hazard at that age, for the structure that was measured.
    """

    age: float
    value: float
    relative_error: float
    holds_a_clump: bool
    formula_hazard: float = 0.0


class Factors(NamedTuple):
    """What multiplies a typical structure's hazard at some times, and the errors of that."""

    values: Array
    relative_errors: Array


def interval_hazards(cumulative: CumulativeHazards) -> Array:
    """(samples, intervals): the mean hazard in each interval between the times."""
    return np.diff(cumulative.values) / np.diff(cumulative.times).clip(TINY)


def typical_factors(ratios: list[HazardRatio], times: Array) -> Factors:
    """The `ratios` interpolated to `times`, in the logs of both, and held beyond the ends.

    A ratio that cannot be told from one is taken as one. Between two ages the error grows by up to
    a quarter of their difference.
    """
    if not ratios:
        return Factors(np.ones(len(times)), np.zeros(len(times)))
    log_ages = np.log([ratio.age for ratio in ratios])
    logs = np.log([ratio.value for ratio in ratios])
    errors = np.array([ratio.relative_error for ratio in ratios])
    is_one = np.abs(logs) < SIGNIFICANT * errors
    errors = np.where(is_one, np.maximum(errors, np.abs(logs)), errors)
    logs = np.where(is_one, 0.0, logs)

    log_times = np.log(times.clip(TINY))
    place = np.interp(log_times, log_ages, np.arange(len(ratios)))
    interval, share = place.astype(int), place % 1
    differences = np.abs(np.append(np.diff(logs), 0.0))
    of_interpolation = differences[interval] * share * (1 - share)
    return Factors(
        np.exp(np.interp(log_times, log_ages, logs)),
        np.hypot(np.interp(log_times, log_ages, errors), of_interpolation),
    )


def _strength_factors(ratios: list[HazardRatio], times: Array, hazards: Array) -> Array:
    """(samples, times): the second factor of the module's formula, for the formula's `hazards`.

    The measured structures differ in strength from age to age. So the power is read from how the
    ratio changes with their hazard.
    """
    if len(ratios) < 2:
        return np.ones(hazards.shape)
    ages = np.array([ratio.age for ratio in ratios])
    log_ratios = np.log(typical_factors(ratios, ages).values)
    log_hazards = np.log(np.array([ratio.formula_hazard for ratio in ratios]).clip(TINY))
    rise, run = np.gradient(log_ratios), np.gradient(log_hazards)
    # Between structures of nearly one strength the slope is noise, so it is damped to zero there.
    powers = (rise * run / (run**2 + _ALIKE**2)).clip(_STEEPEST, 0.0)

    log_times = np.log(times.clip(TINY))
    log_typical = np.interp(log_times, np.log(ages), log_hazards)
    power = np.interp(log_times, np.log(ages), powers)
    log_weakness = (np.log(hazards.clip(TINY)) - log_typical).clip(-_FURTHEST, _FURTHEST)
    return np.asarray(np.exp(power * log_weakness))


def corrected(lives: Lives, ratios: list[HazardRatio]) -> Lives:
    """The `lives` with their hazards corrected. Failure at the start stays as it is."""
    cumulative = lives.cumulative_hazards()
    typical = typical_factors(ratios, cumulative.middles).values
    if (typical == 1).all():
        return lives
    by_strength = _strength_factors(ratios, cumulative.middles, interval_hazards(cumulative))
    # However strong a structure is, a clump has at least one crossing.
    factors = np.minimum(typical * by_strength, np.maximum(typical, 1.0))
    steps = np.diff(cumulative.values, axis=1)
    # A structure that R alone brings down does so whatever the loads do.
    steps = np.where(steps > _SURE_FAILURE, steps, steps * factors)
    since_start = running_sum(steps)
    total = cumulative.values[:, :1] + since_start
    return Lives(
        times=cumulative.times,
        failed=-np.expm1(-total),
        alive=np.exp(-total),
        last_hazard=lives.last_hazard * factors[:, -1],
    )
