"""A weighted, quasi-random sample of R that reaches both very short and very long lives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point
from tvreliab.lifecycle.distributions import RAREST
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.numeric.mixture import Component, Mixture, States
from tvreliab.period.exposure import exposures
from tvreliab.period.scenario import Scenario

REPLICATES = 8
_MOST_CENTRES = 24


def interleaved(*parts: Array) -> Array:
    """Join arrays whose rows are by replicate, so that they still are."""
    blocks = zip(*(np.split(part, REPLICATES) for part in parts), strict=True)
    return np.concatenate([rows for block in blocks for rows in block])


@dataclass(frozen=True)
class Cohort:
    """Each replicate in `r` has `counts` standard normal points around each of the `centres`."""

    problem: Problem
    centres: Array
    counts: Array
    r: Array

    @classmethod
    def around(
        cls, problem: Problem, centres: Array, counts: Array, rng: np.random.Generator
    ) -> "Cohort":
        from scipy.stats import qmc

        counts = 2 ** np.round(np.log2(counts / REPLICATES)).clip(0).astype(int)
        # The replicates continue one sequence, so that together they are as even as can be.
        cubes = [qmc.Sobol(centres.shape[1], rng=rng).random(REPLICATES * n) for n in counts]
        parts = (c + ndtri(x.clip(1e-12, 1 - 1e-12)) for c, x in zip(centres, cubes, strict=True))
        return cls(problem, centres, counts, interleaved(*parts))

    @classmethod
    def aimed(
        cls, problem: Problem, aims: list[Point], count: int, rng: np.random.Generator
    ) -> "Cohort":
        """Around the origin, and on both sides of it along the R of each of `aims`."""
        size = problem.layout.r_size
        if not size:
            return cls(problem, np.zeros((1, 0)), np.ones(1), np.zeros((REPLICATES, 0)))
        centres = [np.zeros(size)]
        for aim in aims:
            weak, reach = unit(aim.u[:size] * np.sign(aim.beta))
            far = max(float(reach), 2.0)
            centres += [x * weak for x in (far, far / 2, -2.5)]
        shares = np.append(0.4, np.full(len(centres) - 1, 0.6 / (len(centres) - 1)))
        return cls.around(problem, np.array(centres), shares * count, rng)

    @cached_property
    def weights(self) -> Array:
        count, size = self.r.shape
        if not size:
            return np.full(count, 1 / count)
        proposal = Mixture(list(map(Component.plain, self.counts.astype(float), self.centres)))
        states = States(self.r, np.zeros((count, 0), dtype=bool), np.zeros(count, dtype=int))
        weights = proposal.weights(states) * self.problem.weight(self.r)
        return np.asarray(weights / weights.sum())

    def joined(self, other: "Cohort") -> "Cohort":
        centres = np.vstack([self.centres, other.centres])
        counts = np.append(self.counts, other.counts)
        return Cohort(self.problem, centres, counts, interleaved(self.r, other.r))


def covering(wanted: Array, known: Array) -> Array:
    """Centres beside the `known`, so that each row of `wanted` is near one; the likeliest first."""
    wanted, centres = wanted[np.argsort(norm(wanted))], list(known)
    for k in range(len(known) + _MOST_CENTRES):
        if k == len(centres):
            if not len(wanted):
                break
            centres.append(wanted[norm(wanted - wanted[0]) < 0.7][-1])
        wanted = wanted[norm(wanted - centres[k]) > 1.0]
    return np.array(centres[len(known) :])


def unreached(scene: Scenario, aims: list[Point]) -> list[Point]:
    """The ways to fail that need a rare R, towards which none of `aims` points."""
    size, logs, new = scene.problem.layout.r_size, scene.exposure.log_estimate, list[Point]()
    for branch, log in zip(scene.branches, logs, strict=True):
        way, reach = unit(branch.u[:size])
        rare = branch.beta > 0 and reach > 2.5 and log > logs.max() - 4
        if rare and all(way @ unit(aim.u[:size])[0] < 0.7 for aim in aims + new):
            new.append(branch)
    return new


def early_failures(scene: Scenario, times: Array) -> Array:
    """Rows of a time and an R: the structures that are likeliest to have failed by `times`."""
    tracks = replace(scene, branches=scene.branches[:12]).follow(times)
    points = [point for track in tracks for point in track]
    found = exposures(points, np.tile(times - scene.start, len(tracks)))
    logs = found.log_estimate.reshape(len(tracks), -1)
    leading = (logs > logs.max(axis=0) - 4) & (logs > np.log(RAREST) - 3)
    return np.column_stack([[point.t for point in points], found.r])[leading.ravel()]
