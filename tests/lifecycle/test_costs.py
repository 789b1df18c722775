"""The cost of failure: when it is paid, which damage it is, and how far ahead it is counted."""

import numpy as np
import pymc as pm
import pytest
from scipy.stats import norm

import tvreliab as tv
from tests.support import lognormal, model_of, quietly, warned


def failure_term(model, damage=1, discount=0.03, **options):
    """Without rebuilding, that is the mean of the discounted damage."""
    costs = tv.Costs(construction=0, discount=discount, failure=damage, rebuild=False)
    result = quietly(tv.life_cycle_cost, model, costs, **options)
    return result.terms["failure"], result


@pytest.mark.parametrize(
    "margin",
    [lambda life, t: life - t, lambda life, t: pm.math.exp(0.5 * (life - t).clip(-99, 99)) - 1],
    ids=["straight", "curved"],
)
def test_a_gradual_failure_is_discounted_from_when_it_happens(margin):
    model = model_of(lambda: margin(tv.LogNormal("life", 100, cov=0.5), tv.time()))
    expected = lognormal(100, 50).expect(lambda t: np.exp(-0.03 * t))
    found, result = failure_term(model, rtol=0.005)
    assert found == pytest.approx(expected, abs=3 * result.std_error)


def test_damages_of_overlapping_limit_states_go_by_the_worst_that_fails():
    with pm.Model() as model:
        load = pm.Normal("load")
        for name, strength in {"light": 2.0, "medium": 2.3, "heavy": 2.6}.items():
            tv.limit_state(name, strength - load)
    found, result = failure_term(model, {"heavy": 100, "light": 1, "medium": 10})
    assert found == pytest.approx(norm.sf([2.0, 2.3, 2.6]) @ [1, 9, 90], abs=3 * result.std_error)
    assert (set(result.failure_rates), result.warnings) == ({"light", "medium", "heavy"}, ())


def test_the_order_of_the_damages_may_change_with_the_design():
    with pm.Model() as model:
        p, x = pm.Data("p", 1.0), pm.Normal("x", shape=3)
        for k, name in enumerate("abc"):
            tv.limit_state(name, 3 - x[k])
    damages = {"a": 1000 / p, "b": 400, "c": 100 * p}
    costs = tv.Costs(construction=1, discount=0.03, failure=damages, rebuild=False)
    result, pf = tv.optimize(model, costs, {"p": (1, 8)}, method="form"), norm.sf(3)
    assert result.design["p"] == pytest.approx(np.sqrt(10), rel=0.005)
    assert result.terms["failure"] == pytest.approx(pf * (400 + 2000 / np.sqrt(10)), rel=0.003)


def test_a_limit_state_that_never_comes_first_takes_no_share_of_the_damage():
    with pm.Model() as model:
        load = tv.RectangularWave("s", pm.Normal.dist(), rate=1, duration=1e-8)
        tv.limit_state("first", 2 - load)
        tv.limit_state("later", 2.4 - load)
    found, result = failure_term(model, {"first": 1000, "later": 1})
    expected = 1000 * norm.sf(2) / (norm.sf(2) + 0.03)
    assert (found, result.warnings) == (pytest.approx(expected, rel=0.03), ())
    assert warned(failure_term(model, {"first": 1, "later": 1000})[1], "larger damage is charged")


def test_a_load_whose_rate_grows_without_bound():
    def margin():
        rate = pm.math.exp(0.05 * tv.time())
        return 4 - tv.RectangularWave("s", pm.Normal.dist(), rate=rate, duration=1e-8)

    t = np.linspace(0, 400, 4001)
    alive = np.exp(-norm.sf(4) * np.expm1(0.05 * t) / 0.05)
    found, result = failure_term(model_of(margin), rtol=0.03)
    assert found == pytest.approx(1 - 0.03 * np.trapezoid(np.exp(-0.03 * t) * alive, t), rel=0.05)
    assert result.failure_rate == pytest.approx(1 / np.trapezoid(alive, t), rel=0.02)


