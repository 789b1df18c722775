import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import integrate, linalg, stats

import tvreliab as tv
from tests.problems.closed_forms import EXACT
from tests.problems.lifetime import LIFETIME, w7
from tests.problems.random_models import PERIOD, calibrate, random_model
from tests.support import assert_agrees, assert_curve_agrees, model_of, quietly, warned

norm = stats.norm
UNIT = tv.Normal.dist(0, 1)


def sampled(model, period, **options):
    return tv.failure_probability(model, period, method="path-sampling", seed=1, **options)


@pytest.mark.parametrize("name", [name for name, case in LIFETIME.items() if case.true])
def test_auto_gives_the_true_value_of_each_reference_case(name):
    case = LIFETIME[name]
    result = tv.failure_probability(case.model(), case.period, seed=1)
    assert_agrees(result, case.true, reference_error=case.error)
    assert result.std_error <= 0.02 * result.pf
    assert result.method == ("monte-carlo" if case.true > 0.5 else "path-sampling")


def test_path_sampling_is_right_for_a_likely_failure_too():
    case = LIFETIME["W5"]
    assert_agrees(sampled(case.model(), 50), case.true, reference_error=case.error)


@pytest.mark.parametrize("name", EXACT)
def test_closed_forms_and_their_curves(name):
    margin, period, pf = EXACT[name]
    result = sampled(model_of(margin), period)
    assert_agrees(result, pf(np.max(period)))
    assert_curve_agrees(result, pf)


@pytest.mark.parametrize("method", ["path-sampling", "monte-carlo"])
def test_the_coincidence_of_two_pulses_matches_its_markov_chain(method):
    """Failure is both waves being on. One's rate rises tenfold within the length of a pulse."""

    def margin():
        one = tv.Normal.dist(1, 1e-3)
        rate = pt.switch(tv.time() < 3, 0.01, 0.1)
        return 1.5 - tv.RectangularWave("a", one, rate, 2) - tv.RectangularWave("b", one, 0.05, 0.4)

    def generator(rate):  # over: neither on, a on, b on
        return np.array([[-rate - 0.05, rate, 0.05], [0.5, -0.55, 0], [2.5, 0, -2.5 - rate]])

    a, b = 0.01 / 0.51, 0.05 / 2.55
    start = np.array([(1 - a) * (1 - b), a * (1 - b), (1 - a) * b])
    expected = (
        1 - (start @ linalg.expm(3 * generator(0.01)) @ linalg.expm(2 * generator(0.1))).sum()
    )
    assert_agrees(tv.failure_probability(model_of(margin), 5, method=method, seed=1), expected)


def test_a_rare_gaussian_crossing_follows_rice_with_the_grid_error_removed():
    model = model_of(lambda: 5.5 - tv.GaussianProcess("x", 0, 1, omega0=3 + 0.4 * tv.time()))
    expected = norm.sf(5.5) + 50 * np.exp(-(5.5**2) / 2) / (2 * np.pi)
    result = sampled(model, 10, rtol=0.005)
    assert_agrees(result, expected, margin=0)


@pytest.mark.parametrize("method", ["path-sampling", "outcrossing"])
def test_a_dip_at_a_random_time_is_not_missed(method):
    def margin():
        when = tv.Uniform("when", 25, 1)
        return tv.Normal("r", 7, 1) - 4 * pt.exp(-(((tv.time() - when) / 0.4) ** 2))

    result = quietly(
        tv.failure_probability, model_of(margin), 50, method=method, max_evaluations=5e7, seed=1
    )
    assert_agrees(result, norm.sf(3))


def test_failure_just_before_a_repair_is_seen():
    def margin():
        age = tv.time() % 12.3
        return tv.Normal("r", 6, 1) - 0.25 * age

    assert_agrees(sampled(model_of(margin), 30), norm.sf(6 - 0.25 * 12.3))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.long
