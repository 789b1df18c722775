"""The random numbers of the inner lines.

They belong to a sample and a branch, and are the same at every time. So the results are smooth in
time, and a further time node can be judged without fresh noise.
"""

import numpy as np

from tvreliab.crossing.inner import Rows
from tvreliab.numeric.arrays import Array

# Uniform numbers keep this far from 0 and 1, so that their normal quantiles are finite (within 7).
_EDGE = 1e-12


class Noise:
    """Random numbers for the `draws` lines of each sample and branch.

    The draws form two independent halves, each a Latin hypercube. Comparing the halves shows the
    bias that noise causes in a non-linear function of the results. Where there are many branches,
    a half is drawn only with the probability `InnerProblems.line_chances`.
    """

    def __init__(self, rows: Rows, draws: int, seed: int) -> None:
        self.draws = draws
        self._per_half = draws // 2
        self._rng = np.random.default_rng(seed)
        self._rows = rows
        samples, _, branches = rows.shape
        # Both are (samples, branches, halves). The second numbers the halves that are drawn.
        self._is_drawn = self._rng.random((samples, branches, 2)) < rows.inner.line_chances[:, None]
        self._number = np.cumsum(self._is_drawn).reshape(self._is_drawn.shape) - 1

    @property
    def needed_rows(self) -> Array:
        """The rows whose design point is needed: for their own lines, or for a sibling's."""
        inner = self._rows.inner
        drawn_halves = inner.by_combination(self._is_drawn.sum(axis=2))
        is_needed = drawn_halves[:, inner.combination_index] > 0
        return np.flatnonzero(is_needed[self._rows.sample, self._rows.branch])

    def lines(self) -> tuple[Array, Array]:
        """The row of each line, and its number among that row's draws."""
        is_drawn = self._is_drawn[self._rows.sample, self._rows.branch]
        row, draw = np.nonzero(np.repeat(is_drawn, self._per_half, axis=1))
        return row, draw

    def half_of(self, draw: Array) -> Array:
        """0 or 1 for each draw."""
        return draw // self._per_half

    def uniform(self, row: Array, draw: Array, width: int = 1) -> Array:
        """(len(row), width): uniform numbers for these lines, fresh at each call."""
        shape = (width, int(self._is_drawn.sum()), self._per_half)
        strata = self._rng.random(shape).argsort(axis=-1)
        table = ((strata + self._rng.random(shape)) / self._per_half).clip(_EDGE, 1 - _EDGE)
        half, within_half = np.divmod(draw, self._per_half)
        number = self._number[self._rows.sample[row], self._rows.branch[row], half]
        return table[:, number, within_half].T
