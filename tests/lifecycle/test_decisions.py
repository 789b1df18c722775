import json
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.stats import norm

import tvreliab as tv
from tests.problems import papers
from tests.problems.lifetime import LIFETIME
from tests.support import gumbel, lognormal, model_of, normal_grid, quietly, warned

UNIT = pm.Normal.dist()
Z, WEIGHTS = normal_grid()


@pytest.mark.parametrize("case", papers.BRIDGE)
def test_appendix_b(case):
    model, costs, design = papers.bridge(*case)
    result = tv.optimize(model, costs, design)
    found = (
        result.design["safety_factor"],
        result.objective,
        result.failure_rate,
        result.failure_rates["cracking"],
    )
    assert found == pytest.approx(papers.BRIDGE[case], rel=2e-4)
    assert model["safety_factor"].get_value() == 4.0
    assert result.summary()["present_value"].iloc[:-1].sum() == pytest.approx(result.objective)
    assert json.loads(json.dumps(result.to_dict()))["active"] == []


@pytest.mark.parametrize(("damage", "rate"), [(0.3, 5.40e-5), (30, 1.30e-5)])
def test_the_optimal_rate_falls_as_the_damage_rises(damage, rate):
    model, costs, design = papers.bridge(0.2, 0.3)
    result = tv.optimize(model, replace(costs, failure=damage), design, method="form")
    assert result.failure_rate == pytest.approx(rate, rel=0.005)


def test_a_limit_on_the_failure_rate_binds_or_cannot_be_met():
    model, costs, design = papers.bridge(0.2, 0.3)
    spread = np.sqrt(np.log(1.04 * 1.09))
    result = tv.optimize(model, costs, design, max_failure_rate=1e-6)
    assert result.design["safety_factor"] == pytest.approx(
        np.exp(norm.isf(1e-6) * spread) * np.sqrt(1.04 / 1.09), 1e-4
    )
    assert result.active == ("max_failure_rate",)
    by_name = tv.optimize(model, costs, design, {"cracking": 1e-4}, method="form")
    assert by_name.failure_rates["cracking"] == pytest.approx(1e-4, rel=1e-3)
    with pytest.raises(tv.InfeasibleError, match=r"max_failure_rate.*safety_factor = 8"):
        tv.optimize(model, costs, design, max_failure_rate=1e-12)
    capped = tv.optimize(model, costs, design, constraints={"room": 3.5 - model["safety_factor"]})
    assert (capped.design["safety_factor"], capped.active) == (pytest.approx(3.5), ("room",))
    with pytest.raises(tv.InfeasibleError, match=r"constraints\[0\]"):
        tv.optimize(model, costs, design, constraints=[1 - model["safety_factor"]], method="form")


def degrading_member(size=170.0):
    with pm.Model() as model:
        strength = tv.LogNormal("strength", pm.Data("size", size), cov=0.12)
        load = tv.RectangularWave("load", tv.Gumbel.dist(70, 14), rate=1)
        tv.limit_state("g", strength * pm.math.exp(-0.008 * tv.time()) - load)
    return model


def simulated_lives(count, rng):
    """Event by event: the strength falls below the present load, or a new load exceeds it."""
    strength, lives, t = (
        lognormal(170, 20.4).rvs(count, rng),
        np.full(count, np.inf),
        np.zeros(count),
    )
    alive = np.arange(count)
    while len(alive):
        load, until = (
            gumbel(70, 14).rvs(len(alive), rng),
            t[alive] + rng.exponential(size=len(alive)),
        )
        reached = np.maximum(np.log(strength[alive] / np.maximum(load, 1e-9)) / 0.008, t[alive])
        lives[alive[reached < until]] = reached[reached < until]
        t[alive], alive = until, alive[reached >= until]
    return lives


