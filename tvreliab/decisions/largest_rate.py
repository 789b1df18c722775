"""The largest failure rate of a structure, which is what a limit on the rate applies to.

Within a period it is the rate among the survivors, as in `annual_reliability`. For a structure that
wears out and has no period, it is the peak of the renewal density (Rackwitz 2000, section 5).
"""

from dataclasses import replace

import numpy as np

from tvreliab.checks import guards
from tvreliab.crossing.rates import mean_rate
from tvreliab.diagnostics import (
    collecting,
    merged,
)
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.distributions import Tabulated, quantiles
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.scope import Scope, Span
from tvreliab.methods.choice import Question
from tvreliab.methods.life import by_histories
from tvreliab.methods.stepwise import NONE_LEFT
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.period.exposure import log_rates
from tvreliab.period.knots import SCAN
from tvreliab.period.search import Window, search_period

LIFE_RTOL = 0.06  # of a life's cdf: its mean is then good to about 1%
_MOST_STEPS = 60  # in one look over the period
_LOOK, _COMPARE, _SHARPEST = 0.1, 0.035, 0.012  # errors: of that look, of candidates, and at last
_STANDS_OUT = 1.1  # times the rate of the step around it: a spell that is sampled for itself
_RIVALS = 2.5  # standard errors within which a step may be the largest
_NEIGHBOURS = 7  # steps whose mean shows a broad peak through the noise


def _rates(problem: Problem, times: Array, rtol: float, run: Run) -> tuple[Array, Array, Estimate]:
    """The survivors' mean failure rate in each step, and its error. The start itself is no step."""
    window = Window(times[0], times[0]) if times[0] else None
    question = Question(problem, 0.0, times[-1], True, "auto", "auto", window, steps=times)
    guards.check_model(problem, 0.0, times[-1])
    budget = problem.evaluations + run.max_evaluations / 4
    estimate = question.answer(replace(run, rtol=rtol, max_evaluations=budget, adjustable=False))
    assert estimate.account is not None
    account = estimate.account
    left = (1 - account.failed + account.steps > NONE_LEFT)[1:]
    pf, errors = (np.nan_to_num(own[1:]) * left for own in account.conditional())
    pf = np.minimum(pf, 1 - NONE_LEFT)
    return -np.log1p(-pf) / np.diff(times), errors / (1 - pf) / np.diff(times), estimate


