"""The radial basis functions of the surrogate and the classifier, and their distance."""

import numpy as np

from tvreliab.numeric.arrays import Array, dot

CUBIC = 0.0  # as a width, it selects the cubic kernel, which has none
_LEAST_EFFECT = 0.15  # of the largest; it keeps a column that has no linear effect from being lost


def kernel(a: Array, b: Array, width: float) -> Array:
    """(len(a), len(b)): exp(-d^2 / (2 width^2)), or d^3 if `CUBIC`, at the rows' distances d."""
    squares = a @ (-2 * b.T)
    squares += dot(a, a)[:, None]
    squares += dot(b, b)
    if width == CUBIC:
        return np.sqrt(np.abs(squares)) * squares  # rounding can make a square slightly negative
    return np.exp(squares / (-2 * width**2))


def stretch_for(effects: Array) -> Array:
    """(columns,): factors that make distances count for more along the columns that matter more.

    `effects` are the magnitudes of the linear coefficients of standardised columns. The factors
    have unit length, so that distances are of the order of one in any number of columns.
    """
    stretch = np.sqrt(_LEAST_EFFECT + effects / (effects.max(initial=0.0) or 1.0))
    return np.asarray(stretch / (np.linalg.norm(stretch) or 1.0))
