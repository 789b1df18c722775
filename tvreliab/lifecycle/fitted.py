"""A family's distribution as numbers alone, which can be stored.

A `Family` is made of Python functions, and a file cannot hold those without pickle. So its odds of
failure and its density are fitted by piecewise polynomials that know their own error. A loaded
lifetime refuses a time at which the fit is poor, rather than give a wrong number.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from tvreliab.errors import StorageError
from tvreliab.lifecycle.distributions import Atoms, Family, Function
from tvreliab.numeric.arrays import TINY, Array
from tvreliab.numeric.pieces import Pieces, approximate

_RTOL = 1e-6  # to which a loaded value agrees with the original, far finer than any model is
_SUM_ATOL = 1e-12  # an error in a probability that is harmless where probabilities are only added
# The floor of the odds, as a share of the odds of X < 0. The cdf is a difference from P(X < 0), so
# its rounding is a few 1e-16 of that, which over this floor is within the tolerance of the fit.
_FLOOR_SHARE = 1e-7
_LANDMARKS = np.arange(-6.0, 6.5)  # normal scores that each start a piece, so no bulk is missed
_OVERFLOW = np.log(np.finfo(float).max)  # beyond this cumulative hazard, survival is as good as 0
_LOG_LEAST_FLOAT = np.log(5e-324)


def _verified(name: str, t: Array, values: Array, atol: float = 0.0) -> Array:
    """The first row of `values`, which are (value, low, high), if the others are close to it."""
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
    """The fit of a `Family`. Files hold these fields by name.

    `log_odds` is ln(1 + odds of failure / `floor`), or -1 where failure is impossible. The odds
    keep both tails' digits, and the floor hides the rounding left by the cut at t = 0. `times` and
    `chances` are the family's atoms.
    """

    log_odds: Pieces
    floor: float
    log_pdf: Pieces
    times: Array
    chances: Array

    @property
    def atoms(self) -> Atoms:
        return Atoms(self.times, self.chances)

    def _cumulative_hazards(self, t: Array) -> Array:
        """(3, times): ln(1 + odds), and how low and how high it may be."""
        y = self.log_odds(t).clip(0)
        log_of_odds = np.log(self.floor) + y + np.log(-np.expm1(-y))
        return np.asarray(np.logaddexp(0, log_of_odds))

    def cumulative_hazard(self, t: Array) -> Array:
        """This is good enough to add up probabilities by. `cdf` and `hazard` ask more of a tail."""
        cumulative = self._cumulative_hazards(t)
        _verified("distribution", t, -np.expm1(-cumulative), atol=_SUM_ATOL)
        return np.asarray(cumulative[0])

    def cdf(self, t: Array) -> Array:
        return _verified("cdf", t, -np.expm1(-self._cumulative_hazards(t)))

    def pdf(self, t: Array) -> Array:
        return _verified("pdf", t, np.exp(self.log_pdf(t)))

    def hazard(self, t: Array) -> Array:
        hazards = np.exp(self.log_pdf(t)) * np.exp(self._cumulative_hazards(t))
        return _verified("hazard", t, hazards)


def _nan_where_it_raises(function: Function) -> Function:
    """Some of SciPy's families raise at extreme arguments. Halving the batch isolates those."""

    def guarded(t: Array) -> Array:
        try:
            return function(t)
        except (ArithmeticError, ValueError):
            if len(t) == 1:
                return np.full(1, np.nan)
            return np.concatenate([guarded(half) for half in np.array_split(t, 2)])

    return guarded


def _log_density_slack(log_pdf: Array) -> Array:
    """The last floats before zero have few digits, so the fit may miss them by two of the least."""
    return np.asarray(2 * np.exp(_LOG_LEAST_FLOAT - log_pdf))


def fitted(family: Family) -> Fitted:
    """Fit the family over all floats t >= 0."""
    u0 = family.score_of_zero
    odds_of_negative = min(float(ndtr(u0) / ndtr(-u0)), 1.0)
    # The relative rounding of Phi(u0) grows as u0 squared.
    floor = max(_FLOOR_SHARE * (1 + u0**2) * odds_of_negative, TINY)

    def log_odds(t: Array) -> Array:
        cumulative = family.cumulative_hazard(t).clip(0)
        log_of_odds = cumulative + np.log(-np.expm1(-cumulative))
        y = np.logaddexp(0, log_of_odds - np.log(floor))
        return np.select([cumulative > _OVERFLOW, cumulative == 0], [np.inf, -1.0], y)

    def log_pdf(t: Array) -> Array:
        return np.log(family.pdf(t))

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of times far beyond any that the user asks about
        odds_fit = approximate(_nan_where_it_raises(log_odds), family.quantile(_LANDMARKS).clip(0))
        # A narrow peak of the density can hide between samples; its step in the odds cannot.
        landmarks = odds_fit.starts[odds_fit.errors == 0]
        pdf_fit = approximate(_nan_where_it_raises(log_pdf), landmarks, _log_density_slack)
        return Fitted(odds_fit, floor, pdf_fit, family.atoms.times, family.atoms.chances)
