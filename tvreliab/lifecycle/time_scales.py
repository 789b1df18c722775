"""The ages at which a model changes, which set the stages in which its life is followed.

Nothing tells beforehand whether a model ages over hours or over centuries. So beta and the loads'
rates are looked at over twenty orders of magnitude of the age, with the state held at the design
points of time zero. The equally spaced scans of `period/` cannot do that: they need a period.
"""

from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array
from tvreliab.period.knots import beta_in_time, probe_offset, rate_signals
from tvreliab.period.scan import last_change
from tvreliab.period.search import search_period

MOST_STAGES = 40  # each at least doubles the age, so they span twelve orders of magnitude
# The surviving share above which a life that could not be followed further warns. Fewer than that
# move the cdf by much less than its error.
WORTH_A_WARNING = 1e-3

# log2 of the ages that are looked at: 1e-9 to 4e13, enough for any unit of time. The step is not a
# simple fraction, so that no cycle is met in the same phase every time.
_OCTAVES = np.arange(-30, 45, 0.0617)
_BRANCHES = 4  # the leading design points that are followed
# Changes of beta or of a log rate. At a beta of 4, the first changes pf fivefold, the second by 9%.
_CLEAR_CHANGE, _NO_CHANGE = 0.4, 0.02
# Where only a remote way to fail changes, the first stage ends four doublings before it has
# settled, or before this many years: a way to fail may creep nearer for ever.
_STAGES_TO_SETTLE, _LONGEST_SERVICE = 4, 256


def _largest_changes(problem: Problem) -> Array:
    """At each of `_OCTAVES`: how far beta or a log rate has ever moved since time zero."""
    branches = search_period(problem, 0.0, 0.0).branches
    times = np.append(0.0, 2**_OCTAVES)
    shift = probe_offset(problem.size)
    betas = [
        beta_in_time(branch, times, offset)
        for branch in branches[:_BRANCHES]
        for offset in (0.0, shift)
    ]
    log_rates = rate_signals(problem, branches[0].u + shift, times, first=True)
    signals = np.array([*betas, *log_rates])
    return np.maximum.accumulate(np.abs(signals[:, 1:] - signals[:, :1]).max(axis=0))


class TimeScales(NamedTuple):
    """Two ages of a model.

    By the end of the `first_stage` it has clearly changed. After `settled` it gets no different.
    """

    first_stage: float
    settled: float

    @classmethod
    def of(cls, problem: Problem) -> "TimeScales":
        """The first stage is a power of two, so that the stages end at round times."""
        if problem.layout.stationary:
            return cls(first_stage=1.0, settled=0.0)
        changes = _largest_changes(problem)
        modes_settled = last_change(problem)  # this covers ways to fail that are remote at first
        if modes_settled and changes[-1] < _NO_CHANGE:
            age = min(modes_settled, _LONGEST_SERVICE * problem.layout.axis.year)
            first_stage = 2 ** np.floor(np.log2(age / 2**_STAGES_TO_SETTLE))
        else:
            has_changed = changes > min(_CLEAR_CHANGE, changes[-1] / 2)
            first_stage = 2 ** np.ceil(_OCTAVES[np.argmax(has_changed)])
        has_settled = changes > changes[-1] - _NO_CHANGE
        leading_settled = float(2 ** _OCTAVES[np.argmax(has_settled)])
        return cls(float(first_stage), max(leading_settled, modes_settled))
