"""Functions of the standard normal distribution that keep their accuracy in the tails."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri, ndtri_exp, owens_t

from tvreliab.numeric.arrays import Array

LOG_ROOT_TAU = 0.5 * float(np.log(2 * np.pi))
FAR = 38.0  # Phi(-FAR) is at the edge of what a float holds

# Owen's formula divides by h, by k and by sqrt(1 - rho^2). It is continuous where they vanish, so
# these stand in for zero.
_NEARLY_ZERO = 1e-12
_LEAST_RESIDUAL_VARIANCE = 1e-30
# Far in the upper tail, -ln Phi(u) equals Phi(-u) to rounding, and then underflows. The tail's own
# logarithm takes over between those two points: from this u, or from this Gumbel value.
_UPPER_TAIL_U = 30
_UPPER_TAIL_GUMBEL = 40


def density(u: Array) -> Array:
    """The standard normal density phi."""
    return np.exp(-0.5 * u * u - LOG_ROOT_TAU)


def hazard(u: Array) -> Array:
    """The standard normal hazard phi(u) / Phi(-u), which is also E[U | U > u]."""
    return np.sqrt(2 / np.pi) / erfcx(u / np.sqrt(2))


def index_of(pf: float) -> float:
    """The generalised reliability index of a failure probability."""
    return float(-ndtri(pf)) + 0.0  # the sum turns -0.0 into 0.0


def positive_part(mean: Array, std: Array) -> Array:
    """E[max(0, X)] for a normal X. `std` may be zero."""
    z = mean / np.where(std > 0, std, 1.0)
    return np.where(std > 0, std * density(z) + mean * ndtr(z), np.maximum(mean, 0.0))


def between(low: Array, high: Array) -> Array:
    """Phi(high) - Phi(low), taken in the nearer tail."""
    side = np.where(low > 0, -1.0, 1.0)
    return side * (ndtr(side * high) - ndtr(side * low))


def quantile_between(low: Array, high: Array, share: Array) -> Array:
    """The quantile at `share` of a standard normal confined to (low, high)."""
    side = np.where(low > 0, -1.0, 1.0)
    u = side * ndtri((1 - share) * ndtr(side * low) + share * ndtr(side * high))
    return np.clip(u, np.maximum(low, -FAR), np.minimum(high, FAR))


def both_exceed(h: Array, k: Array, rho: Array) -> Array:
    """P(X > h, Y > k) for standard normals of correlation `rho` (Owen 1956).

    With Owen's function T and s = sqrt(1 - rho^2), it is

        (Phi(-h) + Phi(-k)) / 2 - T(h, (k - rho h) / (h s)) - T(k, (h - rho k) / (k s)),

    less a half if h and k differ in sign. The error is rounding relative to the larger of the two
    tail probabilities.
    """
    h, k = (np.where(x == 0, _NEARLY_ZERO, np.clip(x, -FAR, FAR)) for x in (h, k))
    rho = np.clip(rho, -1.0, 1.0)
    root = np.sqrt(np.maximum(1 - rho * rho, _LEAST_RESIDUAL_VARIANCE))
    tail_h, tail_k = ndtr(-h), ndtr(-k)
    value = (
        0.5 * (tail_h + tail_k)
        - owens_t(h, (k - rho * h) / (h * root))
        - owens_t(k, (h - rho * k) / (k * root))
        - np.where(h * k < 0, 0.5, 0.0)
    )
    return np.clip(value, 0.0, np.minimum(tail_h, tail_k))


def gumbel_quantile(u: Array) -> Array:
    """The standard Gumbel value whose CDF is Phi(u)."""
    x = -np.log(-log_ndtr(u))
    far_up = u > _UPPER_TAIL_U
    return np.where(far_up, -log_ndtr(-u), x) if np.any(far_up) else x


def gumbel_score(x: Array) -> Array:
    """The normal score of a standard Gumbel value: the inverse of `gumbel_quantile`."""
    return np.where(x > _UPPER_TAIL_GUMBEL, -ndtri_exp(-x), ndtri_exp(-np.exp(-x)))


def normal_score(log_cdf: Array, log_survival: Array) -> Array:
    """The u with Phi(u) equal to a CDF, from whichever of its two tails is smaller."""
    lower = log_cdf < log_survival
    return np.where(lower, 1.0, -1.0) * ndtri_exp(np.where(lower, log_cdf, log_survival))
