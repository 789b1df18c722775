"""Many scalar roots at once."""

from collections.abc import Callable

import numpy as np

from tvreliab.numeric.arrays import Array

RowFunction = Callable[[Array, Array], Array]  # (x, rows) -> f at x for those rows

_MOST_ITERATIONS = 200  # only a safeguard: bisection alone gains 60 digits in so many
# A trial at an end of its bracket would teach nothing. The first, from a mere secant, keeps this
# fraction of the bracket from both ends, and later ones keep the smaller fraction from the far end.
_FIRST_CLEARANCE = 0.02
_CLEARANCE = 1e-9

# `increasing_roots` writes x = sign(y) exp(|y| - _LOG_RANGE). With |y| up to twice that, x covers
# nearly all floats of both signs.
_LOG_RANGE = 700.0
_LOG_HALVINGS = 14  # these leave a bracket of 2800 / 2^14 in y, which is 19% in x
_FULL_PRECISION = 4e-16  # two units of a float's last place
_AS_GOOD_AS_ZERO = 1e-305  # just under exp(-_LOG_RANGE)


def bracketed_roots(
    f: RowFunction, a: Array, b: Array, fa: Array, fb: Array, *, atol: float, rtol: float = 0.0
) -> Array:
    """Where `f > 0` changes between `a` and `b`, for each row (Chandrupatla 1997).

    `fa` and `fb` are f at those ends, and all four are (N,). Throughout, a is the newest point, b
    is the other end of the bracket, and c is the point just dropped. The next trial comes from
    inverse quadratic interpolation through the three where that is monotone, and else by bisection.

    `f` may jump, and NaN counts as not positive. SciPy's `find_root` gives up on NaN, and costs
    more per iteration than the limit states it would be called on here.
    """
    roots = np.empty(len(a))
    rows = np.arange(len(a))
    secant = fa / (fa - fb)
    secant_inside = np.clip(secant, _FIRST_CLEARANCE, 1 - _FIRST_CLEARANCE)
    fraction = np.where(np.isfinite(secant), secant_inside, 0.5)  # of the way from a to b
    for _ in range(_MOST_ITERATIONS):
        if not len(rows):
            break
        x = a + fraction * (b - a)
        fx = f(x, rows)
        on_side_of_a = (fx > 0) == (fa > 0)
        c, fc = np.where(on_side_of_a, a, b), np.where(on_side_of_a, fa, fb)
        b, fb = np.where(on_side_of_a, b, a), np.where(on_side_of_a, fb, fa)
        a, fa = x, fx

        xi = (a - b) / (c - b)
        phi = (fa - fb) / (fc - fb)
        monotone = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
        interpolated = fa / (fb - fa) * (fc / (fb - fc))
        interpolated += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
        fraction = np.where(monotone, interpolated, 0.5)

        step = fraction * (b - a)
        roots[rows] = a + step
        unfinished = np.abs(step) > atol + rtol * np.abs(a)
        fraction = np.minimum(fraction, 1 - _CLEARANCE)
        rows, a, b, fa, fb, fraction = (v[unfinished] for v in (rows, a, b, fa, fb, fraction))
    return roots


def increasing_roots(f: RowFunction, count: int) -> Array:
    """The root of an increasing `f` anywhere among the floats, for each of `count` rows.

    Bisection on a log scale finds the sign and the size, and `bracketed_roots` the digits.
    """
    rows = np.arange(count)

    def x_of(y: Array) -> Array:
        return np.sign(y) * np.exp(np.abs(y) - _LOG_RANGE)

    low, high = np.full(count, -2 * _LOG_RANGE), np.full(count, 2 * _LOG_RANGE)
    for _ in range(_LOG_HALVINGS):
        middle = 0.5 * (low + high)
        above = f(x_of(middle), rows) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    a, b = x_of(low), x_of(high)
    fa, fb = f(a, rows), f(b, rows)
    roots = bracketed_roots(f, a, b, fa, fb, atol=_AS_GOOD_AS_ZERO, rtol=_FULL_PRECISION)
    return np.where(np.isnan(fa) & np.isnan(fb), np.nan, roots)
