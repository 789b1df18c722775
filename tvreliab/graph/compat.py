"""Everything that differs between PyTensor 2 (PyMC 5) and PyTensor 3 (PyMC 6)."""

from typing import Any, TypeAlias

from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.variable import TensorVariable

Tensor: TypeAlias = TensorVariable


class DifferentiableOp(Op):
    """An op that gives its reverse-mode derivative once, as `backward`."""

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        raise NotImplementedError


def _pullback(op: DifferentiableOp, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
    return op.backward(list(inputs), outputs[0], cotangents[0])


setattr(DifferentiableOp, "pullback" if hasattr(Op, "pullback") else "L_op", _pullback)


def in_order(tensors: list[Tensor]) -> list[Tensor]:
    """All that they rest on, parents first. Pickled first, it keeps the recursion shallow."""
    return [output for node in toposort(tensors) for output in node.outputs]


def inlined(node: Any) -> list[Tensor]:
    """The outputs of an `OpFromGraph` node, written out in terms of the node's inputs."""
    op = node.op
    if hasattr(op.fgraph, "bind"):
        return list(op.fgraph.bind(node.inputs))
    pairs = dict(zip(op.inner_inputs, node.inputs, strict=True))
    return list(graph_replace(op.inner_outputs, pairs, strict=False))
