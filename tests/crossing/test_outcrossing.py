import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tvreliab as tv
from tests.problems.closed_forms import EXACT, WEIGHTS, Z, one_wave
from tests.problems.lifetime import LIFETIME
from tests.support import assert_agrees, assert_curve_agrees, gumbel, model_of, quietly, warned
from tvreliab import scripts

norm = stats.norm
UNIT = tv.Normal.dist(0, 1)


def outcrossing(model, period, **options):
    return tv.failure_probability(model, period, method="outcrossing", seed=1, **options)


@pytest.mark.parametrize("name", [name for name, case in LIFETIME.items() if case.formula])
def test_the_formula_of_each_reference_case(name):
    case = LIFETIME[name]
    result = quietly(outcrossing, case.model(), case.period, rtol=0.01)
    assert_agrees(result, case.formula)
    assert result.std_error <= 0.01 * result.pf
    if case.true:
        assert warned(result, "clumps") == (case.formula > 1.25 * case.true)


@pytest.mark.parametrize("name", EXACT)
def test_the_formula_and_its_curve_where_they_are_exact(name):
    margin, period, pf = EXACT[name]
    result = outcrossing(model_of(margin), period)
    assert_agrees(result, pf(np.max(period)))
    assert_curve_agrees(result, pf)


@settings(max_examples=12)
@given(st.floats(1.6, 4), st.floats(0, 0.01), st.floats(-3, 2), st.sampled_from(["auto", "form"]))
@pytest.mark.long
def test_one_wave_under_a_falling_resistance(ratio, decay, log_rate, inner):
    def margin():
        resistance = tv.Normal("r", ratio, cov=0.08) * pt.exp(-decay * tv.time())
        return resistance - tv.RectangularWave("s", tv.Gumbel.dist(1, 0.2), rate=10**log_rate)

    def tail(t):
        return gumbel(1, 0.2).sf(ratio * (1 + 0.08 * Z[:, None]) * np.exp(-decay * t))

    expected = WEIGHTS @ one_wave(tail, lambda t: 10**log_rate, 0, 30)
    assert_agrees(outcrossing(model_of(margin), 30, inner=inner), expected)


def test_a_seasonal_threshold_is_resolved_whatever_the_number_of_cycles():
    def margin():
        return 5 + pt.sin(2 * np.pi * tv.time()) - tv.RectangularWave("s", UNIT, 3, duration=1e-8)

    phase = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    count = 64 * 3 * norm.sf(5 + np.sin(phase)).mean()
    assert_agrees(outcrossing(model_of(margin), 64), -np.expm1(-count))


def test_a_slow_load_under_a_cyclic_threshold_is_said_to_clump():
    for rate in (1, 1e5):  # with the second, histories are too long to compare with

        def margin(rate=rate):
            noise = tv.RectangularWave("noise", tv.Normal.dist(0, 1e-9), rate)
            return 5 + pt.sin(tv.time()) - tv.RectangularWave("s", UNIT, 0.01) - noise

        with pytest.warns(tv.ReliabilityWarning, match="clumps"):
            outcrossing(model_of(margin), 60, rtol=0.1)


def test_a_random_rate_that_changes_within_a_pulse_is_reported():
    def margin():
        rate = pt.switch(tv.time() < 1, tv.LogNormal("pace", 0.05, 0.03), 0.001)
        fast = tv.RectangularWave("fast", tv.Normal.dist(3, 1), 1e4, duration=1e-9)
        return 12.5 - fast - tv.RectangularWave("slow", tv.Normal.dist(3, 0.1), rate, duration=20)

    with pytest.warns(tv.ReliabilityWarning) as caught:
        tv.failure_probability(model_of(margin), 10, seed=1)
    assert any("'slow' is random and changes within" in str(w.message) for w in caught)


def test_no_failure_is_not_passed_off_as_an_estimate():
    model = model_of(lambda: 5 - tv.RectangularWave("s", tv.Uniform.dist(1, 0.1), 1))
    with pytest.warns(tv.ReliabilityWarning, match="No failure was seen"):
        result = outcrossing(model, 10)
    assert (result.pf, result.interval) == (0, None)


def test_a_cycle_too_fast_to_follow_is_refused():
    model = model_of(lambda: 5 + pt.sin(2000 * tv.time()) - tv.RectangularWave("s", UNIT, 1))
    with pytest.raises(tv.ModelError, match="varies too fast"):
        outcrossing(model, 50)


def test_inner_noise_does_not_bias_a_likely_failure():
    def margin():
        return 2.5 - tv.RectangularWave("a", UNIT, 1) - tv.RectangularWave("b", UNIT, 1)

    beta = 2.5 / np.sqrt(2)
    rate = 2 * (
        norm.sf(beta) - stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]).cdf([-beta] * 2)
    )
    expected = 1 - norm.cdf(beta) * np.exp(-25 * rate / norm.cdf(beta))
    assert outcrossing(model_of(margin), 25, inner="form").pf == pytest.approx(expected, rel=1e-3)
    assert_agrees(outcrossing(model_of(margin), 25, rtol=0.002), expected, margin=0.001)


def test_form_on_a_flat_ridge_says_that_it_is_low_and_sorm_mends_it():
    case = LIFETIME["W7"]
    with pytest.warns(tv.ReliabilityWarning, match="inner='form' is unreliable"):
        assert outcrossing(case.model(), 50, inner="form").pf < 0.7 * case.formula
    assert_agrees(quietly(outcrossing, case.model(), 50, inner="sorm"), case.formula, margin=0.1)


