"""Learn from subset simulation where failure lies, including what no descent or ray finds.

An *exploration* is a few runs of subset simulation. Its failed states give new starts to the search
for design points, and components to a sampler's proposal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvreliab.graph.problem import SYSTEM, Problem
from tvreliab.instant.adaptive import MANY_VARIABLES, refit
from tvreliab.instant.estimate import Run
from tvreliab.instant.points import Point
from tvreliab.instant.search import DesignPointSet, Weigh, at_an_instant, find_design_points
from tvreliab.instant.subset import Exploration, explore
from tvreliab.numeric.arrays import Array, norm, unit
from tvreliab.numeric.mixture import Component, States, scaled

_FEW_VARIABLES = 4  # up to here, rays see as much as an exploration would
_CHECKING_RUNS = 2  # the fewest that can share thresholds: they need only to meet failure
_CARRIED_POINTS = 8  # the weightiest points, which are also tried at further times

_HINT_WEIGHT = 1e-3  # of the heaviest state's; a lighter state belongs to a negligible combination
_HINT_MARGIN = 0.5  # a state this little short of a tangent plane is that surface's own curvature
_HINTS = 16  # between this many and twice as many are taken, each at the cost of a descent

_STATES_AS_ONE = 5.0  # half a chain of ten is taken to count as one independent state
_NEW_WEIGHT = 0.1  # of an added component, beside one for all the seeds; fitting then corrects it
_MOST_ADDED = 24  # components, each of which makes every sample dearer
# A unit normal's states lie about sqrt(size) from its centre, with a scatter of 0.7. A state this
# much further out is not covered by it.
_COVERED_MARGIN = 1.2
_UNCOVERED_SHARE = 2e-3  # of pf, which may be left to the defensive components


def hints_from(
    problem: Problem, t: float, known: list[Point], explored: Exploration
) -> list[Point]:
    """Failed states of an exploration that no known point explains, as starts for a search."""
    u, on, _ = explored.states
    unexplained = explored.weights > _HINT_WEIGHT * explored.weights.max(initial=0.0)
    for point in known:
        if point.beta < 0:  # the far side of its plane is the safe one
            continue
        unexplained &= ~(point.explains(u, _HINT_MARGIN) & (on == point.on).all(axis=1))
    rows = np.flatnonzero(unexplained)
    stride = max(1, len(rows) // _HINTS)
    return [
        Point(
            problem,
            t,
            on[i],
            SYSTEM,
            u[i],
            alpha=unit(u[i])[0],
            beta=float(norm(u[i])),
            chance=1.0,
            converged=False,
        )
        for i in rows[::stride]
    ]


def _covering(
    seeds: list[Component], states: States, weights: Array, rng: np.random.Generator
) -> list[Component]:
    """The seeds, and further components wherever the failed states lie far from all of them.

    With many variables, each combination of loads gets one at the mean of its states instead.
    """
    components = scaled(seeds, 1.0, power=0.5)
    size = states.u.shape[1]
    if size > MANY_VARIABLES:
        for on in np.unique(states.on, axis=0):
            matching = np.where((states.on == on).all(axis=1), weights, 0.0)
            if matching.any():
                mean = matching @ states.u / matching.sum()
                components.append(Component.plain(_NEW_WEIGHT, mean, on))
        return components

    def covered_by(component: Component) -> Array:
        same_loads = (states.on == component.on.round()).all(axis=1)
        return same_loads & (norm(states.u - component.mean) <= np.sqrt(size) + _COVERED_MARGIN)

    uncovered = weights.copy()
    for component in components:
        uncovered[covered_by(component)] = 0.0
    for _ in range(_MOST_ADDED):
        if not uncovered.sum() > _UNCOVERED_SHARE * weights.sum():
            break
        i = rng.choice(len(uncovered), p=uncovered / uncovered.sum())
        components.append(Component.plain(_NEW_WEIGHT, states.u[i], states.on[i]))
        uncovered[covered_by(components[-1])] = 0.0
    return components


class FittedComponents(NamedTuple):
    """Components that cover an exploration's failed states, before and after fitting to them."""

    covering: list[Component]
    fitted: list[Component]


def fitted_to(
    explored: Exploration, seeds: list[Component], rng: np.random.Generator
) -> FittedComponents:
    """Add to the `seeds` until they cover the exploration's failures, and fit them to those."""
    states, weights = explored.thinned(rng)
    weights = weights / weights.max()
    covering = _covering(seeds, states, weights, rng)
    return FittedComponents(covering, refit(covering, states, weights, inflation=_STATES_AS_ONE))


def _explore_worst_case(
    problem: Problem, found: DesignPointSet
) -> tuple[list[Point], list[Component]]:
    """Hints and components from the weightiest point's case, or else that with most loads on."""
    worst = found.points[0] if found.points else max(found.blank, key=lambda case: case.on.sum())
    run = Run(rtol=1.0, rng=np.random.default_rng(0), max_evaluations=np.inf)
    explored = explore(problem, worst.t, worst.on[None], _CHECKING_RUNS, run)
    if not explored.weights.any():
        return [], []
    known = [point for point in found.points if point.case == (worst.t, worst.on.tobytes())]
    origin = np.zeros(problem.size)
    seeds = [Component.plain(1.0, p.u if p.beta > 0 else origin, p.on) for p in known]
    return hints_from(problem, worst.t, known, explored), fitted_to(explored, seeds, run.rng).fitted


def explored_design_points(
    problem: Problem,
    times: Array,
    weigh: Weigh = at_an_instant,
    found: DesignPointSet | None = None,
    later: list[float] | None = None,
) -> DesignPointSet:
    """The design points at `times`, checked by a short, repeatable exploration of the worst case.

    `found` is the search of those times, if it has been made. The search goes on if the exploration
    gives new starts, or if there are `later` times to add.
    """
    found = found or find_design_points(problem, times, weigh)
    hints, components = _explore_worst_case(problem, found) if problem.size else ([], [])
    if later:
        hints = found.points[:_CARRIED_POINTS] + hints
    if hints or later:
        found = find_design_points(problem, np.union1d(times, later or []), weigh, hints, found)
    return replace(found, explored=components)


def instant_design_points(problem: Problem, t: float) -> DesignPointSet:
    """The design points of an instant. With data it always explores, as rays see no weights."""
    if problem.size > _FEW_VARIABLES or problem.update is not None:
        return explored_design_points(problem, np.array([t]))
    return find_design_points(problem, np.array([t]))
