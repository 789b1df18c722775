"""`simulate`."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from tvreliab.checks import guards, options
from tvreliab.diagnostics import (
    announce,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import (
    limit_state_names,
    model_of,
    problem_of,
    problem_of_everything,
    roles,
)
from tvreliab.graph.narrowing import narrowed
from tvreliab.graph.time_axis import axis_of
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.numeric.time_axis import TimeAxis
from tvreliab.paths import simulate as paths
from tvreliab.paths.failing import failing as failing_histories
from tvreliab.period.search import Window, search_period
from tvreliab.surrogates import costly

MAX_VALUES = 30_000_000
_BUDGET = 3e8


def _window(survived: Any, axis: TimeAxis, start: float, end: float) -> tuple[float, Window]:
    """When the service history begins, and the time after it in which failure counts."""
    first, last = options.period_of(survived, axis, "survived")
    if not first < last < end:
        raise OptionError(
            f"survived must have a length, and end before the period does, at {end:g}."
        )
    return first, Window(last, max(start, last))


def time_axis(model: Any) -> TimeAxis:
    """Of the model, or of the one whose `with` block is open."""
    return axis_of(model_of(model))


def stand_ins(model: Any, posterior: Any, start: float, end: float) -> Any:
    """A context in which `simulate` asks surrogates in place of costly functions."""
    model = model_of(model)
    if not roles(model)[1]:
        return nullcontext([])
    problem = problem_of(model, None, prior=updating.is_prior(model, posterior))
    if problem.compiled.externals:
        with running():
            updating.update(problem, model, posterior)
    return costly.standing_in(problem, start, end)


def simulate(
    model: Any = None,
    period: Any = None,
    draws: int = 10,
    *,
    points: int = 1001,
    seed: Any = None,
    posterior: Any = None,
    failing: bool = False,
    limit_state: str | None = None,
    survived: Any = None,
) -> xr.Dataset:
    """Histories of the model over `period`, at `points` equally spaced times.

    Each variable, deterministic and limit state is there by name, over `draw` and, if it varies,
    `time`. A short pulse can fall between two times, so each process also has `<name>_max`, and
    each limit state `<name>_min`: its extreme since the time before. `failure_time` is NaN for
    a history that survives. `posterior` and `limit_state` are as for `failure_probability`.

    With `failing`, the histories are drawn given that they fail in `period`, however rare that
    is. They may then also have `survived` a service history, and begin when it does.
    """
    model = model_of(model)
    axis = axis_of(model)
    start, end = options.period_of(period, axis)
    draws, points = options.count("draws", draws), options.count("points", points, least=2)
    if start == end:
        raise OptionError("The period to simulate has no length.")
    if not isinstance(failing, bool | np.bool_):
        raise OptionError(f"failing must be True or False, not {failing!r}.")
    if survived is not None and not failing:
        raise OptionError(
            "survived needs failing=True. Otherwise, select the draws by their failure_time."
        )
    start, window = (start, None) if survived is None else _window(survived, axis, start, end)
    states = limit_state_names(model) if failing or limit_state is not None else None
    if states and limit_state is not None:
        states = [options.choice("limit_state", getattr(limit_state, "name", limit_state), states)]
    problem, quantities = problem_of_everything(model, updating.is_prior(model, posterior))
    sizes = [int(np.prod(q.shape)) for q in quantities]
    if draws * points * sum(sizes) > MAX_VALUES:
        raise OptionError(
            f"That would be {draws * points * sum(sizes):,} values; the limit is {MAX_VALUES:,}. "
            "Ask for fewer draws or points."
        )
    times, rng = np.linspace(start, end, points), np.random.default_rng(options.seed_of(seed))
    counted = [q.name in states if states else q.role == "limit state" for q in quantities]
    margins = np.repeat(counted, sizes)
    with running():
        announce(updating.update(problem, model, posterior).diagnostics)
        guards.check_parameters(problem, start, end)
        if states and failing:
            narrow = narrowed(problem, {name: model[name] for name in states})
            guards.check_model(narrow, start, end)
            searched = replace(search_period(narrow, start, end), window=window)
            run = Run(options.RTOL, rng, _BUDGET)
            drawn, diagnostics = failing_histories(searched, draws, points - 1, run)
            announce(diagnostics)
            result = paths.replay(problem, drawn, times, margins, window.opens if window else start)
        else:
            result = paths.simulate(problem, times, draws, margins, rng)
    data: dict[str, Any] = {}
    extremes: dict[str, Any] = (
        {"failure_time": ("draw", result.failure_time)} if margins.any() else {}
    )
    for q, stop, size in zip(quantities, np.cumsum(sizes), sizes, strict=True):
        values, lowest, highest = (
            x[:, :, stop - size : stop].reshape(draws, points, *q.shape) for x in result[:3]
        )
        dims = ("draw", "time", *q.dims)
        data[q.name] = (dims, values) if q.varies else (("draw", *q.dims), values[:, 0])
        if q.role == "process":
            extremes[f"{q.name}_max"] = dims, highest
        elif q.role == "limit state" and q.varies:
            extremes[f"{q.name}_min"] = dims, lowest
    for name in data.keys() & {"draw", "time"}:
        data[f"{name}_"] = data.pop(name)
    used = {dim for q in quantities for dim in q.dims}
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels and dim in used}
    return xr.Dataset(extremes | data, coords=coords | {"draw": np.arange(draws), "time": times})
