"""Design values and partial factors for a target failure rate (Rackwitz 2000, section 6).

The model's leading design point gives a direction alpha, and a failure rate as a function of the
distance beta along it (equation 77):

    rate(beta) = C [lambda Phi(-beta) + omega0 phi(beta) / sqrt(2 pi)]

lambda is the rate of the loads that jump, omega0 the speed of the smooth ones along alpha, and C
the probability of the point's combination of loads. The equivalent index is the beta that gives the
target rate. A design value is the marginal quantile at alpha beta (70), and a partial factor is its
ratio to the characteristic value.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from tvreliab.checks import options
from tvreliab.checks.parameters import check_model, check_parameters
from tvreliab.checks.pulse_slots import overflow_diagnostics
from tvreliab.checks.undefined_g import nan_diagnostics
from tvreliab.classical.asymptotic import Track
from tvreliab.crossing.conditional import design_branches
from tvreliab.crossing.rates import mean_rate
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.graph.problem import Problem
from tvreliab.instant import expectation
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run
from tvreliab.instant.samplers import quick_estimate
from tvreliab.lifecycle.marginals import Marginal
from tvreliab.methods.choice import BUDGET
from tvreliab.numeric.arrays import Array, norm
from tvreliab.numeric.normal import density
from tvreliab.period.search import SearchedPeriod, search_period

_LEAST_BETA = 0.1  # a design point nearer to the medians gives no direction to rely on
_LARGEST_BETA = 37.0  # beyond this, Phi(-beta) underflows
_BETA_TOLERANCE = 1e-12  # the rate has a closed form, so its root may be found to rounding

_WEIGHT_SAMPLES = 4096  # for a posterior's mean weight beyond the design point, which scales C
_CHECK_RTOL = 0.03  # of the sampled rate: well within the 25% by which the formula may miss it

# A characteristic value below these shares, of the design value or of the variable's standard
# deviation, is taken to be zero. A factor on it would be huge, or mere noise.
_ZERO_BESIDE_DESIGN_VALUE = 1e-2
_ZERO_BESIDE_SCATTER = 1e-3


class CriticalPoint(NamedTuple):
    """The state `u` (size,), with the loads `on`, from which the design values are scaled.

    It lies at `distance` from the medians, where the model has its `failure_rate`. The design
    values lie at the equivalent index `beta`.
    """

    u: Array
    on: Array
    distance: float
    failure_rate: float
    beta: float
    diagnostics: list[Diagnostic]


@dataclass
class Factors:
    """By name, each in its variable's shape. The last two are of those with a characteristic."""

    alpha: dict[str, Array] = field(default_factory=dict)
    design_values: dict[str, Array] = field(default_factory=dict)
    characteristic_values: dict[str, Array] = field(default_factory=dict)
    factors: dict[str, Array] = field(default_factory=dict)

    def diagnostics(self) -> list[Diagnostic]:
        return [
            Diagnostic(
                Code.FACTOR_UNDEFINED,
                f"{name!r} has no factor: its characteristic value is about zero, or differs in "
                "sign from its design value. Use the design value, or another quantile.",
                name,
            )
            for name, factors in self.factors.items()
            if np.isnan(factors).any()
        ]


