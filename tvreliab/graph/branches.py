"""The ways to fail that hide inside one g, behind a maximum, a minimum, a switch or the like.

Such an operation is a *choice* among *options*. Near the medians g shows one option of each choice,
and its gradient gives no hint of the others, so a search for design points would miss them. Take
g = r - max(a, b), where a is the larger at the medians: no search would ever move b.

A *branch* is g with one option forced, or g itself where that is higher: here max(r - b, g). It
fails only where g does, so its design point is a true failure point, and its gradient leads there.

Where a condition makes g jump, or guards against NaN, no option has a useful gradient, and only the
condition can lead the search. Its *margin*, which is negative where it holds, therefore counts as a
branch too: alone, and together with the option that it selects.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple, cast

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import CAReduce, DimShuffle

from tvreliab.graph.compat import Tensor, computes, is_indexing, op_of, scalar_operation
from tvreliab.graph.expressions import is_boolean, is_float, vectorized
from tvreliab.graph.external import external_calls
from tvreliab.graph.special import as_float

# What all the branches together may add: nodes to the graph, which cost time to build and to
# differentiate, and values computed for one point, which cost time and memory in each batch.
# Choices that are far from the margins are left out first.
_MAX_ADDED_NODES = 1500
_MAX_ADDED_VALUES = 500_000
_NODES_PER_BRANCH = 4  # beside the copied part of g: two comparisons and two switches
_MOST_OPTIONS = 3.0  # of an elementwise choice, which is a clip

# A compound condition is followed this deep, and through this many comparisons, each of which adds
# two branches. Both bound the work on a condition that a loop has built.
_MAX_CONDITION_DEPTH = 20
_MAX_COMPARISONS = 16

_SELECTIONS = (ps.Maximum, ps.Minimum, ps.Switch, ps.Clip)  # each returns one of its inputs
_LESS = (ps.LT, ps.LE)
_GREATER = (ps.GT, ps.GE)


class _Conditions(NamedTuple):
    """The margins of the condition that decides a choice. Both lists are empty if it has none."""

    by_option: list[Tensor]  # negative where the first option is taken, and where the second is
    boundaries: list[Tensor]  # zero where the choice may change, each with both signs


def is_choice(variable: Tensor) -> bool:
    """Whether `variable` is a condition, or a float that has a kink or a jump."""
    if computes(variable, *_LESS, *_GREATER, ps.AND, ps.OR, ps.Invert):
        return is_boolean(variable)
    return computes(variable, *_SELECTIONS, ps.Abs, ps.Sign) and is_float(variable)


def branches(margins: list[Tensor], choices: set[Tensor], sizes: dict[Tensor, int]) -> list[Tensor]:
    """Further margins that lead a search to the failure regions behind the `choices`.

    `sizes` has the number of values that each step of the `margins` takes for one point. The
    choices nearest to the margins come first, until the limits on the added work are reached.
    """
    nodes = list(toposort(margins))
    existing = [node.outputs[0] for node in nodes]
    feeds_an_external = set(ancestors([node.outputs[0] for node in external_calls(margins)]))
    numeric_conditions = _conditions_used_as_numbers(nodes)
    new_margins: list[Tensor] = []
    added_nodes = 0
    added_values = 0.0
    for choice in ancestors(margins):
        if not isinstance(choice, Tensor) or choice not in choices:
            continue
        if is_boolean(choice) and choice not in numeric_conditions:
            continue  # it only steers a switch, and is dealt with there
        conditions = _conditions_of(choice)
        if choice in feeds_an_external:  # a forced option would call the costly function anew
            new_margins += conditions.boundaries
            continue
        copies = _copy_downstream(choice, nodes, choices)
        if _reaches_an_index(copies):
            new_margins += conditions.boundaries
            continue
        value_count = _value_count(choice, copies, sizes)
        if added_values + value_count > _MAX_ADDED_VALUES:
            continue
        added_values += value_count
        new_margins += conditions.boundaries
        for g in margins:
            if g not in copies:
                continue
            copied_nodes = sum(1 for _ in toposort([copies[g]], blockers=existing))
            for option_branches in _forced_branches(g, choice, copies, conditions, choices):
                new_margins += option_branches
                added_nodes += _NODES_PER_BRANCH + copied_nodes
                if added_nodes > _MAX_ADDED_NODES:
                    return new_margins
    return new_margins


def _forced_branches(
    g: Tensor,
    choice: Tensor,
    copies: dict[Variable, Tensor],
    conditions: _Conditions,
    choices: set[Tensor],
) -> Iterable[list[Tensor]]:
    """For each option of `choice`, the one or two branches of `g` in which it is forced."""

    def g_with(value: Tensor) -> Tensor:
        return vectorized([copies[g]], {copies[choice]: value})[0]

    # This is g with only the later choices forced. No branch may be lower, nor lower than g.
    floor = _higher(g_with(choice), g)
    for index, option in enumerate(_options(choice)):
        if option in choices and _is_same_extreme(option, choice):
            continue  # a maximum of maxima has their branches
        forced = g_with(_shaped_like(choice, option))
        option_branches = [_higher(forced, floor)]
        if conditions.by_option and conditions.by_option[index].ndim == 0:
            # This one fails where the option is taken and makes g fail.
            option_branches.append(_higher(forced, conditions.by_option[index]))
        yield option_branches


def _higher(forced: Tensor, other: Tensor) -> Tensor:
    """The maximum, except that it is `other` where `forced` is NaN, and follows `forced` in a tie.

    A forced option may be NaN where the model never takes it.
    """
    return pt.switch(forced >= other, forced, other)


def _is_reduction(variable: Variable) -> bool:
    """Whether the operation runs along an axis, as in x.max(), and not element by element."""
    return isinstance(op_of(variable), CAReduce)


def _is_same_extreme(option: Tensor, choice: Tensor) -> bool:
    return option.owner.op == choice.owner.op and choice.owner.op in (pt.maximum, pt.minimum)


def _operands(variable: Variable) -> list[Tensor]:
    """The inputs that enter the result as numbers: all of them, but for a switch's condition."""
    inputs = variable.owner.inputs
    return list(inputs[1:] if computes(variable, ps.Switch) else inputs)


