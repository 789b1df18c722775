"""Histories of a smooth Gaussian process with any correlation, scalar or vector.

The method is circulant embedding. In its phase, the integral of its rate over time, the process is
stationary. It is drawn on a circular lattice in that phase: white noise is multiplied, frequency by
frequency, by the square root of the spectrum. Cubics interpolate between the lattice points. Where
the correlation changes its shape in time, the filters of a few times act on the same noise, and
their outputs are blended.

Throughout, n is the number of components.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from tvreliab.numeric.arrays import Array, chunks
from tvreliab.numeric.fast import normals
from tvreliab.numeric.vectors import matrix_root
from tvreliab.processes.base import Evaluated, NoHistories, Sampling, Smooth
from tvreliab.processes.history import Anchor, CheckPoints, History, Timeline, Values
from tvreliab.processes.rates import Intensity, gather

Correlation = Callable[[Array], Array]  # (k,) lags in phase -> (k, n, n)

# The spacing in phase at which cubics follow a process with a Gaussian correlation closely enough,
# and the finest that is worth its cost. A kind that needs a finer lattice scales both.
USUAL_SPACING = 0.8
_FINEST_SPACING = 0.03
_LEAST_SPACING = 1e-9  # for a process that stands still

_MARGIN = 6  # lattice points beyond the period, for the cubics and for rounding
_FEWEST_POINTS = 16
_SIZES_PER_OCTAVE = 4  # lengths are rounded up to these, so that batches share their filters
_LONGEST = 2**17  # lattice points, up to which a short history's circle may be widened
_MOST_WIDENING = 4  # and the factor by which a long one's may
_LONGEST_CHECKED = 2e5  # points: a correlation that has died away by then needs no longer a test
_VALUES_AT_ONCE = 2**20  # of noise, to bound the memory

# A circle must be twice as long as the history, lest its two ends be correlated. If the
# correlation has faded within a tenth of the history, a little more than that tenth will do.
_FADED_WITHIN, _FADED, _FADING_LAGS = 0.1, 1e-4, 400
_HALF_CIRCLE_IF_FADED = 0.56

# The negative part of the spectrum is cut off. This much may be lost of the unit variance, with
# the velocity's variance counting at `_VELOCITY_WEIGHT`, since the loss comes back as roughness.
_MOST_LOST = 5e-4
_VELOCITY_WEIGHT = 0.1

# States of the other variables, at which a kind tests whether its correlation's shape is random.
_PROBES, _PROBE_SPREAD = 8, 1.5


def refusal(name: str, reason: str) -> NoHistories:
    return NoHistories(f"Histories of {name!r} cannot be sampled: {reason}.")


def random_shape_refusal(name: str) -> NoHistories:
    return refusal(name, "its correlation is random in shape, not just in time scale")


def probe_states(size: int) -> Array:
    """(probes, size): the same few values of u in every run."""
    return _PROBE_SPREAD * np.random.default_rng(0).standard_normal((_PROBES, size))


class Shapes(NamedTuple):
    """The `correlations` that hold at `times`, and the widest lattice spacing that follows them."""

    correlations: list[Correlation]
    times: Array
    widest_spacing: float


class _Circle(NamedTuple):
    """A lattice of `size` points, and the root of each shape's spectrum on it."""

    size: int
    roots: Array  # (shapes, frequencies, n, n)


