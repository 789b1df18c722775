"""`report`."""

import hashlib
import io
import platform
import tokenize
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import tvreliab
from tvreliab.checks.provenance import refuse_stale
from tvreliab.errors import OptionError
from tvreliab.figures.inventory import inventory, limit_state_behind
from tvreliab.graph.build import roles
from tvreliab.results.annual import AnnualResult
from tvreliab.results.decisions import DesignResult
from tvreliab.results.display import Displayed
from tvreliab.results.types import ProbabilityResult
from tvreliab.results.verdict import verdict
from tvreliab.views import files, gallery, page

_PACKAGES = ("pymc", "pytensor", "numpy", "scipy", "arviz", "xarray")
_CLASSES = {
    "R": "R: fixed over the life",
    "Q": "Q: slowly changing conditions",
    "S": "S: processes",
}


class Origin(NamedTuple):
    """The script's `name` and its `source` as it was run, and the `command` that repeats that.

    `warnings` are those that the script itself raised, as on reading a record.
    """

    name: str
    source: bytes
    command: str
    warnings: tuple[str, ...] = ()


def _figures(result: Any, title: str = "") -> str:
    heading, rows = result._describe()
    return page.table([row for row in rows if row[1]], f"{title}{heading}")


def _years(result: AnnualResult) -> str:
    rows = [
        (f"{time:g}", f"{row.pf:.3e}", f"{row.beta:.3f}", f"{row.lower:.3e} to {row.upper:.3e}")
        for time, row in result.summary().iterrows()
    ]
    caption = f"Each {result._noun}, given survival to its start"
    return page.table(rows, caption, ("ends at", "pf", "beta", "95% interval of pf"))


def _results(result: Any, prior: Any) -> Iterator[str]:
    yield page.tag("h2", "Results")
    yield _figures(result, "" if prior is None else "Updated. ")
    if isinstance(result, AnnualResult):
        yield _years(result)
    if isinstance(prior, str):
        yield page.tag("h3", "Prior") + page.tag("p", prior)
    elif prior is not None:
        yield _figures(prior, "Prior, without data or service history. ")
        if prior.warnings:
            yield page.box("warning", "Warnings on the prior result", prior.warnings)


def _model(model: Any, state: str | None, result: Any) -> Iterator[str]:
    yield page.tag("h2", "Model")
    if model is None:
        yield page.tag("p", "The model was not given to this report.")
        return
    try:
        found = inventory(model)
    except Exception as error:  # the results still stand
        yield page.box("warning", "The model could not be listed.", [page.reason(error)])
        return
    for kind, title in _CLASSES.items():
        width = 3 if kind == "R" else 4
        rows = [(v.name, *v[2:])[:width] for v in found.variables if v.kind == kind]
        yield page.table(rows, title, ("name", "distribution", "parameters", "in time")[:width])
    yield page.table(found.correlations, "Pearson correlations")
    yield page.table(found.constants, "Constants (pm.Data)")
    yield page.table(found.derived, "Derived quantities")
    states = [
        (name + " (not analysed)" * (state not in (None, name)), g)
        for name, g in found.limit_states
    ]
    yield page.table(states, "Limit states: failure when g ≤ 0")
    ignored = " (left out of this result)" * (getattr(result, "data", None) == ())
    yield page.table(found.observations, f"Data{ignored}")


def _run(result: Any, options: Mapping[str, Any], origin: Origin | None) -> Iterator[str]:
    def span(times: Any) -> str | None:
        return times and "{:g} to {:g}".format(*times)

    own = vars(result)
    versions = [f"tvreliab {tvreliab.__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _PACKAGES]
    rows = {
        "period": span(own.get("period")),
        "at time": own.get("at"),
        "unit of time": own.get("time_unit"),
        "no failure from": span(own.get("survived")),
        "method": own.get("method"),
        "seed": own.get("seed"),
        "options": ", ".join(f"{name}={value!r}" for name, value in options.items()) or None,
        "versions": ", ".join(versions),
        "written": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    }
    yield page.tag("h2", "Run") + page.table(row for row in rows.items() if row[1] is not None)
    if origin is not None:
        yield page.tag("h3", "To repeat it, in the script's folder") + page.listing(origin.command)
        digest = hashlib.sha256(origin.source).hexdigest()
        yield page.tag("h2", "Script") + page.table([("name", origin.name), ("SHA-256", digest)])
        encoding = tokenize.detect_encoding(io.BytesIO(origin.source).readline)[0]
        yield page.listing(origin.source.decode(encoding, "backslashreplace"))


def write_report(
    result: Any,
    path: Any,
    model: Any,
    *,
    target_beta: Any = None,
    prior: Any = None,
    costs: Any = None,
    design: Any = None,
    title: str | None = None,
    options: Mapping[str, Any] | None = None,
    origin: Origin | None = None,
) -> Path:
    """`prior` may also be a sentence that says why there is none."""
    if not isinstance(result, Displayed):
        raise OptionError(f"result must be that of an analysis, not {type(result).__name__}.")
    if not isinstance(prior, Displayed | str | None):
        raise OptionError(f"prior must be the result of an analysis, not {type(prior).__name__}.")
    if (costs is None) != (design is None) or (costs is not None and model is None):
        raise OptionError("To plot the costs, give all of model, costs and design.")
    file, options, state = files.checked(path, "path"), options or {}, None
    main = result.result if isinstance(result, DesignResult) else result
    parts = []
    if target_beta is not None:
        if not isinstance(main, ProbabilityResult | AnnualResult):
            raise OptionError("target_beta needs a result that has a failure probability.")
        sentence, met = verdict(main, target_beta)
        parts.append(page.box("met" if met else "missed", sentence))
    if diagnostics := [*result.warnings, *(origin.warnings if origin else ())]:
        parts.append(page.box("warning", "Warnings: read these first", diagnostics))
    else:
        parts.append(page.tag("p", "The analysis gave no warnings."))
    plots = list(gallery.of_result(main, target_beta, model is not None and main is result))
    if model is not None:
        roles(model)  # refuses what is not a model
        refuse_stale(result, model)
        if isinstance(main, ProbabilityResult | AnnualResult):
            state = options.get("limit_state") or limit_state_behind(model, main)
        if main is result:  # the model does not hold the design that was found
            plots += gallery.of_model(result, model, state, costs, design)
    parts += _results(result, prior)
    if state is not None:
        parts.append(page.tag("p", f"These results are for the limit state {state} alone."))
    parts += _model(model, state, main)
    if model is not None and getattr(result, "design", None):
        parts.append(page.tag("p", "The design under Results replaces the values listed here."))
    parts += [page.tag("h2", "Plots") * bool(plots), *(page.figure(*plot) for plot in plots)]
    parts += _run(main, options, origin)
    title = (
        "Reliability report" + (f": {origin.name}" if origin else "") if title is None else title
    )
    files.write(file, page.document(title, parts))
    return file


def report(
    result: Any,
    path: Any,
    model: Any = None,
    *,
    target_beta: Any = None,
    prior: Any = None,
    costs: Any = None,
    design: Any = None,
    title: str | None = None,
) -> Path:
    """Write one self-contained HTML page of `result`, and return its path.

    With `model`, which must be as it was analysed, the page also lists its variables and has the
    plots that need it. `target_beta` adds a verdict, and `prior` a result without the data to
    compare with. For a result of `optimize`, `costs` and `design` add the plot of its costs.
    """
    own = {"target_beta": target_beta, "prior": prior, "costs": costs, "design": design}
    return write_report(result, path, model, title=title, **own)