@pytest.mark.parametrize("rebuild", [True, False])
def test_the_exact_renewal_model_agrees_with_simulated_cash_flows(rebuild):
    rng, count = np.random.default_rng(0), 20_000
    t, running, flows = (
        np.zeros(count),
        np.ones(count),
        dict.fromkeys(("benefit", "failure", "obsolescence"), 0.0),
    )
    lives = simulated_lives(2 * count, rng)
    for _ in range(14):
        life, outdated = rng.choice(lives, count), rng.exponential(100, count)
        end, failed = t + np.minimum(life, outdated), life < outdated
        flows["benefit"] += running * 0.1 * (np.exp(-0.03 * t) - np.exp(-0.03 * end)) / 0.03
        flows["failure"] += running * failed * (5 + rebuild) * np.exp(-0.03 * end)
        flows["obsolescence"] += running * ~failed * 1.3 * np.exp(-0.03 * end)
        t, running = end + 4 * failed, running * (rebuild | ~failed)
    costs = tv.Costs(
        benefit=0.1,
        discount=0.03,
        construction=1,
        failure=5,
        obsolescence_rate=0.01,
        demolition=0.3,
        rebuild=rebuild,
        rebuild_time=4 * rebuild,
    )
    result = tv.life_cycle_cost(degrading_member(), costs)
    for name, flow in flows.items():
        assert result.terms[name] == pytest.approx(
            flow.mean(), abs=4 * stats.sem(flow) + 0.025 * flow.mean() * (name == "failure")
        )
    assert result.failure_rate == pytest.approx(1 / lives.mean(), rel=0.02)


@pytest.mark.long
def test_the_optimum_of_a_degrading_member_matches_quadrature():
    z, weights = normal_grid(121, 6.0)
    t = np.linspace(0, 500, 1001)

    def loss(size):
        above = gumbel(70, 14).sf(
            lognormal(size, 0.12 * size).ppf(norm.cdf(z))[:, None] * np.exp(-0.008 * t)
        )
        counts = np.cumsum(above, axis=1) - (above + above[:, :1]) / 2
        cdf = 1 - weights @ ((1 - above) * np.exp(-0.5 * counts))
        transform = 0.03 * np.trapezoid(np.exp(-0.03 * t) * cdf, t)
        return 1 + size / 200 + (6 + size / 200) * transform / (1 - transform)

    model, best = degrading_member(), optimize.minimize_scalar(loss, bounds=(150, 500))
    costs = tv.Costs(discount=0.03, construction=1 + model["size"] / 200, failure=5)
    result = tv.optimize(model, costs, {"size": (150, 500)})
    assert result.design["size"] == pytest.approx(best.x, rel=0.01)
    assert result.objective == pytest.approx(-best.fun, rel=0.005)
    slope = tv.life_cycle_cost(model, costs, gradient=["size"]).gradient["size"]
    assert slope == pytest.approx((loss(169) - loss(171)) / 2, rel=0.04)


def test_the_two_renewal_models_differ_where_r_matters():
    def margin():
        return pm.Normal("r", 4, 1) - tv.RectangularWave("s", UNIT, rate=2, duration=1e-8)

    rate, costs = 2 * norm.sf(4 + Z), tv.Costs(discount=0.03, construction=1, failure=2)
    transform = WEIGHTS @ (rate / (rate + 0.03))
    exact = tv.life_cycle_cost(model_of(margin), costs)
    assert exact.terms["failure"] == pytest.approx(3 * transform / (1 - transform), rel=0.035)
    paper = tv.life_cycle_cost(model_of(margin), replace(costs, renewal="mean-rate"))
    assert paper.terms["failure"] == pytest.approx(3 * (WEIGHTS @ rate) / 0.03, rel=0.01)
    assert exact.failure_rate == pytest.approx(WEIGHTS @ rate, rel=0.01)


def test_clumped_crossings_do_not_inflate_the_exact_cost():
    # Over the 50 years that count at this discount, W6's outcrossing formula is 8 times too high.
    costs = tv.Costs(discount=0.5, construction=0, failure=1)
    result = tv.life_cycle_cost(LIFETIME["W6"].model(), costs, rtol=0.03)
    assert result.terms["failure"] < 0.25 * result.failure_rate / 0.5
    assert result.method == "path-sampling"


