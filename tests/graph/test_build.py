import gc
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.ifelse import ifelse
from scipy import stats

import tvreliab as tv
from tests.support import model_of, quietly
from tvreliab.graph.build import problem_for, problem_of

UNIT = tv.Normal.dist(0, 1)


def test_classes_are_read_off_the_graph():
    def margin():
        wave = tv.RectangularWave("wave", UNIT, rate=tv.Gamma("rate", 1, 0.2), duration=1)
        tv.RectangularWave("idle", UNIT, rate=1)
        sea = tv.GaussianProcess("sea", 0, tv.ErgodicSequence("hs", tv.Weibull.dist(2, 1), 1), 1)
        return tv.Normal("r", 9, 1, shape=3).sum() - wave - sea

    layout = problem_of(model_of(margin)).layout
    classes = {v.name: v.variable_class for v in layout.variables}
    assert classes == {"r": "R", "rate": "R", "hs": "Q", "wave": "S", "sea": "S"}
    assert (layout.size, layout.r_size, layout.unused) == (7, 4, ("idle",))


def test_a_hierarchy_has_its_marginal_variance():
    model = model_of(lambda: 20 - pm.Normal("x", pm.Normal("mu", 5, 3), 4))
    result = tv.form(model)
    assert result.beta == pytest.approx(3)
    assert dict(result.alpha) == pytest.approx({"mu": 0.6, "x": 0.8})


@pytest.mark.parametrize("form", ["cov", "chol", "tau"])
def test_mvnormal_has_its_covariance(form):
    cov, weights = np.array([[4, 1.2, 0], [1.2, 1, -0.3], [0, -0.3, 2]]), np.array([1.0, -2, 0.5])
    matrix = {"cov": cov, "chol": np.linalg.cholesky(cov), "tau": np.linalg.inv(cov)}[form]
    model = model_of(lambda: 7 - weights @ pm.MvNormal("x", [1, 2, 3], **{form: matrix}))
    assert tv.form(model).beta == pytest.approx(8.5 / np.sqrt(weights @ cov @ weights))


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.NormalMixture("x", [0.9, 0.1], mu=[0, 2], sigma=[1, 1], shape=2),
        lambda: pm.Mixture("x", [0.9, 0.1], tv.Normal.dist([0, 2], 1), shape=2),
        lambda: pm.Mixture("x", [0.9, 0.1], [tv.Normal.dist([0, 0], 1), tv.Normal.dist(2, 1)]),
        lambda: pm.Mixture("x", pm.Data("w", [0.9, 0.1]), [UNIT, tv.Normal.dist(2, 1)], shape=2),
    ],
)
def test_mixtures_broadcast_and_take_data(declare):
    result = quietly(tv.form, model_of(lambda: 5 - declare()))
    assert result.pf == pytest.approx(2 * (stats.norm.sf([5, 3]) @ [0.9, 0.1]), rel=1e-3)


def test_a_family_by_moments_works_inside_a_custom_dist():
    def margin():
        return pm.CustomDist("x", 3.0, dist=lambda mean, size: tv.Normal.dist(mean, 1, size=size))

    assert tv.form(model_of(margin)).beta == pytest.approx(3)


def test_a_random_walk_is_followed_into_its_steps():
    model = model_of(lambda: 9 - pm.GaussianRandomWalk("w", 0, 1, init_dist=UNIT, steps=8)[-1])
    assert tv.form(model).beta == pytest.approx(3)


def test_set_data_needs_no_compiling_and_a_changed_model_does():
    with pm.Model() as model:
        x = tv.Normal("x", pm.Data("mean", 3.0), 1)
        tv.limit_state("a", x)
    compiled = problem_of(model).compiled
    pm.set_data({"mean": 4.0}, model=model)
    assert tv.form(model).beta == pytest.approx(4)
    assert problem_of(model).compiled is compiled
    with model:
        tv.limit_state("b", x - 2)
    assert tv.form(model).beta == pytest.approx(2)


def test_data_that_changes_a_shape_is_followed():
    model = model_of(lambda: 12 - tv.Normal("x", pm.Data("means", np.zeros(4)), 1).sum())
    assert tv.form(model).beta == pytest.approx(6)
    pm.set_data({"means": np.zeros(9)}, model=model)
    assert tv.form(model).beta == pytest.approx(4)


def test_the_cache_lets_a_model_go():
    model = model_of(lambda: tv.Normal("x", pm.Data("mean", 3.0), 1))
    tv.form(model)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@wrap_py(itypes=[pt.dvector], otypes=[pt.dscalar])
