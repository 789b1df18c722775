"""Correlated variables have Pearson's correlation, or are refused with the reason."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import tvreliab as tv
from tests.support import model_of, normal_grid
from tvreliab.graph.build import problem_for


@pytest.mark.parametrize("rho", [-0.6, 0.3, 0.85])
@pytest.mark.parametrize("families", [(tv.Gumbel, tv.Weibull), (tv.Uniform, tv.Gamma)])
def test_the_correlation_is_pearsons(families, rho):
    with pm.Model() as model:
        a, b = tv.Correlated(["a", "b"], [families[0].dist(10, 3), families[1].dist(4, 2)], rho)
    z, weights = normal_grid(101, 8)
    problem = problem_for((a - 10) * (b - 4) / 6, model)
    grid = np.stack(np.meshgrid(z, z), axis=-1).reshape(-1, 2)
    products = problem.g(grid, 0.0, problem.all_on)
    assert np.outer(weights, weights).ravel() @ products == pytest.approx(rho, abs=1e-7)


def lognormal_beta(mean, cov_r, cov_s, rho):
    variance_r, variance_s = np.log1p(cov_r**2), np.log1p(cov_s**2)
    std = np.sqrt(variance_r + variance_s - 2 * np.log1p(rho * cov_r * cov_s))
    return (np.log(mean / 3) - variance_r / 2 + variance_s / 2) / std


def test_the_copula_follows_set_data_and_has_sensitivities():
    def margin():
        dists = [tv.LogNormal.dist(12, cov=pm.Data("cov", 0.1)), tv.LogNormal.dist(3, cov=0.8)]
        r, s = tv.Correlated(["R", "S"], dists, pm.Data("rho", 0.2))
        return r - s

    model = model_of(margin)
    assert tv.form(model).beta == pytest.approx(lognormal_beta(12, 0.1, 0.8, 0.2))
    pm.set_data({"cov": 0.4, "rho": 0.6}, model=model)
    result = tv.form(model)
    assert result.beta == pytest.approx(lognormal_beta(12, 0.4, 0.8, 0.6))
    assert set(result.alpha) == set(result.design_point) == {"R", "S"}
    assert result.design_point["R"] == pytest.approx(result.design_point["S"])
    moved = {
        "rho": lambda h: lognormal_beta(12, 0.4, 0.8, 0.6 + h),
        "cov": lambda h: lognormal_beta(12, 0.4 + h, 0.8, 0.6),
        "R.mean": lambda h: lognormal_beta(12 + h, 4.8 / (12 + h), 0.8, 0.6),
        "S.std": lambda h: lognormal_beta(12, 0.4, (2.4 + h) / 3, 0.6),
    }
    for name, beta in moved.items():
        assert result.sensitivities[name] == pytest.approx((beta(1e-5) - beta(-1e-5)) / 2e-5, 1e-5)


def test_importance_does_not_depend_on_the_order_of_declaration():
    def shares(order):
        dists = {"R": tv.Normal.dist(10, 1), "S": tv.Gumbel.dist(4, 1)}
        with pm.Model() as model:
            tv.Correlated(order, [dists[name] for name in order], 0.5)
            tv.limit_state("g", model["R"] - model["S"])
        return dict(tv.form(model).importance)

    assert shares(["R", "S"]) == pytest.approx(shares(["S", "R"]), abs=1e-5)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ([[1, -0.7], [-0.7, 1]], r"between 'R' and 'S' is unattainable.*-0\.3967"),
        ([[1, 0.2], [0.3, 1]], "symmetric"),
        (1.2, "between -1 and 1"),
        (np.eye(3), "must be 2 by 2"),
    ],
)
def test_an_impossible_correlation_is_refused_and_leaves_the_model_clean(correlation, message):
    dists = [tv.LogNormal.dist(20, 20), tv.LogNormal.dist(1, 1.5)]
    with pm.Model() as model, pytest.raises(tv.ModelError, match=message):
        tv.Correlated(["R", "S"], dists, correlation)
    assert not model.named_vars


def test_a_labelled_matrix_goes_by_its_labels_and_a_member_may_be_constant():
    table = pd.DataFrame([[1, 0.8, 0.3], [0.8, 1, 0], [0.3, 0, 1]], list("acb"), list("acb"))

    def margin():
        dists = (tv.Normal.dist(0, std) for std in (1, 0, 1))
        return 5 - sum(tv.Correlated(list("abc"), dists, table))

    assert tv.form(model_of(margin)).beta == pytest.approx(5 / np.sqrt(3.6))


def test_contradictory_correlations_are_refused():
    with pm.Model(), pytest.raises(tv.ModelError, match="not positive definite"):
        tv.Correlated(["a", "b", "c"], [tv.Normal.dist(0, 1)] * 3, -0.9)


def test_a_variable_without_a_variance_has_no_correlation():
    with pm.Model(), pytest.raises(tv.ModelError, match=r"'a' has .* no finite variance"):
        tv.Correlated(["a", "b"], [pm.Cauchy.dist(0, 1), tv.Normal.dist(0, 1)], 0.3)
