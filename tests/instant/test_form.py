import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import tvreliab as tv
from tests.problems.static import STATIC, normals
from tests.support import gumbel, lognormal, model_of, quietly, warned

norm = stats.norm
WITH_A_POINT = [name for name, case in STATIC.items() if 0 < case.pf < 1]


@pytest.mark.parametrize("name", WITH_A_POINT)
def test_beta_is_right_and_a_wrong_pf_never_comes_without_a_warning(name):
    case = STATIC[name]
    model = case.model()
    first, second = quietly(tv.form, model), quietly(tv.sorm, model)
    if case.beta is not None:
        assert first.beta == pytest.approx(case.beta, abs=1e-6)
    assert second.beta_form == first.beta
    for result in (first, second):
        assert 1 / 1.3 < result.pf / case.pf < 1.3 or warned(result, "is unreliable here")


def test_unused_variables_and_constants_have_no_importance():
    result = tv.form(STATIC["unused_variables"].model())
    assert [result.alpha[name] for name in "abcde"] == [0] * 5
    assert result.alpha["R"] < 0 < result.alpha["S"]
    assert result.design_point["a"] == 7e5
    constant = tv.form(STATIC["constant_as_variable"].model())
    assert (constant.importance["k"], constant.design_point["k"]) == (0, 4)


def test_a_failed_median_gives_a_negative_beta_and_keeps_the_sign_of_alpha():
    case = STATIC["negative_beta"]
    for result in (tv.form(case.model()), tv.sorm(case.model())):
        assert result.pf == pytest.approx(case.pf)
        assert result.beta == pytest.approx(case.beta)
        assert result.alpha["R"] < 0 < result.alpha["S"]


def test_a_median_on_the_surface_gives_one_half():
    assert tv.form(model_of(lambda: tv.Normal("r", 2, 1) - tv.Normal("s", 2, 3))).pf == 0.5


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (STATIC["certain_failure"].model, "no design point.*certain"),
        (STATIC["impossible_failure"].model, "no design point.*impossible"),
        (lambda: model_of(lambda: (pm.Normal("x") - 1) ** 2 + 1e-3), "no design point"),
        (lambda: model_of(lambda: pt.switch(pm.Normal("x") > 3, -1.0, 1.0)), "did not converge"),
        (
            lambda: model_of(lambda: pt.switch(pm.Normal("x") > 2, -1.0, 4 - pm.Normal("y"))),
            "did not converge: failure begins within 2 ",
        ),
    ],
)
def test_without_a_converged_point_there_is_no_result(model, message):
    with pytest.raises(tv.ConvergenceError, match=message):
        tv.form(model())


def test_a_plane_in_normal_space_has_no_curvature():
    case = STATIC["si_units"]
    result = tv.sorm(case.model())
    assert result.curvatures == pytest.approx([0, 0], abs=1e-6)
    assert list(result.corrections.values()) == pytest.approx([case.pf] * 3, rel=1e-5)


def test_the_three_corrections_follow_their_formulas():
    beta, model = 3.2, STATIC["narrow_paraboloid"].model()
    tail, peak = norm.sf(beta), norm.pdf(beta)

    def product(at):
        return ((1 + 3 * complex(at)) ** -1.5).real

    rest = product(beta) - product(beta + 1) + (beta + 1) * (product(beta) - product(beta + 1j))
    expected = {
        "breitung": tail * product(beta),
        "hohenbichler": tail * product(peak / tail),
        "tvedt": tail * product(beta) + (beta * tail - peak) * rest,
    }
    for name, pf in expected.items():
        result = quietly(tv.sorm, model, correction=name)
        assert result.pf == pytest.approx(pf, rel=1e-6)
        assert result.beta == pytest.approx(norm.isf(pf))
    assert result.curvatures == pytest.approx([3, 3, 3])


def test_a_ring_of_design_points_is_reported_as_low():
    with pytest.warns(tv.ReliabilityWarning) as caught:
        result = tv.form(STATIC["zero_gradient_at_mean"].model())
    assert warned(result, "too low")
    assert [str(w.message) for w in caught] == list(result.warnings)
    assert {w.filename for w in caught} == {__file__}


@pytest.mark.parametrize(
    ("margin", "betas"),
    [
        (lambda: 3 - abs(pm.Normal("x")), [3, 3]),
        (lambda: 3 - abs(pm.Normal("x") + 0.2), [2.8, 3.2]),
        (lambda: 3 - pm.Normal("x", shape=7).max(), [3] * 7),
        (lambda: np.array([3, 3.1, 3.3]) - pm.Normal("x", shape=3), [3, 3.1, 3.3]),
        (STATIC["rp111"].margin, [5] * 4),
    ],
)
def test_further_design_points_are_found_and_counted(margin, betas):
    result = quietly(tv.form, model_of(margin))
    assert [point.beta for point in result.design_points] == pytest.approx(betas)
    assert result.pf == pytest.approx(norm.sf(betas).sum(), rel=0.006)
    assert warned(result, f"{len(betas)} design points")


def test_a_design_point_that_no_ray_or_descent_meets_is_found_by_exploring():
    def margin():
        x = pm.Normal("x", shape=100)
        return 4 - x[0] - pt.exp(6 * (x[1:].sum() / np.sqrt(99) - 3.3))

    assert quietly(tv.form, model_of(margin)).beta < 3.54


def test_members_that_fail_together_add_nothing_and_raise_no_alarm():
    model = model_of(lambda: 4 - np.sin(np.linspace(0, np.pi, 101)) * pm.Normal("x"))
    assert tv.form(model).pf == pytest.approx(norm.sf(4), rel=1e-3)


