"""The renewal density: the rate of failures at a time, when each is followed by rebuilding.

The first life has the density f1, and each later one has the density f and is independent of the
others. The failure that ends the n-th later life has the density f1 * f^{*n}, where * is
convolution. The renewal density is the sum over all failures (Rackwitz 2000, equation 9):

    h(t) = f1(t) + sum over n >= 1 of (f1 * f^{*n})(t).

f1 is known exactly. A Fourier transform turns the convolutions into products, in one of two ways:

- On a lattice from zero to t, the sum is a geometric series that one FFT gives whole. This is the
  usual way. It fails for a life whose scatter is only a few steps of the lattice.
- Such a life gives h a row of narrow peaks, one for each n. Each peak near t is then found for
  itself, as a Fourier series on a short window about its own mean.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tvreliab.lifecycle.distributions import Distribution, cdf_of, quantiles
from tvreliab.numeric.arrays import TINY, Array, chunks

# The lattice. Times within a factor of 8 share one, so each lies over 8,000 steps from zero.
_CELLS = 2**16
_TIME_RANGE = 8
_MARGIN = 1.01  # by which the lattice is longer than its latest time, to interpolate there
# An FFT is periodic, so failures after its end come round to its start. The chances are damped by
# exp(-8) over the lattice and padded to twice its length, which leaves exp(-16) = 1e-7 of those.
_DAMPING = 8.0

# The choice between the two ways.
_STEPS_IN_A_STD = 16  # with fewer, rounding to the lattice adds over 0.03% to a life's variance
# With more scatter, the peaks merge within a few lives, and rounding is harmless.
_NARROW_COV = 0.15
_LIVES_IN_FIRST_STD = 2  # a first life that scatters over more would put many peaks in a window

# The Fourier series of a peak.
_HARMONICS = 1024  # the finest detail is then a thousandth of the window
_BINS = 2 * _HARMONICS  # of a life's histogram: two to the shortest wave
_NEGLIGIBLE = 1e-9  # a tail of a life that is left out, and a harmonic that is
_STDS_IN_A_WINDOW = 8  # on each side, for the sum of the later lives, which is nearly normal
_TIMES_AT_ONCE = 1024  # so that a (times, harmonics) table takes at most 16 MB


class Spread(NamedTuple):
    """The distribution of a life T, with its mean and its standard deviation."""

    distribution: Distribution
    mean: float
    std: float

    @property
    def deviations(self) -> Array:
        """(2,): the least and the largest value of T - mean that matter."""
        return quantiles(self.distribution, np.array([_NEGLIGIBLE, 1 - _NEGLIGIBLE])) - self.mean

    def characteristic(self, omega: Array) -> Array:
        """E[exp(-i omega (T - mean))] for omega = omega[0] * (1, 2, 3, ...), from a histogram.

        The sum over the bins is a chirp z-transform, which is an FFT at any spacing of omega.
        """
        from scipy.signal import czt  # slow to import, and seldom needed

        if not self.std:
            return np.ones(len(omega), dtype=complex)
        low, high = self.deviations
        edges, width = np.linspace(low, high, _BINS + 1, retstep=True)
        chances = np.diff(cdf_of(self.distribution, (self.mean + edges).clip(0)))
        chances /= chances.sum()
        phase_step = np.exp(-1j * omega[0] * width)
        about_first_bin = czt(chances, len(omega), phase_step, 1 / phase_step)
        # It is centred on the histogram's own mean: any offset would add up over the lives.
        centre = width * (chances @ np.arange(len(chances)))
        about_mean = about_first_bin * np.exp(1j * omega * centre)
        # The sinc spreads each chance evenly over its bin.
        return np.asarray(about_mean * np.sinc(omega * width / (2 * np.pi)))


def _on_lattice(first: Spread, later: Spread, t: Array, step: float) -> Array:
    """(times,): h - f1, with each life rounded to the nearest multiple of `step`.

    With F1 and F the discrete transforms of the two lives, that of the sum is F1 F / (1 - F).
    Damping commutes with convolution, so it is put on before and taken off after.
    """
    cells = np.arange(_CELLS)
    damping = np.exp(-_DAMPING * cells / _CELLS)
    upper_edges = step * (cells + 0.5)

    def transform(life: Spread) -> Array:
        chances = np.diff(cdf_of(life.distribution, upper_edges), prepend=0.0)
        return fft.rfft(chances * damping, 2 * _CELLS)

    of_first, of_later = transform(first), transform(later)
    densities = fft.irfft(of_first * of_later / (1 - of_later))[:_CELLS] / damping / step
    return np.interp(t / step, cells, densities)


def _by_peaks(first: Spread, later: Spread, t: Array) -> Array:
    """(times,): h - f1, as the sum of the few peaks that reach each time.

    Peak n has its mean at first.mean + n later.mean. At the distance x from there, its density is

        (1 + 2 Re sum over k of phi1(omega_k) phi(omega_k)^n exp(i omega_k x)) / L,

    where phi1 and phi are the characteristic functions of the lives about their means, L is the
    length of a window (low, high) of x that holds any of the peaks, and omega_k = 2 pi k / L.
    """
    scatter = _STDS_IN_A_WINDOW * later.std * np.sqrt(t.max() / later.mean + 1)
    low, high = first.deviations + later.deviations + [-scatter, scatter]
    window = high - low
    omega = 2 * np.pi / window * np.arange(1, _HARMONICS)
    of_first, of_later = first.characteristic(omega), later.characteristic(omega)

    first_peak = np.ceil((t - first.mean - high) / later.mean).clip(1)  # the least n with x <= high
    peaks_in_a_window = window // later.mean + 1
    # Each convolution smooths, so late peaks need only the first few harmonics.
    matters = np.abs(of_first) * np.abs(of_later) ** first_peak.min() > _NEGLIGIBLE
    omega, of_first = omega[matters], of_first[matters]
    log_of_later = np.log(of_later[matters])

    densities = np.zeros(len(t))
    for rows in chunks(len(t), _TIMES_AT_ONCE):
        for offset in np.arange(peaks_in_a_window):
            n = first_peak[rows] + offset
            x = t[rows] - first.mean - n * later.mean
            series = np.exp(np.outer(n, log_of_later) + 1j * np.outer(x, omega)) @ of_first
            # The series repeats outside its window, where the peak itself is zero.
            densities[rows] += np.where(x > low, (1 + 2 * series.real) / window, 0.0)
    return densities


def _of_later_failures(first: Spread, later: Spread, t: Array, step: float) -> Array:
    """(times,): h - f1, by whichever way suits a lattice with this `step`."""
    is_narrow = later.std < min(_STEPS_IN_A_STD * step, _NARROW_COV * later.mean)
    if not is_narrow:
        return _on_lattice(first, later, t, step)
    if first.std < _LIVES_IN_FIRST_STD * later.mean:
        return _by_peaks(first, later, t)
    # The wide first life smooths the peaks out, so the lattice will do if it keeps the later life's
    # mean. It does so when that mean is a whole number of steps.
    steps_in_a_life = max(later.mean // step, 1)
    return _on_lattice(first, later, t, max(step, later.mean / steps_in_a_life))


def renewal_density(first: Spread, later: Spread, t: Array) -> Array:
    """(times,): h(t) for the `first` life and the `later` ones, at times that are not negative.

    The times are grouped by their order of magnitude, and each group gets a lattice of its own, so
    that a late time does not make the lattice too coarse for an early one.
    """
    densities = first.distribution.pdf(t)
    orders = np.ceil(np.log(np.maximum(t, TINY)) / np.log(_TIME_RANGE))
    for order in np.unique(orders[t > 0]):
        group = (orders == order) & (t > 0)
        step = _MARGIN * _TIME_RANGE**order / _CELLS
        densities[group] += _of_later_failures(first, later, t[group], step).clip(0)
    return densities
