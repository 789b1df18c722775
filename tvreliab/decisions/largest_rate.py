"""Failure rates by sampling: above all the largest, which is what a limit on the rate applies to.

Within a period it is the rate among the survivors, as in `annual_reliability`. To sample every step
of the period sharply would cost too much. So a rough look at all of them picks a few candidates, a
closer look picks one of those, and that one is sampled afresh: the largest of several noisy rates
is too high.

For a structure that wears out and has no period, it is the peak of the renewal density (Rackwitz
2000, section 5).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.checks.parameters import check_model
from tvreliab.crossing.rates import mean_rate
from tvreliab.diagnostics import collecting, merged
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.distributions import Tabulated, cdf_of, quantiles
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.rate_scope import RateScope, RateSpan
from tvreliab.lifecycle.sampled_life import JUMP_WIDTH
from tvreliab.methods.choice import Question
from tvreliab.methods.life import by_histories
from tvreliab.methods.stepwise import NONE_LEFT
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.period.exposure import log_rates
from tvreliab.period.knots import SCAN
from tvreliab.period.search import SearchedPeriod, Window, search_period

# The relative errors of the three looks. Each costs about eight times as much for a step as the
# last.
_ROUGH_RTOL, _COMPARING_RTOL, _FINEST_RTOL = 0.1, 0.035, 0.012
_BUDGET_SHARE = 1 / 4  # of the run's evaluations, for any one sampling

# The candidates.
_MOST_STEPS = 60  # in one rough look, so that a usual service life is taken year by year
_SLIVER = 0.02  # of a step: a rest of the period that is shorter joins the step before it
_RIVALS = 2.5  # standard errors within which a step may be the largest
_NEIGHBOURS = 7  # steps whose mean shows a broad peak through the noise
_LEADING_BRANCHES = 4  # design points by which a short spell of weakness is looked for
_STANDS_OUT = 1.1  # times the rate of the step around it: a spell that is sampled for itself

# The lives behind a renewal density.
_MEAN_LIFE_RTOL = 0.06  # of a life's cdf: its mean is then good to about 1%
_PEAK_LIFE_RTOL = 0.04  # a peak rests on the density, which is rougher than the mean
_LARGEST_PEAK_ERROR = 0.12  # the table's own error may be a mere flag that a slope is unresolved
# The times at which the peak is looked for: by the first life's quantiles, and evenly spaced.
_PEAK_LEVELS = np.linspace(0, 0.99, 200)
_LATER_LIVES = 3  # after the first. Each peak is lower than the one before, as the scatter adds up.


class LargestRateEstimate(NamedTuple):
    """The rate, and the `time` at which its step ends. That is None for the far future."""

    estimate: Estimate
    time: float | None


class _StepRates(NamedTuple):
    """(steps,): the survivors' mean failure `rates` and their `errors`, with their `source`."""

    rates: Array
    errors: Array
    source: Estimate


def _with_a_share_of_the_budget(problem: Problem, run: Run) -> Run:
    return replace(run, max_evaluations=problem.evaluations + _BUDGET_SHARE * run.max_evaluations)


def outcrossing_rate(period: SearchedPeriod, run: Run) -> Estimate:
    """The mean outcrossing rate at time zero. The rtol that it meets stands for its error."""
    run = replace(run, rtol=run.rtol / 2)
    rates, diagnostics = mean_rate(period, np.zeros(1), "auto", run)
    rate = float(rates[0])
    return Estimate(rate, "outcrossing", run.rtol * rate, diagnostics=diagnostics)