def test_a_rare_load_that_is_sure_to_break_it_does_not_end_the_count_early():
    def margin():
        blow = tv.RectangularWave("blow", pm.Uniform.dist(9, 10), rate=0.002, duration=1e-6)
        return 1 + 0.001 * tv.time() - blow

    assert failure_term(model_of(margin), rtol=0.02)[0] == pytest.approx(0.002 / 0.032, rel=0.06)


def test_a_parallel_system_is_valued_but_not_optimised():
    with pm.Model() as model:
        p = pm.Data("p", 2.0)
        tv.limit_state("g", (p + pm.Normal("r", shape=2)).max())
    found, result = failure_term(model, gradient=["p"])
    assert found == pytest.approx(norm.sf(2) ** 2, rel=0.03)
    assert result.gradient["p"] == pytest.approx(2 * norm.sf(2) * norm.pdf(2), rel=0.1)
    assert warned(result, "gradient is rough")
    with pytest.raises(tv.ConvergenceError, match=r"kink.*at p = "):
        tv.optimize(model, tv.Costs(construction=p, discount=0.03, failure=1e4), {"p": (1, 4)})


@pytest.mark.parametrize("repair", [15, 25])
def test_failures_after_a_repair_count(repair):
    def margin():
        t = tv.time()
        wear = tv.LogNormal("wear", mean=0.8, cov=0.3) * pm.math.switch(t < repair, t, t - repair)
        return tv.LogNormal("r", mean=100, cov=0.1) - wear - 50

    rng = np.random.default_rng(0)
    life = (lognormal(100, 10).rvs(10**6, rng) - 50) / lognormal(0.8, 0.24).rvs(10**6, rng)
    transform = np.exp(-0.03 * np.where(life < repair, life, life + repair)).mean()
    costs = tv.Costs(construction=1, discount=0.03, benefit=0, failure=10)
    found = tv.life_cycle_cost(model_of(margin), costs)
    assert -1 - found.objective == pytest.approx(11 * transform / (1 - transform), rel=0.04)


def test_a_brief_stage_long_after_a_weak_start_counts():
    def margin():
        t = tv.time()
        share = pm.math.switch(t < 5, 0.75, pm.math.switch((t > 90) & (t < 91), 0.6, 1))
        return tv.LogNormal("r", mean=100, cov=0.1) * share - 50

    first, both = lognormal(100, 10).cdf([50 / 0.75, 50 / 0.6])
    costs = tv.Costs(construction=0, discount=0.03, failure=1, rebuild=False)
    found = quietly(tv.life_cycle_cost, model_of(margin), costs)
    assert -found.objective == pytest.approx(first + (both - first) * np.exp(-2.7), rel=0.03)


def test_a_gradient_that_rounding_spoils_warns():
    def margin():
        strength = tv.LogNormal("r", mean=100, cov=0.1) * (1 + pm.Data("x", 1e-12))
        return strength - tv.Gumbel("s", mean=40, std=6)

    costs = tv.Costs(construction=1, discount=0.03, benefit=0.1, failure=1000)
    with pytest.warns(tv.ReliabilityWarning, match="'x' may be lost in rounding"):
        tv.life_cycle_cost(model_of(margin), costs, gradient="x", method="form")


DECISIONS = {
    "cost": lambda model, costs, **options: tv.life_cycle_cost(model, costs, **options),
    "optimum": lambda model, costs, **options: tv.optimize(model, costs, {"d": (0, 1)}, **options),
    "factors": lambda model, costs, **options: tv.partial_factors(model, 1e-4),
}


def decide(decision, margin):
    model = model_of(lambda: pm.Data("d", 0.0) + margin())
    costs = tv.Costs(construction=1 + model["d"], failure=100, discount=0.03)
    return quietly(DECISIONS[decision], model, costs, method="form")


@pytest.mark.parametrize("decision", DECISIONS)
@pytest.mark.parametrize("slots", [2, None])
def test_a_decision_says_whether_it_has_too_few_pulse_slots(decision, slots):
    def margin():
        lorries = tv.PoissonPulses("S", tv.Normal.dist(1, 0.4), 2, duration=0.05, max_pulses=slots)
        return tv.Normal("R", 5, 0.3) - lorries

    codes = [diagnostic.code for diagnostic in decide(decision, margin).diagnostics]
    assert ("too-few-pulse-slots" in codes) == (slots == 2)