def opaque(x):
    return np.asarray(x @ x)


MATRIX = np.array([[3.0, 1, 0], [1, 4, 1], [0, 1, 5]])
EXPRESSIONS = {
    "literals": (
        lambda x: x[0] * pt.sqrt(500) + 1 / pt.constant(2),
        lambda x: x[0] * 500**0.5 + 0.5,
    ),
    "indexing": (lambda x: x[[2, 0]].prod() + x[::-1][0], lambda x: x[2] * x[0] + x[2]),
    "stack": (lambda x: pt.stack([x[0], 2.0, x[1] ** 2]).max(), lambda x: max(x[0], 2, x[1] ** 2)),
    "cumsum": (lambda x: pt.cumsum(x).min() + x.mean(), lambda x: np.cumsum(x).min() + x.mean()),
    "set": (lambda x: pt.zeros(3)[1].set(x[0]) @ x, lambda x: x[0] * x[1]),
    "solve": (
        lambda x: pt.linalg.solve(MATRIX + pt.diag(x**2), x)[0],
        lambda x: np.linalg.solve(MATRIX + np.diag(x**2), x)[0],
    ),
    "interp": (
        lambda x: pt.interp(x[0], [-3.0, 0, 3], [1.0, 2, 7]),
        lambda x: np.interp(x[0], [-3, 0, 3], [1, 2, 7]),
    ),
    "sort": (lambda x: pt.sort(x)[1], lambda x: np.sort(x)[1]),
    "ifelse": (
        lambda x: ifelse(x[0] > 0, x[1], x[2] ** 2),
        lambda x: x[1] if x[0] > 0 else x[2] ** 2,
    ),
    "hidden nan": (
        lambda x: pt.switch(x[0] > 0, pt.sqrt(x[0]), x[0]),
        lambda x: np.sqrt(x[0]) if x[0] > 0 else x[0],
    ),
    "scan": (
        lambda x: pytensor.scan(lambda a, s: s * a + 1, x, x[0], return_updates=False)[-1],
        lambda x: ((x[0] * x[0] + 1) * x[1] + 1) * x[2] + 1,
    ),
    "python": (lambda x: opaque(x), lambda x: x @ x),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_gradients_of_other_operations_match_numpy(name):
    symbolic, numeric = EXPRESSIONS[name]
    with pm.Model() as model:
        problem = problem_for(symbolic(pm.Normal("x", shape=3)), model)
    u = np.random.default_rng(1).standard_normal((6, 3))
    g, gradient, _ = problem.gradient(u, 0.0, problem.all_on)
    np.testing.assert_allclose(g, [numeric(x) for x in u], rtol=1e-12)
    slopes = [[(numeric(x + h) - numeric(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)] for x in u]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-7)
    assert np.isfinite(problem.hessian(u, 0.0, problem.all_on, 0, np.eye(3))).all()


def foreign():
    with pm.Model(model=None):
        return tv.Normal("stranger", 0, 1)


@pytest.mark.parametrize(
    ("margin", "message"),
    [
        (lambda: 9 - pm.Poisson("n", 3), "'n' uses the Poisson distribution"),
        (lambda: 3 - pt.as_tensor([1.0, 2.0])[pm.Normal("x").astype(int)], "raised IndexError"),
        (lambda: pm.MvNormal("x", [3, 3], [[1, 0.9], [0, 1]]).sum(), "not symmetric"),
        (lambda: pm.Normal("x", shape=3) - pm.Data("d", np.zeros(2)), "Check the shapes"),
        (lambda: tv.Normal("x", [3, 4], 1, shape=3), r"shapes do not fit together: mean \(2,\)"),
        (
            lambda: pm.CustomDist(
                "x", 2.0, logcdf=lambda v, a: pt.log1mexp(-(((v - 0.5) / 5) ** a))
            ),
            "a logcdf that does not rise",
        ),
        (lambda: np.arange(3.0, 6000) - pm.Normal("x"), "more than 5,000 elements"),
        (lambda: pm.Flat("x"), "'x' uses the Flat distribution"),
        (lambda: pm.Dirichlet("w", np.ones(3))[0], "'w' uses the Dirichlet distribution"),
        (lambda: 3 - tv.RectangularWave("s", pm.Poisson.dist(2), 1), "'s' uses the Poisson"),
        (lambda: 3 - tv.Normal.dist(0, 1), r"made by \.dist\(\)"),
        (lambda: 3 - foreign(), "'stranger' of another model"),
        (lambda: pm.Normal("x", 3, -1), "'x' has invalid parameters"),
        (lambda: pm.MvNormal("x", [3, 3], [[1, 2], [2, 1]]).sum(), "'x' has invalid parameters"),
        (lambda: pm.Normal("x", tv.ErgodicSequence("q", UNIT, 1)), "'x' is drawn once"),
        (
            lambda: tv.RectangularWave("a", UNIT, rate=tv.RectangularWave("b", UNIT, 1) ** 2),
            "rate or duration of 'a' depends on a wave",
        ),
        (lambda: tv.ErgodicSequence("q", UNIT, tv.Gamma("d", 1, 1)), "duration of 'q' must be"),
        (lambda: 3 - tv.RectangularWave("s", UNIT, tv.Normal("r", 1, 1)), "'s' can be negative"),
        (lambda: 3 - tv.RectangularWave("s", UNIT, 1 - tv.time()), "'s' is negative.* time 1"),
        (lambda: 3 - tv.Normal("x", 0, 1 - tv.time()), "'x' has invalid parameters at time 1"),
        (lambda: pm.Normal("x", shape=10**9).sum(), "more than 5,000 random values"),
        (
            lambda: sum(tv.RectangularWave(f"s{i}", UNIT, 1, 1) for i in range(15)),
            "15 intermittent waves; the limit is 14",
        ),
    ],
)
def test_models_that_cannot_be_analysed_are_refused_by_name(margin, message):
    with pytest.raises(tv.ModelError, match=message):
        tv.failure_probability(model_of(margin), 5)


def test_an_unsupported_variable_does_no_harm_where_it_is_unused():
    model = model_of(lambda: [pm.Poisson("n", 3), tv.Normal("x", 3, 1)][1])
    assert dict(tv.form(model).alpha) == pytest.approx({"x": -1, "n": 0})


def test_a_model_without_a_limit_state_is_refused():
    with pm.Model(), pytest.raises(tv.ModelError, match=r"Add tv\.limit_state"):
        tv.failure_probability()


@pytest.mark.parametrize("analysis", [tv.form, tv.failure_probability, tv.lifetime])
def test_an_unnamed_expression_is_not_taken_for_all_the_limit_states(analysis):
    model = model_of(lambda: tv.Normal("x", 3, 1))
    with pytest.raises(tv.OptionError, match="There is no limit state"):
        analysis(model, limit_state=model["x"] - 1)


def test_the_name_of_a_custom_dist_does_not_make_it_a_mixture():
    def margin():
        return pm.CustomDist("soilMixture", 3.0, dist=lambda a, size: pm.Normal.dist(a, size=size))

    assert tv.form(model_of(margin)).beta == pytest.approx(3)


def correlated(**moments):
    """Normal variables with these (mean, std), declared as a group but with no correlation."""
    return tv.Correlated(list(moments), [tv.Normal.dist(*pair) for pair in moments.values()], 0.0)


def test_sensitivities_follow_a_correlated_variable_into_each_time_at_which_it_is_used():
    def margin():
        r, s = correlated(r=(5, 1), s=(2, 1))
        return tv.at(pm.Normal("x", r - 0.1 * tv.time(), 1), 10) + r - s

    # g is 2 r - s - 1 plus a standard normal, so its standard deviation is sqrt(6).
    sensitivities = tv.form(model_of(margin)).sensitivities
    assert sensitivities["r.mean"] == pytest.approx(2 / np.sqrt(6))
    assert sensitivities["s.mean"] == pytest.approx(-1 / np.sqrt(6))


@pytest.mark.long
def test_sensitivities_keep_the_parents_of_correlated_variables_apart():
    def analysed(a_std=1.0, b_std=0.3, scatter_std=0.1, r_std=1.0):
        with pm.Model():
            a, b = tv.Normal("a", 10, a_std), tv.Normal("b", 2, b_std)
            scatter = tv.LogNormal("scatter", 1, scatter_std)
            correlated(c=(tv.Normal("idle", 0, 1), 1), d=(0, 1))  # a group that g does not use
            s, r = correlated(s=(b, scatter), r=(a, r_std))
            tv.limit_state("g", r - 2 * s)
            return tv.form()

    sensitivities = analysed().sensitivities
    for name, std in {"a": 1.0, "b": 0.3, "scatter": 0.1, "r": 1.0}.items():
        above, below = (analysed(**{f"{name}_std": std + h}).beta for h in (0.005, -0.005))
        assert sensitivities[f"{name}.std"] == pytest.approx((above - below) / 0.01, rel=2e-3)
