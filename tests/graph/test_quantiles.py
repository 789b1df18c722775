"""The map to normal space, against PyMC's own densities integrated by quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import tvreliab as tv
from tvreliab.graph.build import problem_for
from tvreliab.graph.program import Program

INF = np.inf
GRID = np.linspace(1.0, 5.0, 5)

# name -> (declaration, lower bound, upper bound)
FAMILIES = {
    "AsymmetricLaplace": (lambda: pm.AsymmetricLaplace("x", kappa=1.5, mu=1, b=2), -INF, INF),
    "Beta": (lambda: pm.Beta("x", 2.5, 4), 0, 1),
    "Cauchy": (lambda: pm.Cauchy("x", 1, 2), -INF, INF),
    "ChiSquared": (lambda: pm.ChiSquared("x", 5), 0, INF),
    "ExGaussian": (lambda: pm.ExGaussian("x", mu=1, sigma=2, nu=3), -INF, INF),
    "Exponential": (lambda: pm.Exponential("x", 0.3), 0, INF),
    "Gamma": (lambda: pm.Gamma("x", 3.3, 0.7), 0, INF),
    "Gumbel": (lambda: pm.Gumbel("x", 3, 2), -INF, INF),
    "HalfCauchy": (lambda: pm.HalfCauchy("x", 2), 0, INF),
    "HalfNormal": (lambda: pm.HalfNormal("x", 2), 0, INF),
    "HalfStudentT": (lambda: pm.HalfStudentT("x", nu=5, sigma=2), 0, INF),
    "InverseGamma": (lambda: pm.InverseGamma("x", 4, 3), 0, INF),
    "Kumaraswamy": (lambda: pm.Kumaraswamy("x", 2, 5), 0, 1),
    "Laplace": (lambda: pm.Laplace("x", 1, 2), -INF, INF),
    "Logistic": (lambda: pm.Logistic("x", 1, 2), -INF, INF),
    "LogitNormal": (lambda: pm.LogitNormal("x", mu=0.3, sigma=0.5), 0, 1),
    "LogNormal": (lambda: pm.LogNormal("x", 1, 0.4), 0, INF),
    "Moyal": (lambda: pm.Moyal("x", 1, 2), -INF, INF),
    "Pareto": (lambda: pm.Pareto("x", 3, 2), 2, INF),
    "Rice": (lambda: pm.Rice("x", nu=3, sigma=2), 0, INF),
    "SkewNormal": (lambda: pm.SkewNormal("x", mu=1, sigma=2, alpha=1.5), -INF, INF),
    "SkewStudentT": (lambda: pm.SkewStudentT("x", a=4, b=6, mu=1, sigma=2), -INF, INF),
    "StudentT": (lambda: pm.StudentT("x", nu=5, mu=1, sigma=2), -INF, INF),
    "Triangular": (lambda: pm.Triangular("x", lower=0, c=1, upper=4), 0, 4),
    "TruncatedNormal": (lambda: pm.TruncatedNormal("x", 1, 2, lower=0.5), 0.5, INF),
    "Uniform": (lambda: pm.Uniform("x", 0, 3), 0, 3),
    "VonMises": (lambda: pm.VonMises("x", 0, 2), -np.pi, np.pi),
    "Wald": (lambda: pm.Wald("x", mu=2, lam=5), 0, INF),
    "Weibull": (lambda: pm.Weibull("x", 1.7, 9), 0, INF),
    "TruncatedGumbel": (lambda: pm.Truncated("x", pm.Gumbel.dist(3, 2), 1, None), 1, INF),
    "TruncatedGamma": (lambda: pm.Truncated("x", pm.Gamma.dist(3, 2), 1, 4), 1, 4),
    "TruncatedLogistic": (lambda: pm.Truncated("x", pm.Logistic.dist(3, 2), None, 4), -INF, 4),
    "NormalMixture": (
        lambda: pm.NormalMixture("x", w=[0.3, 0.7], mu=[0, 3], sigma=[1, 2]),
        -INF,
        INF,
    ),
    "Mixture": (
        lambda: pm.Mixture("x", [0.4, 0.6], [pm.Gamma.dist(3, 2), pm.LogNormal.dist(1, 0.3)]),
        0,
        INF,
    ),
    "Interpolated": (lambda: pm.Interpolated("x", GRID, np.array([1.0, 3, 2, 2, 1])), 1, 5),
    "tv.GEV": (lambda: tv.GEV("x", 3, 2, 0.2), -7, INF),
    "tv.Frechet": (lambda: tv.Frechet("x", mean=10, cov=0.3), 0, INF),
    "tv.Beta": (lambda: tv.Beta("x", mean=3, std=0.6, lower=0, upper=6), 0, 6),
    "tv.Exponential": (lambda: tv.Exponential("x", mean=5, std=2), 3, INF),
}

# PyMC's formulas for these cancel far out in the tails.
DENSITIES = {
    "SkewNormal": lambda x: [stats.skewnorm.logpdf(x, 1.5, 1, 2)],
    "SkewStudentT": lambda x: [jones_faddy((x - 1) / 2, 4, 6) - np.log(2)],
}


def jones_faddy(t, a, b):
    angle = np.arcsinh(t / np.sqrt(a + b))  # 1 + tanh(angle) = 2 expit(2 angle)
    kernel = (a + 0.5) * special.log_expit(2 * angle) + (b + 0.5) * special.log_expit(-2 * angle)
    return kernel + np.log(4) - special.betaln(a, b) - 0.5 * np.log(a + b)


def mapped(declare):
    with pm.Model() as model:
        x = declare()
    return x, problem_for(x, model)


def log_density(x):
    value = pt.dvector()
    logp = pm.pytensorf.rewrite_pregrad(pm.logp(x, value))
    return Program([value], [logp]).bind()


def log_tail(log_pdf, x, end, width):
    """The log of the mass between x and `end`, by the trapezoid rule on a log-like scale."""
    y = np.linspace(-40, 40, 80001)
    if np.isfinite(end):
        at = end + (x - end) * special.expit(y)
        jacobian = np.log(abs(x - end)) + special.log_expit(y) + special.log_expit(-y)
    else:
        at, jacobian = x + np.sign(end) * width * np.exp(y), np.log(width) + y
    terms = np.nan_to_num(log_pdf(at)[0] + jacobian, nan=-INF, posinf=-INF, neginf=-INF)
    return special.logsumexp(terms) + np.log(y[1] - y[0])


@pytest.mark.parametrize("family", FAMILIES)
def test_quantiles_leave_the_right_mass_in_each_tail(family):
    declare, lower, upper = FAMILIES[family]
    rv, problem = mapped(declare)
    u = np.array([-37, -20, -8.5, -3, -0.4, 0.3, 3, 8.5, 20, 37.0])
    x, gradient, _ = problem.gradient(u[:, None], 0.0, problem.all_on)
    log_pdf, checked = DENSITIES.get(family) or log_density(rv), 0
    assert np.all(np.diff(x) >= 0)
    for ui, xi, width in zip(u, x, gradient[:, 0], strict=True):
        end = lower if ui < 0 else upper
        if abs(xi - end) < 1e-8 * abs(end) < INF or not 1e-130 < abs(xi) < 1e130:
            continue  # floats cannot tell the quantile from the bound, or its square overflows
        expected = special.log_ndtr(-abs(ui))
        assert log_tail(log_pdf, xi, end, width) == pytest.approx(expected, abs=2e-6, rel=2e-7)
        log_derivative = stats.norm.logpdf(ui) - log_pdf(np.array([xi]))[0][0]
        assert np.log(width) == pytest.approx(log_derivative, abs=1e-5)
        checked += 1
    assert checked >= 4


@pytest.mark.parametrize(
    "declare",
    [
        lambda a: pm.Gamma("x", a, 0.7),
        lambda a: pm.Beta("x", a, 2),
        lambda a: pm.StudentT("x", nu=a, mu=1, sigma=2),
        lambda a: pm.TruncatedNormal("x", a, a, lower=1),
        lambda a: pm.NormalMixture("x", w=[0.3, 0.7], mu=pt.stack([a, 0.0]), sigma=[1, 2]),
        lambda a: tv.Weibull("x", mean=10, std=a),
        lambda a: tv.Frechet("x", mean=10, std=a),
        lambda a: tv.GEV("x", 1, 2, a / 20),
    ],
)
def test_derivatives_through_a_random_parameter_match_differences(declare):
    _, problem = mapped(lambda: declare(pm.LogNormal("a", 1.2, 0.2)))
    u, on = np.array([[0.5, 2.5], [-1.0, -1.5]]), problem.all_on
    steps = 1e-4 * np.eye(2)
    gradient = np.array([problem.g(u + h, 0, on) - problem.g(u - h, 0, on) for h in steps]).T / 2e-4
    np.testing.assert_allclose(problem.gradient(u, 0, on).du, gradient, rtol=1e-5)
    gradient_changes = [
        problem.gradient(u + h, 0, on).du - problem.gradient(u - h, 0, on).du for h in 10 * steps
    ]
    hessian = problem.hessian(u, 0, on, 0, np.eye(2))
    np.testing.assert_allclose(hessian, np.stack(gradient_changes, 1) / 2e-3, rtol=1e-3, atol=1e-5)


def test_a_censored_variable_sits_on_its_bound():
    _, problem = mapped(lambda: pm.Censored("x", pm.Normal.dist(1, 2), 0, None))
    assert problem.g(np.array([[-3.0], [1.0]]), 0, problem.all_on) == pytest.approx([0, 3])


def test_a_family_with_only_a_log_cdf_is_inverted():
    def logcdf(x, loc, scale):
        return pm.distributions.dist_math.check_parameters(-pt.exp((loc - x) / scale), scale > 0)

    _, problem = mapped(lambda: pm.CustomDist("x", 3.0, 2.0, logcdf=logcdf))
    u, oracle = np.array([-30.0, 0.5, 30.0]), stats.gumbel_r(3, 2)
    x, gradient, _ = problem.gradient(u[:, None], 0, problem.all_on)
    np.testing.assert_allclose(x, 3 - 2 * np.log(-stats.norm.logcdf(u)))
    np.testing.assert_allclose(gradient[:, 0], stats.norm.pdf(u) / oracle.pdf(x), rtol=1e-6)


def test_a_custom_dist_is_followed_into_its_definition():
    def shifted(shift, size):
        return shift + pm.Weibull.dist(2, 3, size=size)

    _, problem = mapped(lambda: pm.CustomDist("x", 4.0, dist=shifted))
    expected = stats.weibull_min(2, 4, 3).isf(stats.norm.sf(9))
    assert problem.g(np.array([[9.0]]), 0, problem.all_on) == pytest.approx([expected])
