"""The fixed check points: the times at which every history of a period is looked at.

Some are essential: the start, each redraw of a sequence, the knots, and the ends of the steps. The
rest form a grid of equal steps, which is needed only where g moves between jumps. A grid misses
what happens between its points. So each check point carries a mark, by which `counting.py` can
judge a history on a coarser grid too, and so measure that loss.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array
from tvreliab.paths.timing import Calendar
from tvreliab.period.search import CURVE_POINTS, Window
from tvreliab.processes.base import Process, Sampling

# A point of the grid is marked by its number, from zero on. These are the other marks.
ESSENTIAL = -1  # a check point that every grid keeps, such as a jump
PADDING = -2  # no check point: it only fills a row of an array, and never counts as failed

SAME_MOMENT = 1e-9  # of the period: far above the rounding of a time, and too short to matter
_BEFORE_A_REDRAW = 1e-6  # of an interval: how long before a redraw the old value is looked at
# An instant is at most this share of that time, so that the look and the redraw are told apart.
_INSTANT_WITHIN_THAT = 0.1
# The service history is looked at so many instants before its end, clear of any redraw there.
_BEFORE_THE_END_OF_SERVICE = 100


class FixedPoints(NamedTuple):
    """The rising `times` at which every history is looked at, and their `marks`."""

    times: Array
    marks: Array


@dataclass(frozen=True)
class Plan:
    """How the histories of a period are drawn and looked at.

    `intervals` is the number of steps of the grid, and `extra` are further times to look at. With a
    `window`, a history counts only if it gets through that service history. `steps` are the times
    between which first failures are counted, if more than their total is wanted.
    """

    calendar: Calendar
    intervals: int
    extra: Array | None = None
    window: Window | None = None
    steps: Array | None = None

    @cached_property
    def moving(self) -> bool:
        """Whether the histories must be looked at between their jumps too."""
        layout = self.calendar.problem.layout
        return "t" in layout.g_sources or bool(layout.smooth) or self.extra is not None

    @cached_property
    def processes(self) -> list[Process]:
        """Each process, prepared for this period. It raises NoHistories if one cannot be drawn."""
        problem = self.calendar.problem
        sampling = Sampling(self.calendar.span, self.calendar.middles, self.intervals)
        return [p.prepared(problem.parameters(p), sampling) for p in problem.layout.processes]

    @cached_property
    def instant(self) -> float:
        """A time within which two events are at the same moment."""
        of_period, interval = SAME_MOMENT * self.calendar.span, self.calendar.shortest_interval
        if interval is None:
            return of_period
        return min(of_period, _INSTANT_WITHIN_THAT * _BEFORE_A_REDRAW * interval)

    def closing(self, times: Array) -> Array:
        """For each of `times`, the latest check time that belongs to a period ending then.

        That is an instant later, to allow for rounding. But a redraw at the very end of a period
        belongs to the next one, and the period then closes an instant earlier. The exception is the
        opening of a window after a gap, which begins with the value that is drawn then.
        """
        redraws = self.calendar.redraw_times
        just_before, just_after = times - self.instant, times + self.instant
        at_a_redraw = redraws.searchsorted(just_after) > redraws.searchsorted(just_before)
        if self.window is not None and self.window.opens > self.window.survived:
            at_a_redraw &= times > self.window.opens
        return np.where(at_a_redraw, just_before, just_after)

    @cached_property
    def survived_until(self) -> float:
        """The last check time of the service history. A redraw at its very end is still to come."""
        assert self.window is not None
        return float(replace(self, window=None).closing(np.array([self.window.survived]))[0])

    def step_of(self, times: Array, failure_times: Array) -> Array:
        """The step of an account over `times` that each of `failure_times` falls in."""
        return np.asarray(
            np.minimum(self.closing(times).searchsorted(failure_times), len(times) - 1)
        )

    def _essential_times(self) -> Array:
        """In no order, and with repeats."""
        calendar = self.calendar
        times = [np.array([calendar.start]), calendar.redraw_times]
        if self.moving:
            times.append(calendar.knots)
            if calendar.shortest_interval is not None:
                # The old value may be at its most dangerous just before it is replaced.
                before = calendar.redraw_times - _BEFORE_A_REDRAW * calendar.shortest_interval
                times.append(np.maximum(before, calendar.start))
            if self.steps is not None:
                times.append(self.steps)
        if self.extra is not None:
            times.append(self.extra)
        if self.window is not None:
            # The window may be short beside the service history, and so hold little of the grid.
            curve = np.linspace(self.window.opens, calendar.end, CURVE_POINTS)
            times.append(curve if self.moving and self.steps is None else curve[:1])
            before_the_end = self.window.survived - _BEFORE_THE_END_OF_SERVICE * self.instant
            times.append(np.array([before_the_end, self.window.survived]).clip(calendar.start))
        return np.concatenate(times)

    @cached_property
    def fixed(self) -> FixedPoints:
        """The check points that every history has. A time of both sorts is marked as essential."""
        essential = self._essential_times()
        grid = np.zeros(0)
        if self.moving:
            grid = np.linspace(self.calendar.start, self.calendar.end, self.intervals + 1)
        times, first_place = np.unique(np.concatenate([essential, grid]), return_index=True)
        number_on_grid = first_place - len(essential)
        return FixedPoints(times, np.where(number_on_grid >= 0, number_on_grid, ESSENTIAL))