def by_variable(option: str, given: object, problem: Problem) -> dict[str, object]:
    """An option that maps variables, or their names, to something; here by name."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise OptionError(f"{option} must map the names of variables to numbers.")
    names = [variable.name for variable in problem.layout.variables]
    return {
        options.choice(option, options.name_of(key), names): value for key, value in given.items()
    }


def by_design_point(problem: Problem, t: float, target: float, second_order: bool) -> CriticalPoint:
    """Equations 73 to 77. Without a process, lambda is 1 and the target is a probability."""
    check_model(problem, t, t)
    has_processes = bool(problem.layout.processes)
    period = search_period(problem, t, t, only_crossings=has_processes)
    branches = design_branches(period, "partial_factors")
    track = Track(period, branches[0], np.array([t]))
    point = track.point(0)
    if not point.beta > _LEAST_BETA:
        raise OptionError("The model fails at its medians, so it has no design point to scale.")

    if second_order:
        scale = float(track.factor[0])  # C, with Breitung's correction for curvature
    else:
        chance = problem.rates(point.u[None], t).chance(point.on[None])[0]
        scale = chance * point.weighed(_WEIGHT_SAMPLES).weight
    renewal_rate = float(track.jump_rate[0] / track.failed[0]) if has_processes else 1.0

    def rate_at(beta: float) -> float:
        by_jumps = renewal_rate * ndtr(-beta)
        by_smooth_motion = track.speed[0] * density(np.asarray(beta)) / np.sqrt(2 * np.pi)
        return scale * float(by_jumps + by_smooth_motion)

    failure_rate = rate_at(point.beta)
    diagnostics = nan_diagnostics(problem, [t], branches, pf=0.0)
    # A rate is a count in one unit of time, so the pulse slots are judged over as long.
    diagnostics += overflow_diagnostics(problem, t, t + 1, failure_rate)
    diagnostics += _compared_with_sampling(period, failure_rate)
    beta = _equivalent_index(rate_at, target)
    return CriticalPoint(point.u, point.on, point.beta, failure_rate, beta, diagnostics)


def _compared_with_sampling(period: SearchedPeriod, failure_rate: float) -> list[Diagnostic]:
    """Warn if one design point does not account for the model's rate, at the period's one time."""
    if period.problem.layout.processes:
        run = Run(_CHECK_RTOL, np.random.default_rng(0), BUDGET)
        rates, _ = mean_rate(period, np.array([period.start]), "auto", run)
        sampled = float(rates[0])
        error = _CHECK_RTOL * sampled
    else:
        tally = quick_estimate(period.problem, period.start, period.design_points)
        sampled = tally.mean
        error = tally.std_error
    if not differs(failure_rate, sampled, error):
        return []
    message = (
        f"The factors rest on one design point, which gives a failure rate of {failure_rate:.2g} "
        f"where sampling gives {sampled:.2g}. A design by them misses its target by about as much."
    )
    return [Diagnostic(Code.APPROXIMATION_CONTRADICTED, message)]


def _equivalent_index(rate_at: Callable[[float], float], target: float) -> float:
    if not rate_at(0.0) > target > rate_at(_LARGEST_BETA):
        raise OptionError(
            f"No positive beta gives target_rate={target:g}: at beta = 0 these loads give a rate "
            f"of {rate_at(0.0):.3g}."
        )

    def log_excess(beta: float) -> float:
        return float(np.log(rate_at(beta) / target))

    return float(brentq(log_excess, 0.0, _LARGEST_BETA, xtol=_BETA_TOLERANCE))


def by_fatigue(problem: Problem, t: float) -> CriticalPoint:
    """Equation 78: the design values are those at which the integrand of the mean rate peaks."""
    check_parameters(problem, t, t)
    peaks = expectation.signed_peaks(problem, t)
    failure_rate = expectation.laplace(problem, peaks, second_order=False)
    check = expectation.quick_expectation(problem, t, peaks)
    diagnostics = []
    if differs(failure_rate, check.mean, check.std_error):
        message = (
            f"The fatigue format gives a rate of {failure_rate:.3g}, and sampling {check.mean:.2g}."
        )
        diagnostics.append(Diagnostic(Code.APPROXIMATION_CONTRADICTED, message))
    _, highest = peaks[0]
    beta = float(norm(highest.u))
    distance = beta or 1.0  # a peak at the medians has alphas of zero, and not 0 / 0
    return CriticalPoint(highest.u, problem.all_on, distance, failure_rate, beta, diagnostics)


def factors_at(
    problem: Problem,
    t: float,
    critical: CriticalPoint,
    levels: Mapping[str, object],
    fixed_alphas: Mapping[str, object],
) -> Factors:
    """Each variable's design values, and its factors if it has a characteristic level.

    Unless it is fixed, alpha is the representative one (72), which serves for dependent variables
    too: the marginal normal score of the value at the critical point, over that point's distance.
    """
    names = {variable.name for variable in problem.layout.variables}
    result = Factors()
    for name, values in problem.values(critical.u[None], t, critical.on).items():
        if name not in names:
            continue
        shape = values.shape[1:]
        marginals = [Marginal(problem, name, k, t, critical.on) for k in range(values.size)]
        if name in fixed_alphas:
            alphas = [options.number("alpha", fixed_alphas[name])] * values.size
        else:
            alphas = [
                marginal.score(value, 0.0) / critical.distance
                for marginal, value in zip(marginals, values.ravel(), strict=True)
            ]
        design_values = [
            marginal.quantile(alpha * critical.beta)
            for marginal, alpha in zip(marginals, alphas, strict=True)
        ]
        result.alpha[name] = np.reshape(alphas, shape)
        result.design_values[name] = np.reshape(design_values, shape)
        if name in levels:
            acting = [_while_on(marginal) for marginal in marginals]
            characteristic = [_characteristic_value(marginal, levels[name]) for marginal in acting]
            factors = list(map(_factor, acting, alphas, design_values, characteristic))
            result.characteristic_values[name] = np.reshape(characteristic, shape)
            result.factors[name] = np.reshape(factors, shape)
    return result


def _while_on(marginal: Marginal) -> Marginal:
    """For an intermittent load, its distribution while one pulse of it acts."""
    problem = marginal.problem
    on = marginal.on.copy()
    for process in problem.layout.processes:
        if process.name == marginal.name:
            on[process.switches] = problem.each_on[process.switches]
    return replace(marginal, on=on)


def _characteristic_value(marginal: Marginal, level: object) -> float:
    if isinstance(level, str) and level == "mean":
        return marginal.mean
    probability = options.number("A characteristic quantile", level)
    if not 0 < probability < 1:
        raise OptionError(f"characteristic[{marginal.name!r}] must be between 0 and 1, or 'mean'.")
    return marginal.quantile(float(ndtri(probability)))


def _factor(marginal: Marginal, alpha: float, design: float, characteristic: float) -> float:
    """Above one where the design value is the worse; NaN where a ratio would mean nothing."""
    scatter = marginal.quantile(0.5) - marginal.quantile(-0.5)  # over one standard deviation of u
    negligible = max(_ZERO_BESIDE_DESIGN_VALUE * abs(design), _ZERO_BESIDE_SCATTER * scatter)
    if design * characteristic < 0 or abs(characteristic) <= negligible:
        return np.nan
    harms_as_it_grows = alpha * characteristic >= 0
    if harms_as_it_grows or not design:  # a load that is off has the factor 0
        return design / characteristic
    return characteristic / design
