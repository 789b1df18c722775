"""`simulate`."""

from typing import Any

import numpy as np
import xarray as xr

from tvreliab.analysis import guards, options, updating
from tvreliab.analysis.running import running
from tvreliab.errors import OptionError, announce
from tvreliab.graph.build import model_of, problem_of_everything
from tvreliab.paths import simulate as paths

MAX_VALUES = 30_000_000


def simulate(
    model: Any = None,
    period: Any = None,
    draws: int = 10,
    *,
    points: int = 1001,
    seed: Any = None,
    posterior: Any = None,
) -> xr.Dataset:
    """Histories of the model over `period`, at `points` equally spaced times.

    Each variable, deterministic and limit state is there by name, over `draw` and, if it varies,
    `time`. A short pulse can fall between two times, so each process also has `<name>_max`, and
    each limit state `<name>_min`: its extreme since the time before. `failure_time` is NaN for
    a history that survives. `posterior` is as for `failure_probability`.
    """
    start, end = options.period_of(period)
    draws, points = options.count("draws", draws), options.count("points", points, least=2)
    if start == end:
        raise OptionError("The period to simulate has no length.")
    model = model_of(model)
    problem, quantities = problem_of_everything(model, updating.is_prior(model, posterior))
    sizes = [int(np.prod(q.shape)) for q in quantities]
    if draws * points * sum(sizes) > MAX_VALUES:
        raise OptionError(
            f"That would be {draws * points * sum(sizes):,} values; the limit is {MAX_VALUES:,}. "
            "Ask for fewer draws or points."
        )
    times, rng = np.linspace(start, end, points), np.random.default_rng(options.seed_of(seed))
    margins = np.repeat([q.role == "limit state" for q in quantities], sizes)
    with running():
        announce(updating.update(problem, model, posterior).warnings)
        guards.check_parameters(problem, start, end)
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
