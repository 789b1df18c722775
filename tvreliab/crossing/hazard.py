"""From inner rates at time nodes to a probability over time."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from tvreliab.crossing.inner import Fields
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.period.search import Window

_ALMOST = 1 - 1e-15


@dataclass(frozen=True)
class History:
    """Crossings in each interval between `times`; the arrays are (..., intervals).

    With `nested`, they are divided by 1 - P, and the answer is 1 - (1 - P(t1)) exp(-their sum).
    Otherwise it is the upper bound P(t1) + their sum.

    Smooth motion out minus motion back is dP/dt. So the outcrossings are min(out, back), which is
    smooth in time, plus each rise of P, which is taken as a difference: quadrature would miss the
    sudden rise where a member with little load scatter degrades.

    Crossings at the `redraws` of a regular sequence count from their own times, as `at_redraws`.
    """

    times: Array
    nested: bool
    p: Array  # (..., times)
    steady: Array
    growth: Array  # the log of the ratio of the rates at an interval's ends
    rises: Array
    redraws: Array
    at_redraws: Array  # (..., redraws + 1): the count over the first so many

    @classmethod
    def of(
        cls, fields: Fields, times: Array, nested: bool, redraws: Array | None = None
    ) -> "History":
        """Without `redraws`, they are spread evenly over the period."""
        p = np.minimum(fields.failed.sum(axis=-1), _ALMOST)
        redrawn = fields.redrawn.sum(axis=-1) * (redraws is not None)
        rate = (fields.jumps + np.minimum(fields.out, fields.back)).sum(axis=-1)
        rate = (rate - redrawn).clip(0)
        chance = ratio(_ends(fields.failed, -2), _ends(fields.bare, -2))
        rises = (chance * np.maximum(np.diff(fields.bare, axis=-2), 0.0)).sum(axis=-1)
        if nested:
            rate, redrawn = rate / (1 - p), redrawn / (1 - p)
            rises = rises / _log_mean(1 - p[..., :-1], 1 - p[..., 1:])[0]
        mean, growth = _log_mean(rate[..., :-1], rate[..., 1:])
        at_redraws = np.zeros((*p.shape[:-1], 1))
        if redraws is None:
            redraws = np.zeros(0)
        else:
            spacing = (times[-1] - times[0]) / len(redraws)  # over which the rate spread each one
            each = spacing * _between(redrawn, times, redraws)
            at_redraws = np.concatenate([at_redraws, np.cumsum(each, axis=-1)], axis=-1)
        return cls(times, nested, p, mean * np.diff(times), growth, rises, redraws, at_redraws)

    def at(self, times: Array, from_zero: bool = False, window: Window | None = None) -> Array:
        """(..., len(times)): the answer for the periods that end at these times."""
        count, first, alive = self._count(times), self.p[..., :1] * (not from_zero), np.ones(1)
        if window is not None:
            past, before = np.split(self._count(np.array(window)), 2, axis=-1)
            count, alive = np.maximum(count - before, 0.0), (1 - first) * np.exp(-past)
            k = int(np.abs(self.times - window.opens).argmin())
            first = self.p[..., k : k + 1] * (window.opens > window.survived)
        return alive * (first - (1 - first) * np.expm1(-count)) if self.nested else first + count

    def discounted(self, discount: float, window: Window | None = None) -> Array:
        """(..., 1): E[exp(-discount T)] over the first failures T after any service history."""
        today = self.times[0] if window is None else window.survived
        t = today + (self.times[-1] - today) * np.linspace(0, 1, 120) ** 2
        t = np.union1d(self.times[self.times >= today], t)
        failed = self.at(t, window=window)
        factors = np.exp(-discount * (t[:-1] - today)) * exprel(-discount * np.diff(t))
        return np.asarray(failed[..., :1] + np.diff(failed, axis=-1) @ factors[:, None])

    def _count(self, times: Array) -> Array:
        k = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.times) - 2)
        part = (times - self.times[k]) / (self.times[k + 1] - self.times[k])
        whole = self.steady + self.rises
        count = (np.cumsum(whole, axis=-1) - whole)[..., k]
        growth = self.growth[..., k]
        count += self.steady[..., k] * part * exprel(part * growth) / exprel(growth)
        if self.rises.any():
            count += self.rises[..., k] * _risen(self.p[..., k], self.p[..., k + 1], part)
        # A redraw at the very end of a period belongs to the next one.
        passed = self.redraws.searchsorted(times - 1e-9 * (self.times[-1] - self.times[0]))
        return np.asarray(count + self.at_redraws[..., passed])


def _between(rate: Array, nodes: Array, times: Array) -> Array:
    """(..., times): a rate that is exponential between the nodes, or straight where one is zero."""
    k = np.clip(np.searchsorted(nodes, times) - 1, 0, len(nodes) - 2)
    part = (times - nodes[k]) / (nodes[k + 1] - nodes[k])
    before, after = rate[..., k].clip(0), rate[..., k + 1].clip(0)
    straight = before + part * (after - before)
    return np.where((before > 0) & (after > 0), before ** (1 - part) * after**part, straight)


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
