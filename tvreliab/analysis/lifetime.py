"""`lifetime`."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tvreliab.analysis import guards, options, updating
from tvreliab.analysis.premises import formula_doubts
from tvreliab.analysis.running import running
from tvreliab.crossing.laplace import basis_of, expansion
from tvreliab.declare.checks import present_value
from tvreliab.errors import ConvergenceError, ModelError, OptionError, announce, quietly
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.program import Program
from tvreliab.graph.recognise import is_random, law_of
from tvreliab.graph.special import as_float
from tvreliab.graph.translate import Translator
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.expectation import climb
from tvreliab.lifecycle import ageing
from tvreliab.lifecycle.cohort import replicate_error, replicate_weights
from tvreliab.lifecycle.detail import detailed
from tvreliab.lifecycle.distributions import Family, Fixed, moments, quantiles
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.lives import Lives
from tvreliab.lifecycle.recipes import closed_form
from tvreliab.lifecycle.tabling import tabulated
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import score_of
from tvreliab.period.scenario import scenario

_BUDGET = 2e8


def _from_pymc(dist: Any) -> tuple[Family | Fixed, Any]:
    found = law_of(dist) if not dist.ndim else None
    values = [present_value(p) for p in found[1]] if found else [None]
    if found is None or any(value is None for value in values):
        raise ModelError(
            "A lifetime needs a scalar, continuous distribution whose parameters are numbers. For "
            "random ones, declare tv.limit_state(name, life - tv.time()) and pass the model."
        )
    law, parameters, x = found[0], [as_float(value) for value in values], pt.dvector()

    def function(tensor: Any) -> Any:
        run = Program([x], [Translator(pm.Model(model=None), {})(tensor)]).bind()
        return lambda array: run(array)[0]

    if not function(law.valid(*parameters))(np.zeros(1)):
        raise ModelError("The lifetime's distribution has invalid parameters.")
    quantile = function(law.quantile(x, *parameters))
    if not np.ptp(quantile(np.array([-1.0, 1.0]))):
        return Fixed(float(quantile(np.zeros(1))[0])), None
    family = Family(quantile, function(law.score_of(x, *parameters)), function(pm.logp(dist, x)))
    name = getattr(dist.owner.op, "name", "")
    return family, closed_form(name, (float(p.data) for p in parameters))


def _from_scipy(dist: Any) -> Family:
    from scipy.special import ndtr

    return Family(
        lambda u: np.where(u < 0, dist.ppf(ndtr(u)), dist.isf(ndtr(-u))),
        lambda t: score_of(dist.logcdf(t), dist.logsf(t)),
        dist.logpdf,
    )


def of_distribution(dist: Any) -> Lifetime:
    """From a PyMC or SciPy distribution, or a fixed time."""
    if isinstance(dist, Lifetime):
        return dist
    own: Family | Fixed
    with np.errstate(all="ignore"):
        if isinstance(dist, pt.TensorVariable) and is_random(dist.owner):
            own, closed = _from_pymc(dist)
        elif hasattr(dist, "logsf") and hasattr(dist, "logpdf") and hasattr(dist, "dist"):
            own, closed = _from_scipy(dist), None
        elif isinstance(dist, Real):
            own, closed = Fixed(options.number("A fixed lifetime", dist)), None
        else:
            raise OptionError(
                "A lifetime needs a model, a distribution such as tv.Gamma.dist(mean=50, std=10), "
                f"or a number, not {dist!r}."
            )
        if own.time < 0 if isinstance(own, Fixed) else not own.least < 6:
            raise OptionError("A lifetime cannot be negative, and this one all but always is.")
        mean, std = moments(own)
    method = "closed form" if closed or isinstance(own, Fixed) else "quadrature"
    return Lifetime(mean=mean, std=std, method=method, _distribution=own, _transform=closed)


def _sampled_moments(life: ageing.Life) -> tuple[float, float, float | None, list[str]]:
    """The mean, the std, the mean's error, and doubts."""
    weights = life.cohort.weights
    means, squares = (np.where(weights > 0, life.lives.means(power), 0.0) for power in (1, 2))
    terms = weights * means, weights * squares
    few = 0.1 if life.cohort.r.shape[1] else 2.0
    mean, square = (own.sum() if own.max() < few * own.sum() else np.inf for own in terms)
    if not np.isfinite(mean):
        return (
            np.inf,
            np.inf,
            None,
            [
                "The mean lifetime is infinite, or set by the very strongest structures, so "
                "failure_rate is given as 0. Judge the design by cdf, laplace or "
                "tv.outcrossing_rate."
            ],
        )
    error = float(replicate_error(replicate_weights(weights) @ means))
    doubts = [f"The mean lifetime has a relative error of {error / mean:.0%}."] * bool(
        error > 0.05 * mean
    )
    return float(mean), float(np.sqrt(max(square - mean**2, 0.0))), error, doubts


def _by_laplace(life: ageing.Life, name: str, measure: Any) -> float:
    """The expectation over R of `measure(lives)`, by Rackwitz (2000), Appendix C."""
    problem, basis = life.scene.problem, basis_of(life.scene)

    def log_f(y: Array) -> Array:
        return np.log(measure(ageing.replayed(life.stages, y @ basis)))

    terms = life.cohort.weights * measure(life.lives)
    with running():
        peak = climb(
            log_f, partial(expansion, log_f), basis @ (terms @ life.cohort.r) / terms.sum(), 2e-3
        )
        if peak is None:
            raise ConvergenceError(
                f"Laplace's method found no smooth maximum for {name}. Use method='auto'."
            )
        value = peak.second_order * peak.weight(lambda y: problem.weight(y @ basis))
    if differs(value, terms.sum(), 0.0):
        announce(
            [
                f"Laplace's method is unreliable for {name}: it gives {value:.3g}, and "
                f"sampling {terms.sum():.3g}."
            ]
        )
    return value


