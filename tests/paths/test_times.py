"""Ways to fail that matter at some times only, while another leads at the rest."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import ndtr

import tvreliab as tv
from tests.support import assert_agrees, model_of

LIVE = 1 - ndtr(5) * np.exp(-50 * ndtr(-5))
BOTH = 1 - (1 - LIVE) * ndtr(3.5)


def bending():
    return 5 - tv.RectangularWave("live", pm.Normal.dist(), rate=1)


def year_25():
    return (tv.time() > 25) & (tv.time() < 26)


def nested():
    usual = bending()
    return pt.switch(year_25(), pt.minimum(usual, 35 - 10 * pm.Normal("x")), usual)


def seasonal():
    season = pt.maximum(pt.sin(2 * np.pi * tv.time()), 0) ** 8
    return pt.stack([bending(), 90 - 55 * season - 10 * pm.Normal("x")])


MARGINS = {
    "a second mode": lambda: pt.stack([bending(), 85 - 10 * pm.Normal("x") - 50 * year_25()]),
    "no trace at the median": lambda: pt.minimum(bending(), 35 - 10 * pm.Normal("x") * year_25()),
    "inside a switch": nested,
    "each summer": seasonal,
}


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "auto") for name in MARGINS), ("a second mode", "outcrossing")]
)
def test_a_mode_with_a_time_of_its_own_counts(name, method):
    assert_agrees(tv.failure_probability(model_of(MARGINS[name]), 50, method=method, seed=1), BOTH)


def stages(count, width):
    idle = abs(tv.time() - np.linspace(3, 47, count)) > width
    return 3.9 - pm.Normal("x", shape=count) + 30 * idle


@pytest.mark.parametrize("hidden", [False, True])
def test_each_of_many_stages_counts(hidden):
    model = model_of(lambda: stages(12, 0.2).min() if hidden else stages(12, 0.2))
    assert_agrees(tv.failure_probability(model, 50, seed=1), 1 - ndtr(3.9) ** 12)


def test_loads_that_take_turns_on_one_member():
    def margin():
        peaks = pt.exp(-(((tv.time() - np.array([7, 13, 30, 41])) / 0.5) ** 2))
        return 3.8 - (pm.Normal("x", shape=4) * peaks).sum()

    assert_agrees(tv.failure_probability(model_of(margin), 50, seed=1), 1 - ndtr(3.8) ** 4)


def test_a_mode_whose_time_is_random():
    def margin():
        since = tv.time() - pm.Normal("start", 25, 0.3)
        propped = 35 - 10 * pm.Normal("x") + pt.switch((since > 0) & (since < 1), 0, 200)
        return pt.stack([bending(), propped])

    assert_agrees(tv.failure_probability(model_of(margin), 50, seed=1, rtol=0.03), BOTH)


@pytest.mark.parametrize("hidden", [False, True])
def test_too_many_times_of_their_own_are_refused(hidden):
    model = model_of(lambda: stages(250, 0.06).min() if hidden else stages(250, 0.06))
    with pytest.raises(tv.ModelError, match="more than 200 ways to fail"):
        tv.failure_probability(model, 50, seed=1)


@pytest.mark.long
def test_a_lifetime_sees_ageing_that_begins_late():
    def margin():
        anchor = 3 * pt.exp(0.1 * pm.Normal("x") - 0.03 * pt.maximum(tv.time() - 20, 0)) - 1
        return pt.stack([bending(), anchor])

    life = tv.lifetime(model_of(margin), seed=1)
    assert life.mean == pytest.approx(20 + np.log(3) / 0.03, rel=0.01)
    assert life.std == pytest.approx(0.1 / 0.03, rel=0.05)


def test_a_lifetime_sees_a_later_stage():
    def margin():
        ageing = bending() - pt.maximum(tv.time() - 60, 0) / 10
        return pt.stack([ageing, 92 - 10 * pm.Normal("x", shape=4).sum() / 2 - 50 * year_25()])

    times = np.array([24, 26.1, 30])
    exact = 1 - ndtr(5) * np.exp(-times * ndtr(-5)) * np.where(times > 25, ndtr(4.2), 1)
    assert tv.lifetime(model_of(margin), seed=1).cdf(times) == pytest.approx(exact, rel=0.1)


def test_an_external_function_is_called_in_a_brief_stage():
    def margin():
        lifted = pm.Normal("lift", 5, 0.6) * ((tv.time() > 25) & (tv.time() < 25.6))
        prop = pm.Normal("prop", 8.5, 0.8)
        return tv.external(lambda a, p, d: np.array([a, p - d]), bending(), prop, lifted, shape=2)

    assert_agrees(tv.failure_probability(model_of(margin), 50, seed=1), BOTH)


def test_time_may_enter_between_two_external_functions():
    def margin():
        inner = tv.external(lambda x: 2 * x, pm.Normal("x"))
        return tv.external(lambda y: 8 - y, inner + tv.time() / 50)

    assert_agrees(tv.failure_probability(model_of(margin), 50, seed=1), ndtr(-3.5))
