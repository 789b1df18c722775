"""A limit state whose `pm.Data` differ from row to row of a batch."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from tvreliab.graph.compat import Tensor
from tvreliab.graph.compiled import NO_DERIVATIVE, Compiled, with_batch
from tvreliab.graph.problem import Problem
from tvreliab.graph.program import Program
from tvreliab.numeric.arrays import Array, chunks, join, split


def rests_on(tensors: list[Tensor], data: Any) -> bool:
    return not set(ancestors(tensors)).isdisjoint(data)


class _Programs:
    """Each takes the normal inputs, time and the swept data, with a batch axis."""

    def __init__(self, compiled: Compiled, data: tuple[Tensor, ...]) -> None:
        self.symbolic = symbolic = compiled.symbolic
        self.pairs = {v: with_batch(v) for v in (*symbolic.inputs, *data)}
        self.inputs = list(self.pairs.values())
        (self.g,) = vectorize_graph(symbolic.margins, self.pairs)
        self.margin = Program(self.inputs, [self.g])

    def _of(self, tensors: list[Tensor]) -> Program:
        return Program(self.inputs, vectorize_graph(tensors, self.pairs) if tensors else [])

    @cached_property
    def gradient(self) -> Program | None:
        normals = self.inputs[: len(self.symbolic.normals)]
        try:
            slopes = pt.grad(self.g.sum(), normals, disconnected_inputs="ignore")
        except NO_DERIVATIVE:
            return None
        return Program(self.inputs, [self.g, *slopes])

    @cached_property
    def checks(self) -> Program:
        return self._of([valid for _, valid in self.symbolic.checks])

    @cached_property
    def values(self) -> tuple[dict[str, int], Program]:
        own = {
            block.name: self.symbolic.translate(block.variable) for block in self.symbolic.blocks
        }
        return {name: x.ndim for name, x in own.items()}, self._of(list(own.values()))


class Swept:
    """A problem of one failure mode and no switches, at the times `t` and the `columns` of data.

    `points` index those, one for each row of `u`.
    """

    def __init__(self, problem: Problem, t: Array, columns: Mapping[Tensor, Array]) -> None:
        compiled, key = problem.compiled, tuple(columns)
        if key not in compiled.swept:
            compiled.swept[key] = _Programs(compiled, key)
        self._programs, self.problem = compiled.swept[key], problem
        self._columns = [t, *columns.values()]
        self._margin = self._programs.margin.bind(problem.data)
        gradient = self._programs.gradient
        self._gradient = gradient and gradient.bind(problem.data)
        self.evaluations = np.zeros(len(t))

    @property
    def differentiable(self) -> bool:
        return self._gradient is not None

    def _inputs(self, u: Array, points: Array) -> list[Array]:
        return [*split(u, self.problem.compiled.input_shapes), *(x[points] for x in self._columns)]

    def g(self, u: Array, points: Array) -> Array:
        out = np.empty((len(u), 1))
        for rows in chunks(len(u), min(8192, self.problem.compiled.rows)):
            parts = self._margin(*self._inputs(u[rows], points[rows]))
            join(parts, self.problem.compiled.margin_shapes, out[rows])
        self.evaluations += np.bincount(points, minlength=len(self.evaluations))
        return out[:, 0]

    def with_gradient(self, u: Array, points: Array) -> tuple[Array, Array]:
        compiled, out = self.problem.compiled, np.empty((len(u), 1 + u.shape[1]))
        parts = self._gradient(*self._inputs(u, points))
        join(parts, [*compiled.margin_shapes, *compiled.input_shapes], out)
        self.evaluations += np.bincount(points, minlength=len(self.evaluations))
        return out[:, 0], out[:, 1:]

    def valid(self, points: Array) -> Array:
        """Whether all parameters are, at the medians."""
        inputs = self._inputs(np.zeros((len(points), self.problem.size)), points)
        valid = np.ones(len(points), dtype=bool)
        for check in self._programs.checks.bind(self.problem.data)(*inputs):
            valid &= check
        return valid

    def values(self, u: Array, points: Array) -> dict[str, Array]:
        ranks, program = self._programs.values
        parts = program.bind(self.problem.data)(*self._inputs(u, points))
        return {
            name: np.broadcast_to(x, (len(u), *np.shape(x)[np.ndim(x) - rank :]))
            for (name, rank), x in zip(ranks.items(), parts, strict=True)
        }
