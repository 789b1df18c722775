"""The slow part of each history: R, the sequences Q, and the rates that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, ratio, subdivided
from tvreliab.numeric.fast import normals
from tvreliab.period.exposure import redraws


def gather(table: Array, index: Array) -> Array:
    """`table[i, index[i, j]]`, where either may have one row that serves for all."""
    if len(table) == 1:
        return table[0].take(index, axis=0)
    if len(index) == 1:
        return table[:, index[0]]
    flat = table.reshape(-1, *table.shape[2:])
    return flat.take(index + table.shape[1] * np.arange(len(table))[:, None], axis=0)


@dataclass(frozen=True)
class Intensity:
    """A rate that is constant within each cell: `table` is (paths or 1, cells)."""

    edges: Array
    table: Array

    @cached_property
    def sums(self) -> Array:
        areas = np.cumsum(self.table * np.diff(self.edges), axis=1)
        return np.hstack([np.zeros((len(areas), 1)), areas])

    def _cell(self, t: Array) -> Array:
        return np.searchsorted(self.edges[1:-1], t, side="right")

    def at(self, t: Array) -> Array:
        return gather(self.table, self._cell(t))

    def integral(self, t: Array) -> Array:
        """From the start to `t` (paths or 1, k)."""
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
        if len(self.table) == 1:
            return np.searchsorted(self.sums[0, 1:-1], level, side="right")
        cell, last = np.zeros(level.shape, dtype=int), self.table.shape[1] - 1
        for bit in reversed(range(last.bit_length())):  # bisection in every row at once
            trial = np.minimum(cell + (1 << bit), last)
            cell = np.where(gather(self.sums, trial) <= level, trial, cell)
        return cell


@dataclass(frozen=True)
class Calendar:
    """What is the same for every path: the redraws of each sequence, and the cells of the rates."""

    problem: Problem
    start: float
    end: float
    knots: Array

    @cached_property
    def sequences(self) -> dict[int, tuple[float, range]]:
        """For each regular process: its rate, and the numbers of its redraws."""
        rates = self.problem.rates(np.zeros((1, self.problem.size)), self.start).rate[0]
        regular = self.problem.layout.indices("regular")
        return {
            i: (rates[i], redraws(self.problem, rates[i], self.start, self.end)) for i in regular
        }

    @cached_property
    def redraw_times(self) -> Array:
        times = [np.arange(ks.start, ks.stop) / rate for rate, ks in self.sequences.values()]
        return self.problem.service_start + np.unique(np.concatenate([np.zeros(0), *times]))

    def draw_index(self, process: int, t: Array) -> Array:
        """Which of a sequence's values holds at `t`."""
        rate, ks = self.sequences[process]
        age = t - self.problem.service_start
        return np.clip(np.floor(age * rate + 1e-9) - ks.start + 1, 0, len(ks)).astype(int)

    @cached_property
    def edges(self) -> Array:
        sources, edges = self.problem.layout.rate_sources, np.array([self.start, self.end])
        if "t" in sources:
            edges = np.union1d(subdivided(self.knots, 4), np.linspace(self.start, self.end, 201))
        return np.union1d(edges, self.redraw_times) if "Q" in sources else edges

    @cached_property
    def middles(self) -> Array:
        return 0.5 * (self.edges[1:] + self.edges[:-1])

    def middle_of(self, t: Array) -> Array:
        return self.middles[np.searchsorted(self.edges[1:-1], t, side="right")]


@dataclass(frozen=True)
class Timing:
    """`rates` is (paths or 1, cells, columns), with the columns of `Rates` side by side."""

    calendar: Calendar
    r: Array
    sequences: dict[int, Array]  # (paths, values, columns)
    rates: Array
    initial: Array  # (paths or 1, switches): the chance of being on at the start

    @classmethod
    def draw(
        cls, calendar: Calendar, u: Array, t: Array | None, rng: np.random.Generator
    ) -> "Timing":
        """R from `u`. Where times `t` are given, each sequence then has its value in `u` too."""
        problem, layout, count = calendar.problem, calendar.problem.layout, len(u)
        sequences = {}
        for i, (_, ks) in calendar.sequences.items():
            own = u[:, layout.processes[i].columns]
            sequences[i] = normals(rng, (count, len(ks) + 1, own.shape[1]))
            if t is not None:
                sequences[i][np.arange(count), calendar.draw_index(i, t)] = own
        middles = calendar.middles
        rows = count if layout.rate_sources & {"R", "Q"} else 1
        states = np.repeat(u[:rows, None], len(middles), axis=1)
        for i, values in sequences.items():
            states[:, :, layout.processes[i].columns] = values[
                :rows, calendar.draw_index(i, middles)
            ]
        rates = problem.momentary_rates(
            states.reshape(rows * len(middles), -1), np.tile(middles, rows)
        )
        initial = problem.rates(states[:, 0], calendar.start).on_fraction
        table = rates.table.reshape(rows, len(middles), -1)
        return cls(calendar, u[:, : layout.r_size], sequences, table, initial)

    def take(self, rows: Array) -> "Timing":
        sequences = {i: values[rows] for i, values in self.sequences.items()}
        rates, initial = (x if len(x) == 1 else x[rows] for x in (self.rates, self.initial))
        return replace(self, r=self.r[rows], sequences=sequences, rates=rates, initial=initial)

    def rate(self, process: int) -> Intensity:
        return Intensity(self.calendar.edges, self.rates[:, :, process])

    def release(self, switch: int) -> Intensity:
        return self.rate(len(self.calendar.problem.layout.processes) + switch)

    def on_fraction(self, switch: int) -> Intensity:
        return self.release(self.calendar.problem.layout.switches + switch)

    def mean_count(self, process: int) -> Array:
        """(paths or 1, 1): how many overlapping pulses there are at the start."""
        own = self.calendar.problem.layout.processes[process]
        return self.initial[:, own.switches].sum(axis=1, keepdims=True)

    def lengths(self) -> Array:
        """(paths,): about how many jumps and Gaussian lattice points each path needs."""
        layout, total = self.calendar.problem.layout, np.zeros(len(self.r))
        for i, process in enumerate(layout.processes):
            if process.motion != "regular":
                total += self.rate(i).sums[:, -1] * (1 if process.switch is None else 2)
        return total
