"""The table of a life that is being sampled: what the stages add to it, and how it ends."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from tvreliab.diagnostics import Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.lifecycle.hazards import ALL_FAILED, Hazards, SlopeTimes
from tvreliab.numeric.arrays import Array
from tvreliab.paths.plan import Plan
from tvreliab.paths.step_fitting import plan_for
from tvreliab.paths.strata import Stratum, without_progress
from tvreliab.period.search import SearchedPeriod, Window

# The default relative error of the cdf. It is looser than that of a single probability, since it is
# asked for at every time, down to a cdf of 1e-12.
RTOL = 0.04
# Evaluations that a stratum may spend on being sharper than RTOL, if that is cheap.
SPARE_WORK = 5e6
TAIL = 0.1  # the surviving share below which a stage is in the upper tail

# Times that a stage adds to the table. More of them resolve more, and cost memory in every tally.
_MOST_KNOTS, _MOST_REDRAWS = 1000, 2000
# In units of `Plan.instant`, within which two events count as one.
_APART = 2  # two times of the table must lie further apart than this
_AFTER_A_REDRAW = 4  # the time that holds the step of the cdf, clear of the redraw's own

_FEW_REDRAWS = 8  # up to so many are corners of the hazard; more are spread between them
# In intervals of a regular load: how near a time is to a redraw if it is that one, or just after
# it.
_AT_A_REDRAW, _BESIDE_A_REDRAW = 1e-9, 1e-6

# The end of the table. The mean square life is the figure that depends most on the upper tail.
_NEGLIGIBLE = 1e-4  # of the mean square life: what the survivors may hold, if they are cut off
_FEW_SURVIVORS = 1e-3  # a share that hardly any history reaches
_MINOR = 3e-3  # of the mean square life: what those may hold, if they keep their last hazard
_VANISHING = 7  # a cumulative hazard that leaves a thousandth
_CUT_OFF = 2000.0  # a hazard, times the age, that takes all survivors within 2% more of the age
_CONSTANT_TAIL = np.geomspace(0.02, ALL_FAILED, 24)  # H at the times of a tail that is not sampled


class Ending(Enum):
    """Why a life was followed no further."""

    OVER = auto()  # those that are left have ceased to matter
    NEVER = auto()  # those that are left cannot fail any more
    TOO_LONG = auto()  # histories have grown too long, so the outcrossing formula must go on
    CUT_SHORT = auto()  # the budget or the stages ran out, or the model became invalid


@dataclass
class SampledLife:
    """A life from `today` on, in a problem whose service history begins at time zero.

    Attributes
    ----------
    problem, today, run
        The question, and the settings of its sampling.
    history_survival
        The probability of having survived to `today`. All shares here are given that.
    hazards
        The table so far. Its first time is `today`.
    ending
        Why it goes no further.
    diagnostics
        The warnings so far.
    periods
        The design points of each stage.
    strata
        Those that were path-sampled.
    edges, corners, knots
        See `SlopeTimes`.
    grid_density
        The most check points in a unit of time that any stage has needed. A history for a later
        stage runs through all the earlier ones.
    first_order_excess
        How many times more failures the design points foretold than were sampled, in the last
        stage.
    """

    problem: Problem
    today: float
    history_survival: Estimate
    run: Run
    hazards: Hazards = field(default_factory=Hazards.empty)
    ending: Ending = Ending.CUT_SHORT
    diagnostics: list[Diagnostic] = field(default_factory=list)
    periods: list[SearchedPeriod] = field(default_factory=list)
    strata: list[Stratum] = field(default_factory=list)
    edges: list[float] = field(default_factory=list)
    corners: list[float] = field(default_factory=list)
    knots: Array = field(default_factory=lambda: np.zeros(0))
    grid_density: float = 0.0
    first_order_excess: float = 1.0

    @property
    def is_empty(self) -> bool:
        """Whether nothing has been sampled yet, not even failure at the start."""
        return not len(self.hazards.times)

    @property
    def end(self) -> float:
        """The time up to which the table goes."""
        return self.today if self.is_empty else float(self.hazards.times[-1])

    @property
    def failed(self) -> float:
        """The share that has failed by `end`."""
        return float(-np.expm1(-self.hazards.steps.sum()))

    @property
    def surviving(self) -> float:
        return float(np.exp(-self.hazards.steps.sum()))

    @property
    def surviving_error(self) -> float:
        """The relative standard error of `surviving`, which is the absolute one of H."""
        return 0.0 if self.is_empty else float(self.hazards.errors[-1])

    @property
    def time_to_vanish(self) -> float:
        """In the upper tail: how long until a thousandth of the survivors is left."""
        hazard = self.hazards.last_hazard()
        return _VANISHING / hazard if self.surviving < TAIL and hazard > 0 else np.inf

    @property
    def work_scale(self) -> float:
        """The work that this life's rtol takes, over that of `RTOL`, for which limits are set."""
        return (RTOL / self.run.rtol) ** 2

    @property
    def quiet_run(self) -> Run:
        """For one part of the sampling. The progress bar shows that of the whole life."""
        return without_progress(self.run)

    def plan(self, period: SearchedPeriod, steps: Array) -> Plan:
        """Plan histories from time zero, through the service history, to the last of `steps`."""
        window = Window(self.today, self.today) if self.today else None
        history = replace(period, start=0.0, window=window)
        return plan_for(history, steps, self.knots, self.grid_density)

    def table_times(self, plan: Plan, times: Array) -> Array:
        """`times`, with the model's knots and both sides of each redraw that fall among them."""
        redraws = plan.calendar.redraw_times
        redraws = redraws[redraws >= times[0] - plan.instant]
        if len(redraws) > _MOST_REDRAWS:  # each step is then too small to see
            redraws = np.zeros(0)
        stride = 1 + len(self.knots) // _MOST_KNOTS
        knots = self.knots[self.knots > times[0]][::stride]
        extra = np.union1d(np.append(knots, redraws), redraws + _AFTER_A_REDRAW * plan.instant)
        extra = extra[(extra > times[0]) & (extra < times[-1])]
        place = times.searchsorted(extra)
        to_nearest = np.minimum(extra - times[place - 1], times[place] - extra)
        return np.union1d(times, extra[to_nearest > _APART * plan.instant])

    def add(self, times: Array, steps: Array, errors: Array, biases: Array) -> None:
        """Append the probabilities of a first failure in the `steps` up to each of `times`.

        They and their errors are given survival to the first of `times`, which is the table's
        `end`. That time's step is failure at the start, so it counts only in an empty table.
        """
        failed = np.cumsum(steps).clip(max=1.0)
        total = np.minimum(-np.log1p(-failed), ALL_FAILED)
        alive = np.maximum(1 - failed + 0.5 * steps, RAREST)  # dH = dF / alive, in mid-step
        later = Hazards(times, np.diff(total, prepend=0.0), (errors / alive) ** 2, biases / alive)
        if not self.is_empty:
            later = later.part(slice(1, None))
        self.hazards = self.hazards.joined(later)

    def close_if_over(self) -> None:
        """End the table where the survivors have ceased to matter, if they have."""
        ages = self.hazards.times - self.today
        alive = np.exp(-self.hazards.total)
        square_so_far = np.cumsum(-np.diff(alive, prepend=1.0) * ages**2)
        square_to_come = alive * ages**2  # at least
        is_over = (square_to_come < _NEGLIGIBLE * square_so_far) | (alive < RAREST)
        are_few = alive[-1] < _FEW_SURVIVORS and square_to_come[-1] < _MINOR * square_so_far[-1]
        if self.ending is Ending.OVER or is_over[-1]:
            # The table is cut at the time from which it stays over. It keeps three times at least.
            is_over[:2] = False
            is_over[-1] = True
            last_kept = int(np.flatnonzero(~is_over)[-1]) + 1
            self.hazards = self.hazards.part(slice(last_kept + 1))
            hazard = _CUT_OFF / (self.end - self.today)
        elif are_few and self.hazards.last_hazard() > 0:
            hazard = self.hazards.last_hazard()
        else:
            return
        self.ending = Ending.OVER
        self.extrapolate(hazard)

    def extrapolate(self, hazard: float) -> None:
        """Go on with a constant hazard until all have failed. Each step has an error of 100%."""
        times = self.end + _CONSTANT_TAIL / hazard
        steps = np.diff(_CONSTANT_TAIL, prepend=0.0)
        self.corners += [self.end, *times]
        self.hazards = self.hazards.joined(Hazards(times, steps, steps**2, np.zeros(len(steps))))

    def slope_times(self) -> SlopeTimes:
        """What the table of the density must respect, in the time since today.

        The cdf has a step at each redraw of a regular load. A few such steps are corners. Many are
        spread over the time between them, by barring every time but the redraws themselves.
        """
        times = self.hazards.times
        corners, barred = np.array(self.corners), np.zeros(0)
        rates = self.problem.rates(np.zeros((1, self.problem.size)), 0.0).rate[0]
        for rate in np.sort(rates[self.problem.layout.regular]):
            cycles = (times - self.problem.service_start) * rate
            from_a_redraw = np.abs(cycles - cycles.round())
            is_redraw = from_a_redraw < _AT_A_REDRAW
            if is_redraw.sum() > _FEW_REDRAWS:
                is_between = ~is_redraw & (times < times[is_redraw][-1])
                barred = times[1:-1][is_between[1:-1]]
                break
            corners = np.append(corners, times[from_a_redraw < _BESIDE_A_REDRAW])
        corners = times[times.searchsorted(corners[corners <= times[-1]])]
        return SlopeTimes(
            edges=np.array(self.edges) - self.today,
            corners=np.unique(corners) - self.today,
            barred=barred - self.today,
            knots=self.knots - self.today,
        )
