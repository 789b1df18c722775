"""Nodes that give a part of the graph its meaning: time, a process, a limit state.

To PyMC each marker is the identity on its first input. Its other inputs only carry what an analysis
needs to know. Being part of the graph, markers survive `pm.do`, `model.copy()` and pickling, which
a side table on the model would not.
"""

from typing import Self, cast

from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.scalar.basic import Identity, Minimum

from tvreliab.graph.compat import Tensor, computes, op_of
from tvreliab.graph.special import as_float
from tvreliab.processes import base as processes

AMPLITUDE = "_amplitude"  # ends the name of the PyMC variable under a process
STANDARD = "_standard"  # ends the name of the standard normal under a derived variable


class Marker(OpFromGraph):
    """An op that gives back its first input. Each subclass says what its inputs are."""

    @classmethod
    def mark(cls, *inputs: object) -> Tensor:
        """The first of `inputs` as a float64, marked."""
        tensors = [as_float(x) for x in inputs]
        return cast(Tensor, cls._identity_for(tensors)(*tensors))  # it has a single output

    @classmethod
    def _identity_for(cls, tensors: list[Tensor]) -> Self:
        """An op for inputs of these types. PyMC's samplers inline it, so it costs them nothing."""
        placeholders = [tensor.type() for tensor in tensors]
        return cls(placeholders, [placeholders[0].copy()], inline=True, on_unused_input="ignore")


class Time(Marker):
    """The model's time. Its input is the start of service, which is the time that PyMC sees."""


class Snapshot(Marker):
    """Something that varies in time, held at one time by `tv.at`. Its inputs are (value, time)."""


class LimitState(Marker):
    """A limit state. Its input is g."""


class Marginal(Marker):
    """One of a group of correlated variables.

    Its inputs are (value, its standard normal, the code of its family, *its parameters). Each
    parameter is a copy that nothing outside the group uses, so that it can be perturbed.
    """


class Process(Marker):
    """Something that is redrawn or moves in time. Its inputs are (value, amplitude, *parameters).

    `declare` makes one from a `Declaration`, and `declaration_of` reads that back.
    """

    kind: type[processes.Process]
    parameter_names: tuple[str, ...]

    @classmethod
    def declare(cls, declared: processes.Declaration) -> Tensor:
        processes.refuse_incomplete(declared.kind)
        parameters = [as_float(parameter) for parameter in declared.parameters.values()]
        # The amplitude is not cast, so that it is still recognised as the model's variable.
        tensors = [as_float(declared.value), declared.amplitude, *parameters]
        op = cls._identity_for(tensors)
        op.kind = declared.kind
        op.parameter_names = tuple(declared.parameters)
        return cast(Tensor, op(*tensors))  # it has a single output

    def __eq__(self, other: object) -> bool:
        """PyTensor 3 takes two ops with the same inner graph for one, whatever their kinds."""
        if not (isinstance(other, Process) and super().__eq__(other)):
            return False
        return self.kind == other.kind and self.parameter_names == other.parameter_names

    def __hash__(self) -> int:
        return super().__hash__()


def declaration_of(node: Apply) -> processes.Declaration:
    """What the node of a `Process` marker declares."""
    value, amplitude, *parameters = cast(list[Tensor], node.inputs)  # `declare` gave it tensors
    by_name = dict(zip(node.op.parameter_names, parameters, strict=True))
    return processes.Declaration(node.op.kind, value, amplitude, by_name)


def unnamed(variable: Tensor) -> Tensor:
    """What lies under the copies that `pm.Deterministic` makes to carry a name."""
    while isinstance(op_of(variable), ViewOp) or computes(variable, Identity):
        variable = variable.owner.inputs[0]
    return variable


def is_marked(variable: Variable, kind: type[Marker]) -> bool:
    """Whether `variable` is the very output of such a marker. A named one needs `unnamed` first."""
    return isinstance(op_of(variable), kind)


def members(g: Tensor) -> list[Tensor]:
    """The expressions whose minimum `g` is, from left to right: the members of a series system.

    Another limit state inside `g` stays whole, and so keeps its name.
    """
    leaves = []
    stack = [g]
    while stack:
        part = stack.pop()
        inner = unnamed(part)
        if part is g and is_marked(inner, LimitState):
            stack.append(inner.owner.inputs[0])
        elif computes(inner, Minimum):
            stack.extend(reversed(inner.owner.inputs))
        else:
            leaves.append(part)
    return leaves
