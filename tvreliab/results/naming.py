"""Turn what a method found, by column and index, into a result by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvreliab.graph.layout import Layout
from tvreliab.graph.problem import Problem
from tvreliab.instant.approximations import Approximation, mode_of
from tvreliab.instant.estimate import Estimate
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import index_of
from tvreliab.results.curve import curve_of
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName, Importance
from tvreliab.results.types import DesignPoint


def _normalised(amounts: Mapping[str, float]) -> ByName:
    total = sum(amounts.values())
    ranked = sorted(amounts.items(), key=lambda item: -item[1])
    return ByName({name: float(x / total) if total > 0 else 0.0 for name, x in ranked})


def importance_of(layout: Layout, estimate: Estimate) -> Importance:
    influence = np.zeros(layout.size) if estimate.influence is None else estimate.influence
    variables = {v.name: float(influence[v.columns].sum()) for v in layout.variables}
    combinations = {
        layout.combination(np.frombuffer(key, dtype=bool)): amount
        for key, amount in estimate.combinations.items()
        if layout.switches and amount > 0
    }
    several = len({mode.limit_state for mode in layout.modes}) > 1
    amounts = np.zeros(len(layout.modes)) if estimate.modes is None else estimate.modes
    modes: dict[str, float] = {}
    for mode, amount in zip(layout.modes, amounts, strict=True):
        name = mode.limit_state if several else mode.label
        modes[name] = modes.get(name, 0.0) + max(amount, 0.0)
    return Importance(
        _normalised(variables | dict.fromkeys(layout.unused, 0.0)),
        _normalised(combinations),
        _normalised(modes),
    )


def probability_fields(problem: Problem, estimate: Estimate, times: Array | None) -> dict[str, Any]:
    """The fields of a `ProbabilityResult` that come from the estimate."""
    return {
        "pf": estimate.value,
        "beta": index_of(estimate.value),
        "std_error": estimate.std_error,
        "interval": estimate.interval,
        "method": estimate.method,
        **diagnostic_fields(estimate.diagnostics),
        "n_evaluations": problem.evaluations,
        "importance": importance_of(problem.layout, estimate),
        "details": ByName(estimate.details),
        "_curve": None if times is None else curve_of(estimate, times),
    }


def by_variable(layout: Layout, vector: Array, shapes: Mapping[str, Any]) -> ByName:
    """A vector of normal space by name, with zeros for the variables that g does not use."""
    used = {v.name: vector[v.columns].reshape(v.shape) + 0.0 for v in layout.variables}
    return ByName(used | {name: np.zeros(shapes.get(name, ())) for name in layout.unused})


def design_points(problem: Problem, found: Approximation) -> tuple[DesignPoint, ...]:
    layout, points = problem.layout, found.points
    u, on = np.array([p.u for p in points]), np.array([p.on for p in points])
    values = problem.values(u, points[0].t, on)
    shapes = {name: x.shape[1:] for name, x in values.items()}
    return tuple(
        DesignPoint(
            beta=point.beta + 0.0,
            share=float(share / found.estimate.value) if found.estimate.value else 1.0,
            values=ByName({name: x[i] for name, x in values.items()}),
            alpha=by_variable(layout, point.alpha, shapes),
            u=by_variable(layout, point.u, shapes),
            mode=layout.modes[mode_of(point)].label,
            combination=layout.combination(point.on) if layout.switches else None,
        )
        for i, (point, share) in enumerate(zip(points, found.shares, strict=True))
    )
