"""Many scalar roots at once."""

from collections.abc import Callable

import numpy as np

from tvreliab.numeric.arrays import Array

RowFunction = Callable[[Array, Array], Array]  # (x, rows) -> f at x for those rows


def bracketed_roots(
    f: RowFunction, a: Array, b: Array, fa: Array, fb: Array, *, atol: float, rtol: float = 0.0
) -> Array:
    """Where `f > 0` changes between `a` and `b`, for each row (Chandrupatla 1997).

    `f` may jump, and NaN counts as not positive. SciPy's `find_root` gives up on NaN, and costs
    more per iteration than the limit states it would be called on here.
    """
    root = np.empty(len(a))
    rows = np.arange(len(a))
    step = fa / (fa - fb)
    step = np.where(np.isfinite(step), np.clip(step, 0.02, 0.98), 0.5)
    for _ in range(200):
        if not len(rows):
            break
        x = a + step * (b - a)
        fx = f(x, rows)
        same = (fx > 0) == (fa > 0)
        c, fc = np.where(same, a, b), np.where(same, fa, fb)
        b, fb = np.where(same, b, a), np.where(same, fb, fa)
        a, fa = x, fx
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        smooth = (phi * phi < xi) & ((1 - phi) ** 2 < 1 - xi)
        parabola = fa / (fb - fa) * (fc / (fb - fc))
        parabola += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
        step = np.where(smooth, parabola, 0.5)
        root[rows] = a + step * (b - a)
        go = np.abs(step * (b - a)) > atol + rtol * np.abs(a)
        step = np.minimum(step, 1 - 1e-9)
        rows, a, b, fa, fb, step = (v[go] for v in (rows, a, b, fa, fb, step))
    return root


def increasing_roots(f: RowFunction, count: int) -> Array:
    """The root of an increasing `f` anywhere among the floats, for each of `count` rows."""
    rows = np.arange(count)

    def place(y: Array) -> Array:
        return np.sign(y) * np.exp(np.abs(y) - 700.0)

    low, high = np.full(count, -1400.0), np.full(count, 1400.0)
    for _ in range(14):  # halving on a log scale finds the sign and the size
        middle = 0.5 * (low + high)
        above = f(place(middle), rows) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    a, b = place(low), place(high)
    fa, fb = f(a, rows), f(b, rows)
    root = bracketed_roots(f, a, b, fa, fb, atol=1e-305, rtol=4e-16)
    return np.where(np.isnan(fa) & np.isnan(fb), np.nan, root)
