"""The random numbers of the inner lines. They are the same at every time, so results are smooth."""

import numpy as np

from tvreliab.crossing.inner import Rows
from tvreliab.numeric.arrays import Array


class Noise:
    """The `draws` of each sample and branch form two independent, stratified halves.

    Where there are many branches, a half is drawn only with the probability `Inner.keep`.
    """

    def __init__(self, rows: Rows, draws: int, seed: int) -> None:
        self._rng, self._rows, self._half = np.random.default_rng(seed), rows, draws // 2
        samples, _, branches = rows.shape
        self._kept = self._rng.random((samples, branches, 2)) < rows.inner.keep[:, None]
        self._place = np.cumsum(self._kept).reshape(self._kept.shape) - 1

    @property
    def needed(self) -> Array:
        """The rows whose design point is needed: for their own lines, or for a sibling's."""
        inner = self._rows.inner
        wanted = inner.by_combination(self._kept.sum(axis=2))[:, inner.group] > 0
        return np.flatnonzero(wanted[self._rows.sample, self._rows.branch])

    def lines(self) -> tuple[Array, Array]:
        """The row and the draw of each line."""
        kept = self._kept[self._rows.sample, self._rows.branch]
        row, draw = np.nonzero(np.repeat(kept, self._half, axis=1))
        return row, draw

    def uniform(self, row: Array, draw: Array, width: int = 1) -> Array:
        """(len(row), width) fresh numbers."""
        shape = (width, int(self._kept.sum()), self._half)
        strata = self._rng.random(shape).argsort(axis=-1)
        table = ((strata + self._rng.random(shape)) / self._half).clip(1e-12, 1 - 1e-12)
        half, index = np.divmod(draw, self._half)
        return table[:, self._place[self._rows.sample[row], self._rows.branch[row], half], index].T
