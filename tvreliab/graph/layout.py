"""What the numerical code knows about a model: its variables, processes and failure modes.

The state of a model at an instant is a vector u of independent standard normals, and some on/off
switches. Each variable or process has its own columns of u, and one of Rackwitz's three classes:

- R is drawn once for the whole life, like a strength;
- Q is a slow sequence, like a sea state, which may set the parameters of the next class;
- S is a load that jumps or moves quickly.

An intermittent load has one switch. A load whose pulses overlap has a *chain* of switches, one for
each pulse slot, of which the first k are on when k pulses are.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.time_axis import TimeAxis
from tvreliab.processes.base import Jumping, Process, Regular, Smooth
from tvreliab.processes.rates import ProcessRates

VariableClass: TypeAlias = Literal["R", "Q", "S"]

# A sampler that explores must see every switch both on and off. A single switch's chance is moved
# halfway to even odds. A long chain would then be mostly in states that never occur, so its chances
# are only kept this far from 0 and 1.
_LEAST_EXPLORED_CHANCE = 0.01


@dataclass(frozen=True)
class Variable:
    """A named variable or process, with its columns of u and the `shape` that those have."""

    name: str
    variable_class: VariableClass
    columns: slice
    shape: tuple[int, ...]


class Mode(NamedTuple):
    """One member of the series system, and the limit state that it belongs to."""

    label: str
    limit_state: str


def in_a_chain(chained: Array) -> Array:
    """(switches,): those that belong to overlapping pulses, including the first of each chain."""
    return chained | np.roll(chained, -1)


class Rates(NamedTuple):
    """The timing of all the processes, in a batch of N states.

    Attributes
    ----------
    rate
        (N, processes): renewals in a unit of time, or omega0 for a smooth process.
    release
        (N, switches): the rate at which a pulse ends.
    on_fraction
        (N, switches): the chance of being on.
    chained
        (switches,): whether a switch can be on only if the one before it is.
    """

    rate: Array
    release: Array
    on_fraction: Array
    chained: Array

    @property
    def table(self) -> Array:
        """(N, processes + 2 switches): the three arrays side by side."""
        return np.hstack([self.rate, self.release, self.on_fraction])

    def take(self, rows: Array) -> "Rates":
        return Rates(self.rate[rows], self.release[rows], self.on_fraction[rows], self.chained)

    def of(self, process: Process) -> ProcessRates:
        """The columns of one process."""
        switches = process.switches
        return ProcessRates(
            self.rate[:, process.index], self.release[:, switches], self.on_fraction[:, switches]
        )

    def chance(self, on: Array) -> Array:
        """(N,): the probability of each row's on/off combination.

        Different loads are independent. Within a chain, switch k is on with the chance
        p[k] / p[k - 1] if the one before it is on, and never otherwise.
        """
        chance_on = self.on_fraction
        if self.chained.any():
            chance_before = np.where(self.chained, np.roll(chance_on, 1, axis=1), 1.0)
            can_be_on = np.roll(on, 1, axis=1) | ~self.chained
            chance_on = np.where(can_be_on, np.minimum(ratio(chance_on, chance_before), 1.0), 0.0)
        return np.where(on, chance_on, 1 - chance_on).prod(axis=1)

    def draw(self, rng: np.random.Generator) -> Array:
        """(N, switches): a random combination for each row.

        The chances fall along a chain, so its switches stay in order by sharing one uniform number.
        """
        uniforms = rng.random(self.on_fraction.shape)
        positions = np.arange(len(self.chained))
        first_of_chain = np.maximum.accumulate(np.where(self.chained, 0, positions))
        return np.asarray(uniforms[:, first_of_chain] < self.on_fraction)

    def explored(self) -> Array:
        """(switches,): chances of being on for a sampler's first proposal, from the first row."""
        chance_on = self.on_fraction[0]
        clipped = chance_on.clip(_LEAST_EXPLORED_CHANCE, 1 - _LEAST_EXPLORED_CHANCE)
        halfway_to_even = (chance_on + 0.5) / 2
        return np.where(in_a_chain(self.chained), clipped, halfway_to_even)


