"""The model's time."""

from typing import Any

from pytensor.graph.traversal import ancestors, toposort

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.recognise import is_random


def time() -> Tensor:
    """The model's time, in whatever unit its rates have. PyMC's own samplers see it as zero."""
    return mk.Time.mark(0.0)


def at(expr: Any, t: Any) -> Tensor:
    """`expr` at the fixed time `t`.

    A process held at one time is a variable with the process's marginal distribution.
    """
    expr = checks.parameter("tv.at", "expr", expr)
    t = checks.parameter("tv.at", "t", t, scalar=True)
    if any(mk.is_marked(v, mk.Process) for v in ancestors([t])):
        raise ModelError("tv.at: t must not depend on a process.")
    held: dict[Tensor, Tensor] = {}
    for node in toposort([expr]):
        moves = any(v in held for v in node.inputs)
        if isinstance(node.op, mk.Time):
            held[node.outputs[0]] = t
        elif isinstance(node.op, mk.Process) or (
            moves and (is_random(node) or isinstance(node.op, mk.Marginal))
        ):
            # A copy of a random variable would be a new variable, so these are wrapped instead.
            held[node.outputs[-1]] = mk.Snapshot.mark(node.outputs[-1], t)
        elif moves and not isinstance(node.op, mk.Snapshot):
            copy = node.clone_with_new_inputs([held.get(v, v) for v in node.inputs], strict=False)
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                held[old], new.name = new, None
    return held.get(expr, expr)
