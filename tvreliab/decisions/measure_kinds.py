"""The kinds of measure: what each is to first order, over which period, and how it is sampled.

The costs take a `FailureProbability` of a model that does not vary in time. Of any other they take
a `LifeTransform` in the exact renewal model, and an `OutcrossingRate` in the mean-rate form.

The failure rate that is reported, or limited, is the `OutcrossingRate` of a stationary model, and
otherwise an `AsymptoticRate` or a `LargestRate`.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tvreliab.checks.parameters import check_model
from tvreliab.checks.results import probability_diagnostics, rate_diagnostics
from tvreliab.crossing import nested
from tvreliab.crossing.conditional import Conditional, mean_of
from tvreliab.crossing.inner import InnerResults
from tvreliab.decisions.largest_rate import asymptotic_rate, largest_rate, outcrossing_rate
from tvreliab.decisions.measure import CommonSamples, Measure
from tvreliab.diagnostics import Diagnostic
from tvreliab.graph.problem import Problem
from tvreliab.instant import samplers
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.instant.points import Point
from tvreliab.instant.search import find_design_points
from tvreliab.lifecycle import first_order
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.horizon import horizon
from tvreliab.lifecycle.rate_scope import RateScope
from tvreliab.methods.choice import over_a_period
from tvreliab.methods.life import chance_of_surviving
from tvreliab.methods.survival import given_survival
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod, Window

_SLOPE_SAMPLES = 600  # few, since both sides of a difference share them, and most noise cancels
_SLOPE_RTOL = 0.04  # to which their proposal and time nodes are fitted; its bias cancels likewise
_MOST_SURVIVE = 0.95  # a service history; below that, a sampled slope would have to follow it too

Discount = Callable[[Array], float]  # the rate at a design, with obsolescence


def _in_period(conditional: Conditional, period: SearchedPeriod) -> Conditional:
    """The same inner problems, with their lines and their nodes, for another design's `period`."""
    return replace(conditional, inner=replace(conditional.inner, period=period))


def _samples_at_time_zero(
    period: SearchedPeriod, pick: Callable[[InnerResults], Array]
) -> CommonSamples:
    """Repeatable samples of the inner problem over all the variables. `pick` says of what."""
    conditional = Conditional.of(period, "auto", nested=False, counted=False)
    no_r = np.zeros((_SLOPE_SAMPLES, 0))

    def samples(problem: Problem, x: Array) -> Array:
        moved = _in_period(conditional, replace(period, problem=problem))
        halves, _ = moved.fields(no_r, np.zeros(1), 0)
        return np.asarray(pick(mean_of(halves)).sum(axis=(1, 2)))

    return samples


class FailureProbability(Measure):
    """The probability of being failed at time zero."""

    time_variant = False
    at_most_one = True

    def _formula(self, points: list[Point], times: Array, x: Array) -> float:
        return first_order.failure_probability(points)

    def _accurate(self, period: SearchedPeriod, run: Run) -> Estimate:
        design_points = find_design_points(
            period.problem, np.zeros(1), earlier=period.design_points
        )
        return samplers.automatic(period.problem, 0.0, design_points, run)

    def _checked(self, period: SearchedPeriod, value: float) -> list[Diagnostic]:
        return probability_diagnostics(period.problem, 0.0, 0.0, period.design_points.points, value)

    def _common_samples(self, period: SearchedPeriod, run: Run) -> CommonSamples:
        return _samples_at_time_zero(period, lambda fields: fields.failed)


class OutcrossingRate(Measure):
    """The mean outcrossing rate of a stationary model, which is its largest failure rate too."""

    only_crossings = True
    rate_name = "largest"

    def _formula(self, points: list[Point], times: Array, x: Array) -> float:
        return first_order.outcrossing_rate(points)

    def _accurate(self, period: SearchedPeriod, run: Run) -> Estimate:
        return outcrossing_rate(period, run)

    def _common_samples(self, period: SearchedPeriod, run: Run) -> CommonSamples:
        return _samples_at_time_zero(period, lambda fields: fields.jumps + fields.out)


