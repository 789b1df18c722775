"""Draws from the histories that fail, however rare they are.

Path sampling weighs each history by its chance over that of being proposed, so resampling by
weight gives the law of a history given failure. A first pass keeps only the weights, and a second
builds the chosen histories again from the same seeds.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.instant.estimate import Run, Tally
from tvreliab.numeric.arrays import Array
from tvreliab.paths.first_passage import prepared
from tvreliab.paths.grid import AUTO_POINTS, first_plan, points_in
from tvreliab.paths.histories import PADDING, Histories, Plan, histories
from tvreliab.paths.plain import is_common
from tvreliab.period.search import SearchedPeriod

_LEAST, _EACH = 300, 10  # effective candidates: in all, and for each draw
_PATIENCE = 50_000

Piece = tuple[Array, Histories, Array]  # R, the histories, and their weights
Source = Callable[[int, np.random.Generator], Iterator[Piece]]


class History(NamedTuple):
    """One history: R, and the `columns` of u beyond it and the `switches` at its check `times`."""

    r: Array
    times: Array
    columns: list[Array]
    switches: list[Array]


def _source(period: SearchedPeriod, steps: int, run: Run) -> tuple[Source, Plan]:
    problem, r_size = period.problem, period.problem.layout.r_size
    estimator, proposal, _ = prepared(period, run)
    estimator = replace(estimator, slots=replace(estimator.slots, emphasis={}))
    intervals = estimator.slots.plan.intervals
    if problem.layout.smooth and intervals % steps:
        estimator = estimator.on_grid(steps * (intervals // steps + 1))
    plan = estimator.slots.plan

    def plain(count: int, rng: np.random.Generator) -> Iterator[Piece]:
        u = rng.standard_normal((count, problem.size))
        for rows, paths in histories(plan, u, None, rng):
            yield u[rows, :r_size], paths, problem.weight(u[rows]) * paths.failed.any(axis=1)

    def anchored(count: int, rng: np.random.Generator) -> Iterator[Piece]:
        states = proposal.draw(count, rng)
        hits, anchors, weights, *_ = estimator.failures(states, rng)
        weights = weights * proposal.weights(states.take(hits))
        for rows, paths in histories(plan, anchors.u, anchors, rng):
            failures = paths.failed.sum(axis=1)
            share = (failures > 0) / np.maximum(failures, 1)
            yield anchors.u[rows, :r_size], paths, weights[rows] * paths.weights * share

    return plain if is_common(period, plan, run) else anchored, plan


def _history(r: Array, paths: Histories, row: int) -> History:
    def own(table: Array) -> Array:
        return np.asarray(np.broadcast_to(table, paths.failed.shape)[row])

    real = own(paths.marks) != PADDING
    columns, switches = ([own(x)[real] for x in part] for part in (paths.columns, paths.switches))
    return History(r[row], own(paths.times)[real], columns, switches)


def failing(
    period: SearchedPeriod, draws: int, steps: int, run: Run
) -> tuple[list[History], list[Diagnostic]]:
    """`draws` histories given failure, and any diagnostics about them.

    A smooth process has a check point at each end of `steps` equal steps.
    """
    problem, u = period.problem, period.branches[0].u
    if (points := points_in(first_plan(period, run.rtol), u)) > AUTO_POINTS:
        raise OptionError(
            f"One history of this period has about {points:.2g} check points, and failing ones "
            f"are drawn for up to {AUTO_POINTS:,}. Simulate a shorter period."
        )
    source, plan = _source(period, steps, run)
    count = int(
        np.clip(min(2e6 / (points_in(plan, u) + 100), 2**21 / (problem.size + 1)), 64, 2000)
    )
    wanted, tally, batches = max(_LEAST, _EACH * draws), Tally(), []
    while tally.effective < wanted and (tally.total or tally.count < _PATIENCE):
        seed = int(run.rng.integers(2**63))
        parts = [weights for *_, weights in source(count, np.random.default_rng(seed))]
        batches.append((seed, np.concatenate([np.zeros(0), *parts])))
        tally.add(batches[-1][1], count)
        if problem.evaluations > run.max_evaluations or tally.count > 200 * wanted:
            break
    if not tally.total:
        raise ConvergenceError(
            "No failing history was found: failure in this period is impossible, or out of reach."
        )
    # Systematic resampling repeats a history only if it carries more than one draw's weight.
    sums = np.cumsum(np.concatenate([weights for _, weights in batches]) / tally.scale)
    chosen = np.searchsorted(sums, (np.arange(draws) + 1 - run.rng.random()) / draws * sums[-1])
    found, first = [], 0
    for seed, weights in batches:
        own = chosen[(first <= chosen) & (chosen < first + len(weights))] - first
        first += len(weights)
        for r, paths, _ in source(count, np.random.default_rng(seed)) if len(own) else ():
            found += [_history(r, paths, row) for row in own[own < len(r)]]
            own = own[own >= len(r)] - len(r)
    diagnostics = [
        Diagnostic(
            Code.FEW_SAMPLES,
            f"The failing histories were picked from only {tally.effective:.0f} candidates in effect, "
            "so they may repeat, or not be typical. Ask for fewer draws, or a shorter period.",
        )
    ]
    few = tally.effective < max(100, 2 * draws)
    return [found[i] for i in run.rng.permutation(draws)], diagnostics * few