@pytest.mark.long
def test_twelve_intermittent_loads():
    def margin():
        return 5.5 - sum(tv.RectangularWave(f"s{i}", UNIT, 1, on_fraction=0.01) for i in range(12))

    # A pulse that starts beside k others crosses if their sum is safe and the new sum is not.
    def crossing(k):
        old = np.sqrt(k) * Z
        return WEIGHTS @ ((old < 5.5) * norm.sf(5.5 - old)), WEIGHTS @ (
            (old > 5.5) * norm.cdf(5.5 - old)
        )

    rate = 12 * sum(stats.binom.pmf(k, 11, 0.01) * sum(crossing(k)) for k in range(12))
    assert tv.outcrossing_rate(model_of(margin), rtol=0.01) == pytest.approx(rate, rel=0.04)
    # Here each pulse crosses alone or with short-lived others, so crossings hardly clump.
    result = tv.failure_probability(model_of(margin), 5, seed=1)
    assert result.pf == pytest.approx(5 * rate, rel=0.08)


@pytest.mark.parametrize("name", ["W1", "W2", "W4", "W11", "G2"])
def test_laplace_over_r(name):
    case = LIFETIME[name]
    result = tv.failure_probability(case.model(), case.period, method="laplace")
    assert result.pf == pytest.approx(case.formula, rel=0.03)
    assert result.std_error is result.interval is None
    assert result.curve.pf[25] == pytest.approx(result.pf / 2, rel=0.1)


@pytest.mark.long
def test_laplace_says_when_it_is_off_and_keeps_the_shape_of_the_curve():
    def margin():
        wear = tv.LogNormal("k", 0.02, cov=1) * tv.time()
        return tv.Normal("r", 10, 1) - wear - tv.GaussianProcess("x", 0, 1, omega0=2 * np.pi)

    model = model_of(margin)
    with pytest.warns(tv.ReliabilityWarning, match="Laplace's method is unreliable"):
        result = tv.failure_probability(model, 50, method="laplace")
    half, whole = (tv.failure_probability(model, end, seed=1).pf for end in (25, 50))
    assert result.curve.pf[25] / result.pf == pytest.approx(half / whole, rel=0.4)


def test_modes_share_the_result_when_one_line_serves_them_all():
    result = outcrossing(model_of(EXACT["a mode of R alone"][0]), 50)
    assert result.modes["r"] == pytest.approx(norm.sf(4) / result.pf, rel=0.1)


def test_laplace_refuses_a_step():
    with pytest.raises(tv.ConvergenceError, match="no smooth maximum"):
        tv.failure_probability(LIFETIME["W8"].model(), 50, method="laplace")


@pytest.mark.parametrize("name", ["W1", "W2", "W3", "W4", "W6", "W7"])
def test_the_upper_bound_is_p_plus_the_mean_number_of_crossings(name):
    case = LIFETIME[name]
    result = tv.failure_probability(case.model(), 50, method="upper-bound", seed=1)
    assert_agrees(result, case.instant + 50 * case.rate)


def test_an_upper_bound_above_one_says_so():
    with pytest.warns(tv.ReliabilityWarning, match="the bound says nothing"):
        assert tv.failure_probability(LIFETIME["W5"].model(), 50, method="upper-bound").pf == 1


# Breitung and Rackwitz (1982), recomputed: mean force, thickness, the Hasofer-Lind linearisation
# at moment rates of 1, 5 and 10, and the exact P(0) + rate and the true Pf(1) at 5. All in 1e-3.
@pytest.mark.parametrize(
    ("force", "thickness", "linearised", "exact_bound", "true"),
    [
        (12, 0.926, [2.879, 6.822, 11.750], 7.148, 6.925),
        (27, 0.610, [1.990, 5.798, 10.558], 6.980, 6.242),
        (50, 0.740, [1.744, 4.116, 7.081], 4.116, 2.996),
    ],
)
def test_the_brick_wall(force, thickness, linearised, exact_bound, true):
    model = scripts.run_script("models/brick_wall.py")["model"]
    period = 1
    for rate, expected in zip([1.0, 5.0, 10.0], linearised, strict=True):
        pm.set_data({"mean_force": force, "thickness": thickness, "moment_rate": rate}, model=model)
        result = quietly(tv.failure_probability, model, period, method="upper-bound", inner="form")
        assert result.pf == pytest.approx(expected * 1e-3, rel=3e-4)
    pm.set_data({"moment_rate": 5.0}, model=model)
    bound = tv.failure_probability(model, period, method="upper-bound", seed=1)
    assert_agrees(bound, exact_bound * 1e-3)
    assert_agrees(tv.failure_probability(model, period, seed=1), true * 1e-3)


@pytest.mark.parametrize("level", [1, 3])
@pytest.mark.parametrize(
    ("period", "survived", "years"),
    [((0, 3), None, 3), ((2, 5), 2, 3), ((20, 21), 2, 1), ((20, 23), 2, 3), ((20.5, 23), 2, 3)],
)
def test_each_yearly_maximum_of_a_period_is_one_trial(level, period, survived, years):
    model = model_of(lambda: level - tv.FerryBorges("s", UNIT, interval=1))
    result = outcrossing(model, period, survived=survived, inner="form")
    assert result.pf == pytest.approx(1 - norm.cdf(level) ** years, rel=1e-4)
