"""The user's design ranges and costs, checked and put in the form that `lifecycle` takes."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable

from tvreliab.checks import options
from tvreliab.declare.costs import Costs, amounts_of
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.program import Program
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.economy import Amounts, Disturbances, Economy
from tvreliab.methods.given_life import of_distribution

MAX_PARAMETERS = 20


def space_of(model: Any, design: Any) -> Space:
    """From {name: (low, high)}. A bound may be an array like its `pm.Data`."""
    if not isinstance(design, Mapping):
        raise OptionError(
            'design must give the range of each pm.Data, as in {"depth": (0.2, 0.8)}.'
        )
    known = {n: v for n, v in model.named_vars.items() if isinstance(v, SharedVariable)}
    data, ends = {}, [np.zeros((2, 0))]
    for key, pair in design.items():
        name = options.choice("design", getattr(key, "name", key), known or ["(a pm.Data)"])
        data[name] = known[name]
        if not known[name].dtype.startswith("float"):
            raise OptionError(f"The pm.Data {name!r} holds whole numbers. Declare it with floats.")
        try:
            low, high = (
                np.broadcast_to(np.array(x, float), known[name].get_value().shape) for x in pair
            )
        except (TypeError, ValueError):
            low = high = np.array(np.nan)
        if not (np.isfinite([low, high]).all() and (low < high).all()):
            raise OptionError(
                f"design[{name!r}] must be (low, high), with low < high, not {pair!r}."
            )
        ends.append(np.array([low.ravel(), high.ravel()]))
    low, high = np.hstack(ends)
    if len(low) > MAX_PARAMETERS:
        raise OptionError(f"The design has {len(low)} parameters; the limit is {MAX_PARAMETERS}.")
    return Space(data, [v.get_value().shape for v in data.values()], low, high)


def _disturbances(costs: Costs) -> Disturbances | None:
    between, first = costs.disturbances, costs.first_disturbance
    if between is None:
        return None
    if isinstance(between, Real):
        if not options.number("disturbances", between) > 0:
            raise OptionError("The rate of disturbances must be positive.")
        between = pm.Exponential.dist(float(between))
    first = first if isinstance(first, str | None) else of_distribution(first)
    return Disturbances(of_distribution(between), first)


def economy_of(costs: Costs, states: list[str]) -> Economy:
    tensors = amounts_of(costs)
    program = Program([], list(tensors.values()))
    for name, state in tensors:
        if state:
            options.choice(f"A limit state of {name}", state, states)
    ultimate = [state for state in states if ("repair", state) not in tensors]
    priced = {state for name, state in tensors if name == "failure"}
    if priced != {""} and priced != set(ultimate):
        raise ModelError(
            "Costs: failure must have one amount for each limit state that is not in repair: "
            f"{', '.join(ultimate) or 'there is none'}."
        )

    def amounts(data: Mapping) -> Amounts:
        values = dict(zip(tensors, map(float, program.bind(data)()), strict=True))
        for (name, _), value in values.items():
            if not (
                0 <= value < np.inf and (value or name not in ("discount", "inspection_interval"))
            ):
                raise ModelError(
                    f"Costs: {name} is {value:g} for a design within the given ranges."
                )
        return values

    return Economy(amounts, ultimate, costs.renewal == "exact", costs.rebuild, _disturbances(costs))
