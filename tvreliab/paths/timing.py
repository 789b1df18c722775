"""The slow part of each history: R, the regular sequences, and the rates that follow from them.

The rate of a load may depend on time, on R and on a sequence Q. So those are drawn first. The
period is then cut into cells, within each of which every rate is taken as constant.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, subdivided
from tvreliab.period.exposure import REDRAW_ROUNDING, redraws
from tvreliab.processes.base import Process, Regular
from tvreliab.processes.history import Redraws, Timeline
from tvreliab.processes.rates import Intensity

# A rate that changes in time is read at the middle of each cell, which errs by the square of the
# cell's width. The knots put cells where it bends, and the equal ones serve a long, steady trend.
_CELLS_BETWEEN_KNOTS = 4
_EQUAL_CELLS = 200


class Schedule(NamedTuple):
    """When a regular process is redrawn within a period: k / `rate` after the start of service."""

    rate: float
    numbers: range  # each such k


def take_paths(table: Array, rows: Array) -> Array:
    """The `rows` of a table that has a row for each path, or a single row for them all."""
    return table if len(table) == 1 else table[rows]


@dataclass(frozen=True)
class Calendar:
    """What is the same for every path: the redraws of each sequence, and the cells of the rates."""

    problem: Problem
    start: float
    end: float
    knots: Array

    @property
    def span(self) -> float:
        return self.end - self.start

    @cached_property
    def median_rates(self) -> Array:
        """(processes,): the rate of each at the start, with every variable at its median."""
        return np.asarray(self.problem.rates(np.zeros((1, self.problem.size)), self.start).rate[0])

    @cached_property
    def schedules(self) -> dict[int, Schedule]:
        """By the index of each regular process."""
        rates = self.median_rates
        return {
            i: Schedule(rates[i], redraws(self.problem, rates[i], self.start, self.end))
            for i in self.problem.layout.regular
        }

    @cached_property
    def shortest_interval(self) -> float | None:
        """Between the redraws of any one sequence; None if there is no sequence."""
        return min((1 / schedule.rate for schedule in self.schedules.values()), default=None)

    @cached_property
    def redraw_times(self) -> Array:
        """The rising times at which any sequence is redrawn, strictly within the period."""
        ages = [np.arange(k.start, k.stop) / rate for rate, k in self.schedules.values()]
        return self.problem.service_start + np.unique(np.concatenate([np.zeros(0), *ages]))

    def draw_index(self, process: int, t: Array) -> Array:
        """Which of a sequence's values holds at `t`. Value 0 is the one at the period's start."""
        rate, numbers = self.schedules[process]
        age = t - self.problem.service_start
        last_redraw = np.floor(age * rate + REDRAW_ROUNDING)
        return np.asarray(np.clip(last_redraw - numbers.start + 1, 0, len(numbers)), dtype=int)

    @cached_property
    def edges(self) -> Array:
        """(cells + 1,): the ends of the cells."""
        sources = self.problem.layout.rate_sources
        edges = np.array([self.start, self.end])
        if "t" in sources:
            equal = np.linspace(self.start, self.end, _EQUAL_CELLS + 1)
            edges = np.union1d(subdivided(self.knots, _CELLS_BETWEEN_KNOTS), equal)
        if "Q" in sources:
            edges = np.union1d(edges, self.redraw_times)
        return edges

    @cached_property
    def middles(self) -> Array:
        """(cells,): the times at which the rates are read."""
        return np.asarray(0.5 * (self.edges[1:] + self.edges[:-1]))

    def middle_of(self, t: Array) -> Array:
        """The middle of the cell that each of the times `t` lies in."""
        return self.middles[np.searchsorted(self.edges[1:-1], t, side="right")]


@dataclass(frozen=True)
class Timing:
    """The slow part of a batch of histories. A table that all paths share has a single row."""

    calendar: Calendar
    r: Array  # (paths, r_size)
    sequences: dict[int, Array]  # by the index of each regular process: (paths, values, width)
    rates: Array  # (paths or 1, cells, columns), with the columns of `Rates.table`
    on_at_start: Array  # (paths or 1, switches): the chance of being on at the start

    @classmethod
    def draw(
        cls,
        calendar: Calendar,
        processes: list[Process],
        u: Array,
        anchor_times: Array | None,
        rng: np.random.Generator,
    ) -> Self:
        """For the prepared `processes`, and the R in each row of `u` (paths, size).

        With `anchor_times` (paths,), each sequence has its value in `u` at that time.
        """
        problem, layout = calendar.problem, calendar.problem.layout
        sequences = {}
        for process in processes:
            if isinstance(process, Regular):
                shape = len(u), len(calendar.schedules[process.index].numbers) + 1
                anchor = None
                if anchor_times is not None:
                    anchor = calendar.draw_index(process.index, anchor_times), u[:, process.columns]
                sequences[process.index] = process.draw_values(shape, anchor, rng)

        middles = calendar.middles
        rows = len(u) if layout.rate_sources & {"R", "Q"} else 1
        states = np.repeat(u[:rows, None], len(middles), axis=1)  # (rows, cells, size)
        for i, values in sequences.items():
            in_each_cell = values[:rows, calendar.draw_index(i, middles)]
            states[:, :, layout.processes[i].columns] = in_each_cell
        flat_states = states.reshape(rows * len(middles), -1)
        rates = problem.momentary_rates(flat_states, np.tile(middles, rows)).table
        on_at_start = problem.rates(states[:, 0], calendar.start).on_fraction
        by_cell = rates.reshape(rows, len(middles), -1)
        return cls(calendar, u[:, : layout.r_size], sequences, by_cell, on_at_start)

    def take(self, rows: Array) -> Self:
        return replace(
            self,
            r=self.r[rows],
            sequences={i: values[rows] for i, values in self.sequences.items()},
            rates=take_paths(self.rates, rows),
            on_at_start=take_paths(self.on_at_start, rows),
        )

    def _intensity(self, column: int) -> Intensity:
        return Intensity(self.calendar.edges, self.rates[:, :, column])

    def timeline(self, process: Process) -> Timeline:
        """All that a process needs to draw its histories."""
        layout, i = self.calendar.problem.layout, process.index
        release = on_fraction = values = None
        if process.pulse_slots:
            # The table has the rate of each process, then the releases, then the on-fractions.
            column = len(layout.processes) + process.first_switch
            release = self._intensity(column)
            on_fraction = self._intensity(column + layout.switches)
        if i in self.sequences:
            values = Redraws(self.sequences[i], partial(self.calendar.draw_index, i))
        on_at_start = self.on_at_start[:, process.switches]
        return Timeline(len(self.r), self._intensity(i), release, on_fraction, on_at_start, values)

    def lengths(self) -> Array:
        """(paths,): about how many jumps and Gaussian lattice points each path needs."""
        total = np.zeros(len(self.r))
        for process in self.calendar.problem.layout.processes:
            renewals = self._intensity(process.index).sums[:, -1]
            total += renewals * process.draws_per_renewal
        return total
