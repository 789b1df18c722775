"""mypy catches mistakes in the use of the libraries, of `Problem` and of the public API."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SETUP = """
import numpy as np
import pandas as pd
import pymc as pm
import scipy.special
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import stats

import tvreliab as tv
from tvreliab.graph.problem import Problem

def use(
    model: pm.Model, problem: Problem, ax: Axes, result: tv.ProbabilityResult, costs: tv.Costs,
    ranges: dict[str, tuple[float, float]],
) -> None:
"""
RIGHT = [
    "strength = tv.LogNormal('R', mean=300, cov=0.1)",
    "load = tv.RectangularWave('S', tv.Gumbel.dist(mean=100, std=20), rate=1)",
    "tv.limit_state('g', strength * (1 - 0.002 * tv.time()) - load)",
    "tv.failure_probability(model, (0, 50), method='path-sampling', seed=1).pf + 1",
    "tv.annual_reliability(model, 50).curve['beta'].min()",
    "result.plot('hazard', ax=ax).set_title('hazard')",
    "[found.code for found in result.diagnostics]",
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
    "xr.Dataset().no_such_method()",
    "xr.DataArray([1.0]).no_such_method()",
    "pd.DataFrame().index.no_such_method()",
    "pd.DataFrame().no_such_method()",
    "pd.Series([1.0]).no_such_method()",
    "ax.no_such_method()",
    "scipy.special.no_such_function(1.0)",
    "tv.time().no_such_method()",
    "problem.no_such_method()",
    "problem.layout.no_such_field",
    "problem.compiled.no_such_field",
    "result.no_such_field",
    "tv.no_such_function()",
    "tv.failure_probability('model.py', 50)",
    "tv.failure_probability(model, 'fifty')",
    "tv.failure_probability(model, 50, seed='one')",
    "tv.failure_probability(model, 50, method='path sampling')",
    "tv.form('model.py')",
]


def flagged_among(statements, folder, *options):
    lines = [*SETUP.splitlines(), *(f"    {line}" for line in statements)]
    script = folder / "planted.py"
    script.write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", *options, str(script)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    return {lines[int(n) - 1].strip() for n in re.findall(r"planted\.py:(\d+): error", output)}


@pytest.mark.long
def test_mypy_flags_each_planted_mistake_and_nothing_else(tmp_path):
    assert flagged_among(RIGHT + WRONG, tmp_path) == set(WRONG)


@pytest.mark.long
def test_a_wrong_model_is_flagged_without_this_project_s_settings_too(tmp_path):
    wrong = ["tv.failure_probability('model.py', 50)", "tv.failure_probability(50)"]
    options = "--config-file=", "--ignore-missing-imports", f"--cache-dir={tmp_path}"
    statements = ["tv.failure_probability(model, 50)", *wrong]
    assert flagged_among(statements, tmp_path, *options) == set(wrong)
