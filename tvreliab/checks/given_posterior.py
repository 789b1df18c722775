"""Judge draws from `pm.sample`: whether they have converged, and whether they are this model's."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.results.draws import Draws

_R_HAT, _ESS = 1.05, 200
_OTHER = "The posterior is from a different model"
_CURE = "Leave posterior out to have it computed for this one."


def _group(sampled: Any, name: str) -> xr.Dataset | None:
    group: Any = getattr(sampled, name, None)
    group = group.to_dataset() if hasattr(group, "to_dataset") else group
    return group if isinstance(group, xr.Dataset) else None


def _chains(sampled: Any, own: Draws, names: list[str]) -> xr.Dataset:
    chains = sampled if isinstance(sampled, xr.Dataset) else _group(sampled, "posterior")
    if chains is None or not {"chain", "draw"} <= set(chains.dims):
        raise OptionError(
            f"posterior must be 'prior' or what pm.sample returns, not {type(sampled).__name__}."
        )
    chains = chains.transpose("chain", "draw", ...)
    for name in names:
        if name not in chains:
            raise OptionError(f"{_OTHER}: it has no {name!r}. {_CURE}")
        if chains[name].shape[2:] != own.chains[name].shape[2:]:
            raise OptionError(f"{_OTHER}: its {name!r} has another shape. {_CURE}")
    seen = _group(sampled, "observed_data")
    for name, values in seen.items() if seen else ():
        theirs, ours = np.ravel(values), np.ravel(own.observed.get(str(name), np.nan))
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, 1e-6, 0, equal_nan=True):
            raise OptionError(f"{_OTHER}, or from other data: its {name!r} differ. {_CURE}")
    return chains[names]


def _convergence(sampled: Any, chains: xr.Dataset) -> tuple[list[str], float]:
    """What is wrong with the chains, and their least effective sample size."""
    import arviz as az

    def worst(statistic: Any, sign: float) -> tuple[float, str]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = statistic(chains)
        values = {
            str(n): np.nan_to_num(sign * table[n].to_numpy(), nan=np.inf).max() for n in chains
        }
        name = max(values, key=lambda n: values[n])
        return sign * float(values[name]), name

    faults, stats = [], _group(sampled, "sample_stats")
    r_hat, name = (
        worst(az.rhat, 1.0)
        if min(chains.sizes["chain"], chains.sizes["draw"] // 2) > 1
        else (1.0, "")
    )
    if r_hat > _R_HAT:
        faults.append(f"its chains disagree (r-hat {r_hat:.2f} for {name!r})")
    ess, name = worst(az.ess, -1.0) if chains.sizes["draw"] > 3 else (0.0, "every variable")
    if ess < _ESS:
        faults.append(f"it has few draws in effect (ESS {max(ess, 0):.0f} for {name!r})")
    if stats is not None and "diverging" in stats and (count := int(stats["diverging"].sum())):
        faults.append(f"its sampler had {count:,} divergences")
    return faults, ess


def check_sampled(sampled: Any, own: Draws, names: list[str], effective: float) -> list[Diagnostic]:
    """Compare with the exact draws `own`, which count as `effective` independent ones."""
    chains = _chains(sampled, own, names)
    faults, ess = _convergence(sampled, chains) if names else ([], np.inf)
    noise = 5 * np.sqrt(1 / max(ess, 1) + 1 / np.clip(effective, 1, 4000))
    for name in names:
        theirs, ours = (
            np.reshape(x, (-1, own.chains[name][0, 0].size))
            for x in (chains[name].to_numpy(), own.chains[name])
        )
        for column, exact in zip(theirs.T, np.sort(ours, axis=0).T, strict=True):
            # Under the right posterior, the ranks are uniform.
            ranks = exact.searchsorted(column, "left") + exact.searchsorted(column, "right")
            ranks = ranks / (2 * len(exact)) - 0.5
            off = max(abs(ranks.mean()) / 0.289, abs(np.abs(ranks).mean() - 0.25) / 0.144)
            # Divergences bias a posterior a little, and that is told in a warning.
            if off > max(noise, 0.6 if faults else 0.15) and np.ptp(exact) and ess >= 20:
                raise OptionError(
                    f"{_OTHER}, or has missed a mode: it has {name!r} at {column.mean():.4g} ± "
                    f"{column.std():.2g}, and this model gives {exact.mean():.4g} ± "
                    f"{exact.std():.2g}. (pm.sample also misreads tv.at of a variable whose "
                    f"distribution changes in time.) {_CURE}"
                )
    return [
        Diagnostic(
            Code.GIVEN_POSTERIOR_POOR,
            f"The posterior that was given is poor: {fault}. The result rests on the model's exact "
            "posterior instead, so only those draws are in doubt.",
        )
        for fault in faults
    ]
