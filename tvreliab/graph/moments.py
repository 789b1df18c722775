"""From a variable's mean and standard deviation to its family's parameters, and back.

The conversions are symbolic, so a mean or a standard deviation may itself be random or a `pm.Data`.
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

_GUMBEL_STD = float(np.pi / np.sqrt(6))  # of the standard Gumbel distribution
_GUMBEL_MEAN = float(np.euler_gamma)
_UNIFORM_HALF_WIDTH = float(np.sqrt(3))  # in standard deviations

# A Weibull or Frechet variable is scale * E^power, for a standard exponential E. These are the
# signs of the power, and its size is 1 / shape.
_WEIBULL, _FRECHET = 1.0, -1.0

# The first guess of a Frechet power, -cov / (2 hypot(cov, this)), has both limits right: -1/2 for a
# large cov, where the variance becomes infinite, and -cov / _GUMBEL_STD for a small one. So this
# is about half of _GUMBEL_STD.
_FRECHET_GUESS_SCALE = 0.64
# Newton's method doubles its digits at each step, so these few suffice from the first guesses. The
# number is fixed, so that no element's result depends on the rest of its batch.
_NEWTON_STEPS = 8


class MomentForm(NamedTuple):
    """`parameters(mean, std, *bounds)`, and its inverse `moments(*parameters)`.

    Only the beta family has bounds.
    """

    parameters: Conversion
    moments: Conversion


def _lognormal_parameters(mean: Tensor, std: Tensor) -> tuple[Tensor, ...]:
    """(mu, sigma) of the logarithm: sigma^2 = log(1 + cov^2), and mu = log(mean) - sigma^2 / 2."""
    log_variance = pt.log1p(pt.square(std / mean))
    return pt.log(mean) - 0.5 * log_variance, pt.sqrt(log_variance)


def _lognormal_moments(mu: Tensor, sigma: Tensor) -> tuple[Tensor, ...]:
    mean = pt.exp(mu + 0.5 * sigma * sigma)
    return mean, mean * pt.sqrt(pt.expm1(sigma * sigma))


def _solve_power(cov: Array, sign: Array) -> Array:
    """The power, of this `sign`, at which E^power has the coefficient of variation `cov`.

    The mean of E^p is Gamma(1 + p), so log Gamma(1 + 2 p) - 2 log Gamma(1 + p) = log(1 + cov^2).
    The left side is convex in p, so Newton's steps close in from one side.
    """
    target = np.log1p(cov * cov)
    weibull_guess = np.sqrt(target) / _GUMBEL_STD
    frechet_guess = -0.5 * cov / np.hypot(cov, _FRECHET_GUESS_SCALE)
    power = np.where(sign > 0, weibull_guess, frechet_guess)
    for _ in range(_NEWTON_STEPS):
        excess = gammaln(1 + 2 * power) - 2 * gammaln(1 + power) - target
        power = power - excess / (2 * (psi(1 + 2 * power) - psi(1 + power)))
    return power


def _power_partials(power: Tensor, cov: Tensor, sign: Tensor) -> list[Tensor]:
    """d power / d cov, from differentiating both sides of the equation in `_solve_power`."""
    half_derivative = pt.psi(1 + 2 * power) - pt.psi(1 + power)
    return [cov / (1 + cov * cov) / half_derivative, pt.zeros_like(sign)]


# One node: written out as a graph, the iteration would take PyMC's samplers a minute to compile.
_power_for_cov = Elementwise(_solve_power, _power_partials)


def _shape_and_scale(mean: Tensor, std: Tensor, sign: float) -> tuple[Tensor, ...]:
    """The parameters of a Weibull or a Frechet variable."""
    power = _power_for_cov(pt.abs(std / mean), sign)
    return sign / power, mean * pt.exp(-pt.gammaln(1 + power))


def _power_moments(power: Tensor, scale: Tensor) -> tuple[Tensor, ...]:
    """The mean and the standard deviation of scale * E^power."""
    mean = scale * pt.exp(pt.gammaln(1 + power))
    squared_cov = pt.expm1(pt.gammaln(1 + 2 * power) - 2 * pt.gammaln(1 + power))
    return mean, mean * pt.sqrt(squared_cov)


def _beta_parameters(mean: Tensor, std: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
    """(a, b, lower, upper). The mean sets a / (a + b), and the variance sets a + b."""
    share = (mean - lower) / (upper - lower)
    a_plus_b = (mean - lower) * (upper - mean) / (std * std) - 1
    return share * a_plus_b, (1 - share) * a_plus_b, lower, upper


def _beta_moments(a: Tensor, b: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, ...]:
    unit = (upper - lower) / (a + b)
    return lower + unit * a, unit * pt.sqrt(a * b / (a + b + 1)), lower, upper


# The keys are the names of the random ops, and the parameters come in each op's order. The graph of
# a correlated variable records its family by the position in this table, so add new ones last.
MOMENT_FORMS = {
    "normal": MomentForm(
        parameters=lambda mean, std: (mean, std),
        moments=lambda mean, std: (mean, std),
    ),
    "lognormal": MomentForm(_lognormal_parameters, _lognormal_moments),
    "gumbel": MomentForm(
        parameters=lambda mean, std: (mean - _GUMBEL_MEAN * std / _GUMBEL_STD, std / _GUMBEL_STD),
        moments=lambda loc, scale: (loc + _GUMBEL_MEAN * scale, _GUMBEL_STD * scale),
    ),
    "gamma": MomentForm(
        parameters=lambda mean, std: (pt.square(mean / std), std * std / mean),
        moments=lambda shape, scale: (shape * scale, pt.sqrt(shape) * scale),
    ),
    "weibull": MomentForm(
        parameters=lambda mean, std: _shape_and_scale(mean, std, _WEIBULL),
        moments=lambda shape, scale: _power_moments(1 / shape, scale),
    ),
    "frechet": MomentForm(
        parameters=lambda mean, std: _shape_and_scale(mean, std, _FRECHET),
        moments=lambda shape, scale: _power_moments(-1 / shape, scale),
    ),
    "uniform": MomentForm(
        parameters=lambda mean, std: (
            mean - _UNIFORM_HALF_WIDTH * std,
            mean + _UNIFORM_HALF_WIDTH * std,
        ),
        moments=lambda lower, upper: (
            0.5 * (lower + upper),
            0.5 * (upper - lower) / _UNIFORM_HALF_WIDTH,
        ),
    ),
    "shifted_exponential": MomentForm(
        parameters=lambda mean, std: (mean - std, std),
        moments=lambda lower, scale: (lower + scale, scale),
    ),
    "scaled_beta": MomentForm(_beta_parameters, _beta_moments),
}

_NO_MOMENT_FORM = -1


def family_code(family: str) -> int:
    """The number by which a graph records a family: its place in `MOMENT_FORMS`, or else -1."""
    return list(MOMENT_FORMS).index(family) if family in MOMENT_FORMS else _NO_MOMENT_FORM


def family_with_code(code: int) -> str | None:
    """The inverse of `family_code`. It is None for a family that has no moment form."""
    return None if code == _NO_MOMENT_FORM else list(MOMENT_FORMS)[code]
