"""The low tail and the slope of a life that R alone all but fixes."""

import numpy as np
import pytest
from scipy.stats import norm

import tvreliab as tv
from tests.support import lognormal, model_of, normal_grid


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

    life, t = tv.lifetime(model_of(margin), rtol=0.2), np.linspace(10, 150, 30)
    life.save(tmp_path / "life.nc")
    for own in (life, tv.load_result(tmp_path / "life.nc")):
        for name in ("cdf", "pdf", "hazard"):
            with pytest.warns(tv.ReliabilityWarning, match=f"{name} has a sampling error.*rtol"):
                getattr(own, name)(t)
        assert own.cdf(150) == pytest.approx(0.52, abs=0.03)  # the sum's median is just under 100
