"""What the engines may ask of a process, whatever its kind.

At any one instant a process is some columns of u, which are independent standard normals, and for
an intermittent load some on/off switches. Its kind says how those change in time. A kind is a
subclass of one of three classes, for the three ways in which a state can change:

- `Regular` is redrawn at fixed times;
- `Jumping` jumps at random times;
- `Smooth` moves with a finite velocity.

The engines know those three, and no kind. What every kind must answer is an abstract method, so a
kind that leaves one out cannot be declared. What a kind may lack is refused with its name.

The columns must be standard normal at every instant, so a trend or a season goes into the
amplitude's parameters. Of the parameters, only the rates may differ from one history to the next.

A kind answers in two stages. While the model is declared and translated, its class methods work on
PyTensor expressions. After that, each process is an instance, whose methods work on batches of N
states: `u` is (N, size) with all the columns of the model, and `t` is (N,).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import isabstract
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from tvreliab.errors import ModelError, OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.processes.clock import Clock
from tvreliab.processes.history import Anchor, CheckPoints, History, Timeline, Values
from tvreliab.processes.rates import ProcessRates, gather, scaled_odds

Parameters: TypeAlias = Mapping[str, TensorVariable]

# The parameters that the engines read themselves. A kind may have further ones of its own.
RATE, RELEASE, ON_FRACTION = TIMING = ("rate", "release", "on_fraction")


@dataclass(frozen=True)
class Declaration:
    """A process as the model declares it.

    `amplitude` is the PyMC variable that is redrawn or moves, and `value` is the process in terms
    of it. The `parameters` always have a "rate". Those of an intermittent process also have
    "release", the rate at which a pulse ends, and "on_fraction", the chance of being on.
    """

    kind: type["Process"]
    value: TensorVariable
    amplitude: TensorVariable
    parameters: Parameters

    @property
    def intermittent(self) -> bool:
        return ON_FRACTION in self.parameters

    @property
    def further_parameters(self) -> Parameters:
        """Those that only the kind itself reads, such as a correlation."""
        return {name: value for name, value in self.parameters.items() if name not in TIMING}


class Evaluated(NamedTuple):
    """The parameters of one process, as functions of a batch of states (u, t)."""

    rate: Callable[[Array, Array], Array]  # (N,), as the analysis uses it: never negative
    declared_rate: Callable[[Array, Array], Array]  # (N,), exactly as the model gives it
    further: Callable[[Array, Array], list[Array]]  # each of the further parameters, (N, ...)
    size: int  # the number of columns of u
    sources: frozenset[str]  # which of "t", "R" and "Q" the parameters of any process depend on


class Sampling(NamedTuple):
    """The period over which histories are about to be drawn."""

    span: float
    times: Array  # the middles of the cells within which every rate is taken as constant
    intervals: int  # the number of steps of the grid of check points


class NoHistories(OptionError):
    """The histories of a process cannot be drawn. "auto" then uses the outcrossing formula."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.reason} Use method='outcrossing'."


