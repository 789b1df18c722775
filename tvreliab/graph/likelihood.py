"""Functions of R alone, in the prior's normal space: the likelihood, its walls, named values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, chunks, join, split

_STEP = 1e-6


class Table(NamedTuple):
    """Compiled expressions. `reach` marks the columns of R that each one rests on.

    `work` is about how many values one point takes to compute. `gradient` builds a program of
    (inputs, weights), or gives None.
    """

    names: list[str]
    shapes: list[tuple[int, ...]]
    reach: list[Array]
    input_shapes: list[tuple[int, ...]]
    work: int
    values: Any
    gradient: Callable[[], Any]


@dataclass(frozen=True)
class Functions:
    """A table with its `pm.Data` values. Each element of each expression is one entry."""

    table: Table
    data: Mapping[Any, Array]

    @cached_property
    def owner(self) -> Array:
        """(entries,): the index of each one's expression."""
        sizes = np.array([np.prod(shape) for shape in self.table.shapes], dtype=int)
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def _values(self) -> Any:
        return self.table.values.bind(self.data)

    @cached_property
    def _gradient(self) -> Any:
        program = self.table.gradient()
        return None if program is None else program.bind(self.data)

    def data_values(self) -> list[Array]:
        """The `pm.Data` that the entries depend on."""
        return [np.asarray(self.data[s]) for s in self.table.values.shared]

    def _chunks(self, r: Array) -> Any:
        return chunks(len(r), 2**17 // max(self.table.work, r.shape[1], 16))

    def __call__(self, r: Array) -> Array:
        """(N, entries)."""
        out = np.empty((len(r), len(self.owner)))
        for rows in self._chunks(r) if len(self.owner) else ():
            parts = self._values(*split(r[rows], self.table.input_shapes))
            join(parts, self.table.shapes, out[rows])
        return out

    def by_name(self, r: Array) -> dict[str, Array]:
        return dict(zip(self.table.names, split(self(r), self.table.shapes), strict=True))

    def gradient(self, r: Array, chosen: Array, columns: Array) -> Array:
        """(N, len(columns)): the gradient of the sum of the `chosen` (N or 1, entries)."""
        table, out = self.table, np.full(r.shape, np.nan)
        chosen = np.broadcast_to(chosen, (len(r), len(self.owner)))
        for rows in self._chunks(r) if self._gradient else ():
            weights = split(chosen[rows].astype(float), table.shapes)
            parts = self._gradient(*split(r[rows], table.input_shapes), *weights)
            join(parts, table.input_shapes, out[rows])
        out = out[:, columns]
        bad = np.flatnonzero(~np.isfinite(out).all(axis=1))
        for k, column in enumerate(columns if len(bad) else ()):
            step = _STEP * (np.arange(r.shape[1]) == column)
            change = np.where(chosen[bad], self(r[bad] + step) - self(r[bad] - step), 0.0)
            out[bad, k] = change.sum(axis=1) / (2 * _STEP)
        return np.where(np.isfinite(out), out, 0.0)
