"""The columns of a result's curve over time."""

import numpy as np
from scipy.special import ndtri

from tvreliab.instant.estimate import Estimate
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.results.mappings import ByName

NOISE = 1 / 3  # the relative error above which a hazard is mostly noise: its interval spans 4 times


def _constant(estimate: Estimate, times: Array) -> Account:
    """Of a model that fails at once or never."""
    account = Account.of_curve(times, np.full(len(times), estimate.value))
    if estimate.std_error is None:
        return account
    return Account(times, account.steps, 0 * times, np.full(len(times), estimate.std_error))


def curve_of(estimate: Estimate, times: Array) -> ByName:
    """`hazard` is the mean over the step that ends at each time; at the first, over the next."""
    account = estimate.account or _constant(estimate, times)
    # Sampling noise must not make a probability of first failure fall.
    pf = np.maximum.accumulate(np.clip(account.failed, 0.0, estimate.value))
    pf[-1] = estimate.value
    step = np.maximum(np.arange(len(times)), 1)
    width, alive = times[step] - times[step - 1], 1 - pf[step - 1]
    with np.errstate(all="ignore"):
        share = ratio(account.steps[step].clip(0), alive, np.nan).clip(max=1.0)
        hazard = ratio(-np.log1p(-share), width)
    columns = {"time": times, "pf": pf, "beta": -ndtri(pf), "hazard": hazard}
    if estimate.std_error is None or account.errors is None or account.step_errors is None:
        return ByName(columns)
    errors = np.append(account.errors[:-1], estimate.std_error)
    with np.errstate(all="ignore"):
        of_share = np.hypot(account.step_errors[step], share * errors[step - 1]) / alive
        hazard_error = ratio(of_share / (1 - share), width)
    return ByName(
        columns
        | {"std_error": errors, "hazard_std_error": hazard_error}
        | {"hazard_is_noise": ~(hazard_error <= NOISE * hazard) | np.isinf(hazard)}
    )