@dataclass(frozen=True)
class Process(ABC):
    """One process of a model, and its place in the state.

    `index` is its position among the model's processes, and `columns` are its columns of u. It has
    `pulse_slots` switches from `first_switch` on. With several, a switch can be on only if the one
    before it is. `drivers` are the positions of the processes that set its parameters.
    """

    name: str
    index: int
    columns: slice
    first_switch: int = 0
    pulse_slots: int = 0
    drivers: tuple[int, ...] = ()

    # Words for messages and reports.
    title: ClassVar[str]
    rate_label: ClassVar[str] = "rate"  # the user's arguments that set the rate
    presence_label: ClassVar[str] = "duration or on_fraction"  # those that set the on/off state

    # Rackwitz's class: a Q-variable is a slow condition that may set the rates of S-variables.
    # Only a `Regular` kind can be one, since rates are held constant between its redraws.
    variable_class: ClassVar[Literal["Q", "S"]] = "S"
    # Whether each renewal draws a value that is independent of all before it.
    renews_independently: ClassVar[bool] = False
    # Whether its renewals are a Poisson process, so that their count says all about their times.
    renews_at_poisson_times: ClassVar[bool] = False
    # Whether the value is the sum of its columns, of which the first so many are on.
    adds_its_columns: ClassVar[bool] = False
    # Whether `switch_rates` can make every pulse end at once, for the lower bound of `tv.bounds`.
    has_spikes: ClassVar[bool] = False
    # Whether the further parameters are functions of a lag, which the graph writes as the time.
    described_by_lag: ClassVar[bool] = False

    @property
    def switches(self) -> slice:
        return slice(self.first_switch, self.first_switch + self.pulse_slots)

    @property
    def width(self) -> int:
        """The number of its columns of u."""
        return int(self.columns.stop - self.columns.start)

    # The declaration: what a report says of it, and its state at an instant.

    @classmethod
    def describe(cls, declared: Declaration) -> tuple[str, Parameters]:
        """A title and the parameters, in the terms that the user gave them in."""
        return cls.title, declared.parameters

    @classmethod
    def describe_distribution(cls, declared: Declaration) -> tuple[str, Parameters] | None:
        """The family and parameters of its value, where those are not its amplitude's."""
        return None

    @classmethod
    def check_dependence(cls, name: str, parameter: str, sources: frozenset[str]) -> None:
        """Refuse a parameter that depends on one of "t", "R", "Q" and "S" that it must not."""
        if "S" in sources:
            raise ModelError(
                f"The rate or duration of {name!r} depends on a wave or a Gaussian process. It "
                "may depend on time, ordinary variables and tv.ErgodicSequence only."
            )

    @classmethod
    def value_when_on(cls, declared: Declaration) -> TensorVariable:
        """The expression that the switches act on."""
        return declared.value

    @classmethod
    def count_switches(cls, declared: Declaration, spiked: bool) -> int:
        return int(declared.intermittent)

    @classmethod
    def switched_value(
        cls, value: TensorVariable, switches: list[TensorVariable]
    ) -> TensorVariable:
        """The process at an instant, from its `value_when_on` and its switches."""
        if not switches:
            return value
        (on,) = switches
        return pt.switch(on, value, 0.0)

    @classmethod
    def switch_rates(
        cls, parameters: Parameters, slot: int, spiked: bool
    ) -> tuple[TensorVariable, TensorVariable]:
        """For one of its switches: the rate at which a pulse ends, and the chance of being on."""
        return parameters[RELEASE], parameters[ON_FRACTION]

    # Checks on the values of its parameters.

    def is_valid_rate(self, rate: Array) -> Array:
        return np.isfinite(rate) & (rate >= 0)

    def check_parameters(self, parameters: Evaluated, u: Array, t: Array) -> None:  # noqa: B027
        """Raise a `ModelError` if its further parameters are invalid in any of these states."""

    def overflow_count(self, rates: ProcessRates, span: float) -> Array | None:
        """(N,): how often within `span` all its pulse slots are full. None if that is harmless."""
        return None

    def lagging_on_fraction(self, true: Array, stationary: Array, at_medians: Array) -> Array:
        """(N, slots): the chance that each switch is on, where rates change within a pulse.

        The chance then lags behind its `stationary` value. The `true` one is known only with each
        variable at its median, where the stationary one is `at_medians`. Its odds are scaled by
        the ratio of the two stationary odds. That is exact where those agree, and for short pulses.
        """
        return scaled_odds(true, stationary, at_medians)

    # Its jumps, for the outcrossing rate.

    @abstractmethod
    def arrival_rate(self, rates: ProcessRates, on: Array) -> Array:
        """(N,): how often it jumps into its present state, per unit of time spent in that state.

        `on` is (N, slots), its own switches.
        """

    def chance_on_before_a_jump(self, rates: ProcessRates) -> Array:
        """(N,), for an intermittent process that has just jumped to a state that is on."""
        return rates.on_fraction[:, 0]

    def clocks(self) -> list[Clock]:
        """Each way in which it can jump. A kind that leaves this out has no outcrossing rate."""
        raise OptionError(
            f"{self.name!r} has no outcrossing rate, because it is of the kind {self.title!r}. "
            "This analysis needs one. failure_probability and annual_reliability do not, with "
            "method='path-sampling'."
        )

    def forgetting_rate(self, rates: ProcessRates) -> Array:
        """(N,): one over the time for which it remembers its state, and so keeps up a clump."""
        return rates.rate

    # Its histories, for path sampling and simulation.

    def prepared(self, parameters: Evaluated, sampling: Sampling) -> Self:
        """Itself, with whatever all its histories of one period share. It may raise NoHistories."""
        return self

    def check_length(self, phase: float) -> None:  # noqa: B027
        """Raise NoHistories if it cannot be drawn for so long. `phase` is rate times span."""

    @abstractmethod
    def history(
        self, timeline: Timeline, anchor: Anchor | None, rng: np.random.Generator
    ) -> History:
        """A batch of histories: free ones, or each passing through its row of the `anchor`."""

    @property
    @abstractmethod
    def jumps_per_renewal(self) -> int:
        """The check points that a history gains from it, for each unit of rate times time."""

    @property
    def draws_per_renewal(self) -> int:
        """About how many numbers `history` keeps in memory, for each unit of rate times time."""
        return 2 if self.pulse_slots else 1


