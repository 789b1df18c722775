"""A limit state whose `pm.Data` differ from row to row of a batch.

An ordinary program fixes the `pm.Data` when it is bound. Here the swept ones are further batched
inputs, so FORM can search at all the points of a sweep's grid in one batch.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from tvreliab.graph.compat import Tensor
from tvreliab.graph.expressions import NO_DERIVATIVE, gradients, vectorized, with_batch
from tvreliab.graph.problem import Problem
from tvreliab.graph.program import Program, with_rows
from tvreliab.graph.symbolic import Symbolic
from tvreliab.numeric.arrays import Array, chunks, join, split

_Data = TypeVar("_Data", bound=Variable)

_MAX_ROWS = 8192  # in one call: enough to hide Python's cost per step, and few enough for the cache


def rests_on(tensors: Sequence[Variable], data: Iterable[Variable]) -> bool:
    """Whether any of `tensors` depends on any of `data`."""
    return not set(ancestors(tensors)).isdisjoint(data)


class SweptPrograms:
    """Each program takes the normal inputs, the time and the swept `data`, with a batch axis."""

    def __init__(self, symbolic: Symbolic, data: tuple[Variable, ...]) -> None:
        self._symbolic = symbolic
        self._batched_inputs = {x: with_batch(x) for x in (*symbolic.inputs, *data)}
        self._inputs = list(self._batched_inputs.values())
        (self._g,) = vectorized(symbolic.margins, self._batched_inputs)
        self.margin = Program(self._inputs, [self._g])

    def _program_of(self, tensors: list[Tensor]) -> Program:
        return Program(self._inputs, vectorized(tensors, self._batched_inputs))

    @cached_property
    def gradient(self) -> Program | None:
        """It gives g, then its derivative in each normal input. None if there is no derivative."""
        normals = self._inputs[: len(self._symbolic.normals)]
        try:
            by_normals = gradients(self._g.sum(), normals)
        except NO_DERIVATIVE:
            return None
        return Program(self._inputs, [self._g, *by_normals])

    @cached_property
    def checks(self) -> Program:
        """Whether the parameters of each variable are valid."""
        return self._program_of([valid for _, valid in self._symbolic.checks])

    @cached_property
    def values(self) -> tuple[dict[str, int], Program]:
        """Each variable's number of axes by name, and the program of their values."""
        symbolic = self._symbolic
        named = {block.name: symbolic.translate(block.variable) for block in symbolic.blocks}
        ranks = {name: value.ndim for name, value in named.items()}
        return ranks, self._program_of(list(named.values()))


class Swept:
    """A problem of one failure mode and no switches, at each point of a grid.

    `t` and each of the `columns` of data have one row for each point of the grid. In the methods,
    `u` is (N, size), and `points` (N,) says which point of the grid each row of `u` belongs to.
    `evaluations` counts the evaluations of g for each point of the grid.
    """

    def __init__(self, problem: Problem, t: Array, columns: Mapping[_Data, Array]) -> None:
        compiled = problem.compiled
        swept_data = tuple(columns)
        if swept_data not in compiled.swept:
            compiled.swept[swept_data] = SweptPrograms(compiled.symbolic, swept_data)
        self.problem = problem
        self.evaluations = np.zeros(len(t))
        self._programs: SweptPrograms = compiled.swept[swept_data]
        self._columns = [t, *columns.values()]
        self._margin = self._programs.margin.bind(problem.data)
        gradient = self._programs.gradient
        self._gradient = None if gradient is None else gradient.bind(problem.data)

    @property
    def differentiable(self) -> bool:
        return self._gradient is not None

    def _inputs(self, u: Array, points: Array) -> list[Array]:
        normals = split(u, self.problem.compiled.input_shapes)
        return [*normals, *(column[points] for column in self._columns)]

    def _count(self, points: Array) -> None:
        self.evaluations += np.bincount(points, minlength=len(self.evaluations))

    def g(self, u: Array, points: Array) -> Array:
        """(N,)."""
        compiled = self.problem.compiled
        margins = np.empty((len(u), 1))
        for rows in chunks(len(u), min(_MAX_ROWS, compiled.rows)):
            parts = self._margin(*self._inputs(u[rows], points[rows]))
            join(parts, compiled.margin_shapes, margins[rows])
        self._count(points)
        return margins[:, 0]

    def with_gradient(self, u: Array, points: Array) -> tuple[Array, Array]:
        """g (N,) and its gradient in u (N, size). The problem must be `differentiable`."""
        assert self._gradient is not None
        compiled = self.problem.compiled
        g_and_gradient = np.empty((len(u), 1 + u.shape[1]))
        parts = self._gradient(*self._inputs(u, points))
        join(parts, [*compiled.margin_shapes, *compiled.input_shapes], g_and_gradient)
        self._count(points)
        return g_and_gradient[:, 0], g_and_gradient[:, 1:]

    def valid(self, points: Array) -> Array:
        """(N,): whether all parameters are valid, with every variable at its median."""
        inputs = self._inputs(np.zeros((len(points), self.problem.size)), points)
        valid = np.ones(len(points), dtype=bool)
        for holds in self._programs.checks.bind(self.problem.data)(*inputs):
            valid &= holds
        return valid

    def values(self, u: Array, points: Array) -> dict[str, Array]:
        """Each variable's values (N, ...), by name."""
        ranks, program = self._programs.values
        parts = program.bind(self.problem.data)(*self._inputs(u, points))
        return {
            name: with_rows(value, len(u), rank)
            for (name, rank), value in zip(ranks.items(), parts, strict=True)
        }
