"""The renewal density: the rate of failures at a time, when each is followed by rebuilding."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tvreliab.lifecycle.distributions import Distribution, quantiles
from tvreliab.numeric.arrays import Array, chunks

_CELLS, _WAVES = 2**16, 1024


class Spread(NamedTuple):
    distribution: Distribution
    mean: float
    std: float

    @property
    def reach(self) -> Array:
        """The least and the largest time that matter, less the mean."""
        return quantiles(self.distribution, np.array([1e-9, 1 - 1e-9])) - self.mean

    def characteristic(self, omega: Array) -> Array:
        """E[exp(-i omega (T - mean))] at the multiples `omega` of omega[0], from a histogram."""
        from scipy.signal import czt

        if not self.std:
            return np.ones(len(omega), dtype=complex)
        low, high = self.reach
        edges, width = np.linspace(low, high, 2 * _WAVES + 1, retstep=True)
        chances = np.diff(_cdf(self.distribution, (self.mean + edges).clip(0)))
        chances /= chances.sum()
        turn, centre = np.exp(-1j * omega[0] * width), width * (chances @ np.arange(len(chances)))
        waves = czt(chances, len(omega), turn, 1 / turn) * np.exp(1j * omega * centre)
        return np.asarray(waves * np.sinc(omega * width / (2 * np.pi)))


def _cdf(distribution: Distribution, t: Array) -> Array:
    return -np.expm1(-distribution.cumulative_hazard(t))


def _on_lattice(first: Spread, later: Spread, t: Array, step: float) -> Array:
    """Each life is rounded to a multiple of `step`."""
    damping = np.exp(-8.0 * np.arange(_CELLS) / _CELLS)  # so that the sum does not wrap round
    edges = step * (np.arange(_CELLS) + 0.5)
    one, other = (
        fft.rfft(np.diff(_cdf(own.distribution, edges), prepend=0.0) * damping, 2 * _CELLS)
        for own in (first, later)
    )
    lattice = fft.irfft(one * other / (1 - other))[:_CELLS] / damping / step
    return np.interp(t / step, np.arange(_CELLS), lattice)


def _by_humps(first: Spread, later: Spread, t: Array) -> Array:
    """The density of each failure near `t`, as a Fourier series on a window about its own mean."""
    scatter = 8 * later.std * np.sqrt(t.max() / later.mean + 1)
    low, high = first.reach + later.reach + [-scatter, scatter]
    omega = 2 * np.pi / (high - low) * np.arange(1, _WAVES)
    one, other = first.characteristic(omega), later.characteristic(omega)
    earliest = np.ceil((t - first.mean - high) / later.mean).clip(1)
    kept = np.abs(one) * np.abs(other) ** earliest.min() > 1e-9
    omega, one, logs, total = omega[kept], one[kept], np.log(other[kept]), np.zeros(len(t))
    for rows in chunks(len(t), 1024):
        for n in earliest[rows] + np.arange((high - low) // later.mean + 1)[:, None]:
            x = t[rows] - first.mean - n * later.mean
            series = np.exp(np.outer(n, logs) + 1j * np.outer(x, omega)) @ one
            total[rows] += (x > low) * (1 + 2 * series.real) / (high - low)
    return total


def renewal_density(first: Spread, later: Spread, t: Array) -> Array:
    """The density of the first failure, plus those of all later ones.

    Times of each order of magnitude get their own lattice, unless that is too coarse for a life
    with little scatter.
    """
    total, orders = first.distribution.pdf(t), np.ceil(np.log(np.maximum(t, 1e-300)) / np.log(8))
    for order in np.unique(orders[t > 0]):
        own, step = (orders == order) & (t > 0), 1.01 * 8**order / _CELLS
        if later.std < min(16 * step, 0.15 * later.mean):
            if first.std < 2 * later.mean:
                total[own] += _by_humps(first, later, t[own]).clip(0)
                continue
            step = max(step, later.mean / max(later.mean // step, 1))  # rounding keeps the mean
        total[own] += _on_lattice(first, later, t[own], step).clip(0)
    return total
