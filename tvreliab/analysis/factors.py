"""`partial_factors` (Rackwitz 2000, section 6)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from tvreliab.checks import guards, options
from tvreliab.classical.asymptotic import Track
from tvreliab.crossing.conditional import design_branches
from tvreliab.crossing.rates import mean_rate
from tvreliab.decisions.targets import Target, rate_of
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_for, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.time_axis import axis_of
from tvreliab.instant import expectation
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run
from tvreliab.instant.samplers import quick_estimate
from tvreliab.lifecycle.marginals import Marginal
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array, norm
from tvreliab.numeric.normal import density
from tvreliab.period.search import search_period
from tvreliab.results.decisions import PartialFactors
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName

MAX_VALUES = 200


class _Critical(NamedTuple):
    """The model's critical point at the distance `own`, its rate, and the index for a target."""

    u: Array
    on: Array
    own: float
    rate: float
    beta: float
    diagnostics: list[Diagnostic]


def _equivalent_index(rate_at: Callable[[float], float], target: float) -> float:
    if not rate_at(0.0) > target > rate_at(37.0):
        raise OptionError(
            f"No positive beta gives target_rate={target:g}: at beta = 0 these loads give a rate "
            f"of {rate_at(0.0):.3g}."
        )
    return float(brentq(lambda beta: np.log(rate_at(beta) / target), 0.0, 37.0, xtol=1e-12))


def _by_design_point(problem: Problem, t: float, target: float, second_order: bool) -> _Critical:
    """Equations 73 to 77. Without a process, the target is a probability."""
    guards.check_model(problem, t, t)
    moving = bool(problem.layout.processes)
    period = search_period(problem, t, t, only_crossings=moving)
    branches = design_branches(period, "partial_factors")
    track = Track(period, branches[0], np.array([t]))
    point = track.point(0)
    if not point.beta > 0.1:
        raise OptionError("The model fails at its medians, so it has no design point to scale.")
    first_order = (
        problem.rates(point.u[None], t).chance(point.on[None])[0] * point.weighed(4096).weight
    )
    factor = float(track.factor[0]) if second_order else first_order
    jumps = float(track.jump_rate[0] / track.failed[0]) if moving else 1.0

    def rate_at(beta: float) -> float:
        return factor * float(
            jumps * ndtr(-beta) + track.speed[0] * density(np.asarray(beta)) / np.sqrt(2 * np.pi)
        )

    own, diagnostics = rate_at(point.beta), guards.nan_diagnostics(problem, [t], branches, 0.0)
    if moving:
        check = mean_rate(period, np.array([t]), "auto", Run(0.03, np.random.default_rng(0), 5e7))
        sampled, error = float(check[0][0]), 0.03 * float(check[0][0])
    else:
        tally = quick_estimate(problem, t, period.found)
        sampled, error = tally.mean, tally.std_error
    if differs(own, sampled, error):
        diagnostics.append(
            Diagnostic(
                Code.APPROXIMATION_CONTRADICTED,
                f"The factors rest on one design point, which gives a failure rate of {own:.2g} where "
                f"sampling gives {sampled:.2g}. A design by them misses its target by about as much.",
            )
        )
    return _Critical(
        point.u, point.on, point.beta, own, _equivalent_index(rate_at, target), diagnostics
    )


def _by_fatigue(problem: Problem, t: float) -> _Critical:
    """Equation 78: the design values are those at which the integrand peaks."""
    guards.check_parameters(problem, t, t)
    peaks = expectation.signed_peaks(problem, t)
    value, u = expectation.laplace(problem, peaks, second_order=False), peaks[0][1].u
    check = expectation.quick_expectation(problem, t, peaks)
    diagnostics = [
        Diagnostic(
            Code.APPROXIMATION_CONTRADICTED,
            f"The fatigue format gives a rate of {value:.3g}, and sampling {check.mean:.2g}.",
        )
    ] * differs(value, check.mean, check.std_error)
    return _Critical(u, problem.all_on, float(norm(u)) or 1.0, value, float(norm(u)), diagnostics)


