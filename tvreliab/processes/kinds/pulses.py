"""Poisson pulses that add up where they overlap, like vehicles on a bridge.

The number of pulses at any instant is a Poisson variable. Each has a pulse slot: a column of u for
its amplitude, and a switch. With n pulses present, the first n switches are on, so the k-th switch
(from zero) is on with the probability P(N > k), and those probabilities add up to the mean of N.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy.special import exprel, gammainc, gammaln

from tvreliab.numeric.arrays import Array, ratio
from tvreliab.processes.base import ON_FRACTION, RATE, RELEASE, Declaration, Parameters
from tvreliab.processes.clock import Clock
from tvreliab.processes.history import Anchor, CheckPoints, History, Jumps, Role, Timeline, Values
from tvreliab.processes.poisson import SPARE_JUMPS, PoissonLoad, PulseTrain
from tvreliab.processes.rates import LEAST_SHARE_ON, Intensity, ProcessRates, gather


class PoissonPulses(PoissonLoad):
    title = "overlapping Poisson pulses"
    adds_its_columns = True

    @classmethod
    def describe(cls, declared: Declaration) -> tuple[str, Parameters]:
        parameters = declared.parameters
        return cls.title, {"rate": parameters[RATE], "duration": 1 / parameters[RELEASE]}

    @classmethod
    def value_when_on(cls, declared: Declaration) -> TensorVariable:
        return declared.amplitude  # a vector, with an element for each slot

    @classmethod
    def count_switches(cls, declared: Declaration, spiked: bool) -> int:
        return int(declared.parameters[ON_FRACTION].type.shape[0])

    @classmethod
    def switched_value(
        cls, value: TensorVariable, switches: list[TensorVariable]
    ) -> TensorVariable:
        return pt.add(0.0, *(pt.switch(on, value[k], 0.0) for k, on in enumerate(switches)))

    @classmethod
    def switch_rates(
        cls, parameters: Parameters, slot: int, spiked: bool
    ) -> tuple[TensorVariable, TensorVariable]:
        if spiked:
            return super().switch_rates(parameters, slot, spiked)
        return parameters[RELEASE], parameters[ON_FRACTION][slot]

    def forgetting_rate(self, rates: ProcessRates) -> Array:
        """A new pulse does not replace the others, which are remembered until they end."""
        return np.minimum(rates.rate, rates.release[:, 0])

    def overflow_count(self, rates: ProcessRates, span: float) -> Array:
        """The slots can be full at the start, or when a pulse arrives."""
        return rates.on_fraction[:, -1] * (1 + span * rates.rate)

    def lagging_on_fraction(self, true: Array, stationary: Array, at_medians: Array) -> Array:
        """The number of pulses stays a Poisson variable, so it is its mean that is scaled."""
        true_mean, stationary_mean, mean_at_medians = (
            chances.sum(axis=1, keepdims=True) for chances in (true, stationary, at_medians)
        )
        mean = true_mean * ratio(stationary_mean, mean_at_medians, 1.0)
        mean = np.maximum(mean, LEAST_SHARE_ON * stationary_mean)
        return gammainc(np.arange(1, self.pulse_slots + 1), mean)

    def arrival_rate(self, rates: ProcessRates, on: Array) -> Array:
        return _by_an_arrival(rates, on) + _by_a_departure(rates, on)

    def chance_on_before_a_jump(self, rates: ProcessRates) -> Array:
        return np.zeros(len(rates.rate))  # a pulse that arrives takes a slot that was empty

    def clocks(self) -> list[Clock]:
        place = self.index, np.r_[self.columns], np.r_[self.switches]
        return [_Arrival(*place), _Departure(*place)]

    def check_point_rates(self, rates: ProcessRates, on: Array, span: float) -> Array:
        renewed = _by_an_arrival(rates, on)
        released = _by_a_departure(rates, on) + SPARE_JUMPS / span
        about_to_release = (rates.release * on).sum(axis=1)
        return np.column_stack([renewed, released, rates.rate, about_to_release])

    def history(
        self, timeline: Timeline, anchor: Anchor | None, rng: np.random.Generator
    ) -> History:
        assert timeline.release is not None
        mean_at_start = timeline.on_at_start.sum(axis=1, keepdims=True)
        source = _Source(timeline.rate, timeline.release, mean_at_start, self.pulse_slots)
        pulses = source.draw(timeline.paths, rng)
        if anchor is None:
            return _in_slots(pulses, self.pulse_slots, 1.0)
        pulses, weight = source.through(anchor, pulses, rng)
        return _in_slots(pulses, self.pulse_slots, weight)


def _by_an_arrival(rates: ProcessRates, on: Array) -> Array:
    """The rate into a state of n pulses from one of n - 1: rate P(n - 1) / P(n) = rate n / mean."""
    return ratio(rates.rate * on.sum(axis=1), rates.on_fraction.sum(axis=1))


def _by_a_departure(rates: ProcessRates, on: Array) -> Array:
    """The rate into n pulses from n + 1: (n + 1) release P(n + 1) / P(n) = release mean.

    It is zero where every slot is full, since no state has a pulse more.
    """
    return rates.release[:, 0] * rates.on_fraction.sum(axis=1) * ~on[:, -1]


@dataclass(frozen=True)
class _CountJump(Clock):
    """A jump that changes the number of pulses by one."""

    @property
    def noise_columns(self) -> Array:
        return np.zeros(len(self.columns), dtype=int)  # at most one amplitude is unknown

    def chance_switches_kept(self, on_fraction: Array, on: Array) -> Array:
        return np.zeros(len(on))

    @abstractmethod
    def switches_before(self, on: Array) -> Array: ...

    def switches_changed(self, on: Array) -> Array:
        return np.asarray(self.switches_before(on) != on)


@dataclass(frozen=True)
class _Arrival(_CountJump):
    """The amplitudes are exchangeable, so the pulse that arrived is taken to be the last one on."""

    def rate_into(self, rates: ProcessRates, on: Array) -> Array:
        return _by_an_arrival(rates, on)

    def switches_before(self, on: Array) -> Array:
        return np.column_stack([on[:, 1:], np.zeros(len(on), dtype=bool)])

    def state_before(
        self, u: Array, on: Array, fresh_u: Array, fresh_on: Array
    ) -> tuple[Array, Array]:
        return u, self.switches_before(on)

    def ended_a_pulse(self, on: Array) -> Array:
        return np.zeros(len(on), dtype=bool)


@dataclass(frozen=True)
class _Departure(_CountJump):
    """The pulse that left had an independent amplitude, in the first slot that is now empty."""

    can_add_load = False

    def rate_into(self, rates: ProcessRates, on: Array) -> Array:
        return _by_a_departure(rates, on)

    def switches_before(self, on: Array) -> Array:
        return np.column_stack([np.ones(len(on), dtype=bool), on[:, :-1]])

    def state_before(
        self, u: Array, on: Array, fresh_u: Array, fresh_on: Array
    ) -> tuple[Array, Array]:
        return np.where(on, u, fresh_u), self.switches_before(on)

    def ended_a_pulse(self, on: Array) -> Array:
        return np.ones(len(on), dtype=bool)


class _Pulses(NamedTuple):
    """Each array is (paths, pulses), in no order.

    A pulse that is there at the start begins at -infinity, and one that never comes at +infinity.
    """

    starts: Array
    ends: Array
    amplitudes: Array


@dataclass(frozen=True)
class _Source:
    """The rates at which pulses begin and end, and their mean number (paths or 1, 1) at first."""

    rate: Intensity
    release: Intensity
    mean_at_start: Array
    pulse_slots: int

    @property
    def _train(self) -> PulseTrain:
        return PulseTrain(self.rate, self.release, on_at_start=0.0, width=1)

    def draw(self, paths: int, rng: np.random.Generator) -> _Pulses:
        """Free histories: the pulses that are there at the start, and those that come later."""
        train = self._train.draw(paths, rng)
        starts = train.starts[:, 1:]  # a train's first column is its own state at the start
        ends = np.where(starts < np.inf, train.ends[:, 1:], np.inf)

        count_at_start = rng.poisson(np.broadcast_to(self.mean_at_start, (paths, 1)))
        is_there = np.arange(self.pulse_slots) < count_at_start
        first_ends = self._train.next_release(np.full(is_there.shape, self.rate.edges[0]), rng)
        return _Pulses(
            np.hstack([np.where(is_there, -np.inf, np.inf), starts]),
            np.hstack([np.where(is_there, first_ends, np.inf), ends]),
            np.hstack([rng.standard_normal(is_there.shape), train.amplitudes[:, 1:, 0]]),
        )

    def mean_count(self, t: Array) -> Array:
        """(paths, 1): the mean number of pulses at `t` (paths, 1).

        It solves m' = rate - release m exactly, as both rates are constant within each cell.
        """
        cell_ends = np.minimum(self.rate.edges[1:], t)
        widths = np.maximum(cell_ends - self.rate.edges[:-1], 0.0)
        at_cell_end = self.rate.table * widths * exprel(-self.release.table * widths)
        lasts_until_t = np.exp(self.release.integral(cell_ends) - self.release.integral(t))
        from_the_start = self.mean_at_start * np.exp(-self.release.integral(t))
        return np.asarray(from_the_start + (at_cell_end * lasts_until_t).sum(axis=1, keepdims=True))

    def through(
        self, anchor: Anchor, free: _Pulses, rng: np.random.Generator
    ) -> tuple[_Pulses, Array]:
        """The `free` histories, changed to pass through the anchor, and their weights.

        The pulses that cover a time are a Poisson sample of their own, independent of all others,
        so only those are replaced. With the mean number m, the chance of n of them is
        exp(-m) m^n / n!. Each factor m is estimated without bias from that pulse's start, which is
        drawn by looking back along the release rate: it is rate / release at that start, or the
        initial mean if the pulse is older than the period. This is exact for rates that change.
        """
        now, role = anchor.t[:, None], anchor.role[:, None]
        starts, ends, amplitudes = free
        covering = (starts <= now) & (ends > now)
        starts[covering] = ends[covering] = np.inf

        # A pulse that jumps at the anchor is the last one of its state, or else one more.
        count = anchor.on.sum(axis=1, keepdims=True)
        slot = np.arange(self.pulse_slots + 1)
        jumper_is_on = (role == Role.RENEWED) | (role == Role.ABOUT_TO_RELEASE)
        steady_count = count - jumper_is_on
        jumping = (slot == steady_count) & (role != Role.NONE)
        arriving = jumping & ((role == Role.RENEWED) | (role == Role.ABOUT_TO_RENEW))
        leaving = jumping & ~arriving
        present = (slot < count) | jumping

        level = self.release.integral(now) - rng.standard_exponential(present.shape)
        in_period = level > 0
        began = np.minimum(self.release.reaching(np.maximum(level, 0.0)), now)
        factors = ratio(self.rate.at(began), self.release.at(began))
        factors = np.where(in_period, factors, self.mean_at_start)
        factors = np.where(arriving, self.rate.at(now), factors)
        factors = np.where(present, factors * np.where(leaving, self.release.at(now), 1.0), 1.0)
        log_rest = -self.mean_count(now) - gammaln(np.maximum(steady_count, 0) + 1)
        possible = (anchor.on == (slot[:-1] < count)).all(axis=1) & (steady_count >= 0)[:, 0]
        weight = possible * factors.prod(axis=1) * np.exp(log_rest[:, 0])

        new_starts = np.where(arriving, now, np.where(in_period, began, -np.inf))
        later = self._train.next_release(np.broadcast_to(now, present.shape), rng)
        new_ends = np.where(leaving, now, later)
        fresh = rng.standard_normal(present.shape)
        new_amplitudes = np.where(slot < count, np.hstack([anchor.u, fresh[:, :1]]), fresh)
        pulses = _Pulses(
            np.hstack([starts, np.where(present, new_starts, np.inf)]),
            np.hstack([ends, np.where(present, new_ends, np.inf)]),
            np.hstack([amplitudes, new_amplitudes]),
        )
        return pulses, weight


def _in_slots(pulses: _Pulses, pulse_slots: int, weight: Array | float) -> History:
    """Number the states by the jumps so far, and put the pulses of each state into its slots."""
    starts, ends, amplitudes = pulses
    paths, count = starts.shape
    times = np.hstack([np.where(starts > -np.inf, starts, np.inf), ends])
    order = np.argsort(times, axis=1, kind="stable")
    jumps = int(np.isfinite(times).sum(axis=1).max())
    states = jumps + 1

    # A pulse is present from the state after its start, up to but not in the state after its end.
    state_after = np.empty(order.shape, dtype=int)
    np.put_along_axis(state_after, order, np.arange(1, 2 * count + 1)[None], axis=1)
    first_state = np.where(starts > -np.inf, state_after[:, :count], 0)
    stop_state = np.where(np.isfinite(ends), state_after[:, count:], states)
    lengths = np.where(starts < np.inf, stop_state - first_state, 0).ravel()

    # List each pair of a pulse and a cell in which it is present. A cell is one state of one path.
    pulse = np.repeat(np.arange(len(lengths)), lengths)
    first_cell = (first_state + states * np.arange(paths)[:, None]).ravel()
    first_pair = lengths.cumsum() - lengths
    cell = np.arange(len(pulse)) + (first_cell - first_pair)[pulse]

    # Within each cell, the pulses take the slots in turn. Any beyond the last slot are dropped.
    by_cell = np.argsort(cell, kind="stable")
    cell, pulse = cell[by_cell], pulse[by_cell]
    pulses_in_cell = np.bincount(cell, minlength=paths * states)
    slot = np.arange(len(cell)) - (pulses_in_cell.cumsum() - pulses_in_cell)[cell]
    fits = slot < pulse_slots
    table = np.zeros((pulse_slots, paths * states))
    table[slot[fits], cell[fits]] = amplitudes.ravel()[pulse[fits]]

    def read(points: CheckPoints) -> Values:
        assert points.states is not None
        present = gather(pulses_in_cell.reshape(paths, -1), points.states)
        columns = [gather(row.reshape(paths, -1), points.states) for row in table]
        return Values(columns, [present > k for k in range(pulse_slots)], weight)

    return History(read, Jumps(gather(times, order[:, :jumps]), np.arange(1, states)))
