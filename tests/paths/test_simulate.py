import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv


@pytest.fixture(scope="module")
def paths():
    with pm.Model(coords={"bar": ["a", "b"]}) as model:
        r = tv.Normal("r", 6, 1, dims="bar")
        tv.ErgodicSequence("q", tv.Normal.dist(0, 1), duration=2)
        tv.GaussianProcess("x", 1, 2, correlation_time=1.5)
        tv.RectangularWave("pulse", tv.Normal.dist(5, 0.1), rate=2, on_fraction=0.3)
        spike = tv.RectangularWave("spike", tv.Normal.dist(20, 0.1), rate=0.1, duration=1e-9)
        wave = tv.RectangularWave("wave", tv.Gumbel.dist(3, 1), rate=0.5)
        pm.Deterministic("worn", r - 0.1 * tv.time())
        tv.limit_state("g", 18 - spike - 1e-3 * wave)
    return tv.simulate(model, 10, draws=6000, points=21, seed=1)


def correlation(values, first, second):
    return np.corrcoef(values.sel(time=first), values.sel(time=second))[0, 1]


def test_each_process_has_its_marginal_from_the_start(paths):
    for t in (0, 7.5):
        now = paths.sel(time=t)
        assert stats.kstest(now.x, stats.norm(1, 2).cdf).pvalue > 1e-3
        assert (now.wave.mean(), now.wave.std()) == pytest.approx((3, 1), abs=0.05)
        assert (now.pulse > 0).mean() == pytest.approx(0.3, abs=0.02)


def test_each_process_has_its_correlation(paths):
    assert correlation(paths.x, 3, 4) == pytest.approx(np.exp(-1 / 1.5**2), abs=0.03)
    assert correlation(paths.wave, 3, 5) == pytest.approx(np.exp(-1), abs=0.04)
    assert correlation(paths.q, 2, 3.5) == pytest.approx(1)
    assert correlation(paths.q, 3.5, 4) == pytest.approx(0, abs=0.04)


def test_variables_keep_their_dims_and_only_those_that_vary_have_time(paths):
    assert paths.r.dims == ("draw", "bar")
    assert list(paths.bar) == ["a", "b"]
    np.testing.assert_allclose(paths.worn.sel(time=10), paths.r - 1)


def test_pulses_between_two_times_still_show(paths):
    assert not paths.spike.any()
    struck = (paths.spike_max > 0).any("time")
    assert struck.mean() == pytest.approx(1 - np.exp(-1), abs=0.02)
    assert (struck == paths.failure_time.notnull()).all()
    assert (struck == (paths.g_min < 0).any("time")).all()


def test_too_many_values_are_refused():
    with pm.Model(), pytest.raises(tv.OptionError, match="the limit is 30,000,000"):
        tv.RectangularWave("s", tv.Normal.dist(0, 1), rate=1)
        tv.simulate(period=1, draws=10**7)
