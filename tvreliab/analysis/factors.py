"""`partial_factors`."""

from typing import Literal, get_args

from pytensor.tensor.variable import TensorVariable

from tvreliab.checks import options
from tvreliab.decisions.design_values import by_design_point, by_fatigue, by_variable, factors_at
from tvreliab.decisions.targets import Target, rate_of
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_for, problem_of
from tvreliab.graph.time_axis import axis_of
from tvreliab.hints import Name, Named, Posterior, PyMCModel
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.results.decisions import PartialFactors
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName

FactorMethod = Literal["form", "sorm"]

MAX_VALUES = 200  # each random value needs tables of its marginal distribution, over all the others


def partial_factors(
    model: PyMCModel | None = None,
    target_rate: float | Target | None = None,
    characteristic: Named[float | Literal["mean"]] | None = None,
    *,
    alpha: Named[float] | None = None,
    method: FactorMethod = "form",
    at: float | None = None,
    fatigue_rate: TensorVariable | None = None,
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
) -> PartialFactors:
    """Design values that give the failure rate `target_rate`, and the partial factors to them.

    The method is that of Rackwitz (2000), section 6. The alphas belong to the model as it is. If
    its `failure_rate` is far from the target, change the design and repeat the call.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    target_rate
        A rate in the model's unit of time, or a yearly `tv.target`. For a model with no process
        it is a probability.
    characteristic
        {name: quantile of the point-in-time distribution, or "mean"}, for each variable whose
        factor is wanted. That of an intermittent load is taken while it is on.
    alpha
        {name: value} in place of the model's own, as a code fixes them. Positive for loads.
    method
        "form", or "sorm" to correct the equivalent index for curvature.
    at
        The time, if the limit state or a rate changes in time.
    fatigue_rate
        An expression for the rate of fatigue failures, in place of a limit state. The design
        values are then its most likely ones, and do not depend on the target.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are only checked
        against the model.

    Returns
    -------
    PartialFactors
        The equivalent index `beta`, and by name `alpha`, `design_values`, `characteristic_values`
        and `factors`. A factor is above 1 where the design value is the worse of the two.

    Examples
    --------
    The target has beta = 4.2, and the load has alpha = 4 / hypot(3, 4) = 0.8. Its design value is
    20 + 0.8 * 4.2 * 4 = 33.44, which is 1.672 times its mean.

    >>> with pm.Model() as model:
    ...     strength = tv.Normal("strength", mean=41, std=3)
    ...     g = tv.limit_state("g", strength - tv.Normal("load", mean=20, std=4))
    >>> result = tv.partial_factors(model, tv.target(), {"strength": 0.05, "load": "mean"})
    >>> print(f"{result.design_values['load']:.2f} {result.factors['load']:.3f}")
    33.44 1.672
    """
    model = model_of(model)
    axis = axis_of(model)
    target = rate_of("target_rate", target_rate, axis)
    options.choice("method", method, get_args(FactorMethod))
    if not target > 0:
        raise OptionError("target_rate must be positive.")
    prior = updating.is_prior(model, posterior)
    if fatigue_rate is None:
        problem = problem_of(model, options.name_of(limit_state), prior=prior)
    else:
        problem = problem_for(fatigue_rate, model, thresholds=True, prior=prior)

    layout = problem.layout
    if at is None and not layout.stationary:
        raise OptionError("The model changes in time. Give at=, the time that the factors are for.")
    if layout.size > MAX_VALUES:
        raise OptionError(
            f"The model has {layout.size:,} random values; the limit here is {MAX_VALUES}."
        )
    is_a_rate = bool(layout.processes) or fatigue_rate is not None
    if isinstance(target_rate, Target) and not is_a_rate:
        target = target_rate.failure_rate  # a probability has no unit of time
    t = axis.start if at is None else options.time_of("at", at, axis)
    levels = by_variable("characteristic", characteristic, problem)
    fixed_alphas = by_variable("alpha", alpha, problem)

    with running():
        updated = updating.update(problem, model, posterior)
        if fatigue_rate is None:
            critical = by_design_point(problem, t, target, second_order=method == "sorm")
        else:
            critical = by_fatigue(problem, t)
        table = factors_at(problem, t, critical, levels, fixed_alphas)
    diagnostics = [*updated.diagnostics, *table.diagnostics(), *critical.diagnostics]
    announce(diagnostics)
    return PartialFactors(
        beta=critical.beta,
        target_rate=target,
        failure_rate=critical.failure_rate,
        alpha=ByName(table.alpha),
        design_values=ByName(table.design_values),
        characteristic_values=ByName(table.characteristic_values),
        factors=ByName(table.factors),
        **diagnostic_fields(diagnostics),
        assumes_years=isinstance(target_rate, Target) and is_a_rate and axis.unit is None,
    )
