"""Judge draws from `pm.sample`: whether they have converged, and whether they are this model's.

No result rests on such draws, since the package computes the posterior itself. But they are kept
on the result and shown with it, so they are compared with exact draws of the model's posterior.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.results.draws import Draws

# Lenient limits on the usual statistics of convergence, since pf does not rest on the chains.
_LARGEST_R_HAT = 1.05
_LEAST_ESS = 200
_LEAST_DRAWS = 4  # in each chain, for ArviZ to compute either
_LEAST_ESS_TO_COMPARE = 20  # fewer say too little about their distribution to be refused

_SAME_DATA_RTOL = 1e-6  # allows for data that were stored in single precision

# The ranks of the given draws among the exact ones are uniform on (-1/2, 1/2) if both have the same
# distribution. These are the moments of such a rank, and of its absolute value.
_RANK_STD = 0.289
_ABSOLUTE_RANK_MEAN, _ABSOLUTE_RANK_STD = 0.25, 0.144

# Draws are refused if a moment of their ranks is off by more than noise and by more than a bias
# that a sampler may have. Noise gets many standard errors, since every element is tested. Poor
# chains get the larger bias: divergences cause one, and a warning tells of those already.
_STANDARD_ERRORS = 5
_TOLERATED_BIAS, _TOLERATED_BIAS_IF_POOR = 0.15, 0.6  # in standard deviations of one rank
_EXACT_DRAWS = 4000  # that there are, however many samples they were taken from

_OTHER_MODEL = "The posterior is from a different model"
_CURE = "Leave posterior out to have it computed for this one."


class _Convergence(NamedTuple):
    """What is wrong with some chains, in words, and their least effective sample size."""

    faults: list[str]
    ess: float


def check_sampled(
    sampled: object, exact: Draws, names: list[str], effective: float
) -> list[Diagnostic]:
    """Refuse `sampled` if it is not this model's posterior, and warn if its chains are poor.

    The variables `names` are compared with the `exact` draws, which count as `effective`
    independent ones.
    """
    chains = _chains_of(sampled, exact, names)
    _refuse_other_data(sampled, exact)
    if not names:
        return []
    faults, ess = _convergence(sampled, chains)
    if ess >= _LEAST_ESS_TO_COMPARE:
        standard_error = np.sqrt(1 / ess + 1 / np.clip(effective, 1, _EXACT_DRAWS))
        bias = _TOLERATED_BIAS_IF_POOR if faults else _TOLERATED_BIAS
        tolerance = max(_STANDARD_ERRORS * standard_error, bias)
        for name in names:
            _refuse_other_marginals(name, chains[name].to_numpy(), exact.chains[name], tolerance)
    return [
        Diagnostic(
            Code.GIVEN_POSTERIOR_POOR,
            f"The posterior that was given is poor: {fault}. The result rests on the model's exact "
            "posterior instead, so only those draws are in doubt.",
        )
        for fault in faults
    ]


def _group(sampled: object, name: str) -> xr.Dataset | None:
    """A group of an `InferenceData` or of a `DataTree`, if it has that one."""
    group = getattr(sampled, name, None)
    if isinstance(group, xr.DataTree):
        return group.to_dataset()
    return group if isinstance(group, xr.Dataset) else None


def _chains_of(sampled: object, exact: Draws, names: list[str]) -> xr.Dataset:
    """The draws (chain, draw, ...) of the variables `names`, which must have the model's shapes."""
    chains = sampled if isinstance(sampled, xr.Dataset) else _group(sampled, "posterior")
    if chains is None or not {"chain", "draw"} <= set(chains.dims):
        raise OptionError(
            f"posterior must be 'prior' or what pm.sample returns, not {type(sampled).__name__}."
        )
    chains = chains.transpose("chain", "draw", ...)
    for name in names:
        if name not in chains:
            raise OptionError(f"{_OTHER_MODEL}: it has no {name!r}. {_CURE}")
        if chains[name].shape[2:] != exact.chains[name].shape[2:]:
            raise OptionError(f"{_OTHER_MODEL}: its {name!r} has another shape. {_CURE}")
    return chains[names]