def _conditions_used_as_numbers(nodes: list[Apply]) -> set[Variable]:
    """A set that holds each condition that g calculates with, as in 20 * (x > 5)."""
    operands: set[Variable] = set()
    for node in reversed(nodes):
        result = node.outputs[0]
        if isinstance(node.op, DimShuffle) and result in operands:
            operands.update(node.inputs)
        elif scalar_operation(node.op) is not None and not is_boolean(result):
            operands.update(_operands(result))
    return operands


def _options(choice: Tensor) -> list[Tensor]:
    """The values that `choice` chooses among. A reduction's lie along one tensor's first axis."""
    x = choice.owner.inputs[0]
    if computes(choice, ps.Sign):
        return [pt.constant(-1.0), pt.constant(1.0)]
    if is_boolean(choice):
        return [pt.constant(1.0), pt.constant(0.0)]
    if _is_reduction(choice):
        return [_reduced_axes_first(x, choice.owner.op.axis)]
    if computes(choice, ps.Abs):
        return [x, -x]
    return _operands(choice)


def _reduced_axes_first(x: Tensor, axis: tuple[int, ...] | None) -> Tensor:
    """`x` with the axes of a reduction joined into one, at the front. None means all axes."""
    reduced = list(range(x.ndim) if axis is None else axis)
    kept = [k for k in range(x.ndim) if k not in reduced]
    x = x.transpose([*reduced, *kept])
    if len(reduced) == 1:
        return x
    return x.reshape((-1, *tuple(x.shape)[len(reduced) :]))


def _shaped_like(choice: Tensor, option: Tensor) -> Tensor:
    """`option` with the type and shape of `choice`. A reduction's options keep their extra axis."""
    option = option.astype(choice.dtype)
    if option.ndim > choice.ndim or option.type.broadcastable == choice.type.broadcastable:
        return option
    return pt.second(choice, option)


