"""The coefficients of Winterstein's Hermite model, from the exact skewness and kurtosis.

The model is the cubic z + h3 (z^2 - 1) + h4 (z^3 - 3 z) of a standard normal z, which has heavy
tails (*softening*), or the inverse of such a cubic, which has light ones (*hardening*). Here h3 and
h4 are fitted to moments that are integrated numerically, so the variable has the stated moments.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.families import hermite_cubic, hermite_cubic_derivative
from tvreliab.graph.special import Elementwise, central_difference
from tvreliab.numeric.arrays import Array

_SOFTENING, _HARDENING = 1.0, -1.0

# The grid of the moments' integrals. The kurtosis needs z^12 phi(z), which is negligible at its
# ends, and the step of 0.005 resolves the narrow peaks that a hardening density can have.
_GRID = np.linspace(-14, 14, 5601)

# The cubic rises everywhere if 0 < h4 < 1/3 and h3^2 < 3 h4 (1 - 3 h4). The fit is therefore over
# (h3 as a share of its limit, h4), in a box just inside that region. An h4 of zero would leave the
# cubic no root formula.
_LOWER_BOUNDS = [-0.999, 1e-7]
_UPPER_BOUNDS = [0.999, 0.333]
_FIRST_GUESS = [0.0, 0.03]  # symmetric, and mildly heavier or lighter than a normal

_FIT_TOLERANCE = 1e-14  # near a float's precision, as derivatives take differences of the fit
_MOMENT_TOLERANCE = 1e-4  # a fit that misses by more has stopped at the edge of the box
_CACHED_FITS = 256  # a fit is asked for once for each coefficient, and again for each difference


class _Moments(NamedTuple):
    mean: float
    std: float
    skewness: float
    kurtosis: float


class _Fit(NamedTuple):
    """A Hermite model, with the mean and standard deviation that it has before it is scaled."""

    h3: float
    h4: float
    softening: float
    mean: float
    std: float


def _moments(h3: float, h4: float, softening: float) -> _Moments:
    """The moments of the cubic of a normal or, if it is hardening, of its inverse."""
    cubic = hermite_cubic(_GRID, h3, h4)
    if softening > 0:  # the grid holds the normal
        values = cubic
        weights = np.exp(-(_GRID**2) / 2)
    else:  # the grid holds the variable, and its cubic is normal
        values = _GRID
        weights = np.exp(-(cubic**2) / 2) * hermite_cubic_derivative(_GRID, h3, h4)
    mean = np.average(values, weights=weights)
    second, third, fourth = (np.average((values - mean) ** k, weights=weights) for k in (2, 3, 4))
    return _Moments(mean, np.sqrt(second), third / second**1.5, fourth / second**2)


def _from_box(point: Array) -> tuple[float, float]:
    """(h3, h4) for a point of the box."""
    share, h4 = point
    return share * np.sqrt(3 * h4 * (1 - 3 * h4)), h4


def _misfit(point: Array, softening: float, skewness: float, kurtosis: float) -> Array:
    moments = _moments(*_from_box(point), softening)
    return np.array([moments.skewness - skewness, moments.kurtosis - kurtosis])


@lru_cache(maxsize=_CACHED_FITS)
def _fit(skewness: float, kurtosis: float) -> _Fit:
    """The softening model with these moments or, if there is none, the hardening one."""
    for softening in (_SOFTENING, _HARDENING):
        solution = least_squares(
            partial(_misfit, softening=softening, skewness=skewness, kurtosis=kurtosis),
            _FIRST_GUESS,
            bounds=(_LOWER_BOUNDS, _UPPER_BOUNDS),
            xtol=_FIT_TOLERANCE,
            ftol=_FIT_TOLERANCE,
            gtol=_FIT_TOLERANCE,
        )
        if np.abs(solution.fun).max() < _MOMENT_TOLERANCE:
            h3, h4 = _from_box(solution.x)
            moments = _moments(h3, h4, softening)
            return _Fit(h3, h4, softening, moments.mean, moments.std)
    raise ModelError(
        f"No Hermite model has the skewness {skewness:g} and the kurtosis {kurtosis:g}: its cubic "
        "would not rise everywhere. The kurtosis of a normal is 3, and a skewed process needs at "
        "least about 3 + 1.5 skewness^2. Otherwise use tv.TranslationProcess."
    )


def _coefficient(index: int, skewness: Array, kurtosis: Array) -> Array:
    """One field of the fit, for each pair of a skewness and a kurtosis."""
    pairs = np.broadcast(skewness, kurtosis)
    return np.reshape([_fit(*map(float, pair))[index] for pair in pairs], pairs.shape)


def _coefficient_partials(index: int, coefficient: Tensor, *moments: Tensor) -> list[Tensor]:
    return [central_difference(COEFFICIENTS[index], moments, k) for k in range(len(moments))]


# h3, h4, softening, mean and std, as symbolic functions of (skewness, kurtosis). They are nodes of
# the graph so that they follow `pm.set_data`.
COEFFICIENTS: list[Elementwise] = [
    Elementwise(partial(_coefficient, index), partial(_coefficient_partials, index))
    for index in range(len(_Fit._fields))
]
