"""`outcrossing_rate` and `expected_crossings`."""

from collections.abc import Sequence
from typing import Literal, get_args, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tvreliab.checks import options
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.hints import Model, Name, Named, Period, Posterior, PyMCModel, Seed
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.choice import BUDGET
from tvreliab.methods.crossing_rates import crossings_in, rates_at
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array

CrossingMethod = Literal[
    "auto", "form", "sorm", "asymptotic", "hasofer-lind", "max-mean-rate", "max-local-rate"
]

_RTOL = 0.005  # tighter than usual, since the result is a bare number with no standard error
_MOST_TIMES = 10_000  # each has inner problems of its own, in time and in memory


@overload
def outcrossing_rate(
    model: PyMCModel | None = ...,
    at: float | None = ...,
    given: Named[ArrayLike] | None = ...,
    method: CrossingMethod = ...,
    *,
    limit_state: Name | None = ...,
    rtol: float | None = ...,
    seed: Seed = ...,
    posterior: Posterior | None = ...,
) -> float: ...
@overload
def outcrossing_rate(
    model: PyMCModel | None = ...,
    at: Sequence[ArrayLike] | Array = ...,
    given: Named[ArrayLike] | None = ...,
    method: CrossingMethod = ...,
    *,
    limit_state: Name | None = ...,
    rtol: float | None = ...,
    seed: Seed = ...,
    posterior: Posterior | None = ...,
) -> NDArray[np.float64]: ...
@overload
def outcrossing_rate(
    model: PyMCModel | None = ...,
    at: ArrayLike = ...,
    given: Named[ArrayLike] | None = ...,
    method: CrossingMethod = ...,
    *,
    limit_state: Name | None = ...,
    rtol: float | None = ...,
    seed: Seed = ...,
    posterior: Posterior | None = ...,
) -> float | NDArray[np.float64]: ...
def outcrossing_rate(
    model: PyMCModel | None = None,
    at: ArrayLike | Sequence[ArrayLike] | None = None,
    given: Named[ArrayLike] | None = None,
    method: CrossingMethod = "auto",
    *,
    limit_state: Name | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
    posterior: Posterior | None = None,
) -> float | NDArray[np.float64]:
    """The mean number of entries into failure per unit time.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    at
        A time, or an array of up to 10,000 times. By default it is the start of service.
    given
        {name: value} of R- or Q-variables to fix. The result is averaged over all the others.
    method
        "auto" samples to `rtol`. "form" and "sorm" use the design points alone, and so do the
        classical "asymptotic", "hasofer-lind", "max-mean-rate" and "max-local-rate".
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    rtol
        For "auto": the target of the relative standard error, 0.005 by default.
    seed
        An integer or a NumPy Generator. The default is fixed, so that a call repeats its result.
        None draws a fresh one.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are only checked
        against the model.

    Returns
    -------
    float or numpy.ndarray
        The rate in the model's unit of time, in the shape of `at`.

    Examples
    --------
    By Rice's formula, a Gaussian process crosses a level three standard deviations above its mean
    at the rate omega0 exp(-9 / 2) / (2 pi).

    >>> with pm.Model() as model:
    ...     stress = tv.GaussianProcess("stress", mean=100, std=10, omega0=2 * np.pi)
    ...     g = tv.limit_state("yielding", tv.Normal("strength", mean=150, std=15) - stress)
    >>> rate = tv.outcrossing_rate(model, given={"strength": 130})
    >>> print(f"{rate:.3f} and {np.exp(-4.5):.3f}")
    0.011 and 0.011
    """
    run = _run_for(method, rtol, seed)
    model = model_of(model)
    axis = axis_of(model)
    asked = np.array(axis.start if at is None else at, dtype=object)  # each is checked as given
    if asked.size > _MOST_TIMES:
        raise OptionError(f"at has {asked.size:,} times; the limit is {_MOST_TIMES:,}.")
    times = np.array([options.time_of("at", t, axis) for t in asked.ravel()])
    if not len(times):
        return np.zeros(asked.shape)

    problem = _problem_for(model, limit_state, given, posterior)
    with running():
        announce(updating.update(problem, model, posterior, rtol=run.rtol).diagnostics)
        rates, diagnostics = rates_at(problem, times, method, run)
    announce(diagnostics)
    return rates.reshape(asked.shape) if asked.ndim else float(rates[0])


def expected_crossings(
    model: PyMCModel | None = None,
    period: Period | None = None,
    given: Named[ArrayLike] | None = None,
    method: CrossingMethod = "auto",
    *,
    limit_state: Name | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
    posterior: Posterior | None = None,
) -> float:
    """E[N+]: the mean number of entries into failure in `period`.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    period
        The end T of a period that begins with service, or its two ends (t1, t2), on the model's
        clock.
    given
        {name: value} of R- or Q-variables to fix. The result is averaged over all the others.
    method
        "auto" samples to `rtol`. "form" and "sorm" use the design points alone, and so do the
        classical "asymptotic", "hasofer-lind", "max-mean-rate" and "max-local-rate".
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    rtol
        For "auto": the target of the relative standard error, 0.005 by default.
    seed
        An integer or a NumPy Generator. The default is fixed, so that a call repeats its result.
        None draws a fresh one.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are only checked
        against the model.

    Returns
    -------
    float
        The integral of `outcrossing_rate` over the period. It leaves out failure at the start.

    Examples
    --------
    Each of 100 renewals crosses the limit if the old load was below it and the new one is above.
    That gives 100 Phi(2) Phi(-2) = 2.22 crossings.

    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=100, std=10), rate=2)
    ...     g = tv.limit_state("overload", 120 - load)
    >>> print(f"{tv.expected_crossings(model, period=50, method='form'):.2f}")
    2.22
    """
    run = _run_for(method, rtol, seed)
    model = model_of(model)
    start, end = options.period_of(period, axis_of(model))
    problem = _problem_for(model, limit_state, given, posterior)
    with running():
        announce(updating.update(problem, model, posterior, rtol=run.rtol).diagnostics)
        count, diagnostics = crossings_in(problem, start, end, method, run)
    announce([*diagnostics, *calendar_diagnostics(model, start)])
    return count


def _run_for(method: CrossingMethod, rtol: float | None, seed: Seed) -> Run:
    options.choice("method", method, get_args(CrossingMethod))
    if method != "auto":
        options.unused(method, rtol=rtol)
    return Run(options.rtol_of(rtol, _RTOL), np.random.default_rng(options.seed_of(seed)), BUDGET)


def _problem_for(
    model: Model,
    limit_state: Name | None,
    given: Named[ArrayLike] | None,
    posterior: Posterior | None,
) -> Problem:
    if given and not isinstance(posterior, str | None):
        raise OptionError("Draws of a posterior cannot be checked with given. Leave posterior out.")
    prior = updating.is_prior(model, posterior)
    return problem_of(model, options.name_of(limit_state), given, prior)
