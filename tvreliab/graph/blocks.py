"""Blocks: the named variables and processes of a translated model, and their places in u.

A `Translator` opens a block for each variable that it meets. Once it has met them all, the blocks
are put in order, and each gets the next columns of u and the next switches.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import TypeAlias

from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.layout import Variable, VariableClass
from tvreliab.processes.base import Declaration, Process

# The time at which an expression is read: a number or an expression under `tv.at`, or else `LIVE`,
# which is the model's running time.
Context: TypeAlias = float | Tensor | None
LIVE = None

# A Hessian or a proposal's covariance has the square of this many elements, 200 MB at the limit.
MAX_VARIABLES = 5000


@dataclass(eq=False)
class Block:
    """A named variable or process, with the inputs of the translated graph that belong to it.

    Attributes
    ----------
    name, variable
        How the user knows it, and the model's variable of that name.
    inputs
        Its standard normals. There are several if it is made of several draws, as a random walk is.
    marker
        The node of its `Process` marker, if it changes in time. A process that is only used under
        `tv.at` has none, and counts as an ordinary variable.
    switches
        Its on/off switches.
    contexts
        The times at which it is used.
    """

    name: str
    variable: Tensor
    inputs: list[Tensor] = field(default_factory=list)
    marker: Apply | None = None
    switches: list[Tensor] = field(default_factory=list)
    contexts: set[Context] = field(default_factory=set)

    @property
    def kind(self) -> VariableClass:
        """Its class, which `layout.py` explains."""
        return "R" if self.marker is None else self.declared.kind.variable_class

    @property
    def declared(self) -> Declaration:
        assert self.marker is not None, "only a process has a declaration"
        return mk.declaration_of(self.marker)


def refuse_too_many_values(count: int) -> None:
    if count > MAX_VARIABLES:
        raise ModelError(
            f"The limit state depends on more than {MAX_VARIABLES:,} random values, which is the "
            "limit. Fix the unimportant ones, or reduce a random field to its leading modes."
        )


def process_blocks(blocks: Iterable[Block]) -> list[Block]:
    return [block for block in blocks if block.marker is not None]


def in_order_of_class(blocks: Iterable[Block]) -> list[Block]:
    """R, then Q, then S. Within a class they keep their order."""
    return sorted(blocks, key=lambda block: "RQS".index(block.kind))


def place_variables(blocks: Sequence[Block]) -> dict[Block, Variable]:
    """Give each block the next columns of u. One with several inputs counts as a flat vector."""
    variables = {}
    start = 0
    for block in blocks:
        size = sum(prod(u.type.shape) for u in block.inputs)
        shape = block.inputs[0].type.shape if len(block.inputs) == 1 else (size,)
        variables[block] = Variable(block.name, block.kind, slice(start, start + size), shape)
        start += size
    return variables


def place_processes(variables: dict[Block, Variable]) -> tuple[Process, ...]:
    """An instance of its kind for each process, with its columns and the next switches."""
    nodes = {block: block.marker for block in variables if block.marker is not None}
    processes = []
    first_switch = 0
    for index, (block, node) in enumerate(nodes.items()):
        parents = set(ancestors(node.inputs))
        drivers = [k for k, other in enumerate(nodes.values()) if other.outputs[0] in parents]
        process = block.declared.kind(
            name=block.name,
            index=index,
            columns=variables[block].columns,
            first_switch=first_switch,
            pulse_slots=len(block.switches),
            drivers=tuple(drivers),
        )
        processes.append(process)
        first_switch += len(block.switches)
    return tuple(processes)