def _with_laplace(life: ageing.Life, result: Lifetime) -> Lifetime:
    def transform(rates: Array) -> Array:
        return np.array(
            [
                _by_laplace(life, "the transform", partial(Lives.transform, discount=s))
                for s in rates
            ]
        )

    mean, square = (
        _by_laplace(life, name, partial(Lives.means, power=power)) if np.isfinite(known) else np.inf
        for power, name, known in ((1, "the mean", result.mean), (2, "the mean square", result.std))
    )
    std = float(np.sqrt(square - mean**2)) if square > mean**2 else result.std
    return replace(
        result, mean=mean, std=std, std_error=None, method="laplace", _transform=transform
    )


def _formula_doubts(life: ageing.Life, result: Lifetime) -> list[str]:
    """Compare with sampled histories, over a period that holds few enough of them."""
    problem, start = life.scene.problem, life.scene.branches[0]
    if not problem.layout.processes:
        return []
    pace = problem.rates(start.u[None], 0.0).rate.sum()
    end = min(
        float(quantiles(result._distribution, np.array([0.2]))[0]),
        400 / max(pace, 1e-100),
        life.lives.times[-1] if not problem.layout.stationary else np.inf,
    )
    if not end > 0:
        return []
    guards.check_model(problem, 0.0, end)
    with quietly():
        value = result.cdf(end)
    doubts = formula_doubts(
        scenario(problem, 0.0, end), Estimate(value, "outcrossing", 0.05 * value)
    )
    return [f"For the period up to {end:.3g}: {text}" for text in doubts]


def _redraw_doubts(problem: Problem) -> list[str]:
    """The steps in the cdf of a regular sequence are smoothed out."""
    if not (regular := problem.layout.indices("regular")):
        return []
    interval = 1 / problem.rates(np.zeros((1, problem.size)), 0.0).rate[0, regular].min()
    return [
        f"A sequence's redraws, {interval:.3g} apart, are spread evenly over time. So cdf may "
        f"count one too many, which is 5% or more before time {20 * interval:.3g}. "
        "tv.failure_probability and tv.life_cycle_cost take each redraw at its own time."
    ]


def of_problem(
    problem: Problem, level: str, run: Run, detail: bool = False
) -> tuple[Lifetime, ageing.Life]:
    """Without `detail`, only the moments can be relied on."""
    if not problem.layout.time_variant:
        raise OptionError(
            "Nothing in this model varies in time, so it fails at once or never. Use "
            "failure_probability."
        )
    life = ageing.follow(problem, level, run, partial(guards.check_model, problem))
    life = detailed(life, run) if detail else life
    mean, std, error, doubts = _sampled_moments(life)
    left, end = life.cohort.weights @ life.lives.alive[:, -1], life.lives.times[-1]
    if life.open_ended and left > 1e-3:
        doubts.append(
            f"The life was followed only to time {end:.3g}, which {left:.1%} survive. After that, "
            "the hazard is taken to stay as it is, so the mean, the transform and the later "
            f"probabilities may be far too optimistic. Rely on cdf up to {end:.3g} only, and use "
            "tv.failure_probability for a longer period. If evaluations ran out, a larger rtol "
            "follows the life further."
        )
    result = Lifetime(
        mean=mean,
        std=std,
        std_error=error,
        method="outcrossing",
        _distribution=tabulated(life.lives, life.cohort.weights),
    )
    kinds = {text[:40]: text for text in life.doubts + doubts}  # stages repeat their doubts
    return replace(result, warnings=tuple(kinds.values())), life


def lifetime(
    source: Any = None,
    *,
    method: str = "auto",
    limit_state: str | None = None,
    posterior: Any = None,
    rtol: float | None = None,
    seed: Any = 0,
    progressbar: bool = True,
) -> Lifetime:
    """The time to first failure of a model, or one with a given distribution.

    `source` is a model, a PyMC or SciPy distribution (confined to t >= 0), or a fixed time. A
    model is followed by the nested outcrossing formula. "auto" samples R, more densely for a
    smaller `rtol`; "laplace" takes `mean`, `std` and the transform by Laplace's method instead.
    """
    options.choice("method", method, ("auto", "laplace"))
    if not isinstance(source, pm.Model | None):
        for name, value in {
            "limit_state": limit_state,
            "posterior": posterior,
            "rtol": rtol,
            "method": None if method == "auto" else method,
        }.items():
            if value is not None:
                raise OptionError(f"{name} is for the lifetime of a model. Leave it out.")
        return of_distribution(source)
    model, seed, rtol = model_of(source), options.seed_of(seed), options.rtol_of(rtol)
    problem = problem_of(model, limit_state, prior=updating.is_prior(model, posterior))
    smooth = method == "laplace" and problem.layout.r_size > 0
    with running(progressbar) as progress:
        updated = updating.update(problem, model, posterior, seed, rtol)
        run = Run(rtol, np.random.default_rng(seed), _BUDGET, progress)
        result, life = of_problem(problem, "sorm" if smooth else "auto", run, detail=True)
        result = _with_laplace(life, result) if smooth else result
        doubts = [*updated.warnings, *result.warnings, *_formula_doubts(life, result)]
        doubts += _redraw_doubts(problem)
        with quietly():
            first = result.cdf(end := life.scene.end)
        doubts += guards.nan_doubts(problem, [0.0, end], life.scene.found.points, first)
        doubts += guards.overflow_doubts(problem, 0.0, end, first)
    announce(doubts)
    return replace(result, warnings=tuple(doubts), n_evaluations=problem.evaluations)
