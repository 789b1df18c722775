"""Learn from subset simulation where failure lies, including what no descent or ray finds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant import subset as subsets
from tvreliab.instant.adaptive import refit
from tvreliab.instant.estimate import Run
from tvreliab.instant.points import Point
from tvreliab.instant.search import DesignPointSet, Weigh, at_an_instant, find_design_points
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.numeric.mixture import Component, States, scaled


def hints_from(
    problem: Problem, t: float, found: list[Point], explored: subsets.Exploration
) -> list[Point]:
    """Failed states of an exploration that no design point explains, as starts for a search."""
    u, on, _ = explored.states
    new = explored.weights > 1e-3 * explored.weights.max(initial=0.0)
    for point in found:
        new &= ~(point.explains(u, 0.5) & (on == point.on).all(axis=1)) | (point.beta < 0)
    rows = np.flatnonzero(new)
    rows = rows[:: max(1, len(rows) // 16)]
    return [
        Point(problem, t, on[i], SYSTEM, u[i], unit(u[i])[0], float(norm(u[i])), 1.0, False)
        for i in rows
    ]


def _covering(
    seeds: list[Component], states: States, weights: Array, rng: np.random.Generator
) -> list[Component]:
    """The seeds, and further components wherever the failed states lie far from all of them."""
    components = scaled(seeds, 1.0, power=0.5)
    size = states.u.shape[1]
    if size > 25:  # there a single state is mostly noise
        for on in np.unique(states.on, axis=0):
            own = weights * (states.on == on).all(axis=1)
            if own.any():
                components.append(Component.plain(0.1, own @ states.u / own.sum(), on))
        return components
    distance = np.full(len(weights), np.inf)
    for k in range(len(components) + 24):
        if k == len(components):
            far = weights * (distance > np.sqrt(size) + 1.2)
            if not far.sum() > 2e-3 * weights.sum():
                break
            i = rng.choice(len(far), p=far / far.sum())
            components.append(Component.plain(0.1, states.u[i], states.on[i]))
        same = (states.on == components[k].on.round()).all(axis=1)
        distance = np.where(
            same, np.minimum(distance, norm(states.u - components[k].mean)), distance
        )
    return components


class Lesson(NamedTuple):
    """Components that cover an exploration's failed states, before and after fitting to them."""

    start: list[Component]
    fitted: list[Component]


def taught_by(
    explored: subsets.Exploration, seeds: list[Component], rng: np.random.Generator
) -> Lesson:
    size = explored.states.u.shape[1]
    keep = rng.permutation(np.flatnonzero(explored.weights))[: min(6000, 2**21 // size)]
    states, weights = explored.states.take(keep), explored.weights[keep]
    weights = weights / weights.max()
    start = _covering(seeds, states, weights, rng)
    return Lesson(start, refit(start, states, weights, inflation=5.0))


def explored_design_points(
    problem: Problem,
    times: Array,
    weigh: Weigh = at_an_instant,
    found: DesignPointSet | None = None,
    later: list[float] | None = None,
) -> DesignPointSet:
    """A survey of `times`, checked by a short and repeatable exploration of its worst case.

    It is made again, with the `later` times too, if there is anything new to start from.
    """
    found = found or find_design_points(problem, times, weigh)
    hints, explored = list(found.points[:8]) if later else [], []
    if problem.size:
        lead = found.points[0] if found.points else max(found.blank, key=lambda c: c.on.sum())
        run = Run(1.0, np.random.default_rng(0), np.inf)
        failures = subsets.explore(problem, lead.t, lead.on[None], 2, run)
        if failures.weights.any():
            own = [p for p in found.points if p.case == (lead.t, lead.on.tobytes())]
            hints += hints_from(problem, lead.t, own, failures)
            seeds = [Component.plain(1.0, p.u * (p.beta > 0), p.on) for p in own]
            explored = taught_by(failures, seeds, run.rng).fitted
    if hints or later:
        found = find_design_points(problem, np.union1d(times, later or []), weigh, hints, found)
    return replace(found, explored=explored)


def instant_design_points(problem: Problem, t: float) -> DesignPointSet:
    """In a few dimensions rays see as much as an exploration would, but they see no weights."""
    explores = problem.size > 4 or problem.update is not None
    return (explored_design_points if explores else find_design_points)(problem, np.array([t]))
