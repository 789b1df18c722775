import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import LIFETIME
from tests.support import gumbel, model_of

norm = stats.norm
UNIT = tv.Normal.dist(0, 1)
METHODS = ["auto", "form", "sorm"]


@pytest.mark.parametrize("name", [name for name, case in LIFETIME.items() if case.rate])
def test_the_rate_of_each_reference_case(name):
    case = LIFETIME[name]
    assert tv.outcrossing_rate(case.model()) == pytest.approx(case.rate, rel=0.02)


@pytest.mark.parametrize("name", ["G1", "G2", "W4"])
def test_the_mean_number_of_crossings(name):
    case = LIFETIME[name]
    expected = case.crossings or case.period * case.rate
    assert tv.expected_crossings(case.model(), case.period) == pytest.approx(expected, rel=0.02)


def three_waves():
    return pt.stack([tv.RectangularWave(f"s{i}", UNIT, rate) for i, rate in enumerate([1, 2, 0.5])])


def three_gaussians():
    return pt.stack([tv.GaussianProcess(f"x{i}", 0, 1, omega0=i + 1) for i in range(3)])


def box():
    x = three_waves()
    return tv.series(x[0] + 2, 2 - x[0], x[1] + 2.5, 3 - x[1], 1.5 - x[2])


ALPHA = np.array([2, 1, 2]) / 3


# Breitung and Rackwitz (1982), equations 6, 7, 9 and 13.
@pytest.mark.parametrize(
    ("margin", "rate", "methods"),
    [
        (box, 0.0831162, ["auto"]),
        (lambda: 2 - ALPHA @ three_waves(), 0.0466416, METHODS),
        (lambda: 9 - (three_waves() ** 2).sum(), 0.0530346, ["auto"]),
        (lambda: 2 - ALPHA @ three_gaussians(), 0.0476251, METHODS),
    ],
)
def test_the_closed_forms_for_box_plane_and_sphere(margin, rate, methods):
    for method in methods:
        tolerance = 0.02 if method == "auto" else 1e-5
        assert tv.outcrossing_rate(model_of(margin), method=method) == pytest.approx(
            rate, tolerance
        )


@pytest.mark.parametrize("method", METHODS)
def test_rices_formula_with_a_moving_threshold(method):
    model = model_of(lambda: 4 - 0.5 * tv.time() - tv.GaussianProcess("x", 0, 1, omega0=2))
    assert tv.outcrossing_rate(model, at=2, method=method) == pytest.approx(4.753997e-3, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_jumps_and_drift_add_and_an_array_of_times_gives_an_array(method):
    model = model_of(lambda: 4 - 0.1 * tv.time() - tv.RectangularWave("s", UNIT, rate=0.3))
    times = np.array([[10.0, 0.0], [5.0, 10.0]])
    beta = 4 - 0.1 * times
    expected = 0.3 * norm.sf(beta) * norm.cdf(beta) + 0.1 * norm.pdf(beta)
    np.testing.assert_allclose(tv.outcrossing_rate(model, times, method=method), expected, 0.005)


def test_a_step_of_g_at_a_random_time_has_that_times_density_as_its_rate():
    model = model_of(lambda: pt.switch(tv.time() < tv.Normal("when", 80, 10), 1.0, -1.0))
    assert tv.outcrossing_rate(model, 50) == pytest.approx(norm.pdf(3) / 10, rel=0.005)


def test_a_pulse_from_an_earlier_stage_meets_a_later_load():
    def margin():
        t, size = tv.time(), tv.Normal.dist(2, 0.5)
        early = tv.RectangularWave("early", size, pt.switch(t < 1, 2.0, 0.0), duration=5)
        return 6 - early - tv.RectangularWave("late", size, pt.switch(t > 1, 2.0, 0.0), 0.01)

    model, coincidence = model_of(margin), 10 / 11 * np.exp(-0.2) * norm.sf(2 / np.sqrt(0.5))
    assert tv.form(model, at=2).pf == pytest.approx(coincidence * 2 / 102, rel=0.002)
    assert tv.outcrossing_rate(model, at=2) == pytest.approx(coincidence * 2, rel=0.02)
    later = tv.failure_probability(model, (2, 2.01), seed=1)
    assert later.pf == pytest.approx(coincidence * (2 / 102 + 0.02), rel=0.07)


def test_a_rising_resistance_causes_no_crossings():
    model = model_of(lambda: tv.Normal("r", 3, 1) + tv.time())
    assert tv.outcrossing_rate(model) == 0
    assert tv.expected_crossings(model, 2) == 0


def test_a_wave_far_weaker_than_r_keeps_its_small_rate():
    def margin():
        return tv.Normal("r", 3, 1) - tv.RectangularWave("s", tv.Normal.dist(0, 1e-7), rate=1)

    expected = norm.pdf(3) * 1e-7 / np.sqrt(np.pi)
    assert tv.outcrossing_rate(model_of(margin), rtol=0.01) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_given_fixes_r_and_q_variables(method):
    def margin():
        height = tv.ErgodicSequence("h", tv.Weibull.dist(2, 1), duration=1)
        wave = tv.RectangularWave("s", tv.Gumbel.dist(5 * height, 2), rate=height)
        return tv.LogNormal("r", 40, 4) - wave

    model = model_of(margin)
    for r in (30, 35):
        p = gumbel(15, 2).sf(r)
        rate = tv.outcrossing_rate(model, given={"r": r, "h": 3}, method=method)
        assert rate == pytest.approx(3 * p * (1 - p), rel=0.003)


@pytest.mark.parametrize("method", METHODS)
def test_a_variable_that_sets_only_the_rate_is_averaged(method):
    model = model_of(lambda: 4 - tv.RectangularWave("s", UNIT, rate=tv.LogNormal("rate", 2, 1)))
    assert tv.outcrossing_rate(model, method=method) == pytest.approx(2 * norm.sf(4), rel=0.02)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nobody": 1}, "not one of the model's R- or Q-variables"),
        ({"s": 1}, "not one of the model's R- or Q-variables"),
        ({"r": np.nan}, "must be finite"),
        ({"r": [1, 2]}, "the variable's shape"),
        ({"r": 5}, "tells something about 'mu'"),
    ],
)
def test_bad_conditions_are_refused(given, message):
    def margin():
        mu = pm.Normal("mu", 5)
        return pm.Normal("r", mu) + mu - tv.RectangularWave("s", UNIT, 1)

    with pytest.raises(tv.OptionError, match=message):
        tv.outcrossing_rate(model_of(margin), given=given)
