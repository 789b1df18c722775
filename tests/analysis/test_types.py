"""What the entry points tell an editor agrees with what they accept when they run."""

import inspect
from typing import get_args

import pymc as pm
import pytest

import tvreliab as tv
from tvreliab.analysis.crossings import CrossingMethod
from tvreliab.analysis.decisions import CostMethod, RateKind
from tvreliab.analysis.design_for import ProbabilityOptions
from tvreliab.analysis.design_point import Correction
from tvreliab.classical import counting
from tvreliab.hints import Inner, Method
from tvreliab.instant.approximations import CORRECTIONS
from tvreliab.methods.choice import METHODS


def test_each_literal_lists_the_methods_that_exist():
    assert get_args(Method) == METHODS
    assert get_args(Correction) == tuple(CORRECTIONS)
    assert get_args(CrossingMethod) == (*get_args(Inner), *counting.METHODS)


@pytest.mark.parametrize(("option", "literal"), [("method", CostMethod), ("rate", RateKind)])
def test_the_costs_take_the_choices_of_their_literals(option, literal):
    with pm.Model() as model:
        tv.limit_state("g", pm.Normal("margin", 3))
    costs = tv.Costs(construction=1, discount=0.03, failure=10)
    listed = ", ".join(map(repr, get_args(literal)))
    with pytest.raises(tv.OptionError, match=f"The choices are {listed}\\.$"):
        tv.life_cycle_cost(model, costs, **{option: "nothing"})


def test_design_for_lists_every_option_of_failure_probability():
    parameters = inspect.signature(tv.failure_probability).parameters.values()
    options = {option.name for option in parameters if option.kind == option.KEYWORD_ONLY}
    assert set(ProbabilityOptions.__annotations__) == options
