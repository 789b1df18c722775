"""Read a `pm.gp.cov` kernel as the correlation of a smooth process.

A kernel is known only by its values, so it is probed at lags that double, over any scale of time.
Its *drop* at the lag h is 1 - correlation(h). A process has a derivative just where the drop starts
as omega0^2 h^2 / 2, and omega0 is then the standard deviation of its standardised derivative.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance

from tvreliab.declare import checks
from tvreliab.declare.time import live, time
from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array

_LAGS = 2.0 ** np.arange(-50, 50)  # from 1e-15 to 1e15, which covers any unit of time

# The least drop that is used. It keeps ten digits after the subtraction from 1, and its lag is
# still so short that the series in h holds.
_FIRST_DROP = 1e-6
# A parabolic drop grows from that to the order of one over this many times the lag.
_LAGS_TO_CORRELATION_TIME = 1000
_LEAST_FULL_DROP = 1e-3  # a kernel that never drops further is all but constant

# A stationary kernel is the same from another origin of time. These are in correlation times, and
# are not round, so that a periodic kernel is unlikely to pass by chance.
_TEST_LAGS = np.array([0.0, 0.3, 1.0])
_TEST_ORIGIN = 1.7
_SAME_COVARIANCE = 1e-5  # relative to the variance; it leaves room for rounding in float32

# The drop grows as h^2 for a differentiable process, and as h at a corner. Higher terms of the
# series lower the power a little, and more so at the longer lags at which it is tested again.
_LEAST_POWER = 1.9
_LEAST_LATER_POWER = 1.8

# A random kernel is evaluated for every sample, so it gets only so many doublings on each side of
# its first drop at the medians. Its time scale may then be some 4,000 times shorter or longer.
_DOUBLINGS_BELOW = 12
_DOUBLINGS_ABOVE = 15  # the extrapolation needs two more


class KernelMoments(NamedTuple):
    """What a kernel says of its process. The `correlation` has the model's time as its lag."""

    omega0: Tensor
    correlation: Tensor
    variance: Tensor


def kernel_moments(owner: str, kernel: object) -> KernelMoments:
    """Refuse a kernel that is not stationary and differentiable, and otherwise describe it."""
    if not isinstance(kernel, BaseCovariance) or getattr(kernel, "input_dim", 1) != 1:
        raise ModelError(
            f"{owner}: kernel must be a pm.gp.cov function of one input, not {kernel!r}."
        )
    variance = _covariance(kernel, as_float([0.0]))[0]
    if any(mk.is_marked(v, mk.Time) or mk.is_marked(v, mk.Process) for v in live([variance])):
        raise ModelError(f"{owner}: a kernel cannot change in time. omega0 and std can.")

    covariances = _covariance(kernel, as_float(np.append(0.0, _LAGS)))
    typical = checks.typical_value(owner, covariances)
    typical_variance = typical[0]
    drops = np.nan_to_num(1 - typical[1:] / typical_variance)
    first = int(np.argmax(drops > _FIRST_DROP))

    correlation_time = _LAGS_TO_CORRELATION_TIME * float(_LAGS[first])
    is_stationary = _is_stationary(owner, kernel, correlation_time, typical_variance)
    if not (typical_variance > 0 and drops.max() > _LEAST_FULL_DROP and is_stationary):
        raise ModelError(
            f"{owner}: the kernel must depend on the lag alone, and fall with it. For a process "
            "that changes in time, let mean, std or omega0 depend on tv.time()."
        )
    if not _starts_as_a_parabola(drops[first:]) or _has_nugget(owner, kernel, typical_variance):
        raise ModelError(
            f"{owner}: the kernel is not differentiable: its correlation has a corner or a jump at "
            "lag zero, so the process would cross a level infinitely often. Use ExpQuad, RatQuad, "
            "Matern32 or Matern52, with no WhiteNoise."
        )

    lags = _LAGS
    is_random = checks.present_value(covariances) is None
    if is_random:
        lags = _LAGS[max(first - _DOUBLINGS_BELOW, 0) : first + _DOUBLINGS_ABOVE]
    omega0 = _omega0(kernel, variance, lags)
    correlation = _covariance(kernel, time()[None])[0] / variance
    return KernelMoments(omega0, correlation, variance)


def _covariance(kernel: BaseCovariance, lags: Tensor, origin: float = 0.0) -> Tensor:
    """(lags,): the covariance between the time `origin` and each time `origin + lags`."""
    return kernel(as_float([[origin]]), (origin + lags)[:, None])[0]


def _is_stationary(
    owner: str, kernel: BaseCovariance, correlation_time: float, variance: float
) -> bool:
    lags = as_float(correlation_time * _TEST_LAGS)
    from_zero = checks.typical_value(owner, _covariance(kernel, lags))
    later = _TEST_ORIGIN * correlation_time
    from_later = checks.typical_value(owner, _covariance(kernel, lags, later))
    return np.allclose(from_zero, from_later, rtol=0, atol=_SAME_COVARIANCE * variance)


def _starts_as_a_parabola(drops: Array) -> bool:
    """Whether the first four `drops`, at doubling lags, grow about as the square of the lag."""
    power = np.log2(drops[1] / drops[0])
    return bool(power > _LEAST_POWER and np.log2(drops[3] / drops[2]) > _LEAST_LATER_POWER)


def _has_nugget(owner: str, kernel: BaseCovariance, variance_at_lag_zero: float) -> bool:
    """Whether it holds white noise, which PyMC adds only when a kernel gets one set of times."""
    full_variance = checks.typical_value(owner, kernel(as_float([[0.0]]))[0, 0])
    return bool(variance_at_lag_zero < (1 - _SAME_COVARIANCE) * full_variance)


def _omega0(kernel: BaseCovariance, variance: Tensor, lags: Array) -> Tensor:
    """omega0 as an expression, which follows the kernel's variables and its `pm.Data`.

    s(h) = 2 drop(h) / h^2 is omega0^2 + a h + b h^2 + ..., where a Matern kernel has the odd term.
    Richardson's extrapolation (8 s(h) - 6 s(2 h) + s(4 h)) / 3 cancels both. It is taken at the
    first of the doubling `lags` whose drop exceeds `_FIRST_DROP`.
    """
    drops = 1 - _covariance(kernel, as_float(lags)) / variance
    squares = 2 * drops / lags**2
    extrapolated = (8 * squares[:-2] - 6 * squares[1:-1] + squares[2:]) / 3
    has_dropped = drops[:-2] > _FIRST_DROP
    is_first = has_dropped & pt.eq(pt.cumsum(has_dropped), 1)
    return pt.sqrt(pt.switch(is_first, extrapolated, 0.0).sum())
