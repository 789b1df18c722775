"""The renewal density: the rate of failures at a time, when each is followed by rebuilding."""

import numpy as np
from scipy import fft

from tvreliab.lifecycle.distributions import Distribution
from tvreliab.numeric.arrays import Array

_CELLS = 2**16


def _cells(distribution: Distribution, step: float) -> Array:
    """The probability of lying nearest to each multiple of `step`."""
    cdf = -np.expm1(-distribution.cumulative_hazard(step * (np.arange(_CELLS) + 0.5)))
    return np.diff(cdf, prepend=0.0)


def renewal_density(first: Distribution, later: Distribution, t: Array) -> Array:
    """The density of the first failure, plus those of all later ones on a lattice.

    Times of each order of magnitude get their own lattice.
    """
    total, orders = first.pdf(t), np.ceil(np.log(np.maximum(t, 1e-300)) / np.log(8))
    damping = np.exp(-8.0 * np.arange(_CELLS) / _CELLS)  # so that the sum does not wrap round
    for order in np.unique(orders[t > 0]):
        step = 1.01 * 8**order / _CELLS
        one, other = (fft.rfft(_cells(own, step) * damping, 2 * _CELLS) for own in (first, later))
        lattice = fft.irfft(one * other / (1 - other))[:_CELLS] / damping / step
        own = (orders == order) & (t > 0)
        total[own] += np.interp(t[own] / step, np.arange(_CELLS), lattice).clip(0)
    return total