def _step_rates(problem: Problem, times: Array, rtol: float, run: Run) -> _StepRates:
    """-ln(1 - pf) / length for each step between `times`, with pf given survival to its start."""
    window = Window(times[0], times[0]) if times[0] else None
    question = Question(problem, 0.0, times[-1], True, "auto", "auto", window, steps=times)
    check_model(problem, 0.0, times[-1])
    run = replace(_with_a_share_of_the_budget(problem, run), rtol=rtol, adjustable=False)
    estimate = question.answer(run)
    account = estimate.account
    assert account is not None

    # The account's first entry is the start itself, which is no step.
    any_start_it = (1 - account.failed + account.steps > NONE_LEFT)[1:]
    pf, errors = account.conditional()
    pf = np.where(any_start_it, np.nan_to_num(pf[1:]), 0.0)
    errors = np.where(any_start_it, np.nan_to_num(errors[1:]), 0.0)
    pf = np.minimum(pf, 1 - NONE_LEFT)
    lengths = np.diff(times)
    return _StepRates(-np.log1p(-pf) / lengths, errors / (1 - pf) / lengths, estimate)


def _candidates(problem: Problem, span: RateSpan, run: Run) -> list[Array]:
    """The steps, each as (start, end), that may have the largest rate."""
    count = max(int(np.ceil((span.end - span.start) / span.length - _SLIVER)), 1)
    together = int(np.ceil(count / _MOST_STEPS))
    times = np.append(span.start + span.length * np.arange(0, count, together), span.end)
    if count == 1:
        return [times]
    rates, errors, _ = _step_rates(problem, times, _ROUGH_RTOL, run)
    best = int(rates.argmax())

    if together > 1:  # look again about the best group of steps; an ageing model is worst at last
        start, end = times[max(best - 1, 0)], times[min(best + 2, len(times) - 1)]
        last_step = np.array([max(span.end - span.length, span.start), span.end])
        return [*_candidates(problem, RateSpan(start, end, span.length), run), last_step]

    two_highest = np.argsort(-rates)[:2].tolist()
    padded = np.pad(rates, _NEIGHBOURS // 2, mode="edge")
    broad_peak = int(np.convolve(padded, np.ones(_NEIGHBOURS), "valid").argmax())
    first, last = 0, len(rates) - 1
    is_rival = rates >= rates[best] - _RIVALS * np.hypot(errors, errors[best])
    return [
        times[k : k + 2] for k in sorted({*two_highest, broad_peak, first, last}) if is_rival[k]
    ]


def _weak_spell(problem: Problem, span: RateSpan) -> Array | None:
    """The stretch between two knots with the largest first-order rate, if a step would hide it."""
    if problem.layout.stationary or problem.layout.regular:
        return None
    check_model(problem, 0.0, span.end)
    period = search_period(problem, span.start, span.end, only_crossings=True)
    starts, ends = period.knots[:-1], period.knots[1:]
    is_no_jump = ends - starts > JUMP_WIDTH * period.span / SCAN
    starts, ends = starts[is_no_jump], ends[is_no_jump]
    widths = ends - starts
    if not (widths < span.length).any():
        return None

    middles = starts + widths / 2
    tracks = replace(period, branches=period.branches[:_LEADING_BRANCHES]).follow(middles)
    rates = np.exp([log_rates(track)[1] for track in tracks]).sum(axis=0)
    worst = int(rates.argmax())
    in_its_step = np.abs(middles - middles[worst]) < (span.length + widths) / 2
    of_its_step = np.average(
        rates[in_its_step], weights=np.minimum(widths, span.length)[in_its_step]
    )
    if widths[worst] >= span.length or rates[worst] < _STANDS_OUT * of_its_step:
        return None
    return np.array([starts[worst], ends[worst]])


def _among_survivors(
    problem: Problem, span: RateSpan, yearly: bool, run: Run
) -> LargestRateEstimate:
    """The largest rate of a step. Unless the limit is `yearly`, a shorter spell counts too."""
    steps = _candidates(problem, span, run)
    spell = None if yearly else _weak_spell(problem, span)
    if spell is not None:
        steps.append(spell)
    worst = steps[0]
    if len(steps) > 1:
        worst = max(
            steps, key=lambda step: _step_rates(problem, step, _COMPARING_RTOL, run).rates[0]
        )
    rates, errors, source = _step_rates(problem, worst, max(run.rtol, _FINEST_RTOL), run)
    estimate = Estimate(rates[0], source.method, errors[0], diagnostics=source.diagnostics)
    return LargestRateEstimate(estimate, float(worst[1]))


def _renewal_peak(first: Lifetime, later: Lifetime, length: float) -> LargestRateEstimate:
    """The largest mean, over a step of this `length`, of the rate of failures with rebuilding.

    `Lifetime.renewal_peak` is of the density at an instant, which for a sampled life may be a
    spike.
    """
    table = first._distribution
    assert isinstance(table, Tabulated)
    likely = quantiles(table, _PEAK_LEVELS)
    latest = likely[-1] + _LATER_LIVES * quantiles(later._distribution, np.array([0.5]))[0]
    starts = np.union1d(likely, (likely - length / 2).clip(0))
    starts = np.union1d(starts, np.linspace(0, latest, len(_PEAK_LEVELS)))
    middles = starts + length / 2

    # First failures are averaged over the step. Later ones are smooth, and are taken at its middle.
    smooth = table.slopes or table
    of_first = (cdf_of(smooth, starts + length) - cdf_of(smooth, starts)) / length
    with collecting():  # the density is rough at times far from the peak, which do not matter
        of_later = later.renewal_density(middles, first) - first.pdf(middles)
    rates = of_first + np.nan_to_num(of_later).clip(0)

    k = int(rates.argmax())
    diagnostics = merged([*first.diagnostics, *later.diagnostics])
    if rates[k] < later.failure_rate:  # the density rises to its limit without a peak
        error = later.failure_rate * (later.std_error or 0.0) / later.mean
        limit = Estimate(later.failure_rate, later.method, error, diagnostics=diagnostics)
        return LargestRateEstimate(limit, None)
    relative_error = min(float(table.errors(middles[k : k + 1]).of_pdf[0]), _LARGEST_PEAK_ERROR)
    peak = Estimate(rates[k], first.method, relative_error * rates[k], diagnostics=diagnostics)
    return LargestRateEstimate(peak, float(starts[k] + length))


def asymptotic_rate(problem: Problem, run: Run) -> tuple[Estimate, float]:
    """1 / E[T] (Rackwitz 2000, equation 64); and the largest yearly rate, which costs no more."""
    life = by_histories(problem, 0.0, replace(run, rtol=_MEAN_LIFE_RTOL))
    error = float(ratio(np.array(life.failure_rate * (life.std_error or 0.0)), np.array(life.mean)))
    estimate = Estimate(life.failure_rate, life.method, error, diagnostics=list(life.diagnostics))
    return estimate, _renewal_peak(life, life, problem.layout.axis.year).estimate.value


def _with_rebuilding(
    problem: Problem, today: float, length: float, run: Run
) -> LargestRateEstimate:
    """The peak of the renewal density, where the first life has lasted until `today`."""
    run = replace(run, rtol=_PEAK_LIFE_RTOL)
    later = by_histories(problem, 0.0, run)
    first = by_histories(problem, today, run) if today else later
    estimate, time = _renewal_peak(first, later, length)
    return LargestRateEstimate(estimate, None if time is None else today + time)


def largest_rate(
    problem: Problem, scope: RateScope, span: RateSpan, run: Run
) -> LargestRateEstimate:
    """The largest failure rate in the `scope`, which for this problem comes to `span`."""
    if span.wears_out:
        return _with_rebuilding(problem, scope.today, span.length, run)
    of_a_step = _among_survivors(problem, span, scope.yearly, run)
    if scope.yearly or span.start or not (problem.layout.jumping or problem.layout.smooth):
        return of_a_step
    # At the very start every crossing is the first of its clump, so the rate may be higher there
    # than over any step. That is the rate of a stationary model.
    check_model(problem, 0.0, 0.0)
    period = search_period(problem, 0.0, 0.0, only_crossings=True)
    at_start = outcrossing_rate(period, _with_a_share_of_the_budget(problem, run))
    if of_a_step.estimate.value < at_start.value < np.inf:
        return LargestRateEstimate(at_start, 0.0)
    return of_a_step
