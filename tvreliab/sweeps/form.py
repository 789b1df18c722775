"""FORM at all the points of a sweep as one batch.

It answers only where there is a single, smooth design point. It leaves any other point undone, to
be analysed on its own. A few *anchors* get the full analysis first, and the batch must agree with
them. The descents are those of `instant.solver`, with a row for each point of the sweep.

The rays and the sampling check are simpler forms of those in `instant.search` and
`instant.samplers`. Those take one problem at a time, and would cost a full FORM at each point.
These have an axis for the points, and need only notice that a point is not simple.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pytensor.tensor.sharedvar import TensorSharedVariable
from scipy.special import ndtr

from tvreliab.diagnostics import Code, table_cells
from tvreliab.graph.problem import Problem
from tvreliab.graph.swept import Swept, rests_on
from tvreliab.instant import local
from tvreliab.instant.approximations import NOISY_CHECK, differs, too_curved
from tvreliab.instant.descents import SAME_PLACE
from tvreliab.instant.rays import PLANE_MARGIN, RAY_REACH, ray_directions
from tvreliab.instant.solver import Solution, nearest_points
from tvreliab.numeric.arrays import Array, chunks, dot, norm
from tvreliab.numeric.normal import FAR
from tvreliab.sweeps.table import Row, SweepResults, labelled

# A batch follows one smooth design point. These say that the anchors have more than that.
_NOT_ONE_SMOOTH_POINT = {
    Code.SEVERAL_DESIGN_POINTS,
    Code.DESIGN_POINT_NOT_ISOLATED,
    Code.FAILURE_REGION_MISSED,
    Code.KINK,
    Code.POSTERIOR_TAIL,
}
_ANCHORS = 3  # on a single axis, its ends and its middle
_SAME_BETA = 1e-3  # a batch that differs more from an anchor has found another design point

# These bound the memory: the checks hold about a thousand points of normal space for each row.
_MOST_VARIABLES = 100
_POINTS_AT_ONCE = 1024
_CHECKED_POINTS_TIMES_VARIABLES = 256

_TOLERANCE = 1e-6  # that of a single FORM
_CHECKING_TOLERANCE = 1e-2  # enough to tell where a further descent leads
_ITERATIONS = 60  # half of a single FORM's, since a hard point is better analysed on its own

# Each ray is tested well inside the design point's distance, just beyond it, where the density has
# fallen to a hundredth, and at its end.
_RANDOM_RAYS = 24
_WELL_INSIDE = 0.6
_JUST_BEYOND = 0.3
_HUNDREDTH_REACH = 3.0

# The sampling check has an error of about 8% at a plane. Every third sample is wider, to see a
# surface that bends round the origin. With over three variables the widening shrinks, so that the
# volume, and with it the scatter of the weights, stays the same.
_SAMPLES = 768
_ONE_WIDE_IN = 3
_WIDENING = 1.4
_FULLY_WIDENED = 3


class _DesignPoints(NamedTuple):
    """A row for each of some `points` of the sweep."""

    points: Array
    alpha: Array
    beta: Array

    @property
    def u(self) -> Array:
        return self.beta[:, None] * self.alpha

    def take(self, rows: Array | slice) -> "_DesignPoints":
        return _DesignPoints(self.points[rows], self.alpha[rows], self.beta[rows])


def applies(problem: Problem, data: list[TensorSharedVariable], checked: bool) -> bool:
    """Whether there is one cheap failure mode with no likelihood, and the `data` change only g."""
    layout, compiled = problem.layout, problem.compiled
    if checked and compiled.branched:  # any point may have a design point of its own
        return False
    if len(layout.modes) != 1 or layout.switches or compiled.externals or compiled.symbolic.terms:
        return False
    descriptions = [part for parts in compiled.symbolic.descriptions for part in parts]
    changes_timing = rests_on([*compiled.symbolic.rates, *descriptions], data)
    return 0 < problem.size <= _MOST_VARIABLES and not changes_timing


def _descend(swept: Swept, points: Array, start: Array, tolerance: float) -> Solution:
    def surface(u: Array, rows: Array) -> tuple[Array, Array]:
        return swept.with_gradient(u, points[rows])

    return nearest_points(surface, start, tolerance=tolerance, iterations=_ITERATIONS)


def _g_around(swept: Swept, points: Array, u: Array) -> Array:
    """g (points, k) for `u` (points, k, size)."""
    return swept.g(u.reshape(-1, u.shape[2]), np.repeat(points, u.shape[1])).reshape(u.shape[:2])


def _from_the_origin(swept: Swept, points: Array, checked: bool) -> _DesignPoints:
    """The design points of those of the `points` whose descents succeed."""
    points = points[swept.valid(points)]
    origin = np.zeros((len(points), swept.problem.size))
    solution = _descend(swept, points, origin, _TOLERANCE if checked else local.TOLERANCE)
    safe = swept.g(origin, points) > 0
    beta = solution.beta
    valid = solution.converged & np.where(safe, beta > 0, beta < 0) & (np.abs(beta) < FAR)
    if checked:  # the checks assume that the origin is safe
        valid &= safe
    return _DesignPoints(points, solution.alpha, beta).take(valid)


def _is_the_only_one(swept: Swept, design: _DesignPoints) -> Array:
    """Whether rays and further descents find no other design point, and no NaN."""
    points, alpha, beta = design
    size = alpha.shape[1]
    rays = ray_directions(size, alpha[0], np.random.default_rng(0), count=_RANDOM_RAYS)
    reach = np.hypot(beta, RAY_REACH)
    radii = np.column_stack(
        [_WELL_INSIDE * beta, beta + _JUST_BEYOND, np.hypot(beta, _HUNDREDTH_REACH), reach]
    )
    u = (radii[:, :, None, None] * rays).reshape(len(points), -1, size)
    g = _g_around(swept, points, u)
    depth = dot(u, alpha[:, None]) - beta[:, None]  # beyond the tangent plane
    unexplained = ~(g > 0) & (depth < -PLANE_MARGIN)

    def descend_again(rows: Array, start: Array) -> tuple[Array, Array]:
        """Whether each descent ends at the known point or out of reach, and if it converged."""
        solution = _descend(swept, points[rows], start, _CHECKING_TOLERANCE)
        same = norm(solution.u - design.u[rows]) < SAME_PLACE
        return same | (norm(solution.u) > reach[rows]), solution.converged

    alone = np.asarray(~np.isnan(g).any(axis=1))
    rows = np.flatnonzero(unexplained.any(axis=1))
    nearest_the_origin = unexplained.argmax(axis=1)
    furthest_from_the_plane = np.where(unexplained, depth, np.inf).argmin(axis=1)
    for chosen in (nearest_the_origin, furthest_from_the_plane):
        nothing_new, _ = descend_again(rows, u[rows, chosen[rows]])
        alone[rows] &= nothing_new
    # No failure is known on the opposite side, so a descent from there may well lead nowhere.
    nothing_new, converged = descend_again(np.arange(len(points)), -design.u)
    return alone & (nothing_new | ~converged)


def _sampled(swept: Swept, design: _DesignPoints) -> tuple[Array, Array]:
    """A quick estimate of each pf, and its standard error, by sampling about the design point.

    At u = u* + z, phi(u) / phi(z) is exp(-u* . z - beta^2 / 2). All the points share the z.
    """
    size = design.alpha.shape[1]
    z = np.random.default_rng(0).standard_normal((_SAMPLES, size))
    wide = _WIDENING ** min(1, _FULLY_WIDENED / size)
    z[::_ONE_WIDE_IN] *= wide
    wide_term = np.exp(0.5 * (1 - wide**-2) * dot(z, z)) / (_ONE_WIDE_IN * wide**size)
    density_over_phi = (_ONE_WIDE_IN - 1) / _ONE_WIDE_IN + wide_term
    centre = design.u
    failed = ~(_g_around(swept, design.points, centre[:, None] + z) > 0)
    values = failed * np.exp(-centre @ z.T) / density_over_phi
    scale = np.exp(-0.5 * design.beta**2)
    return scale * values.mean(axis=1), scale * values.std(axis=1) / np.sqrt(_SAMPLES)


def _no_warnings(count: int) -> dict[str, Array]:
    return {name: np.full(count, "", object) for name in table_cells([])}


def _check(swept: Swept, design: _DesignPoints) -> tuple[Array, dict[str, Array]]:
    """Which rows the batch can answer for, and the columns of their warnings."""
    count = len(design.points)
    settled = np.ones(count, dtype=bool)
    warnings = _no_warnings(count)
    for rows in chunks(count, _CHECKED_POINTS_TIMES_VARIABLES // swept.problem.size):
        part = design.take(rows)
        settled[rows] = _is_the_only_one(swept, part)
        means, errors = _sampled(swept, part)
        comparisons = zip(ndtr(-part.beta), means, errors, strict=True)
        for i, (pf, mean, error) in enumerate(comparisons, rows.start):
            if differs(pf, mean, error):
                for name, text in table_cells([too_curved("FORM", pf, mean, error)]).items():
                    warnings[name][i] = text
            else:  # where the check is too noisy, the full analysis looks at the curvatures
                settled[i] &= error < NOISY_CHECK * mean
    return settled, warnings


def _figures(swept: Swept, design: _DesignPoints, method: str) -> Row:
    """What `tv.form` would report, with an array over the points for each figure."""
    points, alpha, beta = design
    variables = swept.problem.layout.variables
    row: Row = {
        "pf": ndtr(-beta),
        "beta": beta,
        "method": method,
        "n_evaluations": swept.evaluations[points],
        "std_error": np.nan,
        "lower": np.nan,
        "upper": np.nan,
    }
    importance = {v.name: np.square(alpha[:, v.columns]).sum(axis=1) for v in variables}
    alphas = {v.name: alpha[:, v.columns].reshape(-1, *v.shape) for v in variables}
    row |= labelled("importance", importance, batch=1)
    row |= labelled("alpha", alphas, batch=1)
    row |= labelled("design_point", swept.values(design.u, points), batch=1)
    return row


def _look_simple(results: SweepResults, anchors: list[int]) -> bool:
    """Whether some anchor has an answer, and none has more than one smooth design point."""
    codes = {code for cell in results.columns["codes"][anchors] for code in cell.split()}
    all_failed = all(results.columns["error"][anchors])
    return not all_failed and not codes & _NOT_ONE_SMOOTH_POINT


def _contradicts(results: SweepResults, anchors: list[int], design: _DesignPoints) -> bool:
    """Whether the batch has another beta than the full analysis at one of the anchors."""
    at_anchors = design.take(np.isin(design.points, anchors))
    differences = at_anchors.beta - results.columns["beta"][at_anchors.points]
    return bool((np.abs(differences) > _SAME_BETA).any())


def fill(
    results: SweepResults, problem: Problem, t: Array, checked: bool, analyse: Callable[[int], Row]
) -> None:
    """Put FORM's figures into `results` at every point that the batch can answer for.

    `t` is each point's time, and `analyse(point)` runs the full analysis at one point. Unless
    `checked`, as with search="local", the batch trusts each descent.
    """
    grid = results.grid
    anchors, _ = grid.anchors(_ANCHORS if checked else 1)
    for point in anchors:
        results.put(point, analyse(point))
    if not _look_simple(results, anchors):
        return
    swept = Swept(problem, t, {data: grid.columns[name] for name, data in grid.data.items()})
    if not swept.differentiable:
        return
    # The anchors also name the variables that g does not use, which have no influence anywhere.
    no_influence: Row = {
        key: 0.0
        for key in results.columns
        if isinstance(key, tuple) and key[0] in ("importance", "alpha")
    }
    for part in chunks(grid.size, _POINTS_AT_ONCE):
        design = _from_the_origin(swept, np.arange(part.start, part.stop), checked)
        if checked:
            settled, warnings = _check(swept, design)
        else:
            settled = np.ones(len(design.points), dtype=bool)
            warnings = _no_warnings(len(design.points))
        if _contradicts(results, anchors, design.take(settled)):
            return
        new = settled & ~results.done[design.points]
        row = no_influence | _figures(swept, design.take(new), "form" if checked else "local form")
        for name, texts in warnings.items():
            row[name] = texts[new]
        results.put(design.points[new], row)
