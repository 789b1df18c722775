"""The coefficients of Winterstein's Hermite model, from the exact skewness and kurtosis."""

from functools import lru_cache, partial

import numpy as np
from scipy.optimize import least_squares

from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import Elementwise, difference
from tvreliab.numeric.arrays import Array

_GRID = np.linspace(-14, 14, 5601)
_LEAST = 1e-7  # an h4 of zero would leave the cubic no root formula


def _moments(h3: float, h4: float, softening: float) -> Array:
    """Mean, std, skewness and kurtosis of the cubic of a normal, or of its inverse."""
    cubic = _GRID + h3 * (_GRID**2 - 1) + h4 * _GRID * (_GRID**2 - 3)
    slope = 1 + 2 * h3 * _GRID + 3 * h4 * (_GRID**2 - 1)
    y, weights = (
        (cubic, np.exp(-(_GRID**2) / 2))
        if softening > 0
        else (_GRID, np.exp(-(cubic**2) / 2) * slope)
    )
    mean = np.average(y, weights=weights)
    second, third, fourth = (np.average((y - mean) ** k, weights=weights) for k in (2, 3, 4))
    return np.array([mean, np.sqrt(second), third / second**1.5, fourth / second**2])


def _coefficients(x: Array) -> tuple[float, float]:
    """From a box onto the cubics that rise everywhere."""
    return x[0] * np.sqrt(3 * x[1] * (1 - 3 * x[1])), x[1]


@lru_cache(maxsize=256)
def _solved(skewness: float, kurtosis: float) -> tuple[float, ...]:
    """h3, h4, +1 or -1 for softening or hardening, and the mean and std before scaling."""
    for softening in (1.0, -1.0):
        found = least_squares(
            lambda x, s: _moments(*_coefficients(x), s)[2:] - (skewness, kurtosis),
            [0.0, 0.03],
            bounds=([-0.999, _LEAST], [0.999, 0.333]),
            args=(softening,),
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
        )
        if np.abs(found.fun).max() < 1e-4:
            h3, h4 = _coefficients(found.x)
            return h3, h4, softening, *_moments(h3, h4, softening)[:2]
    raise ModelError(
        f"No Hermite model has the skewness {skewness:g} and the kurtosis {kurtosis:g}: its cubic "
        "would not rise everywhere. The kurtosis of a normal is 3, and a skewed process needs at "
        "least about 3 + 1.5 skewness^2. Otherwise use tv.TranslationProcess."
    )


def _coefficient(index: int, skewness: Array, kurtosis: Array) -> Array:
    pairs = np.broadcast(skewness, kurtosis)
    return np.reshape([_solved(float(s), float(k))[index] for s, k in pairs], pairs.shape)


def _slopes(index: int, _: Tensor, *inputs: Tensor) -> list[Tensor]:
    return [difference(COEFFICIENTS[index], list(inputs), i) for i in (0, 1)]


# Each is a function of (skewness, kurtosis), in the order of `_solved`.
COEFFICIENTS: list[Elementwise] = [
    Elementwise(partial(_coefficient, k), partial(_slopes, k)) for k in range(5)
]
