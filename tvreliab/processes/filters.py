"""Histories of a Gaussian process with any correlation, scalar or vector.

In its phase, the integral of its rate over time, the process is white noise on a circular lattice
under a filter. Cubics interpolate between the lattice points. Where the correlation changes its
shape in time, the filters of a few times act on the same noise and are blended.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import fft

from tvreliab.errors import OptionError
from tvreliab.graph.problem import Problem
from tvreliab.numeric.arrays import Array, chunks, norm
from tvreliab.numeric.fast import normals
from tvreliab.numeric.vectors import matrix_root
from tvreliab.paths.timing import Calendar, Intensity, gather
from tvreliab.period.velocity import shape

Correlation = Callable[[Array], Array]  # (k,) lags in phase -> (k, n, n)
_LONGEST, _SHAPES = 2**17, 40
_ALIKE = 0.06  # the relative change of shape between two blended filters


class Unsampled(OptionError):
    """A process whose histories cannot be drawn."""


def _refusal(name: str, reason: str) -> Unsampled:
    return Unsampled(
        f"Histories of {name!r} cannot be sampled: {reason}. Use method='outcrossing'."
    )


def vector_correlation(turn: Array, variance: Array, lags: Array) -> Array:
    """E[exp(lag (W + i z sqrt(V)))] over a standard normal z: for one component, the Gaussian."""
    root = matrix_root(variance)
    slowest, fastest = np.linalg.eigvalsh(root)[[0, -1]]
    z = np.linspace(-5.5, 5.5, int(14 * fastest / slowest) + 21)
    frequencies, vectors = np.linalg.eigh(z[:, None, None] * root - 1j * turn)
    weights = np.exp(-0.5 * z * z) / np.exp(-0.5 * z * z).sum()
    parts = np.einsum("z,zik,zjk->zkij", weights, vectors, vectors.conj()).reshape(-1, root.size)
    out, near = np.zeros((len(lags), root.size)), np.flatnonzero(lags < 6 / slowest)
    for rows in chunks(len(near), 2**20 // len(parts)):
        out[near[rows]] = (np.exp(1j * np.outer(lags[near[rows]], frequencies)) @ parts).real
    return out.reshape(len(lags), *root.shape)


def _kernel_correlation(problem: Problem, process: int, u: Array, lags: Array) -> Array:
    rate = problem.momentary_rates(u[None], 0.0, raw=True).rate[0, process]
    return problem.description(process, np.tile(u, (len(lags), 1)), lags / rate)[0][:, None, None]


def _distance(turn: Array, variance: Array, base: tuple[Array, Array]) -> Array:
    """How far shapes (N, n, n) are from one, relative to the velocity in each direction."""
    scale = np.linalg.inv(matrix_root(base[1] + base[0].T @ base[0]))
    moved = np.concatenate([turn - base[0], matrix_root(variance) - matrix_root(base[1])], axis=1)
    return np.asarray(np.linalg.norm(moved @ scale, 2, axis=(1, 2)))


@dataclass(frozen=True)
class Filter:
    """`correlations` hold at `times`. `step` is the spacing of the lattice."""

    name: str
    correlations: list[Correlation]
    times: Array
    step: float
    _roots: dict[int, tuple[int, Array]] = field(default_factory=dict)

    @classmethod
    def of(cls, calendar: Calendar, process: int, intervals: int) -> "Filter":
        """The lattice has a point at each time of a grid of `intervals`, if the rate is steady."""
        problem, own = calendar.problem, calendar.problem.layout.processes[process]
        t = calendar.middles
        origin = np.zeros((len(t), problem.size))
        probes = 1.5 * np.random.default_rng(0).standard_normal((8, problem.size))
        correlations: list[Correlation]
        if own.form == "kernel":
            correlations, knots, most = (
                [partial(_kernel_correlation, problem, process, origin[0])],
                [0],
                0.15,
            )
            lags = np.geomspace(0.1, 100, 40)
            shifts = [_kernel_correlation(problem, process, u, lags) for u in probes]
            random = np.abs(shifts - correlations[0](lags)).max() > 0.01
        else:
            turn, variance = shape(problem, process, origin, t)
            knots = _knots(turn, variance)
            correlations = [partial(vector_correlation, turn[k], variance[k]) for k in knots]
            squares = np.linalg.eigvalsh(variance + turn.mT @ turn)
            most = 0.8 / np.sqrt(squares.max())
            if len(knots) > _SHAPES:
                raise _refusal(own.name, "the shape of its correlation changes too often")
            if not squares.max() < 1e5 * np.linalg.eigvalsh(variance).min():
                raise _refusal(own.name, "its components have very different time scales")
            shapes = shape(problem, process, probes, np.full(len(probes), t[0]))
            random = _distance(*shapes, (turn[0], variance[0])).max() > _ALIKE / 2
        if random:
            raise _refusal(own.name, "its correlation is random in shape, not just in time scale")
        rate = problem.rates(origin, t).rate[:, process].mean()
        step = max(rate * (calendar.end - calendar.start) / intervals, 1e-9)
        step = step / np.ceil(step / most) * np.ceil(0.03 / step * most / 0.8)
        return cls(own.name, correlations, t[knots], float(step))

    def _root(self, correlation: Correlation, size: int) -> tuple[Array, float]:
        """The filter's transform, and the variance that no circular lattice of this size holds."""
        half = np.array(correlation(self.step * np.arange(size // 2 + 1)))
        half[-1] = 0.5 * (half[-1] + half[-1].T)
        spectrum = fft.rfft(np.concatenate([half, half[-2:0:-1].mT]), axis=0)
        negative = -np.linalg.eigvalsh(spectrum).clip(max=0).sum(axis=1)
        # What is cut off comes back as roughness, so it counts by its velocity too.
        pace = 2 * np.sin(np.pi * np.arange(len(negative)) / size) / self.step
        return matrix_root(spectrum), float(2 * negative @ (1 + 0.1 * pace**2) / size)

    def roots(self, points: int) -> tuple[int, Array]:
        """A size of lattice that holds `points`, and (shapes, frequencies, n, n) for it."""
        points = int(np.ceil(2 ** (np.ceil(4 * np.log2(max(points, 16))) / 4)))
        if points not in self._roots:
            far = self.step * np.linspace(0.1 * points, points, 400)
            faded = all(np.abs(own(far)).max() < 1e-4 for own in self.correlations)
            size = 2 * fft.next_fast_len(int((0.56 if faded else 1) * points), real=True)
            while True:
                roots, lost = zip(
                    *(self._root(own, size) for own in self.correlations), strict=True
                )
                if max(lost) < 5e-4:
                    break
                if (size := 2 * size) > max(_LONGEST, 4 * points):
                    raise _refusal(self.name, "its correlation does not die away")
            self._roots[points] = size, np.array(roots)
        return self._roots[points]

    def _blend(self, t: Array) -> list[Array]:
        return [np.interp(t, self.times, own) for own in np.eye(len(self.times))]

    def path(
        self,
        rate: Intensity,
        times: Array,
        count: int,
        rng: np.random.Generator,
        through: tuple[Array, Array] | None = None,
    ) -> list[Array]:
        """Each component (count, k) at `times` (count or 1, k), passing `through` (t, values)."""
        size, roots = self.roots(int(rate.sums[:, -1].max() / self.step) + 6)
        place = rate.integral(times)
        if through is not None:  # that time becomes the lattice's first point
            place = place - rate.integral(through[0][:, None])
        place = np.broadcast_to(place / self.step, (count, times.shape[1]))
        out = np.zeros((*place.shape, roots.shape[-1]))
        for rows in chunks(count, 2**20 // (size * roots.shape[-1])):
            noise = fft.rfft(normals(rng, (len(out[rows]), size, roots.shape[-1])), axis=1)
            if through is not None:
                shares = self._blend(through[0][rows, None])
                now = sum(
                    s * _first(_apply(r, noise), size) for s, r in zip(shares, roots, strict=True)
                )
                for share, root in zip(shares, roots, strict=True):
                    noise += _apply(root, (share * (through[1][rows] - now))[:, None])
            own = times if len(times) == 1 else times[rows]
            for share, root in zip(self._blend(own), roots, strict=True):
                lattice = fft.irfft(_apply(root, noise), size, axis=1)
                out[rows] += share[..., None] * _interpolated(lattice, place[rows])
        return list(np.moveaxis(out, 2, 0))


def _knots(turn: Array, variance: Array) -> list[int]:
    """Indices between which the shape changes little."""
    knots = [0]
    while len(knots) <= _SHAPES:
        k = knots[-1]
        far = np.flatnonzero(_distance(turn[k:], variance[k:], (turn[k], variance[k])) > _ALIKE)
        if not len(far):
            moved = norm(np.ravel(variance[-1] - variance[k])) + norm(np.ravel(turn[-1] - turn[k]))
            return knots + [len(turn) - 1] * bool(moved > 2e-3)
        knots.append(k + max(int(far[0]) - 1, 1))
    return knots


def _apply(root: Array, transform: Array) -> Array:
    """(frequencies, n, n) times (paths, frequencies or 1, n)."""
    return sum(root[:, :, j] * transform[:, :, j, None] for j in range(root.shape[2]))  # type: ignore[return-value]


def _first(transform: Array, size: int) -> Array:
    """The first point of the inverse transform."""
    return (
        np.asarray(2 * transform.real.sum(axis=1) - transform.real[:, [0, -1]].sum(axis=1)) / size
    )


def _interpolated(lattice: Array, place: Array) -> Array:
    whole = np.floor(place).astype(int)
    x = (place - whole)[..., None]
    a, b, c, d = (gather(lattice, (whole + k) % lattice.shape[1]) for k in (-1, 0, 1, 2))
    return np.asarray(
        b + x * (c - b + (x - 1) * ((2 - x) * (a - 2 * b + c) + (1 + x) * (b - 2 * c + d)) / 6)
    )
