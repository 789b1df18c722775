"""Correct the outcrossing formula's lives by the ratios that `clumps` has measured."""

from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.lives import Lives
from tvreliab.numeric.arrays import Array

_STEEPEST = -0.5  # log ratio over log hazard; more is noise, or a change of the failure mode
_ALIKE = 0.3  # a difference in log hazard that moves the ratio by less than its error
_FURTHEST = 4.0  # in log hazard from a measured structure: nearly all that fail are within it


class Ratio(NamedTuple):
    """The true hazard over the formula's, at an `age`. `whole`: the window held a clump.

    `hazard` is the formula's, at that age, for the structure that was measured.
    """

    age: float
    value: float
    error: float  # relative
    whole: bool
    hazard: float = 0.0


def interval_hazards(times: Array, counts: Array) -> tuple[Array, Array]:
    """The middles of the intervals between `times`, and the hazard in each."""
    return (times[1:] + times[:-1]) / 2, np.diff(counts) / np.diff(times).clip(1e-300)


def factors(ratios: list[Ratio], times: Array) -> tuple[Array, Array]:
    """What multiplies the formula's hazard at `times`, and its relative error.

    A ratio that cannot be told from one is taken as one. Between two ages the error grows by a
    quarter of their difference.
    """
    if not ratios:
        return np.ones(len(times)), np.zeros(len(times))
    ages, values, errors = np.array([(own.age, own.value, own.error) for own in ratios]).T
    logs = np.log(values)
    same = np.abs(logs) < 2.5 * errors
    logs, errors = (
        np.where(same, 0.0, logs),
        np.where(same, np.maximum(errors, np.abs(logs)), errors),
    )
    x, at = np.log(ages), np.log(times.clip(1e-300))
    place = np.interp(at, x, np.arange(len(x)))
    gaps = np.abs(np.append(np.diff(logs), 0.0))[place.astype(int)]
    between = gaps * (place % 1) * (1 - place % 1)
    return np.exp(np.interp(at, x, logs)), np.hypot(np.interp(at, x, errors), between)


def _by_strength(ratios: list[Ratio], times: Array, hazards: Array) -> Array:
    """(samples, times): what more multiplies the formula's `hazards` than `factors` does.

    A structure that is weaker than the measured one has larger clumps. So the ratio goes as a power
    of the hazard, which is read from its change between the ages.
    """
    if len(ratios) < 2:
        return np.ones(hazards.shape)
    ages = np.array([own.age for own in ratios])
    logs = np.log(factors(ratios, ages)[0])
    levels = np.log(np.array([own.hazard for own in ratios]).clip(1e-300))
    rise, run = np.gradient(logs), np.gradient(levels)
    # Between structures of nearly one strength the slope is noise, so it is damped to zero there.
    powers = (rise * run / (run**2 + _ALIKE**2)).clip(_STEEPEST, 0.0)
    at = np.log(times.clip(1e-300))
    level, power = (np.interp(at, np.log(ages), own) for own in (levels, powers))
    weaker = (np.log(hazards.clip(1e-300)) - level).clip(-_FURTHEST, _FURTHEST)
    return np.asarray(np.exp(power * weaker))


def corrected(lives: Lives, ratios: list[Ratio]) -> Lives:
    """The `lives` with their hazards multiplied by the ratios."""
    times, counts = lives.counts()
    middles, hazards = interval_hazards(times, counts)
    typical = factors(ratios, middles)[0]
    if (typical == 1).all():
        return lives
    factor = np.minimum(typical * _by_strength(ratios, middles, hazards), np.maximum(typical, 1.0))
    added = np.diff(counts, axis=1)
    # A structure that R alone brings down does so whatever the loads do.
    added = np.where(added > 25, added, added * factor)
    counts = counts[:, :1] + np.hstack([0 * counts[:, :1], np.cumsum(added, axis=1)])
    return Lives(times, -np.expm1(-counts), np.exp(-counts), lives.hazard * factor[:, -1])
