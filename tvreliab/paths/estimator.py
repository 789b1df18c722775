"""What a sampled check point adds to the probability of first passage, by way of its history.

A history fails first within a step of time if one of its check points there fails, and none did
before. With M the number of failed check points within the step,

    P(first failure in the step) = E[sum over them of 1{no failure before the step} / M].

The step may be a whole period, a year, or a stage of a life.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, failing
from tvreliab.numeric.mixture import States
from tvreliab.paths.anchors import Slots
from tvreliab.paths.grid import STRIDES, counts
from tvreliab.paths.histories import Anchors, histories
from tvreliab.period.search import SearchedPeriod


class Failures(NamedTuple):
    """The failed anchors, which are the rows `hits` of the states.

    `alone` is about what each would add if its history had no other failed check point.
    """

    hits: Array
    anchors: Anchors
    weights: Array
    alone: Array
    margins: Array  # (hits, modes)

    def take(self, rows: Array) -> "Failures":
        return Failures(self.hits[rows], self.anchors.take(rows), *(x[rows] for x in self[2:]))


class Samples(NamedTuple):
    """What the histories of some failed anchors add."""

    hits: Array
    values: Array
    lost: Array  # (hits, strides): what each coarser grid would have missed of the value
    failure_times: Array  # of the first failure
    skipped: Array  # whose history is too long to build
    unweeded: Array  # the values if earlier failures did not count
    safe_since: Array  # see `Estimator.looks_back`

    @property
    def extrapolated(self) -> Array:
        """The values on an endlessly fine grid: Richardson adds a third of what halving loses."""
        return self.values + self.lost[:, 0] / 3


@dataclass(frozen=True)
class Estimator:
    """Its values are still to be weighted by phi(u) over the proposal.

    Without `steps`, the whole period is one step. With them, each anchor's is the one it lies in.
    """

    period: SearchedPeriod
    slots: Slots
    strides: int = 1  # how many ever coarser grids it compares its own with
    steps: Array | None = None  # the last check time before the first step, and within each
    timed: bool = False  # whether to find when, between two check points, failure came
    looks_back: bool = False  # whether to find when the last failure before the step ended

    def failures(self, states: States, rng: np.random.Generator) -> Failures:
        problem = self.period.problem
        anchors, weights, expected = self.slots.anchors(states, rng)
        margins = problem.margins(anchors.u, anchors.t, anchors.on)
        hits = np.flatnonzero(failing(margins) & (weights > 0))
        anchors = anchors.take(hits)
        weights = weights[hits] * problem.weight(anchors.u)
        return Failures(hits, anchors, weights, weights * expected[hits], margins[hits])

    def completed(self, failures: Failures, rng: np.random.Generator) -> Samples:
        plan, anchors, count = self.slots.plan, failures.anchors, len(failures.hits)
        values, lost = np.zeros(count), np.zeros((count, self.strides))
        failure_times, skipped = anchors.t.copy(), np.ones(count, dtype=bool)
        layout = self.period.problem.layout
        emphasis = {
            layout.processes[i].columns.start - layout.r_size: factor
            for i, factor in self.slots.emphasis.items()
        }
        unweeded, safe_since = np.zeros(count), np.full(count, -np.inf)
        for rows, paths in histories(plan, anchors.u, anchors, rng):
            skipped[rows], u, opens = False, anchors.u[rows], None
            if self.steps is not None:
                step = self.steps[1:-1].searchsorted(anchors.t[rows])
                opens, closes = self.steps[step], self.steps[step + 1]
                paths = paths._replace(failed=paths.failed & (paths.times <= closes[:, None]))
            found = counts(paths, np.arange(len(rows)), opens, STRIDES[: self.strides], emphasis)
            worth = paths.worth(self.period.discount, plan, u)
            share = failures.weights[rows] * paths.weights * worth / np.maximum(found.failed, 1)
            values[rows], unweeded[rows] = share * (found.first | (opens is None)), share
            if self.looks_back and opens is not None:
                safe_since[rows] = paths.safe_since(opens)
            lost[rows] = share[:, None] * found.lost
            when = paths.failure_times(plan, u) if self.timed else paths.first_failed()
            failure_times[rows] = np.minimum(when, anchors.t[rows])
        return Samples(failures.hits, values, lost, failure_times, skipped, unweeded, safe_since)

    def __call__(self, states: States, rng: np.random.Generator) -> Samples:
        return self.completed(self.failures(states, rng), rng)

    def integrand(self, states: States, rng: np.random.Generator) -> Array:
        samples = self(states, rng)
        return np.bincount(samples.hits, samples.values, len(states.u))

    def on_grid(self, intervals: int) -> "Estimator":
        plan = replace(self.slots.plan, intervals=intervals)
        return replace(self, slots=replace(self.slots, plan=plan))

    def on_problem(self, problem: Problem) -> "Estimator":
        """The same check points, for the same model under another map."""
        plan = replace(self.slots.plan, calendar=replace(self.slots.plan.calendar, problem=problem))
        return Estimator(replace(self.period, problem=problem), replace(self.slots, plan=plan))
