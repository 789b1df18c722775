"""Count the failed check points of histories, and measure what their grid misses.

A grid of step h misses the excursions that fall between its points, and that loss grows as h^2.
Each history is therefore judged a second time, on every second point of the grid. If the grid
misses c h^2, the coarser one misses 4 c h^2, and the two differ by 3 c h^2. So a third of what
halving loses is what the grid itself has missed. Adding it is Richardson's extrapolation.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array
from tvreliab.paths.histories import Histories
from tvreliab.paths.plan import ESSENTIAL

# A coarser grid keeps one point in so many. The first gives the extrapolation. With all of them,
# one pilot on a fine grid shows how coarse a grid would do.
STRIDES = 2 ** np.arange(1, 7)
LOST = "lost"  # the key in a tally's sums for what halving the grid loses


def grid_correction(lost: Array | float) -> Array:
    """What the grid has missed, from what a grid of half as many points has `lost` beside it."""
    return np.asarray(lost / 3)


class Counts(NamedTuple):
    """What some histories show of one step of time each."""

    failed: Array  # (paths,): M, the failed check points within the step, each with its emphasis
    first: Array  # (paths,): whether the history's first failure of all is among them
    lost: Array  # (paths, strides): `first`, less its mean over the coarser grids of each stride


class _FailedPoints(NamedTuple):
    """Some failed check points of so many `paths`: each one's `path`, and its `mark`."""

    paths: int
    path: Array
    mark: Array

    def where(self, chosen: Array) -> "_FailedPoints":
        return _FailedPoints(self.paths, self.path[chosen], self.mark[chosen])

    def in_each_path(self) -> Array:
        """(paths,): whether it has one."""
        return np.bincount(self.path, minlength=self.paths) > 0

    def on_coarser_grids(self, stride: int) -> Array:
        """(paths, stride): whether it has one on each grid that keeps one point in `stride`."""
        on_every_grid = self.where(self.mark == ESSENTIAL).in_each_path()
        undecided = self.where(~on_every_grid[self.path])
        offset = undecided.mark & (stride - 1)  # the same as % stride, and quicker
        hits = np.bincount(undecided.path * stride + offset, minlength=self.paths * stride)
        return np.asarray((hits.reshape(self.paths, stride) > 0) | on_every_grid[:, None])


def counts(
    paths: Histories,
    rows: Array,
    opens: Array | None = None,
    strides: Array = STRIDES[:1],
    emphasis: dict[int, float] | None = None,
) -> Counts:
    """For the histories `rows`, whose steps hold the check points after the times `opens`.

    Without `opens`, the step is the whole history. A check point at which `paths.columns[k]` takes
    a new value counts `emphasis[k]` times.
    """
    # Failed check points are few, so the work is done on a list of them.
    path, point = np.divmod(np.flatnonzero(paths.failed[rows]), paths.failed.shape[1])
    flat_index = rows[path] * paths.times.shape[1] + point if len(paths.times) > 1 else point
    failures = _FailedPoints(len(rows), path, paths.marks.take(flat_index))
    is_earlier = np.zeros(len(path), dtype=bool)
    if opens is not None:
        is_earlier = paths.times.take(flat_index) <= opens[path]
    earlier, within = failures.where(is_earlier), failures.where(~is_earlier)

    counts_as = np.where(is_earlier, 0.0, 1.0)
    for k, factor in (emphasis or {}).items():
        values = paths.columns[k]
        renewed = values[rows[path], point] != values[rows[path], np.maximum(point - 1, 0)]
        counts_as[renewed] *= factor
    failed = np.bincount(path, counts_as, len(rows))
    first = (failed > 0) & ~earlier.in_each_path()

    lost = np.zeros((len(rows), len(strides)))
    if (failures.mark != ESSENTIAL).any():
        for k, stride in enumerate(strides):
            first_if_coarser = within.on_coarser_grids(stride) & ~earlier.on_coarser_grids(stride)
            lost[:, k] = first - first_if_coarser.mean(axis=1)
    return Counts(failed, first, lost)
