"""The ways to fail that hide inside one g, behind a maximum, a minimum, a switch or the like.

Near the medians g shows one option of each such choice, and gives no hint of the others. A branch
is g with a choice forced, or g itself where that is higher: it fails only where g does, and can
lead a search there. Where a switch makes g jump, or guards against NaN, only its condition can, so
the conditions count as branches too.
"""

from collections.abc import Iterable
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.graph.compat import Tensor
from tvreliab.graph.external import External
from tvreliab.graph.special import as_float

# The most that all the branches may add to a graph, and to the values it computes for one point.
_NODES, _VALUES = 1500, 500_000
_EXTREMES = (pt.maximum, pt.minimum)


def _kind(variable: Tensor) -> str:
    """Of an elementwise operation or a reduction."""
    scalar = getattr(variable.owner and variable.owner.op, "scalar_op", None)
    return type(scalar).__name__.removeprefix("Scalar")


def is_choice(variable: Tensor) -> bool:
    kinds = ("Maximum", "Minimum", "Switch", "Clip", "Abs")
    return _kind(variable) in kinds and variable.dtype.startswith("float")


def _options(choice: Tensor) -> list[Tensor]:
    """Those of a reduction are one tensor, and lie along a new first axis."""
    node, kind = choice.owner, _kind(choice)
    x = node.inputs[0]
    if hasattr(node.op, "axis"):
        axes = list(range(x.ndim) if node.op.axis is None else node.op.axis)
        x = x.transpose([*axes, *(k for k in range(x.ndim) if k not in axes)])
        return [x if len(axes) == 1 else x.reshape((-1, *tuple(x.shape)[len(axes) :]))]
    return [x, -x] if kind == "Abs" else list(node.inputs[kind == "Switch" :])


def _shaped(choice: Tensor, option: Tensor) -> Tensor:
    option = option.astype(choice.dtype)
    same = option.ndim > choice.ndim or option.type.broadcastable == choice.type.broadcastable
    return option if same else pt.second(choice, option)


def _below(choice: Tensor, nodes: list[Any], choices: set[Tensor]) -> dict[Tensor, Tensor]:
    """What follows from a stand-in for `choice`. A later choice takes the option that holds it."""
    new = {choice: choice.type()}
    for node in nodes:
        if not any(x in new for x in node.inputs):
            continue
        out = node.outputs[0]
        plain = out in choices and not hasattr(node.op, "axis") and _kind(out) != "Abs"
        holding = [x for x in _options(out) if x in new] if plain else []
        if len(holding) == 1:
            new[out] = _shaped(out, new[holding[0]])
        else:
            copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs], strict=False)
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return new


def _higher(forced: Tensor, g: Tensor) -> Tensor:
    """A forced option may be NaN where the model never takes it. In a tie, its gradient leads."""
    return pt.switch(forced >= g, forced, g)


def _conditions(choice: Tensor) -> list[Tensor]:
    """What is zero where a switch turns, with either sign."""
    found: list[Tensor] = []
    waiting = list(choice.owner.inputs[: _kind(choice) == "Switch"])
    while waiting and len(found) < 16:
        part = waiting.pop()
        if _kind(part) in ("LT", "LE", "GT", "GE"):
            gap = pt.sub(*map(as_float, part.owner.inputs))
            found += [gap, -gap]
        elif part.owner and part.dtype == "bool":
            waiting += part.owner.inputs
    return found


def _values(choice: Tensor, steps: Iterable[Tensor], sizes: dict[Tensor, int]) -> float:
    """What the branches of `choice` compute: its `steps`, once for each option."""
    options = 3.0
    if hasattr(choice.owner.op, "axis"):
        options = sizes.get(choice.owner.inputs[0], 1) / max(sizes.get(choice, 1), 1)
    return options * sum(sizes.get(step, 1) for step in steps)


def branches(margins: list[Tensor], choices: set[Tensor], sizes: dict[Tensor, int]) -> list[Tensor]:
    """Of the `choices` nearest the margins, but none that would call an external function anew."""
    nodes = list(toposort(margins))
    feeding = set(ancestors([n.outputs[0] for n in nodes if isinstance(n.op, External)]))
    found, added, computed = [], 0, 0.0
    for choice in ancestors(margins):
        if choice not in choices or choice in feeding:
            continue
        new = _below(choice, nodes, choices)
        if computed + (values := _values(choice, new, sizes)) > _VALUES:
            continue
        computed += values
        found += _conditions(choice)
        for g in filter(new.__contains__, margins):
            size = 4 + sum(1 for _ in toposort([new[g]], blockers=[n.outputs[0] for n in nodes]))
            # What is left of g when only the later choices are forced.
            floor = _higher(vectorize_graph(new[g], {new[choice]: choice}), g)
            for option in _options(choice):
                if option in choices and option.owner.op == choice.owner.op in _EXTREMES:
                    continue  # a maximum of maxima has their branches
                forced = vectorize_graph(new[g], {new[choice]: _shaped(choice, option)})
                found.append(_higher(forced, floor))
                if (added := added + size) > _NODES:
                    return found
    return found
