"""`annual_reliability`."""

from dataclasses import replace
from typing import Literal, Unpack, get_args

from tvreliab.analysis.probability import answered
from tvreliab.checks import options, provenance
from tvreliab.diagnostics import announce
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.hints import (
    Name,
    NoFurtherOptions,
    Period,
    Posterior,
    PyMCModel,
    Seed,
    Workers,
)
from tvreliab.methods import updating
from tvreliab.methods.questions import after_history, question_of, run_for
from tvreliab.methods.running import running
from tvreliab.methods.yearly import step_diagnostics, step_figures, steps_of
from tvreliab.results.annual import AnnualResult
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName
from tvreliab.results.naming import importance_of
from tvreliab.surrogates import costly

AnnualMethod = Literal["auto", "path-sampling", "monte-carlo", "outcrossing"]

RTOL = 0.05  # looser than for a total, since every step must meet it; about 0.01 in a yearly beta


def annual_reliability(
    model: PyMCModel | None = None,
    period: Period | None = None,
    *,
    step: float | None = None,
    rtol: float | None = RTOL,
    survived: Period | None = None,
    method: AnnualMethod = "auto",
    seed: Seed = None,
    limit_state: Name | None = None,
    posterior: Posterior | None = None,
    max_evaluations: float | None = None,
    executor: Workers | None = None,
    progressbar: bool = True,
    **unknown: Unpack[NoFurtherOptions],
) -> AnnualResult:
    """The probability of failing in each year of `period`, given survival to the start of it.

    The first year includes failure at the start.

    Parameters
    ----------
    model
        A `pm.Model`. It may be left out inside its `with` block.
    period
        The end T of a period that begins with service, or its two ends (t1, t2), on the model's
        clock.
    step
        The length of each step, in the model's unit of time; a year by default. A last step that
        does not fit is shorter.
    rtol
        The target of std_error / pf, in every step.
    survived
        A time, or (t1, t2): nothing failed up to then. The first step begins there, or where
        `period` does if that is later.
    method
        "auto" samples histories, and uses the outcrossing formula only where those are too long.
        The others are "path-sampling", "monte-carlo" and "outcrossing".
    seed
        An integer or a NumPy Generator. The same seed gives the same result. By default a fresh
        one is drawn, which the result reports.
    limit_state
        One limit state, or its name. By default, failure is that of any of them.
    posterior
        The model's data are used unless this is "prior". Draws from `pm.sample` are checked
        against the model, and kept on the result.
    max_evaluations
        Sampling stops, with a warning, after about this many evaluations of g, as in
        `failure_probability`.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`, for the batches of samples or the calls
        of an external function. The result does not depend on it.
    progressbar
        Whether a run of more than two seconds shows its progress in a terminal, or in a notebook
        with ipywidgets.

    Returns
    -------
    AnnualResult
        The yearly figures in `curve`, the `worst` year, and the `remaining_life` for a target.

    Examples
    --------
    A member loses one standard deviation of its yearly load in two years. Each year's load does
    most harm at the end of that year, so beta is 5 - 0.5 t.

    >>> with pm.Model() as model:
    ...     load = tv.FerryBorges("load", tv.Normal.dist(mean=100, std=10), interval=1)
    ...     g = tv.limit_state("overload", 150 - 5 * tv.time() - load)
    >>> years = tv.annual_reliability(model, period=3, seed=1)
    >>> years.curve.beta.values.round(1).tolist()
    [4.5, 4.0, 3.5]
    >>> print(f"{years.remaining_life(3.8):g}")
    2
    """
    options.refuse_misspelt(annual_reliability, unknown)
    options.choice("method", method, get_args(AnnualMethod))
    if max_evaluations is not None:
        options.count("max_evaluations", max_evaluations)
    seed = options.seed_of(seed)
    rtol = options.rtol_of(rtol, RTOL)
    model = model_of(model)
    axis = axis_of(model)
    step_length = axis.year if step is None else options.number("step", step)
    if not step_length > 0:
        raise OptionError(f"step must be positive, not {step!r}.")
    start, end = options.lasting_period_of(period, axis)

    prior = updating.is_prior(model, posterior)
    problem = problem_of(model, options.name_of(limit_state), prior=prior)
    if not problem.layout.time_variant:
        raise OptionError(
            "Nothing in this model varies in time, so it fails at once or never, and has no yearly "
            "figure. Use failure_probability."
        )
    question = question_of(problem, (start, end), None, method, "auto")
    history = None if survived is None else options.history_of(survived, axis)
    if history is not None:
        question = after_history(question, history)
        start = max(start, history[1])
    times = steps_of(start, end, step_length)
    question = replace(question, steps=times)

    session = costly.session_for(problem, executor, max_evaluations)
    with running(progressbar, session) as progress:
        run = run_for(question, session, rtol, seed, max_evaluations, progress)
        updated = updating.update(problem, model, posterior, seed, rtol)
        estimate = answered(question, run, session)
        updated.widen(estimate)

    assert estimate.account is not None
    pf, errors = step_figures(estimate.account)
    budget_spent = problem.evaluations >= run.max_evaluations
    diagnostics = [
        *estimate.diagnostics,
        *step_diagnostics(times, estimate, rtol, budget_spent),
        *calendar_diagnostics(model, start),
    ]
    result = AnnualResult(
        period=(start, end),
        step=step_length,
        time_unit=axis.unit,
        survived=history,
        total_pf=estimate.value,
        total_std_error=estimate.std_error,
        initial_pf=float(estimate.account.steps[0]),
        importance=importance_of(problem.layout, estimate),
        method=estimate.method,
        **diagnostic_fields(diagnostics),
        n_evaluations=session.calls if session.counts_every_call else problem.evaluations,
        seed=seed,
        data=updated.data,
        _posterior=updated.draws,
        _curve=ByName({"time": times[1:], "pf": pf, "std_error": errors}),
    )
    provenance.note(result, model)
    announce(result.diagnostics)
    return result
