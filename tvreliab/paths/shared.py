"""Path sampling for a sweep: the same histories, judged under several values of the model's data.

The histories are in normal space, so data that leave the rates alone change only g. Each problem
then gets the estimator of `estimator.py` from one set of anchors and histories, and the errors of
neighbouring points of the sweep go together. This module has its own short form of that estimator,
since a history is built if any problem fails at its anchor, and is counted once for each that does.
"""

from dataclasses import replace

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Tally
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.numeric.mixture import Component, Mixture, scaled
from tvreliab.paths.anchors import TimeBins
from tvreliab.paths.counting import LOST, counts, grid_correction
from tvreliab.paths.histories import SKIPPED, Histories, failed_points, histories
from tvreliab.paths.timing import take_paths


def _on_finer_bins(component: Component, old: TimeBins, new: TimeBins) -> Component:
    """With its chance of each old bin shared among the new ones within it, by their widths."""
    inner = slice(1, -1)  # the first and last bins are the two ends, in both
    old_bin = old.edges.searchsorted(new.middles[inner]).clip(1, len(old.edges) - 1)
    inside = component.bin_chances[old_bin] * ratio(new.width[inner], old.width[old_bin])
    chances = np.concatenate([component.bin_chances[:1], inside, component.bin_chances[-1:]])
    return replace(component, bin_chances=chances / chances.sum())


def pooled(samplers: list[tuple[TimeBins, Mixture]], knots: Array) -> tuple[TimeBins, Mixture]:
    """One proposal in which each of theirs has an equal share, on the finest of their grids."""
    finest = max((bins.plan for bins, _ in samplers), key=lambda plan: plan.intervals)
    plan = replace(finest, calendar=replace(finest.calendar, knots=knots))
    edges = np.unique(np.concatenate([bins.edges for bins, _ in samplers] + [knots]))
    pooled_bins = TimeBins(plan, edges)
    components = [
        _on_finer_bins(component, bins, pooled_bins)
        for bins, proposal in samplers
        for component in scaled(proposal.components, 1.0)
    ]
    return pooled_bins, Mixture(components)


def _judged(paths: Histories, rows: Array, problem: Problem, r: Array) -> Histories:
    """The histories `rows`, whose R is `r`, with the margins of another `problem`."""
    times, marks = take_paths(paths.times, rows), take_paths(paths.marks, rows)
    columns = [column[rows] for column in paths.columns]
    switches = [switch[rows] for switch in paths.switches]
    margins = problem.histories(r, columns, times, switches)
    failed = failed_points(margins, marks)
    return Histories(times, marks, margins, failed, paths.weights[rows], columns, switches)


def tallies(
    bins: TimeBins, proposal: Mixture, problems: list[Problem], count: int, rng: np.random.Generator
) -> list[Tally]:
    """`count` samples for each of `problems`, which must have the same rates and posterior."""
    states = proposal.draw(count, rng)
    anchors, choice_weights, _ = bins.anchors(states, rng)
    weights = choice_weights * proposal.weights(states) * problems[0].weight(anchors.u)
    fails = np.array([~(problem.g(anchors.u, anchors.t, anchors.on) > 0) for problem in problems])
    hits = np.flatnonzero(fails.any(axis=0) & (weights > 0))
    anchors, weights, fails = anchors.take(hits), weights[hits], fails[:, hits]

    r = anchors.u[:, : problems[0].layout.r_size]
    shares = np.zeros(fails.shape)  # (problems, anchors): the history's weight over M
    lost = np.zeros(fails.shape)
    skipped = np.ones(len(hits), dtype=bool)
    for rows, paths in histories(bins.plan, anchors.u, anchors, rng):
        skipped[rows] = False
        for k, problem in enumerate(problems):
            in_piece = np.flatnonzero(fails[k, rows])
            if not len(in_piece):
                continue
            judged = _judged(paths, in_piece, problem, r[rows[in_piece]])
            counted = counts(judged, np.arange(len(in_piece)))
            shares[k, rows[in_piece]] = judged.weights / np.maximum(counted.failed, 1)
            lost[k, rows[in_piece]] = counted.lost[:, 0]

    results = [Tally() for _ in problems]
    for k, (problem, tally) in enumerate(zip(problems, results, strict=True)):
        on_the_grid = weights * shares[k]
        values = (on_the_grid * (1 + grid_correction(lost[k])))[fails[k]]
        tally.add(values, count)
        tally.note(LOST, on_the_grid @ lost[k])
        tally.note(SKIPPED, weights @ (skipped & fails[k]))
        failed = anchors.take(fails[k])
        margins = problem.margins(failed.u, failed.t, failed.on)
        tally.note_states(failed.u, failed.on, margins, values)
    return results
