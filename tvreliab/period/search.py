"""The design points of a period: every way to fail that matters at some time within it.

`search_period` works in four steps.

1. A scan picks a few times (`scan.first_times`).
2. The search for the design points of an instant runs at each, for every on/off combination. It
   keeps the points by what they add over the whole period, to first order (`_Weigher`).
3. Further scans, at those points, pick the times at which they are more dangerous still. The search
   goes on there, and an exploring sampler looks for failure that no point explains.
4. Points that differ only in their time are one way to fail. The weightiest of them stands for it,
   and is called a branch. `SearchedPeriod.follow` gives a branch's design point at any other time.

Every method for a period starts from the result. For a sampler the branches decide only where the
samples go, so an error in them costs precision. A way to fail that is missed altogether is then
seldom sampled, which is why the search errs towards keeping points.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.exploration import explored_design_points
from tvreliab.instant.points import Point
from tvreliab.instant.search import DesignPointSet, find_design_points
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.numeric.mixture import Component
from tvreliab.period.exposure import Exposure, exposures, log_rates
from tvreliab.period.knots import knots
from tvreliab.period.scan import busiest_time, first_times, worse_times
from tvreliab.period.tracking import tracks_of, with_chances_of_their_times

CURVE_POINTS = 51  # the times of a result's curve: one for each year of a 50-year period

_SAME_DIRECTION = 0.9  # the cosine between two alphas, about 26 degrees, within which they are one

# The weight of the seeds for the early part of a curve. The more beta moves, the further those
# times lie below the total, and the more they need. The limit leaves the total most of the samples.
_CURVE_SHARE_PER_BETA = 0.15
_LEAST_CURVE_SHARE, _MOST_CURVE_SHARE = 0.15, 0.6
_STEEPNESS_STRIDE = 5  # every fifth time of the curve is enough to see the range of beta

_MOSTLY_R = 0.98  # the length of alpha over R: the loads then have a fifth of the scatter
_LEADING_BRANCHES = 4  # the weightiest, which alone decide whether R sets the time of failure

# A point is known only at the time where it was found, and may be worse at another. So the log of
# its high estimate is raised by this much, a factor of seven, before it may be dropped.
_LOG_ALLOWANCE_FOR_TIME = 2.0

# These limit the work for models with very many points. The weightiest come first.
_MOST_BUSIEST_TIMES = 6  # each costs a search
_MOST_ON_JUMPS = 6  # each costs a component of every proposal
_MOST_SAFE_STAND_INS = 8  # each costs a track

_BETA_OF_CERTAIN_FAILURE = -8.0  # Phi(8) is one, to rounding


class Window(NamedTuple):
    """A service history: only histories with no failure before `survived` count.

    Their failures count from `opens` on. What happens between the two times is not known.
    """

    survived: float
    opens: float


@dataclass(frozen=True)
class SearchedPeriod:
    """What is known of a period before any sampling.

    Of all the `design_points`, `branches` has one for each way to fail, the weightiest first.
    With a `discount`, a first failure at the time t counts as exp(-discount t). With
    `steps`, the first failures between each two of those times are wanted to the same relative
    error, and not just their total.
    """

    problem: Problem
    start: float
    end: float
    design_points: DesignPointSet
    branches: list[Point]
    window: Window | None = None
    discount: float = 0.0
    steps: Array | None = None

    @property
    def span(self) -> float:
        return self.end - self.start

    @cached_property
    def curve_times(self) -> Array:
        """Equally spaced times, from when failure begins to count."""
        opens = self.start if self.window is None else self.window.opens
        return np.linspace(opens, self.end, CURVE_POINTS)

    @property
    def account_times(self) -> Array:
        """The times between which a method reports the probability of a first failure."""
        return self.curve_times if self.steps is None else self.steps

    def with_points(self, points: list[Point]) -> Self:
        """With further branches: those of `points` whose direction no branch has already."""
        alphas_of_combination: defaultdict[bytes, list[Array]] = defaultdict(list)
        for branch in self.branches:
            alphas_of_combination[branch.on.tobytes()].append(branch.alpha)

        def is_new(point: Point) -> bool:
            alphas = alphas_of_combination[point.on.tobytes()]
            return not any(alpha @ point.alpha > _SAME_DIRECTION for alpha in alphas)

        return replace(self, branches=self.branches + [p for p in points if is_new(p)])

    @property
    def curve_share(self) -> float:
        """The weight in a proposal of the seeds that serve the early part of the curve."""
        share = _CURVE_SHARE_PER_BETA * self.steepness
        return float(np.clip(share, _LEAST_CURVE_SHARE, _MOST_CURVE_SHARE))

    @cached_property
    def steepness(self) -> float:
        """How far the leading branch's beta moves over the period."""
        times = self.curve_times[::_STEEPNESS_STRIDE]
        (track,) = tracks_of(self.problem, self.branches[:1], times)
        return float(np.ptp([point.beta for point in track]))

    @property
    def set_by_r(self) -> bool:
        """Whether a structure's R all but fixes when it fails, in one of the leading ways."""
        layout = self.problem.layout
        leading = self.branches[:_LEADING_BRANCHES]
        r_influences = [norm(branch.alpha[: layout.r_size]) for branch in leading]
        return "t" in layout.g_sources and bool(np.max(r_influences) > _MOSTLY_R)

    @cached_property
    def knots(self) -> Array:
        """The times that resolve g and the rates near the branches, with both ends."""
        if self.problem.layout.stationary or not self.span:
            return np.array([self.start, self.end])
        return knots(self.problem, self.start, self.end, self.branches)

    @cached_property
    def exposure(self) -> Exposure:
        """What each branch adds over the whole period, to first order."""
        return exposures(self.branches, self.span)

    def follow(self, times: Array) -> list[list[Point]]:
        """For each branch, its track: its design point at each of `times`."""
        return tracks_of(self.problem, self.branches, times)


