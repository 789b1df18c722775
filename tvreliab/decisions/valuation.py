"""A model and its costs, as a function of the design."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors

from tvreliab.checks import guards
from tvreliab.decisions.inputs import economy_of
from tvreliab.decisions.largest_rate import asymptotic_rate, largest_rate
from tvreliab.declare.costs import Costs, amounts_of
from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.build import Several, limit_state_names, problem_for, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.terms import terms_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.instant import expectation
from tvreliab.instant.estimate import Estimate, Run
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.economy import Standing, objective
from tvreliab.lifecycle.measures import Kind, Measure
from tvreliab.lifecycle.scope import Scope
from tvreliab.methods import updating
from tvreliab.methods.choice import over_a_period
from tvreliab.methods.life import chance_of_surviving
from tvreliab.methods.survival import given_survival
from tvreliab.numeric.arrays import Array
from tvreliab.period.search import SearchedPeriod

_STEP = 1e-6
_NEVER = -600.0  # the log of a measure that is zero
_INITIAL_RTOL = 0.03  # that figure is only shown


def _over_life(measure: Measure, period: SearchedPeriod, run: Run) -> Estimate:
    problem, today = period.problem, measure.scope.today
    if measure.kind == "renewal rate":
        return asymptotic_rate(problem, run)
    if measure.kind == "largest rate":
        return largest_rate(problem, measure.scope, measure.span, run)
    joint = over_a_period(period, run)
    if not today:
        return joint
    alive = chance_of_surviving(problem, today, run)
    guards.check_model(problem, period.start, period.end)
    found = given_survival(joint, replace(alive, diagnostics=[]), problem.origin + today)
    return replace(
        found, diagnostics=found.diagnostics + alive.diagnostics, details={"survival": alive.value}
    )


class First(NamedTuple):
    """The key of a measure for the structure that stands today."""

    key: Any


@dataclass
class Fatigue:
    """The mean of a rate, by Laplace's method with a sampled correction."""

    problem: Problem
    space: Space
    offset: float = 0.0
    estimate: Estimate | None = None

    def __call__(self, x: Array) -> tuple[float, Array]:
        """Its log, and the gradient of the first-order value: the peak's own move adds nothing."""
        problem = self.space.problem(self.problem, x)
        peaks = expectation.signed_peaks(problem, 0.0)
        if not peaks or peaks[0][0] < 0:
            raise ModelError("Costs: fatigue_rate must be a smooth, positive expression.")
        u, gradient = peaks[0][1].u[None], np.zeros(len(x))
        for k, ends in enumerate(self.space.steps(x, _STEP)):
            up, down = (
                self.space.problem(self.problem, end).g(u, 0.0, problem.all_on, 0)[0]
                for end in ends
            )
            gradient[k] = np.log(up / down) / (ends[0][k] - ends[1][k])
        return peaks[0][1].log_height + self.offset, gradient

    def search(self, x: Array) -> None:
        """Each call looks for the peaks afresh."""

    def calibrate(self, x: Array, run: Run, sampled: bool) -> None:
        problem, self.offset = self.space.problem(self.problem, x), 0.0
        peaks, first_order = expectation.signed_peaks(problem, 0.0), self(x)[0]
        self.estimate = Estimate(expectation.laplace(problem, peaks, True), "laplace")
        if sampled:
            tally = expectation.sampled(problem, 0.0, peaks, run)
            self.estimate = Estimate(
                tally.mean, "importance", tally.std_error, diagnostics=tally.diagnostics(run)
            )
        self.offset = float(np.log(self.estimate.value)) - first_order


def _spread(space: Space) -> Array:
    """Designs all over the box, its corners included."""
    if not space.size:
        return np.zeros((1, 0))
    inside = np.random.default_rng(0).random((32, space.size))
    return np.vstack([np.full(space.size, 0.5), inside, inside.round()])


