"""`bounds`."""

import numpy as np

from tvreliab.checks import options
from tvreliab.diagnostics import announce
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.hints import Name, Period, Posterior, PyMCModel, Seed
from tvreliab.instant.estimate import Run
from tvreliab.methods import updating
from tvreliab.methods.bounds import find_bounds
from tvreliab.methods.choice import BUDGET
from tvreliab.methods.running import running
from tvreliab.results.bounds import BoundsResult
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName

_RTOL = 0.007  # tighter than usual, since two bounds may differ by only a few per cent


def bounds(
    model: PyMCModel | None = None,
    period: Period | None = None,
    *,
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
    progressbar: bool = True,
) -> BoundsResult:
    """Lower and upper bounds on the probability of failing in `period`.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    period
        The end T of a period that begins with service, or its two ends (t1, t2), on the model's
        clock.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are checked
        against the model, and kept on the result.
    rtol
        The target of each bound's relative standard error, 0.007 by default.
    seed
        An integer or a NumPy Generator. The default is fixed, so that a call repeats its result.
        None draws a fresh one.
    progressbar
        Whether a run of more than two seconds shows its progress in a terminal, or in a notebook
        with ipywidgets.

    Returns
    -------
    BoundsResult
        `lower` and `upper`, which are the sharpest bounds that hold, and each classical bound.

    Examples
    --------
    A load exceeds the strength with the probability p = Phi(-3) = 0.00135, and is renewed nine
    times on average. So pf is at least p, and at most P(t1) + E[N+], which is about 10 p.

    >>> with pm.Model() as model:
    ...     load = tv.RectangularWave("load", tv.Normal.dist(mean=100, std=10), rate=1)
    ...     g = tv.limit_state("overload", 130 - load)
    >>> result = tv.bounds(model, period=9)
    >>> print(f"{result.instantaneous:.0e} to {result.upper:.0e}")
    1e-03 to 1e-02
    """
    model = model_of(model)
    seed = options.seed_of(seed)
    start, end = options.lasting_period_of(period, axis_of(model))
    target_error = options.rtol_of(rtol, _RTOL)
    prior = updating.is_prior(model, posterior)
    problem = problem_of(model, options.name_of(limit_state), prior=prior)
    spiked = problem_of(model, options.name_of(limit_state), prior=prior, spiked=True)

    rng = np.random.default_rng(seed)
    with running(progressbar) as progress:

        def new_run() -> Run:
            return Run(target_error, rng, problem.evaluations + BUDGET, progress)

        updated = updating.update(problem, model, posterior, seed, target_error)
        lower, upper, estimates, combinations = find_bounds(problem, spiked, start, end, new_run)

    diagnostics = [*updated.diagnostics, *calendar_diagnostics(model, start)]
    for estimate in estimates.values():
        diagnostics += estimate.diagnostics
    values = {name: estimate.value for name, estimate in estimates.items()}
    result = BoundsResult(
        lower=lower,
        upper=upper,
        instantaneous=values["instantaneous"],
        crossings=values["crossings"],
        spikes=values.get("spikes"),
        sykora=values.get("sykora"),
        std_errors=ByName({name: estimate.std_error for name, estimate in estimates.items()}),
        period=(start, end),
        **diagnostic_fields(diagnostics),
        n_evaluations=problem.evaluations + spiked.evaluations,
        seed=seed,
        data=updated.data,
        _posterior=updated.draws,
        _combinations=combinations,
    )
    announce(result.diagnostics)
    return result
