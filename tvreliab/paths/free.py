"""Free histories, for a stage of a life in which many fail: each tells when it fails, if it does.

The loads need no steering there. But late in a life few structures are left, and most histories
would fail before the stage begins. So R alone may come from a proposal fitted to the survivors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from tvreliab.instant.adaptive import adapt
from tvreliab.instant.estimate import Tally
from tvreliab.numeric.arrays import Array, unit
from tvreliab.numeric.mixture import Component, Mixture, States, broad
from tvreliab.paths.counting import LOST, counts
from tvreliab.paths.failure_times import failure_times
from tvreliab.paths.grid import typical_points
from tvreliab.paths.histories import histories
from tvreliab.paths.plan import Plan
from tvreliab.period.search import SearchedPeriod

_PILOT_HISTORIES = 300  # in a round of fitting R to the survivors; a life needs a fit in each stage
_PILOT_WORK = 1e7  # evaluations, after which that fit ends
# The seeds of that fit lie so many standard deviations towards safety. Unit normals that are two
# apart still overlap, and the farthest suits a survival of about 1 in 30,000.
_SEED_DISTANCES = (0.0, 2.0, 4.0)
_ONLY_STRATUM = 1  # stratum 0 would be failure at the first time, which is not counted here


def prior_of_r(r_size: int) -> Mixture:
    return Mixture([Component.plain(1.0, np.zeros(r_size))])


def survivor_proposal(
    period: SearchedPeriod, alive: Callable[[States], Array], rng: np.random.Generator, count: int
) -> Mixture:
    """A density of R for the structures that survive, fitted in rounds of `count` samples.

    `alive` gives each R's chance of surviving, or an unbiased sample of that.
    """
    problem, r_size = period.problem, period.problem.layout.r_size
    if not r_size:
        return prior_of_r(0)
    safer = -unit(period.branches[0].alpha[:r_size])[0]
    seeds = [Component.plain(1.0, distance * safer) for distance in _SEED_DISTANCES]
    budget = problem.evaluations + _PILOT_WORK
    return adapt(
        alive,
        seeds,
        broad(r_size, max(_SEED_DISTANCES)),
        rng,
        count=count,
        spent=lambda: problem.evaluations > budget,
    )


class FreeLives(NamedTuple):
    """What N free histories show of a stage. Every array is (N,)."""

    weights: Array  # the posterior's weight; zero for a history that failed before the stage
    failure_times: Array  # infinite for one that outlasts the stage
    lost: Array  # the chance that a grid of half as many points would have missed its failure


@dataclass(frozen=True)
class FreeBlock:
    """A `strata.Sampler` with one stratum: the histories that survive to the first of `times`.

    The last of `times` is infinite, and its step holds those that outlast the plan. `proposal` is a
    density of R.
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
        return typical_points(self.plan, self.period)

    def lives(self, r: Array, rng: np.random.Generator) -> FreeLives:
        """Build a history for each row of `r` (N, r_size)."""
        problem, plan, count = self.period.problem, self.plan, len(r)
        u = np.hstack([r, np.zeros((count, problem.size - r.shape[1]))])
        lives = FreeLives(problem.weight(u), np.zeros(count), np.zeros(count))
        opens = plan.closing(self.times[:1])
        for rows, paths in histories(plan, u, None, rng):
            counted = counts(paths, np.arange(len(rows)), np.repeat(opens, len(rows)))
            fails = paths.failed.any(axis=1)
            reaches_the_stage = counted.first | ~fails
            lives.weights[rows] *= np.where(reaches_the_stage, paths.weights, 0.0)
            lives.failure_times[rows] = np.where(fails, failure_times(paths, plan, u[rows]), np.inf)
            lives.lost[rows] = counted.lost[:, 0].clip(0)
        return lives

    def for_survivors(self, rng: np.random.Generator) -> Self:
        """With its proposal fitted to the structures that reach the stage."""

        def alive(states: States) -> Array:
            return self.lives(states.u, rng).weights

        return replace(self, proposal=survivor_proposal(self.period, alive, rng, _PILOT_HISTORIES))

    def batch(self, wanted: Array, count: int, tally: Tally, rng: np.random.Generator) -> None:
        """Add `count` histories, each to the step in which it fails."""
        states = self.proposal.draw(count, rng)
        lives = self.lives(states.u, rng)
        weights = lives.weights * self.proposal.weights(states)
        step = np.maximum(self.plan.step_of(self.times, lives.failure_times), 1)
        tally.count += count
        stratum = tally.strata.setdefault(_ONLY_STRATUM, Tally())
        stratum.add(weights)
        stratum.note(LOST, weights @ lives.lost)
        stratum.note_failures(len(self.times), step, weights)
