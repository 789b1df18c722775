"""Give a problem its posterior, and say what is doubtful about that."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph.traversal import ancestors

from tvreliab.bayes.posterior import CHAINS, MISSED, Posterior, posterior_of
from tvreliab.checks.given_posterior import check_sampled
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.increments import increment_diagnostics
from tvreliab.graph.likelihood import Functions
from tvreliab.graph.problem import Problem
from tvreliab.graph.program import evaluate
from tvreliab.graph.terms import has_data, observations
from tvreliab.graph.widening import scan_diagnostics
from tvreliab.instant.estimate import Estimate, interval_of
from tvreliab.instant.points import Point
from tvreliab.numeric.arrays import Array
from tvreliab.results.draws import Draws

_CONFLICT = 4.5  # prior standard deviations by which data may move a variable unremarked
_LAST: WeakKeyDictionary[Any, tuple[Any, Posterior]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Updating:
    """The names of the `data`; the `draws` to show; the relative `error` that they add."""

    data: tuple[str, ...] = ()
    draws: Any = None
    error: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()

    def widen(self, estimate: Estimate) -> None:
        """Add the error of the weights' normalisation, and the warnings."""
        estimate.diagnostics += self.diagnostics
        if (self.data or self.error) and estimate.std_error is not None and estimate.value:
            estimate.std_error = float(np.hypot(estimate.std_error, self.error * estimate.value))
            estimate.interval = interval_of(estimate.value, estimate.std_error)
            estimate.account = estimate.account and estimate.account.scaled(1.0, self.error)


def is_prior(model: Any, posterior: Any) -> bool:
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


def _posterior(problem: Problem, tolerance: float, seed: int) -> Posterior:
    compiled, data = problem.compiled, problem.data
    likelihood, margins = (
        Functions(compiled.log_likelihood, data),
        Functions(compiled.inequalities, data),
    )
    key = tolerance, seed, [x.tobytes() for f in (likelihood, margins) for x in f.data_values()]
    # An external function may have changed unseen.
    if compiled not in _LAST or _LAST[compiled][0] != key or not compiled.externals_in_g_alone:
        _LAST[compiled] = (
            key,
            posterior_of(likelihood, margins, problem.layout.r_size, tolerance, seed),
        )
    return _LAST[compiled][1]


def draws_of(model: Any, values: dict[str, Array], observed: bool = False) -> Draws:
    """`values` (draws, ...) in chains, with the model's own dimensions."""
    data = observations(model) if observed else {}
    seen = dict(zip((rv.name for rv in data), evaluate(list(data.values())), strict=True))
    dims = {name: tuple(model.named_vars_to_dims.get(name) or ()) for name in values | seen}
    coords = {dim: list(labels) for dim, labels in model.coords.items() if labels}
    chains = {name: x.reshape(CHAINS, -1, *x.shape[1:]) for name, x in values.items()}
    return Draws(chains, seen, dims, coords)


def _informed(problem: Problem, posterior: Posterior, seed: int) -> dict[str, Array]:
    """Draws of everything that rests on a variable that the data inform."""
    functions = Functions(problem.compiled.constants, problem.data)
    values = functions.by_name(posterior.forward(posterior.draw(None, np.random.default_rng(seed))))
    moved = [reach[posterior.informed].any() for reach in functions.table.reach]
    return {name: x for (name, x), keep in zip(values.items(), moved, strict=True) if keep}


