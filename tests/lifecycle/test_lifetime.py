import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytensor.tensor.random.op import RandomVariable
from scipy import integrate, stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import papers
from tests.problems.lifetime import LIFETIME
from tests.support import gumbel, lognormal, model_of, normal_grid, quietly, warned


@pytest.mark.parametrize("case", papers.DECAYING)
def test_appendix_d(case):
    life, (transform, mean, std, density, mode) = (
        tv.lifetime(papers.decaying(*case)),
        papers.DECAYING[case],
    )
    found = life.laplace(0.05), life.mean, life.std, life.pdf(mode), 1 / life.failure_rate
    assert found == pytest.approx((transform, mean, std, density, mean), rel=0.005)
    t = np.linspace(400, 600, 201)
    densities = quietly(life.pdf, t)  # the far tail, where few survive, may be uncertain
    assert t[densities.argmax()] == pytest.approx(mode, abs=5)


@pytest.mark.parametrize("name", papers.TRANSFORMS)
def test_table_a1(name):
    dist, expected = papers.TRANSFORMS[name]
    life = tv.lifetime(dist())
    assert (life.laplace(0.3), life.method) == (pytest.approx(expected, rel=1e-8), "closed form")


@pytest.mark.parametrize(
    ("dist", "exact"),
    [
        (pm.Exponential.dist(0.4), stats.expon(scale=2.5)),
        (tv.Exponential.dist(5, 2), stats.expon(3, 2)),
        (pm.Uniform.dist(1, 4), stats.uniform(1, 3)),
        (pm.Gamma.dist(3, 0.5), stats.gamma(3, scale=2)),
        (pm.Wald.dist(mu=4, lam=6), stats.invgauss(4 / 6, scale=6)),
        (pm.Normal.dist(3, 2), stats.truncnorm(-1.5, np.inf, 3, 2)),
        (pm.Weibull.dist(1.5, 4), stats.weibull_min(1.5, scale=4)),
        (tv.LogNormal.dist(5, 4), lognormal(5, 4)),
        (stats.fisk(4, scale=3), stats.fisk(4, scale=3)),
    ],
)
def test_a_distribution_s_lifetime_matches_scipy(dist, exact):
    life, t = tv.lifetime(dist), np.array([-1, 0.5, 3.5])
    assert (life.mean, life.std) == pytest.approx((exact.mean(), exact.std()), rel=1e-6)
    assert life.cdf(t) == pytest.approx(exact.cdf(t), abs=1e-9)
    assert life.pdf(t) == pytest.approx(exact.pdf(t), abs=1e-9)
    assert life.hazard(3.5) == pytest.approx(exact.pdf(3.5) / exact.sf(3.5))
    expected = [
        integrate.quad(lambda x, s=s: np.exp(-s * x) * exact.pdf(x), *exact.support())[0]
        for s in (0, 0.3, 5)
    ]
    assert life.laplace([0, 0.3, 5]) == pytest.approx(expected, rel=1e-5)


class ByRateRV(RandomVariable):
    """It has the name of PyTensor's exponential, which takes the mean and not the rate."""

    name, signature, dtype = "exponential", "()->()", "floatX"


class ByRate(pm.distributions.Continuous):
    rv_op = ByRateRV()

    @classmethod
    def dist(cls, rate, **options):
        return super().dist([pt.as_tensor_variable(rate)], **options)

    def logp(value, rate):
        return pt.switch(value < 0, -np.inf, pt.log(rate) - rate * value)

    def logcdf(value, rate):
        return pt.switch(value <= 0, -np.inf, pt.log1mexp(-rate * value))


def test_another_library_s_family_does_not_get_the_transform_of_its_namesake():
    life = tv.lifetime(ByRate.dist(0.02))
    assert life.laplace(0.03) == pytest.approx(0.02 / (0.02 + 0.03), rel=1e-5)


def test_a_fixed_life_and_one_without_moments():
    fixed, cauchy = tv.lifetime(20), tv.lifetime(pm.Cauchy.dist(3, 2))
    assert (fixed.mean, fixed.std, fixed.laplace(0.1)) == pytest.approx((20, 0, np.exp(-2)))
    assert (cauchy.mean, cauchy.std, cauchy.failure_rate) == (np.inf, np.inf, 0)
    assert tv.lifetime(pm.Pareto.dist(1.5, 1)).std == np.inf
    assert json.loads(json.dumps(cauchy.to_dict()))["mean"] is None


def test_the_paper_s_renewal_densities_and_discount_factor():
    gamma = tv.lifetime(pm.Gamma.dist(25, 25))
    assert gamma.renewal_density(1) == pytest.approx(1.988254, rel=1e-6)
    assert tv.lifetime(pm.Normal.dist(1, 0.2)).renewal_density(1) == pytest.approx(1.997434, 1e-5)
    assert tv.lifetime(tv.Gamma.dist(50, 10)).discount_factor(0.03) == pytest.approx(0.303779, 1e-5)
    assert tuple(gamma.renewal_peak()) == pytest.approx(
        (0.96, stats.gamma.pdf(0.96, 25, scale=0.04)), 2e-3
    )
    assert gamma.renewal_density([30, 1e9]) == pytest.approx(1, rel=1e-4)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(1, 40), st.floats(1, 40), st.floats(1e-3, 1e3), st.floats(0.05, 6))
