"""Lower and upper bounds on the probability of failing in a period.

The equation numbers are those of Sykora's thesis.

    instantaneous (4.39)   lower   the largest probability of being failed at one time
    spikes (4.49)          lower   pf if every pulse ended at once, so that no two overlapped
    crossings (4.12)       upper   P(t1) + E[N+]
    sykora (4.34)          upper   P(t1) + the mean number of renewals that end in failure

`spikes` and `sykora` assume that no load is favourable, and each tests that on its own samples.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.checks.parameters import check_model
from tvreliab.checks.pulse_slots import overflow
from tvreliab.classical import sykora
from tvreliab.crossing.nested import unclipped_bound
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.graph.layout import Layout
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.methods.choice import Question
from tvreliab.period.search import SearchedPeriod
from tvreliab.results.mappings import ByName

# Any time gives a valid lower bound, so the search for the worst one can be cheap. It follows the
# leading design points to the times of the curve, and to at most so many of the period's knots.
_MOST_BRANCHES, _MOST_KNOTS = 8, 200

# Favourable loads make a bound invalid if they cause this share of the crossings that `sykora`
# counts, or would prevent this share of the spikes' failures. The second is judged more roughly,
# from samples about the design points.
_MOST_MISSED = 0.01
_MOST_PREVENTED = 0.05


class Bounds(NamedTuple):
    """The sharpest bounds that hold, the `estimates` by name of those that apply, and a table."""

    lower: float
    upper: float
    estimates: dict[str, Estimate]
    combinations: ByName


class _Spikes(NamedTuple):
    estimate: Estimate
    is_a_bound: bool


def find_bounds(
    problem: Problem, spiked: Problem, start: float, end: float, new_run: Callable[[], Run]
) -> Bounds:
    """`spiked` is `problem` with each pulse ending at once. `new_run` gives each bound a budget."""
    check_model(problem, start, end)
    question = Question(problem, start, end, lasting=True, method="upper-bound", inner="auto")
    period = question.period
    crossings = question.vetted(lambda: unclipped_bound(period, "auto", new_run())[0])

    t = start if problem.layout.stationary else _worst_time(period)
    at_worst = Question(problem, t, t, lasting=False, method="auto", inner="auto")
    instantaneous = at_worst.answer(new_run())
    estimates = {"crossings": crossings, "instantaneous": instantaneous}
    lower = instantaneous.value

    renewals = _renewal_bound(period, new_run())
    if renewals is not None:
        estimates["sykora"] = renewals
    spikes = _spike_bound(question, spiked, new_run())
    if spikes is not None:
        estimates["spikes"] = spikes.estimate
        if spikes.is_a_bound:
            lower = max(lower, spikes.estimate.value)

    combinations = _by_combination(period, estimates)
    # Noise must not put the bounds in the wrong order. Pulses beyond the slots may all be failures.
    beyond_the_slots = sum(overflow(problem, start, end).values())
    upper = min(max(crossings.value, lower) + beyond_the_slots, 1.0)
    return Bounds(lower, upper, estimates, combinations)


def _worst_time(period: SearchedPeriod) -> float:
    """The time at which the first-order probability of being failed is largest."""
    stride = 1 + len(period.knots) // _MOST_KNOTS
    times = np.union1d(period.curve_times, period.knots[::stride])
    problem = period.problem
    if not problem.size:  # with nothing random there is no design point, and g itself tells
        return float(times[problem.g(np.zeros((len(times), 0)), times, problem.each_on).argmin()])
    tracks = replace(period, branches=period.branches[:_MOST_BRANCHES]).follow(times)
    log_pf = [[point.log_probability for point in track] for track in tracks]
    return float(times[np.logaddexp.reduce(log_pf).argmax()])


def _renewal_bound(period: SearchedPeriod, run: Run) -> Estimate | None:
    """Sykora's upper bound. It is None unless the model is stationary and its loads only jump."""
    layout = period.problem.layout
    if not layout.stationary or layout.smooth or not layout.size:
        return None
    tally, missed, diagnostics = sykora.renewals(period, run)
    if missed > _MOST_MISSED * tally.mean:
        message = (
            "Sykora's upper bound assumes that no load is favourable, and so is no bound here: it "
            f"leaves out {missed:.2g} crossings that happen when a pulse ends."
        )
        diagnostics.append(Diagnostic(Code.BOUND_INVALID, message))
    return Estimate(
        tally.mean,
        "sykora",
        tally.std_error,
        diagnostics=diagnostics,
        combinations=tally.combinations,
    )


def _spike_bound(actual: Question, spiked: Problem, run: Run) -> _Spikes | None:
    """pf with every pulse ending at once. It is None without pulses, or if it cannot be found."""
    spiked.update = actual.problem.update
    processes = spiked.layout.processes
    if not any(process.has_spikes for process in processes):
        return None
    # Spikes alone cross independently, so that the formula is exact.
    exact = all(process.has_spikes for process in processes) and spiked.layout.stationary
    method = "outcrossing" if exact else "auto"
    question = replace(actual, problem=spiked, method=method, checked=False)
    check_model(spiked, actual.start, actual.end)
    estimate = question.answer(run)
    if estimate.method == "outcrossing" and not exact:  # it may be too high for a lower bound
        return None
    if not estimate.value:  # zero is a bound, however poorly it was sampled
        return _Spikes(replace(estimate, diagnostics=[]), is_a_bound=True)

    prevented = sykora.helped(actual.problem, question.period)
    if prevented > _MOST_PREVENTED:
        message = (
            "The lower bound from spikes assumes that no load is favourable, and so is no bound "
            f"here: the other loads would prevent {prevented:.0%} of its failures. `lower` leaves "
            "it out."
        )
        estimate.diagnostics.append(Diagnostic(Code.BOUND_INVALID, message))
    return _Spikes(estimate, is_a_bound=prevented <= _MOST_PREVENTED)


def _can_occur(layout: Layout, key: bytes) -> bool:
    """Pulse slots fill in order. A sampler also proposes other states, and gives them no weight."""
    on = np.frombuffer(key, dtype=bool)
    return not (layout.chained & on & ~np.roll(on, 1)).any()


def _by_combination(period: SearchedPeriod, estimates: dict[str, Estimate]) -> ByName:
    """Columns with a row for each combination of loads: its chance, and what it adds to each bound.

    A combination's key is the bytes of its switches. `spikes` has no column: its loads differ.
    """
    problem = period.problem
    layout = problem.layout
    parts: dict[str, dict[bytes, float]] = {}
    for name in ("instantaneous", "crossings", "sykora"):
        if name in estimates:
            estimate = estimates[name]
            amounts = estimate.combinations if layout.switches else {b"": 1.0}
            total = sum(amounts.values()) or 1
            parts[name] = {key: estimate.value * amount / total for key, amount in amounts.items()}

    seen = {key for part in parts.values() for key in part if _can_occur(layout, key)}
    keys = sorted(seen, key=lambda key: (-parts["crossings"].get(key, 0), key))
    on = np.array([np.frombuffer(key, dtype=bool) for key in keys])
    on = on.reshape(len(keys), layout.switches)
    medians = np.zeros((len(keys), problem.size))
    chance = problem.rates(medians, period.branches[0].t).chance(on)
    columns = {name: np.array([part.get(key, 0.0) for key in keys]) for name, part in parts.items()}
    return ByName({"loads on": tuple(map(layout.combination, on)), "chance": chance} | columns)
