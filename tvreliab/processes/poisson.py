"""What the loads share whose pulses begin at Poisson times and last an exponential time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from tvreliab.numeric.arrays import Array
from tvreliab.numeric.fast import normals
from tvreliab.processes.base import RATE, Jumping, Parameters
from tvreliab.processes.likelihood import HasPulses, PulseRecord
from tvreliab.processes.rates import Intensity

# The share of time for which a spike is on: so little that two never meet, yet a normal float.
_SPIKE = 1e-40
# A jump whose rate is only estimated gets this many more anchors in a period, as the estimate may
# be zero where the truth is not.
SPARE_JUMPS = 0.01


class PoissonLoad(Jumping, HasPulses):
    """The base of the rectangular wave and of overlapping pulses."""

    has_spikes = True

    @classmethod
    def switch_rates(
        cls, parameters: Parameters, slot: int, spiked: bool
    ) -> tuple[TensorVariable, TensorVariable]:
        if not spiked:
            return super().switch_rates(parameters, slot, spiked)
        on_fraction = _SPIKE if slot == 0 else 0.0
        return parameters[RATE] / _SPIKE, pt.constant(on_fraction, dtype="float64")

    @classmethod
    def log_likelihood_of_times(cls, record: PulseRecord) -> TensorVariable:
        """For a Poisson process: sum(log rate(t_i)) - the integral of rate (1 - F(threshold))."""
        watch = record.over_watch
        above = watch.exceedance if record.has_threshold else 1.0
        expected_count = (watch.parameter(RATE) * record.widths * above).sum()
        return pt.log(record.at_pulses.parameter(RATE)).sum() - expected_count


class Pulses(NamedTuple):
    """Each array is (paths, pulses), in order of time; `amplitudes` has a further axis of columns.

    The first pulse is the state at the start, and `is_on` may be False for it alone. A pulse that
    never happens starts at infinity, and one that outlasts the period ends there.
    """

    starts: Array
    ends: Array
    is_on: Array
    amplitudes: Array


@dataclass(frozen=True)
class PulseTrain:
    """Pulses that begin at the `rate` and end at the rate `release`, or never if that is None."""

    rate: Intensity
    release: Intensity | None
    on_at_start: Array | float  # the chance of a pulse at the start
    width: int  # columns of u in an amplitude

    def next_release(self, t: Array, rng: np.random.Generator) -> Array:
        """When a pulse that is on at `t` (paths, k) ends. Its age does not matter."""
        if self.release is None:
            return np.full(t.shape, np.inf)
        level = self.release.integral(np.minimum(t, self.rate.edges[-1]))
        return np.maximum(self.release.reaching(level + rng.standard_exponential(t.shape)), t)

    def draw(self, paths: int, rng: np.random.Generator, spare: int = 0) -> Pulses:
        """Free histories, with room for `spare` more pulses at the end of each row."""
        expected = self.rate.sums[:, -1:]
        counts = rng.poisson(np.broadcast_to(expected, (paths, 1)))
        most = counts.max()

        # Given their number n, the pulses are uniform on the rate's integral. Partial sums of
        # n + 1 exponentials over their total are such numbers, and are already sorted.
        levels = np.cumsum(rng.standard_exponential((paths, most + 1)), axis=1)
        levels *= expected / np.take_along_axis(levels, counts, axis=1)
        happens = np.arange(most) < counts
        starts = np.full((paths, 1 + most + spare), np.inf)
        starts[:, 0] = self.rate.edges[0]
        starts[:, 1 : most + 1] = np.where(happens, self.rate.reaching(levels[:, :-1]), np.inf)

        is_on = np.ones(starts.shape, dtype=bool)
        is_on[:, 0] = rng.random(paths) < self.on_at_start
        amplitudes = normals(rng, (*starts.shape, self.width))
        return Pulses(starts, self.next_release(starts, rng), is_on, amplitudes)