def test_renewals_of_gamma_lives_are_sums_of_gamma_densities(shape, first_shape, scale, place):
    life, first = (tv.lifetime(stats.gamma(k, scale=scale)) for k in (shape, first_shape))
    t, n = place * shape * scale, np.arange(400)
    expected = stats.gamma.pdf(t, first_shape + n * shape, scale=scale).sum()
    assert life.renewal_density(t, first) == pytest.approx(expected, rel=1e-3, abs=1e-6 / scale)
    assert life.renewal_density(t, "equilibrium") == pytest.approx(1 / (shape * scale))
    transforms = 1.1**-first_shape, 1.1**-shape
    assert life.discount_factor(0.1 / scale, first) == pytest.approx(
        transforms[0] / (1 - transforms[1])
    )


def degrading():
    strength = tv.LogNormal("strength", 200, 20) * pm.math.exp(
        -tv.LogNormal("a", 0.006, 0.002) * tv.time()
    )
    return strength - tv.RectangularWave("load", tv.Gumbel.dist(70, 14), rate=1)


@pytest.fixture(scope="module")
def degrading_cdf():
    (z, weights), t = normal_grid(41, 5.5), np.linspace(0, 1500, 3001)
    r, a = lognormal(200, 20).ppf(norm.cdf(z)), lognormal(0.006, 0.002).ppf(norm.cdf(z))
    above = gumbel(70, 14).sf(r[:, None, None] * np.exp(-a[:, None] * t))
    alive = (1 - above) * np.exp(-integrate.cumulative_trapezoid(above, t, initial=0))
    return t, 1 - weights @ (weights @ alive) / weights.sum() ** 2


@pytest.mark.parametrize(("method", "rel"), [("auto", 0.015), ("laplace", 0.04)])
def test_a_degrading_member_with_random_r(degrading_cdf, method, rel):
    (t, cdf), life = degrading_cdf, tv.lifetime(model_of(degrading), method=method)
    mean = np.trapezoid(1 - cdf, t)
    std = np.sqrt(np.trapezoid(2 * t * (1 - cdf), t) - mean**2)
    transform = 0.03 * np.trapezoid(np.exp(-0.03 * t) * cdf, t)
    assert (life.mean, life.std, life.laplace(0.03)) == pytest.approx(
        (mean, std, transform), rel=rel
    )
    assert life.cdf([10, 50, 150]) == pytest.approx(cdf[[20, 100, 300]], rel=0.04)
    assert life.pdf(120) == pytest.approx(np.gradient(cdf, t)[240], rel=0.05)


def test_a_stationary_life_is_exponential_given_r():
    def margin(resistance):
        return resistance - tv.RectangularWave("load", pm.Normal.dist(), rate=3)

    life, above = tv.lifetime(model_of(lambda: margin(3.0))), norm.sf(3)
    assert (life.mean, life.cdf(0)) == pytest.approx(((1 - above) / (3 * above), above), rel=0.01)
    assert life.hazard([1, 500]) == pytest.approx(3 * above, rel=0.01)
    z, weights = normal_grid()
    life, above = (
        tv.lifetime(model_of(lambda: margin(pm.Normal("r", 3, 0.3)))),
        norm.sf(3 + 0.3 * z),
    )
    assert life.mean == pytest.approx(weights @ ((1 - above) / (3 * above)), rel=0.02)
    expected = weights @ (above + (1 - above) * 3 * above / (3 * above + 0.05))
    assert life.laplace(0.05) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("start", [0, 2025])
def test_a_life_under_spikes_alone_is_exact_whenever_service_starts(start):
    """Each spike is an independent trial, so the life is exponential."""
    with pm.Model() as model:
        tv.time(start=start)
        tv.limit_state("g", 3 - tv.RectangularWave("s", pm.Normal.dist(), rate=2, duration=1e-8))
    assert tv.lifetime(model).remaining == pytest.approx(1 / (2 * norm.sf(3)), rel=1e-6)


def test_pure_degradation_gives_the_distribution_of_its_life():
    life = tv.lifetime(model_of(lambda: tv.LogNormal("life", 80, 30) - tv.time()))
    assert (life.mean, life.std) == pytest.approx((80, 30), rel=0.01)
    assert life.cdf([30, 80]) == pytest.approx(lognormal(80, 30).cdf([30, 80]), rel=0.03)
    t = np.linspace(35, 130, 400)
    assert life.pdf(t) == pytest.approx(lognormal(80, 30).pdf(t), rel=0.06)