def _copy_downstream(
    choice: Tensor, nodes: list[Apply], choices: set[Tensor]
) -> dict[Variable, Tensor]:
    """A copy of each step that follows from `choice`, in terms of a placeholder for it.

    A later choice is forced to the option that holds the placeholder, if just one does. Otherwise
    it could hide the forced option again.
    """
    copies: dict[Variable, Tensor] = {choice: choice.type()}
    for node in nodes:
        if not any(x in copies for x in node.inputs):
            continue
        result = cast(Tensor, node.outputs[0])
        if result in choices and computes(result, *_SELECTIONS) and not _is_reduction(result):
            holding = [option for option in _options(result) if option in copies]
            if len(holding) == 1:
                copies[result] = _shaped_like(result, copies[holding[0]])
                continue
        clone = node.clone_with_new_inputs([copies.get(x, x) for x in node.inputs], strict=False)
        copies.update(zip(node.outputs, cast(list[Tensor], clone.outputs), strict=True))
    return copies


def _reaches_an_index(copies: dict[Variable, Tensor]) -> bool:
    """Whether the choice leads to an index, which a forced option could put out of range."""
    indexings = (step.owner for step in copies if is_indexing(op_of(step)))
    return any(x in copies and not is_float(x) for node in indexings for x in node.inputs[1:])


def _value_count(choice: Tensor, steps: Iterable[Variable], sizes: dict[Tensor, int]) -> float:
    """How many values the branches of `choice` compute: its `steps`, once for each option."""
    option_count = _MOST_OPTIONS
    if _is_reduction(choice):
        option_count = sizes.get(choice.owner.inputs[0], 1) / max(sizes.get(choice, 1), 1)
    return option_count * sum(sizes.get(cast(Tensor, step), 1) for step in steps)


def _conditions_of(choice: Tensor) -> _Conditions:
    """The margins of what decides `choice`: its sign, its switch's condition, or itself."""
    comparisons: list[Tensor] = []
    margin: Tensor | None
    if computes(choice, ps.Sign):
        margin = choice.owner.inputs[0]
    elif computes(choice, ps.Switch):
        margin = _condition_margin(choice.owner.inputs[0], comparisons)
    else:
        margin = _condition_margin(choice, comparisons)
    by_option = [] if margin is None else [margin, -margin]
    parts = [sign * part for part in comparisons if part is not margin for sign in (1, -1)]
    return _Conditions(by_option, boundaries=by_option + parts)


def _condition_margin(
    condition: Tensor, comparisons: list[Tensor], depth: int = 0
) -> Tensor | None:
    """An expression that is negative where `condition` holds, or None if none is known.

    The margin of a < b is a - b. That of "and" is the maximum of its parts' margins, and that of
    "or" is their minimum. The margin of each single comparison is also added to `comparisons`.
    """
    node = condition.owner
    if node is None or not is_boolean(condition):
        return None
    if depth > _MAX_CONDITION_DEPTH or len(comparisons) >= _MAX_COMPARISONS:
        return None
    if computes(condition, *_LESS, *_GREATER):
        smaller, larger = node.inputs if computes(condition, *_LESS) else reversed(node.inputs)
        comparisons.append(as_float(smaller) - as_float(larger))
        return comparisons[-1]
    candidates = [_condition_margin(x, comparisons, depth + 1) for x in node.inputs]
    parts = [margin for margin in candidates if margin is not None]
    if not parts:
        return None
    if isinstance(node.op, DimShuffle):
        return cast(Tensor, node.op(*parts))
    if computes(condition, ps.Invert):
        return -parts[0]
    if not computes(condition, ps.AND, ps.OR):
        return None
    needs_all = computes(condition, ps.AND)
    if _is_reduction(condition):
        return (pt.max if needs_all else pt.min)(parts[0], axis=node.op.axis)
    return reduce(pt.maximum if needs_all else pt.minimum, parts)
