"""Give a problem its posterior, and say what is doubtful about that.

Every analysis calls `update` before its method runs. With data, the problem's normal space is from
then on that of the posterior, and its samples carry weights. `bayes/` fits that posterior.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from tvreliab.bayes.posterior import CHAINS, MISSED, Posterior, posterior_of
from tvreliab.checks import options
from tvreliab.checks.given_posterior import check_sampled
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.functions_of_r import Functions
from tvreliab.graph.increments import increment_diagnostics
from tvreliab.graph.layout import Layout
from tvreliab.graph.problem import Problem
from tvreliab.graph.program import evaluate
from tvreliab.graph.terms import has_data, observations
from tvreliab.graph.widening import scan_diagnostics
from tvreliab.hints import Model, SampledPosterior
from tvreliab.hints import Posterior as PosteriorOption
from tvreliab.instant.estimate import Estimate, interval_of
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array
from tvreliab.results.draws import Draws

# The weights are normalised to this share of rtol, which adds 2% to the standard error. A loose
# rtol gets the tolerance of the usual one, so that it finds the same posterior.
_NORMALISATION_SHARE = 0.2
_LOOSEST_NORMALISATION = 0.004

# Data may move a variable by this many prior standard deviations without a warning. A true prior
# is that far off in under one case in 100,000.
_CONFLICT = 4.5
_DRAWS_FOR_THE_MEAN = 400  # they give the posterior's mean to a twentieth of its scatter

# A mean weight beyond the leading design point outside this range shows that the fitted map is
# wrong there by an order of magnitude.
_USUAL_WEIGHTS = (0.1, 10)


class _Fitted(NamedTuple):
    """A posterior, and the tolerance, seed and data that it was fitted with."""

    settings: Hashable
    posterior: Posterior


# The latest posterior of each compiled model, since fitting can take longer than an analysis.
_LATEST: WeakKeyDictionary[object, _Fitted] = WeakKeyDictionary()


@dataclass(frozen=True)
class Updating:
    """The names of the `data`; the `draws` to show; the relative `error` that they add."""

    data: tuple[str, ...] = ()
    draws: Draws | SampledPosterior | None = None
    error: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()

    def widen(self, estimate: Estimate) -> None:
        """Add to `estimate` the error of the weights' normalisation, and the diagnostics."""
        estimate.diagnostics += self.diagnostics
        weighted = bool(self.data or self.error)
        if not weighted or estimate.std_error is None or not estimate.value:
            return
        estimate.std_error = float(np.hypot(estimate.std_error, self.error * estimate.value))
        estimate.interval = interval_of(estimate.value, estimate.std_error)
        if estimate.account is not None:
            estimate.account = estimate.account.scaled(1.0, self.error)


def is_prior(model: Model, posterior: object) -> bool:
    """Whether the analysis leaves the model's data out, or there are none."""
    if isinstance(posterior, str):
        if posterior != "prior":
            raise OptionError(f"posterior must be 'prior' or from pm.sample, not {posterior!r}.")
        return True
    if posterior is not None and not has_data(model):
        raise OptionError(
            "This model has no observed data, so the posterior is from a different model. Declare "
            "the data and the limit state in one model."
        )
    return not has_data(model)


def update(
    problem: Problem,
    model: Model,
    given: PosteriorOption | None,
    seed: int = 0,
    rtol: float = options.RTOL,
) -> Updating:
    """Set `problem.update`. `given` is None, "prior", or draws to check and to show."""
    prior = is_prior(model, given)
    diagnostics = model_diagnostics(problem, model)
    if prior and not problem.compiled.symbolic.terms:
        return Updating(diagnostics=tuple(diagnostics))

    _refuse_invalid_priors(problem)
    tolerance = min(_NORMALISATION_SHARE * rtol, _LOOSEST_NORMALISATION)
    posterior = _fitted_posterior(problem, tolerance, seed)
    diagnostics += _posterior_diagnostics(problem.layout, posterior)
    if prior:  # the only evidence is that of transforms, which belongs to the prior
        problem.update = posterior
        return Updating(error=posterior.error, diagnostics=tuple(diagnostics))

    values = _informed_draws(problem, posterior, seed)
    exact = draws_of(model, values, observed=True)
    shown: Draws | SampledPosterior = exact
    if given is not None and not isinstance(given, str):
        informed = _variables_in(problem.layout, posterior.informed)
        compared = [name for name in informed if name in values]
        effective = posterior.effective if posterior.regular else 0.0
        diagnostics += check_sampled(given, exact, compared, effective)
        shown = given
    problem.update = posterior
    data = tuple(str(term.name) for term in (*model.observed_RVs, *model.potentials))
    return Updating(data, shown, posterior.error, tuple(diagnostics))


def _fitted_posterior(problem: Problem, tolerance: float, seed: int) -> Posterior:
    """The posterior, with its weights normalised to `tolerance`. The latest one is reused."""
    compiled = problem.compiled
    likelihood = Functions(compiled.log_likelihood, problem.data)
    inequalities = Functions(compiled.inequalities, problem.data)
    data = (*likelihood.data_values(), *inequalities.data_values())
    settings = tolerance, seed, tuple(values.tobytes() for values in data)
    latest = _LATEST.get(compiled)
    # An external function in the likelihood may have changed unseen.
    if latest is not None and latest.settings == settings and compiled.externals_in_g_alone:
        return latest.posterior
    posterior = posterior_of(likelihood, inequalities, problem.layout.r_size, tolerance, seed)
    _LATEST[compiled] = _Fitted(settings, posterior)
    return posterior


