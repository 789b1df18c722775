"""mypy catches mistakes in the use of the libraries, of `Problem` and of the public API."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SETUP = """
import pandas as pd
import pymc as pm
import scipy.special
import xarray as xr
from matplotlib.axes import Axes

import tvreliab as tv
from tvreliab.graph.problem import Problem

def use(model: pm.Model, problem: Problem, ax: Axes, result: tv.ProbabilityResult) -> None:
"""
RIGHT = [
    "strength = tv.LogNormal('R', mean=300, cov=0.1)",
    "load = tv.RectangularWave('S', tv.Gumbel.dist(mean=100, std=20), rate=1)",
    "tv.limit_state('g', strength * (1 - 0.002 * tv.time()) - load)",
    "tv.failure_probability(model, (0, 50), method='path-sampling', seed=1).pf + 1",
    "tv.annual_reliability(model, 50).curve['beta'].min()",
    "result.plot('hazard', ax=ax).set_title('hazard')",
    "[found.code for found in result.diagnostics]",
]
WRONG = [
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


@pytest.mark.long
def test_mypy_flags_each_planted_mistake_and_nothing_else(tmp_path):
    lines = [*SETUP.splitlines(), *(f"    {line}" for line in RIGHT + WRONG)]
    script = tmp_path / "planted.py"
    script.write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", str(script)]
    output = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {lines[int(n) - 1].strip() for n in re.findall(r"planted\.py:(\d+): error", output)}
    assert flagged == set(WRONG), output
