"""`lifetime`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from tvreliab.checks import options
from tvreliab.crossing.laplace import basis_of, expansion
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.instant.approximations import differs
from tvreliab.instant.estimate import Run
from tvreliab.instant.expectation import climb
from tvreliab.lifecycle import ageing
from tvreliab.lifecycle.life_table import RTOL
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.lives import Lives
from tvreliab.methods import updating
from tvreliab.methods.given_life import of_distribution
from tvreliab.methods.life import by_formula, by_histories, refuse_timeless
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array
from tvreliab.results.display import diagnostic_fields

_BUDGET = 5e8


def _by_laplace(life: ageing.Life, name: str, measure: Any) -> float:
    """The expectation over R of `measure(lives)`, by Rackwitz (2000), Appendix C."""
    problem, basis = life.period.problem, basis_of(life.period)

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
                Diagnostic(
                    Code.APPROXIMATION_CONTRADICTED,
                    f"Laplace's method is unreliable for {name}: it gives {value:.3g}, and "
                    f"sampling {terms.sum():.3g}.",
                )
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
    diagnostics = [*updated.diagnostics, *calendar_diagnostics(model, origin), *result.diagnostics]
    announce(diagnostics)
    return replace(
        result,
        mean=start + result.mean,
        start=start,
        survived=history,
        time_unit=axis.unit,
        **diagnostic_fields(diagnostics),
        n_evaluations=problem.evaluations,
    )
