"""What the entry points tell an editor agrees with what they accept when they run."""

import inspect
import re
import subprocess
import sys
from pathlib import Path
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


SETUP = """
import numpy as np
import pymc as pm
from numpy.typing import NDArray
from scipy import stats

import tvreliab as tv

def use(model: pm.Model, costs: tv.Costs, ranges: dict[str, tuple[float, float]]) -> None:
"""
RIGHT = [
    "rate: float = tv.outcrossing_rate(model, at=5)",
    "first: float = tv.outcrossing_rate(model, given={'strength': 250})",
    "rates: NDArray[np.float64] = tv.outcrossing_rate(model, at=[0, 25, 50])",
    "tv.outcrossing_rate(model, np.linspace(0, 50, 11)).max()",
    "tv.failure_probability(model, [20, 70], over=['rate', 'size'], limit_state=model['g'])",
    "tv.failure_probability(model, 50, posterior=pm.sample(), max_evaluations=1e6)",
    "tv.compare(model, 50, methods=['turkstra'], rtol=0.1, seed=1)",
    "tv.design_for(model, ranges, tv.target(), period=1, limit_state='collapse')",
    "tv.optimize(model, costs, {'size': (120, 400)}, {'collapse': tv.target(), 'crack': 1e-2})",
    "tv.partial_factors(model, tv.target(), {'strength': 0.05, 'load': 'mean'})",
    "tv.lifetime(stats.gamma(25, scale=2))",
    "tv.lifetime(tv.Gamma.dist(mean=50, std=10))",
    "tv.lifetime(50)",
]
WRONG = [
    "tv.failure_probability(model, 50, rtoll=0.1)",
    "tv.annual_reliability(model, 50, steps=2)",
    "tv.annual_reliability(model, 50, method='form')",
    "tv.form(model, correction='tvedt')",
    "tv.sorm(model, correction='tved')",
    "tv.compare(model, 50, method='form')",
    "tv.design_for(model, ranges, 3.8, metod='form')",
    "one: float = tv.outcrossing_rate(model, at=[0, 25])",
    "tv.lifetime('fifty')",
]


@pytest.mark.long
def test_mypy_flags_a_misspelt_option_and_accepts_what_the_docs_show(tmp_path):
    lines = [*SETUP.splitlines(), *(f"    {line}" for line in RIGHT + WRONG)]
    script = tmp_path / "calls.py"
    script.write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", str(script)]
    root = Path(__file__).parents[2]
    output = subprocess.run(command, cwd=root, capture_output=True, text=True).stdout
    flagged = {lines[int(n) - 1].strip() for n in re.findall(r"calls\.py:(\d+): error", output)}
    assert flagged == set(WRONG), output
