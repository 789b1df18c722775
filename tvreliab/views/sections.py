"""The sections of a report: Results, Model and Run. Each is a sequence of pieces of HTML."""

import hashlib
import io
import platform
import tokenize
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from importlib.metadata import version

import tvreliab
from tvreliab.figures.inventory import Inventory, inventory
from tvreliab.hints import PyMCModel
from tvreliab.results.annual import AnnualResult
from tvreliab.results.display import Result
from tvreliab.results.updated import Updated
from tvreliab.views import page

_PACKAGES = ("pymc", "pytensor", "numpy", "scipy", "arviz", "xarray")
_VARIABLE_CLASSES = {
    "R": "R: fixed over the life",
    "Q": "Q: slowly changing conditions",
    "S": "S: processes",
}


def _figures_table(result: Result, prefix: str = "") -> str:
    """The rows that the result prints, without its warnings."""
    rows = [(label, text) for label, text in result._rows() if text]
    return page.table(rows, prefix + result._title())


def _years_table(result: AnnualResult) -> str:
    rows = [
        (f"{time:g}", f"{row.pf:.3e}", f"{row.beta:.3f}", f"{row.lower:.3e} to {row.upper:.3e}")
        for time, row in result.summary().iterrows()
    ]
    title = f"Each {result._step_noun}, given survival to its start"
    return page.table(rows, title, ("ends at", "pf", "beta", "95% interval of pf"))


def results(result: Result, prior: Result | str | None, limit_state: str | None) -> Iterator[str]:
    """The figures, and those of the `prior` result or a sentence on why there is none."""
    yield page.tag("h2", "Results")
    yield _figures_table(result, "" if prior is None else "Updated. ")
    if isinstance(result, AnnualResult):
        yield _years_table(result)
    if isinstance(prior, str):
        yield page.tag("h3", "Prior") + page.tag("p", prior)
    elif prior is not None:
        yield _figures_table(prior, "Prior, without data or service history. ")
        if prior.diagnostics:
            yield page.warning_box("Warnings on the prior result", prior.diagnostics)
    if limit_state is not None:
        yield page.tag("p", f"These results are for the limit state {limit_state} alone.")


def _variable_tables(declared: Inventory) -> Iterator[str]:
    """One table for each class. R-variables do not move, so theirs has no column for that."""
    for kind, title in _VARIABLE_CLASSES.items():
        columns = ["name", "distribution", "parameters"]
        if kind != "R":
            columns.append("in time")
        rows = [
            (entry.name, entry.family, entry.parameters, entry.motion)[: len(columns)]
            for entry in declared.variables
            if entry.kind == kind
        ]
        yield page.table(rows, title, columns)


def model(model: PyMCModel | None, limit_state: str | None, result: Result) -> Iterator[str]:
    """What the model declares, and which parts of that the result leaves out."""
    yield page.tag("h2", "Model")
    if model is None:
        yield page.tag("p", "The model was not given to this report.")
        return
    try:
        declared = inventory(model)
    except Exception as error:  # the results still stand
        yield page.error_box("warning", "The model could not be listed.", error)
        return
    yield from _variable_tables(declared)
    yield page.table(declared.correlations, "Pearson correlations")
    yield page.table(declared.constants, "Constants (pm.Data)")
    yield page.table(declared.derived, "Derived quantities")
    states = [
        (name if limit_state in (None, name) else f"{name} (not analysed)", formula)
        for name, formula in declared.limit_states
    ]
    yield page.table(states, "Limit states: failure when g ≤ 0")
    data_left_out = isinstance(result, Updated) and not result.data
    title = "Data (left out of this result)" if data_left_out else "Data"
    yield page.table(declared.observations, title)


def _span(times: tuple[float, float] | None) -> str | None:
    return None if times is None else f"{times[0]:g} to {times[1]:g}"


def run(result: Result, options: Mapping[str, object]) -> Iterator[str]:
    """What is needed to repeat the analysis. A row that this result does not have is left out."""
    fields = vars(result)
    versions = [f"tvreliab {tvreliab.__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in _PACKAGES]
    rows = {
        "period": _span(fields.get("period")),
        "at time": fields.get("at"),
        "unit of time": fields.get("time_unit"),
        "no failure from": _span(fields.get("survived")),
        "method": fields.get("method"),
        "seed": fields.get("seed"),
        "options": ", ".join(f"{name}={value!r}" for name, value in options.items()) or None,
        "versions": ", ".join(versions),
        "written": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    }
    yield page.tag("h2", "Run")
    yield page.table((label, value) for label, value in rows.items() if value is not None)


def script(name: str, source: bytes, command: str) -> Iterator[str]:
    """The command that repeats the run, and the script with the hash of its exact bytes."""
    yield page.tag("h3", "To repeat it, in the script's folder")
    yield page.listing(command)
    yield page.tag("h2", "Script")
    yield page.table([("name", name), ("SHA-256", hashlib.sha256(source).hexdigest())])
    encoding, _ = tokenize.detect_encoding(io.BytesIO(source).readline)
    yield page.listing(source.decode(encoding, "backslashreplace"))
