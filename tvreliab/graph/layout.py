"""What the numerical code knows about a model: its variables, processes and failure modes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array


@dataclass(frozen=True)
class Variable:
    """A named variable and its columns of u. `kind` is "R", "Q" or "S"."""

    name: str
    kind: str
    columns: slice
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Process:
    """How some columns of u move in time. `switch` is an intermittent wave's column of `on`."""

    name: str
    motion: Literal["regular", "poisson", "smooth"]
    columns: slice
    switch: int | None = None


class Mode(NamedTuple):
    """One member of the series system, and the limit state that it belongs to."""

    label: str
    limit_state: str


class Rates(NamedTuple):
    """`rate` (N, processes): renewals per unit time, or omega0 for a smooth process.

    `release` (N, switches): the rate at which pulses end. `on_fraction` (N, switches).
    """

    rate: Array
    release: Array
    on_fraction: Array

    def chance(self, on: Array) -> Array:
        """The probability of each row's on/off combination."""
        return np.where(on, self.on_fraction, 1 - self.on_fraction).prod(axis=1)


@dataclass(frozen=True)
class Layout:
    """The columns of u run over R first, then Q, then S."""

    variables: tuple[Variable, ...]
    processes: tuple[Process, ...]
    modes: tuple[Mode, ...]
    unused: tuple[str, ...]
    g_sources: frozenset[str]  # which of "t", "R", "Q" and "S" the limit state depends on
    rate_sources: frozenset[str]  # the same for the rates

    @cached_property
    def size(self) -> int:
        return max((v.columns.stop for v in self.variables), default=0)

    @cached_property
    def r_size(self) -> int:
        return max((v.columns.stop for v in self.variables if v.kind == "R"), default=0)

    @cached_property
    def intermittent(self) -> tuple[Process, ...]:
        return tuple(p for p in self.processes if p.switch is not None)

    @cached_property
    def switched(self) -> list[int]:
        """The position in `processes` of each intermittent wave."""
        return [self.processes.index(wave) for wave in self.intermittent]

    @property
    def switches(self) -> int:
        return len(self.intermittent)

    @property
    def time_variant(self) -> bool:
        return bool(self.processes) or "t" in self.g_sources

    @property
    def stationary(self) -> bool:
        return "t" not in self.g_sources | self.rate_sources

    def indices(self, motion: str) -> list[int]:
        """The positions in `processes` of those that move in this way."""
        return [i for i, p in enumerate(self.processes) if p.motion == motion]

    @cached_property
    def smooth_columns(self) -> Array:
        """The column of u of each smooth process."""
        return np.array([self.processes[i].columns.start for i in self.indices("smooth")], int)

    def active(self, on: Array) -> Array:
        """(N, size): False in the columns of waves that are off."""
        mask = np.ones((len(on), self.size), dtype=bool)
        for wave in self.intermittent:
            mask[:, wave.columns] = on[:, wave.switch, None]
        return mask

    def combination(self, on: Array) -> str:
        """A label for one on/off combination."""
        names = [wave.name for wave, state in zip(self.intermittent, on, strict=True) if state]
        return " + ".join(names) or "no intermittent load"
