"""`bounds`."""

from dataclasses import replace
from typing import Any

import numpy as np

from tvreliab.checks import guards, options
from tvreliab.classical import sykora
from tvreliab.crossing.nested import unclipped_bound
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
    announce,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.time_axis import axis_of
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.methods import updating
from tvreliab.methods.choice import Question
from tvreliab.methods.running import running
from tvreliab.period.search import SearchedPeriod
from tvreliab.results.bounds import BoundsResult
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName

_RTOL, _BUDGET = 0.007, 5e7


def _worst_time(period: SearchedPeriod) -> float:
    times = np.union1d(period.curve_times, period.knots[:: 1 + len(period.knots) // 200])
    tracks = replace(period, branches=period.branches[:8]).follow(times)
    logs = [[point.log_probability for point in track] for track in tracks]
    return float(times[np.logaddexp.reduce(logs).argmax()])


def _sykora(period: SearchedPeriod, run: Run) -> Estimate | None:
    layout = period.problem.layout
    if not layout.stationary or layout.smooth or not layout.size:
        return None
    tally, missed, diagnostics = sykora.renewals(period, run)
    if missed > 0.01 * tally.mean:
        diagnostics.append(
            Diagnostic(
                Code.BOUND_INVALID,
                "Sykora's upper bound assumes that no load is favourable, and so is no bound here: it "
                f"leaves out {missed:.2g} crossings that happen when a pulse ends.",
            )
        )
    shares = {key: x for key, x in tally.sums.items() if isinstance(key, bytes)}
    return Estimate(
        tally.mean, "sykora", tally.std_error, diagnostics=diagnostics, combinations=shares
    )


def _spikes(actual: Question, spiked: Problem, run: Run) -> tuple[Estimate | None, bool]:
    """The probability with every pulse ending at once, and whether that is a lower bound."""
    layout, spiked.update = spiked.layout, actual.problem.update
    waves = [process for process in layout.processes if process.has_spikes]
    if not waves:
        return None, False
    # Spikes alone cross independently, so that the formula is exact.
    exact = len(waves) == len(layout.processes) and layout.stationary
    question = replace(
        actual, problem=spiked, method="outcrossing" if exact else "auto", checked=False
    )
    guards.check_model(spiked, actual.start, actual.end)
    result = question.answer(run)
    if result.method == "outcrossing" and not exact:
        return None, False
    share = sykora.helped(actual.problem, question.period) if result.value else 0.0
    result.diagnostics = result.diagnostics if result.value else []
    if share > 0.05:
        result.diagnostics.append(
            Diagnostic(
                Code.BOUND_INVALID,
                "The lower bound from spikes assumes that no load is favourable, and so is no bound "
                f"here: the other loads would prevent {share:.0%} of its failures. `lower` leaves "
                "it out.",
            )
        )
    return result, share <= 0.05


def _table(period: SearchedPeriod, found: dict[str, Estimate | None]) -> ByName:
    """For each combination of loads: its chance, and what it adds to each bound."""
    problem, parts = period.problem, {}
    for name in ("instantaneous", "crossings", "sykora"):
        if (own := found[name]) is not None:
            shares = own.combinations if problem.layout.switches else {b"": 1.0}
            parts[name] = {
                k: own.value * x / (sum(shares.values()) or 1) for k, x in shares.items()
            }
    keys = sorted(
        {key for own in parts.values() for key in own},
        key=lambda k: (-parts["crossings"].get(k, 0), k),
    )
    on = np.array([np.frombuffer(key, dtype=bool) for key in keys]).reshape(
        len(keys), problem.layout.switches
    )
    chance = problem.rates(np.zeros((len(on), problem.size)), period.branches[0].t).chance(on)
    columns = {name: np.array([own.get(key, 0.0) for key in keys]) for name, own in parts.items()}
    return ByName(
        {"loads on": tuple(map(problem.layout.combination, on)), "chance": chance} | columns
    )


def bounds(
    model: Any = None,
    period: Any = None,
    *,
    limit_state: str | None = None,
    posterior: Any = None,
    rtol: float | None = None,
    seed: Any = 0,
    progressbar: bool = True,
) -> BoundsResult:
    """Lower and upper bounds on the probability of failing in `period`, which is T or (t1, t2).

    Each is sampled to the relative error `rtol`, 0.007 by default. `limit_state` and `posterior`
    are as for `failure_probability`.
    """
    model, seed = model_of(model), options.seed_of(seed)
    start, end = options.period_of(period, axis_of(model))
    if start == end:
        raise OptionError("The period has no length. For one instant, use failure_probability.")
    rtol = options.rtol_of(rtol, _RTOL)
    prior = updating.is_prior(model, posterior)
    problem, spiked = (problem_of(model, limit_state, prior=prior, spiked=x) for x in (False, True))
    question, rng = (
        Question(problem, start, end, True, "upper-bound", "auto"),
        np.random.default_rng(seed),
    )
    with running(progressbar) as progress:

        def run() -> Run:
            return Run(rtol, rng, problem.evaluations + _BUDGET, progress)

        updated = updating.update(problem, model, posterior, seed, rtol)
        guards.check_model(problem, start, end)
        searched = question.period
        found: dict[str, Estimate | None] = {}
        crossings = found["crossings"] = question.vetted(
            lambda: unclipped_bound(searched, "auto", run())[0]
        )
        t = start if problem.layout.stationary else _worst_time(searched)
        instant = found["instantaneous"] = Question(problem, t, t, False, "auto", "auto").answer(
            run()
        )
        found["sykora"] = _sykora(searched, run())
        spikes, valid = _spikes(question, spiked, run())
        found["spikes"] = spikes
        table, beyond = _table(searched, found), sum(guards.overflow(problem, start, end).values())
    known = {name: own for name, own in found.items() if own is not None}
    lower = max(instant.value, spikes.value if spikes and valid else 0.0)
    diagnostics = [
        *updated.diagnostics,
        *(text for own in known.values() for text in own.diagnostics),
    ]
    result = BoundsResult(
        lower=lower,
        upper=min(max(crossings.value, lower) + beyond, 1.0),
        instantaneous=instant.value,
        crossings=crossings.value,
        spikes=known["spikes"].value if "spikes" in known else None,
        sykora=known["sykora"].value if "sykora" in known else None,
        std_errors=ByName({name: own.std_error for name, own in known.items()}),
        period=(start, end),
        **diagnostic_fields(diagnostics),
        n_evaluations=problem.evaluations + spiked.evaluations,
        seed=seed,
        data=updated.data,
        _posterior=updated.draws,
        _combinations=table,
    )
    announce(result.diagnostics)
    return result
