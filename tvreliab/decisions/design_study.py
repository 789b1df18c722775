"""The search for the cheapest design within limits.

A `DesignStudy` adds the user's limits to a `Valuation`. It gives the optimiser what that asks for
(`evaluate`, `search`, `verify` and `settled`).
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tvreliab.checks import options
from tvreliab.decisions.fatigue import FatigueRate
from tvreliab.decisions.measure import Measure
from tvreliab.decisions.measure_kinds import LargestRate
from tvreliab.decisions.targets import Target, rate_of
from tvreliab.decisions.valuation import ALL_ULTIMATE, Valuation
from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ConvergenceError, OptionError
from tvreliab.graph.program import Program
from tvreliab.hints import Period
from tvreliab.instant.estimate import Run
from tvreliab.lifecycle.designs import Space
from tvreliab.lifecycle.economy import objective
from tvreliab.lifecycle.optimiser import Evaluation
from tvreliab.numeric.arrays import TINY, Array, norm, unit

_RTOL = 0.01  # of each measure, by default: the objective is flat, so noise moves its optimum far
_BUDGET = 2e8  # evaluations for the calibration of one measure

# When a calibration still holds, by the change in the log of its measure.
_STILL_RIGHT = 0.25  # its first-order shape is then off by only a small part of that change
_VERIFIED = 0.05  # for a largest rate at its limit, whose slope is known to first order only
_NEGLIGIBLE_LOG = -30  # a measure of 1e-13 moves no cost, however much it changes

# The scales for the optimiser, which works best where all its figures change by about one.
_LOSS_SCALE = 0.1  # of the cost of construction: good designs differ by a small part of that
_RATE_SCALE = 0.1  # of the log of a rate, which changes by some tens across a usual box

_HELD_BACK = 0.2  # of the cost of failure: a net gain from more safety that is not noise

WEARS_OUT = (
    " The structure wears out, and the limit holds at every time, however late. For a limit within "
    "a service life, give period=."
)
KINK = "A leading design point lies on a kink of the limit state, as in a parallel system"


class _Scales(NamedTuple):
    """They are fixed at the first design, so that the optimiser sees one and the same function."""

    most_benefit: float  # of a structure that never fails
    cost: float
    constraints: Array  # about how far each of the user's changes across the box


def design_text(space: Space, x: Array) -> str:
    return ", ".join(f"{name} = {np.round(value, 6)}" for name, value in space.values(x).items())


def _limits_by_group(valuation: Valuation, given: object) -> dict[str, object]:
    """`max_failure_rate` as the user gave it: nothing, one limit, or limits by name."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        names = [group for group in valuation.rates if group != ALL_ULTIMATE]
        return {
            options.choice("max_failure_rate", getattr(state, "name", state), names): limit
            for state, limit in given.items()
        }
    if valuation.ultimate_group is None:
        raise OptionError("There is no ultimate limit state. Give max_failure_rate by name.")
    return {valuation.ultimate_group: given}


