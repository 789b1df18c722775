"""A kind that is defined outside the package runs through the analyses, or is refused."""

import ast
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats

import tvreliab as tv
from tests.processes.new_kinds import (
    CORRELATION,
    Autoregressive,
    Harmonic,
    MarkovWave,
    autoregressive,
    harmonic,
    markov_wave,
)
from tests.support import assert_agrees, model_of
from tvreliab.declare.processes import declare
from tvreliab.processes.base import NoHistories, Process, Smooth
from tvreliab.processes.clock import Redraw


def chain_below(level):
    """On Gauss-Legendre nodes below the level: the chance of each, and of a step between two."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    x, weights = (level + 8) / 2 * (nodes + 1) - 8, (level + 8) / 2 * weights
    step = stats.norm.pdf(x, CORRELATION * x[:, None], np.sqrt(1 - CORRELATION**2)) * weights
    return weights * stats.norm.pdf(x), step


def markov_wave_pf(level, rate, span):
    start, step = chain_below(level)
    return 1 - start @ linalg.expm(rate * span * (step - np.eye(len(step)))).sum(axis=1)


def test_a_sequence_with_a_memory_gets_its_own_parameters():
    start, step = chain_below(3)
    result = tv.failure_probability(model_of(lambda: 3 - autoregressive("S", 1.0)), 10, seed=1)
    assert_agrees(result, 1 - start @ np.linalg.matrix_power(step, 9).sum(axis=1))


@pytest.mark.parametrize("rate", [lambda: 1 + tv.time(), lambda: tv.LogNormal("rate", 1, 0.5)])
def test_a_regular_kind_must_have_a_fixed_interval(rate):
    with pytest.raises(tv.ModelError, match="interval of 'S' must be a number"):
        tv.failure_probability(model_of(lambda: 3 - autoregressive("S", rate())), 10)


def test_a_sequence_with_a_memory_cannot_pass_for_an_independent_one():
    class WithAClock(Autoregressive):
        def clocks(self):
            return [Redraw(self.index, np.r_[self.columns], np.r_[self.switches])]

    model = model_of(lambda: 3 - declare("S", WithAClock, pm.Normal("S_amplitude"), rate=1.0))
    with pytest.raises(TypeError, match="only if it renews independently"):
        tv.outcrossing_rate(model)


def test_a_harmonic_vibration_fails_if_its_amplitude_is_too_high():
    result = tv.failure_probability(model_of(lambda: 5 - harmonic("S", 7.0)), 3, seed=1)
    assert result.method == "path-sampling"
    assert_agrees(result, np.exp(-(5**2) / 2))


def test_a_markov_wave_at_a_rare_level_in_total_and_by_year():
    model = model_of(lambda: 4.5 - markov_wave("S", 6.0))
    assert_agrees(tv.failure_probability(model, 5, seed=1), markov_wave_pf(4.5, 6, 5))
    years = tv.annual_reliability(model, 3, seed=1).curve
    expected = np.diff([0, *(markov_wave_pf(4.5, 6, year) for year in (1, 2, 3))])
    assert (abs(years.pf - expected) < 3 * years.std_error + 0.01 * expected).all()


@pytest.mark.parametrize("method", ["upper-bound", "laplace", "nested-form", "asymptotic"])
def test_no_formula_passes_over_a_load_that_has_no_rate(method):
    def margin():
        wave = tv.RectangularWave("W", tv.Normal.dist(0, 1), 2)
        return tv.Normal("R", 6, 0.5) - wave - markov_wave("S", 6.0)

    with pytest.raises(tv.OptionError, match="'S' has no outcrossing rate"):
        tv.failure_probability(model_of(margin), 5, method=method, seed=1)


def test_auto_takes_the_formula_for_a_kind_without_histories_and_says_so():
    class RateOnly(Harmonic):
        def prepared(self, parameters, sampling):
            raise NoHistories(f"{self.name!r} has no histories.")

    model = model_of(lambda: 5 - declare("S", RateOnly, pm.Normal("S_amplitude"), rate=7.0))
    with pytest.warns(tv.ReliabilityWarning):
        result = tv.failure_probability(model, 3, seed=1)
    assert [found.code for found in result.diagnostics] == ["formula-fallback", "clumped-crossings"]
    rice = stats.norm.sf(5) + 3 * 7 / (2 * np.pi) * np.exp(-(5**2) / 2)
    assert result.pf == pytest.approx(rice, rel=0.02)
    with pytest.raises(tv.OptionError, match="'S' has no histories"):
        tv.simulate(model, 3)


class Unfinished(Smooth):
    title = "unfinished"


class Motionless(Process):
    title = "neither regular, jumping nor smooth"


class Weather(MarkovWave):
    variable_class = "Q"


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (Unfinished, "lacks history"),
        (Motionless, "must derive from one of"),
        (Weather, "only a Regular kind"),
    ],
)
def test_a_kind_that_an_engine_could_not_follow_cannot_be_declared(kind, words):
    with pm.Model(), pytest.raises(TypeError, match=words):
        declare("S", kind, pm.Normal("S_amplitude"), rate=1.0)


def test_only_the_declarations_name_a_kind():
    package = Path(tv.__file__).parent
    for path in package.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text()))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        if any(module.startswith("tvreliab.processes.kinds") for module in modules):
            assert path.parent.name in ("declare", "kinds"), path
