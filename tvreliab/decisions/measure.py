"""A measure of failure as a smooth function of the design, calibrated by sampling.

A measure is one positive number that the costs or a limit need, such as a probability or a rate.
The design points give its shape, cheaply and with a gradient, but only to first order. So at one
design x0 an accurate method corrects it, and near there it is taken as

    ln measure(x) = ln first order(x) + offset + tanh(slope . (x - x0)).

The `offset` makes it right at x0. The `slope` makes its gradient right there, and comes from the
same samples at neighbouring designs. It holds only nearby, so the tanh limits what it can do.

This module has what all measures share. The kinds are in `measure_kinds`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from tvreliab.checks.parameters import check_model
from tvreliab.checks.results import rate_diagnostics
from tvreliab.diagnostics import Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant.approximations import minima
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.points import Point
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.rate_scope import RateSpan
from tvreliab.lifecycle.tangents import LEAST_MEASURE, FirstOrderMeasure, LogMeasure
from tvreliab.numeric.arrays import Array, norm
from tvreliab.period.search import SearchedPeriod, search_period

_LOG_ALMOST_ONE = -1e-9  # the most that a probability may be, since the costs divide by 1 - it

# The design points. Each branch is solved for at each time, in every evaluation of the measure.
_MOST_BRANCHES = 24
_MOST_KNOTS = 60  # of the model's own, among the times
# More times, as shares of a period. They are closer at first, where discounting weighs the most.
_SHARES = np.linspace(0, 1, 33) ** 1.5
_SHARES_AFTER_TODAY = np.linspace(0, 1, 17)[:-1] ** 1.5
_KINK_MATTERS = 3  # a point within this of the largest log probability has 5% of that or more

# The calibration.
_OFFSET_ERRORS = 2.5  # standard errors by which the samples must differ from first order to move it
_SLOPE_ERRORS = 2  # the same for a slope
# The step for a sampled slope: large enough to show through the samples' noise, and small enough
# that the same samples still suit the design.
_STEP_IN_THE_LOG = 0.15  # of the measure
_UNSEEN_LOG = -400  # a first-order measure below this has no design point within reach

# (the problem at a design, that design) -> terms whose mean is in proportion to the measure there
CommonSamples = Callable[[Problem, Array], Array]


class _Correction(NamedTuple):
    """What sampling at the design `centre` adds to the log of the first-order measure."""

    centre: Array
    offset: float
    slope: Array


def _is_kinked(period: SearchedPeriod) -> bool:
    on_a_kink = np.array([branch.corner is not None for branch in period.branches])
    if not on_a_kink.any():
        return False
    logs = period.exposure.log_estimate
    return bool(logs[on_a_kink].max() > logs.max() - _KINK_MATTERS)


def _same_way_to_fail(one: Point, other: Point) -> bool:
    """They have the same loads on and the same mode. A negative mode stands for any of them."""
    same_mode = one.mode == other.mode or min(one.mode, other.mode) < 0
    return bool((one.on == other.on).all() and same_mode)


class Measure(ABC):
    """One measure of the failure of a `problem`, over a `space` of designs.

    Call `search` or `calibrate` first, and then the object itself at any design. All evaluations of
    g, at whatever design, are counted on `problem`.

    Attributes
    ----------
    estimate
        The measure at the last calibration, with its method, its error and its warnings.
    kinked
        Whether a design point that matters lay on a kink at the last search.
    span
        The times over which a largest rate was sought at the last search. Other kinds have none.
    """

    time_variant: ClassVar[bool] = True  # false for a failure that comes at once or never
    at_most_one: ClassVar[bool] = False
    only_crossings: ClassVar[bool] = False  # whether failure at the start is no part of it
    rate_name: ClassVar[Literal["largest", "asymptotic"] | None] = None  # as a result reports it

    def __init__(self, problem: Problem, space: Space, today: float = 0.0) -> None:
        """`today` is the end of the service history that the measure is given, if there is one."""
        self.problem = problem
        self.space = space
        self.today = today
        self.estimate: Estimate | None = None
        self.kinked = False
        self.span = RateSpan(start=0.0, end=0.0, length=1.0)
        self._first_order = FirstOrderMeasure(problem, space, self._formula, times=np.zeros(1))
        self._correction: _Correction | None = None
        self._calibrated_on: SearchedPeriod | None = None

    @abstractmethod
    def _formula(self, points: list[Point], times: Array, x: Array) -> float:
        """The measure to first order, from the design points of the design `x`."""

    @abstractmethod
    def _accurate(self, period: SearchedPeriod, run: Run) -> Estimate:
        """The measure by sampling, for the problem of `period`."""

    def _period_end(self, problem: Problem, x: Array) -> float:
        """The time up to which design points are needed, for the `problem` at the design `x`."""
        return 0.0

    def _as_counted(self, period: SearchedPeriod, x: Array) -> SearchedPeriod:
        """The `period` with the discount and the service history by which its failures count."""
        return replace(period, discount=0.0, window=None)

    def _checked(self, period: SearchedPeriod, value: float) -> list[Diagnostic]:
        """The checks on the model that `value` must pass. This serves the kinds that are rates."""
        end = period.end or 1.0  # a stationary rate has no period, and is a count in a unit of time
        points = period.design_points.points
        return rate_diagnostics(period.problem, self.today, end, points, value)

    def _common_samples(self, period: SearchedPeriod, run: Run) -> CommonSamples | None:
        """Samples that can be repeated at other designs; None if the slope cannot be sampled."""
        return None

    @property
    def wears_out(self) -> bool:
        """Whether this is the peak of a renewal density, as of the last search."""
        return self.span.wears_out

    def __call__(self, x: Array) -> LogMeasure:
        """The measure at the design `x`, with the last calibration's correction."""
        log, gradient = self._first_order(x)
        if self._correction is not None:
            centre, offset, slope = self._correction
            shift = np.tanh(slope @ (x - centre))
            log = log + offset + shift
            gradient = gradient + (1 - shift**2) * slope
        if self.at_most_one and log > _LOG_ALMOST_ONE:
            return LogMeasure(_LOG_ALMOST_ONE, np.zeros(len(x)))
        return LogMeasure(log, gradient)

    def _update_branches(self, period: SearchedPeriod) -> None:
        """Follow the period's design points, and keep the ways to fail that earlier designs had.

        The optimiser may go back to where one of those leads.
        """
        new = minima(period.branches[:_MOST_BRANCHES])
        if not new:  # a place where failure was found is better than nothing
            new = [branch for branch in period.branches[:1] if branch.u.any()]
        kept = [
            old
            for old in self._first_order.branches
            if not any(_same_way_to_fail(old, branch) for branch in new)
        ]
        self._first_order.branches = (new + kept)[:_MOST_BRANCHES]

    def _times_in(self, period: SearchedPeriod) -> Array:
        knots = period.knots[:: 1 + len(period.knots) // _MOST_KNOTS]
        times = np.union1d(period.end * _SHARES, knots)
        if not self.today:
            return times
        return np.union1d(times, self.today + (period.end - self.today) * _SHARES_AFTER_TODAY)

    def search(self, x: Array) -> SearchedPeriod:
        """Take in the design points that matter at the design `x`, and return their period."""
        problem = self.space.problem(self.problem, x)
        end = self._period_end(problem, x)
        check_model(problem, 0.0, end)
        period = search_period(problem, 0.0, end, only_crossings=self.only_crossings)
        period = self._as_counted(period, x)
        self._update_branches(period)
        self.kinked = _is_kinked(period)
        if period.span and not problem.layout.stationary:
            self._first_order.times = self._times_in(period)
            self._first_order.resolve_lives(x)
        self.problem.evaluations += problem.evaluations
        problem.evaluations = 0  # so that sampling in this period has its whole budget
        return period

    def _terms_at(self, x: Array, samples: CommonSamples, period: SearchedPeriod) -> Array:
        problem = self.space.problem(self.problem, x)
        check_model(problem, period.start, period.end)
        terms = samples(problem, x)
        self.problem.evaluations += problem.evaluations
        return terms

    def _slope_correction(
        self, x: Array, gradient: Array, samples: CommonSamples, period: SearchedPeriod
    ) -> Array:
        """(size,): what sampling adds to the first-order `gradient`; zero where that is only noise.

        The two sides of a central difference share their random numbers, so most noise cancels.
        """
        corrections, errors = np.zeros(len(x)), np.zeros(len(x))
        for k, step in enumerate(self.space.wide_steps(x, gradient, _STEP_IN_THE_LOG)):
            up = self._terms_at(step.up, samples, period)
            down = self._terms_at(step.down, samples, period)
            sampled = np.log(up.mean() / down.mean()) / step.width
            errors[k] = (up / up.mean() - down / down.mean()).std() / np.sqrt(len(up)) / step.width
            if self.kinked:  # the first-order slope is of one side alone, so it is replaced
                first_order = self._first_order(x).gradient[k]
            else:  # the same difference of the first-order measure leaves out mere curvature
                rise = self._first_order(step.up).log - self._first_order(step.down).log
                first_order = rise / step.width
            corrections[k] = sampled - first_order
        is_significant = np.abs(corrections) > _SLOPE_ERRORS * errors
        return np.where(is_significant, np.nan_to_num(corrections, posinf=0, neginf=0), 0.0)

    def calibrate(self, x: Array, run: Run, sampled: bool, slopes: bool = True) -> Estimate:
        """Search at the design `x`, correct the measure there, and return the new `estimate`.

        Unless it is `sampled`, the measure stays first-order. The exception is a failure that has
        no design point, such as that of a bounded strength. Without `slopes`, only the value is
        corrected.
        """
        period = self._calibrated_on = self.search(x)
        self._correction = None
        log, gradient = self._first_order(x)
        self.estimate = Estimate(float(np.exp(log)), "form")
        if not sampled and log > _UNSEEN_LOG:
            return self.estimate
        estimate = self._accurate(period, run)
        if not sampled and not estimate.value:
            return self.estimate
        self.estimate = estimate

        slope = np.zeros(len(x))
        if slopes and estimate.value and norm(gradient) > 0:
            samples = self._common_samples(period, run)
            if samples is not None:
                slope = self._slope_correction(x, gradient, samples, period)

        offset = float(np.log(max(estimate.value, LEAST_MEASURE))) - log
        error = estimate.std_error or 0.0
        if estimate.value and abs(offset) < _OFFSET_ERRORS * error / estimate.value:
            # Where first order agrees with the samples to within their noise, it is the sharper.
            # But it may be off by as much as they differ.
            error = float(np.hypot(error, offset * estimate.value))
            self.estimate = replace(estimate, std_error=error)
            offset = 0.0
        self._correction = _Correction(x, offset, slope)
        self.problem.evaluations += period.problem.evaluations
        return self.estimate

    def is_smooth(self, x: Array) -> bool:
        """Whether the design points tell how the measure changes about the design `x`."""
        period, estimate = self._calibrated_on, self.estimate
        assert period is not None and estimate is not None, "calibrate comes first"
        if self._first_order(x).log < _UNSEEN_LOG:  # no design point, so there should be no failure
            return estimate.value <= np.exp(_UNSEEN_LOG)
        if not period.branches[0].converged:  # failure begins at a step of g
            return False
        return self._first_order.follows_its_gradient(x)

    def diagnostics(self) -> list[Diagnostic]:
        """Those of the last calibration, and of the model there. Too much NaN in g is refused.

        The model is judged only now, since a design that the optimiser has left does not matter.
        """
        if self.estimate is None or self._calibrated_on is None:
            return []
        return self.estimate.diagnostics + self._checked(self._calibrated_on, self.estimate.value)

    def value(self, x: Array, run: Run, sampled: bool) -> float:
        """The measure at `x`, for a report. One that was never calibrated is calibrated there."""
        if self.estimate is None:
            self.calibrate(x, run, sampled, slopes=False)
        return float(np.exp(self(x).log))
