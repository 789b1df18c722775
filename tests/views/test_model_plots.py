import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv
from tests.drawing import ODD, axes, bars, line, rendered
from tests.support import model_of


def boundary(ax):
    return ax.collections[-1].get_paths()[0].vertices.T


def test_a_slice_is_through_the_design_point_over_the_two_that_matter():
    def margin():
        small = tv.Normal("small", 0, [2.0, 1e-3])
        return tv.Normal(ODD[0], 21, 6) - tv.Normal(ODD[1], 0, 3) - small.sum()

    model = model_of(margin)  # beta is 3, and alpha is (2, -6, 3) / 7
    ax = tv.plot_limit_state(model, ax=axes())
    assert [ax.get_xlabel(), ax.get_ylabel()] == ODD
    assert set(ODD) <= set(rendered(ax).splitlines())
    np.testing.assert_allclose(line(ax, "design").get_xydata(), [[39 / 7, 27 / 7]], rtol=1e-4)
    r, s = boundary(ax)
    np.testing.assert_allclose(r - s, 12 / 7, atol=1e-3)
    ax = tv.plot_limit_state(model, "small[0]", space="normal", ax=axes())
    small, r = boundary(ax)
    np.testing.assert_allclose(21 + 6 * r - 27 / 7 - 2 * small, 0, atol=1e-3)
    for options, message in (
        ({"x": "big"}, "not a variable"),
        ({"x": ODD[0], "y": ODD[0]}, "both"),
    ):
        with pytest.raises(tv.OptionError, match=message):
            tv.plot_limit_state(model, **options)


def test_one_variable_gives_g_itself_with_every_design_point():
    ax = tv.plot_limit_state(model_of(lambda: 3 - abs(tv.Normal("x", 0.1, 1))), ax=axes())
    x, g = ax.lines[0].get_data()
    np.testing.assert_allclose(g, 3 - abs(x), atol=1e-9)
    marked = [drawn.get_xdata()[0] for drawn in ax.lines if drawn.get_label() == "design point"]
    assert marked == pytest.approx([3, -3], abs=1e-4)


def test_beyond_the_grid_of_dependent_variables_nothing_looks_safe():
    model = model_of(lambda: 5 - tv.Normal("child", tv.Normal("parent", 0, 1), 1))
    ax = tv.plot_limit_state(model, "child", "parent", ax=axes())
    np.testing.assert_allclose(boundary(ax)[0], 5, atol=1e-6)
    assert "not computed" in rendered(ax)


def test_overlapping_pulses_are_one_axis():
    def margin():
        return tv.Normal("r", 9, 1) - tv.PoissonPulses("s", tv.Normal.dist(1, 1), 1, 0.2)

    ax = tv.plot_limit_state(model_of(margin), at=0, ax=axes())
    assert {ax.get_xlabel(), ax.get_ylabel()} == {"r", "s"}
    np.testing.assert_allclose(*boundary(ax), atol=1e-3)


def test_the_failing_history_crosses_where_it_is_marked_and_the_others_do_not():
    load = {"dist": tv.Normal.dist(0, 1), "rate": 1, "duration": 1e-6}
    model = model_of(lambda: 5.6 - tv.RectangularWave(ODD[0], **load))  # pf is 1e-7
    top, bottom = tv.plot_histories(model, 10, seed=1, ax=axes(2))
    time, values = line(top, "given failure").get_data()
    moment = line(top, "fails at").get_xdata()[0]
    assert 0 <= time[values > 5.6][0] - moment <= 0.01
    assert line(bottom, "given failure").get_ydata().min() == pytest.approx(5.6 - values.max())
    assert [drawn.get_ydata().max() < 5 for drawn in top.lines[:5]] == [True] * 5
    assert ODD[0] in rendered(top)


def test_prior_and_posterior_are_the_conjugate_ones():
    with pm.Model() as model:
        pm.Normal("seen", tv.Normal("m", 0, 1, shape=2), 1, observed=[1.0, -2.0])
    ax = tv.plot_posterior(model, "m[1]", ax=axes())
    for patch, distribution in zip(
        ax.patches, (stats.norm(0, 1), stats.norm(-1, 0.5**0.5)), strict=True
    ):
        density, edges, _ = patch.get_data()
        below = np.cumsum(density * np.diff(edges))
        np.testing.assert_allclose(below, distribution.cdf(edges[1:]), atol=0.03)
    with pytest.raises(tv.OptionError, match=r"Choose from: m\[0\], m\[1\]"):
        tv.plot_posterior(model, "n")
    with pytest.raises(tv.OptionError, match="no data"):
        tv.plot_posterior(model_of(lambda: tv.Normal("x", 3, 1)))


def test_the_cost_curve_is_the_renewal_formula_and_the_model_is_left_as_it_was():
    with pm.Model() as model:
        size = pm.Data("size", 3.3)
        load = tv.RectangularWave("s", tv.Normal.dist(0, 1), rate=1, duration=1e-9)
        tv.limit_state("g", size - load)
    costs = tv.Costs(construction=1 + 0.1 * size, failure=10, discount=0.05, renewal="mean-rate")
    ax = tv.plot_cost(model, costs, {"size": (2, 5)}, points=4, ax=axes())
    x, total = line(ax, "total").get_data()
    assert list(x) == [2, 3, 3.3, 4, 5]
    np.testing.assert_allclose(total, 1 + 0.1 * x + (11 + 0.1 * x) * stats.norm.sf(x) / 0.05, 0.01)
    assert size.get_value() == 3.3
    terms = bars(tv.life_cycle_cost(model, costs).plot(ax=axes()))
    assert (terms["construction"], terms["objective"]) == pytest.approx((-1.33, -total[2]), 0.01)
