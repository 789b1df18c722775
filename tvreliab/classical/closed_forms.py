"""Outcrossing rates of independent standard normal processes (Breitung and Rackwitz 1982)."""

from typing import Any

import numpy as np
from scipy import integrate, special

from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import between
from tvreliab.period.exposure import renewal_crossing


def _vectors(**given: Any) -> list[Array]:
    """One number for each component. Only a bound may be infinite."""
    arrays = []
    for name, value in given.items():
        try:
            array = np.atleast_1d(np.asarray(value, dtype=float))
        except (TypeError, ValueError):
            array = np.full(1, np.nan)
        valid = ~np.isnan(array) if name in ("lower", "upper") else np.isfinite(array)
        if array.ndim > 1 or not len(array) or not valid.all():
            raise OptionError(f"{name} must be a number for each component, not {value!r}.")
        if name in ("rates", "omega0") and (array < 0).any():
            raise OptionError(f"{name} must not be negative.")
        arrays.append(array)
    if len({len(array) for array in arrays} - {1}) > 1:
        raise OptionError(f"{', '.join(given)} must have the same length.")
    return list(np.broadcast_arrays(*arrays))


def _number(name: str, value: Any) -> float:
    (array,) = _vectors(**{name: value})
    if len(array) > 1:
        raise OptionError(f"{name} must be a single number, not {value!r}.")
    return float(array[0])


def box_rate(lower: Any, upper: Any, rates: Any) -> float:
    """The rate at which standard normal rectangular waves, renewed at `rates`, leave a box.

    This is equation 6 of Breitung and Rackwitz (1982). A bound may be infinite.
    """
    lower, upper, rates = _vectors(lower=lower, upper=upper, rates=rates)
    if not (lower < upper).all():
        raise OptionError("Each lower bound must be below its upper bound.")
    outside = special.ndtr(lower) + special.ndtr(-upper)
    return float(rates @ outside * between(lower, upper).prod())


def plane_rate(beta: float, alpha: Any, rates: Any = None, *, omega0: Any = None) -> float:
    """The rate at which standard normal processes cross a plane at the distance `beta`.

    `alpha` is its normal, of any length. Give the `rates` of rectangular waves, for equation 7 of
    Breitung and Rackwitz (1982), or the `omega0` of smooth processes, for equation 13. With both,
    the two add up. A component with zero in both stays fixed.
    """
    if rates is None and omega0 is None:
        raise OptionError("Give the rates of rectangular waves, or the omega0 of smooth processes.")
    given = {"rates": rates, "omega0": omega0}
    alpha, rates, omega0 = _vectors(
        alpha=alpha, **{k: 0 if v is None else v for k, v in given.items()}
    )
    if not alpha.any():
        raise OptionError("alpha must not be zero.")
    alpha, beta = np.abs(alpha) / np.linalg.norm(alpha), _number("beta", beta)
    smooth = np.linalg.norm(alpha * omega0) * np.exp(-0.5 * beta**2) / (2 * np.pi)
    return float(rates @ renewal_crossing(np.asarray(beta), alpha) + smooth)


def sphere_rate(radius: float, rates: Any) -> float:
    """The rate at which standard normal rectangular waves leave a sphere about the origin.

    `rates` has one entry for each dimension. This is equation 9 of Breitung and Rackwitz (1982),
    whose R is `radius` squared.
    """
    (rates,), radius = _vectors(rates=rates), _number("radius", radius)
    if not radius > 0:
        raise OptionError("radius must be positive.")
    others = len(rates) - 1

    def leaving(half_chord: float) -> float:
        return float(special.erf(half_chord / np.sqrt(2)) * special.erfc(half_chord / np.sqrt(2)))

    def integrand(angle: float) -> float:  # the others lie at radius * sin(angle)
        r, half_chord = radius * np.sin(angle), radius * np.cos(angle)
        log_chi = special.xlogy(others - 1, r) - r * r / 2 - special.gammaln(others / 2)
        return float(
            np.exp(log_chi - (others / 2 - 1) * np.log(2)) * half_chord * leaving(half_chord)
        )

    if not others:
        return float(rates.sum() * leaving(radius))
    return float(
        rates.sum() * integrate.quad(integrand, 0, np.pi / 2, epsabs=0, epsrel=1e-10, limit=200)[0]
    )
