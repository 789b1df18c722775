"""Functions of the time-invariant variables R alone, on batches of points.

They are the terms of the log likelihood, the margins of inequality evidence, and the values of
named variables. A batch `r` is (N, r_size), in the normal space of the prior. Each element of each
expression is one *entry* of the result, so a batch gives (N, entries).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, chunks, join, split

if TYPE_CHECKING:  # the numerical code imports this module, and has no need of PyTensor
    from tvreliab.graph.program import BoundProgram, DataValues, Program

# The step of a central difference in normal space, where every column has the scale of one. It is
# near the cube root of a float's precision, at which truncation and rounding errors balance.
_STEP = 1e-6

# A chunk of points computes about this many values (a megabyte), to stay in the processor's cache.
# A point counts as at least a few values, for the temporaries of even the simplest expression.
_VALUES_PER_CHUNK = 2**17
_LEAST_VALUES_PER_POINT = 16


class CompiledFunctions(NamedTuple):
    """Some named expressions of R, compiled but not yet given the values of their `pm.Data`."""

    names: list[str]
    shapes: list[tuple[int, ...]]  # of each expression, for one point
    reach: list[Array]  # for each expression, (r_size,): the columns of R that it depends on
    input_shapes: list[tuple[int, ...]]  # of the normal inputs into which a point is cut
    work: int  # about how many values one point takes to compute
    values: "Program"  # (*inputs) -> the expressions
    # It builds (*inputs, *weights) -> the gradient of the weighted sum, or gives None if it cannot.
    gradient: "Callable[[], Program | None]"


@dataclass(frozen=True)
class Functions:
    """Compiled expressions of R together with the values of their `pm.Data`."""

    table: CompiledFunctions
    data: "DataValues"

    @cached_property
    def owner(self) -> Array:
        """(entries,): the index of the expression that each entry belongs to."""
        sizes = np.array([prod(shape) for shape in self.table.shapes], dtype=int)
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def _values(self) -> "BoundProgram":
        return self.table.values.bind(self.data)

    @cached_property
    def _gradient(self) -> "BoundProgram | None":
        program = self.table.gradient()
        return None if program is None else program.bind(self.data)

    def data_values(self) -> list[Array]:
        """The values of the `pm.Data` that the entries depend on."""
        return [np.asarray(self.data[shared]) for shared in self.table.values.shared]

    def _chunks(self, r: Array) -> Iterator[slice]:
        values_per_point = max(self.table.work, r.shape[1], _LEAST_VALUES_PER_POINT)
        return chunks(len(r), _VALUES_PER_CHUNK // values_per_point)

    def __call__(self, r: Array) -> Array:
        """(N, entries)."""
        entries = np.empty((len(r), len(self.owner)))
        if len(self.owner) == 0:
            return entries
        for rows in self._chunks(r):
            parts = self._values(*split(r[rows], self.table.input_shapes))
            join(parts, self.table.shapes, entries[rows])
        return entries

    def by_name(self, r: Array) -> dict[str, Array]:
        """Each expression, as (N, *its shape)."""
        return dict(zip(self.table.names, split(self(r), self.table.shapes), strict=True))

    def gradient(self, r: Array, chosen: Array, columns: Array) -> Array:
        """(N, len(columns)): the gradient of the sum of the `chosen` entries, in these columns.

        `chosen` is a mask of (N, entries) or (1, entries). Differences stand in for a row whose
        exact gradient is missing or not finite. What is still not finite then counts as zero.
        """
        chosen = np.broadcast_to(chosen, (len(r), len(self.owner)))
        gradient = self._exact_gradient(r, chosen)[:, columns]
        rows = np.flatnonzero(~np.isfinite(gradient).all(axis=1))
        if len(rows):
            for index, column in enumerate(columns):
                gradient[rows, index] = self._central_difference(r[rows], chosen[rows], column)
        return np.where(np.isfinite(gradient), gradient, 0.0)

    def _exact_gradient(self, r: Array, chosen: Array) -> Array:
        """(N, r_size), which is all NaN if PyTensor has no derivative."""
        gradient = np.full(r.shape, np.nan)
        if self._gradient is None:
            return gradient
        for rows in self._chunks(r):
            weights = split(chosen[rows].astype(float), self.table.shapes)
            parts = self._gradient(*split(r[rows], self.table.input_shapes), *weights)
            join(parts, self.table.input_shapes, gradient[rows])
        return gradient

    def _central_difference(self, r: Array, chosen: Array, column: int) -> Array:
        step = np.zeros(r.shape[1])
        step[column] = _STEP
        change = np.where(chosen, self(r + step) - self(r - step), 0.0)
        return change.sum(axis=1) / (2 * _STEP)