def test_path_sampling_agrees_with_plain_simulation_on_random_models(seed):
    model = calibrate(random_model(seed))
    plain = tv.failure_probability(model, PERIOD, method="monte-carlo", rtol=0.05, seed=seed)
    assert 3e-3 < plain.pf < 3e-2
    assert_agrees(sampled(model, PERIOD), plain.pf, 0, plain.std_error / plain.pf)


def test_plain_simulation_matches_a_simulation_written_from_the_definitions():
    def history(rng, rate, duration):
        """(time, value) at each change, for amplitudes N(1, 0.5)."""
        t, changes = 0.0, []
        on = rng.random() < rate * duration / (1 + rate * duration)
        while t < 4:
            renewal, release = t + rng.exponential(1 / rate), t + rng.exponential(duration)
            changes.append((t, rng.normal(1, 0.5) if on else 0.0))
            if release < renewal:
                changes.append((release, 0.0))
            t, on = renewal, True
        return np.array([change for change in changes if change[0] < 4]).T

    def fails(rng):
        (ta, a), (tb, b) = history(rng, 1, 0.5), history(rng, 0.5, 3)
        starts = np.union1d(ta, tb)
        load = (
            a[np.searchsorted(ta, starts, "right") - 1]
            - b[np.searchsorted(tb, starts, "right") - 1]
        )
        return (rng.normal(2.2, 0.2) - 0.1 * np.append(starts[1:], 4) <= load).any()

    def margin():
        dist = tv.Normal.dist(1, 0.5)
        load = tv.RectangularWave("a", dist, 1, 0.5) - tv.RectangularWave("b", dist, 0.5, 3)
        return tv.Normal("r", 2.2, 0.2) - 0.1 * tv.time() - load

    rng = np.random.default_rng(1)
    expected = np.mean([fails(rng) for _ in range(40_000)])
    error = np.sqrt((1 - expected) / expected / 40_000)
    for method in ("monte-carlo", "path-sampling"):
        result = tv.failure_probability(model_of(margin), 4, method=method, rtol=0.01, seed=1)
        assert_agrees(result, expected, 0, error)


def test_a_rare_failure_costs_little_more_than_a_common_one():
    rare, common = sampled(model_of(w7), 50), sampled(model_of(lambda: w7(mean=290)), 50)
    assert 5e-4 < common.pf < 2e-3
    assert rare.n_evaluations <= 3 * common.n_evaluations


def test_the_combination_that_drives_the_result():
    result = sampled(LIFETIME["W1"].model(), 50)
    assert result.combinations["S1"] == pytest.approx(1 / 1.1, abs=0.02)
    assert result.importance.combinations["S2"] == pytest.approx(0.1 / 1.1, abs=0.02)


def test_histories_that_are_too_long_fall_back_or_are_refused():
    case = LIFETIME["G2"]
    with pytest.warns(tv.ReliabilityWarning, match="conservative"):
        result = tv.failure_probability(case.model(), case.period, seed=1)
    assert result.method == "outcrossing"
    assert_agrees(result, case.formula)
    for method in ("path-sampling", "monte-carlo"):
        with pytest.raises(tv.OptionError, match="the limit is 1,000,000"):
            tv.failure_probability(case.model(), case.period, method=method)


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_no_failure_gives_an_upper_bound(method):
    model = model_of(
        lambda: tv.Uniform("r", 5, 0.1) - tv.RectangularWave("s", tv.Uniform.dist(1, 0.1), 1)
    )
    result = quietly(tv.failure_probability, model, 10, method=method, seed=1)
    assert result.pf == 0 < result.interval[1] < 1e-3
    assert warned(result, "No failure was seen")


def test_the_hazard_is_the_rate_of_first_failure():
    model = model_of(lambda: 2 - tv.RectangularWave("s", UNIT, rate=1 + 0.2 * tv.time()))
    curve = tv.failure_probability(model, 10, method="outcrossing", inner="form").curve
    np.testing.assert_allclose(curve.hazard, norm.sf(2) * (1 + 0.2 * curve.time), rtol=0.025)
    assert -np.expm1(-integrate.trapezoid(curve.hazard, curve.time)) < curve.pf[-1]
