"""Each scalar family as an increasing function of a standard normal u.

No formula passes through Phi(u) near 1, so both tails keep their digits to |u| = 37.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt

from tvreliab.graph import special as sp
from tvreliab.graph.compat import Tensor
from tvreliab.graph.families import gev_from_gumbel, hermite
from tvreliab.graph.inversion import Standard, inverse, skew_normal_tails
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.normal import normal_score

Formula = Callable[..., Tensor]


@dataclass(frozen=True)
class QuantileTransform:
    """`quantile(u, *parameters)`, when the parameters are `valid`, and its inverse `score`."""

    quantile: Formula
    valid: Formula
    score: Formula | None = None

    def normal_score(self, x: Tensor, *parameters: Tensor) -> Tensor:
        score = self.score or inverse(self.quantile, len(parameters))
        return pt.clip(score(x, *parameters), -_BEYOND, _BEYOND)


_BEYOND = 1e3  # stands in for an infinite score, which would make derivatives NaN


def _all(*conditions: Tensor) -> Tensor:
    return reduce(pt.and_, conditions)


def _positive(*parameters: Tensor) -> Tensor:
    return _all(*(p > 0 for p in parameters))


def _log(x: Tensor) -> Tensor:
    return pt.log(pt.maximum(x, 1e-308))


def _exponential(u: Tensor) -> Tensor:
    return -sp.log_ndtr(-u)


def _located(quantile: Formula, score: Formula | None = None) -> QuantileTransform:
    """The family loc + scale * standard value, with the parameters (loc, scale)."""
    return QuantileTransform(
        lambda u, loc, scale: loc + scale * quantile(u),
        lambda loc, scale: scale >= 0,
        None if score is None else lambda x, loc, scale: score((x - loc) / scale),
    )


def _scipy(
    family: str, arrange: Formula, valid: Formula = _positive, **options: Any
) -> QuantileTransform:
    """A SciPy family. `arrange(*parameters)` gives (loc, scale, *shapes)."""
    standard = Standard(family, **options)

    def quantile(u: Tensor, *parameters: Tensor) -> Tensor:
        loc, scale, *shapes = arrange(*parameters)
        return loc + scale * standard.quantile(u, *shapes)

    def score(x: Tensor, *parameters: Tensor) -> Tensor:
        loc, scale, *shapes = arrange(*parameters)
        return standard.score((x - loc) / scale, *shapes)

    return QuantileTransform(quantile, valid, score)


def _cauchy(u: Tensor) -> Tensor:
    return pt.sin(0.5 * np.pi * pt.erf(u / np.sqrt(2))) / pt.sin(np.pi * sp.ndtr(-pt.abs(u)))


def _logistic(u: Tensor) -> Tensor:
    return sp.log_ndtr(u) - sp.log_ndtr(-u)


def _two_sided(u: Tensor, below: Tensor) -> Tensor:
    """log(tail probability / that side's mass), signed, with the mass `below` under the peak."""
    left = sp.log_ndtr(u) - pt.log(below)
    return pt.switch(left < 0, left, pt.log1p(-below) - sp.log_ndtr(-u))


def _asymmetric_laplace(u: Tensor, b: Tensor, kappa: Tensor, mu: Tensor) -> Tensor:
    z = _two_sided(u, kappa * kappa / (1 + kappa * kappa))
    return mu + z * pt.switch(z < 0, kappa, 1 / kappa) / b


def _triangular(u: Tensor, lower: Tensor, mode: Tensor, upper: Tensor) -> Tensor:
    width = upper - lower
    left = lower + pt.sqrt(width * (mode - lower)) * pt.exp(0.5 * sp.log_ndtr(u))
    right = upper - pt.sqrt(width * (upper - mode)) * pt.exp(0.5 * sp.log_ndtr(-u))
    return pt.switch(left < mode, left, right)


def _odds(u: Tensor, a: Any, b: Any) -> Tensor:
    """x / (1 - x) for a Beta(a, b) variable x."""
    return _BETA.quantile(u, a, b) / _BETA.quantile(-u, b, a)


def _half_student(u: Tensor, nu: Tensor, sigma: Tensor) -> Tensor:
    return sigma * pt.sqrt(nu * _odds(u, 0.5, 0.5 * nu))


def _skew_student(u: Tensor, a: Tensor, b: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    root = pt.sqrt(_odds(u, a, b))
    return mu + 0.5 * sigma * pt.sqrt(a + b) * (root - 1 / root)


def _von_mises(u: Tensor, mu: Tensor, kappa: Tensor) -> Tensor:
    angle = mu + pt.clip(_VON_MISES.quantile(u, kappa), -np.pi, np.pi)
    return angle - 2 * np.pi * pt.floor(angle / (2 * np.pi) + 0.5)


_BETA = Standard("beta")
_NONCENTRAL = Standard("ncx2", direct=False)
_VON_MISES = Standard("vonmises_line", direct=False)

LAWS: dict[str, QuantileTransform] = {
    "normal": _located(lambda u: u, lambda z: z),
    "gumbel": _located(sp.gumbel, sp.gumbel_score),
    "halfnormal": _located(sp.half_normal),
    "cauchy": _located(_cauchy),
    "logistic": _located(_logistic),
    "laplace": _located(lambda u: _two_sided(u, sp.as_float(0.5))),
    "moyal": _located(lambda u: -2 * pt.log(sp.half_normal(-u))),
    "shifted_exponential": _located(_exponential, lambda z: -sp.gumbel_score(-_log(z))),
    "lognormal": QuantileTransform(
        lambda u, mu, sigma: pt.exp(mu + sigma * u),
        lambda mu, sigma: sigma >= 0,
        lambda x, mu, sigma: (_log(x) - mu) / sigma,
    ),
    "exponential": QuantileTransform(
        lambda u, scale: scale * _exponential(u),
        _positive,
        lambda x, scale: -sp.gumbel_score(-_log(x / scale)),
    ),
    "weibull": QuantileTransform(
        lambda u, shape, scale: scale * pt.exp(-sp.gumbel(-u) / shape),
        _positive,
        lambda x, shape, scale: -sp.gumbel_score(-shape * _log(x / scale)),
    ),
    "frechet": QuantileTransform(
        lambda u, shape, scale: scale * pt.exp(sp.gumbel(u) / shape),
        _positive,
        lambda x, shape, scale: sp.gumbel_score(shape * _log(x / scale)),
    ),
    "gev": QuantileTransform(
        lambda u, loc, scale, xi: loc + scale * gev_from_gumbel(sp.gumbel(u), xi),
        lambda loc, scale, xi: scale >= 0,
    ),
    "hermite": QuantileTransform(
        lambda u, loc, scale, *shape: loc + scale * hermite(u, *shape),
        lambda loc, scale, *shape: scale >= 0,
    ),
    "uniform": QuantileTransform(
        lambda u, lower, upper: lower * sp.ndtr(-u) + upper * sp.ndtr(u),
        lambda lower, upper: lower <= upper,
    ),
    "triangular": QuantileTransform(
        _triangular, lambda low, mode, up: _all(low <= mode, mode <= up, low < up)
    ),
    "pareto": QuantileTransform(lambda u, alpha, m: m * pt.exp(_exponential(u) / alpha), _positive),
    "kumaraswamy": QuantileTransform(
        lambda u, a, b: (-pt.expm1(-_exponential(u) / b)) ** (1 / a), _positive
    ),
    "halfcauchy": QuantileTransform(
        lambda u, beta: beta * pt.sin(0.5 * np.pi * sp.ndtr(u)) / pt.sin(0.5 * np.pi * sp.ndtr(-u)),
        _positive,
    ),
    "asymmetriclaplace": QuantileTransform(
        _asymmetric_laplace, lambda b, kappa, mu: _positive(b, kappa)
    ),
    "halfstudentt": QuantileTransform(_half_student, _positive),
    "skewstudentt": QuantileTransform(
        _skew_student, lambda a, b, mu, sigma: _positive(a, b, sigma)
    ),
    "vonmises": QuantileTransform(_von_mises, lambda mu, kappa: kappa > 0),
    "rice": QuantileTransform(
        lambda u, b, sigma: sigma * pt.sqrt(_NONCENTRAL.quantile(u, 2.0, b * b)),
        lambda b, sigma: _all(b >= 0, sigma > 0),
    ),
    "gamma": _scipy("gamma", lambda shape, scale: (0.0, scale, shape)),
    "invgamma": _scipy("invgamma", lambda shape, scale: (0.0, scale, shape)),
    "beta": _scipy("beta", lambda a, b: (0.0, 1.0, a, b)),
    "scaled_beta": _scipy(
        "beta",
        lambda a, b, lower, upper: (lower, upper - lower, a, b),
        lambda a, b, lower, upper: _positive(a, b, upper - lower),
    ),
    "t": _scipy(
        "t", lambda nu, mu, sigma: (mu, sigma, nu), lambda nu, mu, sigma: _positive(nu, sigma)
    ),
    "wald": _scipy(
        "invgauss",
        lambda mu, lam, shift: (shift, lam, mu / lam),
        lambda mu, lam, shift: _positive(mu, lam),
        direct=False,
    ),
    "exgaussian": _scipy(
        "exponnorm",
        lambda mu, sigma, nu: (mu, sigma, nu / sigma),
        lambda mu, sigma, nu: _positive(sigma, nu),
        direct=False,
    ),
    "skewnormal": _scipy(
        "skewnorm",
        lambda mu, sigma, alpha: (mu, sigma, alpha),
        lambda mu, sigma, alpha: sigma > 0,
        direct=False,
        tails=skew_normal_tails,
    ),
}


def truncated(base: QuantileTransform) -> QuantileTransform:
    """`base` confined to its two further parameters, lower and upper."""

    def bound_score(bound: Tensor, parameters: list[Tensor]) -> Tensor:
        absent = pt.isinf(bound)
        inside = pt.switch(absent, base.quantile(sp.as_float(0.0), *parameters), bound)
        return pt.switch(absent, pt.sign(bound) * _BEYOND, base.normal_score(inside, *parameters))

    def quantile(u: Tensor, *given: Tensor) -> Tensor:
        *parameters, lower, upper = given
        ends = bound_score(lower, parameters), bound_score(upper, parameters)
        inside = sp.blend(sp.log_ndtr(-u), sp.log_ndtr(u), *ends)
        return pt.clip(base.quantile(inside, *parameters), lower, upper)

    return QuantileTransform(quantile, lambda *p: _all(base.valid(*p[:-2]), p[-2] < p[-1]))


def censored(base: QuantileTransform) -> QuantileTransform:
    """`base` clipped to its two further parameters, lower and upper."""
    return QuantileTransform(
        lambda u, *p: pt.clip(base.quantile(u, *p[:-2]), p[-2], p[-1]),
        lambda *p: _all(base.valid(*p[:-2]), p[-2] <= p[-1]),
    )


def mixed(parts: list[tuple[QuantileTransform, int]]) -> QuantileTransform:
    """A mixture of (law, number of parameters). Each part's weight precedes its parameters."""

    def split(flat: tuple[Tensor, ...]) -> list[tuple[QuantileTransform, Tensor, list[Tensor]]]:
        rest = iter(flat)
        return [(law, next(rest), [next(rest) for _ in range(count)]) for law, count in parts]

    def score(x: Tensor, *flat: Tensor) -> Tensor:
        items = split(flat)
        weights = [_log(weight) for _, weight, _ in items]
        return sp.blend(*weights, *(law.normal_score(x, *p) for law, _, p in items))

    def valid(*flat: Tensor) -> Tensor:
        items = split(flat)
        whole = pt.abs(sum(weight for _, weight, _ in items) - 1) < 1e-6
        return _all(whole, *(_all(weight >= 0, law.valid(*p)) for law, weight, p in items))

    return QuantileTransform(inverse(score, sum(count + 1 for _, count in parts)), valid, score)


def from_log_cdf(log_cdf: Formula, count: int) -> QuantileTransform:
    """A family that is known only by `log_cdf(x, *parameters)`, and is as accurate as that is."""

    def score(x: Tensor, *parameters: Tensor) -> Tensor:
        u = sp.log_cdf_score(log_cdf(x, *parameters))
        return pt.switch(pt.isnan(u) & (x > 1e30), np.inf, u)

    quantile = inverse(score, count)

    def valid(*parameters: Tensor) -> Tensor:
        return _all(
            *(pt.abs(score(quantile(u, *parameters), *parameters) - u) < 1e-3 for u in (-5, 5))
        )

    return QuantileTransform(quantile, valid, score)


def tabulated(x: Array, pdf: Array) -> QuantileTransform:
    """A density that is linear between the points `x`. It has no parameters."""
    from scipy.interpolate import make_interp_spline

    def area_from(start: Array, height: Array) -> Any:
        area = make_interp_spline(start, height, k=1).antiderivative()
        return lambda at: area(np.clip(at, start[0], start[-1])) / area(start[-1])

    below, above = area_from(x, pdf), area_from(-x[::-1], pdf[::-1])
    height = pdf / np.trapezoid(pdf, x)
    density: sp.Elementwise = sp.Elementwise(
        lambda at: np.interp(at, x, height, 0.0, 0.0),
        lambda _, at: [sp.difference(density, [at], 0)],
    )
    score = sp.Elementwise(
        lambda at: normal_score(np.log(below(at)), np.log(above(-at))),
        lambda u, at: [density(at) * pt.exp(-sp.log_density(u))],
    )
    return QuantileTransform(inverse(score, 0), lambda: pt.constant(np.array(True)), score)


def _shifted(base: QuantileTransform) -> QuantileTransform:
    """`base` moved by a further, first parameter."""
    return QuantileTransform(
        lambda u, loc, *p: loc + base.quantile(u, *p), lambda loc, *p: base.valid(*p)
    )


def _truncated_exponential(u: Tensor, end: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    """A standard exponential that is cut off at `end`, then scaled and moved."""
    from_below = -pt.log1p(sp.ndtr(u) * pt.expm1(-end))
    from_above = -pt.log(sp.ndtr(-u) + sp.ndtr(u) * pt.exp(-end))
    return loc + scale * pt.switch(u < 0, from_below, from_above)


def _generalised_gamma(u: Tensor, alpha: Tensor, power: Tensor, scale: Tensor) -> Tensor:
    return scale * LAWS["gamma"].quantile(u, alpha / power, 1.0) ** (1 / power)


LAWS["truncated_normal"] = truncated(LAWS["normal"])

# The families of `pt.random` that PyMC lacks, or has under the same name with other parameters.
PYTENSOR_LAWS: dict[str, QuantileTransform] = {
    "halfcauchy": _shifted(LAWS["halfcauchy"]),
    "truncexpon": QuantileTransform(
        _truncated_exponential, lambda end, loc, scale: _positive(end, scale)
    ),
    "gengamma": QuantileTransform(_generalised_gamma, _positive),
}
# Those that are PyMC's family with its last parameter fixed: Weibull's scale, and Wald's shift.
PYTENSOR_OMITS: dict[str, float] = {"weibull": 1.0, "wald": 0.0}
