"""`report`: one self-contained HTML page, from which a checker can follow an analysis.

The verdict and the warnings come first. `sections.py` writes the tables, `gallery.py` chooses the
plots, and `page.py` turns both into HTML.
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tvreliab.checks.provenance import refuse_stale
from tvreliab.declare.costs import Costs
from tvreliab.diagnostics import Diagnostic
from tvreliab.errors import OptionError
from tvreliab.figures.inventory import limit_state_behind
from tvreliab.graph.build import model_of
from tvreliab.hints import Model, PyMCModel
from tvreliab.results.annual import AnnualResult
from tvreliab.results.decisions import CostResult, DesignResult
from tvreliab.results.display import Result
from tvreliab.results.probability import ProbabilityResult
from tvreliab.results.targets import TargetBeta
from tvreliab.results.verdict import verdict
from tvreliab.views import files, gallery, page, sections
from tvreliab.views.costs import DesignRanges


class Origin(NamedTuple):
    """The script's `name` and its `source` as it was run, and the `command` that repeats that.

    `warnings` are those that the script itself raised, as on reading a record. A bare sentence is
    shown without a code.
    """

    name: str
    source: bytes
    command: str
    warnings: tuple[Diagnostic | str, ...] = ()


def _check_arguments(
    result: object, prior: object, model: object, costs: object, design: object
) -> None:
    if not isinstance(result, Result):
        raise OptionError(f"result must be that of an analysis, not {type(result).__name__}.")
    if not isinstance(prior, Result | str | None):
        raise OptionError(f"prior must be the result of an analysis, not {type(prior).__name__}.")
    wants_costs = costs is not None or design is not None
    if wants_costs and (model is None or costs is None or design is None):
        raise OptionError("To plot the costs, give all of model, costs and design.")


def _analysis_in(result: Result) -> Result:
    """The result itself, or for a design the probability at its value."""
    return result.result if isinstance(result, DesignResult) else result


def _opening(
    result: Result, target_beta: TargetBeta | None, origin: Origin | None
) -> Iterator[str]:
    """The verdict on any target, and every warning."""
    if target_beta is not None:
        analysis = _analysis_in(result)
        if not isinstance(analysis, ProbabilityResult | AnnualResult):
            raise OptionError("target_beta needs a result that has a failure probability.")
        sentence, met = verdict(analysis, target_beta)
        yield page.box("met" if met else "missed", sentence)
    diagnostics = [*result.diagnostics, *(origin.warnings if origin else ())]
    if diagnostics:
        yield page.warning_box("Warnings: read these first", diagnostics)
    else:
        yield page.tag("p", "The analysis gave no warnings.")


def write_report(
    result: Result,
    path: str | os.PathLike[str],
    model: Model | None,
    *,
    target_beta: TargetBeta | None = None,
    prior: Result | str | None = None,
    costs: Costs | None = None,
    design: DesignRanges | None = None,
    title: str | None = None,
    options: Mapping[str, Any] | None = None,
    origin: Origin | None = None,
) -> Path:
    """`report`, with what only the command knows: the `options` of the analysis, and its `origin`.

    `prior` may also be a sentence that says why there is none.
    """
    _check_arguments(result, prior, model, costs, design)
    file = files.checked(path, "path")
    options = options or {}
    analysis = _analysis_in(result)
    parts = list(_opening(result, target_beta, origin))

    limit_state = None
    if model is not None:
        refuse_stale(result, model)
        if isinstance(analysis, ProbabilityResult | AnnualResult):
            limit_state = options.get("limit_state") or limit_state_behind(model, analysis)

    # The model does not hold the value that `design_for` found, so its plots would be of another.
    plotted_model = None if isinstance(result, DesignResult) else model
    plots = list(gallery.of_result(analysis, target_beta, has_model=plotted_model is not None))
    if plotted_model is not None:
        plots += gallery.of_model(result, plotted_model, limit_state, costs, design)

    parts += sections.results(result, prior, limit_state)
    parts += sections.model(model, limit_state, analysis)
    if model is not None and isinstance(result, CostResult | DesignResult) and result.design:
        parts.append(page.tag("p", "The design under Results replaces the values listed here."))
    if plots:
        parts.append(page.tag("h2", "Plots"))
        parts += [page.figure(plot.caption, plot.draw) for plot in plots]
    parts += sections.run(analysis, options)
    if origin is not None:
        parts += sections.script(origin.name, origin.source, origin.command)

    if title is None:
        title = f"Reliability report: {origin.name}" if origin else "Reliability report"
    files.write(file, page.document(title, parts))
    return file


def report(
    result: Result,
    path: str | os.PathLike[str],
    model: PyMCModel | None = None,
    *,
    target_beta: TargetBeta | None = None,
    prior: Result | None = None,
    costs: Costs | None = None,
    design: DesignRanges | None = None,
    title: str | None = None,
) -> Path:
    """Write a result as one HTML page, with no scripts and nothing to fetch.

    The page has every warning with its code, the figures, the plots that apply, and the versions
    and the seed that repeat the run.

    Parameters
    ----------
    result
        The result of any analysis that returns a result object, such as `tv.failure_probability`.
    path
        The file to write. An existing one is replaced, whole or not at all.
    model
        The model, as it was analysed. With it, the page also lists the variables and has the
        plots that need it. A probability whose `pm.Data` have changed since is refused.
    target_beta
        A target to give a verdict on: a yearly `tv.target`, or a reliability index. An index is
        for the result's own period, or for one year with `tv.annual_reliability`.
    prior
        A result without the data or the service history, to show beside this one.
    costs, design
        For a result of `tv.optimize`, the arguments that it was given. With `model`, they add the
        plot of the costs.
    title
        The heading of the page; "Reliability report" by default.

    Returns
    -------
    The path of the file.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("r", mean=25, std=3) - tv.Normal("s", mean=10, std=4))
    >>> path = tv.report(tv.form(model), "tie.html", model, target_beta=3.8)
    >>> "Target beta 3.8 is missed." in path.read_text(encoding="utf-8")
    True
    """
    return write_report(
        result,
        path,
        None if model is None else model_of(model),
        target_beta=target_beta,
        prior=prior,
        costs=costs,
        design=design,
        title=title,
    )
