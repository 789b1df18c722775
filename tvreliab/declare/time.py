"""The model's time."""

import math
from numbers import Real
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.recognise import is_random
from tvreliab.graph.terms import shielded
from tvreliab.graph.time_axis import axis_of, declare_axis
from tvreliab.numeric.time_axis import UNITS_IN_A_YEAR


def time(unit: str | None = None, start: float | None = None) -> Tensor:
    """The model's time. One call in the model's `with` block can declare its clock.

    Parameters
    ----------
    unit
        "second", "minute", "hour", "day", "week", "month" or "year", which is 365.25 days. Every
        time, rate and duration of the model is in it. Without one, yearly figures take it to be
        "year", and say so.
    start
        When service starts, such as 2025; zero by default. Periods, service histories, lifetimes,
        discounting and the redraws of regular loads count from there. PyMC's own samplers see the
        time as `start`.
    """
    declared: dict[str, Any] = {}
    if unit is not None:
        declared["unit"] = _unit(unit)
    if start is not None:
        if isinstance(start, bool) or not isinstance(start, Real) or not math.isfinite(start):
            raise ModelError(f"tv.time: start must be a finite number, not {start!r}.")
        declared["start"] = float(start)
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        if declared:
            raise ModelError("tv.time: declare unit and start inside the model's `with` block.")
        return mk.Time.mark(0.0)
    declare_axis(model, **declared)
    return mk.Time.mark(axis_of(model).start)


def _unit(given: Any) -> str:
    unit = given.lower().removesuffix("s") if isinstance(given, str) else None
    if unit not in UNITS_IN_A_YEAR:
        choices = ", ".join(map(repr, UNITS_IN_A_YEAR))
        raise ModelError(f"tv.time: unit={given!r} is unknown. The choices are {choices}.")
    return unit


def at(expr: Any, t: Any) -> Tensor:
    """`expr` at the fixed time `t`. A vector of times gives a new first axis.

    A process held at one time is a variable with the process's marginal distribution.
    """
    expr = checks.parameter("tv.at", "expr", expr)
    t = checks.parameter("tv.at", "t", t)
    if any(mk.is_marked(v, mk.Process) for v in ancestors([t])):
        raise ModelError("tv.at: t must not depend on a process.")
    if t.ndim:
        return _at_each(expr, t)
    held: dict[Tensor, Tensor] = {}
    for node in toposort([expr]):
        moves = any(v in held for v in node.inputs)
        if isinstance(node.op, mk.Time):
            held[node.outputs[0]] = t
        elif isinstance(node.op, mk.Process) or (
            moves and (is_random(node) or isinstance(node.op, mk.Marginal))
        ):
            # A copy of a random variable would be a new variable, so these are wrapped instead.
            value = node.outputs[-1]
            held[value] = mk.Snapshot.mark(value, t).astype(value.dtype)
        elif moves and not isinstance(node.op, mk.Snapshot):
            copy = node.clone_with_new_inputs([held.get(v, v) for v in node.inputs], strict=False)
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                held[old], new.name = new, None
    return held.get(expr, expr)


def live(tensors: list[Tensor]) -> list[Tensor]:
    """What `tensors` rest on, outside every `tv.at`."""
    held = [v for v in ancestors(tensors) if mk.is_marked(v, mk.Snapshot)]
    return list(ancestors(tensors, blockers=held))


def _is_drawn(variable: Tensor) -> bool:
    return is_random(variable.owner) or mk.is_marked(variable, mk.Marginal)


def moves_randomly(tensors: list[Tensor]) -> bool:
    """Whether they rest on a process, or on a variable whose distribution changes in time."""
    above = live(tensors)
    above_drawn = live([v for v in above if _is_drawn(v)])
    return any(mk.is_marked(v, mk.Process) for v in above) or any(
        mk.is_marked(v, mk.Time) for v in above_drawn
    )


def over(expr: Tensor, t: Tensor, others: dict[Tensor, Tensor]) -> Tensor:
    """`expr` for a whole array of times and of the `others`. It must not move randomly."""

    def batched(own: Tensor) -> Tensor:
        times = {v: t for v in ancestors([own]) if mk.is_marked(v, mk.Time)}
        return vectorize_graph(own, times | others)

    return shielded(batched, expr, lambda v: _is_drawn(v) or mk.is_marked(v, mk.Snapshot))


def _at_each(expr: Tensor, t: Tensor) -> Tensor:
    if t.ndim > 1:
        raise ModelError("tv.at: t must be a number or a vector.")
    if not moves_randomly([expr]):
        return over(expr, t, {}) + pt.shape_padright(0 * t, expr.ndim)
    if t.type.shape[0] is None:
        raise ModelError(
            "tv.at: the distribution of this expression changes in time, so t must have a fixed "
            "length. Give a list or an array, not a pm.Data."
        )
    return pt.stack([at(expr, t[i]) for i in range(t.type.shape[0])])
