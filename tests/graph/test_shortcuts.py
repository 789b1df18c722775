"""The quick forms that programs take for large batches."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import tvreliab as tv
from tests.support import assert_agrees, model_of
from tvreliab.graph.program import Program

FAMILIES = {
    "uniform": (lambda: pm.Uniform("x", 1, 3), stats.uniform(1, 2)),
    "gumbel": (lambda: pm.Gumbel("x", 1, 2), stats.gumbel_r(1, 2)),
    "exponential": (lambda: pm.Exponential("x", 2), stats.expon(scale=0.5)),
    "weibull": (lambda: pm.Weibull("x", 1.5, 2), stats.weibull_min(1.5, scale=2)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_plain_sampling_from_uniform_numbers_keeps_each_law(name):
    declare, oracle = FAMILIES[name]
    model = model_of(lambda: oracle.isf(0.01) - declare() + 1e-9 * pm.Normal("idle"))
    result = tv.failure_probability(model, method="monte-carlo", seed=1)
    assert_agrees(result, 0.01, 0)
    assert result.importance["x"] > 0.99


@pytest.mark.parametrize("power", [-3, 2, 3, 3.0, 4, 5, 6, 7])
def test_whole_powers_of_a_large_batch(power):
    x, values = pt.dvector(), np.linspace(-3, 2.9, 1001)
    (computed,) = Program([x], [x**power]).bind()(values)
    assert computed == pytest.approx([value**power for value in values.tolist()], rel=1e-14)


def test_crossed_bounds_clip_as_in_pytensor():
    x = pt.dvector()
    (computed,) = Program([x], [pt.clip(x, 4.0, 3.0)]).bind()(np.array([0.0, 3.5, 5.0]))
    assert computed.tolist() == [4, 4, 3]
