"""Every continuous family of `pt.random` works inside a `CustomDist`, or is refused clearly."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.tensor.random.op import RandomVariable
from scipy import stats

import tvreliab as tv
from tests.support import model_of
from tvreliab.figures.inventory import inventory
from tvreliab.graph.build import problem_for

# name in pt.random -> (its parameters, the same distribution in SciPy)
FAMILIES = {
    "beta": ((2, 3), stats.beta(2, 3)),
    "cauchy": ((1, 2), stats.cauchy(1, 2)),
    "chisquare": ((4,), stats.chi2(4)),
    "exponential": ((3,), stats.expon(scale=3)),
    "gengamma": ((3, 1.5, 2), stats.gengamma(2, 1.5, scale=2)),
    "gumbel": ((1, 2), stats.gumbel_r(1, 2)),
    "halfcauchy": ((1, 2), stats.halfcauchy(1, 2)),
    "halfnormal": ((1, 2), stats.halfnorm(1, 2)),
    "invgamma": ((3, 2), stats.invgamma(3, scale=2)),
    "laplace": ((1, 2), stats.laplace(1, 2)),
    "logistic": ((1, 2), stats.logistic(1, 2)),
    "lognormal": ((1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "normal": ((1, 2), stats.norm(1, 2)),
    "pareto": ((3, 2), stats.pareto(3, scale=2)),
    "t": ((4, 1, 2), stats.t(4, 1, 2)),
    "triangular": ((1, 2, 5), stats.triang(0.25, 1, 4)),
    "truncexpon": ((3, 1, 2), stats.truncexpon(3, 1, 2)),
    "uniform": ((1, 4), stats.uniform(1, 3)),
    "vonmises": ((0, 2), stats.vonmises(2)),
    "wald": ((2, 3), stats.invgauss(2 / 3, scale=3)),
    "weibull": ((2.5,), stats.weibull_min(2.5)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_has_scipys_quantiles(name):
    parameters, expected = FAMILIES[name]

    def dist(*given):
        return getattr(pt.random, name)(*given[:-1], size=given[-1])

    with pm.Model() as model:
        problem = problem_for(pm.CustomDist("x", *map(float, parameters), dist=dist), model)
    u = np.linspace(-4, 4, 9)
    quantiles = problem.g(u[:, None], 0.0, problem.all_on)
    assert quantiles == pytest.approx(expected.ppf(stats.norm.cdf(u)), rel=1e-6, abs=1e-9)


def test_a_standard_weibull_serves_as_a_variable_and_as_a_load():
    def strength(shape, size):
        return 100 * pt.random.weibull(shape, size=size)

    model = model_of(lambda: pm.CustomDist("r", 10.0, dist=strength) - 50)
    assert tv.form(model).pf == pytest.approx(-np.expm1(-(0.5**10)))
    model = model_of(lambda: 3 - tv.RectangularWave("s", pt.random.weibull(2.0), rate=1))
    assert tv.form(model, at=0).pf == pytest.approx(np.exp(-9))
    assert inventory(model).variables


def test_a_family_with_no_map_is_refused():
    def dist(weights, size):
        return pt.random.dirichlet(weights, size=size)

    model = model_of(lambda: pm.CustomDist("x", [1.0, 2.0], dist=dist, signature="(n)->(n)")[0])
    with pytest.raises(tv.ModelError, match="'x' uses the Dirichlet"):
        tv.form(model)


def test_a_foreign_family_is_not_taken_for_its_namesake():
    class GammaByRate(RandomVariable):
        name, signature, dtype = "gamma", "(),()->()", "floatX"

    model = model_of(lambda: 9 - pm.modelcontext(None).register_rv(GammaByRate()(2.0, 3.0), "x"))
    with pytest.raises(tv.ModelError, match="'x' uses the GammaByRate"):
        tv.form(model)
