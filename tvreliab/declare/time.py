"""The model's time, and expressions held at a fixed time."""

import math
from numbers import Real
from typing import Literal, TypeAlias, cast

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor, op_of
from tvreliab.graph.expressions import vectorized
from tvreliab.graph.recognise import is_random
from tvreliab.graph.terms import shielded
from tvreliab.graph.time_axis import axis_of, declare_axis
from tvreliab.hints import Expression
from tvreliab.numeric.time_axis import UNITS_IN_A_YEAR

# An editor offers these. Plurals and capitals are accepted too, hence the `str` in `time`.
Unit: TypeAlias = Literal["second", "minute", "hour", "day", "week", "month", "year"]


def time(unit: Unit | str | None = None, start: float | None = None) -> Tensor:
    """The model's time, for anything that ages or changes.

    It may be called any number of times. One call in the model's `with` block can declare the
    unit and the start.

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

    Returns
    -------
    TensorVariable
        A scalar, to use in the limit state or in the parameters of a variable or a process.

    Examples
    --------
    After 20 years of corrosion the margin has the mean 10 - 0.1 * 20 - 5 = 3.

    >>> with pm.Model() as model:
    ...     age = tv.time(unit="year", start=2025) - 2025
    ...     thickness = tv.Normal("thickness", mean=10, std=1) - 0.1 * age
    ...     g = tv.limit_state("g", thickness - 5)
    >>> print(f"{tv.form(model, at=2045).beta:.2f}")
    3.00
    """
    if unit is not None:
        unit = _checked_unit(unit)
    if start is not None:
        start = _checked_start(start)
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        if unit is not None or start is not None:
            raise ModelError("tv.time: declare unit and start inside the model's `with` block.")
        return mk.Time.mark(0.0)
    declare_axis(model, unit, start)
    return mk.Time.mark(axis_of(model).start)


def _checked_unit(given: object) -> str:
    unit = given.lower().removesuffix("s") if isinstance(given, str) else None
    if unit is None or unit not in UNITS_IN_A_YEAR:
        choices = ", ".join(map(repr, UNITS_IN_A_YEAR))
        raise ModelError(f"tv.time: unit={given!r} is unknown. The choices are {choices}.")
    return unit


def _checked_start(start: object) -> float:
    if isinstance(start, bool) or not isinstance(start, Real) or not math.isfinite(start):
        raise ModelError(f"tv.time: start must be a finite number, not {start!r}.")
    return float(start)


def at(expr: Expression, t: Expression) -> Tensor:
    """An expression at a fixed time, such as the depth of corrosion at an inspection.

    A process held at one time is a variable with the process's marginal distribution.

    Parameters
    ----------
    expr
        Any expression of the model's variables and time.
    t
        The time, on the model's clock: a number, a `pm.Data`, an expression that depends on no
        process, or a vector of times.

    Returns
    -------
    TensorVariable
        The value of `expr` then. A vector of times gives it a new first axis.

    Examples
    --------
    The loss after 10 years is normal, with the mean 1 and the standard deviation 0.2.

    >>> with pm.Model() as model:
    ...     loss = tv.Normal("rate", mean=0.1, std=0.02) * tv.time()
    ...     g = tv.limit_state("g", 1.6 - tv.at(loss, 10))
    >>> print(f"{tv.form(model).beta:.2f}")
    3.00
    """
    expression = checks.parameter("tv.at", "expr", expr)
    times = checks.parameter("tv.at", "t", t)
    if any(isinstance(op_of(parent), mk.Process) for parent in ancestors([times])):
        raise ModelError("tv.at: t must not depend on a process.")
    return _at_each_time(expression, times) if times.ndim else _at_one_time(expression, times)


def _at_one_time(expression: Tensor, t: Tensor) -> Tensor:
    """A copy of the steps that depend on time, with `t` in its place.

    A copy of a random variable would be a new, independent variable. So a process, or a variable
    whose distribution depends on time, is instead wrapped in a marker that the translator reads.
    """
    held: dict[Variable, Variable] = {}
    for node in toposort([expression]):
        depends_on_time = any(x in held for x in node.inputs)
        value = cast(Tensor, node.outputs[-1])  # a random node's first output is its generator
        if isinstance(node.op, mk.Time):
            held[value] = t
        elif isinstance(node.op, mk.Process) or (depends_on_time and _is_drawn(value)):
            held[value] = mk.Snapshot.mark(value, t).astype(value.dtype)
        elif depends_on_time and not isinstance(node.op, mk.Snapshot):
            copy = node.clone_with_new_inputs([held.get(x, x) for x in node.inputs], strict=False)
            for old, new in zip(node.outputs, copy.outputs, strict=True):
                new.name = None  # the name belongs to the expression that varies
                held[old] = new
    return cast(Tensor, held.get(expression, expression))


def _at_each_time(expression: Tensor, times: Tensor) -> Tensor:
    """(times, ...). Where it can be, this is one batched copy, and not a copy for each time."""
    if times.ndim > 1:
        raise ModelError("tv.at: t must be a number or a vector.")
    if not moves_randomly([expression]):
        # The zeros give the new axis even to an expression that does not depend on time.
        return over(expression, times, {}) + pt.shape_padright(0 * times, expression.ndim)
    count = times.type.shape[0]
    if count is None:
        raise ModelError(
            "tv.at: the distribution of this expression changes in time, so t must have a fixed "
            "length. Give a list or an array, not a pm.Data."
        )
    return pt.stack([at(expression, times[index]) for index in range(count)])


def live(tensors: list[Tensor]) -> list[Tensor]:
    """What `tensors` depend on, without looking inside any `tv.at`."""
    snapshots = [x for x in ancestors(tensors) if isinstance(op_of(x), mk.Snapshot)]
    return [x for x in ancestors(tensors, blockers=snapshots) if isinstance(x, Tensor)]


def _is_drawn(variable: Variable) -> bool:
    """Whether it is a random variable, on its own or in a correlated group."""
    return is_random(variable.owner) or isinstance(op_of(variable), mk.Marginal)


def moves_randomly(tensors: list[Tensor]) -> bool:
    """Whether they depend on a process, or on a variable whose distribution changes in time."""
    parents = live(tensors)
    if any(mk.is_marked(parent, mk.Process) for parent in parents):
        return True
    drawn = [parent for parent in parents if _is_drawn(parent)]
    return any(mk.is_marked(parent, mk.Time) for parent in live(drawn))


def over(expr: Tensor, t: Tensor, others: dict[Tensor, Tensor]) -> Tensor:
    """`expr` for a whole array of times `t`, whose axes lead in the result.

    `others` replaces further variables by arrays in the same way. `expr` must not move randomly.
    """

    def batched(copy: Tensor) -> Tensor:
        times = {x: t for x in ancestors([copy]) if isinstance(op_of(x), mk.Time)}
        return vectorized([copy], times | others)[0]

    def is_hidden(variable: Variable) -> bool:
        return _is_drawn(variable) or isinstance(op_of(variable), mk.Snapshot)

    return shielded(batched, expr, is_hidden)
