"""A cheap stand-in for a function: a polynomial trend, and radial basis functions on what is left.

The form is chosen by the errors of leaving each point out (Rippa 1999). Inputs and results that
keep their sign may enter by their logarithms, which makes a power law linear.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from tvreliab.numeric.arrays import Array, chunks, dot

# (the width of a Gaussian, or zero for the cubic kernel; the share of noise)
_KERNELS = ((0.0, 1e-9), (0.0, 0.3), (1.5, 1e-7), (4.0, 1e-7))


@dataclass(frozen=True)
class _Scale:
    """Each column at about unit size; through its logarithm where `knee` is not zero."""

    knee: Array
    centre: Array
    spread: Array

    @classmethod
    def of(cls, sample: Array, logs: bool) -> "_Scale":
        signed = ((sample > 0).all(axis=0) | (sample < 0).all(axis=0)) & logs
        knee = 1e-5 * np.median(np.abs(sample), axis=0) * signed
        warped = cls(knee, np.zeros(1), np.ones(1))(sample)
        spread = warped.std(axis=0)
        return cls(knee, warped.mean(axis=0), np.where(spread > 0, spread, 1.0))

    def __call__(self, x: Array) -> Array:
        if self.knee.any():
            x = np.where(self.knee > 0, np.arcsinh(x / self.knee), x)
        return (x - self.centre) / self.spread

    def back(self, z: Array) -> Array:
        x = z * self.spread + self.centre
        return np.where(self.knee > 0, self.knee * np.sinh(x.clip(-60, 60)), x)


def _trend(z: Array, pairs: Array) -> Array:
    return np.hstack([np.ones((len(z), 1)), z, z[:, pairs[0]] * z[:, pairs[1]]])


def kernel(a: Array, b: Array, width: float) -> Array:
    """Between the rows of `a` and `b`: a Gaussian of this `width`, or with none the cubic."""
    squares = a @ (-2 * b.T)
    squares += dot(a, a)[:, None]
    squares += dot(b, b)
    if width:
        return np.exp(squares / (-2 * width**2))
    return np.sqrt(np.abs(squares)) * squares


@dataclass(frozen=True)
class Surrogate:
    """`centres` are the known points times `stretch`; there are none if the trend is exact."""

    columns: Array
    inputs: _Scale
    results: _Scale
    pairs: Array
    coefficients: Array
    stretch: Array
    centres: Array
    width: float
    weights: Array

    def __call__(self, rows: Array) -> Array:
        out = np.empty((len(rows), self.coefficients.shape[1]))
        for part in chunks(len(rows), 2**16 // (len(self.centres) + len(self.coefficients))):
            z = self.inputs(rows[part][:, self.columns]).clip(-1e3, 1e3)
            out[part] = _trend(z, self.pairs) @ self.coefficients
            if len(self.centres):
                out[part] += kernel(z * self.stretch, self.centres, self.width) @ self.weights
        return self.results.back(out)


def _degrees(size: int, count: int) -> Iterator[Array]:
    """The products in a linear trend, and in the richest quadratic one that the points allow."""
    yield np.zeros((2, 0), dtype=int)
    for pairs in (np.array(np.triu_indices(size)), np.tile(np.arange(size), (2, 1))):
        if size and 1.3 * (1 + size + pairs.shape[1]) < count:
            yield pairs
            return


def _candidates(rows: Array, values: Array) -> Iterator[tuple[Array, Surrogate]]:
    """Each form, with what it would give at each point if that had been left out."""
    columns = np.flatnonzero(np.ptp(rows, axis=0) > 1e-12 * np.abs(rows).max(axis=0))
    rows, count = rows[:, columns], len(rows)
    outputs = [_Scale.of(values, logs) for logs in (False, True)]
    for logs, pairs in product((False, True), _degrees(len(columns), count)):
        inputs = _Scale.of(rows, logs)
        z = inputs(rows)
        trend = _trend(z, pairs)
        solver = np.linalg.pinv(trend, 1e-10)
        free = np.maximum(1 - dot(trend, solver.T), 1e-9)[:, None]
        for results in outputs:
            y, none = results(values), np.zeros(0)
            left_out = y - (y - trend @ (solver @ y)) / free
            yield (
                left_out,
                Surrogate(columns, inputs, results, pairs, solver @ y, none, none, 0.0, none),
            )
        # Distances count for more along the inputs that matter more.
        pull = np.abs(solver @ outputs[logs](values))[1 : 1 + len(columns)].max(axis=1)
        stretch = np.sqrt(0.15 + pull / max(pull.max(initial=0.0), 1e-300))
        stretch /= np.linalg.norm(stretch) or 1.0
        forms = [(stretch, *own) for own in _KERNELS]
        if len(columns) > 1:
            # One input, such as time, may have features that are far finer than the others'.
            y = outputs[logs](values)
            rest = (y - trend @ (solver @ y))[np.argsort(z, axis=0)]
            finest = np.arange(len(columns)) == np.abs(np.diff(rest, axis=0)).sum((0, 2)).argmin()
            forms += [(np.where(finest, 8.0, stretch), 0.0, 1e-9)]
        for stretch, width, noise in forms:
            gram = kernel(z * stretch, z * stretch, width) + noise * np.eye(count)
            inverse = np.linalg.inv(
                np.block([[gram, trend], [trend.T, -1e-9 * np.eye(len(solver))]])
            )
            for results in outputs:
                y = results(values)
                weights, coefficients = np.split(inverse[:, :count] @ y, [count])
                own = coefficients, stretch, z * stretch, width, weights
                left_out = y - weights / np.diag(inverse)[:count, None]
                yield left_out, Surrogate(columns, inputs, results, pairs, *own)


def fitted(rows: Array, values: Array) -> Surrogate:
    """To `rows` (N, inputs) and finite `values` (N, results). The later rows matter more."""
    care, size = np.linspace(0.1, 1.0, len(rows)) ** 2, values.std(axis=0) + 1e-300
    best, least = None, np.inf
    for left_out, own in _candidates(rows, values):
        misses = care @ np.abs(own.results.back(left_out) - values) / size / care.sum()
        error = float(np.nan_to_num(misses.mean(), nan=1e300)) * (1.5 if len(own.centres) else 1.0)
        if best is None or error < least:
            best, least = own, error
        if least < 1e-8:
            break
    assert best is not None
    return best
