"""The low tail, the slope and the sudden changes of a life."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import norm

import tvreliab as tv
from tests.support import gumbel, lognormal, model_of, normal_grid


def wearing(strength_cov, wear_cov):
    def margin():
        wear = tv.LogNormal("wear", mean=0.4, cov=wear_cov)
        return tv.LogNormal("r", mean=100, cov=strength_cov) - wear * tv.time() - 40

    return model_of(margin)


def exact(t, strength_cov, wear_cov):
    """The cdf and the pdf, by quadrature over the wear."""
    u, weights = normal_grid()
    wear, strength = (
        lognormal(0.4, 0.4 * wear_cov).ppf(norm.cdf(u.clip(-8, 8))),
        lognormal(100, 100 * strength_cov),
    )
    demand = 40 + np.outer(t, wear)
    return strength.cdf(demand) @ weights, (strength.pdf(demand) * wear) @ weights


@pytest.mark.parametrize(
    ("covs", "t"),
    [((0.05, 0.1), [70, 85, 92, 100, 110, 127, 150]), ((0.1, 0.4), [10, 25, 45, 70, 100, 160])],
)
def test_early_failures_and_the_density_are_resolved(covs, t):
    life, (cdf, pdf) = tv.lifetime(wearing(*covs)), exact(t, *covs)
    assert cdf[0] < 1e-8
    assert life.cdf(t) == pytest.approx(cdf, rel=0.12)
    assert life.pdf(t) == pytest.approx(pdf, rel=0.2)


def test_a_noisy_value_warns_and_still_does_after_loading(tmp_path):
    def margin():
        parts = sum(tv.LogNormal(f"r{k}", mean=10, cov=0.3) for k in range(10))
        return parts - 40 - 0.4 * tv.time()

    t = np.linspace(10, 150, 30)
    with pytest.warns(tv.ReliabilityWarning, match="cdf is uncertain.*rtol"):
        tv.lifetime(model_of(margin), rtol=0.3).cdf(t)
    life = tv.lifetime(model_of(margin), method="outcrossing", rtol=0.2)
    life.save(tmp_path / "life.nc")
    for version in (life, tv.load_result(tmp_path / "life.nc")):
        for name in ("cdf", "pdf", "hazard"):
            with pytest.warns(tv.ReliabilityWarning, match=f"{name} is uncertain.*rtol"):
                getattr(version, name)(t)
        assert version.cdf(150) == pytest.approx(
            0.52, abs=0.03
        )  # the sum's median is just under 100


@pytest.mark.parametrize("seed", [0, 1])
def test_early_failures_behind_a_random_initiation(seed):
    def margin():
        begins = tv.LogNormal("begins", mean=25, cov=0.4)
        return 10 - tv.LogNormal("wear", mean=0.5, cov=0.3) * pm.math.maximum(tv.time() - begins, 0)

    (u, weights), t = normal_grid(reach=8), np.array([12, 13, 14.4, 16.2, 18.4, 21.4])
    true = lognormal(25, 10).cdf(t[:, None] - 10 / lognormal(0.5, 0.15).ppf(norm.cdf(u))) @ weights
    assert tv.lifetime(model_of(margin), seed=seed).cdf(t) == pytest.approx(true, rel=0.12)


def test_early_failures_that_no_sample_reaches_are_pointed_out(monkeypatch):
    monkeypatch.setattr("tvreliab.lifecycle.formula_refinement._MOST_CENTRES", 0)
    with pytest.warns(tv.ReliabilityWarning, match="miss the early failures"):
        tv.lifetime(wearing(0.05, 0.1), method="outcrossing", rtol=0.1)


def test_the_cdf_just_after_a_step_in_the_load():
    def margin():
        load = tv.RectangularWave("s", tv.Gumbel.dist(mean=30, std=4), rate=2, duration=0.001)
        strength = tv.LogNormal("r", mean=100, cov=0.1) * (1 - 0.004 * tv.time())
        return strength - pm.math.switch(tv.time() > 25, 1.5, 1) * load

    (u, weights), middles = normal_grid(401, 8), np.arange(0.025, 26, 0.05)
    strength = np.outer(1 - 0.004 * middles, lognormal(100, 10).ppf(norm.cdf(u)))
    rates = 2 * gumbel(30, 4).sf(strength / np.where(middles > 25, 1.5, 1)[:, None])
    true = -np.expm1(-0.05 * np.cumsum(rates, axis=0)) @ weights
    life, k = tv.lifetime(model_of(margin)), np.array([495, 501, 504, 509])
    assert life.cdf(middles[k] + 0.025) == pytest.approx(true[k], rel=0.03)
    assert life.pdf(middles[k]) == pytest.approx((true[k] - true[k - 1]) / 0.05, rel=0.1)


def test_a_tail_with_no_finite_std_is_said_to_be_heavy():
    model = model_of(lambda: pm.Pareto("life", 1.5, 10) - tv.time())
    with pytest.warns(tv.ReliabilityWarning, match=r"thin out only as t\^-1\.[3-7]"):
        assert tv.lifetime(model, seed=1).mean == pytest.approx(30, rel=0.06)
