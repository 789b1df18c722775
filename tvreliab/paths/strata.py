"""Sample strata until each has its own allowed error, and add them up to an account.

A stratum is a stretch of time, of one step or a few. Its estimate is the mean of its own samples,
each an unbiased estimate of the probability of a first failure within it (`steps.py`, `free.py`).
A history fails first in at most one stratum, so the probabilities add up. The strata share no
samples, so the variances add up too.

The variance of a mean falls as 1 / samples. A stratum's shortfall is its variance over the allowed
one, and so the factor by which its samples must grow. The caller supplies the shortfalls, since
what is allowed in one stratum may depend on the others. They are looked at only between rounds, as
stopping at the first lucky moment would make the errors too small.

`instant.stages.sample_until` has one estimate and one target. The loop here is a layer above it,
and not a second copy: it only shares each round among the strata. `sample_until` then draws the
round, with its batches, random streams, workers and budget.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from tvreliab.diagnostics import Diagnostic
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.paths.counting import LOST
from tvreliab.paths.grid import (
    ANCHOR_POINTS,
    OVERHEAD_POINTS,
    grid_diagnostics,
    grid_error,
    largest_batch,
)
from tvreliab.paths.histories import HARMLESS_SKIPPED, SKIPPED, TOO_LONG
from tvreliab.paths.plan import Plan

# A shortfall of zero says that a stratum does not matter. This one sets no target for its error
# either, but asks for enough failures to make that error trustworthy.
ANY_ERROR = 1e-9

# The keys of the sums that a sampler of anchors keeps in each stratum's tally.
BUILT = "anchors"  # the number of histories that were built
VALUE_ALONE = "anchor weights"  # what their anchors would add if each had M = 1
IN_SLIVERS = "slivers"  # the first-order chance of failing in a sliver of R, once for each sample

# When a standard error can be trusted. These are looser than for the total of a period, since each
# of many strata must meet them.
_LEAST_EFFECTIVE = 50  # failures
_LARGEST_SHARE = 0.05  # of a stratum's estimate, that a single sample may carry

# The size of a round.
_FIRST_ROUND = 400  # samples for each stratum, before anything is known of its error
_LEAST_ROUND = 50  # fewer would not repay the overhead of a round
_OVERSHOOT = 1.1  # on the samples that seem needed, so that the next round is usually the last
_MOST_GROWTH = 4.0  # of a stratum's samples in a round: an early variance may be far too high
_LEAST_BUDGET_SHARE = 0.02  # of a round that is drawn when the budget is all but spent

# The samples after which a stratum is given up, so that one cannot take the whole budget.
_PATIENCE = 6000  # if it has no first failure at all
_PATIENCE_FOR_SLIVERS = 10 * _PATIENCE  # if they have not been hit
_PATIENCE_FOR_ANY_ERROR = 20 * _PATIENCE  # if all it lacks is a trustworthy error

_SLIVERS_SEEN = 0.4  # of what first order expects: a mean below that is more than its usual error
_SURELY_BELOW = 3  # standard errors


class Sampler(Protocol):
    """Strata that are sampled together."""

    @property
    def times(self) -> Array:
        """Those of its account. Step 0 is failure at the first, and step k ends at `times[k]`."""

    @property
    def ends(self) -> Array:
        """(strata,): the last step of each. Stratum 0 is step 0 alone."""

    @property
    def plan(self) -> Plan:
        """The plan of its histories."""

    @property
    def possible(self) -> Array:
        """(strata,): whether each has any check point."""

    @property
    def points(self) -> float:
        """About how many check points a history has."""

    def batch(self, wanted: Array, count: int, tally: Tally, rng: np.random.Generator) -> None:
        """Add `count` samples to `tally.strata`, in about the `wanted` (strata,) proportions."""


def steps_of_stratum(ends: Array, number: int) -> slice:
    first = ends[number - 1] + 1 if number else 0
    return slice(first, ends[number] + 1)


@dataclass
class Stratum:
    """One stratum of a sampler, and its samples so far."""

    sampler: Sampler
    number: int
    tally: Tally = field(default_factory=Tally)

    @property
    def _steps(self) -> slice:
        return steps_of_stratum(self.sampler.ends, self.number)

    @property
    def times(self) -> Array:
        """The end of each of its steps."""
        return self.sampler.times[self._steps]

    @property
    def one_sample(self) -> float:
        """What a single first failure adds: the least error of a step in which few were seen.

        If n rare samples each add v, the mean is n v and its variance n v^2, so v is their ratio.
        Without any first failure, v is what an average failed anchor would have added.
        """
        tally = self.tally
        if tally.mean > 0:
            return tally.std_error**2 / tally.mean
        built = tally.sums.get(BUILT, 0)
        return float(tally.sums[VALUE_ALONE] / built / tally.count) if built else 0.0

    @property
    def missed_slivers(self) -> float:
        """What first order expects of thin slivers of R, if the samples have plainly missed it."""
        expected = float(self.tally.sums.get(IN_SLIVERS, 0.0) / max(self.tally.count, 1))
        return expected if self.tally.mean < _SLIVERS_SEEN * expected else 0.0

    @property
    def work(self) -> float:
        """The cost of its samples so far, in check points."""
        built = self.tally.sums.get(BUILT, self.tally.count)  # a free history is always built
        return float(built * self.sampler.points + ANCHOR_POINTS * self.tally.count)

    @property
    def relative_grid_error(self) -> float:
        error = grid_error(self.tally, self.sampler.plan.calendar.problem.layout)
        return error / self.tally.mean if self.tally.mean > 0 else 0.0

    def account(self) -> Account:
        """Over its own `times`. The first of its steps begins where the stratum does.

        The samples' scatter knows nothing of what they have missed, so the errors have a floor.
        """
        of_sampler = self.tally.account(self.sampler.times)
        step_errors, errors = of_sampler.known_errors
        steps = self._steps
        floor = max(self.one_sample, self.missed_slivers)
        return Account(
            self.times,
            of_sampler.steps[steps],
            np.maximum(step_errors[steps], floor),
            np.maximum(errors[steps], floor),
        )

    def needed(self, shortfall: float) -> float:
        """How many samples it should have after the next round; zero if it needs no more."""
        tally = self.tally
        if not tally.count:
            return _FIRST_ROUND
        if not shortfall or (shortfall == ANY_ERROR and tally.count > _PATIENCE_FOR_ANY_ERROR):
            return 0.0
        if tally.mean <= 0:
            return min(_PATIENCE, _MOST_GROWTH * tally.count)
        if not tally.even:
            largest_share = 1 / tally.total  # a tally's total is in units of its largest sample
            shortfall = max(
                shortfall, _LEAST_EFFECTIVE / tally.effective, largest_share / _LARGEST_SHARE
            )
        return tally.count * min(_OVERSHOOT * shortfall, _MOST_GROWTH) if shortfall > 1 else 0.0


def strata_of(samplers: Sequence[Sampler | None]) -> list[Stratum]:
    """Their strata that have a check point, as yet without samples."""
    return [
        Stratum(sampler, int(number))
        for sampler in samplers
        if sampler is not None
        for number in np.flatnonzero(sampler.possible)
    ]


def shortfall_of_steps(stratum: Stratum, allowed: Array) -> float:
    """The largest (error / `allowed`)^2 of its steps. One in which none failed sets no target."""
    account = stratum.account()
    step_errors, _ = account.known_errors
    if (account.steps + _SURELY_BELOW * step_errors < allowed).all():
        return 0.0  # even an estimate of zero would do
    if stratum.missed_slivers and stratum.tally.count > _PATIENCE_FOR_SLIVERS:
        return 0.0  # their chance stays in the error
    targeted_errors = np.where(account.steps > 0, step_errors, 0.0)
    return max(float(ratio(targeted_errors, allowed).max()) ** 2, ANY_ERROR)


def without_progress(run: Run) -> Run:
    """For a part of the work, whose own progress would mislead."""
    return replace(run, progress=lambda fraction: None)


def _draw_together(strata: list[Stratum], counts: Array, run: Run) -> None:
    """Add about `counts` samples to strata that have the same sampler."""
    sampler = strata[0].sampler
    problem = sampler.plan.calendar.problem
    wanted = np.zeros(len(sampler.ends))
    wanted[[stratum.number for stratum in strata]] = counts / counts.sum()

    drawn = sum(stratum.tally.count for stratum in strata)
    sample_cost = sum(stratum.work for stratum in strata) / drawn if drawn else sampler.points
    tally = sample_until(
        partial(sampler.batch, wanted),
        problem,
        without_progress(run),
        least=int(np.ceil(counts.sum())),
        most=largest_batch(sample_cost + OVERHEAD_POINTS, problem.size),
        shortfall=lambda tally, rtol: 0.0,  # just this many
    )
    for stratum in strata:
        stratum.tally.merge(tally.strata.get(stratum.number, Tally()))


def _draw_round(strata: list[Stratum], counts: Array, run: Run) -> None:
    """Add about `counts` (strata,) samples, sampler by sampler."""
    samplers = {id(stratum.sampler): stratum.sampler for stratum in strata}
    for sampler in samplers.values():
        rows = [k for k, stratum in enumerate(strata) if stratum.sampler is sampler and counts[k]]
        if rows:
            _draw_together([strata[k] for k in rows], counts[rows], run)


def _within_budget(strata: list[Stratum], counts: Array, budget_left: float) -> Array:
    """`counts`, all cut by the same factor if they would cost more than is left."""
    sample_costs = np.array([s.work / max(s.tally.count, 1) + 1 for s in strata])
    affordable_share = max(budget_left / (counts @ sample_costs), _LEAST_BUDGET_SHARE)
    return np.asarray(np.ceil(counts * min(1.0, affordable_share)))


def sample_strata(strata: list[Stratum], shortfalls: Callable[[], list[float]], run: Run) -> None:
    """Sample in rounds, each for the strata whose `shortfalls()` say that they need more.

    It stops early when the budget is spent. But each stratum gets its first round whatever that
    costs, unless the budget is one of calls to an external function.
    """
    if not strata:
        return
    problem = strata[0].sampler.plan.calendar.problem

    def draw(counts: Array, round_run: Run) -> bool:
        """Whether anything could be drawn; nothing can once the calls have run out."""
        done = sum(stratum.tally.count for stratum in strata)
        spent = run.spent(problem)
        run.progress(max(done / (done + counts.sum()), spent / run.max_evaluations))
        _draw_round(strata, counts, round_run)
        return run.spent(problem) != spent

    first_counts = np.array([0.0 if stratum.tally.count else _FIRST_ROUND for stratum in strata])
    if first_counts.any():
        first_run = run if run.costly else replace(run, max_evaluations=np.inf)
        if not draw(first_counts, first_run):
            return

    while True:
        done = np.array([stratum.tally.count for stratum in strata])
        needed = np.array(
            [s.needed(factor) for s, factor in zip(strata, shortfalls(), strict=True)]
        )
        counts = np.where(needed > done, np.maximum(needed - done, _LEAST_ROUND), 0.0)
        budget_left = run.max_evaluations - run.spent(problem)
        if not counts.any() or budget_left <= 0:
            return
        if not draw(_within_budget(strata, counts, budget_left), run):
            return


def sample_roughly(strata: list[Stratum], run: Run) -> None:
    """Until each has just enough failures for a standard error."""
    sample_strata(strata, lambda: [ANY_ERROR] * len(strata), run)


def account_of(strata: list[Stratum], times: Array) -> Account:
    """Over `times`, which hold those of every stratum.

    The strata's sampling errors are independent, and so add in quadrature. The errors of their
    grids all lean the same way, and so add up.
    """
    steps = np.zeros(len(times))
    step_errors = np.zeros(len(times))
    sum_errors = np.zeros(len(times))
    grid_errors = np.zeros(len(times))
    for stratum in strata:
        places = times.searchsorted(stratum.times)
        if not stratum.tally.count:  # the budget of calls ran out first, so nothing is known
            step_errors[places] = 1.0
            continue
        account = stratum.account()
        its_step_errors, its_sum_errors = account.known_errors
        steps[places] = account.steps
        step_errors[places] = its_step_errors
        grid_errors[places] = stratum.relative_grid_error * account.steps
        # Its error is in no sum before it, and wholly in every sum after it.
        in_each_sum = np.interp(times, account.times, its_sum_errors, left=0.0)
        sum_errors = np.hypot(sum_errors, in_each_sum)
    return Account(
        times,
        steps,
        np.hypot(step_errors, grid_errors),
        np.hypot(sum_errors, np.cumsum(grid_errors)),
    )


def diagnostics_of(strata: list[Stratum], rtol: float) -> list[Diagnostic]:
    """What the histories left out: those too long to build, and what their grid misses."""
    trusted = [stratum for stratum in strata if stratum.tally.effective >= _LEAST_EFFECTIVE]
    if not trusted:
        return []

    def shares(key: str) -> list[float]:
        return [s.tally.sums.get(key, 0.0) / s.tally.count / s.tally.mean for s in trusted]

    layout = trusted[0].sampler.plan.calendar.problem.layout
    diagnostics = grid_diagnostics(float(np.mean(shares(LOST))), layout, rtol)
    if any(share > HARMLESS_SKIPPED for share in shares(SKIPPED)):
        diagnostics.append(TOO_LONG)
    return diagnostics