class DesignStudy:
    """A valuation with its limits, and the settings of its sampling.

    Attributes
    ----------
    sampled
        Whether the measures are corrected by sampling, or stay first-order.
    limits
        The largest failure rate that each group may have, in the model's unit of time.
    yearly
        Whether any of those came from a `tv.target`.
    constraints
        The labels of the user's constraints, and a program that gives their margins as one vector.
    """

    def __init__(self, valuation: Valuation, method: str, rtol: float | None, seed: int) -> None:
        if options.choice("method", method, ("auto", "form")) == "form":
            options.unused(method, rtol=rtol)
        self.valuation = valuation
        self.space = valuation.space
        self.seed = seed
        self.sampled = method == "auto"
        self.rtol = options.rtol_of(rtol, _RTOL)
        self.limits: dict[str, float] = {}
        self.yearly = False
        self.constraints: tuple[list[str], Program | None] = [], None
        self._scales: _Scales | None = None

    def choose_rates(self, rate: str | None, period: Period | None, limits: object) -> None:
        """Set the limits, and which rate each limit state has, from the user's three arguments."""
        valuation, axis = self.valuation, self.valuation.axis
        given = _limits_by_group(valuation, limits)
        self.limits = {
            group: rate_of("max_failure_rate", limit, axis) for group, limit in given.items()
        }
        self.yearly = any(isinstance(limit, Target) for limit in given.values())
        if not all(limit > 0 for limit in self.limits.values()):
            raise OptionError("max_failure_rate must be positive.")
        ends = None if period is None else options.period_of(period, axis)
        if ends is not None and not max(ends[0], valuation.origin + valuation.today) < ends[1]:
            raise OptionError("period must have a length, and end after what has been survived.")
        if rate is None:
            rate = "largest" if given or ends or valuation.history else "asymptotic"
        if options.choice("rate", rate, ("largest", "asymptotic")) == "largest":
            for group in valuation.rates:
                valuation.take_largest_rate(group, ends, isinstance(given.get(group), Target))
        elif ends is not None:
            raise OptionError("rate='asymptotic' is for the far future. Leave period out.")

    @property
    def labels(self) -> list[str]:
        """The name of each margin of `evaluate`."""
        of_constraints, _ = self.constraints
        return of_constraints + self.limit_labels

    @property
    def limit_labels(self) -> list[str]:
        """The name of each limit on a failure rate."""
        return [
            "max_failure_rate"
            if group == self.valuation.ultimate_group
            else f"max_failure_rate[{group!r}]"
            for group in self.limits
        ]

    def new_run(self) -> Run:
        """Each sampling starts from the same seed, so that its noise changes little with x."""
        return Run(self.rtol, np.random.default_rng(self.seed), _BUDGET)

    @property
    def measures(self) -> list[Measure | FatigueRate]:
        """Those that the objective or a limit depends on, each once: one may serve both."""
        limited = [self.valuation.rates[group] for group in self.limits]
        measures = [*self.valuation.parts.values(), *limited]
        return list({id(measure): measure for measure in measures}.values())

    def _log_limit(self, group: str) -> float:
        """The log of the largest value that the group's measure in `rates` may have."""
        return float(np.log(self.limits[group] / self.valuation.per_time(group)))

    # What the optimiser asks for

    @property
    def kinked(self) -> bool:
        return any(measure.kinked for measure in self.measures)

    def _refuse_kinks(self, x: Array) -> None:
        if self.kinked:
            raise ConvergenceError(
                f"{KINK}, at {design_text(self.space, x)}. The optimiser needs its derivatives, "
                "which do not exist there. Compare designs with tv.life_cycle_cost, or narrow the "
                "ranges."
            )

    def is_smooth(self, x: Array) -> bool:
        """Whether the gradient of each measure that matters can be trusted about the design `x`."""
        return all(m.is_smooth(x) for m in self.measures if m(x).log > _NEGLIGIBLE_LOG)

    def search(self, x: Array) -> None:
        """Take in the design points at the design `x`, and refuse any that lie on a kink."""
        for measure in self.measures:
            measure.search(x)
        self._refuse_kinks(x)

    def calibrate(self, x: Array) -> None:
        """Make every measure right at the design `x`."""
        for measure in self.measures:
            measure.calibrate(x, self.new_run(), self.sampled)

    def verify(self, x: Array) -> None:
        """`calibrate`, for an optimiser, which cannot work at a kink."""
        self.calibrate(x)
        self._refuse_kinks(x)

    def settled(self, before: Array, after: Array) -> bool:
        """Whether each measure that matters is, at `after`, near its value at `before`."""
        for group in self.limits:
            rate = self.valuation.rates[group]
            log_before, log_after = rate(before).log, rate(after).log
            may_bind = max(log_before, log_after) > self._log_limit(group) - _STILL_RIGHT
            has_moved = abs(log_after - log_before) > _VERIFIED
            if isinstance(rate, LargestRate) and may_bind and has_moved:
                return False
        return all(
            abs(measure(after).log - measure(before).log) < _STILL_RIGHT
            or measure(after).log < _NEGLIGIBLE_LOG
            for measure in self.measures
        )

    def _constraint_margins(self, x: Array) -> Array:
        _, program = self.constraints
        return np.zeros(0) if program is None else program.bind(self.space.data_values(x))()[0]

    def _constraint_gradients(self, x: Array) -> Array:
        """(constraints, size), by central differences."""
        columns = [
            (self._constraint_margins(step.up) - self._constraint_margins(step.down)) / step.width
            for step in self.space.steps(x)
        ]
        return np.array(columns).T

    def evaluate(self, x: Array) -> Evaluation:
        """The loss and the margins at the design `x`, scaled for the optimiser.

        The loss is what the objective falls short of the most that could be earned. That is
        positive, and spans orders of magnitude where failure is likely, so its arcsinh is taken.
        The margins are the user's constraints, and then ln(limit / rate) for each limit.
        """
        terms, gradient, _ = self.valuation(x)
        margins = self._constraint_margins(x)
        margin_gradients = self._constraint_gradients(x)
        if self._scales is None:
            amounts = self.valuation.economy.amounts(self.space.data_values(x))
            self._scales = _Scales(
                most_benefit=amounts.benefit / amounts.discount,
                cost=_LOSS_SCALE * terms["construction"] or 1.0,
                constraints=np.maximum(np.abs(margin_gradients).sum(axis=1), TINY),
            )
        scales = self._scales
        margins = margins / scales.constraints
        margin_gradients = margin_gradients / scales.constraints[:, None]
        for group in self.limits:
            rate = self.valuation.rates[group](x)
            margins = np.append(margins, _RATE_SCALE * (self._log_limit(group) - rate.log))
            margin_gradients = np.vstack([margin_gradients, -_RATE_SCALE * rate.gradient])
        shortfall = (scales.most_benefit - objective(terms)) / scales.cost
        loss_gradient = -gradient / scales.cost / np.hypot(1, shortfall)
        return Evaluation(float(np.arcsinh(shortfall)), loss_gradient, margins, margin_gradients)

    def weakening_diagnostics(self, x: Array) -> list[Diagnostic]:
        """For an optimum that nothing but a limit on the renewal density can be holding back.

        Stronger structures wear out later, but closer together, so their peak may be the higher.
        The sign of that is a design at its limit whose objective would still gain from more safety.
        """
        valuation = self.valuation
        terms, gradient, _ = valuation(x)
        for group in self.limits:
            rate = valuation.rates[group]
            if not rate.wears_out:
                continue
            # The objective's gain for each unit by which the log of the costs' measure is lowered.
            less_safe = valuation.measures[group](x).gradient
            gain = -float(gradient @ unit(less_safe)[0] / max(norm(less_safe), TINY))
            is_near_limit = rate(x).log > self._log_limit(group) - _STILL_RIGHT
            if is_near_limit and gain > _HELD_BACK * terms["failure"]:
                return [
                    Diagnostic(
                        Code.LIMIT_WEAKENS_DESIGN,
                        "The limit has made the design weaker than the cheapest one: stronger "
                        "structures fail later, but closer together." + WEARS_OUT,
                    )
                ]
        return []
