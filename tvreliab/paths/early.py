"""Make the early part of a curve as honest as its end.

The samples of a period go where its total comes from. The first few per cent of that total rest on
a handful of them, or on none, and their scatter then says nothing of their error. So those times
are sampled again, step by step, with histories that end there.
"""

from dataclasses import replace

import numpy as np

from tvreliab.instant.estimate import Estimate, Run
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import ratio
from tvreliab.paths.by_step import step_strata
from tvreliab.paths.strata import Stratum, account_of, sample_strata, shortfall_of_steps
from tvreliab.period.search import SearchedPeriod

_SUPPORTED = 100  # samples in effect behind a time of the curve: an error of 10%
_ROUGH = 0.15  # a relative error that shows a time to be less well supported than it seems
_OF_A_SUM, _OF_A_STEP = 4.0, 10.0  # the early times' relative errors, over rtol
_MINOR = 0.1  # of the sum so far: a smaller step may have the error of one of that size
_LEAST_BUDGET = 2e6  # evaluations; otherwise the early times may cost as much as the total did


def with_least_errors(estimate: Estimate) -> Estimate:
    """No step or sum is known better than a count of the total's samples would know it."""
    account = estimate.account
    if account is None or not estimate.std_error or not estimate.value:
        return estimate
    one_sample = min(estimate.std_error**2 / estimate.value, estimate.value)
    step_errors, errors = account.known_errors

    def least(values: np.ndarray) -> np.ndarray:
        share = np.maximum(values, one_sample) / estimate.value
        return np.asarray(estimate.std_error * np.sqrt(share))

    step_errors = np.maximum(step_errors, least(account.steps))
    errors = np.maximum(errors, np.minimum(least(account.failed), estimate.std_error))
    return replace(estimate, account=replace(account, step_errors=step_errors, errors=errors))


def _unsupported(estimate: Estimate) -> int:
    """How many of the first times of the curve have too few samples behind them."""
    assert estimate.account is not None and estimate.std_error is not None
    failed, errors = estimate.account.failed, estimate.account.known_errors[1]
    behind = failed / estimate.value * (estimate.value / estimate.std_error) ** 2
    poor = (behind < _SUPPORTED) | (ratio(errors, failed, np.inf) > _ROUGH)
    return int(np.flatnonzero(poor[:-1]).max(initial=-1)) + 1


def _spliced(early: Account, whole: Account) -> Account:
    """`early` and then the later steps of `whole`, scaled a little so that the total stays."""
    count = len(early.times)
    later = whole.steps[count:]
    left = whole.steps.sum() - early.steps.sum()
    later = later * max(left, 0.0) / later.sum() if later.sum() > 0 else later
    errors = (
        np.append(own, theirs[count:])
        for own, theirs in zip(early.known_errors, whole.known_errors, strict=True)
    )
    return Account(whole.times, np.append(early.steps, later), *errors)


def with_early_times(estimate: Estimate, period: SearchedPeriod, run: Run) -> Estimate:
    """`estimate` is from sampled histories of `period`. Its total stays as it is."""
    floored = with_least_errors(estimate)
    if floored is estimate or run.costly is not None:  # no failure; or each sample costs calls
        return floored
    assert floored.account is not None
    count, problem = _unsupported(estimate), period.problem
    if not count or problem.evaluations >= run.max_evaluations:
        return floored
    times = period.curve_times[: max(count, 2)]
    budget = min(problem.evaluations + max(problem.evaluations, _LEAST_BUDGET), run.max_evaluations)
    run = replace(run, rng=run.rng.spawn(1)[0], max_evaluations=budget, progress=lambda done: None)
    # Where nothing ages, each step has at least its share of the total, and so the same causes.
    search = not problem.layout.stationary
    strata = step_strata(period, times, replace(run, rtol=_OF_A_STEP * run.rtol), search)

    def shortfall(stratum: Stratum, failed: float) -> float:
        own = stratum.account()
        of_steps = shortfall_of_steps(
            stratum, _OF_A_STEP * run.rtol * own.steps.clip(_MINOR * failed)
        )
        of_sum = ratio(own.known_errors[1][-1], np.array(_OF_A_SUM * run.rtol * failed))
        return max(of_steps, float(of_sum) ** 2)

    def shortfalls() -> list[float]:
        sums = np.cumsum([stratum.tally.mean for stratum in strata])
        return [shortfall(own, failed) for own, failed in zip(strata, sums, strict=True)]

    sample_strata(strata, shortfalls, run)
    return replace(floored, account=_spliced(account_of(strata, times), floored.account))
