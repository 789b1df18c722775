"""Quicker forms of what sampling spends its time on: normal numbers, and their tails' functions."""

from collections.abc import Callable
from functools import cache
from math import prod

import numpy as np

from tvreliab.numeric.arrays import Array, chunks
from tvreliab.numeric.normal import LOG_ROOT_TAU, gumbel_quantile

_LARGE_ARRAY = 1500  # values, from which the quick forms repay their extra calls of NumPy
_TABLE_REACH = 9.0  # the table covers |u| below this, which holds every value of `normals`
_CELLS_IN_A_UNIT = 512  # of u; a cubic is then right to 1e-13
_CACHE_BLOCK = 2**14  # pairs of normals at once, whose temporaries stay in the processor's cache
_LARGEST_REUSED_BYTES = 31 * 2**20  # just under glibc's limit of 32 MB


@cache
def keep_memory() -> None:
    """Make glibc reuse the memory of large arrays, and not ask the system for it each time.

    Its threshold for that rises to the largest block ever freed, up to 32 MB. This one is never
    touched, so it costs nothing. Page faults otherwise take most of the time of plain arithmetic.
    """
    np.empty(_LARGEST_REUSED_BYTES, dtype=np.uint8)


def normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Standard normals by Box and Muller, twice as fast as NumPy's own.

    A pair is sqrt(-2 ln U) (cos 2 pi V, sin 2 pi V) for uniform U and V. The radius has double
    precision, and reaches 8.5. The angle has single precision, whose sine and cosine NumPy
    vectorises.
    """
    count = prod(shape)
    if count < _LARGE_ARRAY:
        return rng.standard_normal(shape)
    pairs = np.empty((2, (count + 1) // 2))
    for block in chunks(pairs.shape[1], _CACHE_BLOCK):
        radius = np.sqrt(-2 * np.log(1 - rng.random(block.stop - block.start)))
        angle = rng.random(len(radius), dtype=np.float32) * np.float32(2 * np.pi)
        np.multiply(radius, np.cos(angle), out=pairs[0, block])
        np.multiply(radius, np.sin(angle), out=pairs[1, block])
    return pairs.reshape(-1)[:count].reshape(shape)


@cache
def _gumbel_cubics() -> Array:
    """(4, cells): Hermite's cubic for the Gumbel quantile in each cell, highest power first.

    Its argument runs from 0 to 1 across the cell.
    """
    cells_each_side = _TABLE_REACH * _CELLS_IN_A_UNIT
    u = np.arange(-cells_each_side, cells_each_side + 2) / _CELLS_IN_A_UNIT
    x = gumbel_quantile(u)
    # dx / du is the normal density over Gumbel's.
    derivative = np.exp(x + np.exp(-x) - 0.5 * u * u - LOG_ROOT_TAU) / _CELLS_IN_A_UNIT
    rise = np.diff(x)
    left, right = derivative[:-1], derivative[1:]
    return np.array([left + right - 2 * rise, 3 * rise - 2 * left - right, left, x[:-1]])


def _gumbel_from_table(u: Array) -> Array:
    """`gumbel_quantile(u)` for u within the table's reach, by Horner's rule and in place."""
    position = u * _CELLS_IN_A_UNIT + _TABLE_REACH * _CELLS_IN_A_UNIT
    cell = position.astype(np.intp)
    position -= cell
    cubics = _gumbel_cubics()
    x = cubics[0].take(cell)
    for coefficients in cubics[1:]:
        x *= position
        x += coefficients.take(cell)
    return x


def tabulated(
    exact: Callable[[Array], Array], of_gumbel: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """`exact(u)`, which is `of_gumbel(gumbel_quantile(u))`, by the table for a large array."""

    def function(u: Array) -> Array:
        if np.size(u) < _LARGE_ARRAY:
            return exact(u)
        if u.min() > -_TABLE_REACH and u.max() < _TABLE_REACH:
            return of_gumbel(_gumbel_from_table(u))
        inside = np.abs(u) < _TABLE_REACH  # NaN is outside
        values = of_gumbel(_gumbel_from_table(np.where(inside, u, 0.0)))
        values[~inside] = exact(u[~inside])
        return values

    return function
