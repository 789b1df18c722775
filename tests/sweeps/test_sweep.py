import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import G, wave
from tests.support import gumbel, model_of, normal_grid, quietly
from tvreliab.graph import program


def member():
    tv.Normal("idle", 0, 1)
    return tv.Normal("R", pm.Data("mean", 5.0), pm.Data("std", 1.0)) - tv.Normal("S", 2, 0.5)


def index(mean, std=1.0):
    return (mean - 2) / np.hypot(std, 0.5)


def assert_near(table, expected):
    assert (np.abs(table.pf - expected) < 3.5 * table.std_error + 0.005 * expected).all()
    assert (table.std_error <= 0.02 * table.pf).all()


@pytest.mark.parametrize("search", ["global", "local"])
def test_form_over_a_grid_is_labelled_and_exact(search):
    model = model_of(member)
    grid = {"mean": np.linspace(0.5, 9, 30), "std": [0.5, 1, 2]}
    table = tv.sweep(model, grid, tv.form, search=search)
    assert table.beta.dims == ("mean", "std")
    beta = index(table["mean"], table["std"])
    np.testing.assert_allclose(table.beta, beta, atol=1e-6)
    np.testing.assert_allclose(table.pf, stats.norm.sf(beta), rtol=1e-5)
    alpha = 0.5 / np.hypot(table["std"], 0.5) + 0 * beta
    np.testing.assert_allclose(table.alpha.sel(variable="S").T, alpha, atol=1e-5)
    np.testing.assert_allclose(table.design_point.sel(variable="S"), 2 + 0.5 * beta * alpha, 1e-4)
    assert (table.importance.sel(variable="idle") == 0).all()
    assert (model["mean"].get_value(), model["std"].get_value()) == (5, 1)


def test_a_second_sweep_builds_nothing(monkeypatch):
    model = model_of(member)
    for analysis in (tv.form, tv.failure_probability):
        tv.sweep(model, {"mean": [4, 5, 6, 7]}, analysis)
    monkeypatch.setattr(program.Program, "__init__", None)
    for analysis in (tv.form, tv.failure_probability):
        assert np.isfinite(tv.sweep(model, {"mean": [4.5, 5.5, 6.5, 7.5]}, analysis).pf).all()


def test_a_design_point_that_only_some_points_have_is_found():
    def margin():
        x, y, k = tv.Normal("x", 0, 1), tv.Normal("y", 0, 1), pm.Data("k", 0.0)
        return pt.switch(y < 1, 3 - x, 3 - x - 30 * pt.exp(-((k - 2) ** 2) * 50) * (y - 1) ** 4)

    model = model_of(margin)
    table = quietly(tv.sweep, model, {"k": np.arange(9.0)}, tv.form)
    assert table.beta.drop_sel(k=2).values == pytest.approx(3)
    y = np.linspace(1, 2, 20001)
    assert table.beta.sel(k=2) == pytest.approx(np.hypot(y, 3 - 30 * (y - 1) ** 4).min(), abs=1e-4)


def test_form_is_said_to_be_unreliable_where_it_is():
    def margin():
        x, y = tv.Normal("x", 0, 1), tv.Normal("y", 0, 1)
        return 3 - x + pm.Data("bend", 0.0) * y**2

    with pytest.warns(tv.ReliabilityWarning, match="points have warnings"):
        table = tv.sweep(model_of(margin), {"bend": [0, 0.01, 0.02, 0.3, 0.5, 1, 2]}, tv.form)
    assert ["unreliable" in text for text in table.warnings.values] == [False] * 3 + [True] * 4


def test_sampled_curves_are_right_and_never_turn_back():
    means = np.concatenate([np.linspace(1, 4.9, 8), np.linspace(5, 5.02, 12), [6, 7, 8]])
    table = tv.sweep(model_of(member), {"mean": means}, seed=1)
    assert_near(table, stats.norm.sf(index(means)))
    assert (np.diff(table.pf) < 0).all()  # in steps of a quarter of the standard error
    assert table.identical(tv.sweep(model_of(member), {"mean": means}, seed=1))


def test_over_a_period_too():
    def margin():
        strength = tv.Normal("R", pm.Data("mean", 200.0), 15)
        return strength - pm.Data("loss", 0.0) * tv.time() - wave("S", G(70, 14), 1)

    means, (z, weights), t = np.linspace(200, 200.5, 6), normal_grid(201), np.linspace(0, 10, 401)
    table = tv.sweep(model_of(margin), {"loss": [0, 2], "mean": means}, period=10, seed=1)
    level = means[:, None, None] + 15 * z[:, None] - np.multiply.outer([0, 2], t)[:, None, None]
    safe = gumbel(70, 14).cdf(level)
    # For one wave under a falling resistance, this is exact.
    survival = safe[..., -1] * np.exp(-np.trapezoid(1 - safe, t))
    assert_near(table, 1 - survival @ weights)
    # Independent samples would make neighbours' errors differ by 1.4 standard errors.
    errors = (table.pf - (1 - survival @ weights)) / table.std_error
    assert np.sqrt(np.square(errors.diff("mean")).mean()) < 1.4 / 3


