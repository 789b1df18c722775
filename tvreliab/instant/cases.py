"""Cases: a time and a combination of loads, which together fix one failure surface."""

from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array

CaseKey = tuple[float, bytes]


class Case(NamedTuple):
    """A time `t`, and flags `on` (switches,) for the intermittent loads that act.

    `chance` is the probability of that combination, with any random rates at their medians. `safe`
    tells whether g is positive at the origin of normal space.
    """

    t: float
    on: Array
    chance: float
    safe: bool

    @property
    def key(self) -> CaseKey:
        return self.t, self.on.tobytes()

    @property
    def side(self) -> float:
        """The sign of beta: negative where the origin fails."""
        return 1.0 if self.safe else -1.0

    def chance_at(self, problem: Problem, u: Array) -> float:
        """The probability of the combination, with any random rates as they are at `u`."""
        if not problem.layout.rate_sources:
            return self.chance
        chance: float = problem.rates(u[None], self.t).chance(self.on[None])[0]
        return chance


def cases_at(problem: Problem, times: Array) -> list[Case]:
    """Every combination that can occur, at each of the `times`."""
    on = problem.layout.combinations()
    origin = np.zeros((len(on), problem.size))
    cases = []
    for t in times:
        chance = problem.rates(origin, t).chance(on) if on.size else np.ones(1)
        # A rate that varies may be zero at the medians, and positive elsewhere.
        possible = np.arange(len(on)) if problem.layout.rate_sources else np.flatnonzero(chance > 0)
        safe = problem.g(origin, t, on) > 0
        cases += [Case(float(t), on[i], chance[i], safe[i]) for i in possible]
    return cases
