"""Real calls take over from a surrogate that fails its tests."""

import numpy as np
import pytest
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import G, wave
from tests.support import assert_agrees, gumbel, lognormal, model_of, normal_grid, quietly, warned

AGEING_PF = 6.69e-3  # of `ageing` in 50 years, by a calculation that does not use tvreliab


def utilisation(s, r, d, t):
    return s / max(r * (1 - d * t), 1e-3)


def verdict(s, r, d=0.0, t=0.0):
    """It jumps at failure, and no smooth surrogate can follow that."""
    return 2.0 if s > r * (1 - d * t) else 0.0


def ageing(solver):
    def margin():
        r, d = tv.LogNormal("r", mean=200, cov=0.1), tv.LogNormal("d", mean=0.004, cov=0.4)
        return 1 - tv.external(solver, wave("s", G(70, 12), 1), r, d, tv.time())

    return model_of(margin)


def overloaded():
    def margin():
        return 1 - tv.external(verdict, wave("s", G(70, 12), 1), tv.LogNormal("r", 125, 12))

    return model_of(margin)


def survival(years):
    """Of `overloaded`: the first load is carried, and no later one exceeds the resistance."""
    z, weights = normal_grid(reach=8.0)
    beyond = gumbel(70, 12).sf(lognormal(125, 12).ppf(stats.norm.cdf(z)))
    return weights @ ((1 - beyond) * np.exp(-years * beyond))


@pytest.mark.long
def test_a_pole_in_the_function_does_not_spoil_the_result():
    result = tv.failure_probability(ageing(utilisation), 50, rtol=0.04, seed=1)
    assert_agrees(result, AGEING_PF)
    assert result.std_error < 0.05 * result.pf


@pytest.mark.long
def test_histories_with_ageing_are_sampled_on_the_function_itself():
    result = tv.failure_probability(ageing(verdict), 50, rtol=0.04, seed=1)
    assert_agrees(result, AGEING_PF)
    assert result.std_error < 0.05 * result.pf
    assert 2000 < result.n_evaluations <= 20_000


@pytest.mark.long
def test_a_service_history_is_sampled_on_the_function_itself():
    result = tv.failure_probability(overloaded(), (30, 50), survived=30, rtol=0.04, seed=1)
    assert_agrees(result, 1 - survival(50) / survival(30))
    assert result.std_error < 0.05 * result.pf


def test_draws_that_rest_on_a_failed_surrogate_are_flagged():
    model = model_of(lambda: 1 - tv.external(verdict, tv.Normal("s", 0, 1), 2.0))
    result = quietly(tv.failure_probability, model, over="s", rtol=0.1, seed=1)
    assert_agrees(result, stats.norm.sf(2))
    assert warned(result, "result.distribution")


@pytest.mark.parametrize("budget", [60, 1000])
def test_a_small_budget_gives_an_honest_interval_and_guesses_no_direction(budget):
    result = quietly(tv.failure_probability, overloaded(), 5, max_evaluations=budget, seed=1)
    assert result.interval[0] < 1 - survival(5) < result.interval[1]
    assert result.n_evaluations <= budget
    assert warned(result, "max_evaluations")
    assert not (warned(result, "too low") or warned(result, "too high"))
