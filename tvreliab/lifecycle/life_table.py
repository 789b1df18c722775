"""The table of a life that is being sampled: what the stages add to it, and how it ends."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from tvreliab.diagnostics import (
    Diagnostic,
)
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.hazards import ALL_FAILED, Hazards, Marks
from tvreliab.numeric.arrays import Array
from tvreliab.paths.histories import Plan
from tvreliab.paths.step_fitting import plan_for
from tvreliab.paths.strata import (
    Stratum,
)
from tvreliab.period.search import SearchedPeriod, Window

Ending = Literal["over", "never", "too long", "cut short"]

RTOL = 0.04
WORK = 5e6  # evaluations that a stratum may spend on being sharper than RTOL asks
TAIL = 0.1  # the share that is left, below which a stage is in the upper tail
_MOST_REDRAWS = 2000  # in a stage, that get times of their own
_FEW_REDRAWS = 8  # up to so many are corners of the cdf; more are spread between them
_NEGLIGIBLE = 1e-4  # of the mean square life: what may be left at the end of the table
_THIN, _LITTLE = 1e-3, 3e-3  # left for the last hazard, and its share of the mean square life
_SUDDEN = 2000.0  # a hazard, times the age, that ends a table whose rest does not matter


@dataclass
class SampledLife:
    """From `today` on, in the time of a problem whose service history begins at zero.

    `alive` is the probability of having survived to `today`.
    """

    problem: Problem
    today: float
    alive: Estimate
    run: Run
    hazards: Hazards = field(default_factory=lambda: Hazards(*np.zeros((4, 0))))
    ending: Ending = "cut short"
    diagnostics: list[Diagnostic] = field(default_factory=list)
    periods: list[SearchedPeriod] = field(default_factory=list)
    strata: list[Stratum] = field(default_factory=list)
    edges: list[float] = field(default_factory=list)
    corners: list[float] = field(default_factory=list)
    knots: Array = field(default_factory=lambda: np.zeros(0))
    density: float = 0.0
    first_order_excess: float = 1.0  # over the samples, in the last stage

    @property
    def end(self) -> float:
        return float(self.hazards.times[-1]) if len(self.hazards.times) else self.today

    @property
    def left(self) -> float:
        return float(np.exp(-self.hazards.steps.sum()))

    @property
    def failed(self) -> float:
        return float(-np.expm1(-self.hazards.steps.sum()))

    @property
    def time_to_vanish(self) -> float:
        """In the upper tail: how long until a thousandth of what is left remains."""
        hazard = self.hazards.last_hazard()
        return 7 / hazard if self.left < TAIL and hazard > 0 else np.inf

    def plan(self, period: SearchedPeriod, steps: Array) -> Plan:
        window = Window(self.today, self.today) if self.today else None
        history = replace(period, start=0.0, window=window)
        return plan_for(history, steps, self.knots, self.density)

    def table_times(self, plan: Plan, times: Array) -> Array:
        """With the model's knots, and both sides of each redraw."""
        redraws, knots = plan.calendar.redraw_times, self.knots
        redraws = redraws[redraws >= times[0] - plan.instant]
        redraws = redraws[: _MOST_REDRAWS * (len(redraws) <= _MOST_REDRAWS)]
        more = np.concatenate([knots[knots > times[0]][:: 1 + len(knots) // 1000], redraws])
        more = np.union1d(more, redraws + 4 * plan.instant)
        more = more[(more > times[0]) & (more < times[-1])]
        place = times.searchsorted(more)
        apart = np.minimum(more - times[place - 1], times[place] - more) > 2 * plan.instant
        return np.union1d(times, more[apart])

    @property
    def quiet_run(self) -> Run:
        return replace(self.run, progress=lambda done: None)

    @property
    def left_error(self) -> float:
        return float(self.hazards.errors[-1]) if len(self.hazards.times) else 0.0

    def add(self, times: Array, steps: Array, errors: Array, biases: Array, at_start: bool) -> None:
        """From probabilities given survival to the first of `times`."""
        failed = np.cumsum(steps).clip(max=1.0)
        total = np.minimum(-np.log1p(-failed), ALL_FAILED)
        alive = np.maximum(1 - failed + 0.5 * steps, 1e-12)
        more = Hazards(times, np.diff(total, prepend=0.0), (errors / alive) ** 2, biases / alive)
        more = more if at_start else Hazards(*(own[1:] for own in more))
        self.hazards = self.hazards.joined(more)

    def close_if_over(self) -> None:
        """End the table where what is left has ceased to matter, if it has."""
        since, alive = self.hazards.times - self.today, np.exp(-self.hazards.total)
        square = np.cumsum(-np.diff(alive, prepend=1.0) * since**2)
        over = (alive * since**2 < _NEGLIGIBLE * square) | (alive < 1e-12)
        # Hardly any history gets this far, so the last hazard must do for the rest.
        thin = alive[-1] < _THIN and alive[-1] * since[-1] ** 2 < _LITTLE * square[-1]
        if self.ending == "over" or over[-1]:
            over[[0, 1, -1]] = False, False, True
            self.hazards = self.hazards.until(int(np.flatnonzero(~over)[-1]) + 2)
            hazard = _SUDDEN / (self.end - self.today)
        elif thin and self.hazards.last_hazard() > 0:
            hazard = self.hazards.last_hazard()
        else:
            return
        self.ending = "over"
        self.go_on_with(hazard)

    def go_on_with(self, hazard: float) -> None:
        """A constant hazard from the end of the table on, whose slope is marked as unknown."""
        added = np.geomspace(0.02, ALL_FAILED, 24)
        times, steps = self.end + added / hazard, np.diff(added, prepend=0.0)
        self.corners += [self.end, *times]
        self.hazards = self.hazards.joined(Hazards(times, steps, steps**2, 0 * steps))

    def marks(self) -> Marks:
        """In the time since today. Many redraws are spread over the time between them."""
        times, barred, corners = self.hazards.times, np.zeros(0), np.array(self.corners)
        rates = self.problem.rates(np.zeros((1, self.problem.size)), 0.0).rate[0]
        for rate in np.sort(rates[self.problem.layout.regular]):
            cycles = (times - self.problem.service_start) * rate
            off = np.abs(cycles - cycles.round())
            if (off < 1e-9).sum() > _FEW_REDRAWS:
                barred = times[1:-1][(off >= 1e-9)[1:-1] & (times[1:-1] < times[off < 1e-9][-1])]
                break
            corners = np.append(corners, times[off < 1e-6])
        corners = times[times.searchsorted(corners[corners <= times[-1]])]
        own = np.array(self.edges), np.unique(corners), barred, self.knots
        return Marks(*(part - self.today for part in own))
