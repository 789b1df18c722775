import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv
from tests.results.stored import made


def again(life, folder):
    life.save(folder / "life.nc")
    return tv.load_result(folder / "life.nc")


@pytest.mark.parametrize(
    "dist",
    [
        pm.Gamma.dist(0.3, 0.5),
        pm.Uniform.dist(1, 4),
        pm.Normal.dist(-4, 1),
        pm.Pareto.dist(1.5, 1),
        pm.Mixture.dist([0.999, 0.001], [pm.Normal.dist(50, 10), pm.Normal.dist(33.3, 0.001)]),
        stats.gamma(25, scale=2e9),
        stats.beta(2, 3, 1, 3),
    ],
    ids=["singular", "bounded", "cut", "heavy", "spike", "large", "scipy bounded"],
)
def test_a_distribution_is_kept_with_its_tails_and_its_ends(dist, tmp_path):
    life, rng = tv.lifetime(dist), np.random.default_rng(0)
    loaded, (times, chances) = again(life, tmp_path), life._distribution.atoms
    median = np.interp(0.5, chances.cumsum(), times)
    t = np.concatenate([times[::7], median * 10 ** rng.uniform(-6, 30, 200), [33.3005]])
    t = t[(t > 1e-6 * median) & ~np.isclose(t, 1, 1e-7, 0) & ~np.isclose(t, 4, 1e-7, 0)]
    t = np.append(t[np.isfinite(t)], [-1, 0, 4])
    t = t[(life.pdf(t) > 1e-300) | (life.pdf(t) == 0)]
    for name in ("cdf", "pdf", "hazard"):
        np.testing.assert_allclose(getattr(loaded, name)(t), getattr(life, name)(t), 1e-6)
        assert getattr(loaded, name)(1) == pytest.approx(getattr(life, name)(1), 1e-6, 1e-15)
    rates, t = np.array([0, 0.01, 1, 300]) / median, median * np.array([0.9, 2.3])
    np.testing.assert_array_equal(loaded.laplace(rates), life.laplace(rates))
    np.testing.assert_allclose(loaded.renewal_density(t), life.renewal_density(t), 1e-6)
    assert pickle.loads(cloudpickle.dumps(life)).cdf(median) == life.cdf(median)


def test_what_is_too_rough_to_keep_is_refused(tmp_path):
    life = tv.lifetime(stats.fisk(4, scale=3))
    loaded, t = again(life, tmp_path), np.geomspace(1e3, 2e4, 30)
    assert loaded.cdf(t) == pytest.approx(life.cdf(t), rel=1e-12)
    with pytest.raises(tv.StorageError, match=r"hazard at t = .* could not be stored"):
        loaded.hazard(t)  # SciPy takes this tail as 1 - cdf


def test_laplace_s_method_says_that_it_needs_the_model(tmp_path):
    life = made("life_laplace")
    loaded = again(life, tmp_path)
    assert (loaded.mean, loaded.cdf(50)) == (life.mean, life.cdf(50))
    for name in ("laplace", "discount_factor"):
        with pytest.warns(tv.ReliabilityWarning, match="needs the model"):
            value = getattr(loaded, name)(0.03)
        assert value == pytest.approx(getattr(life, name)(0.03), rel=0.05)
