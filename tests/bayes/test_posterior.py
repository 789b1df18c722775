"""The posterior's far tail, against conjugate results and quadrature."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymc.distributions.transforms import sum_to_1
from scipy import stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import updating as cases
from tests.problems.updating import on_grid, wave_fails
from tests.support import assert_agrees, gumbel, lognormal, quietly, warned


@pytest.fixture(scope="module")
def measured():
    mu, sigma, weights = cases.measured_load_grid()
    return cases.measured_load(), norm.sf(105, mu, sigma), weights, sigma


@pytest.mark.parametrize("method", ["auto", "outcrossing"])
@pytest.mark.parametrize("name", cases.CASES)
def test_reference_cases(name, method):
    build, options, expected = cases.CASES[name]
    assert_agrees(tv.failure_probability(build(), 50, method=method, seed=1, **options), expected)


def test_every_method_over_a_period_uses_the_exact_posterior(measured):
    model, exceedance, weights, _ = measured
    assert tv.failure_probability(model, 50, method="laplace").pf == pytest.approx(cases.B1, 0.05)
    rate = np.sum(weights * exceedance * (1 - exceedance))
    bound = tv.failure_probability(model, 50, method="upper-bound", seed=1)
    assert_agrees(bound, np.sum(weights * exceedance) + 50 * rate)
    assert tv.outcrossing_rate(model) == pytest.approx(rate, rel=0.02)
    assert tv.outcrossing_rate(model, method="sorm") == pytest.approx(rate, rel=0.06)
    assert tv.expected_crossings(model, 50) == pytest.approx(50 * rate, rel=0.02)


@pytest.mark.parametrize("method", ["auto", "importance", "subset", "monte-carlo"])
def test_every_sampler_at_an_instant_uses_the_exact_posterior(method):
    mu, sigma, weights = cases.measured_load_grid()
    model = cases.measured_load(resistance=70.0)
    result = tv.failure_probability(model, at=0, method=method, seed=2, rtol=0.04)
    assert_agrees(result, np.sum(weights * norm.sf(70, mu, sigma)))


def test_plain_histories_and_simulate_use_the_posterior():
    mu, sigma, weights = cases.measured_load_grid()
    model = cases.measured_load(resistance=68.0)
    result = tv.failure_probability(model, 5, method="monte-carlo", seed=1)
    assert_agrees(result, np.sum(weights * wave_fails(norm.sf(68, mu, sigma), 5)))
    drawn = tv.simulate(model, 1, draws=2000, points=2, seed=1).sigma
    assert drawn.mean() == pytest.approx(np.sum(weights * sigma), rel=0.02)
    assert tv.simulate(model, 1, draws=500, points=2, seed=1, posterior="prior").mu.std() > 15


def test_form_and_sorm_see_the_tail_that_no_draw_reaches(measured):
    model, exceedance, weights, _ = measured
    expected = np.sum(weights * exceedance)
    assert tv.sorm(model, at=0).pf == pytest.approx(expected, rel=0.04)
    result = quietly(tv.form, model, at=0)
    assert result.beta == pytest.approx(norm.isf(expected), abs=0.05)
    assert result.design_point["load"] == pytest.approx(105)
    assert result.design_point["log_sigma"] > result.posterior.posterior["log_sigma"].max()
    assert "mu.mean" not in result.sensitivities
    pm.set_data({"resistance": 105.5}, model=model)
    moved = quietly(tv.form, model, at=0).beta
    pm.set_data({"resistance": 105.0}, model=model)
    assert result.sensitivities["resistance"] == pytest.approx(2 * (moved - result.beta), rel=0.05)


@pytest.mark.parametrize("method", ["laplace", "importance"])
def test_expectation_is_under_the_posterior(measured, method):
    model, _, weights, sigma = measured
    result = tv.expectation(model["sigma"] ** 6, model, method, seed=1)
    assert result.value == pytest.approx(np.sum(weights * sigma**6), rel=0.04)
    prior = tv.expectation(model["sigma"], model, method, seed=1, posterior="prior")
    assert prior.value == pytest.approx(6 * np.exp(0.125), rel=0.02)
    assert (result.data, prior.data, prior.posterior) == (("y",), (), None)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 5, 30]), st.sampled_from([0.01, 0.5]))
def test_form_is_exact_for_a_linear_gaussian_model(seed, size, noise):
    rng = np.random.default_rng(seed)
    design, effect = rng.normal(size=(4, size)), rng.normal(size=size)
    data = design @ rng.normal(size=size) + noise * rng.normal(size=4)
    covariance = np.linalg.inv(np.eye(size) + design.T @ design / noise**2)
    mean = effect @ covariance @ design.T @ data / noise**2
    with pm.Model():
        x = pm.Normal("x", shape=size)
        pm.Normal("y", design @ x, noise, observed=data)
        tv.limit_state("g", mean + 6 * np.sqrt(effect @ covariance @ effect) - x @ effect)
        assert tv.form().beta == pytest.approx(6, abs=2e-3)


def _pair():
    return tv.LogNormal("a", 100, 20), tv.LogNormal("b", 100, 30)


def _pair_grid():
    ua, ub, weights = on_grid(lambda a, b: -0.5 * (a * a + b * b), (-7, 7, 2001), (-7, 7, 2003))
    a, b = lognormal(100, 20).ppf(norm.cdf(ua[:, :1])), lognormal(100, 30).ppf(norm.cdf(ub[:1]))
    return a, a + b, weights


def curved_wall(declare=lambda margin: tv.evidence("seen", margin)):
    a, b = _pair()
    declare(a + b - 190)
    _, total, weights = _pair_grid()
    weights = weights * (total > 190)
    return a + b - tv.Normal("s", 150, 8), np.sum(weights * norm.sf(total, 150, 8)) / weights.sum()


def hidden_wall():
    return curved_wall(lambda margin: pm.Potential("seen", pt.log(pt.sign(margin) + 1)))


def between_two_walls():
    a, b = _pair()
    pm.Potential("seen", pt.switch((a + b >= 190) & (a + b < 195), 0, -np.inf))
    a_grid, total, weights = _pair_grid()
    weights = weights * (total > 190) * (total < 195)
    return a - tv.Normal("s", 30, 4), np.sum(weights * norm.sf(a_grid, 30, 4)) / weights.sum()


def members_with_a_common_factor():
    common, own = tv.Normal("common", 0, 15), tv.Normal("own", 200, 25, shape=8)
    tv.evidence("proved", own + common - 170)

    def log_density(f, x):
        return norm.logpdf(f, 0, 15) + norm.logpdf(x, 200 + f, 25) + 7 * norm.logsf(-30 - f, 0, 25)

    _, x, weights = on_grid(log_density, (-80, 80, 161), (170.05, 400.05, 2301))
    return own[0] + common - tv.Normal("s", 120, 12), np.sum(weights * norm.sf(x, 120, 12))


def curved_ridge():
    a, b = pm.Normal("a"), pm.Normal("b")
    pm.Normal("y", b - a * a, 0.05, observed=-1.0)
    x, weights = on_grid(
        lambda a: norm.logpdf(a) + norm.logpdf(a * a - 1, 0, np.hypot(1, 0.05)), (-6, 6, 120_000)
    )
    return 2.8 - a, weights[x > 2.8].sum()


def two_modes():
    a, b = pm.Normal("a", 0.3), pm.Normal("b")
    pm.Normal("y", (a + 0.3 * b) ** 2, 0.1, observed=2.0)
    x, _, weights = on_grid(
        lambda a, b: norm.logpdf(a, 0.3) + norm.logpdf(b) + norm.logpdf(2, (a + 0.3 * b) ** 2, 0.1),
        (-3.999, 3.999, 4000),
        (-8, 8, 801),
    )
    return a + 2.6, weights[x < -2.6].sum()


def two_narrow_modes_of_one_variable():
    a = pm.Normal("a", 0.3)
    pm.Normal("y", a**2, 0.01, observed=4.0)
    x, weights = on_grid(lambda a: norm.logpdf(a, 0.3) + norm.logpdf(4, a**2, 0.01), (-4, 4, 80001))
    return a + 5 + pm.Normal("b"), weights @ norm.cdf(-x - 5)


def batches():
    rng = np.random.default_rng(0)
    data = rng.normal(40, 3, (12, 1)) + rng.normal(size=(12, 6))
    mu, tau = pm.Normal("mu", 40, 10), pm.HalfNormal("tau", 5)
    pm.Normal("y", pm.Normal("batch", mu, tau, shape=12)[:, None], 1, observed=data)

    def log_density(mu, tau):
        means = sum(norm.logpdf(x, mu, np.hypot(tau, 6**-0.5)) for x in data.mean(axis=1))
        return norm.logpdf(mu, 40, 10) + norm.logpdf(tau, 0, 5) + means

    m, s, weights = on_grid(log_density, (20, 60, 301), (0.01, 20, 401))
    return pm.Normal("new", mu, tau) - 20, np.sum(weights * norm.cdf(20, m, s))


def bounds_of_a_uniform():
    high, low = pm.Gamma("high", 2, 0.02), pm.Normal("low", 0, 5)
    pm.Uniform("y", low, high, observed=cases.SAMPLE - 40)
    x, _, weights = on_grid(
        lambda h, x: stats.gamma.logpdf(h, 2, scale=50) + norm.logpdf(x, 0, 5) - 12 * np.log(h - x),
        (20.325, 200.325, 3601),
        (-25.325, 3.675, 581),
    )
    return 60 - high, weights[x > 60].sum()


def vague_priors():
    data = np.random.default_rng(0).normal(50, 6, 300)
    mu, sigma = pm.Normal("mu", 0, 1e5), pm.LogNormal("sigma", 0, 10)
    pm.Normal("y", mu, sigma, observed=data)
    score = (85 - data.mean()) / data.std(ddof=1) / np.sqrt(1 + 1 / 300)
    return 85 - pm.Normal("x", mu, sigma), stats.t.sf(score, 299)


def counts_and_a_soft_potential():
    rate = pm.Gamma("rate", 2, 1)
    pm.Poisson("count", 4 * rate, observed=[3, 5])
    pm.Potential("more", pm.logp(pm.Exponential.dist(rate), 2.0))
    return 4 - rate, stats.gamma.sf(4, 2 + 8 + 1, scale=1 / (1 + 8 + 2))


def censored_and_missing_values():
    mu = pm.Normal("mu", 10, 3)
    pm.Censored("y", pm.Normal.dist(mu, 2), lower=None, upper=11, observed=[9.0, 11, 11, 10.5])
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("z", mu, 4, observed=np.array([12.0, np.nan]))

    def log_density(m):
        seen = norm.logpdf(9, m, 2) + norm.logpdf(10.5, m, 2) + norm.logpdf(12, m, 4)
        return norm.logpdf(m, 10, 3) + seen + 2 * norm.logsf(11, m, 2)

    x, weights = on_grid(log_density, (0.0005, 30.0005, 30001))
    return mu - 6, weights[x < 6].sum()


def an_inspected_variable_whose_law_moves():
    depth = pm.Normal("depth", 0.1 * tv.time(), 1 + 0.1 * tv.time())  # keeps its quantile
    pm.Normal("y", tv.at(depth, [10, 20]), 1, observed=[2.0, 5.0])
    precision = 1 + 2**2 + 3**2
    mean = (2 * (2 - 1) + 3 * (5 - 2)) / precision
    return 12 - tv.at(depth, 30), norm.sf(9 / 4, mean, precision**-0.5)


@pytest.mark.parametrize(
    "build",
    [
        curved_wall,
        hidden_wall,
        between_two_walls,
        members_with_a_common_factor,
        curved_ridge,
        two_modes,
        two_narrow_modes_of_one_variable,
        batches,
        bounds_of_a_uniform,
        vague_priors,
        counts_and_a_soft_potential,
        censored_and_missing_values,
        an_inspected_variable_whose_law_moves,
    ],
)
def test_awkward_posteriors(build):
    with pm.Model():
        g, expected = build()
        tv.limit_state("g", g)
        assert_agrees(tv.failure_probability(seed=3), expected, margin=0.02)


@pytest.mark.parametrize(
    "how",
    [
        lambda m: pm.Potential("proof", pm.math.switch(m > 0, 0, -np.inf)),
        lambda m: pm.Potential("proof", pm.math.switch(m <= 0, -np.inf, 0)),
        lambda m: pm.Potential("proof", pm.math.log(m > 0)),
        lambda m: pm.Potential("proof", pm.math.switch(m > 0, 0, -1e9)),
        lambda m: pm.Bernoulli("proof", logit_p=50 * m, observed=1),
    ],
)
def test_a_proof_load_in_any_spelling(how):
    result = tv.failure_probability(cases.existing_member(170, how), 50, seed=1)
    assert_agrees(result, cases.B2_PROVED)
    assert result.data == ("proof",)


def test_the_posterior_is_there_for_arviz_and_follows_the_seed(measured):
    model, _, weights, sigma = measured
    result, again = (tv.failure_probability(model, 50, seed=5) for _ in range(2))
    table = az.summary(result.posterior, round_to="none")
    assert table.loc["sigma", "mean"] == pytest.approx(np.sum(weights * sigma), rel=0.02)
    assert table["r_hat"].max() < 1.01 and table["ess_bulk"].min() > 2000
    fresh = tv.failure_probability(cases.measured_load(), 50, seed=5)
    assert result.pf == again.pf == fresh.pf
    assert np.array_equal(result.posterior.posterior["mu"], fresh.posterior.posterior["mu"])
    assert "posterior" not in result.to_dict() and result.to_dict()["data"] == ["y"]


def test_new_data_are_never_served_from_the_cache():
    model = cases.measured_load()
    tv.failure_probability(model, 50, seed=1)
    for data in (cases.SAMPLE + 4, cases.SAMPLE[:5]):
        pm.set_data({"data": data}, model=model)
        mu, sigma, weights = cases.measured_load_grid(data)
        expected = np.sum(weights * wave_fails(norm.sf(105, mu, sigma), 50))
        assert_agrees(tv.failure_probability(model, 50, seed=1), expected)
    model = cases.existing_member()
    tv.failure_probability(model, 50, seed=1)
    with model:
        tv.evidence("proof", model["strength"] - 170)
    assert_agrees(tv.failure_probability(model, 50, seed=1), cases.B2_PROVED)


def test_given_conditions_the_posterior():
    with pm.Model():
        a, b = pm.Normal("a", 100, 10), pm.Normal("b", 100, 10)
        pm.Normal("sum", a + b, 10, observed=220.0)
        tv.limit_state("g", a - tv.RectangularWave("s", tv.Gumbel.dist(50, 6), rate=2))
        rate = tv.outcrossing_rate(given={"b": 90})
    x, weights = on_grid(lambda a: norm.logpdf(a, 115, 50**0.5), (50, 180, 1001))
    exceedance = gumbel(50, 6).sf(x)
    assert rate == pytest.approx(2 * weights @ (exceedance * (1 - exceedance)), rel=0.02)


def test_data_in_other_units_than_the_prior_are_pointed_out():
    with pm.Model():
        strength = tv.Normal("strength", 30, 3)
        pm.Normal("cores", strength, 1, observed=[310.0, 290.0])
        tv.limit_state("g", strength - tv.Normal("load", 280, 3))
        assert warned(quietly(tv.failure_probability, seed=1), "contradict the prior of 'strength'")


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda x, s: tv.evidence("e", -(x**2) - 1), "'e' are impossible"),
        (lambda x, s: tv.evidence("e", -(x**2) - pm.HalfNormal("z")), "'e' are impossible"),
        (lambda x, s: pm.Potential("p", pt.constant(-np.inf)), "'p' are impossible"),
        (lambda x, s: tv.evidence("e", x - tv.time()), r"depend on time.*tv\.at"),
        (lambda x, s: pm.Normal("y", s, 1, observed=3.0), "depend on a process"),
        (lambda x, s: tv.evidence("e", x - tv.at(s, 3)), "cannot hold the process"),
        (lambda x, s: tv.evidence("e", x > 3), "not a comparison"),
        (lambda x, s: pm.Normal("y", pm.Flat("f"), observed=1.0), "'f' uses the Flat"),
        (
            lambda x, s: pm.Normal(
                "y", pm.Normal("z", shape=2, transform=sum_to_1), observed=[1, 2]
            ),
            "'z' has the transform SumTo1",
        ),
        (lambda x, s: tv.limit_state("h", pm.Normal("y", x, observed=1.0)), "observed variable"),
        (
            lambda x, s: pm.Normal("y", pm.Normal("z", shape=401).sum(), observed=1.0),
            "limit is 400",
        ),
    ],
)
def test_data_that_cannot_be_used_are_refused(declare, message):
    with pm.Model(), pytest.raises(tv.ModelError, match=message):
        x, s = pm.Normal("x", 5), tv.RectangularWave("s", pm.Normal.dist(), rate=1)
        tv.limit_state("g", x - s)
        declare(x, s)
        tv.failure_probability(period=1)
