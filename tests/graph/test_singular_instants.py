"""A limit state that is NaN at one instant takes its limit there."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import tvreliab as tv
from tests.support import assert_agrees, model_of, normal_grid, quietly

CRITICAL = stats.norm(0.9, 0.15)


def chloride(erf, diffusion, age):
    """At a depth of 50 mm, with a diffusion coefficient that falls as the concrete ages."""
    return 2 * (1 - erf(50 / (2 * (diffusion * age * (0.0767 / age) ** 0.4) ** 0.5)))


def corrosion(start):
    def margin():
        diffusion = pm.LogNormal("diffusion", np.log(100), 0.3)
        content = pm.Deterministic("content", chloride(pt.erf, diffusion, tv.time() - start))
        return pm.Normal("critical", 0.9, 0.15) - content

    return model_of(margin)


def corroded_by(age):
    z, weights = normal_grid()
    return weights @ CRITICAL.cdf(chloride(special.erf, 100 * np.exp(0.3 * z), age))


@pytest.mark.parametrize("start", [0, 2025])
def test_a_chloride_profile_from_its_first_day(start):
    model, period = corrosion(start), (start, start + 50)
    assert_agrees(tv.failure_probability(model, period, seed=1), corroded_by(50))
    first = tv.form(model, at=start)
    assert first.beta == pytest.approx(6)
    assert first.sensitivities["critical.mean"] == pytest.approx(1 / 0.15)
    drawn = tv.simulate(model, period, 3, points=5, seed=1)
    assert drawn["content"].values[:, 0] == pytest.approx(0)
    assert drawn["failure_time"].isnull().all()


# name -> a function of time that is NaN at 0, with the limit 1
SINGULAR = {
    "sine": lambda t: pt.sin(t) / t,
    "cancelling": lambda t: (1 - pt.exp(-0.02 * t)) / (0.02 * t),
    "cancelling twice": lambda t: 2 * (1 - pt.cos(t)) / t**2,
    "logarithm": lambda t: 1 + t * pt.log(t),
    "slow": lambda t: 1 + t * t**-0.8,
    "from the left only": lambda t: pt.sqrt(-t) / pt.sqrt(-t),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_the_limit_is_found_where_rounding_hides_it(name):
    model = model_of(lambda: pm.Normal("r", 4, 1) - SINGULAR[name](tv.time()))
    assert tv.form(model, at=0).beta == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("instant", [0, 5])
def test_a_singular_instant_is_no_failure_of_a_history(instant):
    def margin():
        t = tv.time() - instant
        return 18 * t / t - tv.FerryBorges("s", pm.Gumbel.dist(10, 1), interval=1)

    model = model_of(margin)
    assert_agrees(tv.failure_probability(model, 10, seed=1), -np.expm1(-10 * np.exp(-8)))
    plain = tv.failure_probability(model, at=instant, method="monte-carlo", rtol=0.1, seed=1)
    assert_agrees(plain, np.exp(-8))


def test_a_distribution_whose_parameter_is_singular():
    def margin():
        return pm.Normal("r", 4 * pt.sin(tv.time()) / tv.time(), 1) - 1

    result = quietly(tv.form, model_of(margin), at=0)
    assert result.beta == pytest.approx(3)
    assert result.design_point["r"] == pytest.approx(1)


def test_a_gamma_variable_may_start_with_no_shape():
    model = model_of(lambda: 45 - pm.Gamma("depth", 0.2 * tv.time(), 0.5))
    result = quietly(tv.failure_probability, model, 50, seed=1)
    assert_agrees(result, stats.gamma.sf(45, 10, scale=2))


@pytest.mark.parametrize(
    "undefined",
    [lambda t: pt.sqrt(t - 1e-3), lambda t: pt.sin(1 / t), lambda t: pt.log(30 - t)],
    ids=["for a while", "with no limit", "later"],
)
def test_what_is_really_undefined_is_refused(undefined):
    model = model_of(lambda: pm.Normal("r", 9, 1) - undefined(tv.time()))
    with pytest.raises(tv.ModelError, match="is NaN with every variable at its median"):
        tv.failure_probability(model, 50, seed=1)