def test_a_life_with_little_scatter_gets_a_finer_table():
    life = tv.lifetime(model_of(lambda: pm.Normal("life", 100, 0.5) - tv.time()), rtol=0.04)
    assert (life.std, life.pdf(100)) == pytest.approx((0.5, norm.pdf(0, 0, 0.5)), rel=0.05)


def test_every_redraw_of_a_sequence_counts():
    model = model_of(lambda: 3 - tv.FerryBorges("s", pm.Normal.dist(), 2))
    life, above = quietly(tv.lifetime, model), norm.sf(3)
    sharper = quietly(tv.lifetime, model, rtol=0.015)  # the default's mean has an error of 1.7%
    assert sharper.mean == pytest.approx(2 * (1 - above) / above, rel=0.02)
    assert life.cdf(199) == pytest.approx(1 - (1 - above) ** 100, rel=0.02)
    t = np.array([0, 1, 2, 2.01, 4, 4.5, 41])
    assert life.cdf(t) == pytest.approx(1 - (1 - above) ** np.ceil(t / 2).clip(1), rel=0.05)
    assert life.hazard(30) == pytest.approx(above / 2, rel=0.08)
    assert not life.warnings
    assert warned(quietly(tv.lifetime, model, method="outcrossing"), "redraws, 2 apart")


def test_a_life_that_could_not_be_followed_to_its_end_says_what_to_trust(monkeypatch):
    monkeypatch.setattr("tvreliab.analysis.lifetime._BUDGET", 1e4)
    for margin in (degrading, lambda: degrading() - tv.FerryBorges("f", pm.Normal.dist(), 1)):
        life = quietly(tv.lifetime, model_of(margin), rtol=0.04)
        assert warned(life, "far too optimistic. Rely on cdf up to")


def test_what_never_fails_is_worth_nothing():
    def margin():
        return pm.Normal("r", 1) - 2 * (1 - pm.math.exp(-tv.time()))

    life = quietly(tv.lifetime, model_of(margin), rtol=0.04)
    assert life.laplace([0, 1e-6]) == pytest.approx([1, norm.cdf(1)], rel=0.01)
    assert life.renewal_peak().time < 5
    t = np.append(0, np.geomspace(1e-6, 1, 25))  # over which the cdf hardly grows, so few times do
    assert life.pdf(t) == pytest.approx(2 * np.exp(-t) * norm.pdf(1 - 2 * np.exp(-t)), rel=0.1)


@pytest.mark.parametrize("std", [0.0005, 0.05, 1.0])
def test_renewals_of_a_life_with_little_scatter_stay_in_step(std):
    life, n = tv.lifetime(pm.Normal.dist(50.3, std)), np.arange(4000)[:, None]
    t = np.array([2, 20, 200, 200, 3000]) * 50.3 + np.array([0, 3, 0, 20, -50]) * std
    for first, mean, variance in [
        (None, 50.3, std**2),
        (tv.lifetime(50.3), 50.3, 1e-30),
        (tv.lifetime(pm.Normal.dist(48, 3)), 48, 9),
    ]:
        expected = norm.pdf(t, mean + 50.3 * n, np.sqrt(variance + n * std**2)).sum(axis=0)
        assert life.renewal_density(t, first) == pytest.approx(expected, rel=1e-3)


def test_an_unbounded_mean_and_clumped_crossings_are_pointed_out():
    life = quietly(tv.lifetime, LIFETIME["W6"].model(), method="outcrossing")
    assert warned(life, "Crossings come in clumps")
    assert warned(life, "Use method='auto'")
    assert "clumped-crossings" in [diagnostic.code for diagnostic in life.diagnostics]
    never = quietly(
        tv.lifetime,
        model_of(lambda: pm.Normal("r", 5) - tv.RectangularWave("s", pm.Uniform.dist(0, 4), 1)),
    )
    assert (never.mean, never.failure_rate) == (np.inf, 0)
    assert warned(never, "mean lifetime is infinite")
    assert never.cdf(1e9) == pytest.approx(norm.cdf(-1), rel=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.lifetime("long"), "needs a model"),
        (lambda: tv.lifetime(-3), "cannot be negative"),
        (lambda: tv.lifetime(pm.Normal.dist(-50, 1)), "cannot be negative"),
        (lambda: tv.lifetime(pm.Gamma.dist(pm.HalfNormal.dist(), 1)), "parameters are numbers"),
        (lambda: tv.lifetime(pm.Poisson.dist(3)), "continuous"),
        (lambda: tv.lifetime(20, rtol=0.1), "lifetime of a model"),
        (lambda: tv.lifetime(model_of(lambda: pm.Normal("r", 3))), "at once or never"),
        (lambda: tv.lifetime(20).laplace(-1), "not negative"),
        (lambda: tv.lifetime(20).renewal_density(3), "no renewal density"),
        (lambda: tv.lifetime(20).discount_factor(0.1, first=3), "first must be"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(tv.ReliabilityError, match=message):
        call()
