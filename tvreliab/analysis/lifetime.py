"""`lifetime`."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tvreliab.analysis import options, updating
from tvreliab.analysis.life import by_formula, by_histories, refuse_timeless
from tvreliab.analysis.running import running
from tvreliab.crossing.laplace import basis_of, expansion
from tvreliab.declare.checks import present_value
from tvreliab.errors import ConvergenceError, ModelError, OptionError, announce
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.program import Program
from tvreliab.graph.recognise import is_random, law_of
from tvreliab.graph.special import as_float
from tvreliab.graph.time_axis import axis_of, calendar_doubts
from tvreliab.graph.translate import Translator
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run
from tvreliab.instant.expectation import climb
from tvreliab.lifecycle import ageing
from tvreliab.lifecycle.distributions import Family, Fixed, moments
from tvreliab.lifecycle.life_table import RTOL
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.lives import Lives
from tvreliab.lifecycle.recipes import closed_form
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import score_of

_BUDGET = 5e8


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


def lifetime(
    source: Any = None,
    *,
    method: str = "auto",
    limit_state: str | None = None,
    posterior: Any = None,
    survived: Any = None,
    rtol: float | None = None,
    seed: Any = 0,
    progressbar: bool = True,
) -> Lifetime:
    """The time to first failure of a model, or one with a given distribution.

    `source` is a model, a PyMC or SciPy distribution (confined to t >= 0), or a fixed time. The
    other arguments are for a model.

    Parameters
    ----------
    method
        "auto" samples histories. Where those grow too long, the outcrossing formula goes on,
        corrected by the measured size of a clump. "outcrossing" is that formula as it stands, and
        "laplace" takes its `mean`, `std` and transform by Laplace's method.
    survived
        A time, or (t1, t2): nothing failed up to then. The life's times stay on the same clock.
    rtol
        The target of the cdf's relative error at every time, 0.04 by default. Where histories are
        short, it does better than that.
    """
    options.choice("method", method, ("auto", "outcrossing", "laplace"))
    if not isinstance(source, pm.Model | None):
        for name, value in {
            "limit_state": limit_state,
            "posterior": posterior,
            "survived": survived,
            "rtol": rtol,
            "method": None if method == "auto" else method,
        }.items():
            if value is not None:
                raise OptionError(f"{name} is for the lifetime of a model. Leave it out.")
        return of_distribution(source)
    model, seed = model_of(source), options.seed_of(seed)
    rtol, axis = options.rtol_of(rtol, RTOL if method == "auto" else options.RTOL), axis_of(model)
    history = None if survived is None else options.history_of(survived, axis)
    if method == "laplace":
        options.unused(method, survived=survived)
    origin, start = history or (axis.start, axis.start)
    problem = problem_of(model, limit_state, prior=updating.is_prior(model, posterior))
    refuse_timeless(problem)
    smooth = method == "laplace" and problem.layout.r_size > 0
    with running(progressbar) as progress:
        updated = updating.update(problem, model, posterior, seed, rtol)
        problem = problem.counted_from(origin)
        run = Run(rtol, np.random.default_rng(seed), _BUDGET, progress)
        if method == "auto":
            result = by_histories(problem, start - origin, run)
        else:
            result, life = by_formula(problem, start - origin, "sorm" if smooth else "auto", run)
            result = _with_laplace(life, result) if smooth else result
    doubts = [*updated.warnings, *calendar_doubts(model, origin), *result.warnings]
    announce(doubts)
    return replace(
        result,
        mean=start + result.mean,
        start=start,
        survived=history,
        time_unit=axis.unit,
        warnings=tuple(doubts),
        n_evaluations=problem.evaluations,
    )
