"""`simulate`."""

import numpy as np
import xarray as xr

from tvreliab.checks import options
from tvreliab.checks.parameters import check_parameters
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import (
    limit_state_names,
    model_of,
    problem_of_everything,
)
from tvreliab.graph.time_axis import axis_of
from tvreliab.hints import Name, Period, Posterior, PyMCModel, Seed
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.methods.simulation import (
    column_counts,
    dataset_of,
    failing_histories,
    limit_state_columns,
)
from tvreliab.numeric.time_axis import TimeAxis
from tvreliab.paths import simulate as paths
from tvreliab.period.search import Window

MAX_VALUES = 30_000_000  # with their two extremes, these take 720 MB


def simulate(
    model: PyMCModel | None = None,
    period: Period | None = None,
    draws: int = 10,
    *,
    points: int = 1001,
    seed: Seed = None,
    posterior: Posterior | None = None,
    failing: bool = False,
    limit_state: Name | None = None,
    survived: Period | None = None,
) -> xr.Dataset:
    """Histories of the model over `period`, at equally spaced times.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    period
        The end T of a period that begins with service, or its two ends (t1, t2), on the model's
        clock.
    draws
        The number of histories.
    points
        The number of times, with both ends of the period.
    seed
        An integer or a NumPy Generator. The same seed gives the same histories.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are only checked
        against the model.
    failing
        Whether the histories are drawn given that they fail in `period`, however rare that is.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    survived
        With `failing`: a time, or (t1, t2), up to which nothing failed. The histories then begin
        when that service history does.

    Returns
    -------
    xarray.Dataset
        Each variable, deterministic and limit state by name, over `draw` and, if it varies, `time`.
        A short pulse can fall between two times, so each process also has `<name>_max`, and each
        limit state `<name>_min`: its extreme since the time before. `failure_time` is NaN for a
        history that survives.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=100, std=10), rate=1)
    ...     g = tv.limit_state("overload", 150 - load)
    >>> histories = tv.simulate(model, period=50, draws=3, seed=1)
    >>> histories["load"].shape
    (3, 1001)

    Only one history in 70,000 fails, but such histories can be drawn directly.

    >>> failed = tv.simulate(model, period=50, draws=3, failing=True, seed=1)
    >>> (failed["load_max"].max("time") > 150).values.tolist()
    [True, True, True]
    """
    model = model_of(model)
    axis = axis_of(model)
    start, end = options.period_of(period, axis)
    draws = options.count("draws", draws)
    points = options.count("points", points, least=2)
    if start == end:
        raise OptionError("The period to simulate has no length.")
    if not isinstance(failing, bool | np.bool_):
        raise OptionError(f"failing must be True or False, not {failing!r}.")
    window = None
    if survived is not None:
        if not failing:
            raise OptionError(
                "survived needs failing=True. Otherwise, select the draws by their failure_time."
            )
        start, window = _service_history(survived, axis, start, end)
    # Ordinary histories need no limit state, so a model without one is refused only here.
    limit_states = limit_state_names(model) if failing or limit_state is not None else []
    if limit_state is not None:
        limit_states = [options.choice("limit_state", options.name_of(limit_state), limit_states)]

    problem, quantities = problem_of_everything(model, updating.is_prior(model, posterior))
    size = draws * points * sum(column_counts(quantities))
    if size > MAX_VALUES:
        raise OptionError(
            f"That would be {size:,} values; the limit is {MAX_VALUES:,}. Ask for fewer draws or "
            "points."
        )
    times = np.linspace(start, end, points)
    rng = np.random.default_rng(options.seed_of(seed))
    is_margin = limit_state_columns(quantities, limit_states)

    with running():
        announce(updating.update(problem, model, posterior).diagnostics)
        check_parameters(problem, start, end)
        if failing:
            drawn, diagnostics = failing_histories(
                problem, model, limit_states, times, window, draws, rng
            )
            announce(diagnostics)
            counts_from = window.opens if window else start
            simulation = paths.replay(problem, drawn, times, is_margin, counts_from)
        else:
            simulation = paths.simulate(problem, times, draws, is_margin, rng)
    return dataset_of(simulation, model, quantities, times, can_fail=bool(is_margin.any()))


def _service_history(
    survived: Period, axis: TimeAxis, start: float, end: float
) -> tuple[float, Window]:
    """When the service history begins, and the time after it in which failure counts."""
    first, last = options.period_of(survived, axis, "survived")
    if not first < last < end:
        raise OptionError(
            f"survived must have a length, and end before the period does, at {end:g}."
        )
    return first, Window(survived=last, opens=max(start, last))
