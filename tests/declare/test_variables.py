"""The families that are given by their moments, and the distributions added to PyMC."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import tvreliab as tv
from tests.support import model_of, normal_grid
from tvreliab.graph.build import problem_for

FRECHET = stats.invweibull(5, 0, 3)
FAMILIES = [
    tv.Normal,
    tv.LogNormal,
    tv.Gumbel,
    tv.Gamma,
    tv.Weibull,
    tv.Frechet,
    tv.Uniform,
    tv.Exponential,
]


def values_at(u, x, model):
    problem = problem_for(x, model)
    return problem.g(np.reshape(u, (len(u), -1)), 0.0, problem.all_on)


@given(st.sampled_from(FAMILIES), st.floats(-6, 9), st.floats(0.002, 1.5), st.booleans())
def test_a_variable_has_the_moments_it_was_given(family, exponent, cov, as_data):
    mean = 10.0**exponent
    with pm.Model() as model:
        x = family("x", mean=mean, cov=pm.Data("cov", cov) if as_data else cov)
    z, weights = normal_grid(4001, 36)
    values = values_at(z, x, model)
    assert weights @ values == pytest.approx(mean, rel=1e-7)
    assert np.sqrt(weights @ (values - mean) ** 2) == pytest.approx(cov * mean, rel=1e-6)


@pytest.mark.parametrize(
    ("dist", "oracle"),
    [
        (lambda: tv.GEV.dist(3, 2, 0.2), stats.genextreme(-0.2, 3, 2)),
        (lambda: tv.GEV.dist(3, 2, -0.3), stats.genextreme(0.3, 3, 2)),
        (lambda: tv.GEV.dist(3, 2, 0), stats.gumbel_r(3, 2)),
        (lambda: tv.Beta.dist(mean=4, std=1, lower=2, upper=7), stats.beta(2, 3, 2, 5)),
        (lambda: tv.Exponential.dist(mean=5), stats.expon(0, 5)),
        (lambda: tv.Exponential.dist(mean=5, std=2), stats.expon(3, 2)),
        (lambda: tv.Frechet.dist(FRECHET.mean(), FRECHET.std()), FRECHET),
    ],
)
def test_the_added_families_work_as_pymc_distributions(dist, oracle):
    x = np.append(oracle.ppf([0.01, 0.4, 0.999]), [-50.0, 50.0])
    np.testing.assert_allclose(pm.logp(dist(), x).eval(), oracle.logpdf(x), rtol=1e-8)
    np.testing.assert_allclose(np.exp(pm.logcdf(dist(), x).eval()), oracle.cdf(x), rtol=1e-8)
    draws = pm.draw(pm.distributions.shape_utils.change_dist_size(dist(), 2000), random_seed=1)
    assert stats.kstest(draws, oracle.cdf).pvalue > 0.001


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pymc_can_differentiate_a_likelihood_in_a_weibulls_moments():
    data = np.array([9.0, 10.5, 11.0])

    def expected(mean):
        shape = optimize.brentq(
            lambda k: stats.weibull_min.std(k) / stats.weibull_min.mean(k) - 1 / mean, 2, 50
        )
        return stats.weibull_min(shape, 0, mean / special.gamma(1 + 1 / shape)).logpdf(data).sum()

    with pm.Model() as model:
        tv.Weibull("y", mean=pm.Flat("mean"), std=1, observed=data)
    gradient = model.compile_dlogp()({"mean": np.array(10.0)})
    assert gradient == pytest.approx([(expected(10.001) - expected(9.999)) / 0.002], rel=1e-5)


def test_cov_is_relative_to_the_size_of_a_negative_mean():
    with pm.Model() as model:
        x = tv.Normal("x", mean=-10, cov=0.2)
    assert values_at([1.0], x, model) == pytest.approx([-8])


def test_vectors_take_shape_dims_and_array_moments():
    with pm.Model(coords={"bar": ["a", "b", "c"]}) as model:
        area = tv.LogNormal("area", mean=[1.0, 2.0, 3.0], cov=0.1, dims="bar")
        load = tv.Weibull("load", mean=5, std=1, shape=(2, 3))
    assert model.named_vars_to_dims["area"] == ("bar",)
    total = tv.expectation((area * load).sum(), model, "importance", rtol=0.002, seed=1)
    assert total.value == pytest.approx(60, rel=0.007)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tv.Normal("x", 1, -2), "'x': std must be zero or positive, but is -2"),
        (lambda: tv.Gumbel("x", 1, cov=-0.1), "'x': cov must be zero or positive"),
        (lambda: tv.Gamma("x", 1, pm.Data("s", -1.0)), "'x': std must be zero or positive"),
        (lambda: tv.LogNormal("x", -1, 2), "'x': mean must be positive"),
        (lambda: tv.Normal("x", 1), "exactly one of std and cov"),
        (lambda: tv.Normal("x", 1, 1, cov=1), "exactly one of std and cov"),
        (lambda: tv.Normal("x", 0, cov=0.1), "non-zero when cov is given"),
        (lambda: tv.Normal("x", np.nan, 1), "mean must be finite"),
        (lambda: tv.Normal("x", "12", 1), "mean must be a number"),
        (lambda: tv.LogNormal("x", mu=1, sigma=1), "takes mean, and std or cov"),
        (lambda: tv.Normal(10, 1), "must be its name"),
        (lambda: tv.Beta("x", 0.5, 0.6), "std must be positive"),
        (lambda: tv.Beta("x", 3, 0.1), "upper - mean must be positive"),
        (lambda: tv.GEV("x", 0, -1, 0.1), "scale must be positive"),
        (lambda: [tv.Normal("x", 1, 1), tv.Normal("x", 1, 1)], "already has a variable"),
    ],
)
def test_bad_parameters_are_refused_by_name(declare, message):
    with pm.Model(), pytest.raises(tv.ModelError, match=message):
        declare()


def test_a_variable_needs_a_model():
    with pytest.raises(tv.ModelError, match="inside a `with pm"):
        tv.Normal("x", 1, 1)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_spread_made_negative_later_is_refused(family):
    model = model_of(lambda: 20 - family("x", 10, pm.Data("s", 1.0)))
    pm.set_data({"s": -1.0}, model=model)
    with pytest.raises(tv.ModelError, match="'x' has invalid parameters"):
        tv.form(model)
