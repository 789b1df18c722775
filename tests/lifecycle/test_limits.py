"""A limit on the failure rate, and the costs of a structure that stands."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, optimize
from scipy.stats import norm

import tvreliab as tv
from tests.problems.ageing import G, settling
from tests.support import gumbel, lognormal, model_of, normal_grid, quietly, warned

SIZES = {"size": (120, 400)}


def decaying(rate=1.0):
    with pm.Model() as model:
        size = pm.Data("size", 200.0)
        strength = tv.LogNormal("r", size, cov=0.1) * (1 - 0.004 * tv.time())
        tv.limit_state("g", strength - tv.RectangularWave("s", G(70, 14), rate))
    return model, tv.Costs(construction=1 + size / 200, discount=0.04, failure=3)


def surviving(size, t):
    """Of `decaying`, at the finely spaced times `t` from zero."""
    z, weights = normal_grid(161, 8)
    strength = lognormal(size, 0.1 * size).ppf(norm.cdf(z.clip(max=7)))[:, None] * (1 - 0.004 * t)
    above = gumbel(70, 14).sf(strength)
    return weights @ ((1 - above) * np.exp(-integrate.cumulative_trapezoid(above, t, initial=0)))


@pytest.mark.parametrize(("loss", "size"), [(0.0, 205.8), (0.02, 209.9)])
def test_the_weaker_member_gets_the_larger_design(loss, size):
    found = tv.optimize(*settling(loss), SIZES, max_failure_rate=1e-5, rtol=0.015)
    assert found.design["size"] == pytest.approx(size, rel=0.01)
    assert found.failure_rate == pytest.approx(1e-5, rel=0.01)
    assert (found.rate, found.active) == ("largest", ("max_failure_rate",))
    assert found.failure_rate_error < 0.05 * found.failure_rate


@pytest.mark.long
def test_a_yearly_target_gives_the_same_design_in_days():
    model, costs = settling(0.02, "day", 365.25)
    found = tv.optimize(model, costs, SIZES, tv.target()._replace(failure_rate=1e-5))
    assert found.design["size"] == pytest.approx(209.9, rel=0.01)
    assert found.failure_rate == pytest.approx(1e-5 / 365.25, rel=0.01)


@pytest.mark.parametrize("survived", [None, pytest.param(30, marks=pytest.mark.long)])
@pytest.mark.long
def test_a_target_holds_in_every_year_of_a_period(survived):
    def excess(size):
        alive = surviving(size, np.linspace(0, 50, 501))
        return 1 - alive[500] / alive[490] - tv.target().failure_rate

    found = tv.optimize(*decaying(), SIZES, tv.target(), period=50, survived=survived, rtol=0.02)
    assert found.design["size"] == pytest.approx(optimize.brentq(excess, 200, 300), rel=0.005)
    assert found.worst_time == 50
    assert "taken to be in years" in str(found)


@pytest.mark.long
def test_a_member_that_wears_out_has_the_peak_of_its_renewal_density():
    (model, costs), t = decaying(), np.linspace(0, 250, 1001)
    alive = surviving(200, t)
    found = tv.life_cycle_cost(model, costs, rate="largest", rtol=0.03)
    assert found.failure_rate == pytest.approx(-np.gradient(alive, t).min(), rel=0.04)
    usual = tv.life_cycle_cost(model, costs, rtol=0.03)
    assert usual.failure_rate == pytest.approx(1 / np.trapezoid(alive, t), rel=0.015)
    assert usual.largest_failure_rate == pytest.approx(found.failure_rate, rel=0.06)
    with pytest.raises(tv.InfeasibleError, match=r"wears out.*give period="):
        tv.optimize(model, costs, SIZES, 1e-4, method="form")


@pytest.mark.long
def test_the_asymptotic_rate_is_there_by_name():
    def excess(size):
        t = np.linspace(0, 250, 501)
        return np.trapezoid(surviving(size, t), t) - 170

    found = tv.optimize(*decaying(), SIZES, 1 / 170, rate="asymptotic", rtol=0.03)
    assert found.design["size"] == pytest.approx(optimize.brentq(excess, 200, 400), rel=0.02)
    assert found.rate == "asymptotic"


def test_a_large_probability_of_failing_at_the_start_is_reported():
    with pm.Model() as model:
        size = pm.Data("size", 200.0)
        load = tv.RectangularWave("s", G(70, 14), 0.02)
        tv.limit_state("g", tv.LogNormal("r", size, cov=0.1) - load)
    costs = tv.Costs(construction=1 + size / 200, discount=0.04, failure=3)
    found = quietly(tv.optimize, model, costs, SIZES, 1e-6, rtol=0.03)
    assert found.initial_pf == pytest.approx(1e-6 / 0.02, rel=0.1)
    assert warned(found, "failing at the very start")


@pytest.mark.parametrize("rebuild", [pytest.param(False, marks=pytest.mark.long), True])
def test_the_costs_of_a_structure_that_stands_count_from_today(rebuild):
    (model, costs), t = decaying(), np.linspace(0, 250, 1001)
    alive = surviving(200, t)
    new, first = (
        1 - 0.04 * np.trapezoid(np.exp(-0.04 * (t[k:] - t[k])) * alive[k:], t[k:]) / start
        for k, start in ((0, 1.0), (400, alive[400]))
    )
    costs = replace(costs, rebuild=rebuild, benefit=0.2)
    found = tv.life_cycle_cost(model, costs, survived=100, period=110, rtol=0.02)
    failures = first / (1 - new) if rebuild else first
    assert found.terms["failure"] == pytest.approx((3 + 2 * rebuild) * failures, rel=0.05)
    assert found.terms["benefit"] == pytest.approx(5 * (1 if rebuild else 1 - first), rel=0.04)
    assert found.failure_rate == pytest.approx(np.log(alive[438] / alive[440]) / 0.5, rel=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": "mean"}, "rate='mean' is unknown"),
        ({"rate": "asymptotic", "period": 50}, "Leave period out"),
        ({"period": 20, "survived": 30}, "end after what has been survived"),
        ({"survived": 0}, "must have a length"),
        ({"max_failure_rate": "low"}, "must be a finite number"),
        ({"max_failure_rate": 0}, "must be positive"),
    ],
)
def test_a_limit_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(tv.OptionError, match=message):
        tv.optimize(*decaying(), SIZES, **options)


def test_a_service_history_needs_a_model_that_varies_and_the_exact_renewals():
    costs = tv.Costs(construction=1, discount=0.04, failure=3)
    with pytest.raises(tv.OptionError, match="never fails"):
        tv.life_cycle_cost(model_of(lambda: pm.Normal("r", 3)), costs, survived=10)
    model = model_of(lambda: 3 - tv.RectangularWave("s", pm.Normal.dist(), 1))
    with pytest.raises(tv.OptionError, match="exact renewal model"):
        tv.life_cycle_cost(model, replace(costs, renewal="mean-rate"), survived=10)


def test_a_rate_is_that_of_a_short_spell_of_weakness_in_a_long_period():
    def margin():
        weak = (tv.time() > 10.2) & (tv.time() < 10.3)
        return 5 - 1.0 * weak - tv.RectangularWave("s", pm.Normal.dist(), 1, duration=1e-6)

    costs = tv.Costs(construction=1, discount=0.04, failure=3)
    found = tv.life_cycle_cost(model_of(margin), costs, period=50, rtol=0.04)
    assert found.failure_rate == pytest.approx(norm.sf(4), rel=0.12)
    assert 10.2 < found.worst_time < 10.31


@pytest.mark.long
def test_a_limit_that_only_a_weaker_design_meets_says_so():
    model, costs = decaying()
    costs = replace(costs, construction=1 + model["size"] / 400, failure=100)
    best = quietly(tv.optimize, model, costs, {"size": (150, 400)}, 0.02, rtol=0.05)
    assert "limit-weakens-design" in [diagnostic.code for diagnostic in best.diagnostics]


@pytest.mark.long
def test_a_service_history_says_what_it_assumes_of_later_structures_and_of_repairs():
    model, costs = decaying()
    with model:
        tv.evidence("proof", model["r"] - 160)
        tv.limit_state("crack", 0.6 * model["r"] - model["s"])
    costs = replace(costs, repair={"crack": 0.1})
    found = quietly(tv.life_cycle_cost, model, costs, survived=(5, 15), period=20, rtol=0.05)
    for text in (
        "every later structure",
        "begins as the standing one was",
        "never needed a repair",
    ):
        assert any(text in warning for warning in found.warnings), text


@pytest.mark.long
def test_a_design_point_far_out_of_reach_does_not_spoil_a_service_history():
    def margin():
        strength = tv.LogNormal("r", 200, cov=0.1) * (1 - 0.012 * tv.time())
        return strength - tv.RectangularWave("s", G(70, 14), 1, duration=1e-6)

    costs = tv.Costs(construction=1, discount=0.04, failure=1)
    found = quietly(
        tv.life_cycle_cost, model_of(margin), costs, survived=(20, 30), period=31, seed=1
    )
    z, weights = normal_grid(161, 8)
    t = np.linspace(20, 31, 221)
    strength = lognormal(200, 20).ppf(norm.cdf(z.clip(max=7)))[:, None] * (1 - 0.012 * t)
    above = gumbel(70, 14).sf(strength)
    alive = weights * np.exp(-integrate.trapezoid(above, t))
    assert found.failure_rate == pytest.approx(alive @ above[:, -1] / alive.sum(), rel=0.08)
