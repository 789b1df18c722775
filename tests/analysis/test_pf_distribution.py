"""`over=`: the distribution of pf, checked draw by draw."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.stats import norm

import tvreliab as tv
from tests.problems import updating as cases
from tests.problems.updating import wave_fails
from tests.support import assert_agrees, gumbel, lognormal, normal_grid


def assert_draws_agree(draws, expected, spread=0.2):
    ratios = np.ravel(draws["pf"]) / np.ravel(expected)
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios.std() < spread


def test_pf_spans_forty_orders_of_magnitude_and_each_draw_is_right():
    result = tv.failure_probability(cases.measured_load(), 50, over=["mu", "sigma"], seed=1)
    draws = result.distribution.posterior
    assert_agrees(result, cases.B1)
    assert_draws_agree(draws, wave_fails(norm.sf(105, draws["mu"], draws["sigma"]), 50), 0.12)
    assert draws["relative_error"].max() <= 0.1
    assert az.summary(result.distribution).loc["beta", "ess_bulk"] > 700
    assert result.to_dict()["distribution"]["50%"] == pytest.approx(float(draws["pf"].median()))
    assert "quantiles of pf" in str(result)


def test_an_unnamed_parameter_is_integrated_given_the_named_one():
    model = cases.measured_load(resistance=75.0)
    draws = tv.failure_probability(model, at=0, over="mu", seed=1).distribution.posterior
    mu, sigma, weights = cases.measured_load_grid()
    given_mu = (weights * norm.sf(75, mu, sigma)).sum(axis=1) / weights.sum(axis=1)
    assert_draws_agree(draws, np.exp(np.interp(draws["mu"], mu[:, 0], np.log(given_mu))))
    assert "sigma" not in draws


@pytest.mark.parametrize("method", ["auto", "outcrossing"])
@pytest.mark.long
def test_other_fixed_variables_stay_random_and_survival_counts(method):
    with pm.Model() as model:
        decay, strength = tv.LogNormal("decay", 0.004, cov=0.5), tv.LogNormal("r", 190, 20)
        load = tv.RectangularWave("load", tv.Gumbel.dist(mean=70, std=14), rate=0.5)
        tv.limit_state("g", strength * pm.math.exp(-decay * tv.time()) - load)
    result = tv.failure_probability(
        model, 40, survived=10, over=model["decay"], method=method, rtol=0.04, seed=1
    )
    draws, (z, weights) = result.distribution.posterior, normal_grid(121, 6.0)
    rates = np.geomspace(3e-4, 0.04, 40)
    r = lognormal(190, 20).ppf(norm.cdf(z))[:, None, None]

    def alive(end):
        t = np.append((np.arange(100) + 0.5) / 100, 1.0) * end
        above = gumbel(70, 14).sf(r * np.exp(-rates[:, None] * t))
        return weights @ ((1 - above[..., -1]) * np.exp(-0.5 * end * above[..., :-1].mean(axis=2)))

    logs = np.interp(draws["decay"], rates, np.log(1 - alive(40) / alive(10)))
    assert_draws_agree(draws, np.exp(logs), 0.25)


@pytest.mark.parametrize("over", ["load", "nothing", [], 3])
def test_over_takes_fixed_variables_only(over):
    with pytest.raises(tv.OptionError, match=r"over names .* mu, log_sigma"):
        tv.failure_probability(cases.measured_load(), 50, over=over)
