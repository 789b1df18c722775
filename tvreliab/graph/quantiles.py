"""The quantile transform x = F^-1(Phi(u)) of each named family.

No formula passes through Phi(u) near 1, so both tails keep their digits to |u| = 37. Where a
textbook has 1 - p, the formula here has Phi(-u).

To add a family, give it an entry in `TRANSFORMS`, and a line in tests/graph/test_quantiles.py.
The key is the name of its random op, and the parameters come in that op's order.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from tvreliab.graph import special as sp
from tvreliab.graph.compat import Tensor
from tvreliab.graph.families import gev_from_gumbel, hermite
from tvreliab.graph.inversion import ScipyFamily, skew_normal_tails
from tvreliab.graph.quantile_transform import (
    QuantileTransform,
    all_hold,
    finite_log,
    shifted,
    truncated,
)
from tvreliab.graph.special import Formula

_BETA = ScipyFamily("beta")
_NONCENTRAL_CHI_SQUARED = ScipyFamily("ncx2", has_inverse=False)
_VON_MISES = ScipyFamily("vonmises_line", has_inverse=False)


def _positive(*parameters: Tensor) -> Tensor:
    return all_hold(*(parameter > 0 for parameter in parameters))


def _location_scale(quantile: Formula, score: Formula | None = None) -> QuantileTransform:
    """The family loc + scale * `quantile(u)`, with the parameters (loc, scale).

    `score` is the inverse of `quantile`, if it has a formula. A scale of zero gives a constant.
    """
    return QuantileTransform(
        quantile=lambda u, loc, scale: loc + scale * quantile(u),
        valid=lambda loc, scale: scale >= 0,
        inverse=None if score is None else lambda x, loc, scale: score((x - loc) / scale),
    )


def _from_scipy(
    family: ScipyFamily,
    scipy_parameters: Callable[..., tuple[Tensor | float, ...]],
    valid: Formula = _positive,
) -> QuantileTransform:
    """A SciPy family. `scipy_parameters` turns the op's parameters into (loc, scale, *shapes)."""

    def quantile(u: Tensor, *parameters: Tensor) -> Tensor:
        loc, scale, *shapes = scipy_parameters(*parameters)
        return loc + scale * family.quantile(u, *shapes)

    def score(x: Tensor, *parameters: Tensor) -> Tensor:
        loc, scale, *shapes = scipy_parameters(*parameters)
        return family.normal_score((x - loc) / scale, *shapes)

    return QuantileTransform(quantile, valid, score)


# In the formulas below, p is Phi(u).


def _exponential(u: Tensor) -> Tensor:
    """-log(1 - p)."""
    return -sp.log_ndtr(-u)


def _exponential_score(x: Tensor) -> Tensor:
    """The inverse of `_exponential`: -log(x) is a standard Gumbel variable, which falls with x."""
    return -sp.gumbel_score(-finite_log(x))


def _cauchy(u: Tensor) -> Tensor:
    """tan(pi (p - 1/2)), as a sine over a cosine that is taken from the smaller tail."""
    return pt.sin(0.5 * np.pi * pt.erf(u / np.sqrt(2))) / pt.sin(np.pi * sp.ndtr(-pt.abs(u)))


def _half_cauchy(u: Tensor, scale: Tensor) -> Tensor:
    """scale * tan(pi p / 2)."""
    return scale * pt.sin(0.5 * np.pi * sp.ndtr(u)) / pt.sin(0.5 * np.pi * sp.ndtr(-u))


def _logistic(u: Tensor) -> Tensor:
    """log(p / (1 - p))."""
    return sp.log_ndtr(u) - sp.log_ndtr(-u)


def _two_sided_exponential(u: Tensor, left_mass: Tensor) -> Tensor:
    """log(p / left_mass) to the left of the peak, and log((1 - left_mass) / (1 - p)) after it."""
    left = sp.log_ndtr(u) - pt.log(left_mass)
    return pt.switch(left < 0, left, pt.log1p(-left_mass) - sp.log_ndtr(-u))


def _asymmetric_laplace(u: Tensor, b: Tensor, kappa: Tensor, mu: Tensor) -> Tensor:
    """Exponential tails about mu, of the scale kappa / b to the left and 1 / (kappa b) after it."""
    z = _two_sided_exponential(u, kappa * kappa / (1 + kappa * kappa))
    return mu + z * pt.switch(z < 0, kappa, 1 / kappa) / b


