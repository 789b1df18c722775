"""Every time of a result's curve, and its hazard."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import norm

import tvreliab as tv
from tests.drawing import axes, line
from tests.problems import ageing
from tests.problems.ageing import AGEING
from tests.support import model_of


def assert_curve(curve, expected):
    """Four standard errors, since fifty values are compared at once."""
    assert (np.abs(curve.pf - expected) <= 4 * curve.std_error + 0.01 * expected).all()


@pytest.mark.parametrize("method", ["auto", "outcrossing"])
@pytest.mark.parametrize(("interval", "period"), [(1.0, 50), (1.0, 10), (0.7, 7)])
def test_a_redraw_at_a_time_of_the_curve_is_still_to_come(interval, period, method):
    model = model_of(lambda: ageing.redrawn(interval))
    curve = tv.failure_probability(model, period, method=method, seed=1).curve
    assert_curve(curve, ageing.redrawn_cdf(curve.time.values, interval))


def test_times_far_below_the_total_are_sampled_for_themselves():
    curve = tv.failure_probability(AGEING["corroding"].model(), 50, seed=1).curve
    assert_curve(curve, AGEING["corroding"].cdf(curve.time.values))
    assert curve.pf[0] < 2e-5 * curve.pf[-1]
    assert (curve.std_error < 0.15 * curve.pf).all()


def test_the_start_of_the_curve_has_its_own_way_to_fail():
    def margin():
        return pm.Normal("r", 6) - tv.RectangularWave("s", pm.Normal.dist(3, 1), 1, 1e-12)

    start = tv.failure_probability(model_of(margin), 50, seed=1).curve.isel(time=0)
    assert float(start.pf) == pytest.approx(norm.sf(6), abs=3 * float(start.std_error))
    assert start.std_error < 0.15 * start.pf


@pytest.mark.parametrize("name", ["redrawn", "corroding"])
def test_the_hazard_is_that_of_the_step_before_each_time(name):
    curve = tv.failure_probability(AGEING[name].model(), 50, seed=1).curve
    expected = np.diff(-np.log1p(-AGEING[name].cdf(curve.time.values)))
    steps = curve.isel(time=slice(1, None))
    assert (np.abs(steps.hazard - expected) <= 4 * steps.hazard_std_error).all()
    assert steps.hazard_std_error[-1] < 0.12 * expected[-1]


def test_a_hazard_that_is_mostly_noise_says_so_and_is_not_drawn():
    result = tv.failure_probability(AGEING["scattered"].model(), 50, seed=1)
    curve, ax = result.curve, result.plot("hazard", ax=axes())
    noise = curve.hazard_is_noise.values
    assert noise[30:].mean() > 0.7
    assert not noise[1]
    assert np.isnan(line(ax, "path-sampling").get_ydata()[::2]).tolist() == noise[1:].tolist()
    assert "mostly noise: not drawn" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_plain_simulation_does_not_pass_off_a_time_without_failures_as_known():
    curve = tv.failure_probability(
        AGEING["corroding"].model(), 50, method="monte-carlo", rtol=0.1, seed=1
    ).curve
    assert curve.pf[3] == 0
    assert_curve(curve, AGEING["corroding"].cdf(curve.time.values))


@pytest.mark.long
def test_the_intervals_of_years_curves_and_hazards_cover_the_truth():
    for name, (covered, count) in ageing.coverage(seeds=6).items():
        assert count >= 400
        assert covered >= 0.92 * count, (name, covered, count)
