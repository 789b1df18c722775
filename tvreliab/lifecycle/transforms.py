"""Laplace transforms E[exp(-s T)] in closed form (Rackwitz 2000, Table A.1).

T is a variable of the family, given that it is not negative. Each function takes the family's
parameters and returns its transform, or None where the closed form does not hold for them.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from tvreliab.numeric.arrays import Array

Transform = Callable[[Array], Array]

# Of s * scale. The two terms of the Rayleigh transform then agree to four digits, which are lost.
_RAYLEIGH_CANCELS = 200


def _exponential(start: float, scale: float) -> Transform:
    """It has no memory, so cutting it at zero only moves its start."""
    return lambda s: np.exp(-s * max(start, 0.0)) / (1 + s * scale)


def _unshifted_exponential(scale: float) -> Transform:
    return _exponential(0.0, scale)


def _uniform(low: float, high: float) -> Transform:
    low = max(low, 0.0)
    return lambda s: np.exp(-s * low) * special.exprel(-s * (high - low))


def _beta(a: float, b: float, low: float = 0.0, high: float = 1.0) -> Transform | None:
    if low < 0:
        return None
    return lambda s: np.exp(-s * low) * special.hyp1f1(a, a + b, -s * (high - low))


def _cauchy(centre: float, scale: float) -> Transform:
    """The table's sine and cosine integrals are the parts of one complex exponential integral."""

    def transform(s: Array) -> Array:
        z = -s * (centre + 1j * scale)
        return np.asarray((np.exp(z) * special.exp1(z)).imag / np.arctan2(scale, -centre))

    return transform


def _weibull(shape: float, scale: float) -> Transform | None:
    """Only the Rayleigh distribution, whose shape is 2, has a closed form."""
    if shape != 2:
        return None

    def transform(s: Array) -> Array:
        x = np.where(s * scale < _RAYLEIGH_CANCELS, s * scale / 2, np.nan)
        return np.asarray(1 - np.sqrt(np.pi) * x * special.erfcx(x))

    return transform


def _gamma(shape: float, scale: float) -> Transform:
    return lambda s: (1 + s * scale) ** -shape


def _normal(mean: float, std: float) -> Transform:
    def transform(s: Array) -> Array:
        log_of_cut = special.log_ndtr(mean / std - s * std) - special.log_ndtr(mean / std)
        return np.asarray(np.exp(0.5 * (s * std) ** 2 - s * mean + log_of_cut))

    return transform


def _inverse_gaussian(mean: float, shape: float, shift: float) -> Transform | None:
    """exp(shape / mean * (1 - root)), rearranged so that nothing cancels at a small s."""
    if shift < 0:
        return None

    def transform(s: Array) -> Array:
        root = np.sqrt(1 + 2 * mean**2 * s / shape)
        return np.asarray(np.exp(-s * shift - 2 * mean * s / (1 + root)))

    return transform


# By the name of the family's random variable. Files hold these names and the parameters' order.
CLOSED_FORMS: dict[str, Callable[..., Transform | None]] = {
    "exponential": _unshifted_exponential,
    "shifted_exponential": _exponential,
    "uniform": _uniform,
    "beta": _beta,
    "scaled_beta": _beta,
    "cauchy": _cauchy,
    "weibull": _weibull,
    "gamma": _gamma,
    "normal": _normal,
    "wald": _inverse_gaussian,
}
