"""Plain simulation: pf is the share of free histories that fail.

It needs about 1 / (pf rtol^2) histories, and so suits a likely failure. It rests on no design
point, which also makes it the check on path sampling.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from tvreliab.instant.estimate import Estimate, Run, Tally, binomial
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.fast import normals
from tvreliab.paths.counting import LOST, counts, grid_correction
from tvreliab.paths.failure_times import discount_factors
from tvreliab.paths.grid import largest_batch, typical_points, with_grid_error
from tvreliab.paths.histories import histories
from tvreliab.paths.plan import Plan
from tvreliab.period.search import SearchedPeriod

_OVERHEAD_POINTS = 10  # the cost of a free history beside its check points, roughly
_LEAST_HISTORIES = 2000  # enough for 2% where half of them fail, and to plan the next stage from
_MOST_BATCH = 2**15  # a free history may be very cheap, so batches may be larger than of anchors

# Failure is common if three in ten of a trial's histories fail: an anchor then buys little, and
# 1 / M adds scatter. The trial is spared where first order puts pf far below that.
_COMMON = 0.3
_TRIAL_HISTORIES = 100  # they give that share to about 0.05
_WORTH_A_TRIAL = 0.05


def _batch(
    period: SearchedPeriod, plan: Plan, count: int, tally: Tally, rng: np.random.Generator
) -> None:
    """Add `count` histories. One that fails adds its weight, with the grid's correction."""
    problem, times = period.problem, period.account_times
    u = normals(rng, (count, problem.size))
    for rows, paths in histories(plan, u, None, rng):
        hits = np.flatnonzero(paths.failed.any(axis=1))
        lost = counts(paths, hits).lost[:, 0]
        discounts = discount_factors(paths, period.discount, plan, u[rows])
        weights = problem.weight(u[rows[hits]]) * discounts[hits]
        values = weights * (1 + grid_correction(lost))
        tally.add(values, len(rows))
        tally.note(LOST, weights @ lost)
        tally.note_failures(len(times), plan.step_of(times, paths.first_failed()[hits]), values)

        first = paths.failed[hits].argmax(axis=1)
        failed_u, failed_on = paths.state(hits, first, u[rows[hits], : problem.layout.r_size])
        tally.note_states(failed_u, failed_on, paths.margins[hits, first], values)


def plain(period: SearchedPeriod, plan: Plan, run: Run, patience: float) -> Estimate:
    """Sample to the run's rtol. It gives up if none of `patience` check points has failed."""
    plan = replace(plan, steps=period.steps)
    points = typical_points(plan, period) + _OVERHEAD_POINTS
    tally = sample_until(
        partial(_batch, period, plan),
        period.problem,
        run,
        least=_LEAST_HISTORIES,
        most=largest_batch(points, period.problem.size, most=_MOST_BATCH),
        patience=patience / points,
        shortfall=Tally.shortfall if period.steps is None else Tally.shortfall_by_step,
    )
    result = binomial(tally, "monte-carlo", run)
    result.account = tally.account(period.account_times)
    return with_grid_error(result, tally, period, run)


def is_common(period: SearchedPeriod, plan: Plan, run: Run) -> bool:
    """Whether failure is so likely that plain simulation is the better estimator."""
    if period.exposure.log_estimate.max() < np.log(_WORTH_A_TRIAL):
        return False
    u = run.rng.standard_normal((_TRIAL_HISTORIES, period.problem.size))
    values = period.problem.weight(u)
    for rows, paths in histories(plan, u, None, run.rng):
        discounts = discount_factors(paths, period.discount, plan, u[rows])
        values[rows] *= np.where(paths.failed.any(axis=1), discounts, 0.0)
    return bool(values.mean() > _COMMON)
