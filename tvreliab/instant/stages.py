"""Sample in stages until an estimate can be trusted.

A *stage* has a planned number of samples. The stopping rule is looked at only when a stage is
complete, because stopping at the first lucky moment would make intervals too short. A stage is cut
into batches. Each batch has a random stream of its own, and the batches are added up in order, so
that it makes no difference where they ran.

`sample_until` is the loop for any estimate that is a mean of independent, cheap samples. Subset
simulation and sweeps budget differently, and have loops of their own, made from the same parts.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import repeat

import numpy as np

from tvreliab.calls.session import BudgetError, Session, current, opened
from tvreliab.graph.problem import Problem
from tvreliab.instant.estimate import Run, Tally

Batch = Callable[[int, Tally, np.random.Generator], None]  # adds so many samples to the tally

SEEDS = 2**62  # seeds are drawn below this, which fits a signed 64-bit integer
# A stage aims a little beyond what seems needed, so that it is usually the last. It grows by a
# bounded factor, since an early estimate of the variance may be far off.
_OVERSHOOT = 1.15
_MOST_GROWTH = 4.0
_FIRST_COSTLY = 32  # samples in the first batch, when nothing is known of their cost in calls
_LEAST_BATCH = 16  # a budget may be overrun by this, which spares a tail of tiny batches


def _stream(seed: int, number: int) -> np.random.Generator:
    """The generator of one batch. SFC64 is the quickest of NumPy's."""
    return np.random.Generator(np.random.SFC64([seed, number]))


def batch_sizes(count: float, most: int) -> Iterator[int]:
    """Batches of `most` samples, and a smaller last one, that add up to `count`."""
    full_batches, rest = divmod(int(np.ceil(count)), most)
    yield from repeat(most, full_batches)
    if rest:
        yield rest


def samples_after_next_stage(count: int, shortfall: float) -> float:
    """How many samples to have in all, where `shortfall` times the present `count` seem needed."""
    return count * min(_OVERSHOOT * shortfall, _MOST_GROWTH) if shortfall > 1 else count


@contextmanager
def batch_context(
    problems: list[Problem], session: Session, seed: int, number: int
) -> Iterator[tuple[np.random.Generator, list[int]]]:
    """The generator of one batch, and a list that afterwards has each problem's evaluations.

    They are taken off the problems' own counts. The batch may run on a worker, with copies of the
    problems, so whoever receives its result adds them.
    """
    before = [problem.evaluations for problem in problems]
    evaluations: list[int] = []
    with opened(session):
        yield _stream(seed, number), evaluations
    for problem, at_first in zip(problems, before, strict=True):
        evaluations.append(problem.evaluations - at_first)
        problem.evaluations = at_first


def _run_batch(
    batch: Batch, problem: Problem, session: Session, seed: int, number: int, count: int
) -> tuple[Tally, int]:
    tally = Tally()
    with batch_context([problem], session, seed, number) as (rng, evaluations):
        batch(count, tally, rng)
    return tally, evaluations[0]


def _affordable(
    tally: Tally, run: Run, left: float, cost: float, most: int, patience: float
) -> float:
    """How many samples to draw before looking again at the budget that is `left`.

    The `cost` of a sample is known only roughly. So this spends half of what is left, or all of it
    once that is a single batch.
    """
    if tally.count:
        count = max(min(left / cost, most), 0.5 * left / cost, _LEAST_BATCH)
        if not tally.total:
            count = min(count, max(patience - tally.count, _LEAST_BATCH))
    elif run.costly is None:
        count = min(most, max(left, _LEAST_BATCH))
    else:
        count = _FIRST_COSTLY
    if run.costly is not None:  # a batch that overruns the budget of calls is lost
        count = min(count, max(tally.count, _FIRST_COSTLY), max(left // (2 * cost), 1))
    return count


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

    The first stage has `least` samples, and a batch has at most `most`. With nothing but zeros
    after `patience` samples, it gives up. `shortfall(tally, rtol)` says how many times the present
    number of samples is needed.
    """
    seed = int(run.rng.integers(SEEDS))
    work = run.pool.packed(partial(_run_batch, batch, problem, current(), seed))
    tally = Tally()
    spent_before = run.spent(problem)
    planned = float(least)
    batches_done = 0
    while tally.count < planned:
        left = run.max_evaluations - run.spent(problem)
        cost = 1.0
        if tally.count:
            cost = max((run.spent(problem) - spent_before) / tally.count, 1.0)
            out_of_patience = not tally.total and tally.count >= patience
            if left < cost or out_of_patience:
                break
        count = min(_affordable(tally, run, left, cost, most, patience), planned - tally.count)
        tasks = enumerate(batch_sizes(count, most), batches_done)
        try:
            with run.sampling(), closing(run.pool.map(work, tasks)) as results:
                for of_batch, evaluations in results:
                    tally.merge(of_batch)
                    problem.evaluations += evaluations
                    batches_done += 1
                    done = min(1 / max(shortfall(tally, run.rtol), 1.0), tally.count / planned)
                    run.progress(max(done, run.spent(problem) / run.max_evaluations))
        except BudgetError:
            if tally.count:
                break
            raise
        if tally.count >= planned:
            planned = samples_after_next_stage(tally.count, shortfall(tally, run.rtol))
    return tally
