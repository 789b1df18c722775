"""g over one or two random values, with the others held at the design point.

The slice is a plane of normal space through the leading design point, parallel to one or two of
its axes. Its grid is regular in u, and is mapped to the variables' own values for a physical plot.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tvreliab.checks import options
from tvreliab.checks.parameters import check_model
from tvreliab.checks.undefined_g import blaming_nan
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import OptionError
from tvreliab.graph.build import model_of, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.hints import Name, Posterior, PyMCModel
from tvreliab.instant.approximations import approximate
from tvreliab.instant.exploration import instant_design_points
from tvreliab.instant.points import Point
from tvreliab.methods import updating
from tvreliab.methods.running import running
from tvreliab.numeric.arrays import Array, chunks
from tvreliab.results.plots.kinds import elements
from tvreliab.surrogates import costly

_NODES = 161  # along each axis: smooth contours, for 26,000 evaluations of g

# The grid reaches this far in u beyond the medians and the design points. It reaches less far
# upwards, where a long tail would squeeze the rest of a physical plot.
_MARGIN_BELOW, _MARGIN_ABOVE = 2.5, 1.25

_IN_THE_SLICE = 0.05  # a design point within this of the plane, in each u, is drawn as lying in it
_UNCHANGED = 1e-6  # a relative change of a variable that is no more than a solver's rounding
_VALUES_AT_ONCE = 2**21  # to bound the memory
_MOST_LISTED = 12  # names in one message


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
    """One `column` of u, which is that `element` of its `variable`."""

    label: str
    variable: str
    column: int
    element: int

    def physical(self, values: dict[str, Array]) -> Array:
        """(N,): its own among the variables' `values`.

        Overlapping pulses have a column each, and one value: their sum.
        """
        of_variable = values[self.variable]
        by_element = of_variable.reshape(len(of_variable), -1)
        return by_element[:, min(self.element, by_element.shape[1] - 1)]


@dataclass(frozen=True)
class _Plane:
    """The plane through the design point `through` along `axes`, at the time `t`."""

    problem: Problem
    t: float
    through: Point
    axes: list[_Axis]
    physical: bool

    @property
    def columns(self) -> list[int]:
        return [axis.column for axis in self.axes]

    def states(self, coordinates: Array) -> Array:
        """(N, size): the points of the plane that have these `coordinates` (N, axes)."""
        u = np.tile(self.through.u, (len(coordinates), 1))
        u[:, self.columns] = coordinates
        return u

    def plotted(self, u: Array, on: Array) -> Array:
        """(N, axes): where the states `u` (N, size) are drawn."""
        if not self.physical:
            return u[:, self.columns]
        values = self.problem.values(u, self.t, on)
        return np.column_stack([axis.physical(values) for axis in self.axes])

    def contains(self, point: Point) -> bool:
        projected = self.states(point.u[None, self.columns])[0]
        near = np.abs(projected - point.u).max() < _IN_THE_SLICE
        return bool(near and (point.on == self.through.on).all())

    def carried(self, nodes: Array) -> list[str]:
        """The variables that are not plotted, but change over the `nodes` (N, axes) even so."""
        probes = nodes[[0, len(nodes) // 3, -1]]  # two corners, and a node off their diagonal
        values = self.problem.values(self.states(probes), self.t, self.through.on)
        plotted = {axis.variable for axis in self.axes}
        names = [variable.name for variable in self.problem.layout.variables]
        return [
            name
            for name in names
            if name not in plotted
            and not np.allclose(values[name], values[name][0], rtol=_UNCHANGED, atol=0)
        ]


def slice_of(
    model: PyMCModel | None,
    x: Name | None,
    y: Name | None,
    at: float | None,
    space: str,
    state: Name | None,
    posterior: Posterior | None,
) -> Slice:
    """The slice of the limit state `state` over `x` and `y`, by default its leading variables."""
    physical = options.choice("space", space, ("physical", "normal")) == "physical"
    model = model_of(model)
    problem = problem_of(model, options.name_of(state), prior=updating.is_prior(model, posterior))
    t = options.instant_of(problem.layout, at, "Give at= for the instant of the slice.")
    with running():
        updated = updating.update(problem, model, posterior)
    with costly.standing_in(problem, t, t) as surrogate_diagnostics, running():
        check_model(problem, t, t)
        searched = instant_design_points(problem, t)
        with blaming_nan(problem, [t], searched.points):
            points = approximate(problem, t, searched, None).points
        axes = _chosen_axes(problem, points, {"x": x, "y": y})
        plane = _Plane(problem, t, points[0], axes, physical)
        return _evaluated(plane, points, [*updated.diagnostics, *surrogate_diagnostics])


def _evaluated(plane: _Plane, points: list[Point], diagnostics: list[Diagnostic]) -> Slice:
    """g on a grid of the plane that takes in the medians and all the design `points`."""
    problem = plane.problem
    on = plane.through.on
    dimensions = len(plane.axes)
    design_u = np.array([point.u for point in points])
    medians = np.zeros((1, dimensions))
    shown = np.vstack([design_u[:, plane.columns], medians])
    ticks = np.linspace(
        shown.min(axis=0) - _MARGIN_BELOW, shown.max(axis=0) + _MARGIN_ABOVE, _NODES
    )
    mesh = np.array(np.meshgrid(*ticks.T))
    nodes = mesh.reshape(dimensions, -1).T

    g = np.empty(len(nodes))
    grid = np.empty(nodes.shape)
    for rows in chunks(len(nodes), _VALUES_AT_ONCE // problem.size):
        u = plane.states(nodes[rows])
        g[rows] = problem.g(u, plane.t, on)
        grid[rows] = plane.plotted(u, on)
    if not np.isfinite(grid).all():
        raise OptionError("The variables are not finite all over the slice. Use space='normal'.")
    if np.isnan(g).any():
        message = "g is NaN in a part of the slice, which counts as failure."
        diagnostics = [*diagnostics, Diagnostic(Code.G_UNDEFINED, message)]

    return Slice(
        labels=[axis.label for axis in plane.axes],
        u=mesh,
        grid=grid.T.reshape(mesh.shape),
        g=g.reshape(mesh.shape[1:]),
        median=plane.plotted(plane.states(medians), on)[0],
        points=plane.plotted(design_u, np.array([point.on for point in points])),
        betas=[point.beta + 0.0 for point in points],  # the sum turns -0.0 into 0.0
        within=[plane.contains(point) for point in points],
        held=problem.size > dimensions,
        carried=plane.carried(nodes),
        loads=problem.layout.combination(on) if problem.layout.switches else None,
        diagnostics=diagnostics,
    )


def _ranked_axes(problem: Problem, points: list[Point]) -> list[_Axis]:
    """Every column of u, by falling alpha^2. Each design point counts by its probability."""
    axes = []
    for variable in problem.layout.variables:
        columns = np.r_[variable.columns].reshape(variable.shape)
        for element, (label, column) in enumerate(elements({variable.name: columns})):
            axes.append(_Axis(label, variable.name, int(column), element))
    log_ratios = [point.log_probability - points[0].log_probability for point in points]
    importance = np.exp(log_ratios).clip(0, 1) @ np.square([point.alpha for point in points])
    return sorted(axes, key=lambda axis: -importance[axis.column])


def _moves(problem: Problem, point: Point, axis: _Axis) -> bool:
    """Whether the variable changes along this axis: a constant does not, nor a load that is off."""
    u = np.tile(point.u, (2, 1))
    u[:, axis.column] = -1, 1
    return bool(np.ptp(axis.physical(problem.values(u, point.t, point.on))) != 0)


def _axes_named(axes: list[_Axis], option: str, name: str | None) -> list[_Axis]:
    """Those of a variable, or that of one of its elements."""
    named = [axis for axis in axes if isinstance(name, str) and name in (axis.label, axis.variable)]
    if not named:
        listed = ", ".join(axis.label for axis in axes[:_MOST_LISTED])
        if len(axes) > _MOST_LISTED:
            listed += ", ..."
        raise OptionError(f"{option}={name!r} is not a variable of g. It has: {listed}.")
    return named


def _chosen_axes(
    problem: Problem, points: list[Point], wanted: dict[str, Name | None]
) -> list[_Axis]:
    """For each option in `wanted`, the axis that it names, or else the most important one left."""
    axes = _ranked_axes(problem, points)
    # The columns of overlapping pulses all move one value, so together they make one axis.
    summed = {process.name for process in problem.layout.processes if process.adds_its_columns}
    chosen: dict[str, _Axis] = {}

    def is_free(axis: _Axis) -> bool:
        if axis.variable in summed:
            return all(other.variable != axis.variable for other in chosen.values())
        return axis not in chosen.values()

    for option, variable in wanted.items():
        if variable is None:
            continue
        name = options.name_of(variable)
        free = [axis for axis in _axes_named(axes, option, name) if is_free(axis)]
        if not free:
            raise OptionError(f"x and y are both {name!r}. Choose two variables.")
        if not _moves(problem, points[0], free[0]):
            raise OptionError(
                f"{option}={name!r} is a constant, or a load that is off at the design point."
            )
        chosen[option] = free[0]
    for option in wanted:
        for axis in axes:
            if option not in chosen and is_free(axis) and _moves(problem, points[0], axis):
                chosen[option] = axis
    if not chosen:
        raise OptionError("Nothing in g is random at its design point, so it has no slice.")
    ordered = [chosen[option] for option in wanted if option in chosen]
    return [
        axis._replace(label=axis.variable) if axis.variable in summed else axis for axis in ordered
    ]
