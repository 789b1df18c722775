"""The slow part of each history: R, the sequences Q, and the rates that follow from them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, subdivided
from tvreliab.period.exposure import redraws
from tvreliab.processes.base import Process, Regular
from tvreliab.processes.history import Redraws, Timeline
from tvreliab.processes.rates import Intensity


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
        regular = self.problem.layout.regular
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
        for process in layout.processes:
            if isinstance(process, Regular):
                i = process.index
                shape = count, len(calendar.sequences[i][1]) + 1
                anchor = None if t is None else (calendar.draw_index(i, t), u[:, process.columns])
                sequences[i] = process.draw_values(shape, anchor, rng)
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

    def _intensity(self, column: int) -> Intensity:
        return Intensity(self.calendar.edges, self.rates[:, :, column])

    def timeline(self, process: Process) -> Timeline:
        """All that a process needs to draw its histories."""
        layout, i = self.calendar.problem.layout, process.index
        release = on_fraction = values = None
        if process.pulse_slots:
            column = len(layout.processes) + process.first_switch
            release = self._intensity(column)
            on_fraction = self._intensity(column + layout.switches)
        if i in self.sequences:
            values = Redraws(self.sequences[i], partial(self.calendar.draw_index, i))
        on_at_start = self.initial[:, process.switches]
        return Timeline(len(self.r), self._intensity(i), release, on_fraction, on_at_start, values)

    def lengths(self) -> Array:
        """(paths,): about how many jumps and Gaussian lattice points each path needs."""
        total = np.zeros(len(self.r))
        for process in self.calendar.problem.layout.processes:
            total += self._intensity(process.index).sums[:, -1] * process.draws_per_renewal
        return total
