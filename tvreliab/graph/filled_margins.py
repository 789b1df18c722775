"""The part of a `Problem` that fills in g at instants where its formula is 0 / 0 or 0 * inf.

Formulas of ageing are often singular at the start of a life: the depth of chloride ingress divides
by sqrt(t), for one. A NaN counts as a failure, so it must not be left in where g has a limit. Such
a point is evaluated at a *moment* just beside the instant instead, which `singular_instants.py`
chooses.

Nothing here but `_may_be_singular` runs unless a NaN has come up.
"""

import numpy as np

from tvreliab.graph.bound_model import BoundModel, Times
from tvreliab.graph.compiled import Compiled
from tvreliab.graph.program import DataValues
from tvreliab.graph.singular_instants import Known, Limits, beside
from tvreliab.numeric.arrays import Array, chunks


class FilledMargins(BoundModel):
    """It replaces each NaN among the margins by its limit in time, if it has one."""

    def __init__(self, compiled: Compiled, data: DataValues) -> None:
        super().__init__(compiled, data)
        self._known_moments: Known = {}

    def regular_times(self, u: Array, t: Times, on: Array) -> Array:
        """(N,): `t`, or a moment beside it wherever g is NaN at that instant only."""
        t, on = self._per_row(u, t, on)
        times = np.array(t, dtype=float)
        if "t" in self.layout.g_sources:
            margins = self._margins_as_written(u, t, on)
            rows = np.flatnonzero(np.isnan(margins).any(axis=1))
            times[rows] = self._moments(u[rows], t[rows], on[rows], margins[rows])
        return times

    def _may_be_singular(self, values: Array) -> bool:
        """Whether some of g's `values` are NaN, which may be so for one instant only."""
        # The minimum is NaN if any value is, and it needs no temporary array.
        return "t" in self.layout.g_sources and bool(np.isnan(values.min(initial=0.0)))

    def _moment_after(self, t: float) -> float:
        return float(beside(np.asarray(self.origin + t, dtype=float))) - self.origin

    def _moments(self, u: Array, t: Array, on: Array, margins: Array) -> Array:
        """(N,): when to evaluate each point whose `margins` hold a NaN; `t` if it has no limit.

        The moments are sought on the model's clock, because that is where time is rounded.
        """

        def as_written(u: Array, clock_time: Array, on: Array) -> Array:
            return self._margins_as_written(u, clock_time - self.origin, on)

        limits = Limits(as_written, self.size, self.each_on, self._known_moments)
        instants = self.origin + np.asarray(t, dtype=float)
        moments = limits.moments(u, instants, on, np.isnan(margins))
        return np.where(moments == instants, t, moments - self.origin)

    def _with_limits(self, u: Array, t: Array, on: Array, margins: Array) -> Array:
        """A copy of `margins` (N, modes), with each NaN replaced by its limit if it has one."""
        moments = self._moments(u, t, on, margins)
        rows = np.flatnonzero(moments != t)
        limits = self._margins_as_written(u[rows], moments[rows], on[rows])
        filled = margins.copy()
        filled[rows] = np.where(np.isnan(margins[rows]), limits, margins[rows])
        return filled

    def _fill_histories(
        self, margins: Array, r: Array, moving: list[Array], t: Array, on: list[Array]
    ) -> None:
        """The same in place, for the result and the arguments of `Problem.histories`."""
        shape = margins.shape[:2]
        paths, times = np.nonzero(np.isnan(margins).any(axis=2))
        r = np.broadcast_to(r, (len(margins), r.shape[1]))
        for chunk in chunks(len(paths), self._chunk_rows):
            points = (paths[chunk], times[chunk])
            u = np.hstack([r[paths[chunk]], _at_check_points(moving, shape, points)])
            instants = np.broadcast_to(t, shape)[points]
            switches = _at_check_points(on, shape, points).astype(bool)
            margins[points] = self._with_limits(u, instants, switches, margins[points])


def _at_check_points(
    columns: list[Array], shape: tuple[int, ...], points: tuple[Array, Array]
) -> Array:
    """(N, len(columns)): each column of some histories of this `shape`, at N (path, time) pairs."""
    values = [np.broadcast_to(column, shape)[points] for column in columns]
    return np.reshape(values, (len(columns), len(points[0]))).T
