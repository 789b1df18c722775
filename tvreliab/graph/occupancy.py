"""The chance that an intermittent wave is on, where its rates change in time.

That chance follows p' = rate (1 - p) - release p, and so lags behind its stationary value
rate / (rate + release): a pulse can outlast the season that started it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvreliab.graph.layout import Layout, Rates
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.processes.base import Process

_STEPS = 16411


@dataclass(frozen=True)
class Occupancy:
    """(times, switches), at the median of each variable: the true and the stationary chance."""

    times: Array
    true: Array
    stationary: Array
    processes: tuple[Process, ...]  # the intermittent ones

    @classmethod
    def of(
        cls,
        rates_at: Callable[[Array], Rates],
        layout: Layout,
        service_start: float,
        start: float,
        end: float,
    ) -> "Occupancy":
        """Stationary at the start of service, or at `start` if that is earlier."""
        times = np.linspace(start, end, _STEPS + 1)
        if start > service_start:  # the recent past matters most
            past = np.union1d(np.linspace(0, 1, 4000), np.geomspace(1e-9, 1, 4000))
            times = np.concatenate([start - past * (start - service_start), times])
        times = np.unique(times)
        stationary = rates_at(times).on_fraction
        cells = rates_at(0.5 * (times[1:] + times[:-1]))
        # A renewal ends a wave's pulse, but not one of those that overlap.
        ending = cells.rate[:, layout.switched] * ~(cells.chained | np.roll(cells.chained, -1))
        forgotten = -np.expm1(-(ending + cells.release) * np.diff(times)[:, None])
        # Each cell maps p to kept * p + added. Doubling composes them all without a long loop.
        kept, added = 1 - forgotten, forgotten * cells.on_fraction
        for shift in 2 ** np.arange(len(kept).bit_length()):
            added[shift:] = added[shift:] + kept[shift:] * added[:-shift]
            kept[shift:] = kept[shift:] * kept[:-shift]
        true = np.vstack([stationary[:1], kept * stationary[0] + added])
        return cls(times, true, stationary, tuple(p for p in layout.processes if p.pulse_slots))

    def __call__(self, t: Array, own: Array, median: Array) -> Array:
        """The chance at `t`, given the stationary one of each row and at the medians.

        It is exact where those agree, and for pulses that are short beside the changes.
        """
        true = np.column_stack([np.interp(t, self.times, column) for column in self.true.T])
        return np.hstack(
            [
                p.lagging_on_fraction(
                    true[:, p.switches], own[:, p.switches], median[:, p.switches]
                )
                for p in self.processes
            ]
        )

    def lag(self, start: float) -> Array:
        """(switches,): how far the two chances differ from `start` on, relative to their size."""
        true, stationary = (x[self.times >= start] for x in (self.true, self.stationary))
        return ratio(np.abs(true - stationary).mean(axis=0), (true + stationary).mean(axis=0) / 2)
