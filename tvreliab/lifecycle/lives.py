"""The life of each structure in a sample of R: a table, and a constant hazard after its end."""

from typing import NamedTuple

import numpy as np

from tvreliab.lifecycle.distributions import RAREST, cumulative_hazard_of
from tvreliab.numeric.arrays import Array, ratio

# The times after the table, over which the last hazards run their course.
_OCTAVE_STEP = 1 / 8  # each is 9% later than the last
_ALL_BUT_GONE = 30  # the cumulative hazard of the slowest at the last one: 1e-13 is left
_NO_HAZARD = 1e-100  # a structure with less is taken never to fail


class CumulativeHazards(NamedTuple):
    """The `values` (samples, times) of -ln P(T > t) for each structure."""

    times: Array
    values: Array

    @property
    def middles(self) -> Array:
        """(intervals,): the middle of each interval between the times."""
        return (self.times[1:] + self.times[:-1]) / 2


class MixedLives(NamedTuple):
    """The `failed` and the `alive` share (groups, times) of some weighted groups of structures."""

    times: Array
    failed: Array
    alive: Array


class Lives(NamedTuple):
    """Each structure's probability (samples, times) of having `failed`, and of being `alive`.

    Both are kept, since each loses its digits where it is near one. The `times` begin at zero, and
    `last_hazard` (samples,) holds after the last of them.
    """

    times: Array
    failed: Array
    alive: Array
    last_hazard: Array

    def with_least_hazard(self, least: float) -> "Lives":
        return self._replace(last_hazard=np.maximum(self.last_hazard, least))

    def means(self, power: int) -> Array:
        """(samples,): E[T] for a `power` of 1, and E[T^2] for 2."""
        middles = (self.times[1:] + self.times[:-1]) / 2
        end, survivors = self.times[-1], self.alive[:, -1]
        # The rest of a survivor's life is exponential, so this is its mean and its std.
        rest = ratio(np.ones(1), self.last_hazard, np.inf)
        of_a_survivor = end + rest if power == 1 else (end + rest) ** 2 + rest**2
        tail = np.where(survivors > RAREST, survivors * of_a_survivor, 0.0)
        return np.asarray(np.diff(self.failed, axis=1) @ middles**power + tail)

    def transform(self, discount: float) -> Array:
        """(samples,): E[exp(-discount T)]."""
        factors = np.exp(-discount * (self.times[1:] + self.times[:-1]) / 2)
        within = np.diff(self.failed, axis=1) @ factors
        of_the_rest = ratio(self.last_hazard, self.last_hazard + discount)
        tail = self.alive[:, -1] * np.exp(-discount * self.times[-1]) * of_the_rest
        return np.asarray(self.failed[:, 0] + within + tail)

    def _tail(self) -> CumulativeHazards:
        """What is added after the table's end, at times that go on until the slowest has failed."""
        end = self.times[-1]
        slowest = self.last_hazard[self.last_hazard > _NO_HAZARD].min(initial=1 / _NO_HAZARD)
        octaves = np.log2(max(_ALL_BUT_GONE / slowest / end, 1))
        times = end * 2 ** np.arange(_OCTAVE_STEP, octaves + 2 * _OCTAVE_STEP, _OCTAVE_STEP)
        return CumulativeHazards(times, np.outer(self.last_hazard, times - end))

    def cumulative_hazards(self) -> CumulativeHazards:
        """Over the table and its tail."""
        within = cumulative_hazard_of(self.failed, self.alive)
        tail = self._tail()
        return CumulativeHazards(
            np.append(self.times, tail.times), np.hstack([within, within[:, -1:] + tail.values])
        )

    def mixed(self, weights: Array) -> MixedLives:
        """The means with each row of `weights` (groups, samples), over the table and its tail."""
        tail = self._tail()
        failed = weights @ self.failed
        survivors = weights * self.alive[:, -1]
        return MixedLives(
            np.append(self.times, tail.times),
            np.hstack([failed, failed[:, -1:] - survivors @ np.expm1(-tail.values)]),
            np.hstack([weights @ self.alive, survivors @ np.exp(-tail.values)]),
        )
