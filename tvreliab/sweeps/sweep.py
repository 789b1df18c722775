"""`sweep`: it batches the points that it can, and analyses the others one by one."""

from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from inspect import Parameter, signature
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor.variable import TensorVariable

from tvreliab.analysis.design_point import form
from tvreliab.analysis.probability import failure_probability, question_of
from tvreliab.calls.session import Session
from tvreliab.checks import options
from tvreliab.diagnostics import Code, Diagnostic, announce, collecting
from tvreliab.errors import OptionError, ReliabilityError
from tvreliab.graph.build import model_of, problem_of, shaping_data
from tvreliab.graph.time_axis import calendar_diagnostics
from tvreliab.hints import Model, Name, PyMCModel, Workers
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.questions import budget_of
from tvreliab.methods.running import running
from tvreliab.methods.trial_values import trial_values
from tvreliab.results.naming import probability_fields
from tvreliab.results.probability import ProbabilityResult
from tvreliab.sweeps import form as batched_form
from tvreliab.sweeps import sampling
from tvreliab.sweeps.grid import Grid, grid_of
from tvreliab.sweeps.table import Row, SweepResults, row_of, warning_cells
from tvreliab.workers.pool import Pool

Analysis = Callable[..., object]
Options = dict[str, Any]  # for an analysis, which may be the user's own, and checks them itself

# The options that each batch understands. With any other, the points are analysed one by one.
_FORM_OPTIONS = {"at", "limit_state", "posterior", "search"}
_SAMPLING_OPTIONS = {
    "period",
    "at",
    "method",
    "rtol",
    "seed",
    "limit_state",
    "posterior",
    "progressbar",
}
_BAD_OPTION = "misuse"  # a temporary column: one where a point failed with an `OptionError`


def _analyse_point(analysis: Analysis, model: Model, grid: Grid, given: Options, point: int) -> Row:
    """One point's figures and warnings, or its error: one failure must not lose the others."""
    try:
        with trial_values(grid.data_at(point)), collecting() as diagnostics:
            result = analysis(model, **given, **grid.options_at(point))
    except Exception as error:
        kind = "" if isinstance(error, ReliabilityError) else f"{type(error).__name__}: "
        return {"error": f"{kind}{error}", _BAD_OPTION: isinstance(error, OptionError)}
    return row_of(result) | warning_cells(diagnostics)


def _fill_by_form(
    results: SweepResults, model: Model, given: Options, analyse: Callable[[int], Row]
) -> None:
    """Batch FORM, if the options and the model allow it."""
    grid = results.grid
    if not given.keys() <= _FORM_OPTIONS or "period" in grid.swept_options:
        return
    prior = updating.is_prior(model, given.get("posterior"))
    problem = problem_of(model, given.get("limit_state"), prior=prior)
    checked = given.get("search") != "local"
    if updating.model_diagnostics(problem, model):  # a batch would not carry them
        return
    if not batched_form.applies(problem, list(grid.data.values()), checked):
        return
    axis = problem.layout.axis
    if "at" in grid.swept_options:
        times = grid.columns["at"]
    else:
        at = given.get("at")
        times = np.full(grid.size, options.number("at", axis.start if at is None else at))
    options.time_of("at", times.min(), axis)
    batched_form.fill(results, problem, times, checked, analyse)


def _fill_by_sampling(
    results: SweepResults,
    model: Model,
    given: Options,
    pool: Pool,
    progress: Callable[[float], None],
) -> None:
    """Share one set of samples among the points, if the options and the model allow it."""
    grid = results.grid
    method = given.get("method", "auto")
    posterior = given.get("posterior")
    period = given.get("period")
    at = given.get("at")
    understood = given.keys() <= _SAMPLING_OPTIONS and method in sampling.METHODS
    if not understood or grid.swept_options or (period is not None and at is not None):
        return
    problem = problem_of(model, given.get("limit_state"), prior=updating.is_prior(model, posterior))
    span = None if period is None else options.period_of(period, problem.layout.axis)
    rtol = options.rtol_of(given.get("rtol"))
    question = question_of(problem, span, at, method, "auto")
    if not sampling.applies(question, list(grid.data.values())):
        return
    updated = updating.update(problem, model, posterior, given["seed"], rtol)
    rng = np.random.default_rng(given["seed"])
    run = Run(rtol, rng, budget_of(question), progress, pool, adjustable=True)
    for point, (problem_there, estimate) in sampling.estimates(grid, question, run).items():
        updated.widen(estimate)
        if question.lasting:
            estimate.diagnostics += calendar_diagnostics(model, question.start)
        result = ProbabilityResult(**probability_fields(problem_there, estimate, None))
        results.put(point, row_of(result))


def _fill_one_by_one(
    results: SweepResults,
    analyse: Callable[[int], Row],
    pool: Pool,
    progress: Callable[[float], None],
) -> None:
    """Analyse each point that is not yet done."""
    points = np.flatnonzero(~results.done).tolist()
    if not points:
        return
    tasks = [(point,) for point in points]
    with closing(pool.map(pool.packed(analyse), tasks)) as rows:
        for point, row in zip(points, rows, strict=True):
            results.put(point, row)
            progress(float(results.done.mean()))


