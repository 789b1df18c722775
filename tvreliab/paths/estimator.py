"""What a sampled check point adds to the probability of first passage, by way of its history."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, failing
from tvreliab.numeric.mixture import States
from tvreliab.paths.anchors import Slots
from tvreliab.paths.grid import STRIDES, counts
from tvreliab.paths.histories import Anchors, histories
from tvreliab.period.scenario import CURVE_POINTS, Scenario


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
    lost: Array  # (hits, strides): the share that each coarser grid would have missed
    by_first: Array  # (hits, times): the curve, from the time of the first failure
    by_anchor: Array  # (hits, times): the curve, from the check points up to each time alone
    skipped: Array  # whose history is too long to build


@dataclass(frozen=True)
class Estimator:
    """Its values are still to be weighted by phi(u) over the proposal."""

    scene: Scenario
    slots: Slots
    strides: int = 1  # how many ever coarser grids it compares its own with

    def failures(self, states: States, rng: np.random.Generator) -> Failures:
        problem = self.scene.problem
        anchors, weights, expected = self.slots.anchors(states, rng)
        margins = problem.margins(anchors.u, anchors.t, anchors.on)
        hits = np.flatnonzero(failing(margins) & (weights > 0))
        anchors = anchors.take(hits)
        weights = weights[hits] * problem.weight(anchors.u)
        return Failures(hits, anchors, weights, weights * expected[hits], margins[hits])

    def bins(self, t: Array) -> Array:
        """The first time of the curve that each of `t` counts for."""
        times = self.scene.curve_times
        return np.searchsorted(times, t - 1e-9 * (times[1] - times[0]))

    def completed(self, failures: Failures, rng: np.random.Generator) -> Samples:
        scene, plan, anchors, count = (
            self.scene,
            self.slots.plan,
            failures.anchors,
            len(failures.hits),
        )
        weights, lost = np.zeros(count), np.zeros((count, self.strides))
        numbers, skipped = np.zeros((count, CURVE_POINTS)), np.ones(count, dtype=bool)
        for rows, paths in histories(plan, anchors.u, anchors, rng):
            skipped[rows] = False
            numbers[rows], lost[rows] = counts(
                paths, scene.curve_times, np.arange(len(rows)), STRIDES[: self.strides]
            )
            weights[rows] = paths.weights * paths.worth(scene.discount, plan, anchors.u[rows])
        weights *= failures.weights
        reached = self.bins(anchors.t)[:, None] <= np.arange(CURVE_POINTS)
        values = weights / np.maximum(numbers[:, -1], 1)
        by_first = values[:, None] * ((numbers > 0) | reached)
        by_anchor = weights[:, None] * reached / np.maximum(numbers, 1)
        return Samples(failures.hits, values, lost, by_first, by_anchor, skipped)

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
        return Estimator(replace(self.scene, problem=problem), replace(self.slots, plan=plan))