class Regular(Process):
    """Redrawn every 1 / rate, counted from the start of service.

    Its values are drawn before any other history, because the rates of others may depend on them.
    """

    interval_label: ClassVar[str] = "interval"  # the user's argument

    @classmethod
    def check_dependence(cls, name: str, parameter: str, sources: frozenset[str]) -> None:
        """All histories share the times of the redraws, so the rate must be one fixed number."""
        if parameter == RATE and sources:
            raise ModelError(f"The {cls.interval_label} of {name!r} must be a number or a pm.Data.")
        super().check_dependence(name, parameter, sources)

    @abstractmethod
    def draw_values(
        self, shape: tuple[int, int], anchor: tuple[Array, Array] | None, rng: np.random.Generator
    ) -> Array:
        """(paths, values, width): its columns of u after each redraw; `shape` is (paths, values).

        An `anchor` is (number, u): in each path, the value of that number must be that u.
        """

    def history(
        self, timeline: Timeline, anchor: Anchor | None, rng: np.random.Generator
    ) -> History:
        """It looks up the values that are drawn already. An intermittent kind must do more."""
        if self.pulse_slots:
            raise TypeError(f"{type(self).__name__} is intermittent, and so needs its own history.")
        return History(lambda points: Values(self.columns_at(timeline, points), []))

    def columns_at(self, timeline: Timeline, points: CheckPoints) -> list[Array]:
        """Each of its columns of u at the check `points`."""
        assert timeline.redraws is not None
        values, number_at = timeline.redraws
        return list(np.moveaxis(gather(values, number_at(points.times)), 2, 0))

    def is_valid_rate(self, rate: Array) -> Array:
        return np.isfinite(rate) & (rate > 0)

    def arrival_rate(self, rates: ProcessRates, on: Array) -> Array:
        return rates.rate

    @property
    def jumps_per_renewal(self) -> int:
        return 1

    @property
    def draws_per_renewal(self) -> int:
        return 0  # its values are already drawn


class Jumping(Process):
    """Jumps at random times, and is constant between them."""

    @abstractmethod
    def check_point_rates(self, rates: ProcessRates, on: Array, span: float) -> Array:
        """(N, 4): about how often, in this state, it takes each `Role` but NONE.

        These only steer the choice of anchors; the weight of an anchored history is exact. So they
        may be rough, but must be positive for every role that is possible.
        """

    @property
    def jumps_per_renewal(self) -> int:
        return 2 if self.pulse_slots else 1  # a pulse begins and ends


class VelocityShape(NamedTuple):
    """Given u, the velocity du/dt is normal, with the mean `turn` u and the covariance `variance`.

    Both are (N or 1, width, width), with 1 / rate as the unit of time.
    """

    turn: Array
    variance: Array


class Smooth(Process):
    """Gaussian in its columns of u, with a derivative whose standard deviation is the rate."""

    rate_label = "correlation_time or omega0"
    # By how much its grid must be finer than that of a process with a Gaussian correlation.
    grid_refinement: ClassVar[float] = 1.0

    def velocity_shape(self, parameters: Evaluated, u: Array, t: Array) -> VelocityShape | None:
        """None stands for columns whose velocities are independent of u and of each other."""
        return None

    def lingers(self, parameters: Evaluated, u: Array, t: float) -> bool:
        """Whether it is still correlated after several cycles, so that its crossings clump.

        `u` is (size,). A kind that cannot tell must say yes, so that the formula is doubted.
        """
        return True

    def arrival_rate(self, rates: ProcessRates, on: Array) -> Array:
        return np.zeros(len(on))

    def clocks(self) -> list[Clock]:
        return []

    @property
    def jumps_per_renewal(self) -> int:
        return 0


def refuse_incomplete(kind: type[Process]) -> None:
    """No engine may pass over a process, so each kind must be one that all of them can follow."""
    if sum(issubclass(kind, motion) for motion in (Regular, Jumping, Smooth)) != 1:
        raise TypeError(f"{kind.__name__} must derive from one of Regular, Jumping and Smooth.")
    if isabstract(kind):
        raise TypeError(f"{kind.__name__} lacks {', '.join(sorted(kind.__abstractmethods__))}.")
    if not hasattr(kind, "title"):
        raise TypeError(f"{kind.__name__} lacks a title.")
    if kind.variable_class == "Q" and not issubclass(kind, Regular):
        raise TypeError(f"{kind.__name__} is of class Q, which only a Regular kind can be.")
