"""FORM at all the points of a sweep as one batch.

It answers only where there is a single, smooth design point. It leaves any other point undone, to
be analysed on its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from tvreliab.diagnostics import (
    Code,
    table_cells,
)
from tvreliab.graph.problem import Problem
from tvreliab.graph.swept import Swept, rests_on
from tvreliab.instant.approximations import differs, too_curved
from tvreliab.instant.rays import ray_directions
from tvreliab.instant.solver import nearest_points
from tvreliab.numeric.arrays import Array, chunks, dot, norm
from tvreliab.numeric.normal import FAR
from tvreliab.sweeps.table import Row, Table, labelled

_SAMPLES, _WIDE = 768, 1.4
# A batch follows one smooth design point. These say that the anchors have more than that.
_NOT_ONE_SMOOTH_POINT = {
    Code.SEVERAL_DESIGN_POINTS,
    Code.DESIGN_POINT_NOT_ISOLATED,
    Code.FAILURE_REGION_MISSED,
    Code.KINK,
    Code.POSTERIOR_TAIL,
}
_ANCHORS = 3  # points that the full search looks at too


def _descents(swept: Swept, points: Array, start: Array, tolerance: float) -> Any:
    def surface(u: Array, rows: Array) -> tuple[Array, Array]:
        return swept.with_gradient(u, points[rows])

    return nearest_points(surface, start, tolerance=tolerance, iterations=60)


def _around(swept: Swept, points: Array, u: Array) -> Array:
    """g for `u` (points, k, size)."""
    return swept.g(u.reshape(-1, u.shape[2]), np.repeat(points, u.shape[1])).reshape(u.shape[:2])


def _alone(swept: Swept, points: Array, alpha: Array, beta: Array) -> Array:
    """Whether rays and further descents find no other design point, and no NaN."""
    rays = ray_directions(alpha.shape[1], alpha[0], np.random.default_rng(0), count=24)
    radii = np.column_stack([0.6 * beta, beta + 0.3, np.hypot(beta, 3.0), np.hypot(beta, 4.5)])
    u = (radii[:, :, None, None] * rays).reshape(len(points), -1, alpha.shape[1])
    g, depth = _around(swept, points, u), dot(u, alpha[:, None]) - beta[:, None]
    # Failure that the tangent plane does not explain: the nearest, and the farthest from it.
    stray = ~(g > 0) & (depth < -0.02)
    picks = [stray.argmax(axis=1), np.where(stray, depth, np.inf).argmin(axis=1)]
    starts = [u[np.arange(len(u)), pick] for pick in picks] + [-beta[:, None] * alpha]
    alone = np.asarray(~np.isnan(g).any(axis=1))
    for k, start in enumerate(starts):
        rows = np.flatnonzero(stray.any(axis=1) | (k == 2))
        found = _descents(swept, points[rows], start[rows], 1e-2)
        same = norm(found.u - beta[rows, None] * alpha[rows]) < 0.2
        remote = norm(found.u) > radii[rows, -1]
        alone[rows] &= same | remote | (~found.converged & (k == 2))
    return alone


def _sampled(swept: Swept, points: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """A quick estimate of each pf, and its error."""
    size = alpha.shape[1]
    z, wide = np.random.default_rng(0).standard_normal((_SAMPLES, size)), _WIDE ** min(1, 3 / size)
    z[::3] *= wide
    spread = 2 / 3 + np.exp(0.5 * (1 - wide**-2) * dot(z, z)) / (3 * wide**size)
    centre = beta[:, None] * alpha
    failed = ~(_around(swept, points, centre[:, None] + z) > 0)
    values = failed * np.exp(-centre @ z.T) / spread
    scale = np.exp(-0.5 * beta**2)
    return scale * values.mean(axis=1), scale * values.std(axis=1) / np.sqrt(_SAMPLES)


def _row(swept: Swept, points: Array, alpha: Array, beta: Array, method: str) -> Row:
    layout = swept.problem.layout
    row: Row = {"pf": ndtr(-beta), "beta": beta, "method": method}
    row |= {"n_evaluations": swept.evaluations[points]}
    row |= dict.fromkeys(("std_error", "lower", "upper"), np.nan)
    alphas = {v.name: alpha[:, v.columns].reshape(-1, *v.shape) for v in layout.variables}
    shares = {v.name: np.square(alpha[:, v.columns]).sum(axis=1) for v in layout.variables}
    row |= labelled("importance", shares, 1) | labelled("alpha", alphas, 1)
    return row | labelled("design_point", swept.values(beta[:, None] * alpha, points), 1)


def applies(problem: Problem, data: list[Any], checked: bool) -> bool:
    layout, symbolic = problem.layout, problem.compiled.symbolic
    if checked and problem.compiled.branched:  # any point may have a way to fail of its own
        return False
    simple = len(layout.modes) == 1 and not (layout.switches or problem.compiled.externals)
    described = [part for own in symbolic.descriptions for part in own]
    others = rests_on([*symbolic.rates, *described], data)
    return simple and 0 < problem.size <= 100 and not (symbolic.terms or others)


def fill(
    table: Table, problem: Problem, t: Array, checked: bool, single: Callable[[int], Row]
) -> None:
    """`single(point)` runs the analysis at one point."""
    grid = table.grid
    anchors = grid.spread(_ANCHORS if checked else 1)[0]
    known = [single(point) for point in anchors]
    for point, row in zip(anchors, known, strict=True):
        table.put(point, row)
    sound = [not row.get("error") for row in known]
    codes = {code for row in known for code in row.get("codes", "").split()}
    if not any(sound) or codes & _NOT_ONE_SMOOTH_POINT:
        return
    # A variable that g does not use has no influence at any point.
    idle: Row = {key: 0.0 for row in known for key in row if key[0] in ("importance", "alpha")}
    swept = Swept(problem, t, {own: grid.columns[name] for name, own in grid.data.items()})
    for part in chunks(grid.size if swept.differentiable else 0, 1024):
        points = np.arange(part.start, part.stop)
        points = points[swept.valid(points)]
        origin = np.zeros((len(points), problem.size))
        found = _descents(swept, points, origin, 1e-6 if checked else 1e-4)
        side = np.where(swept.g(origin, points) > 0, 1.0, -1.0)
        good = found.converged & (side * found.beta > 0) & (np.abs(found.beta) < FAR)
        good &= (side > 0) | (not checked)
        points, alpha, beta = points[good], found.alpha[good], found.beta[good]
        cells = {name: np.full(len(points), "", object) for name in table_cells([])}
        alone = np.ones(len(points), dtype=bool)
        for rows in chunks(len(points) * checked, max(1, 256 // problem.size)):
            alone[rows] = _alone(swept, points[rows], alpha[rows], beta[rows])
            checks = zip(
                ndtr(-beta[rows]),
                *_sampled(swept, points[rows], alpha[rows], beta[rows]),
                strict=True,
            )
            for i, (pf, mean, error) in enumerate(checks, rows.start):
                if differs(pf, mean, error):
                    for name, text in table_cells([too_curved("FORM", pf, mean, error)]).items():
                        cells[name][i] = text
                else:
                    alone[i] &= error < 0.15 * mean
        for point, row in zip(anchors, known, strict=True):
            if (np.abs(beta[alone & (points == point)] - row.get("beta", np.nan)) > 1e-3).any():
                return
        keep = alone & ~table.done[points]
        row = _row(
            swept, points[keep], alpha[keep], beta[keep], "form" if checked else "local form"
        )
        table.put(points[keep], idle | row | {name: texts[keep] for name, texts in cells.items()})
