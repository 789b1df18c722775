import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot
from scipy import stats

import tvreliab as tv
from tests.drawing import ODD, axes, bars, line, rendered
from tests.support import model_of, quietly


@pytest.fixture(scope="module")
def wave():
    return model_of(lambda: 4 - tv.RectangularWave("s", tv.Normal.dist(0, 1), rate=2))


@pytest.fixture(scope="module")
def result(wave):
    return tv.failure_probability(wave, 10, seed=1)


def test_the_curves_are_those_of_a_poisson_wave(result):
    p, ax = stats.norm.sf(4), result.plot(ax=axes(), target_beta=3)
    time, beta = line(ax, "path-sampling").get_data()
    np.testing.assert_allclose(beta[5:], stats.norm.isf(p * (1 + 2 * time[5:])), atol=0.05)
    assert line(ax, "target").get_ydata()[0] == 3
    ax = result.plot("pf", ax=axes(), target_beta=3)
    edge = ax.collections[0].get_paths()[0].vertices
    assert tuple(np.unique(edge[edge[:, 0] == 10, 1])) == pytest.approx(result.interval)
    assert line(ax, "target").get_ydata()[0] == pytest.approx(1.35e-3, rel=1e-3)
    ax = result.plot("hazard", ax=axes(), target_beta=3)
    assert line(ax, "path").get_ydata().mean() == pytest.approx(2 * p, rel=0.08)
    assert line(ax, "target").get_ydata()[0] == pytest.approx(1.35e-4, rel=1e-3)


def test_a_yearly_target_is_also_drawn_for_the_period(result):
    ax = result.plot(ax=axes(), target_beta=tv.target())
    assert line(ax, "target beta 4.2 for one year").get_ydata()[0] == 4.2
    assert line(ax, "its rate").get_ydata()[-1] == pytest.approx(3.645, abs=2e-3)


def test_names_stay_text_and_warnings_show(result):
    model = model_of(lambda: tv.Normal(ODD[0], 15, 3) - tv.Normal(ODD[1], 0, 4))
    answer = replace(tv.form(model), warnings=("Mind $x^$.", "And more."))
    ax = answer.plot(ax=axes())
    assert bars(ax) == pytest.approx({ODD[0]: -0.6, ODD[1]: 0.8})
    assert {*ODD, "Warning 1 of 2: Mind $x^$."} <= set(rendered(ax).splitlines())
    assert f"{ODD[0]}: beta" in rendered(result.plot(ax=axes(), label=ODD[0]))


def test_many_variables_are_cut_short_and_still_add_up():
    model = model_of(lambda: 20 - sum(tv.Normal(f"x{i}", 0, 1) for i in range(40)))
    shares = bars(tv.form(model).plot("importance", ax=axes(), most=10))
    assert (len(shares), shares["30 more"]) == (11, pytest.approx(75))
    model = model_of(lambda: 600 - tv.Normal("v", 0, np.arange(1.0, 301)).sum() / 15)
    assert list(bars(tv.form(model).plot(ax=axes(), most=2))) == ["v[299]", "v[298]"]


@pytest.mark.parametrize(("level", "words"), [(2, "pf = 0"), (-2, "pf = 1")])
def test_a_certain_outcome_is_put_in_words(level, words):
    model = model_of(lambda: level - tv.RectangularWave("s", pm.Uniform.dist(0, 1), rate=1))
    answer = quietly(tv.failure_probability, model, 1, seed=1, max_evaluations=1e4)
    assert words in rendered(answer.plot(ax=axes(), target_beta=3))
    for kind in ("pf", "hazard", "importance"):
        assert rendered(answer.plot(kind, ax=axes()))


def test_a_method_with_no_curve_gives_importance_or_one_point(wave):
    answer = tv.failure_probability(wave, at=3, method="form")
    assert bars(answer.plot(ax=axes())) == {"s": pytest.approx(100)}
    point = line(answer.plot(ax=axes(), target_beta=3), "form").get_xydata()
    np.testing.assert_allclose(point, [[3, 4]], rtol=1e-6)
    with pytest.raises(tv.OptionError, match="needs a curve"):
        answer.plot("hazard")