@dataclass(frozen=True)
class Layout:
    """What the columns of u, the switches and the margins of a problem stand for.

    Attributes
    ----------
    variables
        Every variable and process that has columns, in their order: R first, then Q, then S.
    processes
        Those that change in time, in the same order. The switches follow that order too.
    modes
        The members of the series system, one for each column of the margins.
    unused
        The names of the model's variables that have no columns, because nothing here needs them.
    g_sources, rate_sources
        Which of "t", "R", "Q" and "S" the limit state depends on, and the processes' parameters.
    rate_columns
        The columns of u that the rates depend on.
    axis
        The unit of time, and the start of service.
    """

    variables: tuple[Variable, ...]
    processes: tuple[Process, ...]
    modes: tuple[Mode, ...]
    unused: tuple[str, ...]
    g_sources: frozenset[str]
    rate_sources: frozenset[str]
    rate_columns: tuple[int, ...] = ()
    axis: TimeAxis = field(default_factory=TimeAxis)

    # The columns of u

    @cached_property
    def size(self) -> int:
        return max((variable.columns.stop for variable in self.variables), default=0)

    @cached_property
    def r_size(self) -> int:
        """The number of columns of class R, which come first."""
        drawn_once = [variable for variable in self.variables if variable.variable_class == "R"]
        return max((variable.columns.stop for variable in drawn_once), default=0)

    # How the model changes in time

    @property
    def time_variant(self) -> bool:
        """Whether g can change along a history."""
        return bool(self.processes) or "t" in self.g_sources

    @property
    def stationary(self) -> bool:
        """Whether neither g nor a process's parameters depend on time itself."""
        return "t" not in self.g_sources | self.rate_sources

    @cached_property
    def regular(self) -> list[int]:
        """The positions of the processes that are redrawn at fixed times."""
        return [process.index for process in self.processes if isinstance(process, Regular)]

    @cached_property
    def jumping(self) -> list[int]:
        """The positions of the processes that jump at random times."""
        return [process.index for process in self.processes if isinstance(process, Jumping)]

    @cached_property
    def smooth(self) -> list[int]:
        """The positions of the processes that move with a finite velocity."""
        return [process.index for process in self.processes if isinstance(process, Smooth)]

    # The switches

    @cached_property
    def intermittent(self) -> tuple[Process, ...]:
        """The process of each switch."""
        return tuple(process for process in self.processes for _ in range(process.pulse_slots))

    @cached_property
    def switched(self) -> list[int]:
        """The position in `processes` of each switch's process."""
        return [process.index for process in self.intermittent]

    @property
    def switches(self) -> int:
        return len(self.intermittent)

    @cached_property
    def chained(self) -> Array:
        """(switches,): whether each can be on only if the one before it is."""
        flags = [switch != process.first_switch for switch, process in enumerate(self.intermittent)]
        return np.array(flags, dtype=bool)

    def combinations(self) -> Array:
        """(count, switches): every possible state of the switches, from all on to all off."""
        loads = [process for process in self.processes if process.pulse_slots]
        falling_counts = [range(load.pulse_slots, -1, -1) for load in loads]
        pulse_counts = np.array(list(product(*falling_counts)), dtype=int)  # (count, loads)
        on = np.empty((len(pulse_counts), self.switches), dtype=bool)
        for k, load in enumerate(loads):
            on[:, load.switches] = pulse_counts[:, [k]] > np.arange(load.pulse_slots)
        return on

    def active(self, on: Array) -> Array:
        """(N, size): False in the columns of the pulses that are off, on which g cannot depend."""
        is_active = np.ones((len(on), self.size), dtype=bool)
        for process in self.processes:
            if process.pulse_slots:
                is_active[:, process.columns] = on[:, process.switches]
        return is_active

    def combination(self, on: Array) -> str:
        """A label for one on/off combination (switches,), such as "wind + 2 of lorries"."""
        labels = []
        for process in self.processes:
            pulses = int(on[process.switches].sum())
            if pulses:
                labels.append(process.name if pulses == 1 else f"{pulses} of {process.name}")
        return " + ".join(labels) or "no intermittent load"
