"""Nodes that give a part of the graph its meaning: time, a process, a limit state.

To PyMC each marker is the identity on its first input. Being part of the graph, markers survive
`pm.do`, `model.copy()` and pickling, which a side table on the model would not.
"""

from typing import Self

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.scalar.basic import Identity, Minimum

from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.processes import base as processes

AMPLITUDE = "_amplitude"  # ends the name of the PyMC variable under a process
STANDARD = "_standard"  # ends the name of the standard normal under a derived variable


class Marker(OpFromGraph):
    @classmethod
    def mark(cls, *inputs: object) -> Tensor:
        tensors = [as_float(x) for x in inputs]
        return cls._identity_of(tensors)(*tensors)

    @classmethod
    def _identity_of(cls, tensors: list[Tensor]) -> Self:
        """An op that takes these inputs, and gives back the first."""
        dummies = [x.type() for x in tensors]
        return cls(dummies, [dummies[0].copy()], inline=True, on_unused_input="ignore")


class Time(Marker):
    """(0,): the model's time."""


class Snapshot(Marker):
    """(value, time): something that varies in time, held at one time."""


class LimitState(Marker):
    """(g,)."""


class Marginal(Marker):
    """(value, standard normal, family, *parameters): one of a group of correlated variables."""


class Process(Marker):
    """(value, amplitude, *parameters): something that is redrawn or moves in time."""

    kind: type[processes.Process]
    parameter_names: tuple[str, ...]

    @classmethod
    def declare(cls, declared: processes.Declaration) -> Tensor:
        processes.refuse_incomplete(declared.kind)
        # The amplitude is not cast, so that it is still recognised as the model's variable.
        parameters = map(as_float, declared.parameters.values())
        tensors = [as_float(declared.value), declared.amplitude, *parameters]
        op = cls._identity_of(tensors)
        op.kind, op.parameter_names = declared.kind, tuple(declared.parameters)
        return op(*tensors)

    def __eq__(self, other: object) -> bool:
        """PyTensor 3 takes two ops with the same inner graph for one, whatever their kinds."""
        if not (isinstance(other, Process) and super().__eq__(other)):
            return False
        return (self.kind, self.parameter_names) == (other.kind, other.parameter_names)

    def __hash__(self) -> int:
        return super().__hash__()


def declaration_of(node: Apply) -> processes.Declaration:
    """What the node of a `Process` marker declares."""
    value, amplitude, *parameters = node.inputs
    named = dict(zip(node.op.parameter_names, parameters, strict=True))
    return processes.Declaration(node.op.kind, value, amplitude, named)


def unnamed(variable: Tensor) -> Tensor:
    """What lies under the copies that `pm.Deterministic` makes."""
    while variable.owner and (
        isinstance(variable.owner.op, ViewOp)
        or isinstance(getattr(variable.owner.op, "scalar_op", None), Identity)
    ):
        variable = variable.owner.inputs[0]
    return variable


def is_marked(variable: Tensor, kind: type[Marker]) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)


def members(g: Tensor) -> list[Tensor]:
    """The expressions whose minimum `g` is."""
    found, stack = [], [g]
    while stack:
        part = stack.pop()
        inner = unnamed(part)
        if is_marked(inner, LimitState) and part is g:
            stack.append(inner.owner.inputs[0])
        elif inner.owner and isinstance(getattr(inner.owner.op, "scalar_op", None), Minimum):
            stack.extend(reversed(inner.owner.inputs))
        else:
            found.append(part)
    return found