class Valuation:
    """The measures that the costs need, by limit state; "" is the ultimate ones together.

    A frozenset is the key of several that share a layer of the damage. The problems' time counts
    from the start of service, or of the service `history`.
    """

    def __init__(
        self,
        model: Any,
        costs: Any,
        space: Space,
        posterior: Any,
        seed: int,
        history: tuple[float, float] | None,
    ) -> None:
        if not isinstance(costs, Costs):
            raise OptionError(f"costs must be a tv.Costs, not {type(costs).__name__}.")
        self.space, states = space, limit_state_names(model)
        self.economy = economy = economy_of(costs, states)
        prior = updating.is_prior(model, posterior)
        for name in space.data if not prior else ():
            if space.data[name] in set(ancestors([term.value for term in terms_of(model)])):
                raise ModelError(
                    f"The data depend on the design parameter {name!r}. Give them its value at "
                    "the time."
                )
        groups: dict[Any, Any] = {state: state for state in states}
        if len(economy.ultimate) > 1:
            groups[""] = Several(economy.ultimate)
        # The key of each set of limit states that some design's damages single out.
        self.keys: dict[frozenset[str], Any] = {
            own: "" if len(own) == len(economy.ultimate) > 1 else own if len(own) > 1 else min(own)
            for x in _spread(space)
            for own, _ in economy.layers(space.overrides(x))
        }
        groups |= {key: Several(sorted(key)) for key in self.keys.values() if key not in groups}
        self.axis, self.history, self._informed = (
            axis_of(model),
            history,
            not prior and bool(terms_of(model)),
        )
        self.origin, today = history or (self.axis.start, self.axis.start)
        self.today = today - self.origin
        self.problems = {
            key: problem_of(model, own, prior=prior).counted_from(self.origin)
            for key, own in groups.items()
        }
        self.measures: dict[Any, Measure] = {
            key: self._measure(own, self._kind(own, key)) for key, own in self.problems.items()
        }
        self.standing = self._standing() if history else {}
        self.fatigue = None
        if costs.fatigue_rate is not None:
            self.fatigue = Fatigue(problem_for(costs.fatigue_rate, model, True, prior), space)
            if self.fatigue.problem.layout.switches or "t" in self.fatigue.problem.layout.g_sources:
                raise ModelError(
                    "Costs: fatigue_rate must not depend on time or on an intermittent load."
                )
        self.diagnostics = calendar_diagnostics(model, self.origin)
        for problem in (*self.problems.values(), *([self.fatigue.problem] if self.fatigue else [])):
            updating.refuse_restricted_design(problem, space.data)
            self.diagnostics += updating.update(problem, model, posterior, seed).diagnostics
        self.rates = {key: self._asymptotic(key) for key in self.measures if isinstance(key, str)}
        used = set(ancestors([*amounts_of(costs).values(), *(model[state] for state in states)]))
        self.idle = [
            name
            for name, v in space.data.items()
            if v not in used and (self.fatigue is None or v not in self.fatigue.problem.data)
        ]

    def _kind(self, problem: Problem, key: Any) -> Kind:
        layout, economy = problem.layout, self.economy
        if not layout.time_variant:
            return "probability"
        if economy.disturbances is not None and key in ("", *economy.ultimate):
            raise ModelError(
                "Costs: disturbances are for a model of one event, and this one varies in time. "
                "Leave them out: the model's own processes say how often it is loaded."
            )
        if not (economy.exact or layout.stationary):
            raise ModelError(
                "Costs: the mean-rate form needs a stationary model. Use renewal='exact'."
            )
        return "transform" if economy.exact else "rate"

    def _measure(self, problem: Problem, kind: Kind, scope: Scope | None = None) -> Measure:
        def discount(x: Array) -> float:
            amounts = self.economy.amounts(self.space.overrides(x))
            return amounts["discount", ""] + amounts["obsolescence_rate", ""]

        return Measure(
            problem, self.space, kind, discount, guards.check_model, _over_life, scope or Scope()
        )

    def _standing(self) -> dict[Any, Measure]:
        """A limit state that does not vary in time, and has held, never fails in this structure."""
        if not any(own.layout.time_variant for own in self.problems.values()):
            raise OptionError(
                "Nothing in this model varies in time, so a structure that has survived never "
                "fails. For a load that was carried, use tv.evidence."
            )
        if not self.economy.exact or self.economy.disturbances is not None:
            raise OptionError(
                "survived needs the exact renewal model, and no disturbances: the others treat "
                "every structure as new."
            )
        return {
            key: self._measure(own.problem, "transform", Scope(self.today))
            for key, own in self.measures.items()
            if own.kind == "transform"
        }

    def history_diagnostics(self) -> list[Diagnostic]:
        """What is known of the standing structure, and is used for more or less than it."""
        if not self.history:
            return []
        diagnostics = []
        if self.economy.rebuild and self._informed:
            diagnostics.append(
                Diagnostic(
                    Code.HISTORY_ASSUMED,
                    "The data are taken to hold for every later structure too. If they tell of the "
                    "standing one alone, as a proof load does, the cost of later failures is wrong, "
                    "and may be far too low. The standing structure's own figures are not affected.",
                )
            )
        ages = not all(own.layout.stationary for own in self.problems.values())
        if self.economy.rebuild and ages and self.origin > self.axis.start:
            diagnostics.append(
                Diagnostic(
                    Code.HISTORY_ASSUMED,
                    f"Each later structure begins as the standing one was at time {self.origin:g}, "
                    "where survived begins. If service began then, say so with tv.time(start=...).",
                )
            )
        failed = {
            key: 1 - own.estimate.details.get("survival", 1.0)
            for key, own in self.standing.items()
            if own.estimate is not None
        }
        repaired = [
            key for key in failed if key in self.rates and key not in ("", *self.economy.ultimate)
        ]
        if self.whole in failed and any(failed[key] > failed[self.whole] for key in repaired):
            diagnostics.append(
                Diagnostic(
                    Code.HISTORY_ASSUMED,
                    "The standing structure's failure is given only that it has not failed. That it "
                    "never needed a repair is not used, so its failure rate may be much too high.",
                )
            )
        return diagnostics

    def take_largest_rate(self, key: str, period: tuple[float, float] | None, yearly: bool) -> None:
        """In place of the asymptotic one. `period` is on the model's clock."""
        own, layout = self.measures[key], self.measures[key].problem.layout
        scope = Scope(
            self.today, period and (period[0] - self.origin, period[1] - self.origin), yearly
        )
        # A stationary model's rate is largest at its start, where it is the outcrossing rate.
        if own.kind == "transform" and (yearly or scope.start or not layout.stationary):
            self.rates[key] = self._measure(own.problem, "largest rate", scope)

    def initial_pf(self, key: str, x: Array, run: Run, sampled: bool) -> float:
        """The probability of being failed at the very start. A structure that stands is not."""
        if self.today:
            return 0.0
        own = self._measure(self.problems[key], "probability")
        own.calibrate(x, replace(run, rtol=max(run.rtol, _INITIAL_RTOL)), sampled, slopes=False)
        assert own.estimate is not None
        return own.estimate.value

    def _asymptotic(self, key: str) -> Measure:
        """Rackwitz's rate: equation 62, or 64 if the model ages."""
        own = self.measures[key]
        if own.kind != "transform":
            return own
        return self._measure(
            own.problem, "rate" if own.problem.layout.stationary else "renewal rate"
        )

    @property
    def whole(self) -> str | None:
        """The key of the ultimate limit states together."""
        ultimate = self.economy.ultimate
        return "" if len(ultimate) > 1 else ultimate[0] if ultimate else None

    def per_time(self, key: str) -> float:
        """What turns the measure of a rate into one: for disturbances, how often they come."""
        events = self.economy.disturbances
        return (
            events.between.failure_rate if events and self.rates[key].kind == "probability" else 1.0
        )

    @property
    def parts(self) -> dict[Any, Measure | Fatigue]:
        """Those that the objective depends on."""
        needed = {
            key: own
            for key, own in self.measures.items()
            if key not in self.economy.ultimate or key in self.keys.values()
        }
        first = {First(key): own for key, own in self.standing.items() if key in needed}
        return {**needed, **first, **({None: self.fatigue} if self.fatigue else {})}

    def _share(self, states: frozenset[str], logs: Mapping[Any, float]) -> float:
        """Of the failures, those of `states`; of more, if no design had singled these out."""
        key = self.keys[min((own for own in self.keys if own >= states), key=len)]
        if self.measures[key].kind == "probability" and self.measures[self.whole].kind == "rate":
            return 0.0  # the mean-rate form leaves out failure at the start
        return float(np.exp(logs[key] - logs[self.whole]))

    def terms(self, x: Array, logs: Mapping[Any, float]) -> dict[str, float]:
        measures = {key: float(np.exp(log)) for key, log in logs.items()}
        timed = {key: own.kind != "probability" for key, own in self.measures.items()}
        whole, data = self.whole, self.space.overrides(x)
        measures[""], timed[""] = (0.0, False) if whole is None else (measures[whole], timed[whole])
        damage = sum(step * self._share(own, logs) for own, step in self.economy.layers(data))
        standing = self._standing_figures(data, logs) if self.standing else None
        return self.economy.terms(data, measures, timed, measures.get(None, 0.0), damage, standing)

    def _standing_figures(self, data: Mapping, logs: Mapping[Any, float]) -> Standing:
        own = {key: logs.get(First(key), _NEVER) for key in self.measures}
        measures = {key: float(np.exp(log)) for key, log in own.items()}
        measures[""] = 0.0 if self.whole is None else measures[self.whole]
        layers = self.economy.layers(data)
        return Standing(
            measures, sum(step * min(self._share(states, own), 1.0) for states, step in layers)
        )

    def damage_diagnostics(
        self, x: Array, logs: Mapping[Any, float], run: Run, sampled: bool
    ) -> list[Diagnostic]:
        """A layer is also charged where a cheaper failure would have ended the life before."""
        layers = self.economy.layers(self.space.overrides(x))
        diagnostics = [
            Diagnostic(
                Code.DAMAGE_OVERSTATED,
                "The order of the damages at this design was not foreseen, so the cost of failure is "
                "too high. Narrow the ranges around it.",
            )
        ] * any(own not in self.keys for own, _ in layers)
        if len(layers) < 2 or self.measures[self.whole].kind == "probability":
            return diagnostics
        survival = self.standing[self.whole].estimate if self.standing else None
        if survival is not None and survival.details.get("survival", 1.0) < 0.9:
            diagnostics.append(
                Diagnostic(
                    Code.DAMAGE_OVERSTATED,
                    "The damage of the standing structure's failure is shared out as if each group of "
                    "limit states alone were known to have held, which may overstate it.",
                )
            )

        def alone(name: str) -> float:
            own = self.measures[name]
            if own.estimate is None:
                own.calibrate(x, run, sampled, slopes=False)
            return float(np.exp(own(x)[0] - logs[self.whole]))

        total, excess = layers[0][1], 0.0
        for states, step in layers[1:]:
            share = self._share(states, logs)
            total += step * share
            if share < 0.98:  # else these come first, or as good as
                cheaper = sum(alone(name) for name in self.economy.ultimate if name not in states)
                excess += step * max(share + min(cheaper, 1.0) - 1, 0.0)
        return diagnostics + [
            Diagnostic(
                Code.DAMAGE_OVERSTATED,
                "Limit states with different damages may fail in the same structure. The larger "
                "damage is charged even if the cheaper failure comes first, which may account for up "
                f"to {excess / max(total, 1e-300):.0%} of the damage. If that one does not end the "
                "life, list it in repair.",
            )
        ] * bool(excess > 0.25 * total)

    def __call__(self, x: Array) -> tuple[dict[str, float], Array, dict[Any, float]]:
        """The terms, the gradient of the objective in `x`, and the logs of the measures."""
        found = {key: part(x) for key, part in self.parts.items()}
        gradient = np.zeros(len(x))
        for k, ends in enumerate(self.space.steps(x, _STEP)):
            up, down = (
                objective(
                    self.terms(
                        end, {key: log + slope @ (end - x) for key, (log, slope) in found.items()}
                    )
                )
                for end in ends
            )
            gradient[k] = (up - down) / (ends[0][k] - ends[1][k])
        logs = {key: log for key, (log, _) in found.items()}
        return self.terms(x, logs), gradient, logs

    def std_error(self, x: Array, logs: Mapping[Any, float]) -> float:
        here, total = objective(self.terms(x, logs)), 0.0
        for key, part in self.parts.items():
            if part.estimate and part.estimate.value and part.estimate.std_error:
                moved = {**logs, key: logs[key] - part.estimate.std_error / part.estimate.value}
                total += (objective(self.terms(x, moved)) - here) ** 2
        return float(np.sqrt(total))
