"""A cheap stand-in for a function: a polynomial trend, and radial basis functions on what is left.

With z as the standardised inputs, each standardised result is

    trend(z) @ coefficients + sum over k of weights[k] kernel(z * stretch, centres[k]),

where the centres are the points at which the function is known. Inputs and results that keep their
sign may enter by their logarithms, which makes a power law linear.

Many forms are tried: with or without logarithms, a linear or a quadratic trend, and several kernels
or none. The one with the least leave-one-out error is chosen. Those errors follow from a single
fit, with no need to repeat it for each point (Rippa 1999).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from tvreliab.calls.radial_basis import CUBIC, kernel, stretch_for
from tvreliab.numeric.arrays import Array, chunks, dot


class _Kernel(NamedTuple):
    """A kernel's `width`, and the `nugget` on its diagonal, which lets the fit miss its points."""

    width: float
    nugget: float


# A tiny nugget only keeps the equations solvable where points nearly coincide.
_INTERPOLATING_CUBIC = _Kernel(CUBIC, 1e-9)
_KERNELS = (
    _INTERPOLATING_CUBIC,  # it has no length scale, and copes best with a kink
    _Kernel(CUBIC, 0.3),  # it smooths a function that is noisy
    _Kernel(1.5, 1e-7),  # for a smooth function that turns within the range of its inputs
    _Kernel(4.0, 1e-7),  # for one that is nearly a polynomial
)
_FINE_STRETCH = 8.0  # of an input with fine features, where the others' factors are below one

# Logarithms are taken as asinh(x / knee), which is defined for any sign. With the knee at this
# share of the usual size, it differs from a logarithm only where x is all but zero.
_KNEE = 1e-5
# Far from the known points a surrogate means nothing, but it must not overflow there.
_LARGEST_LOG = 60
_LARGEST_INPUT = 1e3

_CONSTANT_INPUT = 1e-12  # a relative range that is only rounding
_POINTS_PER_TERM = 1.3  # a quadratic trend needs points to spare, or leaving one out shows nothing
_SINGULAR = 1e-10  # singular values of the trend below this share are dropped, as for equal inputs
_TREND_RIDGE = 1e-9  # serves the same end in the equations with a kernel
_LEAST_FREEDOM = 1e-9  # 1 - leverage is zero at a point that alone decides a coefficient

# The choice of the form
_FIRST_POINT_WEIGHT = 0.1  # squared. The last point has 1, since later calls lie nearer to failure.
_KERNEL_PENALTY = 1.5  # a trend alone is quicker and extrapolates better, so it is preferred
_EXACT = 1e-8  # an error, in standard deviations of the results, that no other form need improve
_VALUES_AT_ONCE = 2**16  # whose kernel stays in the processor's cache
_TINY, _HUGE = 1e-300, 1e300  # stand-ins for zero and for NaN that keep the errors comparable


def _logarithmic(x: Array, knee: Array) -> Array:
    """asinh(x / knee) in the columns that have a knee; the others stay as they are."""
    return np.where(knee > 0, np.arcsinh(x / knee), x) if knee.any() else x


@dataclass(frozen=True)
class _Scaling:
    """It standardises each column, after taking the logarithm of those whose `knee` is not zero."""

    knee: Array
    mean: Array
    spread: Array

    @classmethod
    def of(cls, sample: Array, logarithms: bool) -> "_Scaling":
        knee = np.zeros(sample.shape[1])
        if logarithms:
            keeps_sign = (sample > 0).all(axis=0) | (sample < 0).all(axis=0)
            knee = np.where(keeps_sign, _KNEE * np.median(np.abs(sample), axis=0), 0.0)
        transformed = _logarithmic(sample, knee)
        spread = transformed.std(axis=0)
        return cls(knee, transformed.mean(axis=0), np.where(spread > 0, spread, 1.0))

    def forward(self, x: Array) -> Array:
        return (_logarithmic(x, self.knee) - self.mean) / self.spread

    def inverse(self, z: Array) -> Array:
        x = z * self.spread + self.mean
        return np.where(self.knee > 0, self.knee * np.sinh(x.clip(-_LARGEST_LOG, _LARGEST_LOG)), x)


