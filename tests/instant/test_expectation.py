import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import tvreliab as tv
from tests.support import quietly, warned


@pytest.fixture
def fatigue():
    """Rackwitz (2000), Appendix C. The exact mean is 2.8e-4."""
    with pm.Model() as model:
        damage = 100 * tv.Normal("range", 200, 100) ** 3 / tv.LogNormal("C", 1e13, cov=1)
    return damage, model


def test_the_fatigue_example_to_first_and_second_order(fatigue):
    first = tv.expectation(*fatigue, method="laplace-first-order")
    second = tv.expectation(*fatigue)
    assert first.value == pytest.approx(3.2753e-4, rel=2e-5)
    assert second.value == pytest.approx(2.8365e-4, rel=2e-5)
    assert dict(second.critical_point) == pytest.approx({"range": 300, "C": 3.5355e12}, rel=2e-5)


def test_the_fatigue_example_by_taylor_and_by_sampling(fatigue):
    taylor = quietly(tv.expectation, *fatigue, method="taylor")
    assert taylor.value == pytest.approx(8e-5 * (1 + 3 * 0.25 + 1), rel=1e-5)
    assert warned(taylor, "unreliable")
    sampled = tv.expectation(*fatigue, method="importance", rtol=0.005, seed=1)
    assert abs(sampled.value - 2.8e-4) < 3 * sampled.std_error < 3 * 0.005 * 2.9e-4


@pytest.mark.parametrize("sign", [1, -1])
def test_laplace_is_exact_for_a_gaussian_integrand(sign):
    with pm.Model():
        x = pm.Normal("x", shape=2)
        result = tv.expectation(sign * pt.exp(6 * x[0] + 0.25 * x[1] ** 2))
    assert result.value == pytest.approx(sign * np.exp(18) * np.sqrt(2))


def test_every_peak_counts():
    with pm.Model():
        assert tv.expectation(pt.cosh(5 * pm.Normal("x"))).value == pytest.approx(np.exp(12.5))


def test_a_step_has_no_peak_but_can_be_sampled():
    with pm.Model():
        step = pm.Normal("x") > 1
        with pytest.raises(tv.ConvergenceError, match="importance"):
            tv.expectation(step)
        assert tv.expectation(step, method="importance", seed=1).value == pytest.approx(
            0.1587, 0.07
        )


def test_a_rare_cost_is_not_hidden_by_a_baseline():
    with pm.Model():
        x = pm.Normal("x", shape=10)
        cost = 1 + 1e6 * (x.sum() / np.sqrt(10) > 4.5)
        for seed in range(3):
            result = tv.expectation(cost, method="importance", seed=seed)
            assert abs(result.value - 1 - 1e6 * stats.norm.sf(4.5)) < 3.5 * result.std_error
        assert warned(quietly(tv.expectation, cost), "unreliable")
        shortfall = quietly(tv.expectation, 5 + x[1] + 1e8 * pt.maximum(x[0] - 5, 0))
    assert shortfall.value == pytest.approx(10.346, rel=0.1)


def test_a_process_needs_an_instant():
    with pm.Model():
        load = tv.RectangularWave("s", tv.Gumbel.dist(5 + tv.time(), 1), 1, on_fraction=0.25)
        with pytest.raises(tv.OptionError, match="Give at="):
            tv.expectation(load)
        assert tv.expectation(load, method="importance", at=3, seed=1).value == pytest.approx(
            2, 0.07
        )


def test_taylor_refuses_dependent_variables_and_nan_is_reported():
    with pm.Model():
        x = pm.Normal("x", pm.Normal("mu", 1))
        with pytest.raises(tv.OptionError, match="independent"):
            tv.expectation(x**2, method="taylor")
        with pytest.raises(tv.ModelError, match="NaN"):
            tv.expectation(pt.sqrt(x))