@pytest.mark.parametrize("seed", range(3))
def test_a_way_to_fail_that_governs_at_one_point_only(seed):
    with pm.Model() as model:
        x, d = pm.Normal("x", shape=6), pm.Data("d", 0.0)
        tv.limit_state("a", 5.2 - x[0])
        tv.limit_state("b", 4.7 + 300 * (d - 0.375) ** 2 - x[1])
    table = tv.sweep(model, {"d": np.linspace(0, 1, 9)}, seed=seed)
    assert_near(table, stats.norm.sf(5.2) + stats.norm.sf(4.7 + 300 * (table.d - 0.375) ** 2))


def test_a_swept_rate_and_a_swept_period():
    model = model_of(lambda: 150 - wave("S", G(70, 14), pm.Data("rate", 1.0)))
    table = tv.sweep(model, {"rate": [1, 5], "period": [2, 20]}, seed=1)
    p = gumbel(70, 14).sf(150)
    assert_near(table, 1 - (1 - p) * np.exp(-p * table.rate * table.period))


@pytest.mark.parametrize(("seen", "height"), [([0.0], [2.5, 3.0, 3.5]), ([-1.0, 1.0], [3.0])])
def test_data_are_used_whether_or_not_they_are_swept(seen, height):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x - pm.Data("seen", 0.0), 1, observed=0.0)
        tv.limit_state("g", pm.Data("height", 3.0) - x)
    grid = {"seen": seen} if len(seen) > 1 else {"height": height}
    table = tv.sweep(model, grid, seed=1)
    assert_near(table, stats.norm.sf(height, np.array(seen) / 2, 0.5**0.5))


@pytest.mark.parametrize("analysis", [tv.form, tv.failure_probability])
def test_a_point_that_fails_is_marked_and_the_rest_are_kept(analysis):
    with pytest.warns(tv.ReliabilityWarning, match="1 of the sweep's 6 points failed.*std = -1"):
        table = tv.sweep(model_of(member), {"std": [0.5, 0.7, -1, 1, 1.5, 2]}, analysis)
    assert "invalid parameters" in table.error.sel(std=-1).item()
    assert np.isnan(table.pf.sel(std=-1))
    rest = table.drop_sel(std=-1)
    np.testing.assert_allclose(rest.beta, index(5, rest["std"]), atol=0.04)
    assert (rest.error == "").all()


def test_any_function_vector_data_and_a_name_that_is_taken(tmp_path):
    with pm.Model() as model:
        tv.limit_state("g", pm.Data("beta", 1.0) + pm.Data("v", [1.0, 1.0]).sum() - pm.Normal("x"))
    table = tv.sweep(model, {"beta": [0, 1], "v": [[1, 1], [2, 1]]}, tv.sorm)
    assert table.beta.sel(beta_=1).values == pytest.approx([3, 4])
    assert table.v_value.sel(v=1).values.tolist() == [2, 1]
    tv.save_result(table, tmp_path / "sweep.nc")
    assert tv.load_result(tmp_path / "sweep.nc").identical(table)

    def mine(own, scale):
        return {"ratio": scale / (float(own["beta"].get_value()) - 1)}

    table = quietly(tv.sweep, model, {"beta": [1, 3]}, mine, scale=4)
    assert table.ratio[1] == 2
    assert table.error[0].item().startswith("ZeroDivisionError")


def test_an_interrupt_leaves_the_data_as_they_were():
    def interrupted(_):
        raise KeyboardInterrupt

    model = model_of(member)
    with pytest.raises(KeyboardInterrupt):
        tv.sweep(model, {"mean": [1, 2]}, interrupted)
    assert model["mean"].get_value() == 5


@pytest.mark.parametrize(
    ("grid", "options", "words"),
    [
        ({}, {}, "must give values"),
        ({"maen": [1]}, {}, "Did you mean 'mean'"),
        ({"R": [1]}, {}, "not a pm.Data"),
        ({"mean": 3}, {}, "list of values"),
        ({"mean": []}, {}, "list of values"),
        ({"mean": "12"}, {}, "list of values"),
        ({"mean": [1, np.nan]}, {}, "NaN"),
        ({"mean": range(10**12)}, {}, "100,000"),
        ({"mean": range(1000), "std": range(1000)}, {}, "100,000"),
        ({"mean": [4]}, {"rtoll": 0.1}, "Did you mean 'rtol'"),
        ({"mean": [4, 5]}, {"method": "best"}, "unknown"),
        ({"at": [4]}, {"at": 1}, "both"),
        ({"mean": [4]}, {"analysis": "form"}, "function"),
    ],
)
def test_bad_input_is_refused(grid, options, words):
    with pytest.raises(tv.OptionError, match=words):
        tv.sweep(model_of(member), grid, **options)
