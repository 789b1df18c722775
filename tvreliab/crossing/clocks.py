"""The kinds of jump: what each one changes, how often it comes, and the state before it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from tvreliab.graph.layout import Layout, Rates
from tvreliab.numeric.arrays import Array
from tvreliab.period.exposure import arrival_rates, pulse_rates, redraws
from tvreliab.period.search import SearchedPeriod


class Clock(NamedTuple):
    """The `columns` of u and the `switches` that jump together.

    A "renewal" is a wave's; a "redraw" comes at fixed times, and `scale` corrects its mean rate;
    at an "arrival" or a "departure", one of several overlapping pulses begins or ends.
    """

    kind: Literal["renewal", "redraw", "arrival", "departure"]
    process: int
    columns: Array
    switches: Array
    scale: float = 1.0


def _redraws(period: SearchedPeriod, counted: bool) -> list[Clock]:
    """A sequence is also redrawn with each one whose interval is a multiple of its own."""
    layout = period.problem.layout
    rates = period.problem.rates(np.zeros((1, layout.size)), period.start).rate[0]
    regular = sorted(layout.indices("regular"), key=lambda i: rates[i])
    clocks: list[tuple[Clock, list[int]]] = []
    for i in regular:
        ratios = [(j, rates[j] / rates[i]) for j in sorted(regular)]
        members = [j for j, x in ratios if x < 1e8 and abs(x - round(x)) < 1e-9 * x]
        if any(own == members for _, own in clocks):
            continue
        rate = rates[i]
        if counted:
            rate = len(redraws(period.problem, rate, period.start, period.end)) / period.span
        rate -= sum(c.scale * rates[c.process] for c, own in clocks if i in own)
        columns = np.concatenate([np.r_[layout.processes[j].columns] for j in members])
        switches = np.concatenate([np.r_[layout.processes[j].switches] for j in members])
        clocks.append((Clock("redraw", i, columns, switches, max(rate, 0.0) / rates[i]), members))
    return [clock for clock, _ in clocks]


@dataclass(frozen=True)
class Clocks:
    """`fixed` leading columns of u are held, and the masks leave them out.

    `slowest` is the index of the redraw that comes least often, or -1 if there is none.
    """

    layout: Layout
    fixed: int
    each: list[Clock]
    slowest: int

    @classmethod
    def of(cls, period: SearchedPeriod, fixed: int, counted: bool) -> "Clocks":
        """With `counted`, regular redraws are those within the period."""
        layout, each = period.problem.layout, _redraws(period, counted)
        slowest = each[0] if each else None
        for i, process in enumerate(layout.processes):
            own = i, np.r_[process.columns], np.r_[process.switches]
            if process.motion == "poisson":
                each.append(Clock("renewal", *own))
            elif process.motion == "pulses":
                each += [Clock("arrival", *own), Clock("departure", *own)]
        each.sort(key=lambda clock: clock.process)
        place = next((k for k, clock in enumerate(each) if clock is slowest), -1)
        return cls(layout, fixed, each, place)

    def __len__(self) -> int:
        return len(self.each)

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array]:
        kinds = np.array([clock.kind for clock in self.each])
        columns = np.zeros((len(self), self.layout.size - self.fixed), dtype=bool)
        switches = np.zeros((len(self), self.layout.switches), dtype=bool)
        for k, clock in enumerate(self.each):
            columns[k, clock.columns - self.fixed] = clock.kind != "arrival"
            switches[k, clock.switches] = True
        return kinds, columns, switches

    @cached_property
    def places(self) -> tuple[Array, Array]:
        """Which of a row's random numbers each column takes, and each switch. Clocks share them."""
        size, switches = self.layout.size - self.fixed, self.layout.switches
        columns, thrown = np.zeros(size, dtype=int), np.zeros(switches, dtype=int)
        regular = [clock for clock in self.each if clock.kind == "redraw"]
        for clock in self.each:
            columns[clock.columns - self.fixed] = np.arange(len(clock.columns)) * (
                clock.kind == "renewal"
            )
        if regular:
            own = np.unique(np.concatenate([clock.columns for clock in regular])) - self.fixed
            columns[own] = np.arange(len(own))
            own = np.unique(np.concatenate([clock.switches for clock in regular]))
            thrown[own] = np.arange(len(own))
        return columns, thrown

    def arrivals(self, rates: Rates, on: Array) -> Array:
        """(N, clocks): the rate at which each clock jumps into the present state."""
        arrivals = arrival_rates(self.layout, rates, on)[:, [c.process for c in self.each]]
        for k, clock in enumerate(self.each):
            if clock.kind in ("arrival", "departure"):
                both = pulse_rates(self.layout, clock.process, rates, on)
                arrivals[:, k] = both[clock.kind == "departure"]
        return np.asarray(arrivals * [clock.scale for clock in self.each])

    def _shifted(self, on: Array) -> tuple[Array, Array]:
        """The switches with one overlapping pulse less of each process, and with one more."""
        chained = self.layout.chained
        return np.roll(on & chained, -1, axis=1), np.roll(on, 1, axis=1) | ~chained

    def before(
        self, clock: Array, v: Array, on: Array, fresh: Array, lit: Array
    ) -> tuple[Array, Array]:
        """The state before each row's `clock` jumped. `fresh` and `lit` are independent draws."""
        kinds, redrawn, thrown = (table[clock] for table in self._tables)
        earlier = lit | (~on & (kinds == "renewal")[:, None])
        if self.layout.chained.any():
            fewer, more = self._shifted(on)
            leaving = (kinds == "departure")[:, None]
            earlier = np.where(
                (kinds == "arrival")[:, None], fewer, np.where(leaving, more, earlier)
            )
            redrawn = redrawn & ~(leaving & self.layout.active(on)[:, self.fixed :])
        return np.where(redrawn, fresh, v), np.where(thrown, earlier, on)

    def kept(self, rates: Rates, on: Array) -> Array:
        """(N, clocks): the chance that a jump into this state left the switches as they were."""
        same = np.where(on, rates.on_fraction, 1 - rates.on_fraction)
        kept = np.ones((len(on), len(self)))
        for k, clock in enumerate(self.each):
            own = same if clock.kind == "redraw" else same * on * (clock.kind == "renewal")
            kept[:, k] = own[:, clock.switches].prod(axis=1)
        return kept

    def thrown(self, k: int, on: Array) -> Array:
        """(N, switches): those that the clock may have changed."""
        clock, (fewer, more) = self.each[k], self._shifted(on)
        changed = {"arrival": fewer != on, "departure": more != on}.get(clock.kind, on | ~on)
        return np.asarray(changed & self._tables[2][k])
