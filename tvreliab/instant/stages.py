"""Sample in stages until an estimate can be trusted.

Each batch has a random stream of its own, and the batches are added up in order, so that it makes
no difference where they ran.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

import numpy as np

from tvreliab.calls.session import BudgetError, Session, current, opened
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Run, Tally

Batch = Callable[[int, Tally, np.random.Generator], None]
_COSTLY = 32  # samples in the first batch, when nothing is known of their cost in calls


def stream(seed: int, number: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([seed, number]))


def sizes(count: float, most: int) -> Iterator[int]:
    whole, rest = divmod(int(np.ceil(count)), most)
    yield from (most for _ in range(whole))
    yield from [rest] * bool(rest)


def _counted(
    batch: Batch, problem: Problem, session: Session, seed: int, number: int, count: int
) -> tuple[Tally, int]:
    before, tally = problem.evaluations, Tally()
    with opened(session):
        batch(count, tally, stream(seed, number))
    spent, problem.evaluations = problem.evaluations - before, before
    return tally, spent


def sample_until(
    batch: Batch,
    problem: Problem,
    run: Run,
    *,
    least: int,
    most: int,
    patience: float = np.inf,
    shortfall: Callable[[Tally, float], float] = Tally.shortfall,
) -> Tally:
    """Call `batch(count, tally, rng)` until `run.rtol` is met or the budget is spent.

    At least `least` samples are drawn, at most `most` at a time. With nothing but zeros after
    `patience` samples, it gives up. `shortfall(tally, rtol)` says how many times the present
    number of samples is needed.
    """
    work = run.pool.packed(
        partial(_counted, batch, problem, current(), int(run.rng.integers(2**62)))
    )
    tally, start, wanted, number = Tally(), run.spent(problem), float(least), 0
    while tally.count < wanted:
        left = run.max_evaluations - run.spent(problem)
        cost = max((run.spent(problem) - start) / tally.count, 1.0) if tally.count else 1.0
        if tally.count and (left < cost or (not tally.total and tally.count >= patience)):
            break
        if tally.count:  # the cost of a sample is known only roughly
            count = max(min(left / cost, most), 0.5 * left / cost, 16)
            count = min(count, np.inf if tally.total else max(patience - tally.count, 16))
        else:
            count = min(most, max(left, 16)) if run.costly is None else _COSTLY
        if run.costly is not None:  # a batch that overruns the budget of calls is lost
            count = min(count, max(tally.count, _COSTLY), max(left // (2 * cost), 1))
        count = min(count, wanted - tally.count)
        tasks = enumerate(sizes(count, most), number)
        try:
            with run.sampling(), closing(run.pool.map(work, tasks)) as done:
                for own, spent in done:
                    tally.merge(own)
                    problem.evaluations += spent
                    number += 1
                    share = min(1 / max(shortfall(tally, run.rtol), 1.0), tally.count / wanted)
                    run.progress(max(share, run.spent(problem) / run.max_evaluations))
        except BudgetError:
            if tally.count:
                break
            raise
        # The rule is looked at only when a planned stage is complete: stopping at the first
        # lucky moment would make intervals too short.
        if tally.count >= wanted and (factor := shortfall(tally, run.rtol)) > 1:
            wanted = tally.count * min(1.15 * factor, 4.0)
    return tally