def _refuse_other_data(sampled: object, exact: Draws) -> None:
    """Refuse draws that came with other observed values than the model's."""
    observed = _group(sampled, "observed_data")
    if observed is None:
        return
    for name, values in observed.items():
        given = np.ravel(values)
        declared = np.ravel(exact.observed.get(str(name), np.nan))
        same = given.shape == declared.shape and np.allclose(
            given, declared, rtol=_SAME_DATA_RTOL, atol=0, equal_nan=True
        )
        if not same:
            raise OptionError(f"{_OTHER_MODEL}, or from other data: its {name!r} differ. {_CURE}")


def _worst(
    statistic: Callable[[xr.Dataset], xr.Dataset], chains: xr.Dataset, *, high_is_bad: bool
) -> tuple[float, str]:
    """The worst value of an ArviZ statistic, and the variable that has it. NaN is worst of all."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ warns of short or constant chains
        table = statistic(chains)
    sign = 1.0 if high_is_bad else -1.0
    badness = {
        str(name): np.nan_to_num(sign * table[name].to_numpy(), nan=np.inf).max() for name in chains
    }
    worst = max(badness, key=lambda name: badness[name])
    return sign * float(badness[worst]), worst


def _convergence(sampled: object, chains: xr.Dataset) -> _Convergence:
    """Judge the chains by r-hat, by their effective sample size and by their divergences."""
    import arviz as az  # it is slow to import, and few analyses need it

    faults = []
    long_enough = chains.sizes["draw"] >= _LEAST_DRAWS
    if long_enough and chains.sizes["chain"] > 1:
        r_hat, name = _worst(az.rhat, chains, high_is_bad=True)
        if r_hat > _LARGEST_R_HAT:
            faults.append(f"its chains disagree (r-hat {r_hat:.2f} for {name!r})")

    ess, name = (
        _worst(az.ess, chains, high_is_bad=False) if long_enough else (0.0, "every variable")
    )
    if ess < _LEAST_ESS:
        faults.append(f"it has few draws in effect (ESS {max(ess, 0):.0f} for {name!r})")

    statistics = _group(sampled, "sample_stats")
    if statistics is not None and "diverging" in statistics:
        divergences = int(statistics["diverging"].sum())
        if divergences:
            faults.append(f"its sampler had {divergences:,} divergences")
    return _Convergence(faults, ess)


def _rank_discrepancy(given: Array, ordered: Array) -> float:
    """How far the draws `given` are off in place or in width, among the `ordered` exact ones.

    It is in standard deviations of one rank. Ranks serve for any distribution, and ties count half.
    """
    twice_below = ordered.searchsorted(given, "left") + ordered.searchsorted(given, "right")
    ranks = twice_below / (2 * len(ordered)) - 0.5
    in_place = abs(ranks.mean()) / _RANK_STD
    in_width = abs(np.abs(ranks).mean() - _ABSOLUTE_RANK_MEAN) / _ABSOLUTE_RANK_STD
    return float(max(in_place, in_width))


def _refuse_other_marginals(name: str, given: Array, exact: Array, tolerance: float) -> None:
    """Compare each element of one variable. Both sets of draws are (chain, draw, ...)."""
    size = exact[0, 0].size
    given_by_element = given.reshape(-1, size).T
    exact_by_element = np.sort(exact.reshape(-1, size), axis=0).T
    for draws, ordered in zip(given_by_element, exact_by_element, strict=True):
        if _rank_discrepancy(draws, ordered) > tolerance and np.ptp(ordered):
            raise OptionError(
                f"{_OTHER_MODEL}, or has missed a mode: it has {name!r} at {draws.mean():.4g} ± "
                f"{draws.std():.2g}, and this model gives {ordered.mean():.4g} ± "
                f"{ordered.std():.2g}. (pm.sample also misreads tv.at of a variable whose "
                f"distribution changes in time.) {_CURE}"
            )
