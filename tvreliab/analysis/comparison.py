"""`compare`."""

from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple, TypedDict, Unpack, get_args

import numpy as np
import pandas as pd

from tvreliab.analysis.probability import failure_probability
from tvreliab.checks import options
from tvreliab.diagnostics import about, announce, collecting, table_cells
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.hints import Inner, Method, Model, Name, Period, Posterior, PyMCModel, Seed, Workers
from tvreliab.methods.choice import AT_AN_INSTANT, BUDGET, NOT_SAMPLED, OVER_A_PERIOD
from tvreliab.results.probability import ProbabilityResult

# Below this pf, plain simulation would see under 500 failures in its budget even at an instant.
_TOO_RARE_TO_SIMULATE = 1e-5


class CommonOptions(TypedDict, total=False):
    """The options of `failure_probability` that `compare` passes to every method."""

    at: float | None
    rtol: float | None
    seed: Seed
    limit_state: Name | None
    posterior: Posterior | None
    survived: Period | None
    executor: Workers | None
    progressbar: bool


class _Row(NamedTuple):
    """The options that make one row of the table."""

    method: Method
    inner: Inner | None = None
    max_evaluations: float | None = None


class _Timed(NamedTuple):
    result: ProbabilityResult
    seconds: float


def compare(
    model: PyMCModel | None = None,
    period: Period | None = None,
    *,
    methods: Sequence[str] | None = None,
    **common: Unpack[CommonOptions],
) -> pd.DataFrame:
    """One table of every method that applies: `pf`, its `ratio` to the best estimate, and its cost.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    period
        T, or (t1, t2). With neither `period` nor `at`, the model must not vary in time.
    methods
        The labels of the rows that are wanted, such as "turkstra" or "outcrossing (form)". By
        default there is a row for every method, but for plain simulation below pf = 1e-5.
    **common
        `at`, `rtol`, `seed`, `limit_state`, `posterior`, `survived`, `executor` and `progressbar`,
        as for `failure_probability`. Every method gets the same seed.

    Returns
    -------
    pandas.DataFrame
        A row for each method, with `pf`, `std_error`, `beta`, `ratio`, `evaluations`, `seconds`,
        `warnings` and their `codes`. The best estimate, that of "auto", comes first, and only its
        warnings are raised. `attrs` has the `best` method, the `seed`, and under `skipped` why any
        row is missing.

    Examples
    --------
    g is linear in normal variables, so FORM is exact: beta = (10 - 4) / hypot(1.2, 1.6) = 3.

    >>> with pm.Model() as model:
    ...     strength = tv.Normal("strength", mean=10, std=1.2)
    ...     g = tv.limit_state("g", strength - tv.Normal("load", mean=4, std=1.6))
    >>> table = tv.compare(model, methods=["form", "importance"], seed=1)
    >>> table["beta"].round(1).to_dict()
    {'auto': 3.0, 'form': 3.0, 'importance': 3.0}
    """
    taken = list(CommonOptions.__annotations__)
    misspelt = [name for name in common if name not in taken]
    options.unknown("compare", misspelt, ["model", "period", "methods", *taken])
    model = model_of(model)
    common["seed"] = options.seed_of(common.get("seed"))

    done = {"auto": _timed(model, period, _Row("auto"), common)}
    best = done["auto"].result
    layout = problem_of(model, options.name_of(common.get("limit_state")), prior=True).layout
    has_length = best.period is not None and best.period[1] > best.period[0]
    rows = _rows(lasting=layout.time_variant and has_length)
    if methods is not None:
        wanted = [methods] if isinstance(methods, str) else methods
        labels = [options.choice("methods", label, rows) for label in wanted]
        rows = {label: rows[label] for label in labels}
    rows.pop("auto", None)

    skipped = {}
    for label, row in rows.items():
        if label == "monte-carlo" and methods is None:  # unasked, it must not take long
            if best.pf < _TOO_RARE_TO_SIMULATE:
                skipped[label] = "Failure is too rare for plain simulation."
                continue
            row = row._replace(max_evaluations=BUDGET)
        try:
            done[label] = _timed(model, period, row, common)
        except (OptionError, ConvergenceError) as error:
            skipped[label] = str(error)

    table = _table(done, best.pf)
    table.attrs = {"best": best.method, "seed": common["seed"], "skipped": skipped}
    announce(about("the best estimate", best.diagnostics))
    return table


def _rows(lasting: bool) -> dict[str, _Row]:
    """Every row for a period or for an instant, by its label."""
    by_name: dict[str, Method] = {method: method for method in get_args(Method)}
    rows = {}
    for name in OVER_A_PERIOD if lasting else AT_AN_INSTANT:
        method = by_name[name]
        rows[name] = _Row(method)
        if method in ("outcrossing", "upper-bound"):
            rows[f"{name} (form)"] = _Row(method, inner="form")
            rows[f"{name} (sorm)"] = _Row(method, inner="sorm")
    return rows


def _timed(model: Model, period: Period | None, row: _Row, common: CommonOptions) -> _Timed:
    common = common.copy()
    if row.method in NOT_SAMPLED:
        common.pop("rtol", None)
    begun = perf_counter()
    with collecting():  # the table shows the warnings
        result = failure_probability(model, period, **row._asdict(), **common)
    return _Timed(result, perf_counter() - begun)


def _table(done: dict[str, _Timed], best_pf: float) -> pd.DataFrame:
    records = [
        {
            "pf": result.pf,
            "std_error": np.nan if result.std_error is None else result.std_error,
            "beta": result.beta,
            "ratio": result.pf / best_pf if best_pf else np.nan,
            "evaluations": result.n_evaluations,
            "seconds": seconds,
            **table_cells(result.diagnostics),
        }
        for result, seconds in done.values()
    ]
    return pd.DataFrame(records, index=pd.Index(list(done), name="method"))
