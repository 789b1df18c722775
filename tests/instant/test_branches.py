"""Ways to fail that hide inside one g, which near the medians shows only another."""

import tracemalloc
from functools import reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import ndtr

import tvreliab as tv
from tests.support import assert_agrees, model_of, quietly, warned


def either(first, second):
    return first + second - first * second


def many(name="s"):
    """A standard normal in which no single variable, and so no axis, matters much."""
    return pm.Normal(name, shape=40).sum() / np.sqrt(40)


def utilisations(level=4.0):
    return 0.8 + 0.05 * pm.Normal("a"), pt.exp(0.4 * (many() - level))


FORMS = {
    "maximum": lambda a, b: 1 - pt.maximum(a, b),
    "scaled minimum": lambda a, b: pt.minimum(1 - a, 1 - b) / 10,
    "reduction": lambda a, b: 1 - pt.stack([a, 0.5 * a, b]).max(),
    "table": lambda a, b: (1 - pt.stack([pt.stack([a, a]), pt.stack([0.5 * a, b])])).min(),
    "switch": lambda a, b: 1 - pt.switch(a > b, a, b),
    "clip": lambda a, b: 1 - pt.clip(b, a, 5.0),
    "nested": lambda a, b: 1 - pt.maximum(pt.maximum(b, 0.9 * a), a),
    "absolute": lambda a, b: 2 - (a + b + pt.abs(a - b)),
    "random factor": lambda a, b: pm.Normal("c", 1, 0.05) * (1 - pt.maximum(a, b)),
    "in a parallel system": lambda a, b: tv.parallel(tv.series(1 - a, 1 - b), pm.Normal("c", -10)),
    "NaN where not taken": lambda a, b: 1 - pt.switch(b > a, a + pt.sqrt(b - a) ** 2, a),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_way_of_writing_two_modes_gives_both(name):
    model, exact = model_of(lambda: FORMS[name](*utilisations())), either(ndtr(-4), ndtr(-4))
    for seed in (1, 2):
        assert_agrees(tv.failure_probability(model, seed=seed), exact)
    result = quietly(tv.form, model)
    assert result.pf == pytest.approx(exact, rel=1e-3)
    assert list(result.modes) == ["g"]


def step():
    return 4 - pm.Normal("a") - pt.switch(many() > 4, 10.0, 0.0)


def test_a_step_that_only_its_condition_tells_of():
    for seed in range(4):
        assert_agrees(tv.failure_probability(model_of(step), seed=seed), 2 * ndtr(-4))
    assert warned(quietly(tv.form, model_of(step)), "g may jump there")


def test_subset_simulation_says_when_it_has_missed_a_mode():
    model = model_of(lambda: pt.minimum(5.5 - pm.Normal("a"), 1e4 * (5.5 - many())) / 2)
    result = quietly(tv.failure_probability, model, method="subset", rtol=0.2, seed=1)
    assert result.pf < 1.4 * ndtr(-5.5)
    assert warned(result, "has missed a way to fail")


@pytest.mark.parametrize("method", ["auto", "outcrossing"])
def test_a_hidden_mode_over_a_period(method):
    def margin():
        first = tv.RectangularWave("a", tv.Normal.dist(0.75, 0.05), rate=1)
        second = tv.RectangularWave("s", pm.Normal.dist(shape=30), rate=2).sum() / np.sqrt(30)
        return 1 - pt.maximum(first, pt.exp(0.4 * (second - 5)))

    result = tv.failure_probability(model_of(margin), 10, method=method, seed=1)
    assert_agrees(result, (11 + 21) * ndtr(-5))


def test_a_hidden_mode_with_data():
    def margin():
        a, b = utilisations()
        pm.Normal("test", a, 0.05, observed=0.8)
        return 1 - pt.maximum(a, b)

    assert_agrees(tv.failure_probability(model_of(margin), seed=1), ndtr(-4) + ndtr(-(32**0.5)))


@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(("count", "level"), [(2, 0.81), (3, 1.83), (6, 0.81)])
def test_equal_members_of_a_parallel_system_meet_in_a_corner(count, level, hidden):
    def margin():
        parallel = 10 * (level - pm.Normal("x", shape=count).min())
        return pt.minimum(4 - pm.Normal("a"), parallel) / 10 if hidden else parallel

    exact = either(ndtr(-level) ** count, hidden * ndtr(-4))
    assert quietly(tv.form, model_of(margin)).pf == pytest.approx(exact, rel=0.01)


GRID = np.linspace(0, 1, 21)


def resonance(d, exp=np.exp):
    return 7 - 3.8 * exp(-(((d - 0.35) / 0.07) ** 2))


def test_a_form_sweep_sees_a_mode_that_governs_between_its_anchors():
    model = model_of(lambda: 1 - pt.maximum(*utilisations(resonance(pm.Data("d", 0.0), pt.exp))))
    table = quietly(tv.sweep, model, {"d": GRID}, tv.form)
    assert table.pf.values == pytest.approx(either(ndtr(-4), ndtr(-resonance(GRID))), rel=1e-3)


def test_a_sampled_sweep_sees_a_corner_that_governs_between_its_anchors():
    def margin():
        level = resonance(pm.Data("d", 0.0), pt.exp) / 6**0.5 - 0.5
        return pt.minimum(4 - pm.Normal("a"), 10 * (level - pm.Normal("x", shape=6).min())) / 10

    table = tv.sweep(model_of(margin), {"d": GRID}, seed=1)
    exact = either(ndtr(-4), stats.norm.sf(resonance(GRID) / 6**0.5 - 0.5) ** 6)
    assert (abs(table.pf - exact) < 4 * table.std_error).all()


def test_a_long_chain_of_maxima_that_all_tie_at_the_medians():
    model = model_of(lambda: 5 - reduce(pt.maximum, list(pm.Normal("x", shape=60))))
    assert quietly(tv.form, model).pf == pytest.approx(1 - ndtr(5) ** 60, rel=1e-3)


@pytest.mark.parametrize("solved", [lambda x: x, lambda x: tv.external(lambda x: x, x)])
def test_a_wide_field_inside_g_stays_within_memory(solved):
    def margin():
        field = solved(pm.Normal("x")) * pm.Data("places", np.linspace(-0.5, 0.5, 6000))
        return 2 - pm.Normal("y") - (field - field.min()).mean()  # the mean is |x| / 2

    tracemalloc.start()
    result = tv.failure_probability(model_of(margin), seed=1, rtol=0.05)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_agrees(result, 2 * quad(lambda x: stats.norm.pdf(x) * ndtr(x / 2 - 2), 0, 10)[0])
    assert peak < 300e6


def collapsing(condition):
    return pt.switch(condition, -1.0, 6 - many())


CONDITIONS = {
    "and": (lambda: collapsing((many("a") > 3.3) & (many("b") > 3.3)), ndtr(-3.3) ** 2),
    "not or": (lambda: collapsing(~((many("a") < 3) | (many("b") < 3.4))), ndtr(-3) * ndtr(-3.4)),
    "all": (lambda: collapsing((pm.Normal("a", shape=3) > 2.6).all()), ndtr(-2.6) ** 3),
    "indicator": (lambda: 6 - many() - 20 * (many("a") > 5), ndtr(-5)),
    "sign": (lambda: -4 - many() - 10 * pt.sign(many("a") - 5), ndtr(-5)),
    "weakened": (lambda: 6 - many() - 3 * (many("a") > 3.5), ndtr(-3.5) * ndtr(-3)),
    "distant members": (
        lambda: pt.minimum(6 - many(), 10 * pt.maximum(3.3 - many("a"), 3.4 - many("b"))),
        ndtr(-3.3) * ndtr(-3.4),
    ),
}


@pytest.mark.parametrize("name", CONDITIONS)
def test_failure_behind_a_condition_counts(name):
    margin, hidden = CONDITIONS[name]
    result = tv.failure_probability(model_of(margin), seed=3)
    assert_agrees(result, either(ndtr(-6), hidden))


def test_a_clipped_index_is_never_forced_out_of_range():
    def margin():
        grade = pt.clip(2 + 0.8 * pm.Normal("a"), 0, 3).astype("int64")
        return pt.as_tensor([4.0, 4.0, 3.5, 3.5])[grade] - pm.Normal("s")

    assert_agrees(tv.failure_probability(model_of(margin), seed=1), (ndtr(-4) + ndtr(-3.5)) / 2)


@pytest.mark.parametrize("hidden", [False, True])
def test_data_may_change_how_many_members_there_are(hidden):
    def margin():
        members = 3.5 - pm.Normal("x", shape=6)[np.arange(6.0) > pm.Data("cut", 1.5)]
        return members.min() if hidden else members

    model = model_of(margin)
    assert_agrees(tv.failure_probability(model, seed=1), 1 - ndtr(3.5) ** 4)
    table = tv.sweep(model, {"cut": [-1.0, 3.5]}, seed=1)
    assert (abs(table.pf - (1 - ndtr(3.5) ** np.array([6, 2]))) < 4 * table.std_error).all()
    pm.set_data({"cut": -1.0}, model=model)
    assert_agrees(tv.failure_probability(model, seed=1), 1 - ndtr(3.5) ** 6)
