"""`gradient=` of `life_cycle_cost` leaves the design as it is, however the data are named."""

import pymc as pm
import pytest
from scipy.stats import norm

import tvreliab as tv


@pytest.mark.parametrize(
    "named",
    [lambda size: ["size"], lambda size: "size", lambda size: [size], lambda size: size],
    ids=["names", "name", "variables", "variable"],
)
def test_a_gradient_is_taken_at_the_present_design(named):
    with pm.Model() as model:
        size = pm.Data("size", 3.0)
        tv.limit_state("g", size - pm.Normal("load"))
    costs = tv.Costs(construction=1, discount=0.03, failure=10)
    result = tv.life_cycle_cost(model, costs, gradient=named(size), method="form")
    # It is rebuilt until it stands, at 10 + 1 for each of pf / (1 - pf) failures.
    assert result.design["size"] == 3
    assert result.terms["failure"] == pytest.approx(11 * norm.sf(3) / norm.cdf(3), rel=1e-3)
    assert result.gradient["size"] == pytest.approx(11 * norm.pdf(3) / norm.cdf(3) ** 2, rel=1e-2)
