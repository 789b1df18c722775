"""Quantiles that have no closed form: SciPy's distributions, and numerical inverses."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special
from scipy.special import ndtr, owens_t

from tvreliab.graph.compat import Tensor
from tvreliab.graph.program import Program
from tvreliab.graph.special import Elementwise, difference, implicit_partials, log_density
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import LOG_ROOT_TAU, density, hazard, normal_score
from tvreliab.numeric.roots import increasing_roots

_EDGE = 37.5  # beyond it a tail probability is no longer a normal float

# The commonest of these families skips `scipy.stats`, whose checks cost more than its functions.
_GAMMA = SimpleNamespace(
    ppf=lambda p, a: special.gammaincinv(a, p),
    isf=lambda p, a: special.gammainccinv(a, p),
    cdf=lambda x, a: special.gammainc(a, np.maximum(x, 0.0)),
    sf=lambda x, a: special.gammaincc(a, np.maximum(x, 0.0)),
    logpdf=lambda x, a: np.where(x > 0, special.xlogy(a - 1, x) - x - special.gammaln(a), -np.inf),
)


def _solve(function: Callable[..., Array], y: Array, *parameters: Array) -> Array:
    """The x at which the increasing `function(x, *parameters)` equals `y`."""
    arrays = np.broadcast_arrays(y, *parameters)
    target, *flat = (a.ravel() for a in arrays)
    root = increasing_roots(
        lambda x, rows: function(x, *(p[rows] for p in flat)) - target[rows], target.size
    )
    return root.reshape(arrays[0].shape)


def inverse(function: Callable[..., Tensor], count: int) -> Elementwise:
    """The inverse, in its first argument, of an increasing function with `count` parameters."""

    made: list[Callable[..., list[Array]]] = []  # a local `functools.cache` cannot be pickled

    def compiled() -> Callable[..., list[Array]]:
        if not made:
            dummies = [pt.dvector() for _ in range(count + 1)]
            made.append(Program(dummies, [function(*dummies)]).bind())
        return made[0]

    def solve(y: Array, *parameters: Array) -> Array:
        return _solve(lambda *arguments: compiled()(*arguments)[0], y, *parameters)

    return Elementwise(solve, implicit_partials(function))


def skew_normal_tails(x: Array, alpha: Array) -> tuple[Array, Array]:
    """CDF and survival function. Owen's formula cancels in the light tail; quadrature does not."""
    nodes, weights = np.polynomial.laguerre.laggauss(48)

    def cdf(x: Array, alpha: Array) -> Array:
        total = np.asarray(ndtr(x) - 2 * owens_t(x, alpha))
        light = total < 1e-3 * ndtr(x)
        end, skew = x[light][:, None], alpha[light][:, None]
        decay = skew * hazard(-skew * end) - end
        at = end - nodes / decay
        total[light] = (2 * density(at) * ndtr(skew * at) / decay) @ (weights * np.exp(nodes))
        return total

    x, alpha = np.broadcast_arrays(x, alpha)
    return cdf(x, alpha), cdf(np.asarray(-x), np.asarray(-alpha))


class Standard:
    """A SciPy distribution without location and scale, as a map to and from normal space.

    `quantile(u, *shapes)` and `score(x, *shapes)` are symbolic. Their derivative along the axis
    comes from the density; the derivative in a shape parameter is a central difference.
    `direct` says that SciPy's own `ppf` and `isf` are accurate in both tails. `tails` replaces
    SciPy's `cdf` and `sf`.
    """

    def __init__(self, family: str, *, direct: bool = True, tails: Any = None) -> None:
        self._tails = tails
        self._family = family
        self._direct = direct
        self.quantile = Elementwise(self._quantile, self._quantile_partials)
        self.score = Elementwise(self._score, self._score_partials)
        self._log_pdf = Elementwise(self._log_density, self._log_pdf_partials)
        self._slope = Elementwise(self._quantile_slope, self._slope_partials)

    @property
    def _scipy(self) -> Any:
        if self._family == "gamma":
            return _GAMMA
        from scipy import stats  # half a second that most models never need

        return getattr(stats, self._family)

    def _quantile(self, u: Array, *shapes: Array) -> Array:
        u, *arrays = np.broadcast_arrays(np.clip(u, -_EDGE, _EDGE), *shapes)
        x = np.full(u.shape, np.nan)
        if self._direct:
            for side, method in ((u <= 0, self._scipy.ppf), (u > 0, self._scipy.isf)):
                x[side] = method(ndtr(-np.abs(u[side])), *(s[side] for s in arrays))
        # SciPy's inverses break down somewhere beyond u = 20 for some shapes.
        redo = ((np.abs(u) > 12) & (self._scipy is not _GAMMA)) | np.isnan(x)
        redo &= np.isfinite(u + sum(arrays))
        if redo.any():
            x[redo] = _solve(self._score, u[redo], *(s[redo] for s in arrays))
        return x

    def _score(self, x: Array, *shapes: Array) -> Array:
        if self._tails is None:
            tails = self._scipy.cdf(x, *shapes), self._scipy.sf(x, *shapes)
        else:
            tails = self._tails(x, *shapes)
        u = normal_score(*np.log(tails))
        # Some of the formulas overflow at the ends of the range of floats.
        return np.where(np.isnan(u) & ~np.isnan(x), np.where(x > 1, np.inf, -np.inf), u)

    def _log_density(self, x: Array, *shapes: Array) -> Array:
        return np.asarray(self._scipy.logpdf(x, *shapes))

    def _quantile_slope(self, x: Array, u: Array, *shapes: Array) -> Array:
        slope = np.exp(-0.5 * u * u - LOG_ROOT_TAU - self._log_density(x, *shapes))
        return np.where(np.isfinite(slope), slope, 0.0)  # x has rounded to a bound

    def _quantile_partials(self, x: Tensor, *inputs: Tensor) -> list[Tensor]:
        by_shape = [difference(self.quantile, list(inputs), i) for i in range(1, len(inputs))]
        return [self._slope(x, *inputs), *by_shape]

    def _slope_partials(self, _: Tensor, x: Tensor, *inputs: Tensor) -> list[Tensor]:
        # x is always the quantile of the other inputs, so its share is counted with theirs.
        def slope(*moved: Tensor) -> Tensor:
            return self._slope(self.quantile(*moved), *moved)

        return [pt.zeros_like(x), *(difference(slope, list(inputs), i) for i in range(len(inputs)))]

    def _score_partials(self, u: Tensor, *inputs: Tensor) -> list[Tensor]:
        by_shape = [difference(self.score, list(inputs), i) for i in range(1, len(inputs))]
        return [pt.exp(self._log_pdf(*inputs) - log_density(u)), *by_shape]

    def _log_pdf_partials(self, _: Tensor, *inputs: Tensor) -> list[Tensor]:
        return [difference(self._log_pdf, list(inputs), i) for i in range(len(inputs))]
