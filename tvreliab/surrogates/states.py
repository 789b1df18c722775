"""States at which a limit state is evaluated, and the usual scatter of its margins."""

from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array

_SPREAD_SAMPLES = 200  # they give the spread to about a tenth, which is enough for a scale
_SIGMA_LEVELS = (0.16, 0.84)  # one standard deviation to either side of a normal's median


class TimedStates(NamedTuple):
    """N states: `u` (N, size) in normal space, times `t` (N,), and the loads `on` (N, switches).

    They are in the order of the arguments of `Problem.margins`.
    """

    u: Array
    t: Array
    on: Array

    @property
    def length(self) -> int:
        return len(self.u)

    def take(self, rows: Array | slice) -> "TimedStates":
        return TimedStates(self.u[rows], self.t[rows], self.on[rows])

    def at_time(self, t: float) -> "TimedStates":
        return self._replace(t=np.full(self.length, float(t)))


def concatenated(*parts: TimedStates) -> TimedStates:
    return TimedStates(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def usual_spread(problem: Problem, t: float) -> Array:
    """(modes,): about two standard deviations of each margin, whatever its outliers."""
    u = np.random.default_rng(0).standard_normal((_SPREAD_SAMPLES, problem.size))
    margins = np.nan_to_num(problem.margins(u, t, problem.each_on))
    low, high = np.quantile(margins, _SIGMA_LEVELS, axis=0)
    return np.asarray(high - low)
