"""The estimator of path sampling: what one sampled check point adds to the chance of first passage.

A history fails first within a step of time if one of its check points there fails, and none did
before. Let M be the number of its failed check points within the step. Each takes the share 1 / M
of the history, and the shares add up to one. So, exactly,

    P(first failure in the step) = E[sum over those check points of 1{no earlier failure} / M].

The step may be a whole period, a year, or a stage of a life. The sum is estimated by importance
sampling of one check point, the anchor (`anchors.py`). An anchor that is safe adds zero, and costs
one evaluation of g. One that has failed gets a history through it (`histories.py`), and adds

    (weight of the anchor) (weight of the history) 1{no earlier failure} / M.

The proposal has to make only one instant fail, as at a design point, and 1 / M lies between zero
and one. That is why the relative error hardly grows as the probability falls.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, failing
from tvreliab.numeric.mixture import States
from tvreliab.paths.anchors import TimeBins
from tvreliab.paths.counting import STRIDES, counts, grid_correction
from tvreliab.paths.failure_times import discount_factors, failure_times
from tvreliab.paths.histories import Anchors, histories
from tvreliab.paths.plan import Plan
from tvreliab.period.search import SearchedPeriod


class Failures(NamedTuple):
    """The anchors that have failed, before their histories are built. Each array has N rows."""

    hits: Array  # their rows among the states that were drawn
    anchors: Anchors
    weights: Array  # of the choice within the bin, times that of the posterior
    value_alone: Array  # about what each would add if its history had no other failed check point
    margins: Array  # (N, modes)

    def take(self, rows: Array) -> "Failures":
        return Failures(
            self.hits[rows],
            self.anchors.take(rows),
            self.weights[rows],
            self.value_alone[rows],
            self.margins[rows],
        )


class Samples(NamedTuple):
    """What N failed anchors add, once their histories are built. Each array has N rows."""

    hits: Array  # their rows among the states that were drawn
    values: Array
    values_ignoring_past: Array  # the same without the factor 1{no earlier failure}
    lost: Array  # (N, strides): what each coarser grid would have missed of the value
    failure_times: Array  # of the first failure
    skipped: Array  # whether the history was too long to build, so that its value is zero
    safe_since: Array  # when the last failure before the step ended, if the estimator looks back

    @property
    def extrapolated(self) -> Array:
        """The values on an endlessly fine grid."""
        return np.asarray(self.values + grid_correction(self.lost[:, 0]))


@dataclass(frozen=True)
class Estimator:
    """Turns proposed states into samples. Their values are still to be weighted by the proposal's.

    Without `steps`, the whole period is one step. With them, each anchor's is the one it lies in.
    """

    period: SearchedPeriod
    bins: TimeBins
    strides: int = 1  # how many ever coarser grids it compares its own with
    steps: Array | None = None  # the last check time before the first step, and within each
    timed: bool = False  # whether to find when, between two check points, failure came
    looks_back: bool = False  # whether to find when the last failure before the step ended

    @property
    def plan(self) -> Plan:
        return self.bins.plan

    def failures(self, states: States, rng: np.random.Generator) -> Failures:
        """The cheap half: pick an anchor for each state, and keep those that have failed."""
        problem = self.period.problem
        choice = self.bins.anchors(states, rng)
        margins = problem.margins(choice.anchors.u, choice.anchors.t, choice.anchors.on)
        hits = np.flatnonzero(failing(margins) & (choice.weights > 0))
        anchors = choice.anchors.take(hits)
        weights = choice.weights[hits] * problem.weight(anchors.u)
        value_alone = weights * choice.history_weights[hits]
        return Failures(hits, anchors, weights, value_alone, margins[hits])

    def _emphasis_by_column(self) -> dict[int, float]:
        """A history shows a wave's renewal as a change in its first column, counted after R."""
        layout = self.period.problem.layout
        return {
            layout.processes[i].columns.start - layout.r_size: factor
            for i, factor in self.bins.emphasis.items()
        }

    def completed(self, failures: Failures, rng: np.random.Generator) -> Samples:
        """The costly half: build a history through each failed anchor, and find its value."""
        plan, anchors, count = self.plan, failures.anchors, len(failures.hits)
        strides, emphasis = STRIDES[: self.strides], self._emphasis_by_column()
        samples = Samples(
            hits=failures.hits,
            values=np.zeros(count),
            values_ignoring_past=np.zeros(count),
            lost=np.zeros((count, self.strides)),
            failure_times=anchors.t.copy(),
            skipped=np.ones(count, dtype=bool),
            safe_since=np.full(count, -np.inf),
        )
        for rows, paths in histories(plan, anchors.u, anchors, rng):
            u = anchors.u[rows]
            opens = None
            if self.steps is not None:
                step = self.steps[1:-1].searchsorted(anchors.t[rows])
                opens, closes = self.steps[step], self.steps[step + 1]
                paths = paths._replace(failed=paths.failed & (paths.times <= closes[:, None]))
                if self.looks_back:
                    samples.safe_since[rows] = paths.safe_since(opens)

            counted = counts(paths, np.arange(len(rows)), opens, strides, emphasis)
            discounts = discount_factors(paths, self.period.discount, plan, u)
            # The anchor itself has failed, so M is at least one, whatever rounding has done.
            m = np.maximum(counted.failed, 1)
            values = failures.weights[rows] * paths.weights * discounts / m
            samples.values[rows] = values if opens is None else np.where(counted.first, values, 0.0)
            samples.values_ignoring_past[rows] = values
            samples.lost[rows] = values[:, None] * counted.lost

            when = failure_times(paths, plan, u) if self.timed else paths.first_failed()
            samples.failure_times[rows] = np.minimum(when, anchors.t[rows])
            samples.skipped[rows] = False
        return samples

    def __call__(self, states: States, rng: np.random.Generator) -> Samples:
        return self.completed(self.failures(states, rng), rng)

    def integrand(self, states: States, rng: np.random.Generator) -> Array:
        """(N,): the value of each state, which is zero if its anchor is safe."""
        samples = self(states, rng)
        return np.bincount(samples.hits, samples.values, len(states.u))

    def on_grid(self, intervals: int) -> "Estimator":
        plan = replace(self.plan, intervals=intervals)
        return replace(self, bins=replace(self.bins, plan=plan))

    def on_problem(self, problem: Problem) -> "Estimator":
        """The same check points, for the same model under another map."""
        plan = replace(self.plan, calendar=replace(self.plan.calendar, problem=problem))
        return Estimator(replace(self.period, problem=problem), replace(self.bins, plan=plan))
