"""`expectation`."""

from typing import Any

import numpy as np

from tvreliab.checks import guards, options
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_for
from tvreliab.instant import expectation as methods
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName
from tvreliab.results.types import ExpectationResult

_METHODS = ("laplace", "laplace-first-order", "taylor", "importance")


def expectation(
    expr: Any,
    model: Any = None,
    method: str = "laplace",
    *,
    at: float | None = None,
    rtol: float | None = None,
    seed: Any = None,
    posterior: Any = None,
) -> ExpectationResult:
    """The mean of a scalar expression of the model's variables.

    "laplace" expands the logarithm of the integrand to second order about its peaks in normal
    space, and "laplace-first-order" leaves the curvature out (Rackwitz 2000, Appendix C).
    "taylor" expands the expression about the means. "importance" samples until `rtol` (0.02 by
    default) is met. An approximation warns where a quick sampling check contradicts it.
    `posterior` is as for `failure_probability`.
    """
    if options.choice("method", method, _METHODS) != "importance":
        options.unused(method, rtol=rtol)
    model, seed = model_of(model), options.seed_of(seed)
    run = Run(options.rtol_of(rtol), np.random.default_rng(seed), 5e6)
    problem = problem_for(expr, model, thresholds=True, prior=updating.is_prior(model, posterior))
    t = options.instant_of(problem.layout, at, "Give at= for the instant.")
    if problem.layout.switches and method != "importance":
        raise OptionError("With intermittent loads, use method='importance'.")
    error, interval = None, None
    with running():
        own_seed = seed if method == "importance" else 0
        updated = updating.update(problem, model, posterior, own_seed, run.rtol)
        guards.check_parameters(problem, t, t)
        peaks = methods.signed_peaks(problem, t)
        u = peaks[0][1].u if peaks else np.zeros(problem.size)
        if method == "importance":
            tally = methods.sampled(problem, t, peaks, run)
            value, error = tally.mean, float(np.hypot(tally.std_error, updated.error * tally.mean))
            unseen = Diagnostic(
                Code.NO_FAILURE_SEEN,
                f"The expression was zero in all {tally.count:,} samples; its mean may not be.",
            )
            diagnostics = tally.diagnostics(run) if tally.total else [unseen]
            interval = value - 1.96 * error, value + 1.96 * error
        else:
            check = methods.quick_expectation(problem, t, peaks)
            if method == "taylor":
                value, u = methods.taylor(problem, t)
            else:
                value = methods.laplace(problem, peaks, second_order=method == "laplace")
            diagnostics = [
                Diagnostic(
                    Code.APPROXIMATION_CONTRADICTED,
                    f"method={method!r} is unreliable here: it gives {value:.4g}, and a quick sampling "
                    f"check gives {check.mean:.3g} ± {check.std_error:.1g}. Use method='importance'.",
                )
            ] * differs(value, check.mean, check.std_error)
        values = problem.values(u[None], t, problem.all_on)
    diagnostics += updated.diagnostics
    announce(diagnostics)
    return ExpectationResult(
        value=float(value),
        std_error=error,
        interval=interval,
        critical_point=ByName({v.name: values[v.name][0] for v in problem.layout.variables}),
        method=method,
        data=updated.data,
        _posterior=updated.draws,
        **diagnostic_fields(diagnostics),
        n_evaluations=problem.evaluations,
    )