@dataclass
class _Weigher:
    """Tells the search what each design point adds over the period, so that it can drop the least.

    The search drops points while their high estimates sum to a negligible share of the largest fair
    estimate. The estimates are of pf, or with `only_crossings` of the outcrossing rate.
    """

    problem: Problem
    start: float
    end: float
    only_crossings: bool
    # Where rates change in time: the busiest time of each combination that was weighed.
    busiest_times: dict[bytes, float] = field(default_factory=dict)
    _log_upper: dict[Point, float] = field(default_factory=dict)
    _log_estimate: dict[Point, float] = field(default_factory=dict)

    def __call__(self, points: list[Point]) -> tuple[Array, Array]:
        """The logs of a high and of a fair estimate, (points,) each."""
        if new := [point for point in points if point not in self._log_upper]:
            self._remember(new)
        log_upper = np.array([self._log_upper[point] for point in points])
        log_estimate = np.array([self._log_estimate[point] for point in points])
        if self.problem.layout.stationary:
            return log_upper, log_estimate

        # A point is judged beside those of its own time, so that the curve is right early on too.
        # So its high estimate is raised by as much as the best of its time lies below the best.
        times = np.array([point.t for point in points])
        best_at = {t: log_estimate[times == t].max() for t in set(times)}
        best_of_its_time = np.array([best_at[t] for t in times])
        raised = log_upper + log_estimate.max() - best_of_its_time + _LOG_ALLOWANCE_FOR_TIME
        return raised, log_estimate

    def _first_order(self, points: list[Point]) -> tuple[Array, Array]:
        if self.only_crossings:
            return log_rates(points)
        exposure = exposures(points, self.end - self.start)
        return exposure.log_upper, exposure.log_estimate

    def _remember(self, points: list[Point]) -> None:
        log_upper, log_estimate = self._first_order(points)
        if "t" in self.problem.layout.rate_sources and self.end > self.start:
            # A load may be out of season at the time that was searched.
            in_season = with_chances_of_their_times([self._at_busiest_time(p) for p in points])
            log_upper = np.maximum(log_upper, self._first_order(in_season)[0])
        self._log_upper.update(zip(points, log_upper, strict=True))
        self._log_estimate.update(zip(points, log_estimate, strict=True))

    def _at_busiest_time(self, point: Point) -> Point:
        combination = point.on.tobytes()
        if not self.busiest_times.get(combination):  # a time of zero is merely scanned for again
            self.busiest_times[combination] = busiest_time(point, self.start, self.end)
        return replace(point, t=self.busiest_times[combination])

    def leading_busiest_times(self, points: list[Point]) -> list[float]:
        """The distinct busiest times of the points that may add most."""
        if not (self.busiest_times and points):
            return []
        log_upper, _ = self(points)
        times = (self.busiest_times[points[i].on.tobytes()] for i in np.argsort(-log_upper))
        return list(dict.fromkeys(times))[:_MOST_BUSIEST_TIMES]