class LifeTransform(Measure):
    """E[exp(-discount T)], for the time T from `today` to failure, given survival until then.

    `survival` is the probability of that survival, at the last calibration by sampling.
    """

    at_most_one = True

    def __init__(
        self, problem: Problem, space: Space, discount: Discount, today: float = 0.0
    ) -> None:
        super().__init__(problem, space, today)
        self.discount = discount
        self.survival = 1.0

    def _formula(self, points: list[Point], times: Array, x: Array) -> float:
        return first_order.life_transform(points, times, self.discount(x), self.today)

    def _period_end(self, problem: Problem, x: Array) -> float:
        discount = self.discount(x)
        return self.today + horizon(problem, discount, discount, check_model)

    def _as_counted(self, period: SearchedPeriod, x: Array) -> SearchedPeriod:
        window = Window(self.today, self.today) if self.today else None
        return replace(period, discount=self.discount(x), window=window)

    def _accurate(self, period: SearchedPeriod, run: Run) -> Estimate:
        """Path sampling of the discounted first failure, over the chance of the service history."""
        problem = period.problem
        joint = over_a_period(period, run)
        if not self.today:
            return joint
        alive = chance_of_surviving(problem, self.today, run)
        self.survival = alive.value
        check_model(problem, period.start, period.end)
        given = given_survival(joint, replace(alive, diagnostics=[]), problem.origin + self.today)
        return replace(given, diagnostics=given.diagnostics + alive.diagnostics)

    def _checked(self, period: SearchedPeriod, value: float) -> list[Diagnostic]:
        """At a steady rate, the measure is the probability of failing within 1 / discount."""
        end = min(period.end, self.today + 1 / period.discount)
        points = period.design_points.points
        return rate_diagnostics(period.problem, self.today, end, points, value * period.discount)

    def _common_samples(self, period: SearchedPeriod, run: Run) -> CommonSamples | None:
        """The outcrossing formula for one sample of R. Unlike a history, it is smooth in x."""
        if not self.survival > _MOST_SURVIVE:
            return None
        conditional = Conditional.of(period, "auto", nested=True, counted=True)
        sampler = nested.prepared(conditional, replace(run, rtol=_SLOPE_RTOL))[0]
        r, weights = sampler.draw(_SLOPE_SAMPLES, run.rng)

        def samples(problem: Problem, x: Array) -> Array:
            moved = replace(period, problem=problem, discount=self.discount(x))
            outcome = _in_period(sampler.conditional, moved)(r, np.array([period.end]), 0)
            return np.asarray(weights * outcome.curve[:, 0])

        return samples


class AsymptoticRate(Measure):
    """1 / E[T], the limit of the renewal density (Rackwitz 2000, equation 64).

    Nothing is discounted in it. The `discount` only sets the scale of the search for the life's
    end.
    """

    rate_name = "asymptotic"

    def __init__(self, problem: Problem, space: Space, discount: Discount) -> None:
        super().__init__(problem, space)
        self.discount = discount
        self.largest: float | None = None  # a rough value of that rate, which sampling gives too

    def _formula(self, points: list[Point], times: Array, x: Array) -> float:
        return first_order.asymptotic_rate(points, times)

    def _period_end(self, problem: Problem, x: Array) -> float:
        return horizon(problem, 0.0, self.discount(x), check_model)

    def _accurate(self, period: SearchedPeriod, run: Run) -> Estimate:
        estimate, self.largest = asymptotic_rate(period.problem, run)
        return estimate


class LargestRate(Measure):
    """The largest failure rate within a `scope`. See `largest_rate` for what that is.

    `worst_time` is the end of the step that has it, at the last calibration by sampling. The
    `discount` serves as in `AsymptoticRate`.
    """

    only_crossings = True
    rate_name = "largest"

    def __init__(
        self, problem: Problem, space: Space, discount: Discount, scope: RateScope
    ) -> None:
        super().__init__(problem, space, scope.today)
        self.discount = discount
        self.scope = scope
        self.worst_time: float | None = None

    def _formula(self, points: list[Point], times: Array, x: Array) -> float:
        if self.problem.layout.stationary:
            return first_order.outcrossing_rate(points)
        return first_order.largest_rate(points, times, self.span)

    def _period_end(self, problem: Problem, x: Array) -> float:
        self.span = self.scope.span(problem, check_model)
        if self.wears_out:
            return self.today + horizon(problem, 0.0, self.discount(x), check_model)
        return self.span.end

    def _accurate(self, period: SearchedPeriod, run: Run) -> Estimate:
        estimate, self.worst_time = largest_rate(period.problem, self.scope, self.span, run)
        return estimate
