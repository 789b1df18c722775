"""The user's design ranges and costs, checked and put in the form that `lifecycle` takes."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Literal

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable

from tvreliab.checks import options
from tvreliab.declare.costs import Costs, amounts_of
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.program import Program
from tvreliab.hints import Model
from tvreliab.lifecycle.designs import DataValues, Space
from tvreliab.lifecycle.economy import Amounts, Disturbances, Economy
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.methods.given_life import of_distribution
from tvreliab.numeric.arrays import Array

MAX_PARAMETERS = 20  # each adds two evaluations of every formula to a gradient, and two samplings
_DIVISORS = ("discount", "inspection_interval")  # the amounts that must not be zero


def _bounds(name: str, pair: object, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The low and the high bound of each element of one `pm.Data`, flat."""
    refusal = OptionError(f"design[{name!r}] must be (low, high), with low < high, not {pair!r}.")
    if not isinstance(pair, Iterable):
        raise refusal
    try:
        low, high = (np.broadcast_to(np.array(bound, float), shape) for bound in pair)
    except (TypeError, ValueError):
        raise refusal from None
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise refusal
    return low.ravel(), high.ravel()


def space_of(model: Model, design: object) -> Space:
    """The box of designs, from {name: (low, high)}. A bound may be an array like its `pm.Data`."""
    if not isinstance(design, Mapping):
        raise OptionError(
            'design must give the range of each pm.Data, as in {"depth": (0.2, 0.8)}.'
        )
    all_data = {
        name: variable
        for name, variable in model.named_vars.items()
        if isinstance(variable, SharedVariable)
    }
    data = {}
    lows, highs = np.zeros(0), np.zeros(0)
    for key, pair in design.items():
        name = options.choice("design", getattr(key, "name", key), all_data or ["(a pm.Data)"])
        variable = data[name] = all_data[name]
        if not variable.type.dtype.startswith("float"):
            raise OptionError(f"The pm.Data {name!r} holds whole numbers. Declare it with floats.")
        low, high = _bounds(name, pair, variable.get_value().shape)
        lows, highs = np.append(lows, low), np.append(highs, high)
    if len(lows) > MAX_PARAMETERS:
        raise OptionError(f"The design has {len(lows)} parameters; the limit is {MAX_PARAMETERS}.")
    shapes = [variable.get_value().shape for variable in data.values()]
    return Space(data, shapes, lows, highs)


def _time_to_first(first: object) -> Lifetime | Literal["equilibrium"] | None:
    if first is None:
        return None
    if not isinstance(first, str):
        return of_distribution(first)
    if first != "equilibrium":
        raise OptionError(f"first must be a tv.lifetime, or 'equilibrium', not {first!r}.")
    return "equilibrium"


def _disturbances(costs: Costs) -> Disturbances | None:
    """The times between events and to the first. A number for the former is a Poisson rate."""
    between, first = costs.disturbances, costs.first_disturbance
    if between is None:
        return None
    if isinstance(between, Real):
        if not options.number("disturbances", between) > 0:
            raise OptionError("The rate of disturbances must be positive.")
        between = pm.Exponential.dist(float(between))
    return Disturbances(first=_time_to_first(first), between=of_distribution(between))


def _ultimate_states(keys: list[tuple[str, str]], states: list[str]) -> list[str]:
    """Those that are not repaired. Either one damage serves them all, or each has its own."""
    for name, state in keys:
        if state:
            options.choice(f"A limit state of {name}", state, states)
    ultimate = [state for state in states if ("repair", state) not in keys]
    with_damage = {state for name, state in keys if name == "failure"}
    if with_damage not in ({""}, set(ultimate)):
        raise ModelError(
            "Costs: failure must have one amount for each limit state that is not in repair: "
            f"{', '.join(ultimate) or 'there is none'}."
        )
    return ultimate


def _checked_amounts(values: Mapping[tuple[str, str], float], ultimate: list[str]) -> Amounts:
    """From the value of each amount by (its name, its limit state or ""), at one design."""
    for (name, _), value in values.items():
        if not 0 <= value < np.inf or (name in _DIVISORS and not value):
            raise ModelError(f"Costs: {name} is {value:g} for a design within the given ranges.")
    general = {name: value for (name, state), value in values.items() if not state}
    common_damage = general.pop("failure", 0.0)
    return Amounts(
        **general,
        damages={state: values.get(("failure", state), common_damage) for state in ultimate},
        repairs={state: value for (name, state), value in values.items() if name == "repair"},
    )


def economy_of(costs: Costs, states: list[str]) -> Economy:
    """The `costs` of a model with the limit states `states`, as a function of the design."""
    tensors = amounts_of(costs)
    program = Program([], list(tensors.values()))
    ultimate = _ultimate_states(list(tensors), states)

    def amounts(data: DataValues) -> Amounts:
        values = map(float, program.bind(data)())
        return _checked_amounts(dict(zip(tensors, values, strict=True)), ultimate)

    return Economy(
        amounts=amounts,
        ultimate=ultimate,
        exact=costs.renewal == "exact",
        rebuild=costs.rebuild,
        disturbances=_disturbances(costs),
    )
