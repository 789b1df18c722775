"""A family's distribution as numbers alone, which can be stored."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tvreliab.errors import StorageError
from tvreliab.lifecycle.distributions import Family, Function
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.pieces import Pieces, approximate

_RTOL = 1e-6
_OVERFLOW = np.log(np.finfo(float).max)  # beyond this cumulative hazard, survival is as good as 0
_LOG_TINY = np.log(5e-324)


def _vouched(name: str, t: Array, values: Array, atol: float = 0.0) -> Array:
    """The first of (value, low, high), if the other two are close to it."""
    close = np.isclose(values[1:], values[0], _RTOL, atol, equal_nan=True).all(axis=0)
    if not close.all():
        raise StorageError(
            f"This lifetime was loaded from a file, and its {name} at t = {t[~close][0]:.6g} could "
            f"not be stored to {_RTOL:g}: the distribution's own values are too rough there. Call "
            "tv.lifetime on the distribution itself."
        )
    return np.asarray(values[0])


@dataclass(frozen=True)
class Fitted:
    """`log_odds` is ln(1 + odds of failure / `floor`), or -1 where failure is impossible.

    The odds keep both tails' digits, and the floor hides the rounding left by the cut at t = 0.
    `times` and `chances` are the atoms.
    """

    log_odds: Pieces
    floor: float
    log_pdf: Pieces
    times: Array
    chances: Array

    @property
    def atoms(self) -> tuple[Array, Array]:
        return self.times, self.chances

    def _hazards(self, t: Array) -> Array:
        y = self.log_odds(t).clip(0)
        return np.asarray(np.logaddexp(0, np.log(self.floor) + y + np.log(-np.expm1(-y))))

    def cumulative_hazard(self, t: Array) -> Array:
        """Good enough to add up probabilities by. `cdf` and `hazard` ask more of the tails."""
        hazards = self._hazards(t)
        _vouched("distribution", t, -np.expm1(-hazards), atol=1e-12)
        return np.asarray(hazards[0])

    def cdf(self, t: Array) -> Array:
        return _vouched("cdf", t, -np.expm1(-self._hazards(t)))

    def pdf(self, t: Array) -> Array:
        return _vouched("pdf", t, np.exp(self.log_pdf(t)))

    def hazard(self, t: Array) -> Array:
        return _vouched("hazard", t, np.exp(self.log_pdf(t)) * np.exp(self._hazards(t)))


def _anywhere(function: Function) -> Function:
    """NaN where SciPy raises, as some families do at extreme arguments."""

    def guarded(t: Array) -> Array:
        try:
            return function(t)
        except (ArithmeticError, ValueError):
            if len(t) == 1:
                return np.full(1, np.nan)
            return np.concatenate([guarded(half) for half in np.array_split(t, 2)])

    return guarded


def fitted(family: Family) -> Fitted:
    least = family.least
    floor = max(1e-7 * (1 + least**2) * min(float(ndtr(least) / ndtr(-least)), 1.0), 1e-300)

    def log_odds(t: Array) -> Array:
        hazard = family.cumulative_hazard(t).clip(0)
        y = np.logaddexp(0, hazard + np.log(-np.expm1(-hazard)) - np.log(floor))
        return np.select([hazard > _OVERFLOW, hazard == 0], [np.inf, -1.0], y)

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of times far beyond any that the user asks about
        odds = approximate(_anywhere(log_odds), family.quantile(np.arange(-6.0, 6.5)).clip(0))
        # A narrow peak of the density can hide between samples; its step in the odds cannot.
        log_pdf = approximate(
            _anywhere(lambda t: np.log(family.pdf(t))),
            odds.starts[odds.errors == 0],
            lambda y: 2 * np.exp(_LOG_TINY - y),  # the last floats before zero have few digits
        )
        return Fitted(odds, floor, log_pdf, *family.atoms)
