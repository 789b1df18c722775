"""`compare`."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from tvreliab.analysis.probability import failure_probability
from tvreliab.checks import options
from tvreliab.diagnostics import (
    about,
    announce,
    collecting,
    table_cells,
)
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.methods.choice import AT_AN_INSTANT, BY_OUTCROSSING, OVER_A_PERIOD, SAMPLED
from tvreliab.results.types import ProbabilityResult

_PLAIN_BUDGET = 5e7
_TAKEN = ("at", "rtol", "seed", "limit_state", "posterior", "survived", "executor", "progressbar")


def _rows(lasting: bool) -> dict[str, dict[str, str]]:
    """The options of each row, by its label."""
    rows = {}
    for method in OVER_A_PERIOD if lasting else AT_AN_INSTANT:
        rows[method] = {"method": method}
        for inner in ("form", "sorm") if method in ("outcrossing", "upper-bound") else ():
            rows[f"{method} ({inner})"] = {"method": method, "inner": inner}
    return rows


def _run(model: Any, period: Any, own: dict[str, Any]) -> tuple[ProbabilityResult, float]:
    if own["method"] not in (*SAMPLED, *BY_OUTCROSSING):
        own.pop("rtol", None)
    begun = perf_counter()
    with collecting():  # the table shows the warnings
        result = failure_probability(model, period, **own)
    return result, perf_counter() - begun


def compare(
    model: Any = None, period: Any = None, *, methods: Sequence[str] | None = None, **common: Any
) -> pd.DataFrame:
    """One table of every method that applies: `pf`, its `ratio` to the best estimate, and its cost.

    The best estimate, that of "auto", comes first. `methods` picks rows by their labels. The other
    options are `at`, `rtol`, `seed`, `limit_state`, `posterior`, `survived`, `executor` and
    `progressbar`, as for `failure_probability`. `table.attrs["skipped"]` says why any is missing.
    """
    options.unknown("compare", common.keys() - _TAKEN, ["model", "period", "methods", *_TAKEN])
    model, common = model_of(model), common | {"seed": options.seed_of(common.get("seed"))}
    done = {"auto": _run(model, period, common | {"method": "auto"})}
    best, skipped = done["auto"][0], {}
    varies = problem_of(model, common.get("limit_state"), prior=True).layout.time_variant
    rows = _rows(bool(varies and best.period and best.period[1] > best.period[0]))
    chosen = [methods] if isinstance(methods, str) else methods
    for label in (
        rows if chosen is None else [options.choice("methods", x, ["auto", *rows]) for x in chosen]
    ):
        own: dict[str, Any] = common | rows.get(label, {})
        if label == "monte-carlo" and chosen is None:
            if best.pf < 1e-5:
                skipped[label] = "Failure is too rare for plain simulation."
                continue
            own["max_evaluations"] = _PLAIN_BUDGET
        try:
            if label != "auto":
                done[label] = _run(model, period, own)
        except (OptionError, ConvergenceError) as error:
            skipped[label] = str(error)
    table = pd.DataFrame(
        {
            "pf": result.pf,
            "std_error": np.nan if result.std_error is None else result.std_error,
            "beta": result.beta,
            "ratio": result.pf / best.pf if best.pf else np.nan,
            "evaluations": result.n_evaluations,
            "seconds": seconds,
            **table_cells(result.diagnostics),
        }
        for result, seconds in done.values()
    )
    table.index = pd.Index(done, name="method")
    table.attrs = {"best": best.method, "seed": common["seed"], "skipped": skipped}
    announce(about("the best estimate", best.diagnostics))
    return table