def _diagnostics(problem: Problem, posterior: Posterior) -> list[Diagnostic]:
    diagnostics, layout = [], problem.layout

    def names(columns: Array) -> str:
        hit = (v.name for v in layout.variables if np.isin(np.r_[v.columns], columns).any())
        return ", ".join(map(repr, hit))

    centre = posterior.forward(posterior.draw(400, np.random.default_rng(0))).mean(axis=0)
    if len(far := np.flatnonzero(np.abs(centre) > _CONFLICT)):
        diagnostics.append(
            Diagnostic(
                Code.PRIOR_CONTRADICTED,
                f"The data contradict the prior of {names(far)}: they move it by "
                f"{np.abs(centre).max():.1f} of its standard deviations. Check the units of both.",
            )
        )
    missed = [fit.columns for fit in posterior.fits if fit.missed > MISSED]
    if not posterior.regular:
        where = names(np.concatenate(missed) if missed else posterior.informed)
        diagnostics.append(
            Diagnostic(
                Code.POSTERIOR_IRREGULAR,
                f"The posterior of {where} is too irregular to be followed closely (an effective "
                f"sample size of {posterior.effective:.0f}), so the result and its error are "
                "unreliable. Use fewer or better identified parameters.",
            )
        )
    return diagnostics


def _refuse_invalid(problem: Problem) -> None:
    """A distribution that changes in time is checked later, over the period that is asked for."""
    symbolic = problem.compiled.symbolic
    for name in problem.invalid(0.0):
        checks = [valid for own, valid in symbolic.checks if own == name]
        if symbolic.translate.time not in ancestors(checks):
            raise ModelError(
                f"{name!r} has invalid parameters. Check its declaration, and any pm.Data that "
                "it uses."
            )


def model_diagnostics(problem: Problem, model: Any) -> list[Diagnostic]:
    """What is doubtful about the declarations themselves, whatever the analysis."""
    symbolic = problem.compiled.symbolic
    used = [*symbolic.margins, *symbolic.rates, *(term.value for term in symbolic.terms)]
    return increment_diagnostics(model, symbolic.blocks) + scan_diagnostics(used)


def update(problem: Problem, model: Any, given: Any, seed: int = 0, rtol: float = 0.02) -> Updating:
    """Set `problem.update`. `given` is None, "prior", or draws to check and to show."""
    prior, diagnostics = is_prior(model, given), model_diagnostics(problem, model)
    if prior and not problem.compiled.symbolic.terms:
        return Updating(diagnostics=tuple(diagnostics))
    _refuse_invalid(problem)
    posterior = _posterior(problem, min(0.2 * rtol, 0.004), seed)
    diagnostics += _diagnostics(problem, posterior)
    if prior:  # the only evidence is that of transforms, which belongs to the prior
        problem.update = posterior
        return Updating(error=posterior.error, diagnostics=tuple(diagnostics))
    values = _informed(problem, posterior, seed)
    draws = draws_of(model, values, observed=True)
    if given is not None:
        informed = (
            v
            for v in problem.layout.variables
            if np.isin(np.r_[v.columns], posterior.informed).any()
        )
        needed = [v.name for v in informed if v.name in values]
        diagnostics += check_sampled(given, draws, needed, posterior.effective * posterior.regular)
    problem.update = posterior
    data = tuple(v.name for v in (*model.observed_RVs, *model.potentials))
    return Updating(data, draws if given is None else given, posterior.error, tuple(diagnostics))


def refuse_restricted_design(problem: Problem, design: Mapping[str, Any]) -> None:
    """The evidence of a transform is weighed once, so it cannot follow a design parameter."""
    for term in problem.compiled.symbolic.terms:
        for name, data in design.items() if term.transform else ():
            if data in ancestors([term.value]):
                raise ModelError(
                    f"{term.name!r} has a transform that restricts its values, and depends on the "
                    f"design parameter {name!r}. Use pm.Truncated, or let the design parameter "
                    "scale a variable that does not depend on it."
                )


def tail_diagnostics(points: list[Point]) -> list[Diagnostic]:
    """For a method that stays near the design points, whatever the weights say."""
    if not points or points[0].beta <= 0 or 0.1 < points[0].weight < 10:
        return []
    return [
        Diagnostic(
            Code.POSTERIOR_TAIL,
            "The posterior's tail is far from the shape that the design points assume, so this "
            "method may miss a part of it. Compare with failure_probability and method='auto'.",
        )
    ]
