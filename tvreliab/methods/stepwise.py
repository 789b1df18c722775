"""Path sampling for each step of a period, such as each year, to the same relative error.

The steps are grouped in strata, each with a sampler of its own. After a first batch for each, more
samples go to the strata that still have a step above its allowed error.
"""

from dataclasses import replace

import numpy as np

from tvreliab.instant.estimate import Estimate, Run, interval_of
from tvreliab.methods.survival import (
    MANY_FAIL,
    SURVIVAL_RTOL_DIVISOR,
    given_survival,
    refuse_contradiction,
    unlikely_survival,
)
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

# Steps are sampled to a tenth of that chance, so that noise leaves no reported step unsampled.
_NOT_SAMPLED_BELOW = 0.1 * NONE_LEFT

# The share of rtol for the step itself. In squares, the rest is 0.39 of rtol, which leaves room for
# the error of the chance of surviving until the step begins.
_FOR_THE_STEP = 0.92


def by_path_sampling(period: SearchedPeriod, alive: Estimate | None, run: Run) -> Estimate:
    """For the steps of `period`, given its service history, which has the probability `alive`."""
    times = period.steps
    assert times is not None
    if alive is not None and period.window is not None:
        refuse_contradiction(alive, period.window.survived)
    standing = 1.0 if alive is None else alive.value  # the chance of being there when steps begin

    strata = step_strata(period, times, run)
    sample_strata(strata, lambda: [0.0] * len(strata), run)  # no shortfall: the first batches only
    survivors = None
    if account_of(strata, times).failed[-1] > MANY_FAIL * standing:
        survivors = unlikely_survival(period, replace(run, rtol=run.rtol / SURVIVAL_RTOL_DIVISOR))

    def shortfalls() -> list[float]:
        allowed = _allowed_errors(account_of(strata, times), standing, survivors, run.rtol)
        return [
            shortfall_of_steps(stratum, allowed[times.searchsorted(stratum.times)])
            for stratum in strata
        ]

    sample_strata(strata, shortfalls, run)
    account = account_of(strata, times)
    if survivors is not None:
        # The steps and the survivors add up to `standing`, so normalising divides by that too.
        # Where no survivor was seen, there may be as many as failed in the last step.
        error = survivors.std_error if survivors.value else account.steps[-1]
        return _estimate_of(strata, account.normalised(survivors.value, error or 0.0), run)
    estimate = _estimate_of(strata, account, run)
    if alive is None or period.window is None:
        return estimate
    return given_survival(estimate, alive, period.window.survived)


def _allowed_errors(
    account: Account, standing: float, survivors: Estimate | None, rtol: float
) -> Array:
    """(times,): the standard error that each step of the account may have."""
    steps = account.steps.clip(0)
    allowed = _FOR_THE_STEP * rtol * steps
    # Failure at the start is part of the first step, so the two share one error, in squares.
    allowed[:2] = allowed[:2].sum() / np.sqrt(2)
    if survivors is not None:
        alive_before = np.cumsum(steps[::-1])[::-1] + survivors.value
        allowed[alive_before < _NOT_SAMPLED_BELOW * standing] = np.inf
    return allowed


def _worst_step_time(account: Account) -> float:
    """The end of the step with the largest pf, or the start if most of that pf comes at once."""
    conditional_pf, _ = account.from_the_start().conditional()
    worst = int(np.nan_to_num(conditional_pf).argmax()) + 1
    if worst == 1 and account.steps[0] > account.steps[1]:
        worst = 0
    return float(account.times[worst])


def _estimate_of(strata: list[Stratum], account: Account, run: Run) -> Estimate:
    """The total of the account. What drives failure is taken from the worst step's stratum."""
    pf = min(float(account.failed[-1]), 1.0)
    _, running_errors = account.known_errors
    std_error = float(running_errors[-1])
    estimate = Estimate(pf, "path-sampling")
    if pf > 0:
        worst_time = _worst_step_time(account)
        for stratum in strata:
            if worst_time in stratum.times and stratum.tally.mean > 0:
                estimate = stratum.tally.estimate("path-sampling", run)
    return replace(
        estimate,
        value=pf,
        std_error=std_error,
        interval=interval_of(pf, std_error),
        account=account,
        diagnostics=diagnostics_of(strata, run.rtol),
    )
