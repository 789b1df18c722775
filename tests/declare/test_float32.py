"""Declarations under `floatX=float32`, which users of PyMC set for speed."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import tvreliab as tv
from tests.support import model_of


@pytest.fixture(autouse=True)
def float32():
    with pytensor.config.change_flags(floatX="float32"):
        yield


def test_correlated_variables():
    def margin():
        dists = [tv.Normal.dist(mean=10, std=2), pm.Normal.dist(4, 1)]
        r, s = tv.Correlated(["r", "s"], dists, correlation=0.5)
        return r - s

    result = tv.form(model_of(margin))
    assert result.beta == pytest.approx(6 / np.sqrt(3))
    assert set(result.design_points[0].values) == {"r", "s"}


def test_a_stack_of_variables_keeps_all_its_digits():
    def margin():
        parts = pt.stack([pm.Normal("a", 2**20, 0.25), pm.Normal("b", -(2**20), 0.25)])
        return 1 - pt.cumsum(parts)[-1]

    assert tv.form(model_of(margin)).beta == pytest.approx(np.sqrt(8))


def test_a_stack_held_at_one_time():
    def margin():
        ageing = pm.Normal("r", 10 - tv.time().astype("float32"), 1)
        return tv.at(pt.stack([ageing, pm.Normal("s", 0, 1)]).sum(), 6)

    assert tv.form(model_of(margin)).beta == pytest.approx(np.sqrt(8))


def test_a_family_of_our_own_has_the_type_that_pymc_samples():
    model = model_of(lambda: 20 - tv.GEV("s", 10, 1, 0.1))
    assert model["s"].dtype == "float32"
    assert tv.form(model).pf == pytest.approx(stats.genextreme.sf(20, -0.1, 10, 1))
