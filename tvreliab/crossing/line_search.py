"""Lines through the inner space, and the search for the intervals in which they fail.

A line is v(s) = offset + s * direction, with a unit direction and an offset at right angles to it.
So s is a standard normal variable, independent of the offset. lines.py says how they are drawn.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvreliab.crossing.inner import Rows
from tvreliab.graph.layout import Rates
from tvreliab.numeric.arrays import Array, chunks, dot, log_sum_exp
from tvreliab.numeric.normal import FAR, between, quantile_between
from tvreliab.numeric.roots import bracketed_roots

# g is evaluated at these distances from the design point, closest where the surface is expected.
# Each costs one evaluation on every line. An interval that lies between two of them is missed.
_SCAN_ABOUT_BETA = np.array([-1.8, -0.5, 0.1, 0.8, 2.5])
# The scan also takes in the origin, and the points so much further out than |beta| on both sides.
# Beyond them lies under 0.3% of Phi(-|beta|), and far less if beta is large.
_SCAN_BEYOND_BETA = 3
# The ends of an interval are found so closely because a weak load crosses only from a very thin
# layer at the surface.
_END_TOLERANCE = 1e-10
_NUMBERS_AT_ONCE = 2**19  # 4 MB for the distances from points to the design points


class Intervals(NamedTuple):
    """The intervals of s in which lines fail. Each field is (intervals,); ends may be infinite."""

    line: Array
    near: Array  # the end that is closer to s = 0
    far: Array
    gradient: Array  # |dg/ds| about the near end, from the scan

    @property
    def probability(self) -> Array:
        """The standard normal probability of each interval."""
        return between(np.minimum(self.near, self.far), np.maximum(self.near, self.far))

    def quantile(self, share: Array) -> Array:
        """The s that has `share` of an interval's probability between it and the near end."""
        side = np.where(self.near < self.far, 1.0, -1.0)
        return side * quantile_between(side * self.near, side * self.far, share)


@dataclass(frozen=True)
class Lines:
    """The lines of a batch of inner problems. Those of one row are parallel.

    The methods take one point for each entry of `line`, which is an array of indices of lines.
    """

    rows: Rows
    row: Array  # (lines,): the inner problem of each
    offset: Array  # (lines, inner size)
    direction: Array  # (rows, inner size)
    design_points: Array  # (rows, inner size): the origin, where that is failed

    def at(self, s: Array, line: Array) -> Array:
        """(N, inner size): the points v(s)."""
        return self.offset[line] + s[:, None] * self.direction[self.row[line]]

    def g(self, v: Array, line: Array, on: Array | None = None) -> Array:
        """The whole system's limit state, in each line's combination unless `on` is given."""
        rows, row = self.rows, self.row[line]
        on = rows.on[row] if on is None else on
        return rows.inner.problem.g(rows.full_u(v, row), rows.t[row], on)

    def rates(self, v: Array, line: Array) -> Rates:
        rows, row = self.rows, self.row[line]
        return rows.inner.problem.rates(rows.full_u(v, row), rows.t[row])

    def point_weight(self, v: Array, line: Array) -> Array:
        """(N,): the posterior's weight at each point, times the share of its line's branch.

        The lines of every branch of a combination cover the same space, so each failed point must
        be shared between them. With the design points c, branch b takes

            exp(-|v - c_b|^2) / sum over the combination's branches k of exp(-|v - c_k|^2).

        Any shares that add up to one are unbiased. These give a point to the nearest branch, whose
        lines sample it best.
        """
        inner = self.rows.inner
        weight = inner.weight(v)
        if inner.is_one_line:  # only one branch of each combination has a line
            return weight
        row, siblings = self.row[line], inner.siblings
        shared = np.flatnonzero(siblings.valid[self.rows.branch[row]].sum(axis=1) > 1)
        numbers_per_point = siblings.branches.shape[1] * max(v.shape[1], 1)
        for part in chunks(len(shared), _NUMBERS_AT_ONCE // numbers_per_point):
            i = shared[part]
            branch = self.rows.branch[row[i]]
            # The rows of one sample and time are consecutive, in the order of the branches.
            sibling_rows = (row[i] - branch)[:, None] + siblings.branches[branch]
            to_branch = self.design_points[row[i]] - v[i]
            to_siblings = self.design_points[sibling_rows] - v[i, None]
            log_terms = np.where(siblings.valid[branch], -dot(to_siblings, to_siblings), -np.inf)
            weight[i] *= np.exp(-dot(to_branch, to_branch) - log_sum_exp(log_terms))
        return weight

    def failed_intervals(self, beta: Array) -> Intervals:
        """Scan each line about its row's `beta` (rows,), and find where g changes sign.

        The state at the first and the last point of the scan is taken to last to infinity.
        """
        every_line = np.arange(len(self.row))
        scan = _scan_points(beta)[self.row]
        g = np.column_stack([self.g(self.at(s, every_line), every_line) for s in scan.T])
        failed = ~(g > 0)

        crossed, k = np.nonzero(failed[:, 1:] != failed[:, :-1])
        s_low, s_high = scan[crossed, k], scan[crossed, k + 1]
        g_low, g_high = g[crossed, k], g[crossed, k + 1]

        def g_in_bracket(s: Array, bracket: Array) -> Array:
            return self.g(self.at(s, crossed[bracket]), crossed[bracket])

        roots = bracketed_roots(g_in_bracket, s_low, s_high, g_low, g_high, atol=_END_TOLERANCE)

        # Column k of these tables is for an end that lies just before the scan's point k.
        ends, gradients = np.zeros((2, len(every_line), scan.shape[1] + 1))
        ends[:, 0] = -np.inf
        ends[:, -1] = np.inf
        ends[crossed, k + 1] = roots
        gradients[crossed, k + 1] = np.abs((g_high - g_low) / (s_high - s_low))

        change = np.diff(failed.astype(np.int8), prepend=0, append=0, axis=1)
        line, lower = np.nonzero(change > 0)
        _, upper = np.nonzero(change < 0)
        upper_is_nearer = np.abs(ends[line, upper]) < np.abs(ends[line, lower])
        near = np.where(upper_is_nearer, upper, lower)
        far = np.where(upper_is_nearer, lower, upper)
        return Intervals(line, ends[line, near], ends[line, far], gradients[line, near])


def _scan_points(beta: Array) -> Array:
    """(rows, points): the values of s at which g is evaluated, in rising order."""
    reach = np.abs(beta)[:, None] + _SCAN_BEYOND_BETA
    points = np.hstack([beta[:, None] + _SCAN_ABOUT_BETA, -reach, np.zeros_like(reach), reach])
    return np.sort(points, axis=1).clip(-FAR, FAR)