PF, EVENTS = norm.sf(2), (1 + 0.03 * 2) ** -25  # the transform of a gamma with mean 50, std 10


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 3 - 1 - 6 * PF / (1 - PF)),  # equation 4
        ({"rebuild": False}, 3 - 1 - 8 * PF),  # 3
        ({"disturbances": 0.1}, 2 - 6 * PF * 0.1 / 0.03),  # 38
        ({"disturbances": 0.1, "rebuild": False}, (0.09 - 0.5 * PF) / (0.03 + 0.1 * PF) - 1),  # 35
        ({"disturbances": tv.Gamma.dist(50, 10)}, 2 - 6 * PF * 0.303779),  # 37
        (
            {"disturbances": tv.Gamma.dist(50, 10), "first_disturbance": "equilibrium"},
            2 - 6 * PF / 1.5,
        ),
        (
            {"disturbances": tv.Gamma.dist(50, 10), "first_disturbance": 10, "rebuild": False},
            2 - 8 * PF * np.exp(-0.3) / (1 - (1 - PF) * EVENTS),  # 34
        ),
    ],
)
def test_failure_upon_construction_and_by_disturbances(options, expected):
    costs = tv.Costs(benefit=0.09, discount=0.03, construction=1, failure=5, **options)
    result = tv.life_cycle_cost(model_of(lambda: pm.Normal("r", 2)), costs)
    assert result.objective == pytest.approx(expected, rel=1e-5)


def test_fatigue_inspection_and_rebuilding_time_in_the_mean_rate_form():
    with pm.Model() as model:
        tv.limit_state("g", 3 - tv.RectangularWave("s", UNIT, rate=2, duration=1e-8))
        cycles = 100 * pm.Normal("range", 200, 100) ** 3 / tv.LogNormal("c", 1e13, cov=1)
    costs = tv.Costs(
        benefit=0.09,
        discount=0.03,
        construction=1,
        failure=5,
        renewal="mean-rate",
        rebuild_time=10,
        fatigue=2,
        fatigue_rate=cycles,
        inspection=0.01,
        inspection_interval=5,
        inspection_repair=0.02,
    )
    rate, terms = 2 * norm.sf(3), tv.life_cycle_cost(model, costs).terms
    service = 1 / (1 + 10 * rate) / 0.03  # equation 40
    assert (terms["benefit"], terms["failure"]) == pytest.approx(
        (0.09 * service, 6 * rate * service)
    )
    assert terms["fatigue"] == pytest.approx(2 * 2.8e-4 * service, rel=0.03)
    inspections = 0.01 / 0.15 + 0.02 / np.expm1(0.15)  # equation 55
    assert terms["inspection"] == pytest.approx(inspections * 0.03 * service)


@pytest.mark.parametrize("renewal", ["exact", "mean-rate", "ageing"])
@pytest.mark.long
def test_gradients_through_the_design_points_match_finite_differences(renewal):
    with pm.Model() as model:
        a, b, often = pm.Data("a", 200.0), pm.Data("b", 0.12), pm.Data("often", 2.0)
        strength = tv.LogNormal("r", a, cov=b) * (
            1 - 0.002 * tv.time() if renewal == "ageing" else 1
        )
        live = tv.RectangularWave("s", tv.Gumbel.dist(60, 12), often, duration=0.1)
        tv.limit_state("g", strength - live - tv.GaussianProcess("x", 30, 0.03 * a, omega0=20))
    form = "exact" if renewal == "ageing" else renewal
    costs = tv.Costs(discount=0.05, construction=1 + a / 200 + 0.01 / b, failure=30, renewal=form)
    exact = quietly(
        tv.life_cycle_cost, model, costs, gradient=["a", "b", "often"], method="form"
    ).gradient
    for name, slope in exact.items():
        value, sides = float(model[name].get_value()), []
        for factor in (1 + 1e-4, 1 - 1e-4, 1):
            pm.set_data({name: value * factor}, model=model)
            sides += [quietly(tv.life_cycle_cost, model, costs, method="form").objective] * (
                factor != 1
            )
        assert slope == pytest.approx((sides[0] - sides[1]) / (2e-4 * value), rel=1e-4)


def girder_loss(depth, flange_area, web):
    """By quadrature over R. Given R, the weaker of the two capacities sets an exponential life."""
    (z, weights), span = normal_grid(29, 6.3), 12_000
    stress, model = (lognormal(m, c * m).ppf(norm.cdf(z)) for m, c in ((400, 0.07), (1.1, 0.12)))
    bending = stress[:, None, None] * depth * (flange_area + depth * web / 6) * 8 / span**2
    shear = model[:, None] * 1.01e6 * web**3 / depth * 2 / span
    above = gumbel(20, 6).sf(np.minimum(bending, shear) - 25 - 2.5 * z)
    each = np.einsum("i,j,k->ijk", weights, weights, weights) * (
        above + (1 - above) * above / (above + 0.03)
    )
    cost = 2000 + 3 * 7.85e-6 * span * (2 * flange_area + depth * web) + 1.5 * depth
    return cost + np.sum(each * (cost + np.where(bending < shear, 5e5, 1e5))) / (1 - each.sum())


