"""The lives of a sample of structures."""

from typing import NamedTuple

import numpy as np

from tvreliab.numeric.arrays import Array, ratio


class Lives(NamedTuple):
    """(samples, times): each sample's probability of having failed; and its last hazard."""

    times: Array
    failed: Array
    alive: Array
    hazard: Array

    def ended(self, least_hazard: float) -> "Lives":
        return self._replace(hazard=np.maximum(self.hazard, least_hazard))

    def means(self, power: int) -> Array:
        """(samples,): E[T] or E[T^2], with a constant hazard after the last time."""
        end, rest = self.times[-1], ratio(np.ones(1), self.hazard, np.inf)
        middles = (self.times[1:] + self.times[:-1]) / 2
        tail = end + rest if power == 1 else (end + rest) ** 2 + rest**2
        tail = np.where(self.alive[:, -1] > 1e-12, self.alive[:, -1] * tail, 0.0)
        return np.asarray(np.diff(self.failed, axis=1) @ middles**power + tail)

    def transform(self, discount: float) -> Array:
        steps = np.diff(self.failed, axis=1) @ np.exp(
            -discount * (self.times[1:] + self.times[:-1]) / 2
        )
        tail = (
            self.alive[:, -1]
            * np.exp(-discount * self.times[-1])
            * ratio(self.hazard, self.hazard + discount)
        )
        return np.asarray(self.failed[:, 0] + steps + tail)

    def _later_times(self) -> Array:
        """After the last, on until the slowest has failed too."""
        end, slowest = self.times[-1], self.hazard[self.hazard > 1e-100].min(initial=1e100)
        return np.asarray(
            end * 2 ** np.arange(0.125, np.log2(max(30 / slowest / end, 1)) + 0.25, 0.125)
        )

    def counts(self) -> tuple[Array, Array]:
        """Times as in `mixed`, and (samples, times) the cumulative hazard of each sample."""
        early = -np.log1p(-self.failed.clip(0, 0.6))
        counts = np.where(self.failed < 0.5, early, -np.log(self.alive.clip(1e-300)))
        later = self._later_times()
        after = counts[:, -1:] + np.outer(self.hazard, later - self.times[-1])
        return np.append(self.times, later), np.hstack([counts, after])

    def mixed(self, weights: Array) -> tuple[Array, Array, Array]:
        """Times, on until the slowest has failed too; and (groups, times) the failed and the alive.

        `weights` are (groups, samples).
        """
        end, later = self.times[-1], self._later_times()
        counts = np.outer(self.hazard, later - end)
        failed, last = weights @ self.failed, weights * self.alive[:, -1]
        return (
            np.append(self.times, later),
            np.hstack([failed, failed[:, -1:] - last @ np.expm1(-counts)]),
            np.hstack([weights @ self.alive, last @ np.exp(-counts)]),
        )
