"""When a model changes with age, which sets the stages in which its life is followed."""

from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.period.knots import beta_in_time, rate_signals
from tvreliab.period.scan import last_change
from tvreliab.period.search import search_period

MOST_STAGES = 40
_OCTAVES = np.arange(-30, 45, 0.0617)  # of the ages looked at; uneven, so that no cycle hides
_CLEAR, _NO_MORE = 0.4, 0.02  # changes of beta or of a log rate: one that counts; one that does not


def _moved(problem: Problem) -> np.ndarray:
    """At each of `_OCTAVES`: how far beta or a log rate has ever moved since time zero."""
    branches, times = search_period(problem, 0.0, 0.0).branches, np.append(0.0, 2**_OCTAVES)
    shift = 0.5 * np.random.default_rng(0).standard_normal(problem.size)
    signals = [beta_in_time(branch, times, x) for branch in branches[:4] for x in (0.0, shift)]
    signals += list(rate_signals(problem, branches[0].u + shift, times, first=True))
    table = np.array(signals)
    return np.maximum.accumulate(np.abs(table[:, 1:] - table[:, :1]).max(axis=0))


class Changes(NamedTuple):
    """The age by which it has clearly changed, and that after which it gets no different."""

    first_stage: float
    over: float

    @classmethod
    def of(cls, problem: Problem) -> "Changes":
        if problem.layout.stationary:
            return cls(1.0, 0.0)
        moved, settled = _moved(problem), last_change(problem)
        first = 2 ** np.ceil(_OCTAVES[np.argmax(moved > min(_CLEAR, moved[-1] / 2))])
        if settled and moved[-1] < _NO_MORE:  # only a way to fail that is remote at first changes
            first = 2 ** np.floor(np.log2(min(settled, 256 * problem.layout.axis.year) / 16))
        still = 2 ** _OCTAVES[np.argmax(moved > moved[-1] - _NO_MORE)]
        return cls(float(first), max(float(still), settled))
