"""Loads and conditions that vary randomly in time."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from tvreliab.declare import checks
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor


def _amplitude(owner: str, name: str, dist: Any) -> Tensor:
    """Register a copy of `dist`, so that two processes given the same one stay independent."""
    fresh = change_dist_size(checks.unnamed_distribution(owner, dist), (), expand=True)
    return checks.open_model(owner).register_rv(fresh, name + mk.AMPLITUDE)


def _positive(owner: str, label: str, value: Any, *, or_zero: bool = False) -> Tensor:
    tensor = checks.parameter(owner, label, value, scalar=True)
    return checks.positive(owner, label, tensor, or_zero=or_zero)


def ErgodicSequence(name: str, dist: Any, duration: Any) -> Tensor:
    """A Q-variable: redrawn from `dist` at 0, `duration`, 2 `duration`, ..., like a sea state."""
    owner = checks.new_name(name, "ErgodicSequence")
    rate = 1 / _positive(owner, "duration", duration)
    value = _amplitude(owner, name, dist)
    return pm.Deterministic(name, mk.Sequence.mark(value, value, rate))


def RectangularWave(
    name: str, dist: Any, rate: Any, duration: Any = None, on_fraction: Any = None
) -> Tensor:
    """A load that is redrawn from `dist` at Poisson times, `rate` times in a unit of time.

    It is always on, unless one of these is given; it is then zero between its pulses.

    - `duration`: the mean of the exponential pulse length. The next renewal cuts a pulse short.
    - `on_fraction`: the share of time that it is on, rate * duration / (1 + rate * duration).

    The wave starts in its stationary state. Where the parameters of `dist` change during a pulse,
    the pulse keeps its quantile. The elements of a vector `dist` are renewed together.
    """
    owner = checks.new_name(name, "RectangularWave")
    rate = _positive(owner, "rate", rate, or_zero=True)
    checks.one_of(owner, required=False, duration=duration, on_fraction=on_fraction)
    timing = [rate]
    if duration is not None:
        release = 1 / _positive(owner, "duration", duration)
        timing += [release, rate / (rate + release)]
    elif on_fraction is not None:
        share = _positive(owner, "on_fraction", on_fraction)
        checks.require(owner, "on_fraction", share, lambda x: x <= 1, "at most 1")
        timing += [rate * (1 - share) / share, share]
    value = _amplitude(owner, name, dist)
    marker = mk.Wave if len(timing) == 1 else mk.IntermittentWave
    return pm.Deterministic(name, marker.mark(value, value, *timing))


def GaussianProcess(
    name: str, mean: Any, std: Any, correlation_time: Any = None, omega0: Any = None
) -> Tensor:
    """A smooth Gaussian process with the correlation exp(-(lag / correlation_time)^2).

    Give `correlation_time`, or `omega0` = sqrt(2) / correlation_time: the standard deviation of
    the standardised derivative, which is 2 pi over the mean period between zero upcrossings.
    """
    owner = checks.new_name(name, "GaussianProcess")
    mean = checks.parameter(owner, "mean", mean, scalar=True)
    std = _positive(owner, "std", std, or_zero=True)
    checks.one_of(owner, required=True, correlation_time=correlation_time, omega0=omega0)
    if omega0 is None:
        speed = np.sqrt(2) / _positive(owner, "correlation_time", correlation_time)
    else:
        speed = _positive(owner, "omega0", omega0)
    value = pm.Normal(name + mk.AMPLITUDE, mean, std)
    return pm.Deterministic(name, mk.Smooth.mark(value, value, speed))
