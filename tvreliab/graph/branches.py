"""The ways to fail that hide inside one g, behind a maximum, a minimum, a switch or the like.

Near the medians g shows one option of each such choice, and gives no hint of the others. A branch
is g with a choice forced, or g itself where that is higher: it fails only where g does, and can
lead a search there. Where a condition makes g jump, or guards against NaN, only the condition can,
so it counts as a branch too: alone, and together with the option that it selects.
"""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle

from tvreliab.graph.compat import Tensor
from tvreliab.graph.external import External
from tvreliab.graph.special import as_float

# The most that all the branches may add to a graph, and to the values it computes for one point.
_NODES, _VALUES = 1500, 500_000
_EXTREMES = (pt.maximum, pt.minimum)
_PICKS = ("Maximum", "Minimum", "Switch", "Clip")  # each returns one of its inputs
_COMPARISONS = {"LT": 1, "LE": 1, "GT": -1, "GE": -1}


def _kind(variable: Tensor) -> str:
    """Of an elementwise operation or a reduction."""
    scalar = getattr(variable.owner and variable.owner.op, "scalar_op", None)
    return type(scalar).__name__.removeprefix("Scalar")


def is_choice(variable: Tensor) -> bool:
    if _kind(variable) in (*_COMPARISONS, "AND", "OR", "Invert"):
        return bool(variable.dtype == "bool")
    return _kind(variable) in (*_PICKS, "Abs", "Sign") and variable.dtype.startswith("float")


def _as_numbers(nodes: list[Any]) -> set[Tensor]:
    """The conditions that g calculates with, as in 20 * (x > 5)."""
    used: set[Tensor] = set()
    for node in reversed(nodes):
        out = node.outputs[0]
        if isinstance(node.op, DimShuffle) and out in used:
            used.update(node.inputs)
        elif hasattr(node.op, "scalar_op") and out.dtype != "bool":
            used.update(node.inputs[_kind(out) == "Switch" :])
    return used


def _options(choice: Tensor) -> list[Tensor]:
    """Those of a reduction are one tensor, and lie along a new first axis."""
    node, kind = choice.owner, _kind(choice)
    x = node.inputs[0]
    if choice.dtype == "bool" or kind == "Sign":
        return [pt.constant(value) for value in ((-1.0, 1.0) if kind == "Sign" else (1.0, 0.0))]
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
        plain = out in choices and not hasattr(node.op, "axis") and _kind(out) in _PICKS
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


def _gap(condition: Tensor, parts: list[Tensor], depth: int = 0) -> Tensor | None:
    """What is negative where `condition` holds. Each comparison's own is added to `parts`."""
    node, kind = condition.owner, _kind(condition)
    if node is None or condition.dtype != "bool" or depth > 20 or len(parts) >= 16:
        return None
    if kind in _COMPARISONS:
        parts.append(pt.sub(*map(as_float, node.inputs[:: _COMPARISONS[kind]])))
        return parts[-1]
    gaps = [gap for x in node.inputs if (gap := _gap(x, parts, depth + 1)) is not None]
    if gaps and isinstance(node.op, DimShuffle):
        return node.op(*gaps)
    if not gaps or kind not in ("AND", "OR"):
        return -gaps[0] if gaps and kind == "Invert" else None
    if hasattr(node.op, "axis"):
        return (pt.max if kind == "AND" else pt.min)(gaps[0], axis=node.op.axis)
    return reduce(_EXTREMES[kind == "OR"], gaps)


def _conditions(choice: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """What is negative where each option is taken; and what is zero where the choice may turn."""
    parts: list[Tensor] = []
    kind, x = _kind(choice), choice.owner.inputs[0]
    gap = x if kind == "Sign" else _gap(x if kind == "Switch" else choice, parts)
    whole = [] if gap is None else [gap, -gap]
    return whole, whole + [sign * part for part in parts if part is not gap for sign in (1, -1)]


def _values(choice: Tensor, steps: Iterable[Tensor], sizes: dict[Tensor, int]) -> float:
    """What the branches of `choice` compute: its `steps`, once for each option."""
    options = 3.0
    if hasattr(choice.owner.op, "axis"):
        options = sizes.get(choice.owner.inputs[0], 1) / max(sizes.get(choice, 1), 1)
    return options * sum(sizes.get(step, 1) for step in steps)


def _indexes(new: dict[Tensor, Tensor]) -> bool:
    """Whether the choice leads to an index, which a forced option could put out of range."""
    nodes = (x.owner for x in new if "Subtensor" in type(x.owner.op).__name__)
    indices = (x for node in nodes for x in node.inputs[1:] if x in new)
    return any("float" not in getattr(x, "dtype", "") for x in indices)


def branches(margins: list[Tensor], choices: set[Tensor], sizes: dict[Tensor, int]) -> list[Tensor]:
    """Of the `choices` nearest the margins, but none that would call an external function anew."""
    nodes = list(toposort(margins))
    feeding = set(ancestors([n.outputs[0] for n in nodes if isinstance(n.op, External)]))
    numbers, known = _as_numbers(nodes), [node.outputs[0] for node in nodes]
    found, added, computed = [], 0, 0.0
    for choice in ancestors(margins):
        if choice not in choices or (choice.dtype == "bool" and choice not in numbers):
            continue
        taken, turns = _conditions(choice)
        if choice in feeding or _indexes(new := _below(choice, nodes, choices)):
            found += turns
            continue
        if computed + (values := _values(choice, new, sizes)) > _VALUES:
            continue
        computed += values
        found += turns
        for g in filter(new.__contains__, margins):
            size = 4 + sum(1 for _ in toposort([new[g]], blockers=known))
            # What is left of g when only the later choices are forced.
            floor = _higher(vectorize_graph(new[g], {new[choice]: choice}), g)
            for k, option in enumerate(_options(choice)):
                if option in choices and option.owner.op == choice.owner.op in _EXTREMES:
                    continue  # a maximum of maxima has their branches
                forced = vectorize_graph(new[g], {new[choice]: _shaped(choice, option)})
                found.append(_higher(forced, floor))
                if taken and not taken[k].ndim:
                    found.append(_higher(forced, taken[k]))
                if (added := added + size) > _NODES:
                    return found
    return found
