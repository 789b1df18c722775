"""Plain simulation of histories."""

from dataclasses import replace

import numpy as np

from tvreliab.instant.estimate import Estimate, Run, Tally, binomial
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.fast import normals
from tvreliab.paths.grid import counts, points_in, with_grid_error
from tvreliab.paths.histories import Plan, histories
from tvreliab.period.search import SearchedPeriod


def plain(period: SearchedPeriod, plan: Plan, run: Run, patience: float) -> Estimate:
    problem, r_size = period.problem, period.problem.layout.r_size
    times, plan = period.account_times, replace(plan, steps=period.steps)

    def batch(count: int, tally: Tally, rng: np.random.Generator) -> None:
        u = normals(rng, (count, problem.size))
        for rows, paths in histories(plan, u, None, rng):
            hits = np.flatnonzero(paths.failed.any(axis=1))
            lost = counts(paths, hits).lost
            worth = paths.worth(period.discount, plan, u[rows])
            weights = problem.weight(u[rows[hits]]) * worth[hits]
            values = weights * (1 + lost[:, 0] / 3)
            tally.add(values, len(rows))
            tally.note("lost", weights @ lost[:, 0])
            step = plan.step_of(times, paths.first_failed()[hits])
            tally.note_failures(len(times), step, values)
            first = paths.failed[hits].argmax(axis=1)
            state, on = paths.state(hits, first, u[rows[hits], :r_size])
            tally.note_states(state, on, paths.margins[hits, first], values)

    points = points_in(plan, period.branches[0].u) + 10
    most = int(np.clip(min(4e6 / points, 2**21 / max(problem.size, 1)), 64, 2**15))
    rule = Tally.shortfall if period.steps is None else Tally.shortfall_by_step
    tally = sample_until(
        batch, problem, run, least=2000, most=most, patience=patience / points, shortfall=rule
    )
    result = binomial(tally, "monte-carlo", run)
    result.account = tally.account(times)
    return with_grid_error(result, tally, period, run)


def is_common(period: SearchedPeriod, plan: Plan, run: Run) -> bool:
    """Whether failure is so likely that plain simulation is the better estimator."""
    if period.exposure.log_estimate.max() < np.log(0.05):
        return False
    u = run.rng.standard_normal((100, period.problem.size))
    weights = period.problem.weight(u)
    for rows, paths in histories(plan, u, None, run.rng):
        weights[rows] *= paths.failed.any(axis=1) * paths.worth(period.discount, plan, u[rows])
    return bool(weights.mean() > 0.3)