def _candidates(problem: Problem, span: Span, run: Run) -> list[Array]:
    """The steps, each as (start, end), that may have the largest rate."""
    count = max(int(np.ceil((span.end - span.start) / span.length - 0.02)), 1)
    together = int(np.ceil(count / _MOST_STEPS))
    times = np.append(span.start + span.length * np.arange(0, count, together), span.end)
    if count == 1:
        return [times]
    rates, errors, _ = _rates(problem, times, _LOOK, run)
    best = int(rates.argmax())
    if together > 1:
        ends = times[[max(best - 1, 0), min(best + 2, len(times) - 1)]]
        last = np.array([max(span.end - span.length, span.start), span.end])
        return [*_candidates(problem, Span(ends[0], ends[1], span.length), run), last]
    padded = np.pad(rates, _NEIGHBOURS // 2, mode="edge")
    broad = int(np.convolve(padded, np.ones(_NEIGHBOURS), "valid").argmax())
    chosen = {*np.argsort(-rates)[:2].tolist(), broad, 0, len(rates) - 1}
    least = rates[best] - _RIVALS * np.hypot(errors, errors[best])
    return [times[k : k + 2] for k in sorted(chosen) if rates[k] >= least[k]]


def _weak_spell(problem: Problem, span: Span) -> list[Array]:
    """The stretch between knots with the largest first-order rate, if a step would hide it."""
    if problem.layout.stationary or problem.layout.regular:
        return []
    guards.check_model(problem, 0.0, span.end)
    period = search_period(problem, span.start, span.end, only_crossings=True)
    widths = np.diff(period.knots)
    pieces = np.flatnonzero(widths > 1.5 * period.span / SCAN)  # the others hold a jump
    if not (widths[pieces] < span.length).any():
        return []
    middles = period.knots[pieces] + widths[pieces] / 2
    tracks = replace(period, branches=period.branches[:4]).follow(middles)
    rates = np.exp([log_rates(track)[1] for track in tracks]).sum(axis=0)
    k = int(rates.argmax())
    near = np.abs(middles - middles[k]) < (span.length + widths[pieces]) / 2
    around = np.average(rates[near], weights=np.minimum(widths[pieces], span.length)[near])
    if widths[pieces[k]] >= span.length or rates[k] < _STANDS_OUT * around:
        return []
    return [period.knots[pieces[k] : pieces[k] + 2]]


def _among_survivors(problem: Problem, span: Span, yearly: bool, run: Run) -> Estimate:
    """The chosen step is sampled afresh, since the largest of several noisy rates is too high."""
    steps = _candidates(problem, span, run) + ([] if yearly else _weak_spell(problem, span))
    if len(steps) > 1:
        steps = [max(steps, key=lambda own: _rates(problem, own, _COMPARE, run)[0][0])]
    (rate,), (error,), found = _rates(problem, steps[0], max(run.rtol, _SHARPEST), run)
    details = {"time": float(steps[0][1])}
    return Estimate(rate, found.method, error, diagnostics=found.diagnostics, details=details)


def renewal_peak(first: Lifetime, later: Lifetime, length: float) -> Estimate:
    """The largest mean, over a `length` of time, of the rate of failures with rebuilding."""
    table = first._distribution
    assert isinstance(table, Tabulated)
    likely = quantiles(table, np.linspace(0, 0.99, 200))
    last = likely[-1] + 3 * quantiles(later._distribution, np.array([0.5]))[0]
    t = np.union1d(np.union1d(likely, (likely - length / 2).clip(0)), np.linspace(0, last, 200))
    smooth = table.slopes or table
    failed = [-np.expm1(-smooth.cumulative_hazard(own)) for own in (t, t + length)]
    with collecting():
        again = later.renewal_density(t + length / 2, first) - first.pdf(t + length / 2)
    rates = (failed[1] - failed[0]) / length + np.nan_to_num(again).clip(0)
    k, diagnostics = (
        int(rates.argmax()),
        merged([*first.diagnostics, *later.diagnostics]),
    )
    if rates[k] < later.failure_rate:
        error = later.failure_rate * (later.std_error or 0.0) / later.mean
        return Estimate(later.failure_rate, later.method, error, diagnostics=diagnostics)
    relative = min(float(table.errors(t[k : k + 1] + length / 2)[1][0]), 2 * LIFE_RTOL)
    details = {"time": float(t[k] + length)}
    return Estimate(
        rates[k], first.method, relative * rates[k], diagnostics=diagnostics, details=details
    )


def asymptotic_rate(problem: Problem, run: Run) -> Estimate:
    """1 / E[T], Rackwitz's equation 64. The largest rate comes with it at no cost."""
    life = by_histories(problem, 0.0, replace(run, rtol=LIFE_RTOL))
    error = float(ratio(np.array(life.failure_rate * (life.std_error or 0.0)), np.array(life.mean)))
    largest = renewal_peak(life, life, problem.layout.axis.year).value
    diagnostics = list(life.diagnostics)
    return Estimate(
        life.failure_rate, life.method, error, diagnostics=diagnostics, details={"largest": largest}
    )


def largest_rate(problem: Problem, scope: Scope, span: Span, run: Run) -> Estimate:
    if np.isinf(span.end):
        run = replace(run, rtol=2 * LIFE_RTOL / 3)
        later = by_histories(problem, 0.0, run)
        first = by_histories(problem, scope.today, run) if scope.today else later
        peak = renewal_peak(first, later, span.length)
        return replace(peak, details={name: scope.today + t for name, t in peak.details.items()})
    found = _among_survivors(problem, span, scope.yearly, run)
    if scope.yearly or span.start or not (problem.layout.jumping or problem.layout.smooth):
        return found
    # At the very start every crossing is the first of its clump. That is a stationary model's rate.
    guards.check_model(problem, 0.0, 0.0)
    period, rtol = search_period(problem, 0.0, 0.0, only_crossings=True), run.rtol / 2
    budget = problem.evaluations + run.max_evaluations / 4
    (rate,), diagnostics = mean_rate(
        period, np.zeros(1), "auto", replace(run, rtol=rtol, max_evaluations=budget)
    )
    if not found.value < rate < np.inf:
        return found
    return Estimate(
        float(rate), "outcrossing", rtol * rate, diagnostics=diagnostics, details={"time": 0.0}
    )
