"""Histories of a smooth Gaussian process, at any times.

In the phase theta, the integral of omega0 over time, the process has the correlation
exp(-theta^2 / 2). It is white noise on a lattice, smoothed by exp(-theta^2); with the spacing and
the reach used here, the covariance is right to 1e-4.
"""

from functools import lru_cache

import numpy as np

from tvreliab.numeric.arrays import Array, dot
from tvreliab.numeric.fast import normals
from tvreliab.paths.timing import Intensity, gather

_SPACING = 0.68
_REACH, _BLOCK = 10, 22
_HEIGHT = np.sqrt(_SPACING * np.sqrt(2 / np.pi))


def _stencil(phase: Array) -> tuple[Array, Array]:
    """The first lattice point that each phase sees, and the distance from it."""
    first = (phase / _SPACING).astype(int)
    return first, phase - (first - _REACH // 2 + 1) * _SPACING


def _kernel(phase: Array) -> tuple[Array, Array]:
    first, distance = _stencil(phase)
    steps = np.arange(_REACH)
    return first[:, None] + steps, _HEIGHT * np.exp(
        -np.square(distance[:, None] - _SPACING * steps)
    )


@lru_cache(maxsize=4)
def _blocks(phases: bytes) -> list[tuple[slice, slice, Array]]:
    """The banded matrix from the lattice to the rising phases, cut into dense blocks."""
    index, weights = _kernel(np.frombuffer(phases))
    starts = np.flatnonzero(np.diff(index[:, 0] // _BLOCK, prepend=-1))
    blocks = []
    for start, stop in zip(starts, [*starts[1:], len(index)], strict=True):
        own = index[start:stop] - index[start:stop].min()
        block = np.zeros((own.max() + 1, stop - start))
        block[own, np.arange(stop - start)[:, None]] = weights[start:stop]
        first = index[start:stop].min()
        blocks.append((slice(start, stop), slice(first, first + len(block)), block))
    return blocks


def gaussian_path(
    omega0: Intensity,
    times: Array,
    count: int,
    rng: np.random.Generator,
    through: tuple[Array, Array] | None = None,
) -> Array:
    """(count, k) standardised values at `times` (count or 1, k); kriged `through` (t, value)."""
    noise = normals(rng, (count, int(omega0.sums[:, -1].max() / _SPACING) + _REACH + 1))
    if through is not None:
        index, weights = _kernel(omega0.integral(through[0][:, None])[:, 0])
        at = np.arange(count)[:, None], index
        noise[at] += (
            weights * ((through[1] - dot(weights, noise[at])) / dot(weights, weights))[:, None]
        )
    phase = omega0.integral(times)
    if len(phase) == 1:
        values: Array = np.empty((count, phase.shape[1]))
        for points, lattice, block in _blocks(phase.tobytes()):
            np.matmul(noise[:, lattice], block, out=values[:, points])
        return values
    first, distance = _stencil(phase)
    # Neighbouring values of the kernel differ by a factor, which spares most of the exponentials.
    weight, factor = _HEIGHT * np.exp(-distance * distance), np.exp(2 * _SPACING * distance)
    values = np.zeros(phase.shape)
    for step in range(_REACH):
        values += weight * gather(noise, first + step)
        weight *= factor
        weight *= np.exp(-(2 * step + 1) * _SPACING**2)
    return values
