"""A user's Python function as a node of the graph, with any number of batch axes."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import toposort

from tvreliab.calls.differences import jacobian
from tvreliab.calls.function import Function
from tvreliab.calls.session import Site, current
from tvreliab.graph.compat import DifferentiableOp, Tensor
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array, join


class External(DifferentiableOp):
    """The function's value or, `by` an input, its derivative. `ranks` are the inputs' own."""

    __props__ = ("function", "ranks", "by")

    def __init__(self, function: Function, ranks: tuple[int, ...], by: int | None = None) -> None:
        self.function, self.ranks, self.by = function, ranks, by

    def __str__(self) -> str:
        return self.function.name

    def make_node(self, *inputs: Any) -> Any:
        pairs = [(as_float(x), rank) for x, rank in zip(inputs, self.ranks, strict=True)]
        depth = max(x.ndim - rank for x, rank in pairs)
        tensors = [pt.atleast_Nd(x, n=depth + rank) for x, rank in pairs]
        batch = [1 if all(x.type.shape[k] == 1 for x in tensors) else None for k in range(depth)]
        own = () if self.by is None else tensors[self.by].type.shape[depth:]
        return Apply(
            self, tensors, [pt.tensor(shape=(*batch, *self.function.shape, *own), dtype="float64")]
        )

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        depth = inputs[0].ndim - self.ranks[0]
        batch = np.broadcast_shapes(*(x.shape[:depth] for x in inputs))
        site = Site(self.function, tuple(x.shape[depth:] for x in inputs))
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in site.shapes)])
        table = np.empty((*batch, ends[-1]))
        join(inputs, list(site.shapes), table)
        rows, shape = table.reshape(-1, ends[-1]), (*batch, *self.function.shape)
        if self.by is None:
            outputs[0][0] = current().values(site, rows).reshape(shape)
        else:
            slopes = jacobian(current(), site, rows, slice(*ends[self.by : self.by + 2]))
            outputs[0][0] = slopes.reshape((*shape, *site.shapes[self.by]))

    def do_constant_folding(self, fgraph: Any, node: Any) -> bool:
        return False

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        if self.by is not None:
            raise NotImplementedError("An external function has no second derivative.")
        depth, slopes = inputs[0].ndim - self.ranks[0], []
        results = tuple(range(depth, output.ndim))
        for k, (x, rank) in enumerate(zip(inputs, self.ranks, strict=True)):
            weight = pt.shape_padright(cotangent, rank)
            # A result that g does not use may have no derivative.
            terms = pt.switch(
                pt.eq(weight, 0), 0.0, weight * External(self.function, self.ranks, k)(*inputs)
            )
            shared = tuple(axis for axis in range(depth) if x.type.shape[axis] == 1)
            slopes.append(terms.sum(axis=results).sum(axis=shared, keepdims=True))
        return slopes


@_vectorize_node.register(External)
def _batched(op: External, node: Any, *inputs: Tensor) -> Any:
    return op.make_node(*inputs)


def externals_in(tensors: list[Tensor]) -> list[Function]:
    found = (node.op.function for node in toposort(tensors) if isinstance(node.op, External))
    return list(dict.fromkeys(found))
