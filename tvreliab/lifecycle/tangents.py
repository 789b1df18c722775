"""Smooth, first-order measures of failure, and their derivatives through the design points.

A design point satisfies u + m grad g = 0 and g = 0. Differentiating those Kuhn-Tucker conditions
tells how it moves with the design, so that no search is ever repeated for a gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import exprel, ndtr

from tvreliab.graph.problem import Problem
from tvreliab.instant.points import Point, rated
from tvreliab.instant.solver import nearest_points, surface_of
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.scope import Span
from tvreliab.numeric.arrays import Array, dot, norm, ratio, unit
from tvreliab.numeric.normal import density
from tvreliab.period.exposure import activity

_STEP, _FAR, _BENT = 1e-6, 30.0, 150
_Z = np.linspace(-9, 9, 451)

# (points (branches * times), times, x) -> a measure
Formula = Callable[[list[Point], Array, Array], float]


def _probabilities(points: list[Point]) -> Array:
    return np.array([p.chance * p.weight * ndtr(-p.beta) for p in points])


def probability(points: list[Point], times: Array, x: Array) -> float:
    return float(-np.expm1(np.log1p(-_probabilities(points).clip(max=1 - 1e-12)).sum()))


def rate(points: list[Point], times: Array, x: Array) -> float:
    return float(_probabilities(points) @ activity(points)[1].sum(axis=1))


def _hazards(points: list[Point], count: int) -> tuple[Array, Array]:
    """(z, times): the cumulative hazard of being failed, and the rate of crossings, given R.

    R is reduced to one standard normal z, along each point's own alpha.
    """
    r_size = points[0].problem.layout.r_size
    fixed = np.array([min(float(norm(p.alpha[:r_size])), 0.999) for p in points])
    beta, chance = np.array([(p.beta, p.chance * p.weight) for p in points]).T
    failed = (chance * ndtr((fixed * _Z[:, None] - beta) / np.sqrt(1 - fixed**2))).clip(
        max=1 - 1e-12
    )
    both = -np.log1p(-failed), failed * activity(points)[1].sum(axis=1)
    standing, crossing = (own.reshape(len(_Z), -1, count).sum(axis=1) for own in both)
    return np.maximum.accumulate(standing, axis=1), crossing


def _cumulative(points: list[Point], times: Array) -> tuple[Array, Array, Array]:
    """(z, times) the cumulative hazard; (z, intervals) its steps; and (z,) the last hazard."""
    standing, crossing = _hazards(points, len(times))
    logs = np.log(crossing + 1e-300)
    widths, growth = np.diff(times), np.abs(np.diff(logs, axis=1))
    steps = np.maximum(crossing[:, 1:], crossing[:, :-1]) * exprel(-growth) * widths + np.diff(
        standing
    )
    total = standing[:, :1] + np.hstack([0 * standing[:, :1], np.cumsum(steps, axis=1)])
    last = steps[:, -1] / widths[-1] if len(widths) else crossing[:, 0]
    return total, steps, last


def _survival(
    points: list[Point], times: Array, discount: float, today: float = 0.0
) -> tuple[float, float]:
    """E[exp(-discount T)], and E[T], for the time T from `today`, given survival until then."""
    total, steps, last = _cumulative(points, times)
    weights = density(_Z)
    if today:
        k = min(int(times.searchsorted(today)), len(times) - 1)
        before = total[:, k] + last * max(today - times[-1], 0.0)
        weights = weights * np.exp(before.min() - before)
        total, steps, times = total[:, k:] - total[:, k, None], steps[:, k:], times[k:] - times[k]
    widths, kept = np.diff(times), np.exp(-total - discount * times)
    within = (kept[:, :-1] * steps * exprel(-steps - discount * widths)).sum(axis=1)
    transform = -np.expm1(-total[:, 0]) + within + kept[:, -1] * ratio(last, last + discount)
    mean = (kept[:, :-1] * widths * exprel(-steps)).sum(axis=1)
    mean += kept[:, -1] / np.maximum(last, 0.01 / max(times[-1], 1e-100))
    weights = weights / weights.sum()
    return float(weights @ transform), float(weights @ mean)


def transform(discount: Callable[[Array], float], today: float) -> Formula:
    return lambda points, times, x: _survival(points, times, discount(x), today)[0]


def largest_rate(points: list[Point], times: Array, span: Span) -> float:
    """Among the survivors; for a span with no end, of first failures or 1 / E[T], if more."""
    total, weights = _cumulative(points, times)[0], density(_Z) / density(_Z).sum()
    failed = weights @ -np.expm1(-total)
    alive = np.maximum(weights @ np.exp(-total), 1e-300)
    hazards = np.where(failed < 0.5, -np.log1p(-failed.clip(max=0.6)), -np.log(alive))
    latest = max(min(span.end, times[-1]) - span.length, span.start)
    t = np.union1d(times, times - span.length).clip(span.start, latest)
    before, after = (np.interp(own, times, hazards) for own in (t, t + span.length))
    if np.isfinite(span.end):
        return float((after - before).max() / span.length)
    chances = np.exp(before[0] - before) * -np.expm1(before - after)
    return max(float(chances.max() / span.length), renewal_rate(points, times, times))


def renewal_rate(points: list[Point], times: Array, x: Array) -> float:
    return 1 / max(_survival(points, times, 0.0)[1], 1e-100)


@dataclass
class Tangents:
    """One `formula` of the design points of `branches` at `times`, as the design moves."""

    problem: Problem
    space: Space
    formula: Formula
    times: Array
    branches: list[Point] = field(default_factory=list)
    _last: Array | None = None

    def _solved(self, problem: Problem) -> tuple[list[Point], Array]:
        """The points, and which of them converged."""
        rows = [(branch, t) for branch in self.branches for t in self.times]
        start, on, mode = (
            np.array([getattr(b, name) for b, _ in rows]) for name in ("u", "on", "mode")
        )
        t = np.array([t for _, t in rows])
        u, gap, alpha, good = (
            start.copy(),
            np.zeros(len(t)),
            start.copy(),
            np.zeros(len(t), dtype=bool),
        )
        warm = [self._last] if self._last is not None and self._last.shape == start.shape else []
        for begin in (*warm, start):
            if len(i := np.flatnonzero(~good)):
                own = nearest_points(
                    surface_of(problem, t[i], on[i], mode[i]),
                    begin[i],
                    tolerance=1e-7,
                    iterations=60,
                )
                u[i], gap[i], alpha[i], good[i] = own.u, own.gap, own.alpha, own.converged
        self._last = np.where(good[:, None], u, start)
        side = np.where(problem.g(0 * u, t, on, mode) > 0, 1.0, -1.0)
        beta = side * np.where(np.abs(gap) < 0.5, np.minimum(norm(u), _FAR), _FAR)
        pairs = zip(rows, u, alpha, beta, strict=True)
        return [
            replace(b, problem=problem, t=t, u=x, alpha=a, beta=d) for (b, t), x, a, d in pairs
        ], good & (norm(u) < _FAR)

    def _measure(self, points: list[Point], x: Array) -> float:
        return float(np.log(max(self.formula(rated(points), self.times, x), 1e-250)))

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log of the measure, and its gradient in `x`."""
        if not self.branches:
            return float(np.log(1e-250)), np.zeros(len(x))
        problem = self.space.problem(self.problem, x)
        points, good = self._solved(problem)
        u, t, on, mode, alpha, beta = (
            np.array([getattr(p, name) for p in points])
            for name in ("u", "t", "on", "mode", "alpha", "beta")
        )
        length, size = unit(problem.gradient(u, t, on, mode).du)[1], problem.size
        tangent = np.eye(size) - alpha[:, :, None] * alpha[:, None, :] if size <= _BENT else None
        if tangent is not None:
            bend = np.nan_to_num(
                ratio(problem.hessian(u, t, on, mode, np.eye(size)), length[:, None, None])
            )
            stiffness = np.linalg.pinv(
                np.eye(size) + beta[:, None, None] * tangent @ bend @ tangent, 1e-4
            )
        gradient = np.zeros(len(x))
        for k, ends in enumerate(self.space.steps(x, _STEP)):
            moved = [self.space.problem(self.problem, end) for end in ends]
            (g_up, du_up, _), (g_down, du_down, _) = (own.gradient(u, t, on, mode) for own in moved)
            d_beta = np.nan_to_num(ratio(g_up - g_down, length)) * (np.abs(beta) < _FAR)
            d_alpha = np.zeros(u.shape)
            if tangent is not None:
                turn = np.nan_to_num(ratio(du_up - du_down, length[:, None])) + d_beta[
                    :, None
                ] * dot(bend, alpha[:, None])
                d_alpha = -dot(stiffness, dot(tangent, turn[:, None])[:, None]) * good[:, None]
            logs = []
            for side, own, end in zip((0.5, -0.5), moved, ends, strict=True):
                pairs = zip(points, beta + side * d_beta, alpha + side * d_alpha, strict=True)
                logs.append(
                    self._measure(
                        [replace(p, problem=own, beta=b, alpha=a, u=b * a) for p, b, a in pairs],
                        end,
                    )
                )
            gradient[k] = (logs[0] - logs[1]) / (ends[0][k] - ends[1][k])
            self.problem.evaluations += sum(own.evaluations for own in moved)
        self.problem.evaluations += problem.evaluations
        return self._measure([replace(p, u=p.beta * p.alpha) for p in points], x), gradient
