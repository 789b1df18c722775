"""What a surrogate could overlook."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import G, wave
from tests.support import assert_agrees, gumbel, model_of, quietly


@pytest.mark.parametrize("collapse", [np.nan, -np.inf, -1.0])
def test_a_collapse_elsewhere_is_counted(collapse):
    def solver(x):
        return collapse if x[1] > 2.5 else 3 - x[0]

    model = model_of(lambda: tv.external(solver, pm.Normal("x", shape=4)))
    result = quietly(tv.failure_probability, model, rtol=0.04, seed=1)
    assert_agrees(result, 1 - stats.norm.cdf(3) * stats.norm.cdf(2.5))
    assert bool(result.warnings) == np.isnan(collapse)


def test_a_steep_second_way_to_fail_is_counted():
    def solver(x):
        return min(4.5 - x[0], 6 * (4.2 - x[1]))

    model = model_of(lambda: tv.external(solver, pm.Normal("x", shape=6)))
    result = tv.failure_probability(model, rtol=0.04, seed=1)
    assert_agrees(result, stats.norm.sf(4.5) + stats.norm.sf(4.2))


def test_a_short_dip_inside_the_function_is_counted():
    def strength(t):
        return 230 * (1 - 0.35 * np.exp(-((t - 20) ** 2)))

    def margin():
        return tv.external(lambda s, t: strength(t) - s, wave("S", G(70, 12), 1), tv.time())

    # A load renewed at time a and kept until b fails if it exceeds the least strength between.
    t = np.linspace(0, 50, 1001)
    beyond, decay = gumbel(70, 12).sf, np.exp(-0.05)
    chance, least, pf = np.ones(1), strength(t[:1]), beyond(strength(0.0))
    for now in strength(t[1:]):
        chance, least = np.append(decay * chance, 1 - decay), np.append(least, np.inf)
        pf += chance @ (beyond(np.minimum(least, now)) - beyond(least))
        least = np.minimum(least, now)
    result = tv.failure_probability(model_of(margin), 50, rtol=0.04, seed=1)
    assert_agrees(result, pf)
    assert result.n_evaluations < 600


def test_a_report_draws_surrogates_and_names_the_function(tmp_path):
    calls = []

    def stress(load, area):
        calls.append(load)
        return load / area

    def margin():
        load, area = wave("load", G(70, 14), 1), tv.Normal("area", 1, 0.03)
        return tv.LogNormal("R", 220, 22) - tv.external(stress, load, area)

    model = model_of(margin)
    result = tv.failure_probability(model, 20, rtol=0.05, seed=1)
    page = tv.report(result, tmp_path / "r.html", model).read_text(encoding="utf-8")
    assert "could not be made" not in page
    assert "stress(load, area)" in page
    assert len(calls) < 500
