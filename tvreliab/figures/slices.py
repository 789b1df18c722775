"""g over one or two random values, with the others held at the design point."""

from typing import Any, NamedTuple

import numpy as np

from tvreliab.checks import guards, options
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.instant.approximations import approximate
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.points import Point
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array, chunks
from tvreliab.results.plots.kinds import elements
from tvreliab.surrogates import costly

_NODES, _MARGIN = 161, 2.5


class Slice(NamedTuple):
    """`u` and `grid` are (axes, *nodes), in normal space and as plotted; `g` is (*nodes)."""

    labels: list[str]
    u: Array
    grid: Array
    g: Array
    median: Array  # (axes,)
    points: Array  # (design points, axes)
    betas: list[float]
    within: list[bool]  # whether each design point lies in the slice
    held: bool  # whether g has further variables
    carried: list[str]  # those that depend on the plotted ones, and so move with them
    loads: str | None
    diagnostics: list[Diagnostic]


class _Axis(NamedTuple):
    label: str
    variable: str
    column: int
    element: int


def _axes(problem: Problem) -> list[_Axis]:
    found = []
    for v in problem.layout.variables:
        columns = np.r_[v.columns].reshape(v.shape)
        for k, (label, column) in enumerate(elements({v.name: columns})):
            found.append(_Axis(label, v.name, int(column), k))
    return found


def _physical(values: dict[str, Array], axis: _Axis) -> Array:
    """Overlapping pulses have a column each, and one value: their sum."""
    own = values[axis.variable].reshape(len(values[axis.variable]), -1)
    return own[:, min(axis.element, own.shape[1] - 1)]


def _chosen(problem: Problem, points: list[Point], wanted: dict[str, Any]) -> list[_Axis]:
    """What was asked for, and else the largest alphas, counting each design point."""
    lead, axes = points[0], _axes(problem)
    chances = np.exp([p.log_probability - lead.log_probability for p in points]).clip(0, 1)
    weights = chances @ np.square([p.alpha for p in points])
    axes.sort(key=lambda axis: -weights[axis.column])

    def moves(axis: _Axis) -> bool:
        u = np.tile(lead.u, (2, 1))
        u[:, axis.column] = -1, 1
        return bool(np.ptp(_physical(problem.values(u, lead.t, lead.on), axis)) != 0)

    sums = {p.name for p in problem.layout.processes if p.adds_its_columns}
    chosen: dict[str, _Axis] = {}

    def taken(axis: _Axis) -> bool:
        return any(a == axis or a.variable == axis.variable in sums for a in chosen.values())

    for option, name in wanted.items():
        if name is not None:
            name = getattr(name, "name", name)
            names = [*(a.variable for a in axes), *(a.label for a in axes)]
            if not (isinstance(name, str) and name in names):
                listed = ", ".join(a.label for a in axes[:12]) + ", ..." * (len(axes) > 12)
                raise OptionError(f"{option}={name!r} is not a variable of g. It has: {listed}.")
            free = [a for a in axes if name in (a.label, a.variable) and not taken(a)]
            if not free:
                raise OptionError(f"x and y are both {name!r}. Choose two variables.")
            if not moves(free[0]):
                raise OptionError(
                    f"{option}={name!r} is a constant, or a load that is off at the design point."
                )
            chosen[option] = free[0]
    for option in wanted:
        axis = chosen.get(option) or next((a for a in axes if not taken(a) and moves(a)), None)
        if axis is not None:
            chosen[option] = axis
    if not chosen:
        raise OptionError("Nothing in g is random at its design point, so it has no slice.")
    ordered = [chosen[option] for option in wanted if option in chosen]
    return [a._replace(label=a.variable) if a.variable in sums else a for a in ordered]


def slice_of(model: Any, x: Any, y: Any, at: Any, space: str, state: Any, posterior: Any) -> Slice:
    physical = options.choice("space", space, ("physical", "normal")) == "physical"
    model = model_of(model)
    problem = problem_of(model, state, prior=updating.is_prior(model, posterior))
    t = options.instant_of(problem.layout, at, "Give at= for the instant of the slice.")
    with running():
        diagnostics = list(updating.update(problem, model, posterior).diagnostics)
    with costly.standing_in(problem, t, t) as rough, running():
        diagnostics += rough
        guards.check_model(problem, t, t)
        find_design_points = instant_design_points(problem, t)
        with guards.blaming_nan(problem, [t], find_design_points.points):
            points = approximate(problem, t, find_design_points, None).points
        axes, lead = _chosen(problem, points, {"x": x, "y": y}), points[0]
        columns, centres = [a.column for a in axes], np.array([p.u for p in points])

        def placed(u: Array, on: Array) -> Array:
            if not physical:
                return u[:, columns]
            values = problem.values(u, t, on)
            return np.column_stack([_physical(values, a) for a in axes])

        def in_slice(own: Array) -> Array:
            u = np.tile(lead.u, (len(own), 1))
            u[:, columns] = own
            return u

        reach = np.vstack([centres[:, columns], np.zeros(len(axes))])
        lines = np.linspace(reach.min(axis=0) - _MARGIN, reach.max(axis=0) + _MARGIN / 2, _NODES)
        mesh = np.array(np.meshgrid(*lines.T))
        flat = mesh.reshape(len(axes), -1).T
        g, grid = np.empty(len(flat)), np.empty(flat.shape)
        for rows in chunks(len(flat), 2**21 // problem.size):
            u = in_slice(flat[rows])
            g[rows], grid[rows] = problem.g(u, t, lead.on), placed(u, lead.on)
        if not np.isfinite(grid).all():
            raise OptionError(
                "The variables are not finite all over the slice. Use space='normal'."
            )
        gaps = np.abs(in_slice(centres[:, columns]) - centres).max(axis=1)
        corners = problem.values(in_slice(flat[[0, len(flat) // 3, -1]]), t, lead.on)
        plotted = {a.variable for a in axes}
        carried = [
            v.name
            for v in problem.layout.variables
            if v.name not in plotted
            and not np.allclose(corners[v.name], corners[v.name][0], 1e-6, 0)
        ]
        if np.isnan(g).any():
            diagnostics.append(
                Diagnostic(
                    Code.G_UNDEFINED, "g is NaN in a part of the slice, which counts as failure."
                )
            )
        return Slice(
            labels=[a.label for a in axes],
            u=mesh,
            grid=grid.T.reshape(mesh.shape),
            g=g.reshape(mesh.shape[1:]),
            median=placed(in_slice(np.zeros((1, len(axes)))), lead.on)[0],
            points=placed(centres, np.array([p.on for p in points])),
            betas=[p.beta + 0.0 for p in points],
            within=[
                bool(d < 0.05 and (p.on == lead.on).all())
                for d, p in zip(gaps, points, strict=True)
            ],
            held=problem.size > len(axes),
            carried=carried,
            loads=problem.layout.combination(lead.on) if problem.layout.switches else None,
            diagnostics=diagnostics,
        )
