"""The smooth process with a Gaussian correlation: exp(-theta^2 / 2) at a lag of theta in phase.

The phase is the integral of omega0 over time. A history is white noise on a lattice in the phase,
smoothed by the kernel exp(-theta^2). That can be read at any time, with no interpolation.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, dot
from tvreliab.numeric.fast import normals
from tvreliab.processes.base import RATE, Declaration, Evaluated, Parameters, Smooth
from tvreliab.processes.history import Anchor, CheckPoints, History, Timeline, Values
from tvreliab.processes.rates import gather
from tvreliab.processes.rice import RiceMaxima

# The lattice's spacing in phase, and the number of its points that one value is made from. With
# these, the covariance is right to 1e-4.
_SPACING = 0.68
_REACH = 10
_HEIGHT = np.sqrt(_SPACING * np.sqrt(2 / np.pi))  # of the kernel, for a variance of one
# Lattice points that one dense product moves on by. More would multiply mostly by zeros, and
# fewer would make many small products.
_BLOCK = 22


class GaussianCorrelation(Smooth, RiceMaxima):
    title = "smooth process"

    @classmethod
    def describe(cls, declared: Declaration) -> tuple[str, Parameters]:
        omega0 = declared.parameters[RATE]
        return cls.title, {"omega0": omega0, "correlation time": np.sqrt(2) / omega0}

    def lingers(self, parameters: Evaluated, u: Array, t: float) -> bool:
        return False

    def history(
        self, timeline: Timeline, anchor: Anchor | None, rng: np.random.Generator
    ) -> History:
        omega0 = timeline.rate

        def read(points: CheckPoints) -> Values:
            lattice_points = int(omega0.sums[:, -1].max() / _SPACING) + _REACH + 1
            noise = normals(rng, (timeline.paths, lattice_points))
            if anchor is not None:
                _condition(noise, omega0.integral(anchor.t[:, None])[:, 0], anchor.u[:, 0])
            phase = omega0.integral(points.times)
            smoothed = _at_shared_phases if len(phase) == 1 else _at_separate_phases
            return Values([smoothed(noise, phase)], [])

        return History(read)


def _nearest_lattice(phase: Array) -> tuple[Array, Array]:
    """The first lattice point that each phase is made from, and the phase's distance from it.

    The lattice begins `_REACH / 2 - 1` points before phase zero.
    """
    first = (phase / _SPACING).astype(int)
    return first, phase - (first - _REACH // 2 + 1) * _SPACING


def _kernel(phase: Array) -> tuple[Array, Array]:
    """(k, reach) each: the lattice points that each `phase` (k,) is made from, and the weights."""
    first, distance = _nearest_lattice(phase)
    steps = np.arange(_REACH)
    weights = _HEIGHT * np.exp(-np.square(distance[:, None] - _SPACING * steps))
    return first[:, None] + steps, weights


def _condition(noise: Array, phase: Array, value: Array) -> None:
    """Change `noise` (paths, lattice) so that each path has its `value` at its `phase` (kriging).

    That value is w . noise. Adding w (value - w . noise) / (w . w) gives the exact conditional law.
    """
    lattice, weights = _kernel(phase)
    cells = np.arange(len(noise))[:, None], lattice
    shortfall = (value - dot(weights, noise[cells])) / dot(weights, weights)
    noise[cells] += weights * shortfall[:, None]


class _Block(NamedTuple):
    """A dense `matrix` that takes a stretch of the `lattice` to some `points`."""

    points: slice
    lattice: slice
    matrix: Array


@lru_cache(maxsize=4)  # every batch of a run asks for the same phases
def _blocks(phases: bytes) -> list[_Block]:
    """The banded matrix from the lattice to the rising phases, cut into dense blocks."""
    lattice, weights = _kernel(np.frombuffer(phases))
    starts = np.flatnonzero(np.diff(lattice[:, 0] // _BLOCK, prepend=-1))
    blocks = []
    for start, stop in zip(starts, [*starts[1:], len(lattice)], strict=True):
        first = lattice[start:stop].min()
        rows = lattice[start:stop] - first
        matrix = np.zeros((rows.max() + 1, stop - start))
        matrix[rows, np.arange(stop - start)[:, None]] = weights[start:stop]
        blocks.append(_Block(slice(start, stop), slice(first, first + len(matrix)), matrix))
    return blocks


def _at_shared_phases(noise: Array, phase: Array) -> Array:
    """(paths, k), where all paths are read at the same `phase` (1, k): by matrix products."""
    values: Array = np.empty((len(noise), phase.shape[1]))
    for block in _blocks(phase.tobytes()):
        np.matmul(noise[:, block.lattice], block.matrix, out=values[:, block.points])
    return values


def _at_separate_phases(noise: Array, phase: Array) -> Array:
    """(paths, k), where each path has its own `phase` (paths, k).

    At the distance d, the weight of point j + 1 is that of point j times
    exp(2 spacing d - (2 j + 1) spacing^2). That spares all but two of the exponentials.
    """
    first, distance = _nearest_lattice(phase)
    weight = _HEIGHT * np.exp(-distance * distance)
    factor = np.exp(2 * _SPACING * distance)
    values = np.zeros(phase.shape)
    for step in range(_REACH):
        values += weight * gather(noise, first + step)
        weight *= factor
        weight *= np.exp(-(2 * step + 1) * _SPACING**2)
    return values
