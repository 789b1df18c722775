"""`form` and `sorm`."""

from typing import Any

import numpy as np

from tvreliab.checks import guards, options, provenance
from tvreliab.checks.premises import lagging_diagnostics
from tvreliab.diagnostics import (
    Diagnostic,
    announce,
)
from tvreliab.graph.build import model_of, problem_of, sensitivity_of
from tvreliab.instant.approximations import CORRECTIONS, approximate, sensitivity_terms
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.local import local_design_points
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import index_of
from tvreliab.results.mappings import ByName
from tvreliab.results.naming import design_points, probability_fields
from tvreliab.results.types import DesignPointResult
from tvreliab.surrogates import costly


def form(
    model: Any = None,
    at: float | None = None,
    *,
    limit_state: str | None = None,
    posterior: Any = None,
    search: str = "global",
    executor: Any = None,
    **unknown: Any,
) -> DesignPointResult:
    """The first-order reliability method, at the instant `at` if the model varies in time.

    It looks for every design point and counts them all in `pf`. It warns where a quick sampling
    check contradicts it, and raises `ConvergenceError` where there is no design point.
    `posterior` and `executor` are as for `failure_probability`.

    `search="local"` is the classical method: one descent from the medians for each failure mode,
    with no further search and no check. It takes the fewest calls of a `tv.external`.
    """
    options.unknown(
        "form", unknown, ["model", "at", "limit_state", "posterior", "search", "executor"]
    )
    return _analysed(model_of(model), at, limit_state, posterior, None, search, executor)


def sorm(
    model: Any = None,
    at: float | None = None,
    *,
    limit_state: str | None = None,
    posterior: Any = None,
    search: str = "global",
    executor: Any = None,
    correction: str = "hohenbichler",
    **unknown: Any,
) -> DesignPointResult:
    """`form` with a correction for curvature: "breitung", "hohenbichler" or "tvedt".

    `pf` uses `correction`, and `corrections` holds all three.
    """
    options.unknown(
        "sorm",
        unknown,
        ["model", "at", "limit_state", "posterior", "search", "executor", "correction"],
    )
    options.choice("correction", correction, CORRECTIONS)
    return _analysed(model_of(model), at, limit_state, posterior, correction, search, executor)


def _analysed(
    model: Any,
    at: float | None,
    limit_state: str | None,
    posterior: Any,
    correction: str | None,
    search: str,
    executor: Any,
) -> DesignPointResult:
    prior = updating.is_prior(model, posterior)
    problem = problem_of(model, limit_state, prior=prior)
    cure = "Give at= for one instant, or use failure_probability with a period."
    t = options.instant_of(problem.layout, at, cure)
    checked = options.choice("search", search, ("global", "local")) == "global"
    session, diagnostics = costly.session_for(problem, executor), list[Diagnostic]()
    with running(session=session):
        updated = updating.update(problem, model, posterior)
        (guards.check_model if checked else guards.check_parameters)(problem, t, t)
        if not checked:
            found = local_design_points(problem, t)
        elif costly.can_stand_in(problem, session):
            found, diagnostics = costly.costly_design_points(problem, t, session, bool(correction))
        else:
            found = instant_design_points(problem, t)
        with guards.blaming_nan(problem, [t], found.points):
            result = approximate(problem, t, found, correction, checked)
        estimate, lead = result.estimate, result.points[0]
        if checked:
            estimate.diagnostics += diagnostics + guards.nan_diagnostics(
                problem, [t], result.points, estimate.value
            )
        else:
            estimate.method = f"local {estimate.method}"
        curvatures = np.zeros(0)
        if correction or checked:
            curvatures = (lead.principal if correction else lead.cheap_principal)[0]
        session.surrogates = {}
        estimate.diagnostics += lagging_diagnostics(problem, t, t) + updating.tail_diagnostics(
            result.points
        )
        estimate.diagnostics += guards.overflow_diagnostics(problem, t, t, estimate.value)
        updated.widen(estimate)
        slopes: dict[str, Array] = {}
        differentiate = sensitivity_of(model, limit_state, prior)
        for point, u, weights, factor in sensitivity_terms(result):
            for name, slope in differentiate(problem, u, t, point.on, weights, factor).items():
                slopes[name] = slopes.get(name, 0.0) + slope
        if problem.occupancy is not None and problem.occupancy.lag(t).max() > 0.01:
            slopes = {name: x for name, x in slopes.items() if name not in differentiate.timing}
        points = design_points(problem, result)
    problem.evaluations = session.calls if session.counts_every_call else problem.evaluations
    curvatures.flags.writeable = False
    generalised = problem.layout.switches or problem.update is not None
    first_order = index_of(result.first_order) if generalised else lead.beta + 0.0
    named = probability_fields(problem, estimate, None)
    if not correction:
        named["beta"] = first_order
    answer = DesignPointResult(
        **named,
        at=None if at is None else t,
        data=updated.data,
        _posterior=updated.draws,
        beta_form=first_order,
        design_points=points,
        curvatures=curvatures,
        corrections=ByName(result.corrections),
        sensitivities=ByName(slopes),
    )
    provenance.note(answer, model)
    announce(answer.diagnostics)
    return answer
