"""A function of all floats t >= 0, as polynomials in ln t that know their own error.

Pieces are halved in the order of the floats, so a jump is placed between two neighbouring ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from tvreliab.numeric.arrays import Array

TOLERANCE = 2e-8
_DEGREE = 10
_NODES = (1 - np.cos(np.linspace(0, np.pi, 3 * _DEGREE + 1))) / 2
_FORKS = 8  # so many halvings that mend neither half mean noise
_MOST = 100_000
_LARGEST = np.finfo(float).max


def _place(t: Array, start: Array, end: Array) -> Array:
    """From -1 at the `start` of a piece to 1 at its `end`."""
    x = np.log1p((t - start) / start) / np.log1p((end - start) / start)
    return np.where(end > start, 2 * x - 1, 0.0)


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
        """(3, times): the value, and how low and how high the true one may be."""
        k = np.searchsorted(self.starts, t, "right") - 1
        ends = np.append(np.nextafter(self.starts[1:], 0), _LARGEST)
        series, error, (low, high) = self.coefficients[k], self.errors[k], self.ranges[k].T
        with np.errstate(all="ignore"):
            value = chebyshev.chebval(_place(t, self.starts[k], ends[k]), series.T, tensor=False)
            value = np.where(series[:, 1:].any(axis=1), value, series[:, 0])
            low, high = np.fmax(value - 2 * error, low), np.fmin(value + 2 * error, high)
        return np.where(error > 0, [value, low, high], value)


def _fit(
    function: Callable[[Array], Array],
    slack: Callable[[Array], Array],
    start: Array,
    end: Array,
    rough: Array,
) -> tuple[Array, Array, Array]:
    start, end = start[:, None], end[:, None]
    t = (start + start * np.expm1(_NODES * np.log1p((end - start) / start))).clip(start, end)
    t = np.where(end > start, t, start)
    t[:, -1:] = end
    y = function(t.ravel()).reshape(t.shape)
    constant = (y == y[:, :1]).all(axis=1) | np.isnan(y).all(axis=1)
    smooth = np.isfinite(y).all(axis=1) & ~constant
    coefficients, errors = np.zeros((len(t), _DEGREE + 1)), np.where(constant, 0.0, np.inf)
    coefficients[:, 0] = np.fmin.reduce(y, axis=1)
    ranges = np.column_stack([y.min(axis=1), y.max(axis=1)])
    ranges[np.isnan(ranges[:, 0])] = -np.inf, np.inf
    if smooth.any():
        basis, own = chebyshev.chebvander(_place(t, start, end)[smooth], _DEGREE), y[smooth]
        series = np.linalg.pinv(basis, 1e-10) @ (own - own[:, :1])[..., None]
        series[:, 0] += own[:, :1]
        miss = np.abs((basis @ series)[..., 0] - own)
        # Where halving does not help, allow for the rounding of the argument. The median slope
        # leaves out a jump, which must not pass for steepness.
        steps = np.diff(t[smooth]) / np.spacing(t[smooth][:, 1:])
        slope = np.median(np.abs(np.diff(own)) / np.maximum(steps, 1), axis=1, keepdims=True)
        met = (miss <= TOLERANCE + slack(own) + 4 * slope * rough[smooth, None]).all(axis=1)
        coefficients[smooth], errors[smooth] = series[..., 0], np.where(met, 0, miss.max(axis=1))
    return coefficients, errors, ranges


def approximate(
    function: Callable[[Array], Array],
    landmarks: Array,
    slack: Callable[[Array], Array] = np.zeros_like,
) -> Pieces:
    """Fit to within `TOLERANCE + slack(value)`. Each of the `landmarks` starts a piece."""
    marks = np.concatenate([[0.0, 5e-324], 10.0 ** np.arange(-300, 301, 100), landmarks])
    low = np.unique(np.abs(marks[np.isfinite(marks)])).view(np.int64)
    high = np.append(low[1:] - 1, _LARGEST.view(np.int64))
    streak = forks = np.zeros(len(low), dtype=int)
    done: list[list[Array]] = []
    count = 0
    with np.errstate(all="ignore"):
        while len(low):
            coefficients, errors, ranges = _fit(
                function, slack, low.view(float), high.view(float), (streak > 1) | (forks > 3)
            )
            failed = errors > 0
            if done:
                both = failed & np.roll(failed, len(low) // 2)
                streak, forks = (streak + 1) * both, forks + both
            split = failed & (forks < _FORKS) & (count + 2 * len(low) < _MOST)
            done.append([x[~split] for x in (low.view(float), coefficients, errors, ranges)])
            count += int((~split).sum())
            low, high = low[split], high[split]
            streak, forks = np.tile(streak[split], 2), np.tile(forks[split], 2)
            middle = low + (high - low) // 2
            low, high = np.append(low, middle + 1), np.append(middle, high)
    columns = [np.concatenate(x) for x in zip(*done, strict=True)]
    order = np.argsort(columns[0])
    starts, coefficients, errors, ranges = (x[order] for x in columns)
    flat, level = ~coefficients[:, 1:].any(axis=1) & (errors == 0), coefficients[:, 0]
    same = (level[1:] == level[:-1]) | (np.isnan(level[1:]) & np.isnan(level[:-1]))
    new = np.append(True, ~(flat[1:] & flat[:-1] & same))
    return Pieces(starts[new], coefficients[new], errors[new], ranges[new])