def _by_name(label: str, given: Any, names: list[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise OptionError(f"{label} must map the names of variables to numbers.")
    return {
        options.choice(label, getattr(k, "name", k), names): x for k, x in (given or {}).items()
    }


def _characteristic(marginal: Marginal, level: Any) -> float:
    if isinstance(level, str) and level == "mean":
        return marginal.mean
    if not 0 < options.number("A characteristic quantile", level) < 1:
        raise OptionError(f"characteristic[{marginal.name!r}] must be between 0 and 1, or 'mean'.")
    return marginal.quantile(float(ndtri(level)))


def _factor(marginal: Marginal, alpha: float, design: float, usual: float) -> float:
    """Above one where the design value is the worse; NaN where a ratio would mean nothing."""
    spread = marginal.quantile(0.5) - marginal.quantile(-0.5)
    if design * usual < 0 or abs(usual) <= max(1e-2 * abs(design), 1e-3 * spread):
        return np.nan
    return design / usual if alpha * usual >= 0 or not design else usual / design


def _when_on(marginal: Marginal) -> Marginal:
    """An intermittent load, while one pulse of it acts."""
    problem, on = marginal.problem, marginal.on.copy()
    for process in problem.layout.processes:
        if process.name == marginal.name:
            on[process.switches] = problem.each_on[process.switches]
    return replace(marginal, on=on)


def partial_factors(
    model: Any = None,
    target_rate: Any = None,
    characteristic: Any = None,
    *,
    alpha: Any = None,
    method: str = "form",
    at: float | None = None,
    fatigue_rate: Any = None,
    limit_state: str | None = None,
    posterior: Any = None,
) -> PartialFactors:
    """Design values that give the failure rate `target_rate`, and the partial factors to them.

    Parameters
    ----------
    target_rate
        A rate in the model's unit of time, or a yearly `tv.target`. For a model with no process
        it is a probability.
    characteristic
        {name: quantile of the point-in-time distribution, or "mean"}. That of an intermittent
        load is taken while it is on.
    alpha
        {name: value} in place of the model's own, as a code fixes them. Positive for loads.
    method
        "sorm" corrects the equivalent index for curvature.
    at
        The time, if the limit state or a rate changes in time.
    fatigue_rate
        An expression for the rate of fatigue failures, in place of a limit state. The design
        values are then its most likely ones, and do not depend on the target.
    """
    model = model_of(model)
    axis = axis_of(model)
    target = rate_of("target_rate", target_rate, axis)
    options.choice("method", method, ("form", "sorm"))
    if not target > 0:
        raise OptionError("target_rate must be positive.")
    prior = updating.is_prior(model, posterior)
    problem = (
        problem_of(model, limit_state, prior=prior)
        if fatigue_rate is None
        else problem_for(fatigue_rate, model, True, prior)
    )
    layout, names = problem.layout, [variable.name for variable in problem.layout.variables]
    if at is None and not layout.stationary:
        raise OptionError("The model changes in time. Give at=, the time that the factors are for.")
    if layout.size > MAX_VALUES:
        raise OptionError(
            f"The model has {layout.size:,} random values; the limit here is {MAX_VALUES}."
        )
    yearly = isinstance(target_rate, Target)
    if yearly and not layout.processes and fatigue_rate is None:
        target = target_rate.failure_rate  # a probability has no unit of time
        yearly = False
    t = axis.start if at is None else options.time_of("at", at, axis)
    columns = [dict[str, Array]() for _ in range(4)]
    levels, fixed = (
        _by_name("characteristic", characteristic, names),
        _by_name("alpha", alpha, names),
    )
    with running():
        diagnostics = list(updating.update(problem, model, posterior).diagnostics)
        found = (
            _by_design_point(problem, t, target, method == "sorm")
            if fatigue_rate is None
            else _by_fatigue(problem, t)
        )
        for name, values in problem.values(found.u[None], t, found.on).items():
            if name not in names:
                continue
            rows = []
            for index, value in enumerate(values.ravel()):
                marginal = Marginal(problem, name, index, t, found.on)
                own = (
                    options.number("alpha", fixed[name])
                    if name in fixed
                    else marginal.score(value, 0.0) / found.own
                )
                design = marginal.quantile(own * found.beta)
                usual = factor = np.nan
                if name in levels:
                    usual = _characteristic(_when_on(marginal), levels[name])
                    factor = _factor(_when_on(marginal), own, design, usual)
                rows.append((own, design, usual, factor))
            if name in levels and np.isnan([row[3] for row in rows]).any():
                diagnostics.append(
                    Diagnostic(
                        Code.FACTOR_UNDEFINED,
                        f"{name!r} has no factor: its characteristic value is about zero, or differs "
                        "in sign from its design value. Use the design value, or another quantile.",
                        name,
                    )
                )
            for k, (column, part) in enumerate(zip(columns, np.array(rows).T, strict=True)):
                if k < 2 or name in levels:
                    column[name] = part.reshape(values.shape[1:])
    diagnostics += found.diagnostics
    announce(diagnostics)
    alphas, design_values, usual_values, factors = map(ByName, columns)
    return PartialFactors(
        beta=found.beta,
        target_rate=target,
        failure_rate=found.rate,
        alpha=alphas,
        design_values=design_values,
        characteristic_values=usual_values,
        factors=factors,
        **diagnostic_fields(diagnostics),
        assumes_years=yearly and axis.unit is None,
    )
