"""`form` and `sorm`."""

from typing import Literal, Unpack, get_args

import numpy as np

from tvreliab.calls.session import Session
from tvreliab.checks import options, provenance
from tvreliab.checks.parameters import check_model, check_parameters
from tvreliab.checks.premises import lagging_diagnostics
from tvreliab.checks.pulse_slots import overflow_diagnostics
from tvreliab.checks.undefined_g import blaming_nan, nan_diagnostics
from tvreliab.diagnostics import Diagnostic, announce
from tvreliab.graph.build import model_of, problem_of, sensitivity_of
from tvreliab.graph.problem import Problem
from tvreliab.hints import Model, Name, NoFurtherOptions, Posterior, PyMCModel, Workers
from tvreliab.instant.approximations import Approximation, approximate
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.local import local_design_points
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.methods.sensitivities import beta_sensitivities
from tvreliab.numeric.normal import index_of
from tvreliab.results.design_point import DesignPointResult
from tvreliab.results.mappings import ByName
from tvreliab.results.naming import design_points, probability_fields
from tvreliab.surrogates import costly

Search = Literal["global", "local"]
Correction = Literal["breitung", "hohenbichler", "tvedt"]


def form(
    model: PyMCModel | None = None,
    at: float | None = None,
    *,
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    search: Search = "global",
    executor: Workers | None = None,
    **unknown: Unpack[NoFurtherOptions],
) -> DesignPointResult:
    """The first-order reliability method, at the instant `at` if the model varies in time.

    It looks for every design point and counts them all in `pf`. It warns where a quick sampling
    check contradicts it.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    at
        The instant, on the model's clock. It is needed if the model varies in time.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are checked
        against the model, and kept on the result.
    search
        "global" looks for every design point, and checks the result by a quick run of sampling.
        "local" is the classical method: one descent from the medians for each failure mode, with
        no further search and no check. It takes the fewest calls of a `tv.external`, and gives no
        warning when it is wrong.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`, for the calls of an external function.
        The result does not depend on it.

    Returns
    -------
    DesignPointResult
        `beta` and `pf`, the `design_point` with its `alpha`, and the `sensitivities` of beta.

    Raises
    ------
    ConvergenceError
        If there is no design point.

    Examples
    --------
    For normal strength and load, beta = (10 - 4) / hypot(1.2, 1.6).

    >>> with pm.Model() as model:
    ...     strength = tv.Normal("strength", mean=10, std=1.2)
    ...     g = tv.limit_state("g", strength - tv.Normal("load", mean=4, std=1.6))
    >>> result = tv.form(model)
    >>> print(f"{result.beta:.3f} {result.alpha['load']:.3f} {result.design_point['load']:.2f}")
    3.000 0.800 7.84
    """
    options.refuse_misspelt(form, unknown)
    return _analysed(model_of(model), at, limit_state, posterior, search, executor, correction=None)


def sorm(
    model: PyMCModel | None = None,
    at: float | None = None,
    *,
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    search: Search = "global",
    executor: Workers | None = None,
    correction: Correction = "hohenbichler",
    **unknown: Unpack[NoFurtherOptions],
) -> DesignPointResult:
    """The second-order reliability method: `form`, corrected for the curvature of the surface.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    at
        The instant, on the model's clock. It is needed if the model varies in time.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are checked
        against the model, and kept on the result.
    search
        "global" looks for every design point, and checks the result by a quick run of sampling.
        "local" is the classical method: one descent from the medians for each failure mode, with
        no further search and no check. It takes the fewest calls of a `tv.external`, and gives no
        warning when it is wrong.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`, for the calls of an external function.
        The result does not depend on it.
    correction
        The formula that gives `pf`: "breitung", "hohenbichler" or "tvedt".

    Returns
    -------
    DesignPointResult
        As from `form`, but `beta` is -Phi^-1(pf). `corrections` holds pf by all three formulas,
        and `beta_form` the first-order index.

    Raises
    ------
    ConvergenceError
        If there is no design point.

    Examples
    --------
    A parabola at beta = 3 has the curvature 0.2. Breitung's formula gives
    pf = Phi(-3) / sqrt(1 + 3 * 0.2).

    >>> with pm.Model() as model:
    ...     x = tv.Normal("x", mean=0, std=1)
    ...     g = tv.limit_state("g", 3 - tv.Normal("y", mean=0, std=1) + 0.1 * x**2)
    >>> result = tv.sorm(model, correction="breitung")
    >>> print(f"{result.beta_form:.2f} {result.curvatures[0]:.2f} {result.pf:.2e}")
    3.00 0.20 1.07e-03
    """
    options.refuse_misspelt(sorm, unknown)
    options.choice("correction", correction, get_args(Correction))
    return _analysed(model_of(model), at, limit_state, posterior, search, executor, correction)


