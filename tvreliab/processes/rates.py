"""The rates of one process: in a batch of states, and along a batch of histories."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, ratio

# A chance of being on that is only estimated is kept above this share of the stationary one, so
# that no sampler takes a possible state for an impossible one.
LEAST_SHARE_ON = 1e-3


class ProcessRates(NamedTuple):
    """One process's rates, in each of N states."""

    rate: Array  # (N,): renewals in a unit of time, or omega0 for a smooth process
    release: Array  # (N, slots): the rate at which a pulse ends
    on_fraction: Array  # (N, slots): the chance that each switch is on


def scaled_odds(chance: Array, to: Array, base: Array) -> Array:
    """`chance`, with its odds p / (1 - p) multiplied by the odds of `to` over those of `base`."""
    factor = ratio(to * (1 - base), base * (1 - to), 1.0)
    factor = np.where((to > 0) & (to < 1), factor, 1.0)
    return np.maximum(chance * factor / (1 - chance + chance * factor), LEAST_SHARE_ON * to)


def gather(table: Array, index: Array) -> Array:
    """`table[i, index[i, j]]` for each i and j. Either may have one row, which serves for all."""
    if len(table) == 1:
        return table[0].take(index, axis=0)
    if len(index) == 1:
        return table[:, index[0]]
    # Taking from the flat table spares the index arrays of `np.take_along_axis`.
    flat = table.reshape(-1, *table.shape[2:])
    row_starts = table.shape[1] * np.arange(len(table))[:, None]
    return flat.take(index + row_starts, axis=0)


@dataclass(frozen=True)
class Intensity:
    """A rate along each history, constant within each cell of time.

    `edges` (cells + 1,) run from the start of the period to its end. `table` is (paths, cells), or
    has one row if all paths share the rate. Times `t` are (paths or 1, k).

    The integral of a rate is the clock on which its events are a Poisson process of rate one. So
    events are drawn as levels of that integral, and `reaching` turns them into times.
    """

    edges: Array
    table: Array

    @cached_property
    def sums(self) -> Array:
        """(paths or 1, cells + 1): the integral up to each edge."""
        areas = np.cumsum(self.table * np.diff(self.edges), axis=1)
        return np.hstack([np.zeros((len(areas), 1)), areas])

    def _cell(self, t: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], t, side="right")

    def at(self, t: Array) -> Array:
        return gather(self.table, self._cell(t))

    def integral(self, t: Array) -> Array:
        """From the start of the period to `t`."""
        if self.table.shape[1] == 1:
            return self.table * (t - self.edges[0])
        cell = self._cell(t)
        return gather(self.sums, cell) + gather(self.table, cell) * (t - self.edges[cell])

    def reaching(self, level: Array) -> Array:
        """When the integral reaches `level` (paths, k) >= 0; infinity if not within the period."""
        if self.table.shape[1] == 1:
            t = self.edges[0] + level / self.table
        else:
            cell = self._cell_of_level(level)
            t = self.edges[cell] + ratio(level - gather(self.sums, cell), gather(self.table, cell))
        return np.where(level < self.sums[:, -1:], t, np.inf)

    def _cell_of_level(self, level: Array) -> Array:
        """The last cell whose opening integral is at most `level`."""
        if len(self.table) == 1:
            return np.searchsorted(self.sums[0, 1:-1], level, side="right")
        # NumPy cannot search each row in a table of its own, so bisect all the rows at once.
        last = self.table.shape[1] - 1
        cell = np.zeros(level.shape, dtype=int)
        for bit in reversed(range(last.bit_length())):
            trial = np.minimum(cell + (1 << bit), last)
            cell = np.where(gather(self.sums, trial) <= level, trial, cell)
        return cell
