import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv
from tests.support import model_of, normal_grid


def same_law(first, second):
    return stats.ks_2samp(np.ravel(first), np.ravel(second)).pvalue > 1e-3


def jumps():
    strength = tv.Normal("r", 7, 0.7) - 0.1 * tv.time()
    pulse = tv.RectangularWave("pulse", tv.Normal.dist(2, 1), rate=1, duration=0.01)
    tv.RectangularWave("idle", tv.Normal.dist(0, 1), rate=1)
    return strength - tv.RectangularWave("s", tv.Normal.dist(1, 1), rate=0.3) - pulse


def smooth():
    state = tv.ErgodicSequence("idle", tv.Normal.dist(0, 0.5), duration=2.5)
    return tv.Normal("r", 3, 0.4) - state - tv.GaussianProcess("s", 0, 1, correlation_time=1)


@pytest.mark.parametrize("margin", [jumps, smooth])
def test_failing_histories_match_the_plain_ones_that_fail(margin):
    model = model_of(margin)
    plain = tv.simulate(model, 10, 8000, points=101, seed=3)
    plain = plain.isel(draw=plain.failure_time.notnull())
    drawn = tv.simulate(model, 10, 800, points=101, seed=2, failing=True)
    assert 400 < plain.sizes["draw"] < 2400
    for feature in (
        lambda d: d.failure_time.round(1),
        lambda d: d.r,
        lambda d: d.s.sel(time=3.3, method="nearest"),
        lambda d: d.s_max.max("time"),
        lambda d: d.idle.sel(time=5),
        lambda d: d.g_min.min("time"),
        lambda d: (d.g_min <= 0).sum("time"),
    ):
        assert same_law(feature(drawn), feature(plain))


def test_at_one_in_ten_million_the_resistance_and_the_peak_have_their_exact_laws():
    model = model_of(
        lambda: tv.Normal("r", 6.6, 0.6) - tv.RectangularWave("s", tv.Normal.dist(0, 1), rate=1)
    )
    z, weights = normal_grid()
    tail = stats.norm.sf(6.6 + 0.6 * z)
    weights = weights * -np.expm1(np.log1p(-tail) - 10 * tail)
    assert weights.sum() == pytest.approx(1e-7, rel=0.3)
    drawn = tv.simulate(model, 10, 1000, points=11, seed=1, failing=True)
    levels = np.interp(drawn.r, 6.6 + 0.6 * z, (weights.cumsum() - weights / 2) / weights.sum())
    beyond = stats.norm.sf(drawn.s_max.max("time")) / stats.norm.sf(drawn.r)
    later = drawn.failure_time[drawn.failure_time > 0] / 10
    for uniform in (levels, beyond, later):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert len(later) / 1000 == pytest.approx(10 / 11, abs=0.03)
    assert len(np.unique(drawn.r)) > 990


def test_data_a_service_history_and_one_limit_state_all_condition_the_draws():
    with pm.Model() as model:
        r = tv.Normal("r", 3, 1)
        pm.Normal("test", r, 1, observed=2.0)
        s = tv.FerryBorges("s", tv.Normal.dist(0, 1), interval=1)
        tv.limit_state("g", r - s)
        tv.limit_state("other", 1 - s)
    given = {"failing": True, "survived": 5, "limit_state": "g", "points": 20}
    drawn = tv.simulate(model, (5, 9.5), 600, seed=1, **given)
    z, weights = normal_grid()
    values = 2.5 + np.sqrt(0.5) * z
    safe = stats.norm.cdf(values) ** 5
    weights = weights * safe * (1 - safe)
    levels = np.interp(drawn.r, values, (weights.cumsum() - weights / 2) / weights.sum())
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    assert set(drawn.failure_time.values.round(6)) == {5, 6, 7, 8, 9}
    assert (drawn.g_min.sel(time=slice(0, 4.9)) > 0).all()


@pytest.mark.parametrize("level", [5.0, -1.0])
def test_a_fixed_variable_is_drawn_from_its_tail(level):
    model = model_of(lambda: level - tv.Normal("x", 0, 1))
    drawn = tv.simulate(model, 1, 300, points=2, seed=1, failing=True)
    assert stats.kstest(drawn.x, stats.truncnorm(level, np.inf).cdf).pvalue > 1e-3
    assert drawn.equals(tv.simulate(model, 1, 300, points=2, seed=1, failing=True))


def test_what_cannot_be_drawn_is_refused():
    model = model_of(lambda: 2 - tv.RectangularWave("s", pm.Uniform.dist(0, 1), rate=1))
    with pytest.raises(tv.ConvergenceError, match="No failing history"):
        tv.simulate(model, 1, failing=True, seed=1)
    with pytest.raises(tv.OptionError, match="shorter period"):
        tv.simulate(model, 1e6, failing=True)
    with pytest.raises(tv.OptionError, match="needs failing=True"):
        tv.simulate(model, 2, survived=1)
