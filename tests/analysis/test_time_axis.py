"""The unit of a model's time, and the start of its service."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import integrate
from scipy.stats import norm

import tvreliab as tv
from tests.problems.ageing import G
from tests.problems.random_models import UNITS
from tests.support import (
    assert_agrees,
    gumbel,
    lognormal,
    model_of,
    normal_grid,
    quietly,
    warned,
)
from tvreliab.results.verdict import verdict


def member(unit):
    with pm.Model() as model:
        tv.time(unit)
        load = tv.RectangularWave("s", G(70, 14), 0.5 / UNITS[unit or "year"])
        tv.limit_state("g", tv.LogNormal("r", pm.Data("size", 200.0), cov=0.1) - load)
    return model


def on_a_calendar(start=2025):
    def margin():
        strength = tv.LogNormal("r", 200, cov=0.1) * (1 - 0.004 * (tv.time(start=start) - 2025))
        return strength - tv.RectangularWave("s", G(70, 14), 0.5)

    return model_of(margin)


def calendar_cdf():
    """Ages, and the probability of having failed by each."""
    (z, weights), t = normal_grid(201, 7), np.linspace(0, 250, 2501)
    above = gumbel(70, 14).sf(lognormal(200, 20).ppf(norm.cdf(z))[:, None] * (1 - 0.004 * t))
    alive = (1 - above) * np.exp(-0.5 * integrate.cumulative_trapezoid(above, t, initial=0))
    return t, weights @ (1 - alive)


@pytest.mark.parametrize("unit", [None, *UNITS])
def test_a_yearly_target_gives_the_same_factors_in_any_unit(unit):
    result = tv.partial_factors(member(unit), tv.target(), {"r": 0.05, "s": 0.98})
    assert result.factors["s"] == pytest.approx(1.57, abs=0.005)
    assert ("taken to be in years" in str(result)) == (unit is None)


def test_a_design_and_a_verdict_for_a_yearly_target_in_days():
    model, target, (z, weights) = member("day"), tv.target(), normal_grid(401, 8)
    with pytest.raises(tv.OptionError, match=r"lasts 1 days. Give a period that lasts 365.25"):
        tv.design_for(model, {"size": (150, 300)}, target, period=1)
    size = tv.design_for(model, {"size": (150, 300)}, target, period=365.25, rtol=0.03).value
    above = gumbel(70, 14).sf(lognormal(size, 0.1 * size).ppf(norm.cdf(z)))
    assert 1.5 * weights @ above == pytest.approx(target.failure_rate, rel=0.1)
    result = tv.failure_probability(model, 3652.5, seed=1)
    assert "over 10 years" in verdict(result, target)[0]
    assert "(days)" in str(result)


def test_calendar_time_is_costed_from_the_start_of_service():
    t, cdf = calendar_cdf()
    transform = 0.03 * np.trapezoid(np.exp(-0.03 * t) * cdf, t) + np.exp(-7.5)
    assert 21 * transform / (1 - transform) == pytest.approx(0.517, rel=0.005)
    result = tv.life_cycle_cost(
        on_a_calendar(), tv.Costs(construction=1, discount=0.03, failure=20)
    )
    assert result.terms["failure"] == pytest.approx(0.517, abs=3 * result.std_error)
    assert result.failure_rate == pytest.approx(1 / np.trapezoid(1 - cdf, t), rel=0.01)


def test_periods_instants_and_lives_are_on_the_calendar():
    model, (t, cdf) = on_a_calendar(), calendar_cdf()
    for period in (50, 2075, (2025, 2075)):
        result = tv.failure_probability(model, period, seed=1)
        assert result.period == (2025, 2075)
    assert_agrees(result, cdf[500])
    later = tv.failure_probability(model, 2075, survived=2045, seed=1)
    assert_agrees(later, (cdf[500] - cdf[200]) / (1 - cdf[200]))
    life = tv.lifetime(model)
    assert life.cdf([2000, 2045, 2075]) == pytest.approx([0, cdf[200], cdf[500]], rel=0.04)
    assert life.mean - 2025 == life.remaining == pytest.approx(np.trapezoid(1 - cdf, t), rel=0.01)
    assert tv.outcrossing_rate(model) == tv.outcrossing_rate(model, at=2025)
    with pytest.raises(tv.OptionError, match="50 after the start is 2075"):
        tv.form(model, at=50)


def test_a_calendar_without_a_declared_start_warns():
    model, costs = on_a_calendar(None), tv.Costs(construction=1, discount=0.03, failure=20)
    result = quietly(tv.life_cycle_cost, model, costs, method="form")
    assert warned(result, "declare tv.time(start=2025)")
    assert not tv.failure_probability(model, (2025, 2030), seed=1).warnings


def test_bounds_crossings_and_a_batched_sweep_warn_of_that_too():
    def margin():
        age = (tv.time() - 2020).clip(0, 200)
        return pm.Data("r", 4.0) - 0.02 * age - tv.RectangularWave("s", pm.Normal.dist(), 1)

    model = model_of(margin)
    for analysis in (tv.bounds, tv.expected_crossings):
        with pytest.warns(tv.ReliabilityWarning, match="start=2020"):
            analysis(model, 50)
    table = quietly(tv.sweep, model, {"r": [4, 4.2]}, period=50, seed=1)
    assert table["codes"].values.tolist() == ["calendar-start"] * 2


def test_redraws_count_from_the_start_of_service():
    def margin():
        tv.time(start=2025.5)
        return 3 - tv.FerryBorges("s", pm.Normal.dist(), 7)

    for method in ("auto", "outcrossing"):
        result = tv.failure_probability(model_of(margin), 14, method=method, seed=1)
        assert_agrees(result, 2 * norm.sf(3))


def test_the_clock_survives_copies_and_may_come_after_an_analysis():
    model = member(None)
    assert tv.failure_probability(model, 1, seed=1).time_unit is None
    with model:
        tv.time("Days", 10)
    copies = (
        model,
        model.copy(),
        pm.do(model, {"size": 210.0}),
        cloudpickle.loads(cloudpickle.dumps(model)),
    )
    for copy in copies:
        result = tv.failure_probability(copy, 11, seed=1)
        assert (result.time_unit, result.period) == ("day", (10, 11))


def test_a_limit_at_the_start_of_a_calendar_is_found_in_a_life_too():
    def margin():
        age = tv.time(start=2025) - 2025
        return tv.LogNormal("life", 50, 10) - age**2 / age

    assert tv.lifetime(model_of(margin), rtol=0.1).remaining == pytest.approx(50, rel=0.02)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: tv.time("fortnight"), "unit='fortnight' is unknown"),
        (lambda: tv.time(365), "unit=365 is unknown"),
        (lambda: tv.time(start="2025"), "start must be a finite number"),
        (lambda: (tv.time("day"), tv.time("year")), "already has unit='day'"),
        (lambda: (tv.time(start=1), tv.time(start=2)), "one clock"),
    ],
)
def test_a_bad_clock_is_refused(declare, message):
    with pm.Model(), pytest.raises(tv.ModelError, match=message):
        declare()
    with pytest.raises(tv.ModelError, match="inside the model"):
        tv.time("day")
