"""Quantiles that have no closed form: SciPy's distributions, and numerical inverses."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import pytensor.tensor as pt
from scipy import special
from scipy.special import ndtr, owens_t

from tvreliab.graph.compat import Tensor
from tvreliab.graph.program import BoundProgram, Program
from tvreliab.graph.special import (
    Elementwise,
    Formula,
    central_difference,
    implicit_partials,
    log_density,
)
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import LOG_ROOT_TAU, density, hazard, normal_score
from tvreliab.numeric.roots import increasing_roots

Tails = Callable[..., tuple[Array, Array]]  # (x, *shapes) -> the CDF and the survival function

_LARGEST_SCORE = 37.5  # beyond it Phi(-u) is below the least float that has all its digits

# SciPy's inverses break down somewhere beyond |u| = 20 for some shapes. They are trusted up to
# this, which leaves a margin and still covers every probability of practical interest.
_LARGEST_TRUSTED_SCORE = 12

# Owen's formula for the skew normal has lost three digits once its result is this share of its
# first term. Quadrature then takes over, with enough nodes for an integrand that is nearly exp(-z).
_CANCELLED_SHARE = 1e-3
_LAGUERRE_NODES = 48


def inverse(function: Formula, parameter_count: int) -> Elementwise:
    """(y, *parameters) -> the x at which the increasing `function(x, *parameters)` equals y."""
    return Elementwise(_NumericalInverse(function, parameter_count), implicit_partials(function))


class _NumericalInverse:
    """The inverse of a symbolic function, which is compiled when it is first needed."""

    def __init__(self, function: Formula, parameter_count: int) -> None:
        self._function = function
        self._parameter_count = parameter_count

    @cached_property
    def _compiled(self) -> BoundProgram:
        inputs = [pt.dvector() for _ in range(1 + self._parameter_count)]
        return Program(inputs, [self._function(*inputs)]).bind()

    def __call__(self, y: Array, *parameters: Array) -> Array:
        return _solve(lambda *arguments: self._compiled(*arguments)[0], y, *parameters)


def _solve(function: Callable[..., Array], y: Array, *parameters: Array) -> Array:
    """The x at which the increasing `function(x, *parameters)` equals `y`. All broadcast."""
    arrays = np.broadcast_arrays(y, *parameters)
    target, *flat_parameters = (array.ravel() for array in arrays)

    def excess(x: Array, rows: Array) -> Array:
        return function(x, *(parameter[rows] for parameter in flat_parameters)) - target[rows]

    return increasing_roots(excess, target.size).reshape(arrays[0].shape)


def skew_normal_tails(x: Array, alpha: Array) -> tuple[Array, Array]:
    """The CDF and the survival function of the skew normal, each accurate in its own tail."""
    x, alpha = np.broadcast_arrays(x, alpha)
    rule = np.polynomial.laguerre.laggauss(_LAGUERRE_NODES)
    cdf = _skew_normal_cdf(x, alpha, *rule)
    survival = _skew_normal_cdf(np.asarray(-x), np.asarray(-alpha), *rule)
    return cdf, survival


def _skew_normal_cdf(x: Array, alpha: Array, nodes: Array, weights: Array) -> Array:
    """F(x) = Phi(x) - 2 T(x, alpha), with Owen's T.

    That cancels in the light tail. There the density f(z) = 2 phi(z) Phi(alpha z) is integrated
    below x instead, by the Gauss-Laguerre rule (`nodes`, `weights`) on the scale of its decay at x.
    """
    cdf = np.asarray(ndtr(x) - 2 * owens_t(x, alpha))
    cancels = cdf < _CANCELLED_SHARE * ndtr(x)
    end = x[cancels][:, None]
    skew = alpha[cancels][:, None]
    decay = skew * hazard(-skew * end) - end  # d log f / dz
    z = end - nodes / decay
    cdf[cancels] = (2 * density(z) * ndtr(skew * z) / decay) @ (weights * np.exp(nodes))
    return cdf


class _ScipyLike(Protocol):
    """The part of a `scipy.stats` family that is used here. Each takes (x or p, *shapes)."""

    ppf: Callable[..., Array]
    isf: Callable[..., Array]
    cdf: Callable[..., Array]
    sf: Callable[..., Array]
    logpdf: Callable[..., Array]


class _Gamma:
    """The commonest family skips `scipy.stats`, whose checks cost more than its functions."""

    def ppf(self, p: Array, shape: Array) -> Array:
        return special.gammaincinv(shape, p)

    def isf(self, p: Array, shape: Array) -> Array:
        return special.gammainccinv(shape, p)

    def cdf(self, x: Array, shape: Array) -> Array:
        return special.gammainc(shape, np.maximum(x, 0.0))

    def sf(self, x: Array, shape: Array) -> Array:
        return special.gammaincc(shape, np.maximum(x, 0.0))

    def logpdf(self, x: Array, shape: Array) -> Array:
        return np.where(x > 0, special.xlogy(shape - 1, x) - x - special.gammaln(shape), -np.inf)


class ScipyFamily:
    """A family of `scipy.stats` without location and scale, as a map to and from normal space.

    `quantile(u, *shapes)` and its inverse `normal_score(x, *shapes)` are symbolic. The derivative
    dx/du = phi(u) / f(x) comes from the density; any in a shape parameter is a central difference.

    `has_inverse` says that SciPy's own `ppf` and `isf` are accurate in both tails. Without it,
    every quantile is found as a root of the normal score. `tails` replaces SciPy's `cdf` and `sf`.
    """

    def __init__(self, name: str, *, has_inverse: bool = True, tails: Tails | None = None) -> None:
        self._name = name
        self._has_inverse = has_inverse
        self._tails = tails
        self.quantile = Elementwise(self._quantile, self._quantile_partials)
        self.normal_score = Elementwise(self._normal_score, self._normal_score_partials)
        self._log_pdf_op = Elementwise(self._log_pdf, self._log_pdf_partials)
        self._derivative_op = Elementwise(self._quantile_derivative, self._derivative_partials)

    @property
    def _scipy(self) -> "_ScipyLike | _Gamma":
        if self._name == "gamma":
            return _Gamma()
        from scipy import stats  # half a second that most models never need

        return getattr(stats, self._name)

    # The values, on arrays

    def _quantile(self, u: Array, *shapes: Array) -> Array:
        """Each half comes from its own tail, so that no probability near one is formed."""
        u = np.clip(u, -_LARGEST_SCORE, _LARGEST_SCORE)
        u, *shape_arrays = np.broadcast_arrays(u, *shapes)
        x = np.full(u.shape, np.nan)
        if self._has_inverse:
            for half, invert in ((u <= 0, self._scipy.ppf), (u > 0, self._scipy.isf)):
                tail = ndtr(-np.abs(u[half]))
                x[half] = invert(tail, *(shape[half] for shape in shape_arrays))
        to_solve = np.isnan(x)
        if self._name != "gamma":  # whose inverses hold all the way
            to_solve |= np.abs(u) > _LARGEST_TRUSTED_SCORE
        to_solve &= np.isfinite(u + sum(shape_arrays))
        if to_solve.any():
            their_shapes = (shape[to_solve] for shape in shape_arrays)
            x[to_solve] = _solve(self._normal_score, u[to_solve], *their_shapes)
        return x

    def _normal_score(self, x: Array, *shapes: Array) -> Array:
        if self._tails is None:
            tails = self._scipy.cdf(x, *shapes), self._scipy.sf(x, *shapes)
        else:
            tails = self._tails(x, *shapes)
        log_cdf, log_survival = np.log(tails)
        u = normal_score(log_cdf, log_survival)
        # Some of the formulas overflow at the ends of the range of floats.
        overflowed = np.isnan(u) & ~np.isnan(x)
        return np.where(overflowed, np.where(x > 1, np.inf, -np.inf), u)

    def _log_pdf(self, x: Array, *shapes: Array) -> Array:
        return np.asarray(self._scipy.logpdf(x, *shapes))

    def _quantile_derivative(self, x: Array, u: Array, *shapes: Array) -> Array:
        """dx/du = phi(u) / f(x). It counts as zero where x has rounded to a bound."""
        derivative = np.exp(-0.5 * u * u - LOG_ROOT_TAU - self._log_pdf(x, *shapes))
        return np.where(np.isfinite(derivative), derivative, 0.0)

    # Their partial derivatives, as tensors. Each takes the output first, and then the inputs.

    def _quantile_partials(self, x: Tensor, u: Tensor, *shapes: Tensor) -> list[Tensor]:
        by_shapes = _differences(self.quantile, [u, *shapes], first=1)
        return [self._derivative_op(x, u, *shapes), *by_shapes]

    def _derivative_partials(
        self, derivative: Tensor, x: Tensor, u: Tensor, *shapes: Tensor
    ) -> list[Tensor]:
        # x is always the quantile of the other inputs, so its share is counted with theirs.
        def derivative_at(*moved: Tensor) -> Tensor:
            return self._derivative_op(self.quantile(*moved), *moved)

        return [pt.zeros_like(x), *_differences(derivative_at, [u, *shapes])]

    def _normal_score_partials(self, u: Tensor, x: Tensor, *shapes: Tensor) -> list[Tensor]:
        by_shapes = _differences(self.normal_score, [x, *shapes], first=1)
        return [pt.exp(self._log_pdf_op(x, *shapes) - log_density(u)), *by_shapes]

    def _log_pdf_partials(self, log_pdf: Tensor, x: Tensor, *shapes: Tensor) -> list[Tensor]:
        return _differences(self._log_pdf_op, [x, *shapes])


def _differences(function: Formula, inputs: list[Tensor], first: int = 0) -> list[Tensor]:
    """The central differences of `function` in each of its inputs, from the index `first` on."""
    return [central_difference(function, inputs, index) for index in range(first, len(inputs))]