@pytest.mark.parametrize("decision", ["cost", "optimum"])
def test_a_decision_refuses_a_likely_nan(decision):
    def margin():
        load = tv.RectangularWave("S", tv.Normal.dist(-2, 0.5), 1)
        return 3 * pm.math.sqrt(tv.Normal("R", 3, 1)) - load + 0.5 * tv.Normal("x", 0, 1)

    with pytest.raises(tv.ModelError, match="g is NaN"):
        decide(decision, margin)


def worn_away(strength, failure=5):
    """The life is z R / 0.4."""
    model = model_of(lambda: pm.Data("z", 1.0) * strength() - 0.4 * tv.time())
    return model, tv.Costs(construction=model["z"], discount=0.05, failure=failure, rebuild=False)


@pytest.mark.parametrize("strength", [lambda: 5.0, lambda: pm.Uniform("R", 4, 6)])
def test_a_life_with_no_design_point_has_the_right_cost_and_warns_of_its_gradient(strength):
    result = quietly(tv.life_cycle_cost, *worn_away(strength), gradient="z", method="form")
    assert result.objective == pytest.approx(-1 - 5 * np.exp(-0.05 * 12.5), rel=0.02)
    assert [found.code for found in result.diagnostics] == ["design-not-smooth"]


@pytest.mark.parametrize("method", ["auto", "form"])
@pytest.mark.parametrize("std", [0.1, 0.5])
def test_the_gradient_of_a_life_with_little_scatter(std, method):
    model, costs = worn_away(lambda: pm.Normal("R", 5, std))
    result = tv.life_cycle_cost(model, costs, gradient="z", method=method)
    # E[exp(-a z R)] is exp(-5 a z + (a z std)^2 / 2), with a = 0.05 / 0.4.
    a = 0.125
    of_failure = 5 * (5 * a - (a * std) ** 2) * np.exp(-5 * a + (a * std) ** 2 / 2)
    assert result.gradient["z"] + 1 == pytest.approx(of_failure, rel=0.05)


def test_an_optimum_that_stops_short_of_a_cliff_says_so():
    model, costs = worn_away(lambda: pm.Uniform("R", 4, 6), failure=1)
    best = quietly(tv.optimize, model, costs, {"z": (0.5, 4)}, 1e-3, period=20, method="form")
    assert best.design["z"] >= 2  # which is just enough to last for 20 years
    assert "optimum-unsettled" in [found.code for found in best.diagnostics]


def test_the_time_of_a_repair_is_not_optimised_in_silence():
    def margin():
        t, spikes = tv.time(), tv.RectangularWave("S", pm.Normal.dist(), rate=1, duration=1e-3)
        return 3.5 - 0.05 * pm.math.switch(t < pm.Data("z", 20.0), t, 0) - spikes

    model = model_of(margin)
    repair = pm.math.exp(-0.05 * model["z"])
    costs = tv.Costs(construction=1 + repair, discount=0.05, failure=20, rebuild=False)
    best = quietly(tv.optimize, model, costs, {"z": (2, 50)}, rtol=0.03)
    assert "design-not-smooth" in [found.code for found in best.diagnostics]
    t = np.arange(0.001, 300, 0.002)
    hazard = norm.sf(3.5 - 0.05 * t * (t < best.design["z"]))
    failure = 20 * 0.002 * hazard @ np.exp(-0.002 * np.cumsum(hazard) - 0.05 * t)
    assert best.terms["failure"] == pytest.approx(failure, rel=0.1)


def test_a_gradient_that_moves_a_step_in_a_variable_warns():
    def margin():
        return 3 - pm.Normal("S") - pm.math.switch(pm.Normal("X") > pm.Data("z", 1.0), 1.0, 0.0)

    _, result = failure_term(model_of(margin), gradient="z")
    assert "design-not-smooth" in [found.code for found in result.diagnostics]