def draws_of(model: Model, values: dict[str, Array], observed: bool = False) -> Draws:
    """`values` (draws, ...) in chains, with the model's dimensions, and its data if `observed`."""
    observed_by_variable = observations(model) if observed else {}
    names = [str(variable.name) for variable in observed_by_variable]
    data = dict(zip(names, evaluate(list(observed_by_variable.values())), strict=True))
    dims = {name: tuple(model.named_vars_to_dims.get(name) or ()) for name in values | data}
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels}
    chains = {name: draws.reshape(CHAINS, -1, *draws.shape[1:]) for name, draws in values.items()}
    return Draws(chains, data, dims, coords)


def _informed_draws(problem: Problem, posterior: Posterior, seed: int) -> dict[str, Array]:
    """Draws of everything that rests on a variable that the data inform."""
    constants = Functions(problem.compiled.constants, problem.data)
    r = posterior.forward(posterior.draw(None, np.random.default_rng(seed)))
    values = constants.by_name(r)
    return {
        name: values[name]
        for name, rests_on in zip(values, constants.table.reach, strict=True)
        if rests_on[posterior.informed].any()
    }


def _variables_in(layout: Layout, columns: Array) -> list[str]:
    """The names of the variables that have one of these columns of u."""
    return [
        variable.name
        for variable in layout.variables
        if np.isin(np.r_[variable.columns], columns).any()
    ]


def _posterior_diagnostics(layout: Layout, posterior: Posterior) -> list[Diagnostic]:
    """Warn of data that contradict a prior, and of a posterior that its map fits poorly."""

    def listed(columns: Array) -> str:
        return ", ".join(map(repr, _variables_in(layout, columns)))

    diagnostics = []
    # In the prior's normal space, the posterior's mean is a shift in prior standard deviations.
    draws = posterior.forward(posterior.draw(_DRAWS_FOR_THE_MEAN, np.random.default_rng(0)))
    shifts = np.abs(draws.mean(axis=0))
    contradicted = np.flatnonzero(shifts > _CONFLICT)
    if len(contradicted):
        message = (
            f"The data contradict the prior of {listed(contradicted)}: they move it by "
            f"{shifts.max():.1f} of its standard deviations. Check the units of both."
        )
        diagnostics.append(Diagnostic(Code.PRIOR_CONTRADICTED, message))

    if not posterior.regular:
        poorly_fitted = [fit.columns for fit in posterior.fits if fit.missed > MISSED]
        columns = np.concatenate(poorly_fitted) if poorly_fitted else posterior.informed
        message = (
            f"The posterior of {listed(columns)} is too irregular to be followed closely (an "
            f"effective sample size of {posterior.effective:.0f}), so the result and its error are "
            "unreliable. Use fewer or better identified parameters."
        )
        diagnostics.append(Diagnostic(Code.POSTERIOR_IRREGULAR, message))
    return diagnostics


def _refuse_invalid_priors(problem: Problem) -> None:
    """A distribution that changes in time is checked later, over the period that is asked for."""
    symbolic = problem.compiled.symbolic
    for name in problem.invalid(0.0):
        conditions = [valid for variable, valid in symbolic.checks if variable == name]
        if symbolic.translate.time not in ancestors(conditions):
            raise ModelError(
                f"{name!r} has invalid parameters. Check its declaration, and any pm.Data that "
                "it uses."
            )


def model_diagnostics(problem: Problem, model: Model) -> list[Diagnostic]:
    """What is doubtful about the declarations themselves, whatever the analysis."""
    symbolic = problem.compiled.symbolic
    used = [*symbolic.margins, *symbolic.rates, *(term.value for term in symbolic.terms)]
    return increment_diagnostics(model, symbolic.blocks) + scan_diagnostics(used)


def refuse_restricted_design(problem: Problem, design: Mapping[str, Variable]) -> None:
    """The evidence of a transform is weighed once, so it cannot follow a design parameter."""
    for term in problem.compiled.symbolic.terms:
        if not term.transform:
            continue
        for name, data in design.items():
            if data in ancestors([term.value]):
                raise ModelError(
                    f"{term.name!r} has a transform that restricts its values, and depends on the "
                    f"design parameter {name!r}. Use pm.Truncated, or let the design parameter "
                    "scale a variable that does not depend on it."
                )


def tail_diagnostics(points: list[Point]) -> list[Diagnostic]:
    """For a method that stays near the design points, whatever the weights say."""
    if not points or points[0].beta <= 0:
        return []
    lowest, highest = _USUAL_WEIGHTS
    if lowest < points[0].weight < highest:
        return []
    message = (
        "The posterior's tail is far from the shape that the design points assume, so this "
        "method may miss a part of it. Compare with failure_probability and method='auto'."
    )
    return [Diagnostic(Code.POSTERIOR_TAIL, message)]
