import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import LIFETIME
from tests.problems.static import STATIC, normals
from tests.support import assert_agrees, model_of, quietly, warned

norm = stats.norm
SAMPLERS = ["auto", "importance", "subset", "monte-carlo"]


@pytest.mark.parametrize("name", [name for name, case in STATIC.items() if case.pf])
def test_auto_is_within_a_tenth_on_every_reference_problem(name):
    model = STATIC[name].model()
    for seed in range(5):
        result = tv.failure_probability(model, seed=seed)
        assert result.pf == pytest.approx(STATIC[name].pf, rel=0.1)
        assert result.std_error <= 0.02 * result.pf


@pytest.mark.parametrize("method", SAMPLERS[1:])
@pytest.mark.parametrize("name", ["rp8", "rp35", "rp55", "four_branches", "negative_beta"])
def test_each_sampler_agrees_with_the_reference(name, method):
    result = tv.failure_probability(STATIC[name].model(), method=method, rtol=0.03, seed=1)
    assert result.method == method
    assert_agrees(result, STATIC[name].pf, margin=0)


def test_subset_simulation_gains_no_bias_from_its_levels():
    model = model_of(lambda: 6 - pm.Normal("x"))
    assert_agrees(tv.failure_probability(model, method="subset", seed=1), norm.sf(6), margin=0)


def two_units():
    x1, x2 = normals(2)
    return tv.series(1e-6 * (4.5 - x1), 1e6 * (4 - x2))


def hidden_branch():
    """Descent from the origin, and from most other places, leads to the less likely mode."""
    x = pm.Normal("x", shape=30)
    return pt.switch(x[1:].sum() / np.sqrt(29) > 3.5, -1e-3, 4.5 - x[0])


HARD = {
    "a step": (lambda: pt.switch(pm.Normal("x") > 5, -1.0, 1.0), norm.sf(5)),
    "a thin band": (lambda: abs(pm.Normal("x") - 3) - 0.01, norm.cdf(3.01) - norm.cdf(2.99)),
    "modes in different units": (two_units, norm.sf(4.5) + norm.sf(4)),
    "a sphere in 100 dimensions": (
        lambda: 170 - (pm.Normal("x", shape=100) ** 2).sum(),
        stats.chi2.sf(170, 100),
    ),
    "100 modes": (lambda: 4.5 - pm.Normal("x", shape=100), 1 - norm.cdf(4.5) ** 100),
    "1,001 sections of one beam": (
        lambda: 4 - np.sin(np.linspace(0, np.pi, 1001)) * pm.Normal("x"),
        norm.sf(4),
    ),
    "the largest of 60": (lambda: 4.5 - pm.Normal("x", shape=60).max(), 1 - norm.cdf(4.5) ** 60),
    "eight in parallel": (lambda: tv.parallel(1 - pm.Normal("x", shape=8)), norm.sf(1) ** 8),
    "a flat ridge": (lambda: 30 - pm.Exponential("x", 1, shape=5).sum(), stats.gamma.sf(30, 5)),
    "a hidden branch": (hidden_branch, norm.sf(3.5) + norm.sf(4.5)),
    "beta 25": (lambda: 25 * np.sqrt(2) - sum(normals(2)), norm.sf(25)),
}


@pytest.mark.parametrize("name", HARD)
def test_auto_copes_with_hard_geometry(name):
    margin, pf = HARD[name]
    assert_agrees(tv.failure_probability(model_of(margin), seed=1), pf)


@pytest.mark.parametrize("name", ["W1", "W2", "W4", "W7", "G1"])
def test_the_probability_at_an_instant_counts_every_combination(name):
    case = LIFETIME[name]
    assert_agrees(tv.failure_probability(case.model(), at=0, seed=1), case.instant)


@pytest.mark.parametrize("method", SAMPLERS)
def test_certain_failure_is_one_and_impossible_failure_has_an_upper_bound(method):
    assert tv.failure_probability(STATIC["certain_failure"].model(), method=method, seed=1).pf == 1
    with pytest.warns(tv.ReliabilityWarning, match="No failure was seen"):
        result = tv.failure_probability(STATIC["impossible_failure"].model(), method=method, seed=1)
    assert (result.pf, result.beta, result.interval[0]) == (0, np.inf, 0)
    assert 0 < result.interval[1] < 1e-5


@pytest.mark.parametrize("method", SAMPLERS)
def test_a_spent_budget_is_reported(method):
    options = {"method": method, "rtol": 0.001, "max_evaluations": 200_000, "seed": 1}
    result = quietly(tv.failure_probability, STATIC["rp8"].model(), **options)
    assert warned(result, "above rtol=0.001")
    assert result.n_evaluations < 230_000


def test_a_few_runs_of_subset_simulation_that_meet_rtol_are_not_said_to_miss_it():
    options = {"method": "subset", "rtol": 0.3, "max_evaluations": 50_000, "seed": 1}
    result = quietly(tv.failure_probability, STATIC["rp8"].model(), **options)
    assert result.std_error < 0.3 * result.pf
    assert [diagnostic.code for diagnostic in result.diagnostics] == ["few-samples"]


def test_a_loose_target_still_needs_more_than_a_handful_of_failures():
    options = {"method": "monte-carlo", "rtol": 0.9, "seed": 1}
    result = tv.failure_probability(STATIC["rp8"].model(), **options)
    assert result.pf / result.std_error > 15


def test_shares_of_modes_and_variables():
    with pm.Model() as model:
        x1, x2, x3, _ = normals(4)
        tv.limit_state("bending", 3 - 0.6 * x1 - 0.8 * x2)
        tv.limit_state("shear", 3.3 - x3)
    both = tv.failure_probability(model, rtol=0.005, seed=1)
    assert both.modes["shear"] == pytest.approx(norm.sf(3.3) / norm.sf([3, 3.3]).sum(), abs=0.01)
    one = tv.failure_probability(model, limit_state="bending", seed=1)
    assert_agrees(one, norm.sf(3))
    assert dict(one.importance) == pytest.approx(
        {"x1": 0.36, "x2": 0.64, "x3": 0, "x4": 0}, abs=0.02
    )


@pytest.mark.parametrize("method", ["auto", "form", "monte-carlo"])
def test_nan_beside_safe_states_is_never_passed_over(method):
    model = model_of(lambda: 6 + pt.sqrt(tv.Normal("fc", 9, 3)) - tv.Normal("s", 3, 1))
    with pytest.raises(tv.ModelError, match="NaN beyond fc = "):
        tv.failure_probability(model, method=method, seed=1)


def test_nan_that_hardly_matters_is_a_warning():
    model = model_of(lambda: 3 + 0 * pt.sqrt(tv.Normal("fc", 4, 1)) - pm.Normal("s"))
    with pytest.warns(tv.ReliabilityWarning, match=r"can add 2\.3% to pf"):
        tv.form(model)


def test_nan_behind_the_surface_counts_as_failure():
    model = model_of(lambda: pt.log(tv.Normal("r", 3, 1)) - np.log(0.3))
    with pytest.warns(tv.ReliabilityWarning, match="counts as failure"):
        assert_agrees(tv.failure_probability(model, seed=1), norm.sf(2.7))


def test_nan_at_the_median_is_refused():
    with pytest.raises(tv.ModelError, match="'g' is NaN with every variable at its median"):
        tv.failure_probability(model_of(lambda: pt.sqrt(tv.Normal("x", -1, 0.1))))
