"""Quicker forms of what sampling spends its time on: normal numbers, and their tails' functions."""

from collections.abc import Callable
from functools import cache
from math import prod

import numpy as np

from tvreliab.numeric.arrays import Array, chunks
from tvreliab.numeric.normal import LOG_ROOT_TAU, gumbel_quantile

_MANY = 1500  # values, from which the quick forms pay
_REACH, _CELLS = 9.0, 512  # the table covers |u| < _REACH, with so many cells in a unit
_BLOCK = 2**14


@cache
def keep_memory() -> None:
    """Make glibc reuse the memory of large arrays, and not ask the system for it each time.

    Its threshold for that rises to the largest block ever freed, up to 32 MB. This one is never
    touched, so it costs nothing. Page faults otherwise take most of the time of plain arithmetic.
    """
    np.empty(31 * 2**20, dtype=np.uint8)


def normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Standard normals by Box and Muller, twice as fast as NumPy's own.

    The radius has double precision, and reaches 8.5. The angle has single precision, whose sine
    and cosine NumPy vectorises.
    """
    count = prod(shape)
    if count < _MANY:
        return rng.standard_normal(shape)
    out = np.empty((2, (count + 1) // 2))
    for part in chunks(out.shape[1], _BLOCK):
        radius = np.sqrt(-2 * np.log(1 - rng.random(part.stop - part.start)))
        angle = rng.random(len(radius), dtype=np.float32) * np.float32(2 * np.pi)
        np.multiply(radius, np.cos(angle), out=out[0, part])
        np.multiply(radius, np.sin(angle), out=out[1, part])
    return out.reshape(-1)[:count].reshape(shape)


@cache
def _cubics() -> Array:
    """(4, cells): Hermite's cubic for the Gumbel quantile in each cell, right to 1e-13."""
    u = np.arange(-_REACH * _CELLS, _REACH * _CELLS + 2) / _CELLS
    x = gumbel_quantile(u)
    slope = np.exp(x + np.exp(-x) - 0.5 * u * u - LOG_ROOT_TAU) / _CELLS
    rise, left, right = np.diff(x), slope[:-1], slope[1:]
    return np.array([left + right - 2 * rise, 3 * rise - 2 * left - right, left, x[:-1]])


def tabulated(
    exact: Callable[[Array], Array], of_gumbel: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """`exact(u)`, which is `of_gumbel(gumbel_quantile(u))`, by the table for a large array."""

    def function(u: Array) -> Array:
        if np.size(u) < _MANY:
            return exact(u)
        inside = u.min() > -_REACH and u.max() < _REACH
        place = (u if inside else np.where(np.abs(u) < _REACH, u, 0.0)) * _CELLS + _REACH * _CELLS
        cell, table = place.astype(np.intp), _cubics()
        place -= cell
        x = table[0].take(cell)
        for row in table[1:]:
            x *= place
            x += row.take(cell)
        x = of_gumbel(x)
        if not inside:
            far = ~(np.abs(u) < _REACH)
            x[far] = exact(u[far])
        return x

    return function
