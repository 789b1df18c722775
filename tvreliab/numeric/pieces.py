"""A function of all floats t >= 0, as polynomials in ln t with an estimate of their error.

It lets `lifecycle/fitted.py` store a lifetime's functions as numbers. The error is measured at the
nodes of each piece, and is no bound. A monotone function can hide no step between those nodes. Any
other can hide a narrow peak, unless the caller marks its place.

Each piece is a Chebyshev series, fitted by least squares. A piece that misses the tolerance is
halved. Positive floats have the same order as their bits read as integers, and the halving is done
on those integers. So at most 63 halvings place a jump between two neighbouring floats.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from tvreliab.numeric.arrays import Array

Function = Callable[[Array], Array]

TOLERANCE = 2e-8  # absolute; the functions are logarithms, whose exponentials must hold to 1e-6
_DEGREE = 10  # a higher one needs fewer pieces where the function is smooth, but not at a jump
# Chebyshev's nodes on [0, 1]. There are about three for each coefficient, so that what the fit
# misses at the nodes measures its error.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 3 * _DEGREE + 1))) / 2
_RANK_CUTOFF = 1e-10  # a piece only a few floats wide repeats its nodes, and has a singular basis
_ROUNDING_UNITS = 4  # of the argument's last place, by which a function may be off

# A jump spoils only one half of a piece, and noise spoils both. So a halving that mends neither
# half is called futile, and each piece counts those among the halvings that led to it. One may just
# mean that the piece was too wide. Repeated ones suggest noise, and rounding is then allowed for.
_FUTILE_IN_A_ROW = 2
_FUTILE_IN_ALL = 4  # noise can also spare a half now and then, by chance
# Each futile halving doubles the unfinished pieces, so this limits them to 256 for each first one.
# The piece is then kept with its error. That also befalls a function with very many jumps.
_MOST_FUTILE = 8
_ERROR_MARGIN = 2  # between its nodes a fit may miss by more than at them
_MOST_PIECES = 100_000  # bounds the time and the size of a file

_LARGEST = np.finfo(float).max
# Zero is a piece of its own, having no logarithm. The powers of ten keep end / start finite.
_FIRST_STARTS = np.concatenate([[0.0, 5e-324], 10.0 ** np.arange(-300, 301, 100)])


def _position(t: Array, start: Array, end: Array) -> Array:
    """From -1 at the `start` of a piece to 1 at its `end`, linearly in ln t.

    Stored coefficients refer to this, so it is part of the file format and must not change.
    """
    fraction = np.log1p((t - start) / start) / np.log1p((end - start) / start)
    return np.where(end > start, 2 * fraction - 1, 0.0)


@dataclass(frozen=True)
class Pieces:
    """Each piece runs from one of the `starts` to the float before the next.

    A row of `coefficients` is a Chebyshev series. `errors` is zero where the fit was met; elsewhere
    it is the largest miss, and `ranges` has the least and the greatest value that was seen.
    """

    starts: Array
    coefficients: Array
    errors: Array
    ranges: Array

    def __call__(self, t: Array) -> Array:
        """(3, times) for t >= 0: the value, and how low and how high the true one may be."""
        piece = np.searchsorted(self.starts, t, "right") - 1
        ends = np.append(np.nextafter(self.starts[1:], 0), _LARGEST)
        series = self.coefficients[piece]
        error = self.errors[piece]
        least, greatest = self.ranges[piece].T
        with np.errstate(all="ignore"):
            position = _position(t, self.starts[piece], ends[piece])
            value = chebyshev.chebval(position, series.T, tensor=False)
            # A constant may be infinite, and its piece too wide to have a position.
            value = np.where(series[:, 1:].any(axis=1), value, series[:, 0])
            low = np.fmax(value - _ERROR_MARGIN * error, least)
            high = np.fmin(value + _ERROR_MARGIN * error, greatest)
        return np.where(error > 0, [value, low, high], value)


class _Fits(NamedTuple):
    """The fields of `Pieces`, for pieces in any order."""

    starts: Array
    coefficients: Array
    errors: Array
    ranges: Array

    def take(self, rows: Array) -> "_Fits":
        return _Fits(*(field[rows] for field in self))


def _nodes_between(start: Array, end: Array) -> Array:
    """(pieces, nodes), for `start` and `end` (pieces, 1)."""
    t = start + start * np.expm1(_NODES * np.log1p((end - start) / start))
    t = np.where(end > start, t.clip(start, end), start)
    t[:, -1:] = end
    return t


def _change_per_float(t: Array, values: Array) -> Array:
    """(pieces, 1): how much the function changes from one float to the next.

    The median leaves out a jump, which must not pass for steepness.
    """
    floats_between = np.diff(t) / np.spacing(t[:, 1:])
    return np.median(np.abs(np.diff(values)) / np.maximum(floats_between, 1), axis=1, keepdims=True)


def _fit(function: Function, slack: Function, starts: Array, ends: Array, noisy: Array) -> _Fits:
    """Fit each piece. For a `noisy` one, the tolerance allows for the rounding of t.

    A piece with both finite and other values gets an infinite error.
    """
    t = _nodes_between(starts[:, None], ends[:, None])
    values = function(t.ravel()).reshape(t.shape)
    constant = (values == values[:, :1]).all(axis=1) | np.isnan(values).all(axis=1)
    coefficients = np.zeros((len(t), _DEGREE + 1))
    # The value of a constant. For a piece that cannot be fitted, any value but NaN holds the place.
    coefficients[:, 0] = np.fmin.reduce(values, axis=1)
    errors = np.where(constant, 0.0, np.inf)
    ranges = np.column_stack([values.min(axis=1), values.max(axis=1)])
    ranges[np.isnan(ranges[:, 0])] = -np.inf, np.inf

    varying = np.isfinite(values).all(axis=1) & ~constant
    if varying.any():
        position = _position(t, starts[:, None], ends[:, None])
        basis = chebyshev.chebvander(position[varying], _DEGREE)
        values = values[varying]
        # Fitting the differences from the first value keeps the digits of a large constant.
        series = np.linalg.pinv(basis, _RANK_CUTOFF) @ (values - values[:, :1])[..., None]
        series[:, 0] += values[:, :1]
        miss = np.abs((basis @ series)[..., 0] - values)
        rounding = _ROUNDING_UNITS * _change_per_float(t[varying], values) * noisy[varying, None]
        met = (miss <= TOLERANCE + slack(values) + rounding).all(axis=1)
        coefficients[varying] = series[..., 0]
        errors[varying] = np.where(met, 0, miss.max(axis=1))
    return _Fits(starts, coefficients, errors, ranges)


def approximate(function: Function, landmarks: Array, slack: Function = np.zeros_like) -> Pieces:
    """Try to fit to within `TOLERANCE + slack(value)`; `Pieces.errors` shows where that failed.

    Each of the `landmarks` starts a piece. A narrow feature needs one, or no node may fall on it.
    """
    starts = np.concatenate([_FIRST_STARTS, landmarks])
    starts = np.unique(np.abs(starts[np.isfinite(starts)]))  # the bits of -0.0 would be negative
    # The first and the last float of each unfinished piece, as integers.
    first = starts.view(np.int64)
    last = np.append(first[1:] - 1, _LARGEST.view(np.int64))
    futile_in_a_row = np.zeros(len(first), dtype=int)
    futile_in_all = np.zeros(len(first), dtype=int)
    finished: list[_Fits] = []
    finished_count = 0
    with np.errstate(all="ignore"):
        while len(first):
            noisy = (futile_in_a_row >= _FUTILE_IN_A_ROW) | (futile_in_all >= _FUTILE_IN_ALL)
            fits = _fit(function, slack, first.view(float), last.view(float), noisy)
            missed = fits.errors > 0
            is_first_round = not finished
            if not is_first_round:  # the pieces are all the lower halves, and then all the upper
                lower_missed, upper_missed = np.split(missed, 2)
                futile = np.tile(lower_missed & upper_missed, 2)
                futile_in_a_row = np.where(futile, futile_in_a_row + 1, 0)
                futile_in_all = np.where(futile, futile_in_all + 1, futile_in_all)
            has_room = finished_count + 2 * len(first) < _MOST_PIECES
            halve = missed & (futile_in_all < _MOST_FUTILE) & has_room
            finished.append(fits.take(~halve))
            finished_count += int((~halve).sum())

            first, last = first[halve], last[halve]
            middle = first + (last - first) // 2
            first, last = np.append(first, middle + 1), np.append(middle, last)
            futile_in_a_row = np.tile(futile_in_a_row[halve], 2)
            futile_in_all = np.tile(futile_in_all[halve], 2)
    return _assembled(finished)


def _assembled(finished: list[_Fits]) -> Pieces:
    """The pieces in order, with neighbours that are the same constant made one."""
    fits = _Fits(*(np.concatenate(field) for field in zip(*finished, strict=True)))
    fits = fits.take(np.argsort(fits.starts))
    constant = ~fits.coefficients[:, 1:].any(axis=1) & (fits.errors == 0)
    level = fits.coefficients[:, 0]
    same_level = (level[1:] == level[:-1]) | (np.isnan(level[1:]) & np.isnan(level[:-1]))
    continues = constant[1:] & constant[:-1] & same_level
    return Pieces(*fits.take(np.append(True, ~continues)))
