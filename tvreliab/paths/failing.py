"""Draws from the histories that fail, however rare they are.

Path sampling weighs each history by its chance over that of being proposed. So resampling in
proportion to the weights gives the distribution of a history given failure. The candidates would
not fit in memory. A first pass therefore keeps only their weights, and a second builds the chosen
ones again from the same seeds.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.instant.estimate import Run, Tally
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.mixture import Mixture
from tvreliab.paths.estimator import Estimator
from tvreliab.paths.first_passage import prepared
from tvreliab.paths.grid import (
    AUTO_POINTS,
    OVERHEAD_POINTS,
    first_plan,
    largest_batch,
    typical_points,
)
from tvreliab.paths.histories import Histories, histories
from tvreliab.paths.plain import is_common
from tvreliab.paths.plan import PADDING, Plan
from tvreliab.period.search import SearchedPeriod

# The effective candidates that are wanted, in all and for each draw. With ten for each, a history
# is seldom drawn twice. Below the second pair, the result warns.
_WANTED, _WANTED_PER_DRAW = 300, 10
_TOO_FEW, _TOO_FEW_PER_DRAW = 100, 2

_PATIENCE = 50_000  # samples without a failure, after which it gives up
_MOST_SAMPLES_PER_CANDIDATE = 200  # a proposal that needs more is too poor to be worth going on
_MOST_BATCH = 2000  # a whole batch is built again for a single chosen history, so they are small


class History(NamedTuple):
    """One history: R, and the `columns` of u beyond it and the `switches` at its check `times`."""

    r: Array
    times: Array
    columns: list[Array]
    switches: list[Array]


class _Candidates(NamedTuple):
    """A piece of a batch of histories, with their R and their weights given failure."""

    r: Array
    paths: Histories
    weights: Array

    def history(self, row: int) -> History:
        """One of them, without its padding."""
        paths = self.paths
        real = paths.for_each_path(paths.marks)[row] != PADDING

        def at_check_points(table: Array) -> Array:
            return np.asarray(paths.for_each_path(table)[row][real])

        columns = [at_check_points(column) for column in paths.columns]
        switches = [at_check_points(switch) for switch in paths.switches]
        return History(self.r[row], at_check_points(paths.times), columns, switches)


# It builds one batch of candidates, which depends on nothing but the generator.
_Source: TypeAlias = Callable[[np.random.Generator], Iterator[_Candidates]]


class _Batch(NamedTuple):
    """What the first pass keeps of a batch."""

    seed: int
    weights: Array


def _free_candidates(plan: Plan, count: int, rng: np.random.Generator) -> Iterator[_Candidates]:
    problem = plan.calendar.problem
    u = rng.standard_normal((count, problem.size))
    for rows, paths in histories(plan, u, None, rng):
        weights = np.where(paths.failed.any(axis=1), problem.weight(u[rows]), 0.0)
        yield _Candidates(u[rows, : problem.layout.r_size], paths, weights)


def _anchored_candidates(
    estimator: Estimator, proposal: Mixture, count: int, rng: np.random.Generator
) -> Iterator[_Candidates]:
    """Each has the weight of its anchor and its history, over its number of failed points."""
    r_size = estimator.period.problem.layout.r_size
    states = proposal.draw(count, rng)
    failures = estimator.failures(states, rng)
    anchors = failures.anchors
    weights = failures.weights * proposal.weights(states.take(failures.hits))
    for rows, paths in histories(estimator.plan, anchors.u, anchors, rng):
        m = paths.failed.sum(axis=1)
        share = np.where(m > 0, 1 / np.maximum(m, 1), 0.0)
        yield _Candidates(anchors.u[rows, :r_size], paths, weights[rows] * paths.weights * share)


def _source(period: SearchedPeriod, steps: int, run: Run) -> tuple[_Source, int]:
    """The source of candidates, and the number of samples in each of its batches."""
    estimator, proposal, _ = prepared(period, run)
    # Each failed check point counts once here, so none may be emphasised.
    estimator = replace(estimator, bins=replace(estimator.bins, emphasis={}))
    intervals = estimator.plan.intervals
    if period.problem.layout.smooth and intervals % steps:
        estimator = estimator.on_grid(steps * (intervals // steps + 1))

    # A history may be built twice, and a sample has a weight beside its columns of u.
    cost = 2 * (typical_points(estimator.plan, period) + OVERHEAD_POINTS)
    count = largest_batch(cost, period.problem.size + 1, most=_MOST_BATCH)
    if is_common(period, estimator.plan, run):
        return partial(_free_candidates, estimator.plan, count), count
    return partial(_anchored_candidates, estimator, proposal, count), count


def _weighed(
    source: _Source, count: int, wanted: int, period: SearchedPeriod, run: Run
) -> tuple[list[_Batch], Tally]:
    """The first pass: batches until there are `wanted` candidates in effect.

    It does not use `sample_until`, which keeps only sums, since each weight and seed is needed.
    """
    batches, tally = [], Tally()
    while tally.effective < wanted and (tally.total or tally.count < _PATIENCE):
        seed = int(run.rng.integers(2**63))
        pieces = [candidates.weights for candidates in source(np.random.default_rng(seed))]
        weights = np.concatenate([np.zeros(0), *pieces])
        batches.append(_Batch(seed, weights))
        tally.add(weights, count)
        out_of_budget = period.problem.evaluations > run.max_evaluations
        if out_of_budget or tally.count > _MOST_SAMPLES_PER_CANDIDATE * wanted:
            break
    return batches, tally


def _resampled(weights: Array, draws: int, rng: np.random.Generator) -> Array:
    """Rising indices, by systematic resampling.

    That repeats a history only if it carries more than one draw's share of the weight.
    """
    sums = np.cumsum(weights)
    return np.searchsorted(sums, (np.arange(draws) + 1 - rng.random()) / draws * sums[-1])


def _rebuilt(source: _Source, batches: list[_Batch], chosen: Array) -> list[History]:
    """The second pass: the `chosen` candidates, which are numbered through all the batches."""
    drawn = []
    batch_start = 0
    for batch in batches:
        rows = chosen[(batch_start <= chosen) & (chosen < batch_start + len(batch.weights))]
        if len(rows):
            piece_start = batch_start
            for candidates in source(np.random.default_rng(batch.seed)):
                piece_end = piece_start + len(candidates.r)
                in_piece = rows[(piece_start <= rows) & (rows < piece_end)] - piece_start
                drawn += [candidates.history(row) for row in in_piece]
                piece_start = piece_end
        batch_start += len(batch.weights)
    return drawn


def failing(
    period: SearchedPeriod, draws: int, steps: int, run: Run
) -> tuple[list[History], list[Diagnostic]]:
    """`draws` histories given failure, in random order, and any diagnostics about them.

    A smooth process has a check point at each end of `steps` equal steps.
    """
    points = typical_points(first_plan(period, run.rtol), period)
    if points > AUTO_POINTS:
        raise OptionError(
            f"One history of this period has about {points:.2g} check points, and failing ones "
            f"are drawn for up to {AUTO_POINTS:,}. Simulate a shorter period."
        )
    source, count = _source(period, steps, run)
    batches, tally = _weighed(source, count, max(_WANTED, _WANTED_PER_DRAW * draws), period, run)
    if not tally.total:
        raise ConvergenceError(
            "No failing history was found: failure in this period is impossible, or out of reach."
        )
    weights = np.concatenate([batch.weights for batch in batches]) / tally.scale
    drawn = _rebuilt(source, batches, _resampled(weights, draws, run.rng))

    diagnostics = []
    if tally.effective < max(_TOO_FEW, _TOO_FEW_PER_DRAW * draws):
        message = (
            f"The failing histories were picked from only {tally.effective:.0f} candidates in "
            "effect, so they may repeat, or not be typical. Ask for fewer draws, or a shorter "
            "period."
        )
        diagnostics.append(Diagnostic(Code.FEW_SAMPLES, message))
    return [drawn[i] for i in run.rng.permutation(draws)], diagnostics
