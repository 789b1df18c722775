"""The histories that `simulate` returns: those that fail, and any as a Dataset by name.

The problem here has every named quantity of the model for a margin, each element in a column.
"""

from dataclasses import replace
from math import prod

import numpy as np
import xarray as xr

from tvreliab.checks import options
from tvreliab.checks.parameters import check_model
from tvreliab.diagnostics import Diagnostic
from tvreliab.graph.build import Quantity
from tvreliab.graph.narrowing import narrowed
from tvreliab.graph.problem import Problem
from tvreliab.hints import Model
from tvreliab.instant.estimate import Run
from tvreliab.numeric.arrays import Array
from tvreliab.paths.failing import History, failing
from tvreliab.paths.simulate import Simulation
from tvreliab.period.search import Window, search_period

_BUDGET = 3e8  # evaluations of g in the search for failing histories, to end a hopeless one

_Variables = dict[str, tuple[tuple[str, ...], Array]]  # the dimensions and values of each


def column_counts(quantities: list[Quantity]) -> list[int]:
    return [prod(quantity.shape) for quantity in quantities]


def limit_state_columns(quantities: list[Quantity], names: list[str] | None) -> Array:
    """(columns,): whether each belongs to one of the limit states `names`, or else to any."""
    counts_as_failure = [
        quantity.name in names if names else quantity.role == "limit state"
        for quantity in quantities
    ]
    return np.repeat(counts_as_failure, column_counts(quantities))


def failing_histories(
    problem: Problem,
    model: Model,
    limit_states: list[str],
    times: Array,
    window: Window | None,
    draws: int,
    rng: np.random.Generator,
) -> tuple[list[History], list[Diagnostic]]:
    """Histories over `times`, drawn given that one of the `limit_states` fails in the window."""
    start, end = float(times[0]), float(times[-1])
    of_limit_states = narrowed(problem, {name: model[name] for name in limit_states})
    check_model(of_limit_states, start, end)
    period = replace(search_period(of_limit_states, start, end), window=window)
    return failing(period, draws, len(times) - 1, Run(options.RTOL, rng, _BUDGET))


def dataset_of(
    simulation: Simulation,
    model: Model,
    quantities: list[Quantity],
    times: Array,
    can_fail: bool,
) -> xr.Dataset:
    """Each quantity over `draw` and `time`, with the extremes of processes and limit states."""
    draws = len(simulation.failure_time)
    named: _Variables = {}
    derived: _Variables = {}
    if can_fail:
        derived["failure_time"] = ("draw",), simulation.failure_time

    first = 0
    for quantity, count in zip(quantities, column_counts(quantities), strict=True):
        columns = slice(first, first + count)
        first += count
        shape = (draws, len(times), *quantity.shape)
        dims = ("draw", "time", *quantity.dims)
        values = simulation.values[:, :, columns].reshape(shape)
        if quantity.varies:
            named[quantity.name] = dims, values
        else:
            named[quantity.name] = ("draw", *quantity.dims), values[:, 0]
        if quantity.role == "process":
            derived[f"{quantity.name}_max"] = dims, simulation.highest[:, :, columns].reshape(shape)
        elif quantity.role == "limit state" and quantity.varies:
            derived[f"{quantity.name}_min"] = dims, simulation.lowest[:, :, columns].reshape(shape)

    for taken in ("draw", "time"):  # a variable cannot have the name of a dimension
        if taken in named:
            named[f"{taken}_"] = named.pop(taken)
    used = {dim for quantity in quantities for dim in quantity.dims}
    labels = {dim: list(labels) for dim, labels in model.coords.items() if labels and dim in used}
    return xr.Dataset(derived | named, coords=labels | {"draw": np.arange(draws), "time": times})
