"""The distribution of a sample of lives, as a table with its errors."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import median_filter

from tvreliab.lifecycle.cohort import Cohort, replicate_error, replicate_weights
from tvreliab.lifecycle.distributions import RAREST, Tabulated
from tvreliab.lifecycle.hazards import Hazards
from tvreliab.lifecycle.lives import Lives
from tvreliab.numeric.arrays import Array, ratio

_SMOOTH = 0.03  # the relative error of a density that needs no smoothing


def _hazards(failed: Array, alive: Array) -> Array:
    return np.where(failed < 0.5, -np.log1p(-failed.clip(0, 0.6)), -np.log(alive.clip(1e-300)))


class _Table(NamedTuple):
    """(1 + replicates, times): the sample and its parts; and the hazard `added` since zero."""

    times: Array
    failed: Array
    alive: Array
    added: Array

    @classmethod
    def of(cls, lives: Lives, weights: Array) -> "_Table":
        times, failed, alive = lives.mixed(np.vstack([weights, replicate_weights(weights)]))
        hazards = _hazards(failed[0], alive[0])
        return cls(times, failed, alive, np.maximum.accumulate(hazards - hazards[0]))

    def take(self, kept: Array) -> "_Table":
        return _Table(*(part[..., kept] for part in self))

    def step_errors(self) -> Array:
        """The relative error of what fails in each interval. Replicates can agree by chance."""
        steps = np.where(self.failed[0, 1:] < 0.5, np.diff(self.failed), -np.diff(self.alive))
        errors = ratio(replicate_error(steps[1:]), np.abs(steps[0]))
        return np.maximum(errors, median_filter(errors, 5))

    def sudden(self) -> Array:
        """The intervals beside a time at which the slope doubles or halves, beyond noise."""
        slopes = np.diff(np.log(self.added[1:].clip(1e-300))) / np.diff(np.log(self.times[1:]))
        errors, steps = self.step_errors()[1:], np.diff(self.added[1:])
        noise = np.hypot(errors[1:], errors[:-1])
        turns = np.abs(np.diff(np.log(slopes.clip(1e-6)))) > np.log(2) + 3 * noise
        turns &= (np.maximum(steps[1:], steps[:-1]) > RAREST) & (noise < 0.5)
        return np.append(False, np.append(turns, False) | np.append(False, turns))


def _opening(times: Array, added: Array, errors: Array, at_zero: float) -> int:
    """The first time to keep. Beside failure at time zero, the next are too few to tell."""
    k = max(int(np.argmax((added > 0) & (errors < 2 * _SMOOTH))), 1)
    share = times[:k] / times[k]
    noise = np.maximum(errors[:k] * added[:k], errors[k] * added[k] * np.sqrt(share))
    steady = np.abs(added[:k] - share * added[k]) <= 3.5 * noise
    return k if added[k] < at_zero and steady.all() and k < len(times) - 4 else 1


def _informative(table: _Table) -> Array:
    """The times to keep. One that a curve through the others meets, within its noise, can go.

    Where R all but fixes each life, the cdf is a staircase, and its slope would be mostly noise.
    """
    times, failed, alive, added = table
    x, y = np.log(times.clip(1e-300)), np.log(added.clip(1e-300))
    shifts = np.where(failed[0] < 0.5, failed[1:] - failed[0], alive[0] - alive[1:])
    shifts = ratio(shifts, alive[0] * added)
    errors = replicate_error(shifts)
    kept = np.append(0, np.arange(_opening(times, added, errors, failed[0, 0]), len(times)))
    for _ in range(4):
        j = np.arange(2, len(kept) - 1, 2)
        before, own, after = kept[j - 1], kept[j], kept[j + 1]
        rest = np.delete(kept, j)[1:]
        miss = y[own] - PchipInterpolator(x[rest], y[rest])(x[own])
        share = (x[own] - x[before]) / (x[after] - x[before])
        noise = replicate_error(
            shifts[:, own] - (1 - share) * shifts[:, before] - share * shifts[:, after]
        )
        # A noisy neighbour is no reason to give up a time that is itself accurate.
        allowed = np.minimum(3.5 * np.minimum(noise, errors[own]), 0.08)
        steps = table.take(kept).step_errors()
        rough = np.maximum(steps[j - 1], steps[j]) > _SMOOTH
        kept = np.delete(kept, j[rough & (np.abs(miss) < allowed) & (added[before] > 0)])
    return kept


def sudden_changes(lives: Lives, weights: Array) -> Array:
    """Which of the intervals between the times lie beside a step or a corner of the cdf."""
    return _Table.of(lives, weights).sudden()


def tabulated(lives: Lives, weights: Array) -> Tabulated:
    """Over the weighted samples. The errors come from the scatter between the replicates."""
    table = _Table.of(lives, weights)
    table = table.take(_informative(table))
    of_cdf = ratio(replicate_error(table.failed[1:]), table.failed[0])
    of_steps = np.maximum(table.step_errors(), 0.5 * table.sudden())
    first = _hazards(table.failed[0], table.alive[0])[0]
    return Tabulated(table.times[1:], float(first), table.added[1:], of_cdf, of_steps)


def formula_moments(lives: Lives, cohort: Cohort) -> tuple[float, float, float | None]:
    """The mean, the std and the mean's error. A moment that rests on a few samples is infinite."""
    weights = cohort.weights
    means, squares = (np.where(weights > 0, lives.means(power), 0.0) for power in (1, 2))
    terms = weights * means, weights * squares
    few = 0.1 if cohort.r.shape[1] else 2.0
    mean, square = (own.sum() if own.max() < few * own.sum() else np.inf for own in terms)
    if not np.isfinite(mean):
        return np.inf, np.inf, None
    error = float(replicate_error(replicate_weights(weights) @ means))
    return float(mean), float(np.sqrt(max(square - mean**2, 0.0))), error


def later_hazards(table: Tabulated, since: float) -> Hazards:
    """The part of a table after the time `since`, with many times soon after that one."""
    times = table.times[table.times > 2 * since]
    times = np.append(since * (1 + np.geomspace(1e-4, 1, 40))[: 40 * bool(since)], times)
    steps = np.diff(table._added(np.append(since, times))[0])
    of_cdf, of_steps = table.errors(times)
    whole_steps = np.diff(table.added, prepend=0.0)[table.times[:-1].searchsorted(times)]
    variances = of_steps.clip(max=1.0) ** 2 * steps * np.maximum(whole_steps, steps)
    # The same samples serve every time, so the error of the cdf is common to neighbouring steps.
    return Hazards(times, steps, variances, of_cdf * steps)
