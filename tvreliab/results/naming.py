"""Turn what a method found, by column and index, into the fields of a result, by name."""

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
from tvreliab.results.design_point import DesignPoint
from tvreliab.results.display import diagnostic_fields
from tvreliab.results.mappings import ByName, Importance


def _as_shares(amounts: Mapping[str, float]) -> ByName[float]:
    """Each amount over their sum, the largest first. All are zero if the sum is."""
    total = sum(amounts.values())
    ranked = sorted(amounts.items(), key=lambda item: -item[1])
    return ByName({name: float(amount / total) if total > 0 else 0.0 for name, amount in ranked})


def _influence_by_variable(layout: Layout, estimate: Estimate) -> dict[str, float]:
    influence = np.zeros(layout.size) if estimate.influence is None else estimate.influence
    used = {v.name: float(influence[v.columns].sum()) for v in layout.variables}
    return used | dict.fromkeys(layout.unused, 0.0)


def _pf_by_combination(layout: Layout, estimate: Estimate) -> dict[str, float]:
    """An estimate's keys are the bytes of the mask that says which intermittent loads are on."""
    if not layout.switches:
        return {}
    return {
        layout.combination(np.frombuffer(key, dtype=bool)): amount
        for key, amount in estimate.combinations.items()
        if amount > 0
    }


def _pf_by_mode(layout: Layout, estimate: Estimate) -> dict[str, float]:
    """By limit state if there are several, and else by the members of the one series system."""
    several_states = len({mode.limit_state for mode in layout.modes}) > 1
    amounts = np.zeros(len(layout.modes)) if estimate.modes is None else estimate.modes
    totals: dict[str, float] = {}
    for mode, amount in zip(layout.modes, amounts, strict=True):
        name = mode.limit_state if several_states else mode.label
        totals[name] = totals.get(name, 0.0) + max(amount, 0.0)
    return totals


def importance_of(layout: Layout, estimate: Estimate) -> Importance:
    """What drives failure, as shares: of the variables, the load combinations and the modes."""
    return Importance(
        _as_shares(_influence_by_variable(layout, estimate)),
        _as_shares(_pf_by_combination(layout, estimate)),
        _as_shares(_pf_by_mode(layout, estimate)),
    )


def probability_fields(problem: Problem, estimate: Estimate, times: Array | None) -> dict[str, Any]:
    """The fields of a `ProbabilityResult` that come from the estimate, with a curve at `times`."""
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


def _by_variable(layout: Layout, vector: Array, shapes: Mapping[str, tuple[int, ...]]) -> ByName:
    """A vector of normal space by name, with zeros for the variables that g does not use."""
    # Adding zero turns -0.0, which would be printed with its sign, into 0.0.
    used = {v.name: vector[v.columns].reshape(v.shape) + 0.0 for v in layout.variables}
    unused = {name: np.zeros(shapes.get(name, ())) for name in layout.unused}
    return ByName(used | unused)


def design_points(problem: Problem, approximation: Approximation) -> tuple[DesignPoint, ...]:
    """The design points of FORM or SORM, with the variables' values in their own units."""
    layout = problem.layout
    points = approximation.points
    pf = approximation.estimate.value
    u = np.array([point.u for point in points])
    on = np.array([point.on for point in points])
    values = problem.values(u, points[0].t, on)  # each is (points, *its shape)
    shapes = {name: array.shape[1:] for name, array in values.items()}
    return tuple(
        DesignPoint(
            beta=point.beta + 0.0,
            share=float(point_pf / pf) if pf else 1.0,
            values=ByName({name: array[k] for name, array in values.items()}),
            alpha=_by_variable(layout, point.alpha, shapes),
            u=_by_variable(layout, point.u, shapes),
            mode=layout.modes[mode_of(point)].label,
            combination=layout.combination(point.on) if layout.switches else None,
        )
        for k, (point, point_pf) in enumerate(zip(points, approximation.shares, strict=True))
    )