def _triangular(u: Tensor, lower: Tensor, mode: Tensor, upper: Tensor) -> Tensor:
    """lower + sqrt(p width (mode - lower)) up to the mode, and its mirror image after that."""
    width = upper - lower
    left = lower + pt.sqrt(width * (mode - lower)) * pt.exp(0.5 * sp.log_ndtr(u))
    right = upper - pt.sqrt(width * (upper - mode)) * pt.exp(0.5 * sp.log_ndtr(-u))
    return pt.switch(left < mode, left, right)


def _beta_odds(u: Tensor, a: Tensor | float, b: Tensor) -> Tensor:
    """x / (1 - x) for a Beta(a, b) variable x. The 1 - x is a Beta(b, a) quantile of its own."""
    return _BETA.quantile(u, a, b) / _BETA.quantile(-u, b, a)


def _half_student(u: Tensor, nu: Tensor, sigma: Tensor) -> Tensor:
    """For Student's t, t^2 / nu has the odds of a Beta(1/2, nu/2) variable."""
    return sigma * pt.sqrt(nu * _beta_odds(u, 0.5, 0.5 * nu))


def _skew_student(u: Tensor, a: Tensor, b: Tensor, mu: Tensor, sigma: Tensor) -> Tensor:
    """sqrt(a + b) (2 x - 1) / (2 sqrt(x (1 - x))) for a Beta(a, b) variable x, by its odds."""
    root_odds = pt.sqrt(_beta_odds(u, a, b))
    return mu + 0.5 * sigma * pt.sqrt(a + b) * (root_odds - 1 / root_odds)


def _von_mises(u: Tensor, mu: Tensor, kappa: Tensor) -> Tensor:
    """The angle about mu, wrapped into (-pi, pi) as PyMC has it."""
    angle = mu + pt.clip(_VON_MISES.quantile(u, kappa), -np.pi, np.pi)
    return angle - 2 * np.pi * pt.floor(angle / (2 * np.pi) + 0.5)


def _rice(u: Tensor, b: Tensor, sigma: Tensor) -> Tensor:
    """(x / sigma)^2 is a noncentral chi-squared variable with two degrees of freedom."""
    return sigma * pt.sqrt(_NONCENTRAL_CHI_SQUARED.quantile(u, 2.0, b * b))


