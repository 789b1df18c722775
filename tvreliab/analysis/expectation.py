"""`expectation`."""

from typing import Literal, get_args

import numpy as np
from pytensor.tensor.variable import TensorVariable

from tvreliab.checks import options
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_for
from tvreliab.hints import Posterior, PyMCModel, Seed
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.expectations import mean_of
from tvreliab.methods.running import running
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.expectation import ExpectationResult
from tvreliab.results.mappings import ByName

ExpectationMethod = Literal["laplace", "laplace-first-order", "taylor", "importance"]

# In evaluations of the expression. It is modest, since a mean near zero meets no relative target.
_BUDGET = 5e6
_Z95 = 1.96  # standard errors to each end of a 95% interval


def expectation(
    expr: TensorVariable | float,
    model: PyMCModel | None = None,
    method: ExpectationMethod = "laplace",
    *,
    at: float | None = None,
    rtol: float | None = None,
    seed: Seed = None,
    posterior: Posterior | None = None,
) -> ExpectationResult:
    """The mean of a scalar expression of the model's variables.

    An approximation warns where a quick sampling check contradicts it.

    Parameters
    ----------
    expr
        The expression, such as a damage or a cost.
    model
        A `pm.Model`. It may be left out inside its `with` block.
    method
        "laplace" expands the logarithm of the integrand to second order about its peaks in normal
        space, and "laplace-first-order" leaves the curvature out (Rackwitz 2000, Appendix C).
        "taylor" expands the expression about the means, and needs independent variables.
        "importance" samples, and is the only one for intermittent loads.
    at
        The instant, on the model's clock. It is needed if the expression varies in time.
    rtol
        For "importance": the target of the relative standard error, 0.02 by default.
    seed
        For "importance": an integer or a NumPy Generator. By default a fresh one is drawn.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are checked
        against the model, and kept on the result.

    Returns
    -------
    ExpectationResult
        The `value`, its `std_error` if it was sampled, and the `critical_point` at which the
        integrand peaks.

    Examples
    --------
    Fatigue damage grows with the cube of the stress. For a lognormal stress,
    E[S^3] = mean^3 (1 + cov^2)^3, and Laplace's method is exact.

    >>> with pm.Model() as model:
    ...     stress = tv.LogNormal("stress", mean=10, cov=0.2)
    >>> print(f"{tv.expectation(stress**3, model).value:.1f} and {1000 * 1.04**3:.1f}")
    1124.9 and 1124.9
    """
    options.choice("method", method, get_args(ExpectationMethod))
    sampled = method == "importance"
    if not sampled:
        options.unused(method, rtol=rtol)
    model = model_of(model)
    seed = options.seed_of(seed)
    run = Run(options.rtol_of(rtol), np.random.default_rng(seed), _BUDGET)
    problem = problem_for(expr, model, thresholds=True, prior=updating.is_prior(model, posterior))
    t = options.instant_of(problem.layout, at, "Give at= for the instant.")
    if problem.layout.switches and not sampled:
        raise OptionError("With intermittent loads, use method='importance'.")

    with running():
        posterior_seed = seed if sampled else 0  # an approximation is the same on every call
        updated = updating.update(problem, model, posterior, posterior_seed, run.rtol)
        mean = mean_of(problem, t, method, run)
        values = problem.values(mean.u[None], t, problem.all_on)

    std_error = interval = None
    if mean.std_error is not None:
        std_error = float(np.hypot(mean.std_error, updated.error * mean.value))
        interval = mean.value - _Z95 * std_error, mean.value + _Z95 * std_error
    names = [variable.name for variable in problem.layout.variables]
    diagnostics = [*mean.diagnostics, *updated.diagnostics]
    announce(diagnostics)
    return ExpectationResult(
        value=float(mean.value),
        std_error=std_error,
        interval=interval,
        critical_point=ByName({name: values[name][0] for name in names}),
        method=method,
        data=updated.data,
        _posterior=updated.draws,
        **diagnostic_fields(diagnostics),
        n_evaluations=problem.evaluations,
    )
