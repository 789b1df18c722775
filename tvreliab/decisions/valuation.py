"""A model and its costs, as a function of the design.

The objective is the present value of the benefit less the costs. `lifecycle/economy.py` has its
formulas, which need a few measures of failure. A `Valuation` sets those up and puts them together:

    design x -> ln of each measure, and its gradient -> the terms -> the objective and its gradient.

Each measure is of a group of limit states, taken as a series system. There is a group for

- each limit state alone, for its repairs and for its reported rate;
- all the ultimate ones together, whose failure ends the life;
- each set of ultimate ones that shares a layer of the damage (see `damage_layers`).

The layers give the mean damage of a failure. With m the measure of a group, it is

    the sum over the layers of  amount * m(the layer's limit states) / m(all the ultimate ones).

A structure that stands today has a second measure for each group, of the rest of its own life. The
structures that replace it are new.

Times in the problems count from the start of service, or of the service history if there is one.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from pytensor.graph.traversal import ancestors

from tvreliab.decisions.fatigue import FatigueRate
from tvreliab.decisions.inputs import economy_of
from tvreliab.decisions.measure import Measure
from tvreliab.decisions.measure_kinds import (
    AsymptoticRate,
    FailureProbability,
    LargestRate,
    LifeTransform,
    OutcrossingRate,
)
from tvreliab.declare.costs import Costs, amounts_of
from tvreliab.errors import ModelError, OptionError
from tvreliab.graph.build import Several, limit_state_names, problem_for, problem_of
from tvreliab.graph.problem import Problem
from tvreliab.graph.terms import terms_of
from tvreliab.graph.time_axis import axis_of, calendar_diagnostics
from tvreliab.hints import Model, Posterior
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.economy import Damage, DamageLayer, Failure, damage_layers, objective
from tvreliab.lifecycle.rate_scope import RateScope
from tvreliab.methods import updating
from tvreliab.numeric.arrays import Array

_LOG_OF_ZERO = -600.0  # below that of any measure, and finite, so that two can be subtracted
_INITIAL_RTOL = 0.03  # of failure at the very start, which is only shown, and enters no cost
_RANDOM_DESIGNS = 32  # that are tried for the order of the damages; one that is missed warns

# The key of a group: a limit state's name, `ALL_ULTIMATE`, or the names of several but not all.
Group: TypeAlias = str | frozenset[str]
ALL_ULTIMATE = ""  # no limit state has this name. A sole ultimate one goes by its own.


class Part(NamedTuple):
    """The key of a measure that the objective depends on.

    It is that of a `group` in a "new" structure or in the "standing" one, or the rate of "fatigue".
    """

    role: Literal["new", "standing", "fatigue"]
    group: Group = ALL_ULTIMATE


Logs: TypeAlias = Mapping[Part, float]  # the logarithm of each part's measure


class Valued(NamedTuple):
    """A design's `terms` by name, the objective's `gradient` in x, and the `logs` behind them."""

    terms: dict[str, float]
    gradient: Array
    logs: Logs


def _trial_designs(space: Space) -> Array:
    """(designs, size): the middle of the box, random designs, and the corners nearest to those."""
    if not space.size:
        return np.zeros((1, 0))
    inside = np.random.default_rng(0).random((_RANDOM_DESIGNS, space.size))
    return np.vstack([np.full(space.size, 0.5), inside, inside.round()])


def _refuse_data_that_depend_on_the_design(model: Model, space: Space) -> None:
    """The posterior is fitted once, so it could not follow the design."""
    behind_the_data = set(ancestors([term.value for term in terms_of(model)]))
    for name, variable in space.data.items():
        if variable in behind_the_data:
            raise ModelError(
                f"The data depend on the design parameter {name!r}. Give them its value at the "
                "time."
            )


def _fatigue_rate(model: Model, costs: Costs, space: Space, prior: bool) -> FatigueRate | None:
    if costs.fatigue_rate is None:
        return None
    problem = problem_for(costs.fatigue_rate, model, True, prior)
    if problem.layout.switches or "t" in problem.layout.g_sources:
        raise ModelError("Costs: fatigue_rate must not depend on time or on an intermittent load.")
    return FatigueRate(problem, space)


class Valuation:
    """The value of a `model` with these `costs`, over a `space` of designs.

    Search or calibrate its `parts` first, and then call it with a design. `history` is the period
    that a standing structure has survived, on the model's clock.

    Attributes
    ----------
    origin, today
        The time on the model's clock that is zero in the problems; and the history's length.
    layer_groups
        The group of each set of limit states that is a layer of the damage at some design.
    problems
        The problem of each group.
    measures
        The measure that the costs take of each group, for a new structure.
    standing
        The same for the standing structure, for those groups that vary in time.
    fatigue
        The rate of fatigue failures, if the costs have one.
    rates
        The failure rate of each limit state and of `ALL_ULTIMATE`, for reports and limits. The
        objective does not depend on them.
    uses_data
        Whether the model has data, and the analysis takes them in.
    idle
        The design parameters on which nothing depends.
    diagnostics
        The warnings about the model's clock and its posterior.
    """

    def __init__(
        self,
        model: Model,
        costs: object,
        space: Space,
        posterior: Posterior | None,
        seed: int,
        history: tuple[float, float] | None,
    ) -> None:
        if not isinstance(costs, Costs):
            raise OptionError(f"costs must be a tv.Costs, not {type(costs).__name__}.")
        states = limit_state_names(model)
        self.space = space
        self.economy = economy_of(costs, states)
        prior = updating.is_prior(model, posterior)
        if not prior:
            _refuse_data_that_depend_on_the_design(model, space)
        self.uses_data = not prior and bool(terms_of(model))

        self.axis = axis_of(model)
        self.history = history
        self.origin, history_end = history or (self.axis.start, self.axis.start)
        self.today = history_end - self.origin

        self.layer_groups = {
            layer.states: self._group_of(layer.states)
            for x in _trial_designs(space)
            for layer in self.layers(x)
        }
        self.problems = {
            group: problem_of(model, members, prior=prior).counted_from(self.origin)
            for group, members in self._members(states).items()
        }
        self.measures = {group: self._cost_measure(group) for group in self.problems}
        self.standing = self._standing_measures() if history else {}
        self.fatigue = _fatigue_rate(model, costs, space, prior)
        self.rates = {
            group: self._asymptotic_rate(group) for group in self.problems if isinstance(group, str)
        }

        self.diagnostics = calendar_diagnostics(model, self.origin)
        problems = list(self.problems.values())
        if self.fatigue is not None:
            problems.append(self.fatigue.problem)
        for problem in problems:
            updating.refuse_restricted_design(problem, space.data)
            self.diagnostics += updating.update(problem, model, posterior, seed).diagnostics

        used = set(ancestors([*amounts_of(costs).values(), *(model[state] for state in states)]))
        if self.fatigue is not None:
            used.update(self.fatigue.problem.data)
        self.idle = [name for name, variable in space.data.items() if variable not in used]

    # The groups of limit states

    @property
    def ultimate_group(self) -> str | None:
        """The group of all the ultimate limit states; None if every limit state is repaired."""
        ultimate = self.economy.ultimate
        if not ultimate:
            return None
        return ultimate[0] if len(ultimate) == 1 else ALL_ULTIMATE

    def _group_of(self, states: frozenset[str]) -> Group:
        if len(states) == 1:
            (name,) = states
            return name
        return ALL_ULTIMATE if len(states) == len(self.economy.ultimate) else states

    def _members(self, states: list[str]) -> dict[Group, str | Several]:
        """The limit states of each group, as `problem_of` takes them."""
        members: dict[Group, str | Several] = {state: state for state in states}
        if self.ultimate_group == ALL_ULTIMATE:
            members[ALL_ULTIMATE] = Several(self.economy.ultimate)
        for layer_states, group in self.layer_groups.items():
            members.setdefault(group, Several(sorted(layer_states)))
        return members

    def layers(self, x: Array) -> list[DamageLayer]:
        """The layers of the damage at the design `x`, which may change the damages' order."""
        return damage_layers(self.economy.amounts(self.space.data_values(x)))

    # The measures

    def _discount(self, x: Array) -> float:
        return self.economy.amounts(self.space.data_values(x)).life_discount

    def _cost_measure(self, group: Group) -> Measure:
        """The measure that the economy's renewal model needs of this group."""
        problem, economy = self.problems[group], self.economy
        if not problem.layout.time_variant:
            return FailureProbability(problem, self.space)
        if economy.disturbances is not None and group in (ALL_ULTIMATE, *economy.ultimate):
            raise ModelError(
                "Costs: disturbances are for a model of one event, and this one varies in time. "
                "Leave them out: the model's own processes say how often it is loaded."
            )
        if economy.exact:
            return LifeTransform(problem, self.space, self._discount)
        if not problem.layout.stationary:
            raise ModelError(
                "Costs: the mean-rate form needs a stationary model. Use renewal='exact'."
            )
        return OutcrossingRate(problem, self.space)

    def _standing_measures(self) -> dict[Group, LifeTransform]:
        """A limit state that does not vary in time, and has held, never fails in this structure."""
        varying = {
            group: problem
            for group, problem in self.problems.items()
            if problem.layout.time_variant
        }
        if not varying:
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
            group: LifeTransform(problem, self.space, self._discount, self.today)
            for group, problem in varying.items()
        }

    def _has_transform(self, problem: Problem) -> bool:
        """Whether the costs take a transform of it. Their other measures serve as rates too."""
        return self.economy.exact and problem.layout.time_variant

    def _asymptotic_rate(self, group: str) -> Measure:
        """The rate of Rackwitz (2000): equation 62, or 64 if the model ages."""
        problem = self.problems[group]
        if not self._has_transform(problem):
            return self.measures[group]
        if problem.layout.stationary:
            return OutcrossingRate(problem, self.space)
        return AsymptoticRate(problem, self.space, self._discount)

    def take_largest_rate(
        self, group: str, period: tuple[float, float] | None, yearly: bool
    ) -> None:
        """Put the largest rate in `rates`, where it differs. `period` is on the model's clock."""
        problem = self.problems[group]
        if period is not None:
            period = period[0] - self.origin, period[1] - self.origin
        scope = RateScope(self.today, period, yearly)
        # A stationary model's rate is largest at its start, where it is the outcrossing rate.
        is_outcrossing_rate = problem.layout.stationary and not yearly and not scope.start
        if self._has_transform(problem) and not is_outcrossing_rate:
            self.rates[group] = LargestRate(problem, self.space, self._discount, scope)

    def per_time(self, group: str) -> float:
        """What turns the measure in `rates` into a rate: for disturbances, how often they come."""
        events = self.economy.disturbances
        if events is None or self.rates[group].time_variant:
            return 1.0
        return events.between.failure_rate

    def initial_pf(self, group: str, x: Array, run: Run, sampled: bool) -> float:
        """The probability of being failed at the very start. A structure that stands is not."""
        if self.today:
            return 0.0
        measure = FailureProbability(self.problems[group], self.space)
        run = replace(run, rtol=max(run.rtol, _INITIAL_RTOL))
        return measure.calibrate(x, run, sampled, slopes=False).value

    @property
    def parts(self) -> dict[Part, Measure | FatigueRate]:
        """The measures that the objective depends on.

        An ultimate limit state's own is among them only if it is a layer of the damage by itself.
        """
        groups = [
            group
            for group in self.measures
            if group not in self.economy.ultimate or group in self.layer_groups.values()
        ]
        parts: dict[Part, Measure | FatigueRate] = {}
        for group in groups:
            parts[Part("new", group)] = self.measures[group]
        for group in groups:
            if group in self.standing:
                parts[Part("standing", group)] = self.standing[group]
        if self.fatigue is not None:
            parts[Part("fatigue")] = self.fatigue
        return parts

    # The value

    def share(self, states: frozenset[str], logs: Logs, role: Literal["new", "standing"]) -> float:
        """m(`states`) / m(all the ultimate ones): the share of failures at which a layer is paid.

        If no trial design had this layer, the smallest group that holds it stands in. That
        overstates the share, and the result warns.
        """
        holding = (layer for layer in self.layer_groups if layer >= states)
        group, ultimate = self.layer_groups[min(holding, key=len)], self.ultimate_group
        assert ultimate is not None
        is_mean_rate = not self.economy.exact and self.measures[ultimate].time_variant
        if is_mean_rate and not self.measures[group].time_variant:
            return 0.0  # the mean-rate form leaves out failure at the start
        return float(np.exp(_log(logs, role, group) - _log(logs, role, ultimate)))

    def _failure(self, group: str | None, logs: Logs) -> Failure:
        """A group's failure as the economy takes it. With no group, nothing ever fails."""
        if group is None:
            return Failure(0.0, time_variant=False, standing_measure=0.0 if self.standing else None)
        return Failure(
            measure=float(np.exp(_log(logs, "new", group))),
            time_variant=self.measures[group].time_variant,
            standing_measure=float(np.exp(_log(logs, "standing", group)))
            if self.standing
            else None,
        )

    def _damage(self, layers: list[DamageLayer], logs: Logs) -> Damage:
        new = sum(amount * self.share(states, logs, "new") for states, amount in layers)
        if not self.standing:
            return Damage(new)
        # Each group's measure is given only its own survival, so a part may exceed the whole.
        standing = sum(
            amount * min(self.share(states, logs, "standing"), 1.0) for states, amount in layers
        )
        return Damage(new, standing)

    def terms(self, x: Array, logs: Logs) -> dict[str, float]:
        """The present value of the benefit and of each cost at `x`, if the measures have `logs`."""
        amounts = self.economy.amounts(self.space.data_values(x))
        return self.economy.terms(
            amounts,
            ultimate=self._failure(self.ultimate_group, logs),
            damage=self._damage(damage_layers(amounts), logs),
            serviceability={state: self._failure(state, logs) for state in amounts.repairs},
            fatigue_rate=0.0 if self.fatigue is None else float(np.exp(logs[Part("fatigue")])),
        )

    def __call__(self, x: Array) -> Valued:
        """The value of the design `x`, a point of the unit box.

        The measures are the costly part, so each is worked out once, with its gradient. The rest is
        cheap, and is differentiated by central differences, in which each log follows its tangent.
        """
        measured = {part: measure(x) for part, measure in self.parts.items()}

        def objective_at(near: Array) -> float:
            logs = {part: log + gradient @ (near - x) for part, (log, gradient) in measured.items()}
            return objective(self.terms(near, logs))

        gradient = [
            (objective_at(step.up) - objective_at(step.down)) / step.width
            for step in self.space.steps(x)
        ]
        logs = {part: measure.log for part, measure in measured.items()}
        return Valued(self.terms(x, logs), np.array(gradient), logs)

    def std_error(self, x: Array, logs: Logs) -> float:
        """The objective's sampling error: the root sum of squares of what each part's error does.

        The parts are taken as independent. Each is moved down, so that a probability stays below 1.
        """
        unmoved = objective(self.terms(x, logs))
        variance = 0.0
        for part, measure in self.parts.items():
            estimate = measure.estimate
            if estimate is not None and estimate.value and estimate.std_error:
                moved = {**logs, part: logs[part] - estimate.std_error / estimate.value}
                variance += (objective(self.terms(x, moved)) - unmoved) ** 2
        return float(np.sqrt(variance))


def _log(logs: Logs, role: Literal["new", "standing"], group: Group) -> float:
    """A group that does not vary in time has no measure in the standing structure: it has held."""
    part = Part(role, group)
    return logs.get(part, _LOG_OF_ZERO) if role == "standing" else logs[part]
