"""The named methods and bounds, on problems with closed forms."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, signal, stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import papers
from tests.problems import updating as cases
from tests.problems.lifetime import LIFETIME
from tests.problems.updating import wave_fails
from tests.support import assert_agrees, gumbel, model_of, normal_grid, quietly, warned

UNIT = pm.Normal.dist()
Z, WEIGHTS = normal_grid()


def hazard(beta):
    return norm.pdf(beta) / norm.sf(beta)


@pytest.mark.parametrize(
    ("threshold", "beta", "factor"),
    [
        (lambda t: 4 + 0.05 * t, 4, -np.expm1(-hazard(4)) / (0.05 * hazard(4))),  # 12a
        (lambda t: 5 - 0.05 * t, 4, -np.expm1(-hazard(4)) / (0.05 * hazard(4))),  # 12b
        (
            lambda t: 4 + 0.01 * (t - 8) ** 2,  # 12c, with beta at the critical time
            4,
            np.sqrt(2 * np.pi / (0.02 * hazard(4)))
            * np.ptp(norm.cdf(np.sqrt(0.02 * hazard(4)) * np.array([-8, 12]))),
        ),
        (lambda t: 4 + 0 * t, 4, 20),
    ],
)
def test_laplace_s_integration_over_time_for_jumps(threshold, beta, factor):
    def margin():
        loads = tv.RectangularWave("a", UNIT, 2), tv.RectangularWave("b", UNIT, 3)
        return threshold(tv.time()) - 0.6 * loads[0] - 0.8 * loads[1]

    count = tv.expected_crossings(model_of(margin), 20, method="asymptotic")
    assert count == pytest.approx(5 * norm.sf(beta) * factor, rel=1e-4)


def test_each_critical_time_of_a_cycle_counts():
    def margin():
        return 5 + pm.math.cos(2 * np.pi * tv.time()) - tv.GaussianProcess("x", 0, 1, omega0=300)

    bend = 4 * np.pi**2
    one = norm.pdf(4) * np.sqrt(300**2 + bend / 4) / np.sqrt(4 * bend)
    assert tv.expected_crossings(model_of(margin), 3, method="asymptotic") == pytest.approx(3 * one)


def test_a_turning_plane_adds_to_the_rate():
    def margin():
        x, y = (tv.GaussianProcess(name, 0, 1, omega0=1) for name in "xy")
        return 4 - x * pm.math.cos(2 * tv.time()) - y * pm.math.sin(2 * tv.time())

    expected = np.sqrt(1 + 2**2) * np.exp(-8) / (2 * np.pi)
    for method in ("auto", "form", "sorm", "asymptotic"):
        rate = tv.outcrossing_rate(model_of(margin), 0.3, method=method)
        assert rate == pytest.approx(expected, rel=0.015 if method == "auto" else 1e-5)
    total = tv.expected_crossings(model_of(margin), 5, method="asymptotic")
    assert total == pytest.approx(5 * expected, rel=1e-5)


def test_nested_form_is_form_with_an_auxiliary_variable():
    def conditional_beta(r):
        return norm.isf(wave_fails(norm.sf(5 + 0.8 * r), 50))

    best = optimize.minimize_scalar(lambda r: np.hypot(r, conditional_beta(r)), (-3, -1))
    model = model_of(lambda: pm.Normal("r", 5, 0.8) - tv.RectangularWave("s", UNIT, 1))
    for inner in ("form", "auto"):
        result = tv.failure_probability(model, 50, method="nested-form", inner=inner)
        assert result.beta == pytest.approx(best.fun, abs=3e-3)


@pytest.mark.parametrize("name", ["W2", "W4", "W11"])
def test_nested_form_is_near_the_formula(name):
    result = tv.failure_probability(LIFETIME[name].model(), 50, method="nested-form")
    assert result.pf == pytest.approx(LIFETIME[name].formula, rel=0.1)  # first order


def convolved(limit, slow_share, fast_share, repeats=12, count=50):
    """Two Ferry Borges loads: the slow one plus the largest fast one, in each of `count` years."""
    x = np.linspace(-30, 400, 43001)
    slow = slow_share * gumbel(50, 10).pdf(x) * 0.01 + (1 - slow_share) * (np.abs(x) < 1e-6)
    fast_above = -np.expm1(
        repeats * np.log1p(-fast_share * gumbel(20, 8).sf(x) - (1 - fast_share) * (x < 0) + 1e-16)
    )
    above = np.interp(
        limit, 2 * x[0] + 0.01 * np.arange(2 * len(x) - 1), signal.fftconvolve(slow, fast_above)
    )
    return -np.expm1(count * np.log1p(-above))


def two_borges_loads(limit, slow_share=1, fast_share=1):
    def margin():
        slow = tv.FerryBorges("slow", tv.Gumbel.dist(50, 10), 1, slow_share)
        return limit - slow - tv.FerryBorges("fast", tv.Gumbel.dist(20, 8), 1 / 12, fast_share)

    return model_of(margin)


@pytest.mark.parametrize("shares", [(1, 1), (0.3, 1), (0.5, 0.1)])
def test_two_ferry_borges_loads_match_direct_convolution(shares):
    model, expected = two_borges_loads(190, *shares), convolved(190, *shares)
    assert_agrees(tv.failure_probability(model, 50, seed=1), expected)
    combined = quietly(tv.failure_probability, model, 50, method="rackwitz-fiessler")
    # Like any FORM, it is low on a sum of Gumbel loads, and must then say so.
    assert warned(combined, "unreliable") or combined.pf == pytest.approx(expected, rel=0.25)
    assert quietly(tv.failure_probability, model, 50, method="outcrossing").pf > 0.93 * expected


def test_rackwitz_fiessler_is_near_the_convolution_of_normal_loads():
    model = model_of(lambda: 7 - tv.FerryBorges("a", UNIT, 1) - tv.FerryBorges("b", UNIT, 0.1))
    expected = 1 - (WEIGHTS @ norm.cdf(7 - Z) ** 10 / WEIGHTS.sum()) ** 50
    result = tv.failure_probability(model, 50, method="rackwitz-fiessler")
    assert result.pf == pytest.approx(expected, rel=0.1)  # first order


def test_rackwitz_fiessler_is_form_on_the_nested_maxima():
    def of_maximum(v, repeats):
        return norm.isf(-np.expm1(norm.logcdf(v) / repeats))

    # The fast load's maximum and the slow load, then the maximum of their sum, then the resistance.
    def slack(v):
        r, slow, fast = v
        return 9 + r - slow - of_maximum(fast, 10)

    def margin(interval):
        slow, fast = tv.FerryBorges("a", UNIT, interval), tv.FerryBorges("b", UNIT, 0.1)
        return pm.Normal("r", 9) - slow - fast

    best = optimize.minimize(
        lambda v: v @ v, [-3, 3, 3], constraints={"type": "eq", "fun": slack}, tol=1e-12
    )
    result = tv.failure_probability(model_of(lambda: margin(1)), 1, method="rackwitz-fiessler")
    assert result.beta == pytest.approx(np.sqrt(best.fun), abs=1e-4)
    assert result.curve is None
    single = model_of(lambda: 4 - tv.ErgodicSequence("s", UNIT, 0.5))
    result = tv.failure_probability(single, 50, method="rackwitz-fiessler")
    assert result.pf == pytest.approx(1 - norm.cdf(4) ** 100, rel=1e-4)


def test_turkstra_takes_the_worst_leading_load_and_says_that_it_is_low():
    def margin():
        return 6 - tv.RectangularWave("a", UNIT, 2) - tv.FerryBorges("b", UNIT, 1)

    result = quietly(tv.failure_probability, model_of(margin), 50, method="turkstra", seed=1)
    led = WEIGHTS @ wave_fails(norm.sf(6 - Z), 100), WEIGHTS @ (1 - norm.cdf(6 - Z) ** 50)
    assert_agrees(result, led[0])
    assert tuple(result.details.values()) == pytest.approx(led, rel=0.07)
    assert warned(result, "'turkstra' is unreliable")


def test_a_favourable_load_voids_the_bounds_that_assume_none():
    def margin():
        ballast = tv.RectangularWave("ballast", pm.Normal.dist(3, 0.1), 5, on_fraction=0.9)
        return 3 + ballast - tv.RectangularWave("uplift", UNIT, 0.5)

    bounds = quietly(tv.bounds, model_of(margin), 10)
    assert warned(bounds, "Sykora's upper bound assumes") and warned(bounds, "spikes assumes")
    true = tv.failure_probability(model_of(margin), 10, seed=1).pf
    assert bounds.lower == bounds.instantaneous < true < bounds.upper
    assert bounds.sykora < true


def test_bounds_on_a_model_that_changes_in_time_or_is_smooth():
    bounds = tv.bounds(LIFETIME["W10"].model(), 50, rtol=0.02)
    assert bounds.sykora is None
    assert bounds.instantaneous < bounds.lower < LIFETIME["W10"].true < bounds.upper
    model = model_of(lambda: 4 + (tv.time() - 3) ** 2 - tv.GaussianProcess("x", 0, 1, omega0=20))
    bounds = tv.bounds(model, 5)
    assert (bounds.spikes, bounds.lower) == (None, pytest.approx(norm.sf(4), rel=0.03))
    assert json.loads(json.dumps(bounds.to_dict()))["spikes"] is None
    assert list(bounds.summary().index) == ["instantaneous", "crossings"]


def test_the_classical_methods_use_a_posterior():
    model = cases.measured_load()
    bounds = tv.bounds(model, 50)
    assert 0.9 * cases.B1 < bounds.lower < 1.03 * cases.B1 < bounds.upper < 1.1 * cases.B1
    for method in ("nested-form", "asymptotic", "max-local-rate"):
        result = quietly(tv.failure_probability, model, 50, method=method)
        assert result.pf == pytest.approx(cases.B1, rel=0.3)


def test_compare_lists_what_applies_and_why_the_rest_does_not():
    table = tv.compare(papers.building_column(15), 10, seed=1, rtol=0.05)
    assert table.index[0] == "auto" and table.attrs["best"] == "path-sampling"
    assert table.loc["auto", "pf"] == pytest.approx(papers.COLUMN[15][4], rel=0.15)
    assert table["ratio"].to_numpy() == pytest.approx(table["pf"] / table["pf"].iloc[0])
    assert (table[["evaluations", "seconds"]] > 0).all(axis=None)
    assert {"outcrossing (form)", "max-local-rate", "turkstra", "asymptotic"} < set(table.index)
    assert set(table.attrs["skipped"]) == {"monte-carlo", "rackwitz-fiessler"}
    assert "unreliable" in table.loc["hasofer-lind", "warnings"]
    instant = tv.compare(model_of(lambda: pm.Normal("r", 3)), methods=["form", "subset"], seed=1)
    assert instant["pf"].to_numpy() == pytest.approx(stats.norm.sf(3), rel=0.07)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "max-local-rate"}, "loads that are always on"),
        ({"method": "rackwitz-fiessler"}, "all tv.FerryBorges"),
        ({"method": "asymptotic", "rtol": 0.1}, "does not use rtol"),
        ({"method": "turkstra", "survived": 10}, "cannot use survived"),
    ],
)
def test_a_method_out_of_its_field_is_refused(options, message):
    with pytest.raises(tv.OptionError, match=message):
        tv.failure_probability(LIFETIME["W4"].model(), 50, **options)


def test_the_bounds_of_a_certain_failure_with_nothing_random_are_both_one():
    result = tv.bounds(model_of(lambda: 5 - 0.4 * tv.time()), 20)
    assert (result.lower, result.upper) == (1, 1)