def _trend_terms(z: Array, pairs: Array) -> Array:
    """(N, terms): one, each column of `z`, and the product of each of the `pairs` (2, products)."""
    return np.hstack([np.ones((len(z), 1)), z, z[:, pairs[0]] * z[:, pairs[1]]])


class _RadialPart(NamedTuple):
    """`centres` (K, inputs) are the known z times `stretch`; `weights` are (K, results)."""

    stretch: Array
    centres: Array
    width: float
    weights: Array

    def at(self, z: Array) -> Array:
        return np.asarray(kernel(z * self.stretch, self.centres, self.width) @ self.weights)


@dataclass(frozen=True)
class Surrogate:
    """A fitted form. It reads only those `columns` of a row that varied among the known points.

    `coefficients` (terms, results) multiply the trend's terms, whose products are the `pairs`.
    There is no `radial` part if the trend alone does better.
    """

    columns: Array
    inputs: _Scaling
    results: _Scaling
    pairs: Array
    coefficients: Array
    radial: _RadialPart | None = None

    def __call__(self, rows: Array) -> Array:
        """(N, results) at `rows` (N, all columns)."""
        y = np.empty((len(rows), self.coefficients.shape[1]))
        centres = 0 if self.radial is None else len(self.radial.centres)
        for part in chunks(len(rows), _VALUES_AT_ONCE // (centres + len(self.coefficients))):
            z = self.inputs.forward(rows[part][:, self.columns])
            z = z.clip(-_LARGEST_INPUT, _LARGEST_INPUT)
            y[part] = _trend_terms(z, self.pairs) @ self.coefficients
            if self.radial is not None:
                y[part] += self.radial.at(z)
        return self.results.inverse(y)


class _Candidate(NamedTuple):
    """`left_out` (N, results) is what `surrogate` would give at each point if fitted without it."""

    surrogate: Surrogate
    left_out: Array


class _Trend:
    """One scaling of the known inputs and one polynomial in them, and the fits that build on it."""

    def __init__(self, rows: Array, columns: Array, logarithms: bool, pairs: Array) -> None:
        varying = rows[:, columns]
        self._columns = columns
        self._pairs = pairs
        self._inputs = _Scaling.of(varying, logarithms)
        self._z = self._inputs.forward(varying)
        self._terms = _trend_terms(self._z, pairs)
        self._pseudoinverse = np.linalg.pinv(self._terms, _SINGULAR)

    def _residuals(self, y: Array) -> Array:
        return np.asarray(y - self._terms @ (self._pseudoinverse @ y))

    def _candidate(
        self, results: _Scaling, coefficients: Array, radial: _RadialPart | None, left_out: Array
    ) -> _Candidate:
        fit = Surrogate(self._columns, self._inputs, results, self._pairs, coefficients, radial)
        return _Candidate(fit, results.inverse(left_out))

    def alone(self, values: Array, results: _Scaling) -> _Candidate:
        """Least squares. Left out, a point's error is its residual over 1 - its leverage."""
        y = results.forward(values)
        leverage = dot(self._terms, self._pseudoinverse.T)
        left_out = y - self._residuals(y) / np.maximum(1 - leverage, _LEAST_FREEDOM)[:, None]
        return self._candidate(results, self._pseudoinverse @ y, None, left_out)

    def radial_forms(self, y: Array) -> list[tuple[Array, _Kernel]]:
        """The stretches and kernels to try on the standardised results `y` (N, results)."""
        size = len(self._columns)
        linear_coefficients = (self._pseudoinverse @ y)[1 : 1 + size]
        stretch = stretch_for(np.abs(linear_coefficients).max(axis=1))
        forms = [(stretch, form) for form in _KERNELS]
        if size > 1:
            # One input, such as time, may have features that are far finer than the others'. It is
            # the one in whose order the residuals vary most smoothly.
            ordered = self._residuals(y)[np.argsort(self._z, axis=0)]  # (N, inputs, results)
            roughness = np.abs(np.diff(ordered, axis=0)).sum(axis=(0, 2))
            fine_stretch = stretch.copy()
            fine_stretch[roughness.argmin()] = _FINE_STRETCH
            forms.append((fine_stretch, _INTERPOLATING_CUBIC))
        return forms

    def with_kernel(
        self, values: Array, scalings: list[_Scaling], stretch: Array, form: _Kernel
    ) -> Iterator[_Candidate]:
        """For each of the `scalings` of the results, solve for the weights w and coefficients c:

            [K   P] [w]   [y]
            [P^T 0] [c] = [0],

        where K is the kernel among the points, and P the trend's terms. Left out, point i has the
        error w_i over the i-th diagonal element of the matrix's inverse.
        """
        count, terms = self._terms.shape
        centres = self._z * stretch
        gram = kernel(centres, centres, form.width) + form.nugget * np.eye(count)
        ridge = -_TREND_RIDGE * np.eye(terms)
        inverse = np.linalg.inv(np.block([[gram, self._terms], [self._terms.T, ridge]]))
        for results in scalings:
            y = results.forward(values)
            weights, coefficients = np.split(inverse[:, :count] @ y, [count])
            left_out = y - weights / np.diag(inverse)[:count, None]
            radial = _RadialPart(stretch, centres, form.width, weights)
            yield self._candidate(results, coefficients, radial, left_out)


def _products_to_try(size: int, count: int) -> list[Array]:
    """The pairs of a linear trend, and of the richest quadratic one that `count` points allow."""
    no_products = np.zeros((2, 0), dtype=int)
    all_products = np.array(np.triu_indices(size))
    squares_only = np.tile(np.arange(size), (2, 1))
    for pairs in (all_products, squares_only):
        terms = 1 + size + pairs.shape[1]
        if size and _POINTS_PER_TERM * terms < count:
            return [no_products, pairs]
    return [no_products]


def _candidates(rows: Array, values: Array) -> Iterator[_Candidate]:
    """Every form, fitted only when it is asked for. For each trend, the cheap ones come first."""
    columns = np.flatnonzero(np.ptp(rows, axis=0) > _CONSTANT_INPUT * np.abs(rows).max(axis=0))
    plain = _Scaling.of(values, logarithms=False)
    logarithmic = _Scaling.of(values, logarithms=True)
    for logarithms, pairs in product((False, True), _products_to_try(len(columns), len(rows))):
        trend = _Trend(rows, columns, logarithms, pairs)
        yield trend.alone(values, plain)
        yield trend.alone(values, logarithmic)
        like_the_inputs = logarithmic if logarithms else plain
        for stretch, form in trend.radial_forms(like_the_inputs.forward(values)):
            yield from trend.with_kernel(values, [plain, logarithmic], stretch, form)


def fit_surrogate(rows: Array, values: Array) -> Surrogate:
    """The best form for `rows` (N, columns) and their finite `values` (N, results).

    A form's error is its mean absolute leave-one-out error, in standard deviations of each result.
    The later rows count for more.
    """
    weights = np.linspace(_FIRST_POINT_WEIGHT, 1.0, len(rows)) ** 2
    spread = values.std(axis=0) + _TINY
    best = None
    least_error = np.inf
    for surrogate, left_out in _candidates(rows, values):
        errors = weights @ np.abs(left_out - values) / spread / weights.sum()
        error = float(np.nan_to_num(errors.mean(), nan=_HUGE))
        if surrogate.radial is not None:
            error *= _KERNEL_PENALTY
        if best is None or error < least_error:
            best, least_error = surrogate, error
        if least_error < _EXACT:
            break
    assert best is not None
    return best
