"""Over which times a limit on the failure rate holds, and over what length a rate is taken.

A `RateScope` is what the user asks for. A `RateSpan` is what that means for one design of one
model. In both, times count from the beginning of service, or of the service history if there is
one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvreliab.errors import ModelError
from tvreliab.graph.problem import Problem
from tvreliab.lifecycle.horizon import ModelCheck, is_over_by
from tvreliab.lifecycle.time_scales import TimeScales

# A model that changes for more steps than this is taken never to settle. With steps of a year,
# that is far beyond any service life.
_MOST_STEPS_TO_SETTLE = 2000.0
_STEPS_IN_A_SHORT_PERIOD = 20  # so that a rise of the rate within the period is not averaged away


class RateSpan(NamedTuple):
    """The largest rate is sought from `start` to `end`, as a mean over steps of this `length`."""

    start: float
    end: float
    length: float

    @property
    def wears_out(self) -> bool:
        """An infinite end stands for a structure that wears out, and is rebuilt again and again."""
        return bool(np.isinf(self.end))


@dataclass(frozen=True)
class RateScope:
    """A limit that holds within a `period`, or always, for a structure that has lasted to `today`.

    A `yearly` limit is on whole years. Any other is on the rate at every time, of which a year is
    the longest stretch that is averaged, unless a regular load is redrawn less often than that.
    """

    today: float = 0.0
    period: tuple[float, float] | None = None
    yearly: bool = False

    @property
    def start(self) -> float:
        return self.today if self.period is None else max(self.today, self.period[0])

    def _step_length(self, year: float, redraw_interval: float) -> float:
        if self.yearly:
            return year
        length = year
        if self.period is not None:
            length = min(year, (self.period[1] - self.start) / _STEPS_IN_A_SHORT_PERIOD)
        # A regular load fails all at once, at a redraw. A shorter step would make that rate
        # endless.
        return max(length, redraw_interval)

    def span(self, problem: Problem, check: ModelCheck) -> RateSpan:
        """The times that must be searched for the largest rate of this problem."""
        layout = problem.layout
        rates = problem.rates(np.zeros((1, problem.size)), self.start).rate[0]
        redraw_interval = float((1 / rates[layout.regular]).max(initial=0.0))
        length = self._step_length(layout.axis.year, redraw_interval)

        # Once a model has stopped changing, its survivors only get safer. So the search can end
        # well after that, and two whole steps later.
        check(problem, 0.0, 0.0)
        well_settled = max(2 * TimeScales.of(problem).settled, self.start)
        last_needed = well_settled + 2 * max(length, redraw_interval)

        if self.period is not None:
            end = min(self.period[1], last_needed) if layout.stationary else self.period[1]
        elif layout.stationary:
            end = last_needed
        else:
            settles = last_needed - self.start < _MOST_STEPS_TO_SETTLE * length
            end = last_needed if settles and _lasts_until(problem, last_needed, check) else np.inf
        return RateSpan(self.start, end, length)


def _lasts_until(problem: Problem, t: float, check: ModelCheck) -> bool:
    try:
        check(problem, 0.0, t)
        return not is_over_by(problem, t)
    except ModelError:  # the model need not hold for so long, if the structure wears out before
        return False