@dataclass(frozen=True)
class Filter:
    """Draws the process `name` on a lattice with this `spacing` in phase."""

    name: str
    shapes: Shapes
    spacing: float
    _circles: dict[int, _Circle] = field(default_factory=dict)

    def _spectral_root(self, correlation: Correlation, size: int) -> tuple[Array, float]:
        """The root (frequencies, n, n), and the variance that a circle of this size loses."""
        half = np.array(correlation(self.spacing * np.arange(size // 2 + 1)))
        half[-1] = 0.5 * (half[-1] + half[-1].T)  # the opposite point is as far ahead as behind
        spectrum = fft.rfft(np.concatenate([half, half[-2:0:-1].mT]), axis=0)
        negative = -np.linalg.eigvalsh(spectrum).clip(max=0).sum(axis=1)
        frequency = 2 * np.sin(np.pi * np.arange(len(negative)) / size) / self.spacing
        lost = 2 * negative @ (1 + _VELOCITY_WEIGHT * frequency**2) / size
        return matrix_root(spectrum), float(lost)

    def circle(self, points: int) -> _Circle:
        """A circle that holds a history of so many lattice points."""
        steps = np.ceil(_SIZES_PER_OCTAVE * np.log2(max(points, _FEWEST_POINTS)))
        points = int(np.ceil(2 ** (steps / _SIZES_PER_OCTAVE)))
        if points not in self._circles:
            self._circles[points] = self._smallest_circle(points)
        return self._circles[points]

    def _smallest_circle(self, points: int) -> _Circle:
        """Double the circle until its spectrum has all but no negative part."""
        correlations = self.shapes.correlations
        far_lags = self.spacing * np.linspace(_FADED_WITHIN * points, points, _FADING_LAGS)
        faded = all(np.abs(correlation(far_lags)).max() < _FADED for correlation in correlations)
        half_size = int((_HALF_CIRCLE_IF_FADED if faded else 1) * points)
        size = 2 * fft.next_fast_len(half_size, real=True)
        while True:
            found = [self._spectral_root(correlation, size) for correlation in correlations]
            if max(lost for _, lost in found) < _MOST_LOST:
                return _Circle(size, np.array([root for root, _ in found]))
            size *= 2
            if size > max(_LONGEST, _MOST_WIDENING * points):
                raise refusal(self.name, "its correlation does not die away")

    def _shares(self, t: Array) -> list[Array]:
        """The weight of each shape at the times `t`, by linear interpolation."""
        return [np.interp(t, self.shapes.times, row) for row in np.eye(len(self.shapes.times))]

    def _condition(self, noise: Array, circle: _Circle, t: Array, value: Array) -> None:
        """Change the transform `noise` so that the lattice's first point has `value` (kriging)."""
        filters = list(zip(self._shares(t[:, None]), circle.roots, strict=True))
        present = sum(
            share * _first_point(_filtered(root, noise), circle.size) for share, root in filters
        )
        for share, root in filters:
            noise += _filtered(root, (share * (value - present))[:, None])

    def draw(
        self,
        rate: Intensity,
        times: Array,
        paths: int,
        anchor: Anchor | None,
        rng: np.random.Generator,
    ) -> list[Array]:
        """Each component (paths, k) at `times` (paths or 1, k)."""
        circle = self.circle(int(rate.sums[:, -1].max() / self.spacing) + _MARGIN)
        components = circle.roots.shape[-1]
        phase = rate.integral(times)
        if anchor is not None:  # turn the circle, so that the anchor is its first point
            phase = phase - rate.integral(anchor.t[:, None])
        place = np.broadcast_to(phase / self.spacing, (paths, times.shape[1]))

        values = np.zeros((*place.shape, components))
        for rows in chunks(paths, _VALUES_AT_ONCE // (circle.size * components)):
            white = normals(rng, (rows.stop - rows.start, circle.size, components))
            noise = fft.rfft(white, axis=1)
            if anchor is not None:
                self._condition(noise, circle, anchor.t[rows], anchor.u[rows])
            shares = self._shares(times if len(times) == 1 else times[rows])
            for share, root in zip(shares, circle.roots, strict=True):
                lattice = fft.irfft(_filtered(root, noise), circle.size, axis=1)
                values[rows] += share[..., None] * _interpolated(lattice, place[rows])
        return list(np.moveaxis(values, 2, 0))


@dataclass(frozen=True)
class Filtered(Smooth):
    """A smooth kind that gives its correlation, and leaves its histories to a `Filter`."""

    filter: Filter | None = None  # once it is prepared for a period

    @abstractmethod
    def shapes(self, parameters: Evaluated, times: Array) -> Shapes:
        """Its correlation over these times. It raises NoHistories if no filter can follow that."""

    def prepared(self, parameters: Evaluated, sampling: Sampling) -> Self:
        """If the rate is steady, the lattice has a point at every time of the grid, or of a part.

        So most check points need no interpolation.
        """
        shapes = self.shapes(parameters, sampling.times)
        medians = np.zeros((len(sampling.times), parameters.size))
        rate = parameters.rate(medians, sampling.times).mean()
        grid_step = max(rate * sampling.span / sampling.intervals, _LEAST_SPACING)
        parts_of_a_step = np.ceil(grid_step / shapes.widest_spacing)
        steps_joined = np.ceil(_FINEST_SPACING / grid_step * shapes.widest_spacing / USUAL_SPACING)
        spacing = float(grid_step / parts_of_a_step * steps_joined)
        return replace(self, filter=Filter(self.name, shapes, spacing))

    def check_length(self, phase: float) -> None:
        assert self.filter is not None
        self.filter.circle(int(min(phase / self.filter.spacing, _LONGEST_CHECKED)) + _MARGIN)

    def history(
        self, timeline: Timeline, anchor: Anchor | None, rng: np.random.Generator
    ) -> History:
        def read(points: CheckPoints) -> Values:
            assert self.filter is not None
            columns = self.filter.draw(timeline.rate, points.times, timeline.paths, anchor, rng)
            return Values(columns, [])

        return History(read)


def _filtered(root: Array, transform: Array) -> Array:
    """The matrices `root` (frequencies, n, n) times `transform` (paths, frequencies or 1, n)."""
    product = root[:, :, 0] * transform[:, :, 0, None]
    for j in range(1, root.shape[2]):  # for so small an n, this is quicker than matmul
        product += root[:, :, j] * transform[:, :, j, None]
    return product


def _first_point(transform: Array, size: int) -> Array:
    """(paths, n): the first point of the inverse of a real transform, without the other points.

    It is the mean over all frequencies. Those but the first and the last stand for two each.
    """
    real = transform.real
    return np.asarray(2 * real.sum(axis=1) - real[:, [0, -1]].sum(axis=1)) / size


def _interpolated(lattice: Array, place: Array) -> Array:
    """(paths, k, n): the cubic through the four nearest points of `lattice` (paths, size, n)."""
    below = np.floor(place).astype(int)
    x = (place - below)[..., None]
    a, b, c, d = (gather(lattice, (below + k) % lattice.shape[1]) for k in (-1, 0, 1, 2))
    # Everett's form: the line from b to c, corrected by the second differences at both.
    bend = (2 - x) * (a - 2 * b + c) + (1 + x) * (b - 2 * c + d)
    return np.asarray(b + x * (c - b + (x - 1) * bend / 6))
