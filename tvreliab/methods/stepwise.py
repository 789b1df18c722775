"""Answer for each step of a period, such as each year, to the same relative error."""

from dataclasses import replace

import numpy as np

from tvreliab.instant.estimate import Estimate, Run, interval_of
from tvreliab.methods.survival import given_survival, refuse_contradiction, unlikely_survival
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array
from tvreliab.paths.by_step import step_strata
from tvreliab.paths.strata import (
    Stratum,
    account_of,
    diagnostics_of,
    sample_strata,
    shortfall_of_steps,
)
from tvreliab.period.search import SearchedPeriod

NONE_LEFT = 1e-6  # a chance of surviving so far, below which a step has no meaningful figure
_MANY_FAIL = 0.3  # the share from which the survivors are sampled for themselves
_FOR_THE_STEP = 0.92  # of rtol; the rest is for the chance of surviving until it begins


def _allowed(account: Account, alive: float, survivors: Estimate | None, rtol: float) -> Array:
    """The standard error that each step may have."""
    steps = account.steps.clip(0)
    allowed = _FOR_THE_STEP * rtol * steps
    allowed[:2] = allowed[:2].sum() / np.sqrt(2)  # failure at the start is part of the first step
    if survivors is not None:
        left = np.cumsum(steps[::-1])[::-1] + survivors.value
        allowed[left < 0.1 * NONE_LEFT * alive] = np.inf
    return allowed


def _described(strata: list[Stratum], account: Account, run: Run) -> Estimate:
    """What drives failure is told for the worst step."""
    value, error = min(float(account.failed[-1]), 1.0), float(account.known_errors[1][-1])
    estimate = Estimate(value, "path-sampling")
    if value > 0:
        hazards = np.nan_to_num(account.from_the_start().conditional()[0])
        worst = int(hazards.argmax()) + 1
        if worst == 1 and account.steps[0] > account.steps[1]:
            worst = 0
        for stratum in strata:
            if account.times[worst] in stratum.times and stratum.tally.mean > 0:
                estimate = stratum.tally.estimate("path-sampling", run)
    return replace(
        estimate,
        value=value,
        std_error=error,
        interval=interval_of(value, error),
        account=account,
        diagnostics=diagnostics_of(strata, run.rtol),
    )


def by_path_sampling(period: SearchedPeriod, alive: Estimate | None, run: Run) -> Estimate:
    """For the steps of `period`, given its service history, which has the probability `alive`."""
    assert period.steps is not None
    times, standing = period.steps, 1.0 if alive is None else alive.value
    if alive is not None and period.window is not None:
        refuse_contradiction(alive, period.window.survived)
    strata = step_strata(period, times, run)
    sample_strata(strata, lambda: [0.0] * len(strata), run)
    survivors = None
    if account_of(strata, times).failed[-1] > _MANY_FAIL * standing:
        survivors = unlikely_survival(period, replace(run, rtol=run.rtol / 3))

    def shortfalls() -> list[float]:
        allowed = _allowed(account_of(strata, times), standing, survivors, run.rtol)
        return [shortfall_of_steps(own, allowed[times.searchsorted(own.times)]) for own in strata]

    sample_strata(strata, shortfalls, run)
    account = account_of(strata, times)
    if survivors is not None:
        # Where no survivor was seen, there may be as many as failed in the last step.
        error = survivors.std_error if survivors.value else account.steps[-1]
        return _described(strata, account.normalised(survivors.value, error or 0.0), run)
    estimate = _described(strata, account, run)
    if alive is None or period.window is None:
        return estimate
    return given_survival(estimate, alive, period.window.survived)
