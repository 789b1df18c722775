"""From inner rates at time nodes to a probability over time, and the choice of those nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from tvreliab.crossing.inner import Fields
from tvreliab.numeric.arrays import Array, ratio

MAX_NODES = 6000
_ALMOST = 1 - 1e-15


@dataclass(frozen=True)
class History:
    """Crossings in each interval between `times`; the arrays are (..., intervals).

    With `nested`, they are divided by 1 - P, and the answer is 1 - (1 - P(t1)) exp(-their sum).
    Otherwise it is the upper bound P(t1) + their sum.

    Smooth motion out minus motion back is dP/dt. So the outcrossings are min(out, back), which is
    smooth in time, plus each rise of P, which is taken as a difference: quadrature would miss the
    sudden rise where a member with little load scatter degrades.
    """

    times: Array
    nested: bool
    p: Array  # (..., times)
    steady: Array
    growth: Array  # the log of the ratio of the rates at an interval's ends
    rises: Array

    @classmethod
    def of(cls, fields: Fields, times: Array, nested: bool) -> "History":
        p = np.minimum(fields.failed.sum(axis=-1), _ALMOST)
        rate = (fields.jumps + np.minimum(fields.out, fields.back)).sum(axis=-1)
        chance = ratio(_ends(fields.failed, -2), _ends(fields.bare, -2))
        rises = (chance * np.maximum(np.diff(fields.bare, axis=-2), 0.0)).sum(axis=-1)
        if nested:
            rate = rate / (1 - p)
            rises = rises / _log_mean(1 - p[..., :-1], 1 - p[..., 1:])[0]
        mean, growth = _log_mean(rate[..., :-1], rate[..., 1:])
        return cls(times, nested, p, mean * np.diff(times), growth, rises)

    def at(self, times: Array, from_zero: bool = False) -> Array:
        """(..., len(times)): the answer for the periods that end at these times."""
        k = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        part = (times - self.times[k]) / (self.times[k + 1] - self.times[k])
        whole = self.steady + self.rises
        count = (np.cumsum(whole, axis=-1) - whole)[..., k]
        growth = self.growth[..., k]
        count += self.steady[..., k] * part * exprel(part * growth) / exprel(growth)
        if self.rises.any():
            count += self.rises[..., k] * _risen(self.p[..., k], self.p[..., k + 1], part)
        first = self.p[..., :1] * (not from_zero)
        return first - (1 - first) * np.expm1(-count) if self.nested else first + count


def _ends(values: Array, axis: int) -> Array:
    return np.delete(values, 0, axis) + np.delete(values, -1, axis)


def _log_mean(a: Array, b: Array) -> tuple[Array, Array]:
    """The mean of an exponential from `a` to `b` (a straight line if one is 0), and its growth."""
    both = (a > 0) & (b > 0)
    growth = np.where(both, np.log(b) - np.log(a), 0.0).clip(-600, 600)
    return np.where(both, np.maximum(a, b) * exprel(-np.abs(growth)), 0.5 * (a + b)), growth


def _risen(before: Array, after: Array, part: Array) -> Array:
    """How much of an interval's rise has happened, if beta is linear in time."""
    low, high = ndtri(np.maximum(before, 1e-300)), ndtri(np.maximum(after, 1e-300))
    now = ndtr(low + part * (high - low))
    share = ratio(np.log1p(-now) - np.log1p(-before), np.log1p(-after) - np.log1p(-before))
    return np.where((after > 1.001 * before) & (part < 1), share.clip(0, 1), part)


def _take(fields: Fields, nodes: Array) -> Fields:
    return Fields(*(field[..., nodes, :] for field in fields))


def _splits(low: Array, high: Array, preferred: Array) -> Array:
    """Near each middle; on a time of the curve if one is close, as that one is then exact."""
    middle = low + 0.4871 * (high - low)
    nearest = preferred[np.abs(middle[:, None] - preferred).argmin(axis=1)]
    return np.where(np.abs(nearest - middle) < 0.35 * (high - low), nearest, middle)


def _locally_refined(
    evaluate: Callable[[Array], Fields],
    weights: Array,
    times: Array,
    curve_times: Array,
    nested: bool,
    tolerance: float,
) -> tuple[Array, bool]:
    """Split each interval until a further node in it no longer changes the answer."""
    fields, open_ = evaluate(times), np.ones(len(times) - 1, dtype=bool)
    narrowest = (times[-1] - times[0]) * 2e-5
    while open_.any():
        if len(times) > MAX_NODES:
            return times, False
        which = np.flatnonzero(open_)
        middles = _splits(times[which], times[which + 1], curve_times)
        merged = np.concatenate([times, middles])
        order = np.argsort(merged)
        both = Fields(*map(lambda a, b: np.concatenate([a, b], -2), fields, evaluate(middles)))
        coarse = History.of(fields, times, nested)
        fine = History.of(_take(both, order), merged[order], nested)

        first = which + np.arange(len(which))  # each split interval's first half among the fine
        count = fine.steady + fine.rises
        old, new = (coarse.steady + coarse.rises)[:, which], count[:, first] + count[:, first + 1]
        if nested:
            surviving = 1 - fine.at(times[which])
            old, new = -surviving * np.expm1(-old), -surviving * np.expm1(-new)
        so_far = weights @ fine.at(times[which + 1])
        negligible = 1e-9 * so_far.max()
        allowed = tolerance * (weights @ new + (so_far + negligible) / len(times))
        split = np.abs(weights @ (new - old)) > allowed
        exact, guessed = weights @ fine.at(middles), weights @ coarse.at(middles)
        off_curve = np.abs(exact - guessed) > 3 * tolerance * (exact + negligible)
        split |= off_curve & np.isin(middles, curve_times)
        split &= np.diff(times)[which] > narrowest

        keep = order[np.concatenate([np.ones(len(times), dtype=bool), split])[order]]
        fresh = keep >= len(times)
        times, fields, open_ = merged[keep], _take(both, keep), fresh[:-1] | fresh[1:]
    return times, True


def refined(
    evaluate: Callable[[Array], Fields],
    weights: Array,
    times: Array,
    curve_times: Array,
    nested: bool,
    tolerance: float,
) -> tuple[Array, bool]:
    """Time nodes that are enough for the weighted samples, and whether such nodes were found.

    `evaluate(times)` must use the same random numbers at every call.
    """
    while True:
        times, enough = _locally_refined(evaluate, weights, times, curve_times, nested, tolerance)
        if not enough or len(weights) == 1:
            return times, enough
        # Where each sample has its dip at another time, few of them speak for any one interval.
        # So all intervals are also split at once.
        finer = np.interp(np.arange(3 * len(times) - 2) / 3, np.arange(len(times)), times)
        fields = evaluate(finer)
        fine, coarse = (
            weights @ History.of(_take(fields, own), finer[own], nested).at(times[-1:])[:, 0]
            for own in (np.arange(len(finer)), np.arange(0, len(finer), 3))
        )
        if abs(fine - coarse) <= 3 * tolerance * fine or len(finer) > MAX_NODES:
            return times, bool(abs(fine - coarse) <= 3 * tolerance * fine)
        times = finer
