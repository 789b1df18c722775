import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import papers
from tests.support import gumbel, lognormal, model_of, normal_grid, quietly, warned

UNIT = pm.Normal.dist()


@pytest.mark.parametrize("alpha", [None, {"load": 0.7}])
def test_the_paper_s_example(alpha):
    found = tv.partial_factors(papers.occupancy(), 1e-5, {"load": 0.95}, alpha=alpha)
    values = found.design_values["load"], found.characteristic_values["load"], found.factors["load"]
    assert (found.beta, *values) == pytest.approx((3.71902, 1.15954, 0.86541, 1.33988), rel=1e-5)
    assert found.failure_rate == pytest.approx(1e-5, rel=1e-3)
    assert np.isnan(found.summary().loc["resistance", "factor"])


def test_the_equivalent_index_of_gaussian_and_of_combined_loads():
    def margin(jumps):
        load = tv.GaussianProcess("x", 0, 0.6, omega0=50)
        other = (
            tv.RectangularWave("w", pm.Normal.dist(0, 0.8), 0.5)
            if jumps
            else pm.Normal("w", 0, 0.8)
        )
        return 5 - load - other

    speed = 0.6 * 50
    alone = tv.partial_factors(model_of(lambda: margin(False)), tv.target())
    assert alone.beta == pytest.approx(np.sqrt(-2 * np.log(2 * np.pi * norm.sf(4.2) / speed)))
    both = tv.partial_factors(model_of(lambda: margin(True)), 1e-5)
    assert 0.5 * norm.sf(both.beta) + speed * norm.pdf(both.beta) / np.sqrt(
        2 * np.pi
    ) == pytest.approx(1e-5)
    assert both.design_values["w"] == pytest.approx(0.64 * both.beta)


def test_a_design_by_the_factors_meets_the_target():
    def model(mean):
        load = tv.Gumbel.dist(50, 12)
        return model_of(
            lambda: tv.LogNormal("r", mean, cov=0.1) - tv.RectangularWave("s", load, 3, 1e-6)
        )

    found, levels = None, {"r": 0.05, "s": "mean"}
    mean = 150.0
    for _ in range(3):
        found = tv.partial_factors(model(mean), 1e-5, levels, method="sorm")
        mean *= (
            found.factors["s"] * 50 / (lognormal(mean, 0.1 * mean).ppf(0.05) / found.factors["r"])
        )
    assert found.alpha["r"] < 0 < found.alpha["s"]
    assert tv.outcrossing_rate(model(mean)) == pytest.approx(1e-5, rel=0.04)


def test_representative_alphas_of_dependent_variables_come_from_their_marginals():
    with pm.Model():
        r, s = tv.Correlated(["r", "s"], [tv.LogNormal.dist(200, 20), tv.Gumbel.dist(80, 15)], 0.5)
        tv.limit_state("g", r - s)
        point, found = tv.form(), tv.partial_factors(target_rate=1e-5, characteristic={"s": 0.98})
    scores = (
        norm.ppf(lognormal(200, 20).cdf(point.design_point["r"])),
        norm.isf(gumbel(80, 15).sf(point.design_point["s"])),
    )
    assert (found.alpha["r"], found.alpha["s"]) == pytest.approx(
        np.array(scores) / point.beta, 1e-4
    )
    assert found.characteristic_values["s"] == pytest.approx(gumbel(80, 15).ppf(0.98))
    assert found.beta == pytest.approx(norm.isf(1e-5))


def test_the_marginal_of_a_hierarchical_variable_is_its_predictive():
    with pm.Model():
        strength = pm.Normal("strength", 100, pm.LogNormal("scatter", np.log(8), 0.25))
        tv.limit_state("g", strength - tv.Normal("load", 40, 5))
        found = quietly(tv.partial_factors, target_rate=1e-5, characteristic={"strength": 0.05})
    z, weights = normal_grid()

    def quantile(p):
        return optimize.brentq(
            lambda x: weights @ norm.cdf(x, 100, 8 * np.exp(0.25 * z)) - p, 0, 100
        )

    assert found.characteristic_values["strength"] == pytest.approx(quantile(0.05), rel=2e-3)
    level = norm.cdf(found.alpha["strength"] * found.beta)
    assert found.design_values["strength"] == pytest.approx(quantile(level), rel=5e-3)