def _same_way_at_another_time(point: Point, other: Point) -> bool:
    """For two points of one combination."""
    same_mode = other.mode == point.mode or SYSTEM in (other.mode, point.mode)
    return other.t != point.t and same_mode and bool(other.alpha @ point.alpha > _SAME_DIRECTION)


def _branches_among(points: list[Point]) -> list[Point]:
    """Of points in falling order of weight, those that are not an earlier one at another time."""
    branches = []
    branches_of_combination: defaultdict[bytes, list[Point]] = defaultdict(list)
    for point in points:
        rivals = branches_of_combination[point.on.tobytes()]
        if not any(_same_way_at_another_time(point, rival) for rival in rivals):
            rivals.append(point)
            branches.append(point)
    return branches


def fixed_component(point: Point) -> Component:
    """A unit normal for a point that lies on a jump of g, as at a random time of damage.

    A track slides off such a point, so a sampler keeps this component at every time. It lies at
    the origin if that has failed.
    """
    centre = point.u if point.beta > 0 else np.zeros(len(point.u))
    return Component.plain(1.0, centre, point.on)


def _stand_ins(problem: Problem, design_points: DesignPointSet) -> list[Point]:
    """A stand-in branch for each combination that fails with no surface in sight.

    Where no design point was found at all, the safe combinations with the most loads on get one
    too, so that a period always has a branch. It lies where the exploring sampler saw failure, or
    else at the origin.
    """
    with_a_point = {point.on.tobytes() for point in design_points.points}
    stand_ins: dict[bytes, Point] = {}
    for case in sorted(design_points.blank, key=lambda case: (case.safe, -case.on.sum())):
        combination = case.on.tobytes()
        if combination in with_a_point or combination in stand_ins:
            continue
        if case.safe and (with_a_point or len(stand_ins) >= _MOST_SAFE_STAND_INS):
            continue
        u = np.zeros(problem.size)
        if case.safe and design_points.explored:
            u = design_points.explored[0].mean
        beta = float(norm(u)) if case.safe else _BETA_OF_CERTAIN_FAILURE
        stand_ins[combination] = Point(
            problem, case.t, case.on, SYSTEM, u, unit(u)[0], beta, case.chance, converged=False
        )
    return list(stand_ins.values())


def search_period(
    problem: Problem, start: float, end: float, only_crossings: bool = False
) -> SearchedPeriod:
    """Find the design points from `start` to `end`, by the steps that the module describes.

    They are kept by what they add to pf, or with `only_crossings` to the outcrossing rate.
    """
    weigher = _Weigher(problem, start, end, only_crossings)
    times = first_times(problem, start, end)
    design_points = find_design_points(problem, times, weigher)

    further_times: list[float] = []
    if len(times) > 1:
        further_times += worse_times(_branches_among(design_points.points), times, start, end)
    further_times += weigher.leading_busiest_times(design_points.points)
    design_points = explored_design_points(problem, times, weigher, design_points, further_times)

    branches = _branches_among(design_points.points)
    if "t" in problem.layout.g_sources:
        on_jumps = [fixed_component(b) for b in branches[:_MOST_ON_JUMPS] if not b.converged]
        design_points = replace(design_points, explored=design_points.explored + on_jumps)
    branches += _stand_ins(problem, design_points)
    return SearchedPeriod(problem, start, end, design_points, branches)
