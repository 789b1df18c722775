"""A rough reliability index of every way to fail at many times, without any design point.

Each mode's margin is evaluated at the median of u, and at a few corners of the cube [-1, 1]^size.
The root mean square of its changes stands for its standard deviation, and the index is the median
margin over that. This is the mean-value second-moment index, which is exact for a linear g.

The ways to fail include those that hide inside g, behind a minimum or a switch. They follow the
model's own modes in every array.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, dot
from tvreliab.period.knots import margin_in_time

# The scan evaluates g at every corner at every time. It has fewer of both where g is costly, and
# fewer corners where the modes are many. Fewer times can miss a briefer stage, and fewer corners
# give a noisier index.
_CORNERS, _FEW_CORNERS = 32, 8
_MOST_TIMES, _MOST_COSTLY_TIMES, _LEAST_TIMES = 4000, 1000, 128
_MANY_MODES = 256
_MOST_MARGINS = 2**22  # in the table of corners, times and modes: 32 MB
_LEAST_INDEX = -10.0  # failure is certain there; it keeps an index without scatter finite


class RoughIndices(NamedTuple):
    """The `indices` (times, modes) at some `times`; infinite where a mode cannot fail.

    `directions` (times, modes, corners) are the margin's changes at the corners, as unit vectors.
    The scalar product of two is about the correlation of those two margins.
    """

    times: Array
    indices: Array
    directions: Array


def _corners(size: int, most: int) -> Array:
    """(corners, size): rows of signs, on which a linear g scatters as it does on normal samples.

    A Hadamard matrix has orthogonal columns, which makes that exact. It needs a power of two of
    rows, and at least `size`. With too many variables for that, the signs are random.
    """
    power_of_two = 1 << max(size - 1, 1).bit_length()
    count = min(power_of_two, most)
    if size <= count:
        return np.asarray(hadamard(count)[:, :size], dtype=float)
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, size))


def _scanned(
    problem: Problem, times_for: Callable[[int], Array], declared_modes: int
) -> RoughIndices:
    """For a problem whose modes after the first `declared_modes` were hidden inside g."""
    modes, compiled = len(problem.layout.modes), problem.compiled
    # A g with wide arrays inside it cannot take all the times in one batch of rows.
    costly = compiled.rows < _MOST_TIMES or bool(compiled.externals)
    corners = _corners(problem.size, _FEW_CORNERS if costly or modes > _MANY_MODES else _CORNERS)
    most_times = _MOST_COSTLY_TIMES if costly else _MOST_TIMES
    affordable_times = _MOST_MARGINS // (modes * len(corners))
    times = times_for(int(np.clip(affordable_times, _LEAST_TIMES, most_times)))

    median = margin_in_time(problem, np.zeros(problem.size), problem.each_on, times)
    at_corners = np.array([margin_in_time(problem, u, problem.each_on, times) for u in corners])
    changes = at_corners - median
    changes = np.where(np.isfinite(changes), changes, 0.0)

    # Dividing by the largest change first lets g have any scale without overflow.
    largest = np.abs(changes).max(axis=0)
    directions = np.moveaxis(changes / np.where(largest > 0, largest, 1.0), 0, -1)
    length = np.sqrt(dot(directions, directions))  # at least one, unless nothing changes
    directions /= np.maximum(length, 1.0)[..., None]

    indices = median / (largest * length) * np.sqrt(len(corners))
    hidden = indices[:, declared_modes:]
    hidden[hidden <= 0] = np.inf  # a condition that holds already leads nowhere new
    indices = np.where(np.isnan(indices), np.inf, np.maximum(indices, _LEAST_INDEX))
    return RoughIndices(times, indices, directions)


def rough_indices(problem: Problem, times_for: Callable[[int], Array]) -> RoughIndices:
    """At the times `times_for(count)`, for as large a count as the model's size allows."""
    declared_modes = len(problem.layout.modes)
    with problem.branching() as with_hidden_modes:
        if with_hidden_modes is not None:
            return _scanned(with_hidden_modes, times_for, declared_modes)
    # There are no hidden modes, or the model refused to have one forced.
    return _scanned(problem, times_for, declared_modes)