@pytest.mark.long
def test_three_parameters_and_two_modes_match_a_brute_force_search():
    names = papers.script("welded_girder")
    result = tv.optimize(
        names["model"], names["costs"], names["design"], constraints=names["constraints"]
    )
    ranges = [slice(low, high * 1.001, (high - low) / 5) for low, high in names["design"].values()]
    best = optimize.brute(lambda x: girder_loss(*np.abs(x)), ranges)
    found = list(result.design.values())
    assert found == pytest.approx(best, rel=0.03)
    assert girder_loss(*found) == pytest.approx(girder_loss(*best), rel=1e-3)
    assert 30_000 - result.objective == pytest.approx(girder_loss(*found), rel=2e-3)


def test_several_optima_are_found_and_the_best_is_taken():
    with pm.Model() as model:
        p = pm.Data("p", -3.0)
        tv.limit_state("g", 1 + p**2 / 3 - pm.Normal("s"))
    costs = tv.Costs(discount=0.03, construction=1 + 0.01 * p**2 - 0.001 * p, failure=100)
    result = quietly(tv.optimize, model, costs, {"p": (-5, 5)})

    def loss(x):
        cost = 1 + 0.01 * x**2 - 0.001 * x
        return cost + (cost + 100) * norm.sf(1 + x**2 / 3) / norm.cdf(1 + x**2 / 3)

    best, other = (optimize.minimize_scalar(loss, bounds=ends).x for ends in ((1, 5), (-5, -1)))
    assert (result.design["p"], result.other_optima[0]["p"]) == pytest.approx((best, other), 1e-3)
    assert warned(result, "local optimum too")


def test_the_accurate_method_moves_an_optimum_that_form_misplaces():
    with pm.Model() as model:
        size = pm.Data("size", 8.0)
        tv.limit_state("g", size - pm.Exponential("s", 1, shape=4).sum())
    costs = tv.Costs(discount=0.03, construction=size, failure=1e5)
    best = optimize.minimize_scalar(lambda x: x + (x + 1e5) * stats.gamma.sf(x, 4), bounds=(8, 40))
    result = tv.optimize(model, costs, {"size": (8, 40)})
    assert (result.design["size"], -result.objective) == pytest.approx(
        (best.x, best.fun), rel=0.005
    )


def test_the_value_that_meets_a_target():
    with pm.Model() as model:
        size = pm.Data("size", 4.0)
        tv.limit_state("g", size - tv.RectangularWave("s", UNIT, rate=1))
    exact = optimize.brentq(
        lambda x: 1 - norm.cdf(x) * np.exp(-50 * norm.sf(x)) - norm.sf(3.8), 3, 7
    )
    assert tv.design_for(model, {"size": (3, 7)}, 3.8, 50).value == pytest.approx(exact, abs=0.015)
    at_once = tv.design_for(model, {"size": (3, 7)}, tv.target(), at=0, method="form")
    assert (at_once.design["size"], size.get_value()) == (pytest.approx(4.2), 4.0)
    with pytest.raises(tv.InfeasibleError, match="it runs from 3 to 7"):
        tv.design_for(model, {"size": (3, 7)}, 8, at=0, method="form")


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({"discount": 0}, None, "discount must be positive"),
        ({"failure": -1}, None, "failure must be zero or positive"),
        ({"failure": UNIT}, None, "Give its mean"),
        ({"failure": {"cracking": 1}}, None, "not in repair: collapse"),
        ({"repair": {"crack": 1}}, None, "Did you mean 'cracking'"),
        ({"inspection": 1}, None, "no effect without inspection_interval"),
        ({"renewal": "paper"}, None, "renewal must be"),
        ({"disturbances": 0.1}, None, "this one varies in time"),
        ({}, {"resistance": (1, 2)}, "design='resistance' is unknown"),
        ({}, {"safety_factor": (3, 2)}, "low < high"),
        ({}, {}, "no parameter"),
    ],
)
def test_costs_or_a_design_that_make_no_sense_are_refused(change, design, message):
    model, costs, ranges = papers.bridge(0.2, 0.3)
    with pytest.raises(tv.ReliabilityError, match=message):
        tv.optimize(model, replace(costs, **change), ranges if design is None else design)
