"""A clock is one way in which the state can jump: what it changes, and how often.

The outcrossing rate of jump processes is the sum over the clocks of

    (rate of jumps into the present state) * P(failed now, and safe before the jump).

So a clock looks backwards: given the state after its jump, it draws the state before. In all its
methods, `u` (N, columns) and `on` (N, switches) hold only the clock's own columns and switches.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from tvreliab.numeric.arrays import Array
from tvreliab.processes.rates import ProcessRates


@dataclass(frozen=True)
class Clock(ABC):
    """A jump of the process with the index `process`, which changes these `columns` and `switches`.

    FORM and SORM take the columns before a jump to be independent of those after it, unless the
    jump changes a switch. A kind for which that is untrue must have no clocks.
    """

    process: int
    columns: Array
    switches: Array

    # Whether a jump that changes a switch draws the other columns anew as well.
    redraws_when_switching: ClassVar[bool] = False
    # Whether a jump can bring a load. The asymptotic formulas count only those that can.
    can_add_load: ClassVar[bool] = True

    @property
    def noise_columns(self) -> Array:
        """(columns,): which of a jump's independent normal numbers each column takes."""
        return np.arange(len(self.columns))

    @abstractmethod
    def rate_into(self, rates: ProcessRates, on: Array) -> Array:
        """(N,): how often it jumps into the present state, per unit of time spent in it."""

    @abstractmethod
    def state_before(
        self, u: Array, on: Array, fresh_u: Array, fresh_on: Array
    ) -> tuple[Array, Array]:
        """u and on before the jump. The fresh ones are independent draws from the marginals."""

    @abstractmethod
    def chance_switches_kept(self, on_fraction: Array, on: Array) -> Array:
        """(N,): the chance that the jump into this state left the switches as they were."""

    def switches_changed(self, on: Array) -> Array:
        """(N, switches): those that the jump into this state may have changed."""
        return np.ones(on.shape, dtype=bool)

    @abstractmethod
    def ended_a_pulse(self, on: Array) -> Array:
        """(N,): whether the jump into this state was the end of a pulse."""


@dataclass(frozen=True)
class Redraw(Clock):
    """The redraw of regular processes. Those that are redrawn at the same times share one clock.

    Its rate is that of `process`, times `scale`.
    """

    scale: float = 1.0

    redraws_when_switching = True

    def rate_into(self, rates: ProcessRates, on: Array) -> Array:
        return rates.rate * self.scale

    def state_before(
        self, u: Array, on: Array, fresh_u: Array, fresh_on: Array
    ) -> tuple[Array, Array]:
        return fresh_u, fresh_on

    def chance_switches_kept(self, on_fraction: Array, on: Array) -> Array:
        return np.where(on, on_fraction, 1 - on_fraction).prod(axis=1)

    def ended_a_pulse(self, on: Array) -> Array:
        return np.zeros(len(on), dtype=bool)