def test_the_other_results_draw_their_own_figures(wave):
    p = stats.norm.sf(4)
    drawn = [mark.get_xdata()[0] for mark in tv.bounds(wave, 10).plot(ax=axes()).lines]
    assert (min(drawn), max(drawn)) == pytest.approx((p, 21 * p), rel=0.03)
    with pm.Model() as model:
        x = tv.Normal("x", 0, 1)
        tv.limit_state("g", pm.Data("size", 3.0) - x)
    assert tv.expectation(pm.math.exp(x), model).plot(ax=axes()).lines[0].get_xdata() == (
        pytest.approx([np.exp(0.5)])
    )
    sized = tv.design_for(model, {"size": (1, 5)}, 2.5, method="form")
    assert line(sized.plot("beta", ax=axes()), "form").get_ydata() == pytest.approx([2.5])
    model = model_of(lambda: 20 - tv.RectangularWave("s", tv.Normal.dist(10, 2), rate=1))
    factors = tv.partial_factors(model, target_rate=p, characteristic={"s": 0.5})
    assert bars(factors.plot(ax=axes())) == {"s": pytest.approx(1.8, abs=0.01)}


def test_draws_are_shown_as_densities():
    with pm.Model() as model:
        m = tv.Normal("m", 0, 1)
        pm.Normal("seen", m, 1, observed=1.0)
        tv.limit_state("g", 3.5 - m - tv.Normal("x", 0, 1))
    answer = tv.failure_probability(model, seed=1, over="m", rtol=0.1)
    density, edges, _ = answer.plot("posterior", ax=axes()).patches[0].get_data()
    exact = np.diff(stats.norm.cdf(edges, 0.5, np.sqrt(0.5))) / np.diff(edges)
    np.testing.assert_allclose(density, exact, atol=0.1)
    median = line(answer.plot("distribution", ax=axes()), "50%").get_xdata()[0]
    assert median == pytest.approx(stats.norm.sf(3), rel=0.3)


def test_a_lifetime_is_drawn_over_its_own_range():
    life = tv.lifetime(pm.Weibull.dist(3, 50))
    time, values = life.plot(ax=axes()).lines[0].get_data()
    np.testing.assert_allclose(values, stats.weibull_min.cdf(time, 3, scale=50), atol=1e-6)
    assert 83 < time[-1] < 120


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "betas"}, "The plots of this result are 'beta', 'pf'"),
        ({"kind": "posterior"}, "not conditional on data"),
        ({"kind": "importance", "target_beta": 3}, "has no option 'target_beta'"),
        ({"kind": "importance", "most": 0}, "most must be"),
        ({"target_beta": "high"}, "target_beta must be"),
        ({"ax": "left"}, "ax must be Matplotlib axes"),
    ],
)
def test_bad_options_are_named_and_leave_no_figure(result, options, message):
    before = pyplot.get_fignums()
    with pytest.raises(tv.OptionError, match=message):
        result.plot(**options)
    assert pyplot.get_fignums() == before


def test_without_axes_a_plot_opens_one_figure_and_changes_no_setting(result):
    settings, before = dict(matplotlib.rcParams), pyplot.get_fignums()
    figure = result.plot().figure
    assert pyplot.get_fignums() == [*before, figure.number]
    pyplot.close(figure)
    assert dict(matplotlib.rcParams) == settings


def test_an_analysis_imports_no_more_of_matplotlib_than_pymc_does():
    code = """
import sys, pymc as pm
before = set(sys.modules)
import tvreliab as tv
with pm.Model():
    tv.limit_state("g", 3 - tv.Normal("x", 0, 1))
    tv.failure_probability()
sys.exit(any(name.startswith("matplotlib") for name in set(sys.modules) - before))
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
