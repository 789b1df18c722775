"""A transform that restricts a variable gives it the distribution that `pm.sample` draws."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms as tr
from scipy import stats

import tvreliab as tv
from tests.support import assert_agrees, model_of
from tvreliab.figures.inventory import inventory
from tvreliab.figures.profiles import prior_draws
from tvreliab.graph.build import problem_of

X = np.linspace(5, 40, 7001)  # the values of a capacity, for quadrature
NORMAL = stats.norm(21, 2)


def lifetime_pf(density):
    """Under 50 yearly Gumbel(10, 1) loads, for a capacity with this density on `X`, unscaled."""
    return np.trapezoid(density * -np.expm1(-50 * np.exp(10 - X))) / np.trapezoid(density)


def above(lower):
    """A step on `X`, with the half height at its edge that the trapezoid rule needs."""
    return np.heaviside(np.round(X - lower, 9), 0.5)


def loaded(capacity):
    return model_of(lambda: capacity() - tv.FerryBorges("S", pm.Gumbel.dist(10, 1), interval=1))


def weaker_of_two(means):
    return pm.Normal("R", means, 1, shape=2, transform=tr.ordered)[0]


def with_uncertain_mean():
    mean = pm.Normal("mean", 21, 1.2)
    return pm.Normal("R", mean, 1.6, default_transform=tr.Interval(20, None))


# name -> (the capacity, its density)
CAPACITIES = {
    "ordered": (lambda: weaker_of_two(21), stats.norm.pdf(X, 21) * stats.norm.sf(X, 21)),
    "ordered, unlike": (
        lambda: weaker_of_two([21, 20.5]),
        stats.norm.pdf(X, 21) * stats.norm.sf(X, 20.5),
    ),
    "interval": (
        lambda: pm.Normal("R", 21, 2, default_transform=tr.Interval(20, None)),
        NORMAL.pdf(X) * above(20),
    ),
    "interval, uncertain mean": (with_uncertain_mean, NORMAL.pdf(X) * above(20)),
}


@pytest.mark.parametrize("name", CAPACITIES)
def test_a_restriction_holds_without_data(name):
    capacity, density = CAPACITIES[name]
    result = tv.failure_probability(loaded(capacity), 50, seed=1)
    assert_agrees(result, lifetime_pf(density))
    assert not result.data


@pytest.mark.parametrize("name", ["ordered", "interval, uncertain mean"])
def test_a_restriction_holds_with_data_and_in_their_prior(name):
    capacity, density = CAPACITIES[name]

    def tested():
        value = capacity()
        pm.Normal("test", value, 1, observed=19.0)
        return value

    model, likelihood = loaded(tested), stats.norm.pdf(19, X, 1)
    assert_agrees(tv.failure_probability(model, 50, seed=1), lifetime_pf(density * likelihood))
    prior = tv.failure_probability(model, 50, seed=1, posterior="prior")
    assert_agrees(prior, lifetime_pf(density))


def test_every_analysis_sees_a_restriction_that_counts_as_evidence():
    model, exact = model_of(lambda: with_uncertain_mean() - 20.1), stats.truncnorm(-0.5, 20, 21, 2)
    assert tv.form(model).pf == pytest.approx(exact.cdf(20.1), rel=0.05)
    mean = tv.expectation(model["R"], model, "importance", seed=1)
    assert mean.value == pytest.approx(exact.mean(), abs=3 * mean.std_error + 0.05)
    for draws in (tv.simulate(model, 1, 2000, points=2, seed=1), prior_draws(model, 1)):
        assert draws["R"].min() > 20
        assert float(draws["R"].mean()) == pytest.approx(exact.mean(), abs=0.1)


def test_the_restriction_of_an_unused_variable_informs_its_parent():
    def margin():
        mean = pm.Normal("mean", 0, 1)
        pm.Normal("other", mean, 1, transform=tr.log)
        return mean + 1.5

    result = tv.failure_probability(model_of(margin), seed=1)
    assert_agrees(result, stats.skewnorm.cdf(-1.5, 1))


def first_of_three(cdf):
    return 1 - (1 - cdf) ** 3


# name -> (a variable, a value, the probability of being below it)
MAPPED = {
    "log": (lambda: pm.Normal("x", 0, 2, transform=tr.log), 0.1, stats.halfnorm.cdf(0.05)),
    "logodds": (
        lambda: pm.Normal("x", transform=tr.logodds),
        0.1,
        stats.truncnorm.cdf(0.1, 0, 1),
    ),
    "upper bound": (
        lambda: tv.Normal("x", 0.0, 1, transform=tr.Interval(None, -1)),
        -3,
        stats.norm.cdf(-3) / stats.norm.cdf(-1),
    ),
    "narrower than the support": (
        lambda: pm.Uniform("x", 0, 10, default_transform=tr.Interval(4, 12)),
        4.6,
        0.1,
    ),
    "after the default, so on the logarithm": (
        lambda: pm.LogNormal("x", 0, 1, transform=tr.Interval(0, None)),
        np.exp(0.1),
        stats.halfnorm.cdf(0.1),
    ),
    "ordered after the default": (
        lambda: pm.Gamma("x", 2, 1, shape=3, transform=tr.ordered)[0],
        0.1,
        first_of_three(stats.gamma.cdf(0.1, 2)),
    ),
    "chained": (
        lambda: pm.Normal("x", shape=3, transform=tr.Chain([tr.log, tr.ordered]))[0],
        0.01,
        first_of_three(stats.halfnorm.cdf(0.01)),
    ),
    "positive and falling": (
        lambda: -pm.Normal("x", shape=3, transform=tr.Ordered(positive=True, ascending=False))[0],
        -3,
        first_of_three(stats.halfnorm.sf(3)),
    ),
    "ordered below a bound, which turns the order": (
        lambda: pm.TruncatedNormal("x", 0, 1, upper=0, shape=3, transform=tr.ordered)[0] * -1,
        0.01,
        first_of_three(stats.halfnorm.cdf(0.01)),
    ),
}


@pytest.mark.parametrize("name", MAPPED)
def test_form_is_exact_for_a_restricted_variable(name):
    variable, value, expected = MAPPED[name]
    model = model_of(lambda: variable() - value)
    assert tv.form(model, search="local").pf == pytest.approx(expected, rel=1e-3)


def test_ordered_elements_are_a_sorted_sample():
    model = model_of(lambda: pm.Normal("x", shape=(2, 8), transform=tr.ordered) + 5)
    drawn = tv.simulate(model, 1, 3000, points=2, seed=1)["x"].values
    expected = np.sort(np.random.default_rng(0).standard_normal((30_000, 2, 8)))
    assert (np.diff(drawn) > 0).all()
    assert drawn.mean(axis=0) == pytest.approx(expected.mean(axis=0), abs=0.04)
    assert drawn.std(axis=0) == pytest.approx(expected.std(axis=0), abs=0.03)


def test_the_report_states_the_restriction():
    model = model_of(lambda: pm.Normal("x", shape=2, transform=tr.Ordered(positive=True)))
    assert inventory(model).variables[0].parameters.endswith("kept above 0 and rising")


class Doubled(tr.Transform):
    name = "doubled"

    def forward(self, value, *inputs):
        return 2 * value

    def backward(self, value, *inputs):
        return value / 2


def lognormal(mu, size):
    return pm.LogNormal.dist(mu, 1, size=size)


@pytest.mark.parametrize(
    "declare",
    [
        lambda mu: pm.HalfNormal("x", np.exp(mu), default_transform=tr.log_exp_m1),
        lambda mu: pm.Beta("x", 2, np.exp(mu), default_transform=tr.log),
        lambda mu: pm.Uniform("x", mu, 10),
        lambda mu: pm.Truncated("x", pm.Gumbel.dist(mu, 1), lower=[0, 1]),
        lambda mu: tv.Beta("x", mean=mu, std=1, lower=-9, upper=9),
        lambda mu: pm.Mixture("x", [0.5, 0.5], pm.Uniform.dist(mu, 9, shape=2)),
        lambda mu: pm.CustomDist("x", mu, dist=lognormal, transform=tr.log),
        lambda mu: pm.Normal("x", mu, transform=Doubled()),
    ],
)
def test_a_transform_that_rules_nothing_out_adds_no_evidence(declare):
    model = model_of(lambda: declare(pm.Normal("mu")))
    assert not problem_of(model).compiled.symbolic.terms


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: pm.Normal("x", shape=3, transform=tr.simplex), "'x' has the transform Simplex"),
        (
            lambda: pm.Normal("x", shape=3, transform=tr.ZeroSumTransform([-1])),
            "'x' has the transform ZeroSum",
        ),
        (
            lambda: pm.Normal("x", shape=3, transform=tr.Chain([tr.ordered, tr.log])),
            "'x' has the transform Ordered",
        ),
        (
            lambda: pm.Normal("x", pm.Normal("mu") + tv.time(), transform=tr.log),
            "'x' has a transform.*changes in time",
        ),
        (
            lambda: pm.Uniform("x", 0, 1, default_transform=tr.Interval(2, 3)),
            "'x'.*a transform that leaves it no values",
        ),
    ],
)
def test_a_restriction_that_cannot_be_followed_is_refused(declare, message):
    with pytest.raises(tv.ModelError, match=message):
        tv.form(model_of(declare), at=0)


def test_a_restriction_with_no_bearing_on_the_limit_state_does_no_harm():
    def margin():
        pm.Normal("other", shape=3, transform=tr.simplex)
        return pm.Normal("x", 3)

    assert tv.form(model_of(margin)).beta == pytest.approx(3)


def test_a_design_parameter_cannot_move_the_evidence_of_a_transform():
    with pm.Model() as model:
        size = pm.Data("size", 21.0)
        tv.limit_state("g", weaker_of_two([size, 21]) - 17)
        costs = tv.Costs(construction=size, failure=20, discount=0.03)
    with pytest.raises(tv.ModelError, match=r"'R' has a transform.*design parameter 'size'"):
        tv.optimize(model, costs, {"size": (18, 25)})
