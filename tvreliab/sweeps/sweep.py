"""`sweep`."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from inspect import Parameter, signature
from typing import Any

import numpy as np
import xarray as xr

from tvreliab.analysis.design_point import form
from tvreliab.analysis.probability import budget_of, failure_probability, question_of
from tvreliab.calls.session import Session
from tvreliab.checks import options
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
    collecting,
    table_cells,
)
from tvreliab.errors import OptionError, ReliabilityError
from tvreliab.graph.build import model_of, problem_of, shaping_data
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.results.naming import probability_fields
from tvreliab.results.types import ProbabilityResult
from tvreliab.sweeps import form as batched_form
from tvreliab.sweeps import sampling
from tvreliab.sweeps.grid import Grid, grid_of
from tvreliab.sweeps.table import Row, Table, row_of
from tvreliab.workers.pool import Pool

_FORM = {"at", "limit_state", "posterior", "search"}
_SAMPLING = {"period", "at", "method", "rtol", "seed", "limit_state", "posterior", "progressbar"}


def _single(
    analysis: Callable[..., Any], model: Any, grid: Grid, given: dict[str, Any], point: int
) -> Row:
    try:
        with grid.at(point), collecting() as heard:
            result = analysis(model, **given, **grid.options(point))
    except Exception as error:
        kind = "" if isinstance(error, ReliabilityError) else f"{type(error).__name__}: "
        return {"error": f"{kind}{error}", "misuse": isinstance(error, OptionError)}
    return row_of(result) | table_cells(heard)


def _by_form(table: Table, model: Any, given: dict[str, Any], single: Callable[[int], Row]) -> None:
    grid = table.grid
    if given.keys() <= _FORM and grid.options(0).keys() <= {"at"}:
        prior = updating.is_prior(model, given.get("posterior"))
        problem = problem_of(model, given.get("limit_state"), prior=prior)
        checked = given.get("search") != "local"
        sound = not updating.model_diagnostics(problem, model)  # a batch would not carry them
        if sound and batched_form.applies(problem, list(grid.data.values()), checked):
            at = given.get("at") if "at" not in grid.options(0) else None
            axis = problem.layout.axis
            t = (
                grid.columns["at"]
                if "at" in grid.options(0)
                else np.full(grid.size, options.number("at", axis.start if at is None else at))
            )
            options.time_of("at", t.min(), axis)
            batched_form.fill(table, problem, t, checked, single)


def _by_sampling(
    table: Table, model: Any, given: dict[str, Any], pool: Pool, progress: Callable[[float], None]
) -> None:
    grid, method, posterior = table.grid, given.get("method", "auto"), given.get("posterior")
    period, at = given.get("period"), given.get("at")
    usual = given.keys() <= _SAMPLING and method in sampling.METHODS and not grid.options(0)
    if not usual or (period is not None and at is not None):
        return
    problem = problem_of(model, given.get("limit_state"), prior=updating.is_prior(model, posterior))
    span, rtol = (
        None if period is None else options.period_of(period, problem.layout.axis),
        options.rtol_of(given.get("rtol")),
    )
    question = question_of(problem, span, at, method, "auto")
    if not sampling.applies(question, list(grid.data.values())):
        return
    updated = updating.update(problem, model, posterior, given["seed"], rtol)
    rng = np.random.default_rng(given["seed"])
    run = Run(rtol, rng, budget_of(question), progress, pool, adjustable=True)
    for point, (own, estimate) in sampling.estimates(grid, question, run).items():
        updated.widen(estimate)
        table.put(point, row_of(ProbabilityResult(**probability_fields(own, estimate, None))))


def _options(analysis: Any, grid: Grid, given: dict[str, Any]) -> dict[str, Any]:
    """With one seed for all the points, and no progress bar for each."""
    if not callable(analysis):
        raise OptionError(f"analysis must be a function such as tv.form, not {analysis!r}.")
    for name in given.keys() & grid.options(0).keys():
        raise OptionError(f"{name} is both in the grid and an option. Leave one of them out.")
    try:
        taken = signature(analysis).parameters
    except ValueError:
        return given
    named = [name for name, own in taken.items() if own.kind != Parameter.VAR_KEYWORD]
    if len(named) == len(taken) or "unknown" in taken:
        extra = [name for name in (*given, *grid.options(0)) if name not in named]
        options.unknown(getattr(analysis, "__name__", "analysis"), extra, named[1:])
    if "seed" in taken or "seed" in given:
        usual = taken["seed"].default if "seed" in taken else None
        given = given | {
            "seed": options.seed_of(given.get("seed", usual if isinstance(usual, int) else None))
        }
    return given | ({"progressbar": False} if "progressbar" in taken else {})


def _summaries(table: Table) -> list[Diagnostic]:
    sentences = []
    for name, what, code in (
        ("error", "failed, and hold NaN", Code.POINTS_FAILED),
        ("warnings", "have warnings", Code.POINTS_HAVE_WARNINGS),
    ):
        texts = table.columns[name]
        if len(points := np.flatnonzero(texts != "")):
            sentences.append(
                Diagnostic(
                    code,
                    f"{len(points):,} of the sweep's {len(texts):,} points {what}: see its `{name}`. "
                    f"At {table.grid.label(points[0])}: {texts[points[0]]}",
                )
            )
    return sentences


def sweep(
    model: Any = None,
    grid: Any = None,
    analysis: Callable[..., Any] = failure_probability,
    *,
    executor: Any = None,
    progressbar: bool = True,
    **given: Any,
) -> xr.Dataset:
    """`analysis(model, **options)` at every combination of the values in `grid`.

    Parameters
    ----------
    grid
        {name of a pm.Data: values}. "period" and "at" may be swept too. The model's own data stay
        as they are.
    analysis
        `tv.failure_probability`, `tv.form`, any other analysis, or a function of your own that
        returns a number or a dict of numbers. All points get the same `seed`.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`. The result does not depend on it.

    Returns
    -------
    A Dataset with a dimension for each name in `grid`: `pf`, `beta` and the result's other figures,
    each point's `warnings` and their `codes`, and the `error` of a point that failed, whose figures are NaN.
    """
    model = model_of(model)
    points, pool = grid_of(model, grid), Pool(executor)
    given, table = _options(analysis, points, given), Table(points)
    single = partial(_single, analysis, model, points, given)
    with running(progressbar, Session(pool)) as progress:
        if shaping_data(model).isdisjoint(points.data.values()):
            try:
                if analysis is form:
                    _by_form(table, model, given, single)
                elif analysis is failure_probability:
                    _by_sampling(table, model, given, pool, progress)
            except ReliabilityError:  # each point will say why, unless only the present data do
                pass
        rest = np.flatnonzero(~table.done).tolist()
        with closing(pool.map(pool.packed(single) if rest else single, zip(rest))) as done:
            for point, row in zip(rest, done, strict=True):
                table.put(point, row)
                progress(float(table.done.mean()))
    if (table.columns.pop("misuse", np.zeros(1)) == 1).all():
        raise OptionError(table.columns["error"][0])
    if analysis in (form, failure_probability):
        table.put(np.zeros(0, int), dict.fromkeys(("pf", "beta"), np.nan))
    announce(_summaries(table))
    attrs = {"analysis": getattr(analysis, "__name__", type(analysis).__name__)}
    simple = {name: x for name, x in given.items() if isinstance(x, int | float | str | tuple)}
    return table.dataset(attrs | {name: x for name, x in simple.items() if name != "progressbar"})