def _truncated_exponential(u: Tensor, end: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
    """-log(1 - p (1 - exp(-end))): a standard exponential cut off at `end`, scaled and moved."""
    lower_half = -pt.log1p(sp.ndtr(u) * pt.expm1(-end))
    upper_half = -pt.log(sp.ndtr(-u) + sp.ndtr(u) * pt.exp(-end))
    return loc + scale * pt.switch(u < 0, lower_half, upper_half)


def _generalised_gamma(u: Tensor, alpha: Tensor, power: Tensor, scale: Tensor) -> Tensor:
    """(x / scale)^power is a gamma variable of the shape alpha / power."""
    return scale * TRANSFORMS["gamma"].quantile(u, alpha / power, 1.0) ** (1 / power)


_NORMAL = _location_scale(lambda u: u, lambda z: z)

TRANSFORMS: dict[str, QuantileTransform] = {
    # A location and a scale
    "normal": _NORMAL,
    "truncated_normal": truncated(_NORMAL),
    "gumbel": _location_scale(sp.gumbel_quantile, sp.gumbel_score),
    "halfnormal": _location_scale(sp.half_normal_quantile),
    "cauchy": _location_scale(_cauchy),
    "logistic": _location_scale(_logistic),
    "laplace": _location_scale(lambda u: _two_sided_exponential(u, sp.as_float(0.5))),
    "moyal": _location_scale(lambda u: -2 * pt.log(sp.half_normal_quantile(-u))),
    "shifted_exponential": _location_scale(_exponential, _exponential_score),
    # Other closed forms
    "lognormal": QuantileTransform(
        quantile=lambda u, mu, sigma: pt.exp(mu + sigma * u),
        valid=lambda mu, sigma: sigma >= 0,
        inverse=lambda x, mu, sigma: (finite_log(x) - mu) / sigma,
    ),
    "exponential": QuantileTransform(
        quantile=lambda u, scale: scale * _exponential(u),
        valid=_positive,
        inverse=lambda x, scale: _exponential_score(x / scale),
    ),
    "weibull": QuantileTransform(
        quantile=lambda u, shape, scale: scale * pt.exp(-sp.gumbel_quantile(-u) / shape),
        valid=_positive,
        inverse=lambda x, shape, scale: -sp.gumbel_score(-shape * finite_log(x / scale)),
    ),
    "frechet": QuantileTransform(
        quantile=lambda u, shape, scale: scale * pt.exp(sp.gumbel_quantile(u) / shape),
        valid=_positive,
        inverse=lambda x, shape, scale: sp.gumbel_score(shape * finite_log(x / scale)),
    ),
    "gev": QuantileTransform(
        quantile=lambda u, loc, scale, xi: loc + scale * gev_from_gumbel(sp.gumbel_quantile(u), xi),
        valid=lambda loc, scale, xi: scale >= 0,
    ),
    "hermite": QuantileTransform(
        quantile=lambda u, loc, scale, *cubic: loc + scale * hermite(u, *cubic),
        valid=lambda loc, scale, *cubic: scale >= 0,
    ),
    "uniform": QuantileTransform(
        quantile=lambda u, lower, upper: lower * sp.ndtr(-u) + upper * sp.ndtr(u),
        valid=lambda lower, upper: lower <= upper,
    ),
    "triangular": QuantileTransform(
        quantile=_triangular,
        valid=lambda lower, mode, upper: all_hold(lower <= mode, mode <= upper, lower < upper),
    ),
    "pareto": QuantileTransform(
        quantile=lambda u, alpha, lower: lower * pt.exp(_exponential(u) / alpha),
        valid=_positive,
    ),
    "kumaraswamy": QuantileTransform(
        quantile=lambda u, a, b: (-pt.expm1(-_exponential(u) / b)) ** (1 / a),
        valid=_positive,
    ),
    "halfcauchy": QuantileTransform(_half_cauchy, valid=_positive),
    "asymmetriclaplace": QuantileTransform(
        _asymmetric_laplace, valid=lambda b, kappa, mu: _positive(b, kappa)
    ),
    # Functions of a SciPy family
    "halfstudentt": QuantileTransform(_half_student, valid=_positive),
    "skewstudentt": QuantileTransform(
        _skew_student, valid=lambda a, b, mu, sigma: _positive(a, b, sigma)
    ),
    "vonmises": QuantileTransform(_von_mises, valid=lambda mu, kappa: kappa > 0),
    "rice": QuantileTransform(_rice, valid=lambda b, sigma: all_hold(b >= 0, sigma > 0)),
    # SciPy's families
    "gamma": _from_scipy(ScipyFamily("gamma"), lambda shape, scale: (0.0, scale, shape)),
    "invgamma": _from_scipy(ScipyFamily("invgamma"), lambda shape, scale: (0.0, scale, shape)),
    "beta": _from_scipy(_BETA, lambda a, b: (0.0, 1.0, a, b)),
    "scaled_beta": _from_scipy(
        _BETA,
        lambda a, b, lower, upper: (lower, upper - lower, a, b),
        valid=lambda a, b, lower, upper: _positive(a, b, upper - lower),
    ),
    "t": _from_scipy(
        ScipyFamily("t"),
        lambda nu, mu, sigma: (mu, sigma, nu),
        valid=lambda nu, mu, sigma: _positive(nu, sigma),
    ),
    "wald": _from_scipy(
        ScipyFamily("invgauss", has_inverse=False),
        lambda mu, lam, shift: (shift, lam, mu / lam),
        valid=lambda mu, lam, shift: _positive(mu, lam),
    ),
    "exgaussian": _from_scipy(
        ScipyFamily("exponnorm", has_inverse=False),
        lambda mu, sigma, nu: (mu, sigma, nu / sigma),
        valid=lambda mu, sigma, nu: _positive(sigma, nu),
    ),
    "skewnormal": _from_scipy(
        ScipyFamily("skewnorm", has_inverse=False, tails=skew_normal_tails),
        lambda mu, sigma, alpha: (mu, sigma, alpha),
        valid=lambda mu, sigma, alpha: sigma > 0,
    ),
}

# The families of `pt.random` that PyMC lacks, or has under the same name with other parameters.
PYTENSOR_TRANSFORMS: dict[str, QuantileTransform] = {
    "halfcauchy": shifted(TRANSFORMS["halfcauchy"]),
    "truncexpon": QuantileTransform(
        _truncated_exponential, valid=lambda end, loc, scale: _positive(end, scale)
    ),
    "gengamma": QuantileTransform(_generalised_gamma, valid=_positive),
}

# Those that are PyMC's family with its last parameter fixed: Weibull's scale, and Wald's shift.
PYTENSOR_LAST_PARAMETERS: dict[str, float] = {"weibull": 1.0, "wald": 0.0}