def _analysed(
    model: Model,
    at: float | None,
    limit_state: Name | None,
    posterior: Posterior | None,
    search: Search,
    executor: Workers | None,
    correction: Correction | None,
) -> DesignPointResult:
    """SORM with a `correction`, and FORM without."""
    prior = updating.is_prior(model, posterior)
    limit_state = options.name_of(limit_state)
    problem = problem_of(model, limit_state, prior=prior)
    cure = "Give at= for one instant, or use failure_probability with a period."
    t = options.instant_of(problem.layout, at, cure)
    options.choice("search", search, get_args(Search))

    session = costly.session_for(problem, executor)
    with running(session=session):
        updated = updating.update(problem, model, posterior)
        if search == "global":
            approximation = _by_global_search(problem, t, correction, session)
        else:
            approximation = _by_local_search(problem, t, correction)
        estimate = approximation.estimate
        leading = approximation.points[0]
        if correction:
            curvatures, _ = leading.principal
        elif search == "global":
            curvatures, _ = leading.cheap_principal
        else:
            curvatures = np.zeros(0)  # they would cost further calls

        session.surrogates = {}  # the sensitivities and design values are the real functions'
        estimate.diagnostics += lagging_diagnostics(problem, t, t)
        estimate.diagnostics += updating.tail_diagnostics(approximation.points)
        estimate.diagnostics += overflow_diagnostics(problem, t, t, estimate.value)
        updated.widen(estimate)
        differentiate = sensitivity_of(model, limit_state, prior)
        sensitivities = beta_sensitivities(problem, t, approximation, differentiate)
        named_points = design_points(problem, approximation)
    if session.counts_every_call:
        problem.evaluations = session.calls

    # A distance says nothing of the chance of a combination of loads, or of a posterior's weight.
    if problem.layout.switches or problem.update is not None:
        beta_form = index_of(approximation.first_order)
    else:
        beta_form = leading.beta + 0.0  # the sum turns -0.0 into 0.0
    fields = probability_fields(problem, estimate, None)
    if not correction:
        fields["beta"] = beta_form
    curvatures.flags.writeable = False
    result = DesignPointResult(
        **fields,
        at=None if at is None else t,
        data=updated.data,
        _posterior=updated.draws,
        beta_form=beta_form,
        design_points=named_points,
        curvatures=curvatures,
        corrections=ByName(approximation.corrections),
        sensitivities=ByName(sensitivities),
    )
    provenance.note(result, model)
    announce(result.diagnostics)
    return result


def _by_global_search(
    problem: Problem, t: float, correction: Correction | None, session: Session
) -> Approximation:
    """From every design point, with all checks. Surrogates stand in for costly functions."""
    check_model(problem, t, t)
    diagnostics: list[Diagnostic] = []
    if costly.can_stand_in(problem, session):
        searched, diagnostics = costly.costly_design_points(problem, t, session, bool(correction))
    else:
        searched = instant_design_points(problem, t)
    with blaming_nan(problem, [t], searched.points):
        approximation = approximate(problem, t, searched, correction, True)
    estimate = approximation.estimate
    estimate.diagnostics += diagnostics
    estimate.diagnostics += nan_diagnostics(problem, [t], approximation.points, estimate.value)
    return approximation


def _by_local_search(problem: Problem, t: float, correction: Correction | None) -> Approximation:
    """From one descent for each failure mode, with no check that would evaluate g."""
    check_parameters(problem, t, t)
    searched = local_design_points(problem, t)
    with blaming_nan(problem, [t], searched.points):
        approximation = approximate(problem, t, searched, correction, False)
    approximation.estimate.method = f"local {approximation.estimate.method}"
    return approximation