def _checked_options(analysis: object, grid: Grid, given: Options) -> Options:
    """The options for every point: with one seed for all, and no progress bar for each."""
    if not callable(analysis):
        raise OptionError(f"analysis must be a function such as tv.form, not {analysis!r}.")
    twice = [name for name in grid.swept_options if name in given]
    if twice:
        raise OptionError(f"{twice[0]} is both in the grid and an option. Leave one of them out.")
    try:
        parameters = signature(analysis).parameters
    except ValueError:  # a built-in function may have none
        return given
    named = [name for name in parameters if parameters[name].kind != Parameter.VAR_KEYWORD]
    # The package's own analyses take `**unknown` only in order to refuse it.
    takes_no_others = len(named) == len(parameters) or "unknown" in parameters
    if takes_no_others:
        others = [name for name in (*given, *grid.swept_options) if name not in named]
        options.unknown(getattr(analysis, "__name__", "analysis"), others, named[1:])

    checked = dict(given)
    if "seed" in parameters or "seed" in given:
        default = parameters["seed"].default if "seed" in parameters else None
        seed = given.get("seed", default if isinstance(default, int) else None)
        checked["seed"] = options.seed_of(seed)
    if "progressbar" in parameters:
        checked["progressbar"] = False
    return checked


def _summaries(results: SweepResults) -> list[Diagnostic]:
    """One warning for all the points that failed, and one for all that have warnings."""
    diagnostics = []
    for column, predicate, code in (
        ("error", "failed, and hold NaN", Code.POINTS_FAILED),
        ("warnings", "have warnings", Code.POINTS_HAVE_WARNINGS),
    ):
        texts = results.columns[column]
        points = np.flatnonzero(texts != "")
        if len(points):
            message = (
                f"{len(points):,} of the sweep's {len(texts):,} points {predicate}: see its "
                f"`{column}`. At {results.grid.label(points[0])}: {texts[points[0]]}"
            )
            diagnostics.append(Diagnostic(code, message))
    return diagnostics


def _attributes(analysis: Analysis, given: Options) -> dict[str, object]:
    """The name of the analysis, and those of its options that a file can hold."""
    attributes: dict[str, object] = {
        "analysis": getattr(analysis, "__name__", type(analysis).__name__)
    }
    for name, value in given.items():
        if isinstance(value, int | float | str | tuple) and name != "progressbar":
            attributes[name] = value
    return attributes


def sweep(
    model: PyMCModel | None = None,
    grid: Mapping[str, ArrayLike]
    | Mapping[TensorVariable, ArrayLike]
    | Mapping[Name, ArrayLike]
    | None = None,
    analysis: Analysis = failure_probability,
    *,
    executor: Workers | None = None,
    progressbar: bool = True,
    **given: object,
) -> xr.Dataset:
    """Run `analysis(model, **given)` at every combination of the values in `grid`.

    Nothing is compiled again, and the model's own data stay as they are. Where it can, the sweep
    solves `tv.form` at all the points as one batch, and serves `tv.failure_probability` with one
    set of samples, so that its curves are smooth and their errors correlated.

    Parameters
    ----------
    model
        The PyMC model. Inside a `with` block it may be left out.
    grid
        The values for each `pm.Data`, by its name or by the variable itself. For one that is an
        array, give a list of arrays. "period" and "at" may be swept too. The limit is 100,000
        combinations.
    analysis
        `tv.failure_probability`, `tv.form`, any other analysis, or a function of your own that
        takes the model and returns a number or a dict of numbers.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`. The result does not depend on it.
    progressbar
        Whether a sweep that takes more than a few seconds shows its progress.
    **given
        Options for the analysis, such as `period` or `rtol`. All points get the same `seed`.

    Returns
    -------
    xarray.Dataset
        It has a dimension for each name in `grid`, and holds `pf`, `beta` and the result's other
        figures. `importance`, `alpha` and `design_point` have the further dimension `variable`.
        Each point has its `warnings` and their `codes`. A point that failed has its `error`, and
        NaN for its figures. The sweep itself raises one warning that counts each kind of point.

    Examples
    --------
    With a normal resistance and load, beta is (mean resistance - 100) / sqrt(30^2 + 40^2).

    >>> with pm.Model() as model:
    ...     mean = pm.Data("mean_resistance", 250.0)
    ...     resistance = tv.Normal("resistance", mean=mean, std=30)
    ...     g = tv.limit_state("g", resistance - tv.Normal("load", mean=100, std=40))
    >>> table = tv.sweep(model, {"mean_resistance": [200, 250, 300]}, tv.form)
    >>> table.beta.values.round(3).tolist()
    [2.0, 3.0, 4.0]
    >>> round(float(table.importance.sel(mean_resistance=250, variable="load")), 2)
    0.64
    """
    model = model_of(model)
    points = grid_of(model, grid)
    pool = Pool(executor)
    checked = _checked_options(analysis, points, given)
    results = SweepResults(points)
    analyse = partial(_analyse_point, analysis, model, points, checked)
    with running(progressbar, Session(pool)) as progress:
        # Data that set the shape of an array need another compiled problem at each point.
        if shaping_data(model).isdisjoint(points.data.values()):
            # After an error, each point will say why, unless only the model's present data fail.
            with suppress(ReliabilityError):
                if analysis is form:
                    _fill_by_form(results, model, checked, analyse)
                elif analysis is failure_probability:
                    _fill_by_sampling(results, model, checked, pool, progress)
        _fill_one_by_one(results, analyse, pool, progress)

    bad_option = results.columns.pop(_BAD_OPTION, None)
    if bad_option is not None and (bad_option == 1).all():
        raise OptionError(results.columns["error"][0])
    if analysis in (form, failure_probability):  # these are there even if every point failed
        results.require_column("pf")
        results.require_column("beta")
    announce(_summaries(results))
    return results.dataset(_attributes(analysis, checked))
