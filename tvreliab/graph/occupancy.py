"""The chance p that an intermittent load is on, where its rates change in time.

For a wave, p follows dp/dt = rate (1 - p) - release p. It therefore lags behind its stationary
value rate / (rate + release): a pulse can outlast the season that started it.

The equation is solved once, with each variable at its median, on cells within which the rates are
taken as constant. Each kind of process then corrects that solution for other values of its rates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tvreliab.graph.layout import Layout, Rates, in_a_chain
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.scans import scan_times
from tvreliab.processes.base import Process

_LEAST_CELLS = 2**14  # about a day each over 50 years, which resolves a season

# The service before the period gets so many equal cells, and as many again that shrink towards the
# period's start, down to this share of that time. A short pulse remembers only the recent past.
_PAST_CELLS = 4000
_SHORTEST_PAST_CELL = 1e-9


@dataclass(frozen=True)
class Occupancy:
    """The `true` and the `stationary` chance (times, switches), with the variables at the medians.

    `processes` are the intermittent ones.
    """

    times: Array
    true: Array
    stationary: Array
    processes: tuple[Process, ...]

    @classmethod
    def of(
        cls,
        rates_at: Callable[[Array], Rates],
        layout: Layout,
        service_start: float,
        start: float,
        end: float,
    ) -> Self:
        """Follow p up to `end`. It is stationary at the start of service, or at an earlier `start`.

        Over a cell of length dt, p moves towards the cell's stationary value by the share
        1 - exp(-decay dt), where decay is the rate at which the load forgets its state.
        """
        times = _cell_edges(service_start, start, end)
        stationary = rates_at(times).on_fraction
        cells = rates_at(0.5 * (times[1:] + times[:-1]))
        # A renewal ends a wave's pulse, but not one of those that overlap.
        ending_renewals = cells.rate[:, layout.switched] * ~in_a_chain(cells.chained)
        decay = ending_renewals + cells.release
        forgotten = -np.expm1(-decay * np.diff(times)[:, None])
        true = _linear_recurrence(stationary[0], 1 - forgotten, forgotten * cells.on_fraction)
        intermittent = tuple(process for process in layout.processes if process.pulse_slots)
        return cls(times, true, stationary, intermittent)

    def __call__(self, t: Array, stationary: Array, at_medians: Array) -> Array:
        """(N, switches): the chance at `t`, from each row's `stationary` one and that `at_medians`.

        It is exact where those two agree, and for pulses that are short beside the changes.
        """
        true = np.column_stack([np.interp(t, self.times, column) for column in self.true.T])
        chances = []
        for process in self.processes:
            slots = process.switches
            chances.append(
                process.lagging_on_fraction(
                    true[:, slots], stationary[:, slots], at_medians[:, slots]
                )
            )
        return np.hstack(chances)

    def lag(self, start: float) -> Array:
        """(switches,): how far the two chances differ from `start` on, relative to their size."""
        true = self.true[self.times >= start]
        stationary = self.stationary[self.times >= start]
        return ratio(np.abs(true - stationary).mean(axis=0), (true + stationary).mean(axis=0) / 2)


def _cell_edges(service_start: float, start: float, end: float) -> Array:
    times = scan_times(start, end, _LEAST_CELLS)
    if start > service_start:
        even = np.linspace(0, 1, _PAST_CELLS)
        shrinking = np.geomspace(_SHORTEST_PAST_CELL, 1, _PAST_CELLS)
        past = start - np.union1d(even, shrinking) * (start - service_start)
        times = np.concatenate([past, times])
    return np.unique(times)


def _linear_recurrence(first: Array, kept: Array, added: Array) -> Array:
    """(cells + 1, switches): p[0] = `first`, and p[k + 1] = `kept`[k] p[k] + `added`[k].

    Two such steps in a row are again one such step. Each pass composes every row with the row
    `shift` before it, which doubles the steps that a row stands for. So log2(cells) passes replace
    a Python loop over the cells. `kept` and `added` are overwritten.
    """
    for shift in 2 ** np.arange(len(kept).bit_length()):
        added[shift:] = added[shift:] + kept[shift:] * added[:-shift]
        kept[shift:] = kept[shift:] * kept[:-shift]
    return np.vstack([first, kept * first + added])
