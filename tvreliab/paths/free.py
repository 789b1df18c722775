"""Free histories, for a stage in which many fail: each tells when it fails, if it does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Tally
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.mixture import Component, Mixture, States, broad
from tvreliab.paths.grid import counts, points_in
from tvreliab.paths.histories import Plan, histories
from tvreliab.period.search import SearchedPeriod

_PILOT = 300  # histories in a round of fitting R to the survivors
_PILOT_WORK = 1e7  # evaluations, after which that fit ends


def prior_of_r(r_size: int) -> Mixture:
    return Mixture([Component.plain(1.0, np.zeros(r_size))])


def survivor_proposal(
    period: SearchedPeriod, alive: Callable[[States], Array], rng: np.random.Generator, count: int
) -> Mixture:
    """A density of R for the structures that survive, where few do."""
    r_size = period.problem.layout.r_size
    if not r_size:
        return prior_of_r(0)
    safer = -unit(period.branches[0].alpha[:r_size])[0]
    seeds = [Component.plain(1.0, distance * safer) for distance in (0.0, 2.0, 4.0)]
    budget = period.problem.evaluations + _PILOT_WORK
    return adapt(
        alive,
        seeds,
        broad(r_size, 4.0),
        rng,
        count=count,
        spent=lambda: period.problem.evaluations > budget,
    )


@dataclass(frozen=True)
class FreeBlock:
    """One stratum: the histories that survive to the first of `times`.

    The last of `times` is infinite, and its step holds those that outlast the plan.
    """

    period: SearchedPeriod
    plan: Plan
    times: Array
    proposal: Mixture

    @property
    def ends(self) -> Array:
        return np.array([0, len(self.times) - 1])

    @property
    def possible(self) -> Array:
        return np.array([False, True])

    @cached_property
    def points(self) -> float:
        return points_in(self.plan, self.period.branches[0].u)

    def lives(self, r: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Each one's weight, zero if it failed before; when it fails; and what the grid loses."""
        problem, plan = self.period.problem, self.plan
        u = np.hstack([r, np.zeros((len(r), problem.size - r.shape[1]))])
        weights, (when, lost) = problem.weight(u), np.zeros((2, len(r)))
        opens = plan.closing(self.times[:1])
        for rows, paths in histories(plan, u, None, rng):
            found = counts(paths, np.arange(len(rows)), np.repeat(opens, len(rows)))
            failed = paths.failed.any(axis=1)
            weights[rows] *= paths.weights * (found.first | ~failed)
            when[rows] = np.where(failed, paths.failure_times(plan, u[rows]), np.inf)
            lost[rows] = found.lost[:, 0].clip(0)
        return weights, when, lost

    def for_survivors(self, rng: np.random.Generator) -> "FreeBlock":
        proposal = survivor_proposal(self.period, lambda x: self.lives(x.u, rng)[0], rng, _PILOT)
        return replace(self, proposal=proposal)

    def batch(self, wanted: Array, count: int, tally: Tally, rng: np.random.Generator) -> None:
        states = self.proposal.draw(count, rng)
        weights, when, lost = self.lives(states.u, rng)
        weights *= self.proposal.weights(states)
        step = np.maximum(self.plan.step_of(self.times, when), 1)
        own = tally.strata.setdefault(1, Tally())
        tally.count += count
        own.add(weights)
        own.note("lost", weights @ lost)
        own.note_failures(len(self.times), step, weights)
