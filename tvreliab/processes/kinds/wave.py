"""The rectangular wave: a load that is renewed at Poisson times, and may be off between pulses.

A wave is two Poisson streams of events. A renewal switches it on with a new amplitude, and a
release switches it off. Its state at any time is set by the last event of either stream.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from tvreliab.numeric.arrays import Array, ratio
from tvreliab.processes.base import ON_FRACTION, RATE, RELEASE, Declaration, Parameters
from tvreliab.processes.clock import Clock
from tvreliab.processes.history import Anchor, CheckPoints, History, Jumps, Role, Timeline, Values
from tvreliab.processes.likelihood import TINY, BlockMaximum, HasMaxima, Marginal, log_sum_exp
from tvreliab.processes.poisson import SPARE_JUMPS, PoissonLoad, Pulses, PulseTrain
from tvreliab.processes.rates import Intensity, ProcessRates, gather

# An anchored history has two more pulses than a free one: the pulse that is on up to the anchor's
# time, and the one that begins then. These are their columns until the pulses are sorted.
_UP_TO_THE_ANCHOR, _FROM_THE_ANCHOR = -2, -1


class RectangularWave(PoissonLoad, HasMaxima):
    title = "rectangular wave"
    renews_independently = True
    renews_at_poisson_times = True

    @classmethod
    def describe(cls, declared: Declaration) -> tuple[str, Parameters]:
        parameters = declared.parameters
        if not declared.intermittent:
            return f"{cls.title}, always on", parameters
        return f"{cls.title}, intermittent", {
            "rate": parameters[RATE],
            "duration": 1 / parameters[RELEASE],
            "on fraction": parameters[ON_FRACTION],
        }

    @classmethod
    def count_switches(cls, declared: Declaration, spiked: bool) -> int:
        return int(declared.intermittent or spiked)

    def arrival_rate(self, rates: ProcessRates, on: Array) -> Array:
        return _arrival_rate(rates, on)

    def clocks(self) -> list[Clock]:
        return [_Renewal(self.index, np.r_[self.columns], np.r_[self.switches])]

    def check_point_rates(self, rates: ProcessRates, on: Array, span: float) -> Array:
        is_on = on.all(axis=1)
        release = rates.release.sum(axis=1)  # zero for a wave that is always on
        arrivals = _arrival_rate(rates, on)
        spare = SPARE_JUMPS * np.minimum(release, 1 / span)
        renewed = is_on * arrivals
        released = ~is_on * (arrivals + spare)
        return np.column_stack([renewed, released, rates.rate, is_on * release])

    def history(
        self, timeline: Timeline, anchor: Anchor | None, rng: np.random.Generator
    ) -> History:
        on_at_start = timeline.on_at_start[:, 0] if self.pulse_slots else 1.0
        train = PulseTrain(timeline.rate, timeline.release, on_at_start, self.width)
        weight: Array | float = 1.0
        if anchor is None:
            pulses = train.draw(timeline.paths, rng)
        else:
            pulses, weight = _through(anchor, train, timeline.on_fraction, rng)
        return History(partial(self._read, pulses, weight), self._jumps(pulses, timeline.end))

    def _jumps(self, pulses: Pulses, end: float) -> Jumps:
        """State 2 p is pulse p, and state 2 p + 1 is the pause after it."""
        paths, count = pulses.starts.shape
        if not self.pulse_slots:
            return Jumps(pulses.starts[:, 1:], 2 * np.arange(1, count))
        next_starts = np.hstack([pulses.starts[:, 1:], np.full((paths, 1), np.inf)])
        released = pulses.is_on & (pulses.ends < np.minimum(next_starts, end))
        times = np.stack([pulses.starts, np.where(released, pulses.ends, np.inf)], axis=2)
        return Jumps(times.reshape(paths, -1)[:, 1:], np.arange(1, 2 * count))

    def _read(self, pulses: Pulses, weight: Array | float, points: CheckPoints) -> Values:
        assert points.states is not None
        pulse = points.states >> 1  # the same as // 2, and quicker
        columns = list(np.moveaxis(gather(pulses.amplitudes, pulse), 2, 0))
        if not self.pulse_slots:
            return Values(columns, [], weight)
        in_a_pulse = (points.states & 1) == 0
        pulse_is_on = (points.states > 0) | pulses.is_on[:, :1]
        return Values(columns, [in_a_pulse & pulse_is_on], weight)

    @classmethod
    def block_maximum(cls, marginal: Marginal, widths: TensorVariable) -> BlockMaximum:
        """The pulse that is carried into the block, and a Poisson number of new ones.

        With p the chance of being on, the CDF is [1 - p (1 - F)] exp(-integral of rate (1 - F)).
        Its derivative has one term for the carried pulse, and one for the new pulses of each node.
        """
        counts = marginal.parameter(RATE) * widths
        log_carried_below = marginal.log_cdf[:, :1]
        log_on = pt.constant(0.0)
        if marginal.declared.intermittent:
            on_fraction = marginal.parameter(ON_FRACTION)[:, :1]
            log_carried_below = pt.log1p(-on_fraction * marginal.exceedance[:, :1])
            log_on = pt.log(on_fraction)
        by_carried = log_on + marginal.log_pdf[:, :1]
        by_new = log_carried_below + pt.log(counts + TINY) + marginal.log_pdf
        count_above = (counts * marginal.exceedance).sum(axis=1)
        log_pdf = log_sum_exp(pt.concatenate([by_carried, by_new], axis=1)) - count_above
        return BlockMaximum(log_carried_below[:, 0] - count_above, log_pdf)

    @classmethod
    def can_repeat_a_maximum(cls, declared: Declaration) -> bool:
        return not declared.intermittent


def _arrival_rate(rates: ProcessRates, on: Array) -> Array:
    """With p the chance of being on: rate / p into a pulse, and release p / (1 - p) into a pause.

    In the stationary state those are rate + release, and rate.
    """
    if not on.shape[1]:
        return rates.rate
    on_fraction = rates.on_fraction[:, 0]
    into_a_pulse = ratio(rates.rate, on_fraction)
    into_a_pause = ratio(rates.release[:, 0] * on_fraction, 1 - on_fraction)
    return np.where(on[:, 0], into_a_pulse, into_a_pause)


@dataclass(frozen=True)
class _Renewal(Clock):
    """The last event of a wave: a renewal if it is now on, and a release if it is off."""

    def rate_into(self, rates: ProcessRates, on: Array) -> Array:
        return _arrival_rate(rates, on)

    def state_before(
        self, u: Array, on: Array, fresh_u: Array, fresh_on: Array
    ) -> tuple[Array, Array]:
        return fresh_u, fresh_on | ~on  # before a release, the wave was surely on

    def chance_switches_kept(self, on_fraction: Array, on: Array) -> Array:
        return np.where(on, on_fraction, 0.0).prod(axis=1)

    def ended_a_pulse(self, on: Array) -> Array:
        return np.asarray(~on.all(axis=1))


def _last_event(train: PulseTrain, now: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """When the last event of either stream before `now` (paths, 1) came, and whether none did.

    Without any, the time is the start of the period.
    """
    release = 0.0 if train.release is None else train.release.table
    events = Intensity(train.rate.edges, train.rate.table + release)
    level = events.integral(now) - rng.standard_exponential(now.shape)
    no_event = level[:, 0] <= 0
    last = np.minimum(events.reaching(np.maximum(level, 0.0)), now)
    last[no_event] = train.rate.edges[0]
    return last, no_event


def _through(
    anchor: Anchor, train: PulseTrain, on_fraction: Intensity | None, rng: np.random.Generator
) -> tuple[Pulses, Array]:
    """Histories that pass through the anchor, and their weights.

    The time of the last event before the anchor does not depend on which stream it came from. So
    draw that time, make the event a renewal or a release as the anchor's state demands, and leave
    the rest of the history free. The weight is the chance that the event was of that stream, times
    the rate of the anchor's own jump. This is exact for rates that change in time.
    """
    t, u, role = anchor.t, anchor.u, anchor.role
    on = np.asarray(anchor.on.all(axis=1))
    now, rows = t[:, None], np.arange(len(t))
    starts, ends, is_on, amplitudes = train.draw(len(t), rng, spare=2)
    last, no_event = _last_event(train, now, rng)

    # The anchor fixes the state just before `t`, unless the wave is renewed at `t`.
    past_is_fixed = role != Role.RENEWED
    ends_now = (role == Role.RELEASED) | (role == Role.ABOUT_TO_RELEASE)
    renews_now = (role == Role.RENEWED) | (role == Role.ABOUT_TO_RENEW)
    was_on = on | ends_now
    end_of_old, end_of_new = train.next_release(np.hstack([now, now]), rng).T

    # Cut the free history off at the last event, and let nothing happen from then until `t`.
    ends = np.where(past_is_fixed[:, None] & (starts <= last) & (ends > last), last, ends)
    removed = past_is_fixed[:, None] & (starts > last) & (starts <= now)
    starts[removed] = ends[removed] = np.inf

    # Put in the pulse that is on up to `t`. Without an event, that is the state at the start.
    pulse = np.where(no_event, 0, _UP_TO_THE_ANCHOR)
    i = rows[past_is_fixed & (was_on | no_event)]
    starts[i, pulse[i]] = last[i, 0]
    ends[i, pulse[i]] = np.where(ends_now, t, end_of_old)[i]
    is_on[i, pulse[i]] = was_on[i]
    i = rows[past_is_fixed & on]
    amplitudes[i, pulse[i]] = u[i]

    # Put in the pulse that begins at `t`.
    starts[renews_now, _FROM_THE_ANCHOR] = t[renews_now]
    ends[renews_now, _FROM_THE_ANCHOR] = end_of_new[renews_now]
    amplitudes[~past_is_fixed, _FROM_THE_ANCHOR] = u[~past_is_fixed]

    weight = np.where(renews_now, train.rate.at(now)[:, 0], 1.0)
    if train.release is not None and on_fraction is not None:
        # An event is a renewal with the chance rate / (rate + release), the stationary on-fraction.
        chance_on = np.where(no_event, train.on_at_start, on_fraction.at(last)[:, 0])
        weight *= np.where(past_is_fixed, np.where(was_on, chance_on, 1 - chance_on), 1.0)
        weight *= np.where(ends_now, train.release.at(now)[:, 0], 1.0)

    order = np.argsort(starts, axis=1, kind="stable")
    return Pulses(*(gather(array, order) for array in (starts, ends, is_on, amplitudes))), weight
