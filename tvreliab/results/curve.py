"""The columns of a result's curve over time, read from its account of first failures."""

import numpy as np
from scipy.special import ndtri

from tvreliab.instant.estimate import Estimate
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.results.mappings import ByName

# A hazard with a larger relative error is mostly noise: its 95% interval spans a factor of about 4.
_NOISY_HAZARD = 1 / 3


def _constant_account(estimate: Estimate, times: Array) -> Account:
    """The account of a model that fails at once or never."""
    account = Account.of_curve(times, np.full(len(times), estimate.value))
    if estimate.std_error is None:
        return account
    return Account(times, account.steps, 0 * times, np.full(len(times), estimate.std_error))


def curve_of(estimate: Estimate, times: Array) -> ByName[Array]:
    """pf, beta and the hazard at `times`, with their errors if they were sampled; all (times,).

    Of the survivors at the start of a step of length dt, the share q = d pf / (1 - pf) fails in it.
    The mean hazard of the step is -ln(1 - q) / dt, and its error is that of q over (1 - q) dt. Each
    time gets the hazard of the step that ends there; the first time gets that of the first step.
    """
    account = estimate.account or _constant_account(estimate, times)
    # Sampling noise must not make a probability of first failure fall.
    pf = np.maximum.accumulate(np.clip(account.failed, 0.0, estimate.value))
    pf[-1] = estimate.value

    step_end = np.maximum(np.arange(len(times)), 1)
    step_start = step_end - 1
    length = times[step_end] - times[step_start]
    survivors = 1 - pf[step_start]
    with np.errstate(all="ignore"):
        q = ratio(account.steps[step_end].clip(0), survivors, np.nan).clip(max=1.0)
        hazard = ratio(-np.log1p(-q), length)
    columns = {"time": times, "pf": pf, "beta": -ndtri(pf), "hazard": hazard}
    if estimate.std_error is None or account.errors is None or account.step_errors is None:
        return ByName(columns)

    pf_error = np.append(account.errors[:-1], estimate.std_error)
    with np.errstate(all="ignore"):
        q_error = np.hypot(account.step_errors[step_end], q * pf_error[step_start]) / survivors
        hazard_error = ratio(q_error / (1 - q), length)
    resolved = hazard_error <= _NOISY_HAZARD * hazard  # False for a NaN
    columns["std_error"] = pf_error
    columns["hazard_std_error"] = hazard_error
    columns["hazard_is_noise"] = ~resolved | np.isinf(hazard)
    return ByName(columns)
