"""Over which times a limit on the failure rate holds, and over what length a rate is taken."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.lifecycle.changes import Changes
from tvreliab.lifecycle.horizon import is_over_by

_SETTLES = 2000.0  # times the length of a step: a model that changes for longer never settles
_STEPS_IN_A_SHORT_PERIOD = 20


class Span(NamedTuple):
    """The rate is the mean over each `length` from `start` to `end`.

    An infinite end stands for a structure that wears out, and is rebuilt again and again.
    """

    start: float
    end: float
    length: float


@dataclass(frozen=True)
class Scope:
    """Times count from the beginning of the service history, which has lasted until `today`.

    A `yearly` limit is on whole years. Any other is on the rate at every time, of which a year is
    the longest stretch that is averaged, unless a regular load is redrawn less often than that.
    """

    today: float = 0.0
    period: tuple[float, float] | None = None
    yearly: bool = False

    @property
    def start(self) -> float:
        return self.today if self.period is None else max(self.today, self.period[0])

    def span(self, problem: Problem, check: Callable[[Problem, float, float], None]) -> Span:
        layout, length = problem.layout, problem.layout.axis.year
        rates = problem.rates(np.zeros((1, problem.size)), self.start).rate[0]
        interval = float((1 / rates[layout.regular]).max(initial=0.0))
        if not self.yearly:
            if self.period is not None:
                length = min(length, (self.period[1] - self.start) / _STEPS_IN_A_SHORT_PERIOD)
            length = max(length, interval)
        # Once a model has stopped changing, its survivors only get safer.
        check(problem, 0.0, 0.0)
        settled = max(2 * Changes.of(problem).over, self.start) + 2 * max(length, interval)
        if self.period is not None:
            end = min(self.period[1], settled) if layout.stationary else self.period[1]
            return Span(self.start, end, length)
        if layout.stationary:
            return Span(self.start, settled, length)
        try:
            if settled - self.start < _SETTLES * length:
                check(problem, 0.0, settled)
                if not is_over_by(problem, settled):
                    return Span(self.start, settled, length)
        except ModelError:  # it need not hold for so long, if it wears out before
            pass
        return Span(self.start, np.inf, length)
