"""The choice of time nodes: as few as give pilot samples the same answer as more would."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvreliab.crossing.hazard import History
from tvreliab.crossing.inner import Fields
from tvreliab.numeric.arrays import Array, subdivided

MAX_NODES = 6000


def _take(fields: Fields, nodes: Array) -> Fields:
    return Fields(*(field[..., nodes, :] for field in fields))


def _splits(low: Array, high: Array, preferred: Array) -> Array:
    """Near each middle; on a time of the curve if one is close, as that one is then exact."""
    middle = low + 0.4871 * (high - low)
    nearest = preferred[np.abs(middle[:, None] - preferred).argmin(axis=1)]
    return np.where(np.abs(nearest - middle) < 0.35 * (high - low), nearest, middle)


@dataclass(frozen=True)
class Refiner:
    """`evaluate(times)` gives the pilot samples' fields, with the same noise at every call."""

    evaluate: Callable[[Array], Fields]
    weights: Array
    curve_times: Array
    nested: bool
    tolerance: float
    spent: Callable[[], bool]

    def _exceeds(self, change: Array, allowed: Array) -> Array:
        """Whether the samples' `change` (samples, k) is too large, and not just their noise."""
        noise = np.sqrt(np.square(self.weights[:, None] * change / allowed).sum(axis=0))
        return np.abs(self.weights @ change) / allowed > np.fmax(1, 1.8 * noise * (len(change) > 1))

    def _split(self, coarse: History, fine: History, which: Array, middles: Array) -> Array:
        """Which of the coarse intervals `which` gain from their node in `middles`."""
        times, weights = coarse.times, self.weights
        first = which + np.arange(len(which))  # each one's first half among the fine intervals
        count = fine.steady + fine.rises
        old, new = (coarse.steady + coarse.rises)[:, which], count[:, first] + count[:, first + 1]
        if self.nested:
            surviving = 1 - fine.at(times[which])
            old, new = -surviving * np.expm1(-old), -surviving * np.expm1(-new)
        so_far = weights @ fine.at(times[which + 1])
        negligible = max(1e-9 * so_far.max(), 1e-300)
        scale = weights @ new + (so_far + negligible) / len(times)
        exact = fine.at(middles)
        on_curve = 3 * self.tolerance * (weights @ exact + negligible)
        off_curve = self._exceeds(exact - coarse.at(middles), on_curve)
        split = self._exceeds(new - old, self.tolerance * scale)
        split |= off_curve & np.isin(middles, self.curve_times)
        return split & (np.diff(times)[which] > 2e-5 * (times[-1] - times[0]))

    def _locally(self, times: Array) -> tuple[Array, bool]:
        """Split each interval until a further node in it no longer changes the answer."""
        fields, open_ = self.evaluate(times), np.ones(len(times) - 1, dtype=bool)
        while open_.any():
            which = np.flatnonzero(open_)
            middles = _splits(times[which], times[which + 1], self.curve_times)
            merged = np.concatenate([times, middles])
            order = np.argsort(merged)
            pairs = zip(fields, self.evaluate(middles), strict=True)
            both = Fields(*(np.concatenate(pair, axis=-2) for pair in pairs))
            coarse = History.of(fields, times, self.nested)
            fine = History.of(_take(both, order), merged[order], self.nested)
            split = self._split(coarse, fine, which, middles)
            keep = order[np.concatenate([np.ones(len(times), dtype=bool), split])[order]]
            fresh = keep >= len(times)
            times, fields, open_ = merged[keep], _take(both, keep), fresh[:-1] | fresh[1:]
            if open_.any() and (len(times) > MAX_NODES or self.spent()):
                return times, False
        return times, True

    def __call__(self, times: Array) -> tuple[Array, bool]:
        """Nodes that are enough, starting from `times`, and whether such nodes were found."""
        while True:
            times, enough = self._locally(times)
            if not enough or len(self.weights) == 1:
                return times, enough
            # Where each sample has its dip at another time, few of them speak for any one
            # interval. So all intervals are also split at once.
            finer = subdivided(times, 3)
            fields = self.evaluate(finer)
            fine, coarse = (
                History.of(_take(fields, own), finer[own], self.nested).at(times[-1:])
                for own in (np.arange(len(finer)), np.arange(0, len(finer), 3))
            )
            if abs(self.weights @ (fine - coarse)) <= 2 * self.tolerance * (self.weights @ fine):
                return times, True
            if len(finer) > MAX_NODES or self.spent():
                return times, False
            times = finer
