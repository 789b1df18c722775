"""From a variable's mean and standard deviation to its family's parameters, and back.

The keys are the names of PyMC's random ops, and the parameters come in the op's order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import gammaln, psi

from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import Elementwise
from tvreliab.numeric.arrays import Array

Conversion = Callable[..., tuple[Tensor, ...]]
_GUMBEL_STD = float(np.pi / np.sqrt(6))
_ROOT_3 = float(np.sqrt(3))
_EULER = float(np.euler_gamma)


class MomentForm(NamedTuple):
    """`parameters(mean, std, *bounds)` and `moments(*parameters) -> (mean, std, *bounds)`."""

    parameters: Conversion
    moments: Conversion


def _lognormal(mean: Tensor, std: Tensor) -> tuple[Tensor, ...]:
    variance = pt.log1p(pt.square(std / mean))
    return pt.log(mean) - 0.5 * variance, pt.sqrt(variance)


def _lognormal_moments(mu: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
    mean = pt.exp(mu + 0.5 * sigma * sigma)
    return mean, mean * pt.sqrt(pt.expm1(sigma * sigma))


def _log_second_moment(power: Tensor) -> Tensor:
    """log(1 + cov^2) of a standard exponential variable raised to `power`."""
    return pt.gammaln(1 + 2 * power) - 2 * pt.gammaln(1 + power)


def _solve_power(cov: Array, sign: Array) -> Array:
    """The power that gives this cov: positive for a Weibull variable, negative for a Frechet one.

    The equation is convex in the power, so Newton's steps close in from one side.
    """
    target = np.log1p(cov * cov)
    power = np.where(sign > 0, np.sqrt(target) / _GUMBEL_STD, -0.5 * cov / np.hypot(cov, 0.64))
    for _ in range(8):
        excess = gammaln(1 + 2 * power) - 2 * gammaln(1 + power) - target
        power = power - excess / (2 * (psi(1 + 2 * power) - psi(1 + power)))
    return power


def _power_partials(power: Tensor, cov: Tensor, sign: Tensor) -> list[Tensor]:
    slope = pt.psi(1 + 2 * power) - pt.psi(1 + power)
    return [cov / (1 + cov * cov) / slope, pt.zeros_like(sign)]


# One node: written out as a graph, the iteration would take PyMC's samplers a minute to compile.
_power = Elementwise(_solve_power, _power_partials)


def _power_law(mean: Tensor, std: Tensor, sign: float) -> tuple[Tensor, ...]:
    power = _power(pt.abs(std / mean), sign)
    return sign / power, mean * pt.exp(-pt.gammaln(1 + power))


def _power_law_moments(power: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
    mean = scale * pt.exp(pt.gammaln(1 + power))
    return mean, mean * pt.sqrt(pt.expm1(_log_second_moment(power)))


def _beta(mean: Tensor, std: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
    share = (mean - lower) / (upper - lower)
    total = (mean - lower) * (upper - mean) / (std * std) - 1
    return share * total, (1 - share) * total, lower, upper


def _beta_moments(a: Tensor, b: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
    width = (upper - lower) / (a + b)
    return lower + width * a, width * pt.sqrt(a * b / (a + b + 1)), lower, upper


MOMENT_FORMS = {
    "normal": MomentForm(lambda m, s: (m, s), lambda m, s: (m, s)),
    "lognormal": MomentForm(_lognormal, _lognormal_moments),
    "gumbel": MomentForm(
        lambda m, s: (m - _EULER * s / _GUMBEL_STD, s / _GUMBEL_STD),
        lambda loc, scale: (loc + _EULER * scale, _GUMBEL_STD * scale),
    ),
    "gamma": MomentForm(
        lambda m, s: (pt.square(m / s), s * s / m),
        lambda shape, scale: (shape * scale, pt.sqrt(shape) * scale),
    ),
    "weibull": MomentForm(
        lambda m, s: _power_law(m, s, 1.0),
        lambda shape, scale: _power_law_moments(1 / shape, scale),
    ),
    "frechet": MomentForm(
        lambda m, s: _power_law(m, s, -1.0),
        lambda shape, scale: _power_law_moments(-1 / shape, scale),
    ),
    "uniform": MomentForm(
        lambda m, s: (m - _ROOT_3 * s, m + _ROOT_3 * s),
        lambda lower, upper: (0.5 * (lower + upper), 0.5 * (upper - lower) / _ROOT_3),
    ),
    "shifted_exponential": MomentForm(lambda m, s: (m - s, s), lambda low, s: (low + s, s)),
    "scaled_beta": MomentForm(_beta, _beta_moments),
}
