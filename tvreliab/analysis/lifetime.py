"""`lifetime`."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from tvreliab.checks import options
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.hints import Name, Period, Posterior, PyMCModel, SciPyDistribution, Seed
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.life_table import RTOL
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.methods import updating
from tvreliab.methods.choice import HISTORY_BUDGET
from tvreliab.methods.given_life import of_distribution
from tvreliab.methods.life import by_formula, by_histories, refuse_timeless
from tvreliab.methods.life_by_laplace import with_laplace
from tvreliab.methods.running import running
from tvreliab.results.display import diagnostic_fields

LifetimeMethod = Literal["auto", "outcrossing", "laplace"]

_BUDGET = HISTORY_BUDGET


def lifetime(
    source: PyMCModel | TensorVariable | SciPyDistribution | Lifetime | float | None = None,
    *,
    method: LifetimeMethod = "auto",
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    survived: Period | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
    progressbar: bool = True,
) -> Lifetime:
    """The time to first failure of a model, or one with a given distribution.

    Parameters
    ----------
    source
        A `pm.Model`, which may be left out inside its `with` block; a PyMC or SciPy distribution,
        which is confined to t >= 0; or a fixed time. The other arguments are for a model.
    method
        "auto" samples histories. Where those grow too long, the outcrossing formula goes on,
        corrected by the measured size of a clump. "outcrossing" is that formula as it stands, and
        "laplace" takes its `mean`, `std` and transform by Laplace's method.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are only checked
        against the model.
    survived
        A time, or (t1, t2): nothing failed up to then. The life's times stay on the same clock.
    rtol
        The target of the cdf's relative error at every time: by default 0.04 for "auto", which does
        better than that where histories are short, and 0.02 for the others.
    seed
        An integer or a NumPy Generator. The default is fixed, so that a call repeats its result.
        None draws a fresh one.
    progressbar
        Whether a run of more than two seconds shows its progress in a terminal, or in a notebook
        with ipywidgets.

    Returns
    -------
    Lifetime
        The `cdf`, `pdf` and `hazard` of that time, its `mean` and `std`, and the discount factor
        and renewal density of a structure that is rebuilt after each failure.

    Examples
    --------
    A load is renewed once a year on average, and exceeds the strength with the probability
    p = Phi(-2). The mean life is (1 - p) / p = 43 years.

    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=100, std=10), rate=1)
    ...     g = tv.limit_state("overload", 120 - load)
    >>> print(f"{tv.lifetime(model).mean:.0f}")
    43

    An exponential life has ended by its mean with the probability 1 - 1 / e.

    >>> print(f"{tv.lifetime(pm.Exponential.dist(1 / 50)).cdf(50):.3f}")
    0.632
    """
    options.choice("method", method, get_args(LifetimeMethod))
    if not isinstance(source, pm.Model | None):
        _refuse_options_for_a_model(
            limit_state=limit_state,
            posterior=posterior,
            survived=survived,
            rtol=rtol,
            method=None if method == "auto" else method,
        )
        return of_distribution(source)

    model = model_of(source)
    seed = options.seed_of(seed)
    rtol = options.rtol_of(rtol, RTOL if method == "auto" else options.RTOL)
    axis = axis_of(model)
    history = None if survived is None else options.history_of(survived, axis)
    if method == "laplace":
        options.unused(method, survived=survived)
    # The methods count time from the `origin` of the history. The life begins where that ends.
    origin, start = history or (axis.start, axis.start)
    age = start - origin
    prior = updating.is_prior(model, posterior)
    problem = problem_of(model, options.name_of(limit_state), prior=prior)
    refuse_timeless(problem)

    with running(progressbar) as progress:
        updated = updating.update(problem, model, posterior, seed, rtol)
        problem = problem.counted_from(origin)
        run = Run(rtol, np.random.default_rng(seed), _BUDGET, progress)
        if method == "auto":
            result = by_histories(problem, age, run)
        elif method == "laplace" and problem.layout.r_size:
            # Laplace's method differentiates in R, so the inner problems must have no noise.
            result, life = by_formula(problem, age, "sorm", run)
            result = with_laplace(life, result)
        else:
            result, _ = by_formula(problem, age, "auto", run)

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


def _refuse_options_for_a_model(**given: object) -> None:
    for name, value in given.items():
        if value is not None:
            raise OptionError(f"{name} is for the lifetime of a model. Leave it out.")
