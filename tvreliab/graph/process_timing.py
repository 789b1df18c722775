"""The part of a `Problem` that evaluates its processes' rates and their other parameters.

One program gives a table with a row for each state. Its columns are each process's rate, then each
switch's release rate, then each switch's chance of being on. `Rates` is that table, cut in three.
"""

from copy import copy
from functools import partial
from typing import Self

import numpy as np

from tvreliab.graph.bound_model import BoundModel, Times
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.layout import Rates
from tvreliab.graph.occupancy import Occupancy
from tvreliab.graph.program import DataValues, with_rows
from tvreliab.numeric.arrays import Array, chunks, join
from tvreliab.processes.base import Evaluated, Process

# The factor on the rates of a frozen process. It is not zero, so that their ratios stay defined.
_FROZEN_RATE_FACTOR = 1e-30
_FEW_ROWS = 64  # up to here, looking for repeated times would cost about as much as it saves


class ProcessTiming(BoundModel):
    """It gives the processes' parameters in a batch of states.

    Attributes
    ----------
    occupancy
        How the chance of being on lags behind rates that change in time, once `look_back` has
        followed it. It is None where it does not lag.
    """

    def __init__(self, compiled: Compiled, data: DataValues) -> None:
        super().__init__(compiled, data)
        self.occupancy: Occupancy | None = None
        self._frozen_columns: list[int] = []  # of the table of rates

    def look_back(self, start: float, end: float) -> None:
        """Prepare `rates` for this period, by following each intermittent load's history."""
        layout = self.layout
        if layout.switches and "t" in layout.rate_sources:
            self.occupancy = Occupancy.of(
                self._median_rates, layout, self.service_start, start, end
            )

    def rates(self, u: Array, t: Times) -> Rates:
        """The processes' rates, with the true chance that each intermittent load is on."""
        if self.layout.rate_sources == {"t"} and len(u) > _FEW_ROWS:
            times, row_of = np.unique(np.broadcast_to(t, len(u)), return_inverse=True)
            if len(times) < len(u):  # u does not matter, so each time is evaluated once
                return self.rates(u[: len(times)], times).take(row_of)
        rates = self.momentary_rates(u, t)
        if self.occupancy is None:
            return rates
        t = np.broadcast_to(t, len(u))
        stationary = rates.on_fraction
        is_random = bool(self.layout.rate_sources - {"t"})
        at_medians = self._median_rates(t).on_fraction if is_random else stationary
        return rates._replace(on_fraction=self.occupancy(t, stationary, at_medians))

    def momentary_rates(self, u: Array, t: Times, *, raw: bool = False) -> Rates:
        """The rates, with the chance of being on that they would give if they had always held.

        A random rate can leave its range in a far tail. So a rate that is negative or NaN becomes
        zero, and a chance is at most one. With `raw`, they are exactly what the model gives.
        """
        layout = self.layout
        first_release = len(layout.processes)
        first_chance = first_release + layout.switches
        t, on = self._per_row(u, t, self.all_on)
        row_count = len(u) if layout.rate_sources else 1  # constant rates are evaluated once
        table = np.empty((row_count, first_chance + layout.switches))
        if layout.processes:
            for rows in chunks(min(row_count, len(u)), self._chunk_rows):
                inputs = self.inputs(u[rows], t[rows], on[rows], mapped="R" in layout.rate_sources)
                columns = self._bound(self.compiled.rates)(*inputs)
                join(columns, [()] * len(columns), table[rows])
        if not raw:
            table = np.fmax(table, 0.0)
            table[:, first_chance:] = np.minimum(table[:, first_chance:], 1.0)
            table[:, self._frozen_columns] *= _FROZEN_RATE_FACTOR
        table = np.broadcast_to(table, (len(u), table.shape[1]))
        return Rates(
            rate=table[:, :first_release],
            release=table[:, first_release:first_chance],
            on_fraction=table[:, first_chance:],
            chained=layout.chained,
        )

    def _median_rates(self, t: Array) -> Rates:
        return self.momentary_rates(np.broadcast_to(0.0, (len(t), self.size)), t)

    def freezing(self, processes: list[int]) -> Self:
        """A copy in which the processes at these positions stay as they are at the start."""
        first_release = len(self.layout.processes)
        releases = [
            first_release + switch
            for switch, process in enumerate(self.layout.switched)
            if process in processes
        ]
        frozen = copy(self)
        frozen._frozen_columns = [*processes, *releases]
        return frozen

    def parameters(self, process: Process) -> Evaluated:
        """What a process may read of its own parameters."""
        return Evaluated(
            rate=lambda u, t: self.rates(u, t).rate[:, process.index],
            declared_rate=lambda u, t: self.momentary_rates(u, t, raw=True).rate[:, process.index],
            further=partial(self._further_parameters, process),
            size=self.size,
            sources=self.layout.rate_sources,
        )

    def _further_parameters(self, process: Process, u: Array, t: Array) -> list[Array]:
        """(N, ...) each. One program gives those of all the processes, one after the other."""
        if process.described_by_lag:
            t = t - self.origin  # `inputs` will add the origin, but a lag is no time on the clock
        by_process = self.compiled.symbolic.descriptions
        first = sum(map(len, by_process[: process.index]))
        values = self._bound(self.compiled.descriptions)(*self.inputs(u, t, self.all_on))
        return [
            with_rows(values[first + k], len(u), tensor.ndim)
            for k, tensor in enumerate(by_process[process.index])
        ]
