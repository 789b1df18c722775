"""Make the early part of a curve as honest as its end.

The samples of a period go where its total comes from. The first few per cent of that total rest on
a handful of them, or on none, and their scatter then says nothing of their error. So those times
are sampled again, step by step, with histories that end there.
"""

from dataclasses import replace

import numpy as np

from tvreliab.instant.estimate import Estimate, Run
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.paths.by_step import step_strata
from tvreliab.paths.strata import (
    Stratum,
    account_of,
    sample_strata,
    shortfall_of_steps,
    without_progress,
)
from tvreliab.period.search import SearchedPeriod

_SUPPORTED = 100  # samples in effect behind a time of the curve: an error of 10%
_ROUGH = 0.15  # a relative error that shows a time to be less well supported than it seems

# The relative errors of the early times, over rtol. They are loose, because the user asked for the
# total, and these times must not cost more than it did.
_ERROR_OF_A_SUM, _ERROR_OF_A_STEP = 4.0, 10.0
_MINOR_STEP = 0.1  # of the sum so far: a smaller step may have the error of one of that size
_LEAST_BUDGET = 2e6  # evaluations; otherwise the early times may cost as much as the total did


def with_least_errors(estimate: Estimate) -> Estimate:
    """No step or sum is known better than a count of the total's samples would know it.

    A part that holds the share s of a count has sqrt(s) times its standard error. No part is taken
    to hold less than one sample. An estimate without an error is returned as it is.
    """
    account, total, total_error = estimate.account, estimate.value, estimate.std_error
    if account is None or not total_error or not total:
        return estimate
    one_sample = min(total_error**2 / total, total)

    def counting_errors(parts: Array) -> Array:
        return np.asarray(total_error * np.sqrt(np.maximum(parts, one_sample) / total))

    step_errors, errors = account.known_errors
    step_errors = np.maximum(step_errors, counting_errors(account.steps))
    errors = np.maximum(errors, np.minimum(counting_errors(account.failed), total_error))
    return replace(estimate, account=replace(account, step_errors=step_errors, errors=errors))


def _unsupported_times(estimate: Estimate) -> int:
    """How many of the first times of the curve must be sampled again. The last never is."""
    assert estimate.account is not None and estimate.std_error is not None
    failed = estimate.account.failed
    _, errors = estimate.account.known_errors
    effective_samples = (estimate.value / estimate.std_error) ** 2
    samples_behind = failed / estimate.value * effective_samples
    unsupported = (samples_behind < _SUPPORTED) | (ratio(errors, failed, np.inf) > _ROUGH)
    return int(np.flatnonzero(unsupported[:-1]).max(initial=-1)) + 1


def _spliced(early: Account, whole_period: Account) -> Account:
    """`early` and then the later steps of the period, scaled a little so that the total stays."""
    count = len(early.times)
    later_steps = whole_period.steps[count:]
    if later_steps.sum() > 0:
        left_for_later = max(whole_period.steps.sum() - early.steps.sum(), 0.0)
        later_steps = later_steps * left_for_later / later_steps.sum()
    early_step_errors, early_errors = early.known_errors
    step_errors, errors = whole_period.known_errors
    return Account(
        whole_period.times,
        np.append(early.steps, later_steps),
        np.append(early_step_errors, step_errors[count:]),
        np.append(early_errors, errors[count:]),
    )


def _shortfall(stratum: Stratum, failed_by_its_end: float, rtol: float) -> float:
    """The larger of two: for the errors of its steps, and for that of the curve at its end."""
    account = stratum.account()
    counted_steps = account.steps.clip(_MINOR_STEP * failed_by_its_end)
    of_steps = shortfall_of_steps(stratum, _ERROR_OF_A_STEP * rtol * counted_steps)
    _, errors = account.known_errors
    over_allowed = ratio(errors[-1], np.array(_ERROR_OF_A_SUM * rtol * failed_by_its_end))
    return max(of_steps, float(over_allowed) ** 2)


def _sampled_again(period: SearchedPeriod, times: Array, run: Run) -> Account:
    """The account of the first `times` of the curve, on a budget and a random stream of its own."""
    spent = period.problem.evaluations
    budget = min(spent + max(spent, _LEAST_BUDGET), run.max_evaluations)
    run = replace(without_progress(run), rng=run.rng.spawn(1)[0], max_evaluations=budget)
    # Where nothing ages, each step has at least its share of the total, and so the same causes.
    search = not period.problem.layout.stationary
    strata = step_strata(period, times, replace(run, rtol=_ERROR_OF_A_STEP * run.rtol), search)

    def shortfalls() -> list[float]:
        sums = np.cumsum([stratum.tally.mean for stratum in strata])
        pairs = zip(strata, sums, strict=True)
        return [_shortfall(stratum, failed, run.rtol) for stratum, failed in pairs]

    sample_strata(strata, shortfalls, run)
    return account_of(strata, times)


def with_early_times(estimate: Estimate, period: SearchedPeriod, run: Run) -> Estimate:
    """`estimate` is from sampled histories of `period`. Its total stays as it is."""
    floored = with_least_errors(estimate)
    nothing_failed = floored is estimate
    if nothing_failed or run.costly is not None:  # there, each further sample would cost calls
        return floored
    count = _unsupported_times(estimate)
    if not count or period.problem.evaluations >= run.max_evaluations:
        return floored
    early = _sampled_again(period, period.curve_times[: max(count, 2)], run)  # a step has two ends
    assert floored.account is not None
    return replace(floored, account=_spliced(early, floored.account))
