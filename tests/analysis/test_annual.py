"""The probability of failing in each year, given survival to its start."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.stats import norm

import tvreliab as tv
from tests.drawing import axes, line
from tests.problems import ageing
from tests.problems.ageing import AGEING
from tests.support import lognormal, model_of, normal_grid, quietly, warned

UNIT = pm.Normal.dist()


def assert_steps(result, expected, margin=0.02):
    """Four standard errors, since fifty values are compared at once."""
    curve = result.curve
    assert (np.abs(curve.pf - expected) <= 4 * curve.std_error + margin * expected).all()


@pytest.mark.parametrize(
    "name", ["redrawn", "office", "corroding", pytest.param("floor", marks=pytest.mark.long)]
)
def test_each_year_has_its_published_value(name):
    curve = tv.annual_reliability(AGEING[name].model(), 50, seed=1).curve
    assert curve.time.values.tolist() == list(range(1, 51))
    assert (curve.std_error < 0.052 * curve.pf).all()
    for year, expected in AGEING[name].years.items():
        figure = curve.sel(time=year)
        assert abs(figure.pf - expected) <= 3 * figure.std_error + 0.02 * expected, year


@pytest.mark.parametrize("name", ["scattered", "wearing"])
def test_years_in_which_most_failed_states_have_failed_long_before(name):
    result = tv.annual_reliability(AGEING[name].model(), 50, seed=1)
    assert_steps(result, AGEING[name].yearly(np.arange(51)))


@pytest.mark.parametrize("method", ["auto", "outcrossing"])
@pytest.mark.parametrize(("interval", "step"), [(2.5, 1.0), (1.0, 0.5), (0.4, 3.0)])
def test_a_redraw_belongs_to_the_step_that_it_opens(interval, step, method):
    model = model_of(lambda: ageing.redrawn(interval))
    result = tv.annual_reliability(model, 10, step=step, method=method, seed=1, rtol=0.08)
    case = ageing.Ageing(None, lambda t: ageing.redrawn_cdf(t, interval))
    assert_steps(result, case.yearly(np.append(np.arange(0, 10, step), 10)))


def test_a_year_without_a_redraw_cannot_fail():
    model = model_of(lambda: 3 - tv.FerryBorges("s", UNIT, 2))
    assert_steps(tv.annual_reliability(model, 6, seed=1), norm.sf(3) * np.array([1, 0] * 3))


def test_a_mode_that_fails_at_once_does_not_hide_the_one_that_governs_later():
    with pm.Model() as model:
        tv.limit_state("flaw", pm.Normal("r", 2))
        tv.limit_state("load", 6 - tv.RectangularWave("s", UNIT, 1))
    result = tv.annual_reliability(model, 5, seed=1)
    assert_steps(result, np.array([norm.sf(2), *[norm.sf(6)] * 4]))


def test_the_years_after_a_service_history():
    case = AGEING["corroding"]
    result = tv.annual_reliability(case.model(), 50, survived=40, seed=1)
    assert_steps(result, case.yearly(np.arange(51))[40:])
    assert (result.period, result.initial_pf) == ((40, 50), 0)
    last = tv.annual_reliability(AGEING["office"].model(), 50, survived=49, seed=1)
    assert_steps(last, 4.62e-4)


def test_the_years_of_the_last_few_survivors():
    life = lognormal(20, 5)
    model = model_of(lambda: tv.LogNormal("life", 20, 5) - tv.time())
    result = tv.annual_reliability(model, 50, step=2, seed=1, rtol=0.08)
    assert life.sf(48) < 2e-4
    assert_steps(result, -np.expm1(np.diff(life.logsf(np.arange(0, 51, 2)))))
    certain = quietly(
        tv.annual_reliability, model_of(lambda: pm.Uniform("life", 1, 4) - tv.time()), 6, seed=1
    )
    assert certain.curve.pf[1:4].values == pytest.approx([1 / 3, 1 / 2, 1], rel=0.1)
    assert np.isnan(certain.curve.pf[4:]).all()
    assert warned(certain, "all but certain to have failed by time 4")


def test_the_formula_stands_in_where_histories_are_too_long():
    def margin():
        return pm.Normal("r", 7, 0.3) - 0.02 * tv.time() - tv.GaussianProcess("x", 0, 1, omega0=1e6)

    (z, weights), t = normal_grid(201, 8), np.linspace(0, 10, 1001)
    rates = 1e6 / (2 * np.pi) * np.exp(-0.5 * (7 + 0.3 * z[:, None] - 0.02 * t) ** 2)
    counts = (np.cumsum(rates, axis=1) - (rates + rates[:, :1]) / 2) * 0.01
    alive = (weights @ np.exp(-counts))[::100]
    result = quietly(tv.annual_reliability, model_of(margin), 10, seed=1)
    assert_steps(result, 1 - alive[1:] / alive[:-1])
    assert result.method == "outcrossing"
    assert warned(result, "outcrossing formula instead")


@pytest.fixture(scope="module")
def corroding():
    return tv.annual_reliability(AGEING["corroding"].model(), 30, seed=2)


def test_the_worst_year_and_the_remaining_life(corroding):
    truth = AGEING["corroding"].yearly(np.arange(31))
    assert corroding.worst.time == 30
    assert corroding.worst.beta == pytest.approx(norm.isf(truth[-1]), abs=0.04)
    assert corroding.pf == corroding.worst.pf
    assert truth[17] < 0.97 * tv.target().failure_rate < 0.9 * truth[18]
    assert corroding.remaining_life(tv.target()) in (17, 18)
    assert corroding.remaining_life(5) == 0
    with pytest.warns(tv.ReliabilityWarning, match="at least 30"):
        assert corroding.remaining_life(3) == 30


def test_a_remaining_life_that_the_noise_leaves_open_warns():
    model = model_of(lambda: 4 - 1e-4 * tv.time() - tv.RectangularWave("s", UNIT, 50))
    result = tv.annual_reliability(model, 12, seed=1, rtol=0.15)
    with pytest.warns(tv.ReliabilityWarning, match="anything from"):
        result.remaining_life(norm.isf(1.03 * 50 * norm.sf(4)))


def test_it_prints_plots_and_reports(corroding, tmp_path):
    assert "worst year    ends at 30" in str(corroding)
    assert "taken to be in years" in str(corroding)
    assert json.loads(json.dumps(corroding.to_dict()))["worst"]["time"] == 30
    assert corroding.summary().loc[30, "pf"] == corroding.pf
    ax = corroding.plot(ax=axes(), target_beta=tv.target())
    assert (
        line(ax, "path-sampling").get_ydata()[::2].tolist() == corroding.curve.beta.values.tolist()
    )
    assert line(ax, "target").get_ydata() == pytest.approx(4.2)
    assert line(ax, "met until").get_xdata()[0] == corroding.remaining_life(4.2)
    page = tv.report(corroding, tmp_path / "years.html", target_beta=4.2).read_text()
    assert "a year is missed. The worst year ends at 30" in page
    assert f"{float(corroding.curve.pf[9]):.3e}" in page


def test_an_executor_changes_nothing_and_a_sweep_gives_the_worst_year():
    model = model_of(lambda: pm.Data("r", 4.0) - 0.1 * tv.time() - tv.FerryBorges("s", UNIT, 1))
    with ThreadPoolExecutor(2) as pool:
        shared = tv.annual_reliability(model, 3, seed=1, executor=pool)
    assert shared.curve.identical(tv.annual_reliability(model, 3, seed=1).curve)
    swept = tv.sweep(model, {"r": [3.0, 4.0]}, tv.annual_reliability, period=3, seed=1)
    assert swept.pf.values == pytest.approx(stats.norm.sf([2.7, 3.7]), rel=0.15)
    assert swept.worst_time.values.tolist() == [3, 3]


def test_a_budget_that_runs_out_or_a_year_without_failures_warns():
    result = quietly(tv.annual_reliability, AGEING["floor"].model(), 8, max_evaluations=1e4, seed=1)
    assert warned(result, "above rtol=0.05. Raise max_evaluations")
    healing = model_of(lambda: pm.Normal("r", 2) + 0.01 * tv.time())
    assert warned(quietly(tv.annual_reliability, healing, 3, seed=1), "No first failure was seen")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": None}, "period must be a finite number"),
        ({"period": 0}, "no length"),
        ({"step": 0}, "step must be positive"),
        ({"step": "year"}, "step must be a finite number"),
        ({"period": 18_250}, r"18,250 steps.*tv.time\(unit"),
        ({"method": "form"}, "method='form' is unknown"),
        ({"survived": 60}, "has survived to time 60"),
        ({"steps": 2}, "Did you mean 'step'"),
        ({"model": "static"}, "no yearly figure"),
    ],
)
def test_bad_input_is_refused(options, message):
    static = options.pop("model", None)
    model = model_of(lambda: pm.Normal("r", 3)) if static else AGEING["redrawn"].model()
    with pytest.raises(tv.OptionError, match=message):
        tv.annual_reliability(model, **({"period": 50} | options))


def yearly_of(log_survival):
    """From the log of survival at the end of each year. The first year includes the start."""
    return -np.expm1(np.diff(log_survival, prepend=0.0))


def two_modes(first):
    with pm.Model() as model:
        tv.limit_state("first", first())
        tv.limit_state("ageing", tv.Normal("y", 6, 1) - 0.05 * tv.time())
    return model


def test_a_settlement_that_levels_off_counts_beside_an_ageing_mode():
    model = two_modes(lambda: tv.Normal("x", 2, 1) + pm.math.exp(-tv.time()))
    t = np.arange(1, 17)
    expected = yearly_of(norm.logcdf(2 + np.exp(-t)) + norm.logcdf(6 - 0.05 * t))
    assert_steps(tv.annual_reliability(model, 16, seed=2), expected)


def test_a_mode_that_fails_at_once_or_never_does_not_hide_ageing_from_the_formula():
    model = two_modes(lambda: tv.Normal("x", 2, 1))
    result = quietly(
        tv.annual_reliability, model, 8, method="outcrossing", max_evaluations=3e6, seed=1
    )
    assert_steps(result, yearly_of(norm.logcdf(2) + norm.logcdf(6 - 0.05 * np.arange(1, 9))))
    assert (result.curve.std_error < 0.2 * result.curve.pf).all()


def test_a_seasonal_demand_with_a_trend():
    def demand(t, sin):
        return 0.05 * t + 0.5 * sin(2 * np.pi * t)

    model = model_of(lambda: tv.Normal("r", 4, 1) - demand(tv.time(), pm.math.sin))
    worst = np.maximum.accumulate(demand(np.linspace(0, 13, 13_001), np.sin))[1000::1000]
    assert_steps(tv.annual_reliability(model, 13, seed=1), yearly_of(norm.logcdf(4 - worst)))


def test_damage_at_a_random_time_counts_in_the_years_when_it_is_rare():
    def margin():
        left = pm.math.switch(tv.time() < pm.LogNormal("when", np.log(30), 0.3), 1, 0.6)
        return 5.2 * left - tv.FerryBorges("s", UNIT, interval=1)

    # A year's load meets the damaged member if the damage comes by the end of that year.
    years = np.arange(1, 13)
    struck = np.diff(stats.lognorm(0.3, scale=30).cdf([0, *years, np.inf]))
    damaged = (years[:, None] - np.arange(13)).clip(0)
    logs = damaged * norm.logcdf(0.6 * 5.2) + (years[:, None] - damaged) * norm.logcdf(5.2)
    model, failed = model_of(margin), -np.expm1(logs) @ struck
    assert_steps(tv.annual_reliability(model, 12, seed=2), yearly_of(np.log1p(-failed)))
    total = tv.failure_probability(model, 9, rtol=0.04, seed=2)
    assert abs(total.pf - failed[8]) < 3 * total.std_error + 0.02 * failed[8]


def test_a_drop_in_capacity_at_the_very_end_of_the_service_history_has_been_survived():
    def margin():
        return pm.math.switch(tv.time() < 10, 5, 3) - tv.RectangularWave("s", UNIT, rate=1)

    result = tv.annual_reliability(model_of(margin), 11, survived=10, seed=1)
    assert_steps(result, -np.expm1(-norm.sf(3)))


def test_a_yearly_target_is_judged_by_whole_years_whatever_the_step():
    model = model_of(lambda: 4.85 - 0.1 * tv.time() - tv.FerryBorges("s", UNIT, interval=1))
    years, quarters = (tv.annual_reliability(model, 9, step=step, seed=1) for step in (1, 0.25))
    assert years.remaining_life(4.2) == 6  # beta is 4.25 in the sixth year, and then 4.15
    assert 6 <= quarters.remaining_life(4.2) < 7
    with pytest.raises(tv.OptionError, match="looks like a probability"):
        years.remaining_life(1e-5)
    with pytest.raises(tv.OptionError, match="the limit is"):
        tv.annual_reliability(model, 9, step=1e-320)


def test_the_formula_s_hazard_has_true_errors_where_r_sets_the_life():
    model = model_of(lambda: tv.Normal("r", 3, 1) - 0.002 * tv.time())
    curve = tv.failure_probability(model, 50, method="outcrossing", seed=1).curve
    expected = -np.diff(norm.logcdf(3 - 0.002 * curve.time.values))
    misses = np.abs(curve.hazard[1:] - expected) > 3 * curve.hazard_std_error[1:]
    assert (misses & ~curve.hazard_is_noise[1:]).sum() <= 2