def test_the_fatigue_format():
    with pm.Model() as model:
        rate = 100 * pm.Normal("range", 200, 100) ** 3 / tv.LogNormal("c", 1e13, cov=1)
    found = tv.partial_factors(model, 1e-3, {"range": 0.5, "c": "mean"}, fatigue_rate=rate)
    assert found.failure_rate == pytest.approx(3.2753e-4, rel=1e-4)
    assert dict(found.design_values) == pytest.approx({"range": 300, "c": 3.5355e12}, rel=1e-4)
    assert dict(found.factors) == pytest.approx({"range": 1.5, "c": 1e13 / 3.5355e12}, rel=1e-4)


def test_a_factor_is_a_ratio_of_magnitudes():
    def margin(mean):
        return pm.Normal("r", 6 - mean) + tv.RectangularWave("s", pm.Normal.dist(mean), rate=1)

    found = tv.partial_factors(model_of(lambda: margin(-4)), 1e-6, {"r": 0.05, "s": 0.02})
    shift = norm.isf(1e-6) / np.sqrt(2)
    expected = {"r": norm.ppf(0.05, 10) / (10 - shift), "s": (4 + shift) / norm.isf(0.02, 4)}
    assert dict(found.factors) == pytest.approx(expected, rel=1e-4)
    for mean in (0, 1):
        found = quietly(tv.partial_factors, model_of(lambda m=mean: margin(m)), 1e-6, {"s": "mean"})
        assert np.isnan(found.factors["s"])
        assert warned(found, "'s' has no factor")


def test_a_load_that_is_off_at_the_design_point_keeps_its_characteristic_value():
    def margin():
        main = tv.RectangularWave("main", tv.Gumbel.dist(2, 0.4), rate=1, duration=0.01)
        rare = tv.RectangularWave("rare", tv.Gumbel.dist(1, 0.2), rate=0.1, duration=0.001)
        return tv.LogNormal("r", 6, cov=0.1) - main - rare

    found = quietly(tv.partial_factors, model_of(margin), 1e-5, {"rare": 0.98})
    assert found.characteristic_values["rare"] == pytest.approx(gumbel(1, 0.2).ppf(0.98))
    assert (found.design_values["rare"], found.factors["rare"]) == (0, 0)


def test_design_for_names_a_bad_trial_value_and_keeps_a_yearly_target_to_a_year():
    with pm.Model() as model:
        strength = pm.Normal("r", 5, pm.Data("scatter", 1.0))
        tv.limit_state("g", strength - tv.RectangularWave("s", UNIT, rate=1))
    with pytest.raises(tv.OptionError, match="for one year, and this period lasts 50"):
        tv.design_for(model, {"scatter": (0.1, 2)}, tv.target(), 50)
    with pytest.raises(tv.ModelError, match="trial value scatter = -1: "):
        tv.design_for(model, {"scatter": (-1, 2)}, tv.target(), (49, 50))


def test_the_jcss_table():
    assert tv.target() == (4.2, pytest.approx(stats.norm.sf(4.2)))
    assert [tv.target("minor", cost).beta for cost in ("high", "normal", "low")] == [3.1, 3.7, 4.2]
    assert (tv.target("large", "low").beta, tv.target("serviceability").beta) == (4.7, 1.7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tv.target("huge"), "consequences='huge' is unknown"),
        (lambda: tv.partial_factors(papers.occupancy()), "target_rate must be"),
        (lambda: tv.partial_factors(papers.occupancy(), 0.5), "No positive beta"),
        (lambda: tv.partial_factors(papers.occupancy(), 1e-5, {"lod": 0.9}), "Did you mean 'load'"),
        (lambda: tv.partial_factors(papers.occupancy(), 1e-5, {"load": 95}), "between 0 and 1"),
        (lambda: tv.partial_factors(papers.decaying("wave", 100), 1e-5), "Give at="),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(tv.OptionError, match=message):
        call()
