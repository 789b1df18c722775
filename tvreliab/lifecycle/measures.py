"""A measure of failure as a smooth function of the design, calibrated by sampling.

The design points give its shape. At a given design, sampling corrects its value, and the same
samples at neighbouring designs correct its slope.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from tvreliab.crossing import nested
from tvreliab.crossing.conditional import Conditional, mean_of
from tvreliab.crossing.rates import mean_rate
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.approximations import minima
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.points import Point
from tvreliab.instant.search import find_design_points
from tvreliab.lifecycle import tangents
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.horizon import horizon
from tvreliab.lifecycle.scope import Scope, Span
from tvreliab.numeric.arrays import Array, norm
from tvreliab.period.search import SearchedPeriod, Window, search_period

Kind = Literal["probability", "rate", "transform", "renewal rate", "largest rate"]
_BRANCHES, _SAMPLES = 24, 600
_MOST_SURVIVE = 0.95  # below that, a sampled slope would have to follow the survival too


@dataclass
class Measure:
    """`discount(x)` is the rate of a transform. `check(problem, start, end)` refuses invalid ones.

    `over_life(measure, period, run)` gives one of the last three kinds by the accurate method.
    A transform counts from the `scope`'s today, and a largest rate is within that scope.
    """

    problem: Problem
    space: Space
    kind: Kind
    discount: Callable[[Array], float]
    check: Callable[[Problem, float, float], None]
    over_life: Callable[["Measure", SearchedPeriod, Run], Estimate]
    scope: Scope = field(default_factory=Scope)
    span: Span = field(default=Span(0.0, 0.0, 1.0))  # of a largest rate, at the last search
    estimate: Estimate | None = None
    kinked: bool = False  # a design point that matters was on a kink at the last search
    _tangents: tangents.Tangents = field(init=False)
    _anchor: tuple[Array, float, Array] | None = None  # a design, and the corrections there

    def __post_init__(self) -> None:
        formulas: dict[Kind, tangents.Formula] = {
            "probability": tangents.probability,
            "rate": tangents.rate,
            "transform": tangents.transform(self.discount, self.scope.today),
            "renewal rate": tangents.renewal_rate,
            "largest rate": self._largest_rate,
        }
        formula = formulas[self.kind]
        self._tangents = tangents.Tangents(self.problem, self.space, formula, np.zeros(1))

    def _largest_rate(self, points: list[Point], times: Array, x: Array) -> float:
        if self.problem.layout.stationary:
            return tangents.rate(points, times, x)
        return tangents.largest_rate(points, times, self.span)

    def __call__(self, x: Array) -> tuple[float, Array]:
        """The log of the measure, and its gradient."""
        value, gradient = self._tangents(x)
        if self._anchor is not None:
            centre, offset, tilt = self._anchor
            shift = np.tanh(tilt @ (x - centre))  # a slope holds only nearby
            value, gradient = value + offset + shift, gradient + (1 - shift**2) * tilt
        if self.kind in ("probability", "transform") and value > -1e-9:
            return -1e-9, 0 * gradient
        return value, gradient

    def _searched_period(self, x: Array) -> SearchedPeriod:
        problem, end, today = self.space.problem(self.problem, x), 0.0, self.scope.today
        discount = self.discount(x) if self.kind == "transform" else 0.0
        if self.kind == "largest rate":
            self.span = self.scope.span(problem, self.check)
            end = self.span.end
        if self.kind in ("transform", "renewal rate") or np.isinf(end):
            end = today + horizon(problem, discount, self.discount(x), self.check)
        self.check(problem, 0.0, end)
        period = search_period(
            problem, 0.0, end, only_crossings=self.kind in ("rate", "largest rate")
        )
        window = Window(today, today) if today and discount else None
        return replace(period, discount=discount, window=window)

    def search(self, x: Array) -> SearchedPeriod:
        """Take in the design points that matter at `x`."""
        period, own = self._searched_period(x), self._tangents
        found = minima(period.branches[:_BRANCHES]) or [b for b in period.branches[:1] if b.u.any()]
        self.kinked = _is_kinked(period)
        others = [
            old
            for old in own.branches
            if all(
                (old.on != b.on).any() or (old.mode != b.mode and min(old.mode, b.mode) >= 0)
                for b in found
            )
        ]
        own.branches = (found + others)[:_BRANCHES]
        if period.span and not self.problem.layout.stationary:
            own.times = np.union1d(
                period.end * np.linspace(0, 1, 33) ** 1.5,
                period.knots[:: 1 + len(period.knots) // 60],
            )
            if today := self.scope.today:
                later = today + (period.end - today) * np.linspace(0, 1, 17)[:-1] ** 1.5
                own.times = np.union1d(own.times, later)
        self.problem.evaluations += period.problem.evaluations
        period.problem.evaluations = 0
        return period

    def _accurate(self, period: SearchedPeriod, run: Run) -> Estimate:
        problem = period.problem
        if self.kind == "probability":
            return samplers.automatic(
                problem, 0.0, find_design_points(problem, np.zeros(1), earlier=period.found), run
            )
        if self.kind == "rate":
            run = replace(run, rtol=run.rtol / 2)
            value, diagnostics = mean_rate(period, np.zeros(1), "auto", run)
            return Estimate(
                float(value[0]), "outcrossing", run.rtol * float(value[0]), diagnostics=diagnostics
            )
        return self.over_life(self, period, run)

    def _sampled_slope(
        self, period: SearchedPeriod, x: Array, step: Array, run: Run
    ) -> tuple[Array, Array]:
        """What sampling adds to the gradient of the log of the measure, and its error."""
        nests = self.kind == "transform"
        conditional = Conditional.of(period, "auto", nested=nests, counted=nests)
        r, weights = np.zeros((_SAMPLES, 0)), np.ones(_SAMPLES)
        if nests:
            sampler = nested.prepared(conditional, replace(run, rtol=0.04))[0]
            conditional, (r, weights) = sampler.conditional, sampler.draw(_SAMPLES, run.rng)

        def samples(design: Array) -> Array:
            problem = self.space.problem(self.problem, design)
            self.check(problem, period.start, period.end)
            moved = replace(period, problem=problem, discount=self.discount(design) * nests)
            own = replace(conditional, inner=replace(conditional.inner, period=moved))
            if nests:
                values = weights * own(r, np.array([period.end]), 0).curve[:, 0]
            else:
                fields = mean_of(own.fields(r, np.zeros(1), 0)[0])
                values = (
                    fields.failed if self.kind == "probability" else fields.jumps + fields.out
                ).sum(axis=(1, 2))
            self.problem.evaluations += problem.evaluations
            return values

        slopes, errors = np.zeros((2, len(x)))
        for k in range(len(x)):
            ends = self.space.steps(x, step[k])[k]
            up, down = map(samples, ends)
            width = ends[0][k] - ends[1][k]
            slopes[k] = np.log(up.mean() / down.mean()) / width
            errors[k] = (up / up.mean() - down / down.mean()).std() / np.sqrt(len(up)) / width
            if self.kinked:  # the first-order slope is of one side alone: replace it
                slopes[k] -= self._tangents(x)[1][k]
            else:  # the same difference of the first-order measure leaves out mere curvature
                slopes[k] -= (self._tangents(ends[0])[0] - self._tangents(ends[1])[0]) / width
        return slopes, errors

    def calibrate(self, x: Array, run: Run, sampled: bool, slopes: bool = True) -> None:
        period = self.search(x)
        self._anchor = None
        value, gradient = self._tangents(x)
        self.estimate = Estimate(float(np.exp(value)), "form")
        if not sampled:
            return
        found = self.estimate = self._accurate(period, run)
        tilt, offset = np.zeros(len(x)), float(np.log(max(found.value, 1e-250))) - value
        if (
            slopes
            and found.value
            and self.kind not in ("renewal rate", "largest rate")
            and found.details.get("survival", 1.0) > _MOST_SURVIVE
            and self._tangents.branches
            and norm(gradient) > 0
        ):
            step = np.minimum(0.15 / np.maximum(np.abs(gradient), 1e-9), 0.05)
            change, errors = self._sampled_slope(period, x, step, run)
            tilt = np.where(
                np.abs(change) > 2 * errors, np.nan_to_num(change, posinf=0, neginf=0), 0.0
            )
        # Where first order agrees with the samples to within their noise, it is the sharper.
        exact = found.value and abs(offset) < 2.5 * (found.std_error or 0.0) / found.value
        if exact:  # but it may be off by as much as they differ
            error = float(np.hypot(found.std_error or 0.0, offset * found.value))
            self.estimate = replace(found, std_error=error)
        self._anchor = x, 0.0 if exact else offset, tilt
        self.problem.evaluations += period.problem.evaluations


def _is_kinked(period: SearchedPeriod) -> bool:
    corners = np.array([branch.corner is not None for branch in period.branches])
    if not corners.any():
        return False
    logs = period.exposure.log_estimate
    return bool(logs[corners].max() > logs.max() - 3)
