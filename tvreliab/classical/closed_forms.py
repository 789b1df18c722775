"""Outcrossing rates of independent standard normal processes (Breitung and Rackwitz 1982)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, special

from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import between
from tvreliab.period.exposure import renewal_crossing

# These functions serve as references, so their one quadrature is far finer than any other method.
_QUADRATURE_RTOL = 1e-10
_MOST_SUBINTERVALS = 200


def box_rate(lower: ArrayLike, upper: ArrayLike, rates: ArrayLike) -> float:
    """The rate at which independent standard normal rectangular waves leave a box.

    A wave leaves if the state is in the box, and its renewal takes it outside its own bounds. With
    p_i = Phi(upper_i) - Phi(lower_i), equation 6 of Breitung and Rackwitz (1982) is

        rate = (sum of rates_i (1 - p_i)) * (product of p_j).

    Parameters
    ----------
    lower, upper
        The bounds of each wave, in standard deviations. A bound may be infinite.
    rates
        The renewals of each wave per unit of time. In all three arguments, a single number stands
        for every wave.

    Returns
    -------
    float
        The mean number of outcrossings per unit of time.

    Examples
    --------
    One wave with two renewals a year crosses its median at the rate 2 * 0.5 * 0.5:

    >>> tv.box_rate(-np.inf, 0, rates=2)
    0.5
    >>> round(tv.box_rate([-2, -2.5, -np.inf], [2, 3, 1.5], rates=[1, 2, 0.5]), 5)
    0.08312
    """
    lower, upper, rates = _of_one_length(
        lower=_vector("lower", lower, may_be_infinite=True),
        upper=_vector("upper", upper, may_be_infinite=True),
        rates=_rates("rates", rates),
    )
    if not (lower < upper).all():
        raise OptionError("Each lower bound must be below its upper bound.")
    outside = special.ndtr(lower) + special.ndtr(-upper)
    return float(rates @ outside * between(lower, upper).prod())


def plane_rate(
    beta: float,
    alpha: ArrayLike,
    rates: ArrayLike | None = None,
    *,
    omega0: ArrayLike | None = None,
) -> float:
    """The rate at which independent standard normal processes u cross into alpha . u > beta.

    With a unit `alpha` and Owen's T function, equations 7 and 13 of Breitung and Rackwitz (1982)
    give

        for rectangular waves:  sum of 2 rates_i T(beta, |alpha_i| / sqrt(2 - alpha_i^2))
        for smooth processes:   sqrt(sum of (alpha_i omega0_i)^2) exp(-beta^2 / 2) / (2 pi).

    Give `rates`, `omega0` or both; the two results add up. A component with zero in both stays
    fixed, like a resistance.

    Parameters
    ----------
    beta
        The distance of the plane from the origin.
    alpha
        The plane's normal, with one entry for each component. It is scaled to unit length.
    rates
        The renewals of each component per unit of time, or one number for all.
    omega0
        The standard deviation of each component's velocity, in radians per unit of time, or one
        number for all. It is 2 pi times the rate at which the component crosses its mean upwards.

    Returns
    -------
    float
        The mean number of outcrossings per unit of time.

    Examples
    --------
    Rice's formula for one cycle per unit of time gives exp(-2) at two standard deviations:

    >>> round(tv.plane_rate(2, [1], omega0=2 * np.pi), 5)
    0.13534
    >>> round(tv.plane_rate(2, [2, 1, 2], rates=[1, 2, 0.5]), 5)
    0.04664
    """
    if rates is None and omega0 is None:
        raise OptionError("Give the rates of rectangular waves, or the omega0 of smooth processes.")
    alpha, rates, omega0 = _of_one_length(
        alpha=_vector("alpha", alpha),
        rates=_rates("rates", 0 if rates is None else rates),
        omega0=_rates("omega0", 0 if omega0 is None else omega0),
    )
    if not alpha.any():
        raise OptionError("alpha must not be zero.")
    beta = _number("beta", beta)
    influence = np.abs(alpha) / np.linalg.norm(alpha)
    by_jumps = rates @ renewal_crossing(np.asarray(beta), influence)
    by_motion = np.linalg.norm(influence * omega0) * np.exp(-0.5 * beta**2) / (2 * np.pi)
    return float(by_jumps + by_motion)


def sphere_rate(radius: float, rates: ArrayLike) -> float:
    """The rate at which independent standard normal rectangular waves leave a sphere.

    The sphere is about the origin. While one wave is renewed, the others hold the state on a chord
    of the sphere. If that chord has the probability q, the renewal leaves with the probability
    q (1 - q). So

        rate = (sum of the rates) * E[q (1 - q)],

    where the mean is over the chord's distance from the origin, which has a chi distribution. This
    is equation 9 of Breitung and Rackwitz (1982), whose R is `radius` squared.

    Parameters
    ----------
    radius
        The radius, in standard deviations.
    rates
        The renewals of each wave per unit of time. Their number is the dimension of the sphere.

    Returns
    -------
    float
        The mean number of outcrossings per unit of time.

    Examples
    --------
    In one dimension the sphere is an interval, here with q = 0.95:

    >>> round(tv.sphere_rate(1.959964, rates=[1]), 5)
    0.0475
    >>> round(tv.sphere_rate(3, rates=[1, 2, 0.5]), 5)
    0.05303
    """
    rates = _rates("rates", rates)
    radius = _number("radius", radius)
    if not radius > 0:
        raise OptionError("radius must be positive.")
    others = len(rates) - 1
    if not others:
        return float(rates.sum() * _chance_of_leaving(radius))

    def integrand(angle: float) -> float:
        # The angle takes the place of the distance, in which the chord has an infinite derivative.
        distance = radius * np.sin(angle)
        half_chord = radius * np.cos(angle)  # which is also d distance / d angle
        return float(_chi_density(distance, others) * half_chord * _chance_of_leaving(half_chord))

    mean, _ = integrate.quad(
        integrand, 0, np.pi / 2, epsabs=0, epsrel=_QUADRATURE_RTOL, limit=_MOST_SUBINTERVALS
    )
    return float(rates.sum() * mean)


def _chance_of_leaving(half_chord: float) -> float:
    """q (1 - q), for q = P(|u| < half_chord)."""
    return float(special.erf(half_chord / np.sqrt(2)) * special.erfc(half_chord / np.sqrt(2)))


def _chi_density(x: float, degrees: int) -> float:
    """`scipy.stats.chi.pdf`, without its checks, which cost far more than the formula."""
    log_density = special.xlogy(degrees - 1, x) - x * x / 2 - special.gammaln(degrees / 2)
    return float(np.exp(log_density - (degrees / 2 - 1) * np.log(2)))


def _vector(name: str, value: object, may_be_infinite: bool = False) -> Array:
    """The argument `name` as a vector of one or more numbers."""
    try:
        vector = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        vector = np.full(1, np.nan)
    valid = ~np.isnan(vector) if may_be_infinite else np.isfinite(vector)
    if vector.ndim > 1 or not len(vector) or not valid.all():
        raise OptionError(f"{name} must be a number for each component, not {value!r}.")
    return vector


def _rates(name: str, value: object) -> Array:
    vector = _vector(name, value)
    if (vector < 0).any():
        raise OptionError(f"{name} must not be negative.")
    return vector


def _number(name: str, value: object) -> float:
    vector = _vector(name, value)
    if len(vector) > 1:
        raise OptionError(f"{name} must be a single number, not {value!r}.")
    return float(vector[0])


def _of_one_length(**vectors: Array) -> tuple[Array, ...]:
    """The vectors, with any single number repeated to the length of the others."""
    lengths = {len(vector) for vector in vectors.values() if len(vector) > 1}
    if len(lengths) > 1:
        raise OptionError(f"{', '.join(vectors)} must have the same length.")
    return tuple(np.broadcast_arrays(*vectors.values()))
