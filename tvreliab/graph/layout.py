"""What the numerical code knows about a model: its variables, processes and failure modes."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.time_axis import TimeAxis
from tvreliab.processes.base import Jumping, Process, Regular, Smooth
from tvreliab.processes.rates import ProcessRates


@dataclass(frozen=True)
class Variable:
    """A named variable and its columns of u. `kind` is "R", "Q" or "S"."""

    name: str
    kind: str
    columns: slice
    shape: tuple[int, ...]


class Mode(NamedTuple):
    """One member of the series system, and the limit state that it belongs to."""

    label: str
    limit_state: str


class Rates(NamedTuple):
    """`rate` (N, processes): renewals per unit time, or omega0 for a smooth process.

    `release` (N, switches): the rate at which pulses end. `on_fraction` (N, switches). A switch
    that is `chained` can be on only if the one before it is.
    """

    rate: Array
    release: Array
    on_fraction: Array
    chained: Array

    @property
    def table(self) -> Array:
        return np.hstack([self.rate, self.release, self.on_fraction])

    def of(self, process: Process) -> ProcessRates:
        switches = process.switches
        return ProcessRates(
            self.rate[:, process.index], self.release[:, switches], self.on_fraction[:, switches]
        )

    def _given_before(self) -> Array:
        before = np.where(self.chained, np.roll(self.on_fraction, 1, axis=1), 1.0)
        return np.minimum(ratio(self.on_fraction, before), 1.0)

    def chance(self, on: Array) -> Array:
        """The probability of each row's on/off combination."""
        share = self.on_fraction
        if self.chained.any():
            share = self._given_before() * (np.roll(on, 1, axis=1) | ~self.chained)
        return np.where(on, share, 1 - share).prod(axis=1)

    def draw(self, rng: np.random.Generator) -> Array:
        """(N, switches): a combination for each row."""
        levels = rng.random(self.on_fraction.shape)
        heads = np.maximum.accumulate(np.arange(len(self.chained)) * ~self.chained)
        return np.asarray(levels[:, heads] < self.on_fraction)

    def explored(self) -> Array:
        """(switches,): chances of being on under which no likely combination is rare."""
        own, chain = self.on_fraction[0], self.chained | np.roll(self.chained, -1)
        return np.where(chain, own.clip(0.01, 0.99), 0.5 * own + 0.25)


@dataclass(frozen=True)
class Layout:
    """The columns of u run over R first, then Q, then S."""

    variables: tuple[Variable, ...]
    processes: tuple[Process, ...]
    modes: tuple[Mode, ...]
    unused: tuple[str, ...]
    g_sources: frozenset[str]  # which of "t", "R", "Q" and "S" the limit state depends on
    rate_sources: frozenset[str]  # the same for the rates
    rate_columns: tuple[int, ...] = ()  # of u, that the rates depend on
    axis: TimeAxis = field(default_factory=TimeAxis)

    @cached_property
    def size(self) -> int:
        return max((v.columns.stop for v in self.variables), default=0)

    @cached_property
    def r_size(self) -> int:
        return max((v.columns.stop for v in self.variables if v.kind == "R"), default=0)

    @cached_property
    def intermittent(self) -> tuple[Process, ...]:
        """The process of each switch."""
        return tuple(p for p in self.processes for _ in range(p.pulse_slots))

    @cached_property
    def switched(self) -> list[int]:
        """The position in `processes` of each switch's process."""
        return [process.index for process in self.intermittent]

    @property
    def switches(self) -> int:
        return len(self.intermittent)

    @property
    def time_variant(self) -> bool:
        return bool(self.processes) or "t" in self.g_sources

    @property
    def stationary(self) -> bool:
        return "t" not in self.g_sources | self.rate_sources

    @cached_property
    def regular(self) -> list[int]:
        """The positions of the processes that are redrawn at fixed times."""
        return [p.index for p in self.processes if isinstance(p, Regular)]

    @cached_property
    def jumping(self) -> list[int]:
        """The positions of those that jump at random times."""
        return [p.index for p in self.processes if isinstance(p, Jumping)]

    @cached_property
    def smooth(self) -> list[int]:
        """The positions of those that move with a finite velocity."""
        return [p.index for p in self.processes if isinstance(p, Smooth)]

    @cached_property
    def chained(self) -> Array:
        """(switches,): the lanes of overlapping pulses, but for the first of each."""
        return np.array([p.first_switch != k for k, p in enumerate(self.intermittent)], dtype=bool)

    def combinations(self) -> Array:
        """(count, switches): every state of the switches, from all on to all off."""
        own = [p for p in self.processes if p.pulse_slots]
        counts = np.array(list(product(*(range(p.pulse_slots, -1, -1) for p in own))), dtype=int)
        pulse_slots = [counts[:, [k]] > np.arange(p.pulse_slots) for k, p in enumerate(own)]
        return np.hstack([np.zeros((len(counts), 0), dtype=bool), *pulse_slots])

    def active(self, on: Array) -> Array:
        """(N, size): False in the columns of waves that are off."""
        mask = np.ones((len(on), self.size), dtype=bool)
        for process in self.processes:
            if process.pulse_slots:
                mask[:, process.columns] = on[:, process.switches]
        return mask

    def combination(self, on: Array) -> str:
        """A label for one on/off combination."""
        counts = [(p.name, int(on[p.switches].sum())) for p in self.processes]
        names = [name if n == 1 else f"{n} of {name}" for name, n in counts if n]
        return " + ".join(names) or "no intermittent load"
