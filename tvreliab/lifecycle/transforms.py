"""Laplace transforms in closed form, of distributions confined to t >= 0 (Rackwitz 2000, A.1)."""

from collections.abc import Callable

import numpy as np
from scipy import special

from tvreliab.numeric.arrays import Array

Transform = Callable[[Array], Array]


def _beta(a: float, b: float, low: float = 0.0, high: float = 1.0) -> Transform | None:
    return (
        None
        if low < 0
        else lambda s: np.exp(-s * low) * special.hyp1f1(a, a + b, -s * (high - low))
    )


def _uniform(low: float, high: float) -> Transform:
    low = max(low, 0.0)
    return lambda s: np.exp(-s * low) * special.exprel(-s * (high - low))


def _cauchy(centre: float, scale: float) -> Transform:
    def transform(s: Array) -> Array:
        z = -s * (centre + 1j * scale)
        return np.asarray((np.exp(z) * special.exp1(z)).imag / np.arctan2(scale, -centre))

    return transform


def _rayleigh(shape: float, scale: float) -> Transform | None:
    def transform(s: Array) -> Array:
        x = np.where(s * scale < 200, s * scale / 2, np.nan)  # beyond that the terms cancel
        return np.asarray(1 - np.sqrt(np.pi) * x * special.erfcx(x))

    return transform if shape == 2 else None


def _normal(mean: float, std: float) -> Transform:
    def transform(s: Array) -> Array:
        kept = special.log_ndtr(mean / std - s * std) - special.log_ndtr(mean / std)
        return np.asarray(np.exp(0.5 * (s * std) ** 2 - s * mean + kept))

    return transform


def _exponential(start: float, scale: float) -> Transform:
    return lambda s: np.exp(-s * max(start, 0.0)) / (1 + s * scale)


def _inverse_gaussian(mean: float, shape: float, shift: float) -> Transform | None:
    def transform(s: Array) -> Array:
        return np.asarray(
            np.exp(-s * shift - 2 * mean * s / (1 + np.sqrt(1 + 2 * mean**2 * s / shape)))
        )

    return None if shift < 0 else transform


# A family -> its parameters -> its transform. Where that is None or gives NaN, quadrature serves.
CLOSED_FORMS: dict[str, Callable[..., Transform | None]] = {
    "exponential": lambda scale: _exponential(0.0, scale),
    "shifted_exponential": _exponential,
    "uniform": _uniform,
    "beta": _beta,
    "scaled_beta": _beta,
    "cauchy": _cauchy,
    "weibull": _rayleigh,
    "gamma": lambda shape, scale: lambda s: (1 + s * scale) ** -shape,
    "normal": _normal,
    "wald": _inverse_gaussian,
}
