"""A user's Python function as a node of the graph, with any number of batch axes.

The node only arranges its inputs as rows of numbers. The session of the running analysis (see
`calls/`) then answers them: from its cache, from a surrogate, or by calling the function.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import OutputStorageType
from pytensor.graph.traversal import toposort

from tvreliab.calls.differences import jacobian
from tvreliab.calls.function import Function
from tvreliab.calls.session import Site, current
from tvreliab.graph.compat import DifferentiableOp, Tensor, takes_batch_axes
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array, join


@takes_batch_axes
class External(DifferentiableOp):
    """The value of `function` or, with `derivative_in`, its Jacobian in the input of that index.

    `ranks` are the numbers of axes that the inputs have for one point. Any axes before those are
    the batch. A value has the shape (*batch, *function.shape), and a Jacobian has the shape of
    its input after that.
    """

    __props__ = ("function", "ranks", "derivative_in")

    def __init__(
        self, function: Function, ranks: tuple[int, ...], derivative_in: int | None = None
    ) -> None:
        self.function = function
        self.ranks = ranks
        self.derivative_in = derivative_in

    def __str__(self) -> str:
        return self.function.name

    def make_node(self, *inputs: object) -> Apply:
        """Every input gets the same number of batch axes."""
        ranked = [(as_float(x), rank) for x, rank in zip(inputs, self.ranks, strict=True)]
        batch_ndim = max(x.ndim - rank for x, rank in ranked)
        tensors = [pt.atleast_Nd(x, n=batch_ndim + rank) for x, rank in ranked]
        batch = [
            1 if all(x.type.shape[axis] == 1 for x in tensors) else None
            for axis in range(batch_ndim)
        ]
        shape = (*batch, *self.function.shape)
        if self.derivative_in is not None:
            shape += tensors[self.derivative_in].type.shape[batch_ndim:]
        return Apply(self, tensors, [pt.tensor(shape=shape, dtype="float64")])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: OutputStorageType) -> None:
        """Each point of the batch becomes one row, which holds all its inputs side by side."""
        batch_ndim = inputs[0].ndim - self.ranks[0]
        batch = np.broadcast_shapes(*(x.shape[:batch_ndim] for x in inputs))
        site = Site(self.function, tuple(x.shape[batch_ndim:] for x in inputs))
        column_edges = np.cumsum([0, *map(prod, site.shapes)])
        points = np.empty((*batch, column_edges[-1]))
        join(list(inputs), list(site.shapes), points)
        rows = points.reshape(-1, column_edges[-1])
        shape = (*batch, *self.function.shape)
        index = self.derivative_in
        if index is None:
            outputs[0][0] = current().values(site, rows).reshape(shape)
        else:
            columns = slice(column_edges[index], column_edges[index + 1])
            derivatives = jacobian(current(), site, rows, columns)
            outputs[0][0] = derivatives.reshape((*shape, *site.shapes[index]))

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False  # compiling a graph must not start a costly run

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        """For each input, the sum over the function's results of cotangent * Jacobian."""
        if self.derivative_in is not None:
            raise NotImplementedError("An external function has no second derivative.")
        batch_ndim = inputs[0].ndim - self.ranks[0]
        result_axes = tuple(range(batch_ndim, output.ndim))
        products = []
        for index, (x, rank) in enumerate(zip(inputs, self.ranks, strict=True)):
            weight = pt.shape_padright(cotangent, rank)
            derivative = External(self.function, self.ranks, index)(*inputs)
            # A result that g does not use may have no derivative, and 0 * NaN is NaN.
            terms = pt.switch(pt.eq(weight, 0), 0.0, weight * derivative)
            broadcast_axes = tuple(axis for axis in range(batch_ndim) if x.type.shape[axis] == 1)
            products.append(terms.sum(axis=result_axes).sum(axis=broadcast_axes, keepdims=True))
        return products


def external_calls(tensors: Sequence[Variable]) -> list[Apply[External]]:
    """The nodes under `tensors` that call an external function, each after those that it uses."""
    return [node for node in toposort(tensors) if isinstance(node.op, External)]


def externals_in(tensors: Sequence[Variable]) -> list[Function]:
    """The external functions under `tensors`, each once."""
    return list(dict.fromkeys(node.op.function for node in external_calls(tensors)))