def test_a_saddle_is_not_a_design_point():
    def margin():
        x1, x2 = normals(2)
        return 5 - x1 - 0.5 * x2**2

    result = quietly(tv.form, model_of(margin))
    assert [point.beta for point in result.design_points] == pytest.approx([3, 3])


@pytest.mark.parametrize("units", [1e-9, 1.0, 1e9])
def test_a_parallel_system_has_its_design_point_on_the_kink(units):
    def margin():
        x1, x2, x3 = normals(3)
        return tv.parallel(pm.Data("a", 2.0) - x1, units * (1.5 - x2), 1 - x3)

    result = tv.form(model_of(margin))
    assert result.beta == pytest.approx(np.sqrt(7.25), abs=1e-6)
    assert result.pf == pytest.approx(norm.sf([2, 1.5, 1]).prod(), rel=1e-3)
    assert result.sensitivities["a"] == pytest.approx(2 / np.sqrt(7.25), rel=1e-4)


def test_a_series_of_parallel_systems():
    def margin():
        x1, x2, x3, x4 = normals(4)
        return tv.series(tv.parallel(2 - x1, 2 - x2), tv.parallel(2 - x2, 2 - x3), 3.5 - x4)

    p = norm.sf(2)
    result = quietly(tv.form, model_of(margin))
    assert result.pf == pytest.approx(1 - (1 - 2 * p**2 + p**3) * norm.cdf(3.5), rel=2e-3)
    assert result.modes["g[2]"] == pytest.approx(norm.sf(3.5) / result.pf, rel=0.01)


def reference_beta(r_mean, r_std, s_mean, s_std, factor):
    r, s = lognormal(r_mean, r_std), gumbel(s_mean, s_std)

    def distance(x):
        return np.hypot(norm.ppf(r.cdf(x / factor)), norm.isf(s.sf(x)))

    bounds = (s.median(), factor * r.median())
    return optimize.minimize_scalar(distance, bounds=bounds, options={"xatol": 1e-10}).fun


@given(st.floats(-150, 150), st.floats(1.5, 6), st.floats(0.05, 0.4), st.floats(0.05, 0.5))
def test_beta_matches_a_direct_search_in_any_units(exponent, ratio, r_cov, s_cov):
    def margin():
        return 10.0**exponent * (tv.LogNormal("r", ratio, cov=r_cov) - tv.Gumbel("s", 1, s_cov))

    expected = reference_beta(ratio, ratio * r_cov, 1, s_cov, 1)
    assert quietly(tv.form, model_of(margin)).beta == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("beta", [15.0, 36.5])
def test_the_far_tail_is_reached(beta):
    threshold = gumbel(10, 2).isf(norm.sf(beta))
    assert tv.form(model_of(lambda: threshold - tv.Gumbel("s", 10, 2))).beta == pytest.approx(beta)


def test_sensitivities_are_the_derivatives_of_beta():
    model = model_of(lambda: pm.Data("k", 1.1) * tv.LogNormal("r", 30, 3) - tv.Gumbel("s", 10, 3))
    at, names = np.array([30, 3, 10, 3, 1.1]), ["r.mean", "r.std", "s.mean", "s.std", "k"]
    slopes = [(reference_beta(*at + h) - reference_beta(*at - h)) / 2e-4 for h in 1e-4 * np.eye(5)]
    expected = dict(zip(names, slopes, strict=True))
    assert dict(tv.form(model).sensitivities) == pytest.approx(expected, rel=1e-5)


def test_sensitivities_of_vectors_have_their_shape():
    model = model_of(lambda: 20 - pm.Data("w", [3.0, 4.0]) @ tv.Normal("x", 0, 1, shape=2))
    slopes = tv.form(model).sensitivities
    assert slopes["x.mean"] == pytest.approx([-0.6, -0.8])
    assert slopes["w"] == pytest.approx([-0.48, -0.64])


def test_intermittent_loads_are_summed_over_their_combinations():
    def margin():
        a = tv.RectangularWave("a", tv.Normal.dist(2, 1), 1, on_fraction=pm.Data("p", 0.1))
        return tv.Normal("r", 7, 1) - a - tv.RectangularWave("b", tv.Normal.dist(1, 1), 1, 0.25)

    def pf(p):
        tails = norm.sf([4 / 3**0.5, 5 / 2**0.5, 6 / 2**0.5, 7])
        return np.outer([p, 1 - p], [0.2, 0.8]).ravel() @ tails

    result = tv.form(model_of(margin), at=0)
    assert (result.pf, result.beta) == pytest.approx((pf(0.1), norm.isf(pf(0.1))), rel=1e-4)
    assert result.combinations["a + b"] == pytest.approx(0.02 * norm.sf(4 / 3**0.5) / pf(0.1), 1e-3)
    slope = (norm.isf(pf(0.1001)) - norm.isf(pf(0.0999))) / 2e-4
    assert result.sensitivities["p"] == pytest.approx(slope, rel=1e-3)


def test_five_thousand_variables():
    model = model_of(lambda: 4 - pm.Normal("x", shape=5000).sum() / np.sqrt(5000))
    assert tv.form(model).beta == pytest.approx(4)


@pytest.mark.parametrize("name", [n for n, case in STATIC.items() if case.beta and n[:2] != "rp"])
def test_a_local_search_agrees_where_there_is_one_design_point(name):
    if name == "zero_gradient_at_mean":
        with pytest.raises(tv.ConvergenceError, match="search"):
            tv.form(STATIC[name].model(), search="local")
    else:
        result = quietly(tv.form, STATIC[name].model(), search="local")
        assert (result.beta, result.method) == (
            pytest.approx(STATIC[name].beta, abs=1e-6),
            "local form",
        )
