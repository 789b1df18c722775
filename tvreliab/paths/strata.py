"""Sample strata until each has its own allowed error, and add them up to an account."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import numpy as np

from tvreliab.diagnostics import (
    Diagnostic,
)
from tvreliab.instant.estimate import Run, Tally
from tvreliab.instant.stages import sample_until
from tvreliab.numeric.account import Account
from tvreliab.numeric.arrays import Array, ratio
from tvreliab.paths.grid import grid_diagnostics, grid_error
from tvreliab.paths.histories import TOO_LONG, Plan
from tvreliab.paths.thinning import ANCHOR_POINTS

ANY_ERROR = 1e-9  # a shortfall that asks only for enough failures to give a standard error
_FIRST = 400  # samples for each stratum, before anything is known of its error
_LEAST_EFFECTIVE = 50  # failures, below which a stratum's standard error is itself unreliable
_LARGEST_SHARE = 0.05  # of a stratum's estimate, that a single sample may carry
_PATIENCE = 6000  # samples, after which a stratum with no first failure is given up
_GROWTH = 4.0  # the most by which a round multiplies a stratum's samples
_POINTS_IN_A_BATCH = 4e6
_SEEN = 0.4  # of what first order expects: less than that is not its usual error


class Sampler(Protocol):
    """Strata that are sampled together. See `steps.Block` for the meaning of each member."""

    @property
    def times(self) -> Array: ...

    @property
    def ends(self) -> Array: ...

    @property
    def plan(self) -> Plan: ...

    @property
    def possible(self) -> Array: ...

    @property
    def points(self) -> float: ...

    def batch(self, wanted: Array, count: int, tally: Tally, rng: np.random.Generator) -> None: ...


@dataclass
class Stratum:
    """One stratum of a sampler, and its samples so far."""

    sampler: Sampler
    number: int
    tally: Tally = field(default_factory=Tally)

    @property
    def _steps(self) -> slice:
        ends = self.sampler.ends
        return slice(ends[self.number - 1] + 1 if self.number else 0, ends[self.number] + 1)

    @property
    def times(self) -> Array:
        """The end of each of its steps."""
        return self.sampler.times[self._steps]

    @property
    def one_sample(self) -> float:
        """What a single first failure adds: the least error of a step in which few were seen."""
        tally = self.tally
        if tally.mean > 0:
            return tally.std_error**2 / tally.mean
        anchors = tally.sums.get("anchors", 0)
        return tally.sums["anchor weights"] / anchors / tally.count if anchors else 0.0

    @property
    def unseen(self) -> float:
        """What first order expects of slivers of R, if the samples have plainly missed them."""
        expected = self.tally.sums.get("slivers", 0.0) / max(self.tally.count, 1)
        return float(expected) * (self.tally.mean < _SEEN * expected)

    @property
    def work(self) -> float:
        """Of its samples so far, in check points."""
        built = self.tally.sums.get("anchors", self.tally.count)
        return float(built * self.sampler.points + ANCHOR_POINTS * self.tally.count)

    @property
    def relative_grid_error(self) -> float:
        error = grid_error(self.tally, self.sampler.plan.calendar.problem.layout)
        return error / self.tally.mean if self.tally.mean > 0 else 0.0

    def account(self) -> Account:
        """Over its own `times`. The first of its steps begins where the stratum does."""
        whole, own = self.tally.account(self.sampler.times), self._steps
        least = max(self.one_sample, self.unseen)
        step_errors, errors = (np.maximum(x[own], least) for x in whole.known_errors)
        return Account(self.times, whole.steps[own], step_errors, errors)

    def needed(self, shortfall: float) -> float:
        """How many samples it should have in all, if its error is `shortfall` times too large.

        That is a ratio of variances. Zero says that the stratum does not matter.
        """
        tally = self.tally
        if not tally.count:
            return _FIRST
        if not shortfall or (shortfall == ANY_ERROR and tally.count > 20 * _PATIENCE):
            return 0.0
        if tally.mean <= 0:
            return min(_PATIENCE, _GROWTH * tally.count)
        if not tally.even:
            largest = 1 / tally.total
            shortfall = max(shortfall, _LEAST_EFFECTIVE / tally.effective, largest / _LARGEST_SHARE)
        return tally.count * min(1.1 * shortfall, _GROWTH) if shortfall > 1 else 0.0


def strata_of(samplers: Sequence[Sampler | None]) -> list[Stratum]:
    return [
        Stratum(sampler, int(number))
        for sampler in samplers
        if sampler is not None
        for number in np.flatnonzero(sampler.possible)
    ]


def shortfall_of_steps(stratum: Stratum, allowed: Array) -> float:
    """For the `allowed` error of each of its steps. One in which none failed sets no target."""
    own = stratum.account()
    if (own.steps + 3 * own.known_errors[0] < allowed).all():
        return 0.0
    errors = own.known_errors[0] * (own.steps > 0)
    if stratum.unseen and stratum.tally.count > 10 * _PATIENCE:
        return 0.0
    return max(float(ratio(errors, allowed).max()) ** 2, ANY_ERROR)


def _draw(strata: list[Stratum], counts: Array, run: Run) -> None:
    """For strata of one sampler."""
    sampler = strata[0].sampler
    problem, wanted = sampler.plan.calendar.problem, np.zeros(len(sampler.ends))
    wanted[[stratum.number for stratum in strata]] = counts / counts.sum()
    drawn = sum(stratum.tally.count for stratum in strata)
    each = sum(stratum.work for stratum in strata) / drawn if drawn else sampler.points
    most = min(_POINTS_IN_A_BATCH / (each + 100), 2**21 / max(problem.size, 1))
    tally = sample_until(
        partial(sampler.batch, wanted),
        problem,
        replace(run, progress=lambda fraction: None),
        least=int(np.ceil(counts.sum())),
        most=int(np.clip(most, 64, 8000)),
        shortfall=lambda tally, rtol: 0.0,
    )
    for stratum in strata:
        stratum.tally.merge(tally.strata.get(stratum.number, Tally()))


def sample_strata(strata: list[Stratum], shortfalls: Callable[[], list[float]], run: Run) -> None:
    """Sample in rounds, each for the strata whose `shortfalls()` say that they need more.

    It stops early when the budget is spent, but only after each stratum has had its first round.
    """
    begun = all(stratum.tally.count for stratum in strata)
    while strata:
        done = np.array([stratum.tally.count for stratum in strata])
        factors = shortfalls() if begun else [1.0] * len(strata)
        needed = np.array([own.needed(x) for own, x in zip(strata, factors, strict=True)])
        more = np.where((needed > done) & (begun | (done == 0)), np.maximum(needed - done, 50), 0.0)
        spent = run.spent(strata[0].sampler.plan.calendar.problem)
        if not more.any() or (begun and spent >= run.max_evaluations):
            return
        if begun:  # what is left of the budget is shared fairly
            costs = np.array([own.work / max(own.tally.count, 1) + 1 for own in strata])
            more = np.ceil(
                more * min(1.0, max((run.max_evaluations - spent) / (more @ costs), 0.02))
            )
        run.progress(max(done.sum() / (done + more).sum(), spent / run.max_evaluations))
        own_run = run if begun or run.costly else replace(run, max_evaluations=np.inf)
        for sampler in {id(own.sampler): own.sampler for own in strata}.values():
            rows = [k for k, own in enumerate(strata) if own.sampler is sampler and more[k]]
            if rows:
                _draw([strata[k] for k in rows], more[rows], own_run)
        if run.spent(strata[0].sampler.plan.calendar.problem) == spent:  # the calls ran out
            return
        begun = True


def sample_roughly(strata: list[Stratum], run: Run) -> None:
    """Until each has just enough failures for a standard error."""
    sample_strata(strata, lambda: [ANY_ERROR] * len(strata), run)


def account_of(strata: list[Stratum], times: Array) -> Account:
    """Over `times`, which hold those of every stratum.

    The strata's sampling errors are independent, and the errors of their grids add up.
    """
    steps, step_errors, errors, of_grid = np.zeros((4, len(times)))
    for stratum in strata:
        if stratum.tally.count:
            own, place = stratum.account(), times.searchsorted(stratum.times)
            steps[place], step_errors[place] = own.steps, own.known_errors[0]
            of_grid[place] = stratum.relative_grid_error * own.steps
            errors = np.hypot(errors, np.interp(times, own.times, own.known_errors[1], left=0.0))
        else:  # the budget of calls ran out first
            step_errors[times.searchsorted(stratum.times)] = 1.0
    return Account(
        times, steps, np.hypot(step_errors, of_grid), np.hypot(errors, np.cumsum(of_grid))
    )


def diagnostics_of(strata: list[Stratum], rtol: float) -> list[Diagnostic]:
    """What the histories left out: those too long to build, and what their grid misses."""
    seen = [stratum for stratum in strata if stratum.tally.effective >= _LEAST_EFFECTIVE]
    if not seen:
        return []

    def share(stratum: Stratum, key: str) -> float:
        return float(stratum.tally.sums.get(key, 0.0) / stratum.tally.count / stratum.tally.mean)

    layout = seen[0].sampler.plan.calendar.problem.layout
    diagnostics = grid_diagnostics(
        float(np.mean([share(own, "lost") for own in seen])), layout, rtol
    )
    return diagnostics + [TOO_LONG] * any(share(own, "skipped") > 1e-3 for own in seen)
