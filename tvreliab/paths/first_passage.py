"""The probability of failing at least once, from whole histories.

With M the number of failed check points of a history, Pf = E[sum over them of 1 / M]. Sampling a
failed check point first, and its history afterwards, estimates that without bias, and with a
variance that does not grow as Pf falls.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Estimate, Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.mixture import Mixture, States
from tvreliab.paths.anchors import Slots, seeds
from tvreliab.paths.grid import (
    AUTO_POINTS,
    STRIDES,
    allowed_loss,
    counts,
    first_plan,
    obstacle,
    points_in,
    refuse_long,
    with_grid_error,
)
from tvreliab.paths.histories import LONGEST, histories
from tvreliab.paths.plain import plain
from tvreliab.period.scenario import CURVE_POINTS, Scenario

_QUICK_POINTS = 3000


class Samples(NamedTuple):
    """The failed anchors, which are the rows `hits` of the states, and their weighted histories."""

    hits: Array
    values: Array
    lost: Array  # (hits, strides): the share that each coarser grid would have missed
    by_first: Array  # (hits, times): the curve, from the time of the first failure
    by_anchor: Array  # (hits, times): the curve, from the check points up to each time alone
    margins: Array  # (hits, modes), at the anchor
    skipped: Array  # whose history is too long to build


@dataclass(frozen=True)
class Estimator:
    scene: Scenario
    slots: Slots

    def __call__(self, states: States, rng: np.random.Generator) -> Samples:
        """What each state adds, before it is weighted by phi(u) over the proposal."""
        scene = self.scene
        anchors, weights = self.slots.anchors(states, rng)
        margins = scene.problem.margins(anchors.u, anchors.t, anchors.on)
        hits = np.flatnonzero(~(margins > 0).all(axis=1) & (weights > 0))
        anchors, weights, count = anchors.take(hits), weights[hits], len(hits)
        weights = weights * scene.problem.weight(anchors.u)
        values, lost = np.zeros(count), np.zeros((count, len(STRIDES)))
        by_first, by_anchor = np.zeros((2, count, CURVE_POINTS))
        skipped, slack = np.ones(count, dtype=bool), 1e-9 * np.diff(scene.curve_times)[0]
        for rows, paths in histories(self.slots.plan, anchors.u, anchors, rng):
            skipped[rows] = False
            failures, lost[rows] = counts(paths, scene.curve_times, np.arange(len(rows)))
            worth = paths.worth(scene.discount, self.slots.plan, anchors.u[rows])
            weight = weights[rows] * paths.weights * worth
            values[rows] = weight / np.maximum(failures[:, -1], 1)
            reached = anchors.t[rows, None] <= scene.curve_times + slack
            by_first[rows] = values[rows, None] * ((failures > 0) | reached)
            by_anchor[rows] = weight[:, None] * reached / np.maximum(failures, 1)
        return Samples(hits, values, lost, by_first, by_anchor, margins[hits], skipped)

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

    def proposal(self, rng: np.random.Generator) -> Mixture:
        start, curve, wide = seeds(self.scene, self.slots)
        long = points_in(self.slots.plan, self.scene.branches[0].u) > 1500
        count = (400 if long else 1000) + 20 * min(len(start), 100)
        seeded, integrand = self.scene.curve_share, partial(self.integrand, rng=rng)
        return adapt(integrand, curve, wide, rng, count=count, start=start, seeded=seeded)

    def losses(self, proposal: Mixture, rng: np.random.Generator) -> Array:
        """The share of Pf that each coarser grid would miss, from 150 or more failed histories."""
        lost, total, hits, count = np.zeros(len(STRIDES)), 0.0, 0, 400
        while hits < 150 and count < 200_000:
            states = proposal.draw(count, rng)
            samples = self(states, rng)
            values = samples.values * proposal.weights(states.take(samples.hits))
            lost, total = lost + values @ samples.lost, total + values.sum()
            hits, count = hits + len(values), 2 * count
        return ratio(lost, np.asarray(total))


def prepared(scene: Scenario, run: Run) -> tuple[Estimator, Mixture]:
    """Fit the proposal, and refine the grid until halving it changes little."""
    plan = first_plan(scene, run.rtol)
    u = scene.branches[0].u
    refuse_long(plan, u, "Use method='outcrossing', or a shorter period.")
    estimator = Estimator(scene, Slots.of(plan, scene))
    proposal, intervals = estimator.proposal(run.rng), plan.intervals
    if not plan.moving:
        return estimator, proposal
    smooth = bool(scene.problem.layout.indices("smooth"))
    if not smooth:
        # A dip of g at a random time can slip through a coarse grid, so start from a fine one.
        finest = intervals * int(STRIDES[-1])
        harmless = estimator.on_grid(finest).losses(proposal, run.rng) < 0.1 * run.rtol
        intervals = finest // int(STRIDES[harmless].max(initial=1))
    while (smooth or intervals > plan.intervals) and points_in(
        replace(plan, intervals=2 * intervals), u
    ) < max(AUTO_POINTS, 4 * plan.intervals):
        if estimator.on_grid(intervals).losses(proposal, run.rng)[0] < allowed_loss(scene, run):
            break
        intervals *= 2
    if intervals > plan.intervals:
        estimator = estimator.on_grid(intervals)
        proposal = estimator.proposal(run.rng)
    return estimator, proposal


def _combined_curve(tally: Tally) -> tuple[Array, Array]:
    """Weigh the two unbiased curves by the number of samples that each has behind it."""
    (first, anchor, _), errors = (np.split(part, 3) for part in tally.curve())
    scale = np.maximum(np.maximum(first, anchor), 1e-300)
    v_first, v_anchor, v_sum = np.square(np.array(errors) / scale)
    behind_first = np.minimum(anchor, first) / scale[-1] / max(v_first[-1], 1e-300)
    behind_anchor = ratio(np.square(anchor / scale), v_anchor, 1e300)
    a = ratio(behind_first, behind_first + behind_anchor * (anchor > 0), 1.0)
    variance = (
        a * a * v_first + (1 - a) ** 2 * v_anchor + a * (1 - a) * (v_sum - v_first - v_anchor)
    )
    return a * first + (1 - a) * anchor, scale * np.sqrt(np.maximum(variance, 0.0))


def path_sampling(scene: Scenario, run: Run) -> Estimate:
    estimator, proposal = prepared(scene, run)

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = proposal.draw(count, rng)
        samples = estimator(states, rng)
        states = states.take(samples.hits)
        weights = proposal.weights(states)
        tally.note("lost", (weights * samples.values) @ samples.lost[:, 0])
        tally.note("skipped", weights @ samples.skipped)
        weights = weights * (1 + samples.lost[:, 0] / 3)
        tally.add(weights * samples.values, count)
        tally.note_states(states.u, states.on, samples.margins, weights * samples.values)
        curves = samples.by_first, samples.by_anchor, samples.by_first + samples.by_anchor
        tally.note_curve(weights[:, None] * np.hstack(curves))

    points = points_in(estimator.slots.plan, scene.branches[0].u) + 100
    most = int(np.clip(min(4e6 / points, 2**21 / max(scene.problem.size, 1)), 64, 8000))
    target = replace(run, rtol=run.rtol * (0.96 if estimator.slots.plan.moving else 1.0))
    tally = sample_until(batch, scene.problem, target, least=1500, most=most, patience=50_000)
    if not tally.total:
        return replace(plain(scene, estimator.slots.plan, run, 2e7), method="path-sampling")
    result = replace(tally.estimate("path-sampling", run), sampler=(estimator.slots, proposal))
    result.curve, result.curve_error = _combined_curve(tally)
    if tally.sums["skipped"] > 1e-3 * tally.mean * tally.count:
        result.warnings.append(
            f"A random rate made some histories longer than {LONGEST:,} jumps. They are left "
            "out, so pf may be low. Compare with method='outcrossing'."
        )
    return with_grid_error(result, tally, scene, run)


def quick_estimate(scene: Scenario) -> Tally | None:
    """A rough, repeatable estimate by which to judge a formula, where histories are short."""
    plan, rng = first_plan(scene, 0.05), np.random.default_rng(0)
    if points_in(plan, scene.branches[0].u) > _QUICK_POINTS or obstacle(plan):
        return None
    estimator, tally = Estimator(scene, Slots.of(plan, scene)), Tally()
    proposal = estimator.proposal(rng)
    states = proposal.draw(min(1500, 2**21 // max(scene.problem.size, 1)), rng)
    samples = estimator(states, rng)
    tally.add(samples.values * proposal.weights(states.take(samples.hits)), len(states.u))
    return tally if tally.effective > 30 else None


def monte_carlo(scene: Scenario, run: Run) -> Estimate:
    """Plain simulation of histories. The design points decide nothing but the time grid."""
    plan = first_plan(scene, run.rtol)
    refuse_long(plan, scene.branches[0].u, "Use method='outcrossing', or a shorter period.")
    if "t" in scene.problem.layout.g_sources:
        plan = prepared(scene, replace(run, rng=np.random.default_rng(0)))[0].slots.plan
    return plain(scene, plan, run, 5e7)
