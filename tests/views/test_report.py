import base64
import os
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot

import tvreliab as tv
from tests.drawing import ODD, texts_in
from tests.support import model_of, quietly
from tvreliab.figures.inventory import inventory
from tvreliab.graph.formulas import Wording
from tvreliab.results.plots import bars


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        r = tv.Normal(ODD[0], 15, 3)
        tv.limit_state("<b>", r - tv.Normal(ODD[1], 0, 4))
        tv.limit_state("other", r - 10)
    return model


@pytest.fixture(scope="module")
def result(model):
    return tv.form(model, limit_state="<b>")


def written(result, folder, *model, **options):
    return tv.report(result, folder / "r.html", *model, **options).read_text(encoding="utf-8")


def test_the_page_is_self_contained_and_names_are_text(model, result, tmp_path):
    settings, figures = dict(matplotlib.rcParams), pyplot.get_fignums()
    page = written(replace(result, warnings=("<i>Mind</i>",)), tmp_path, model, title="<u>")
    assert (dict(matplotlib.rcParams), pyplot.get_fignums()) == (settings, figures)
    assert not {"script", "b", "i", "u", "link", "a"} & set(re.findall(r"<(\w+)", page))
    assert page.index("&lt;i&gt;Mind") < page.index("Results")
    assert "other (not analysed)" in page
    alpha, cut = (
        texts_in(base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")))
        for source in re.findall('src="(.*?)"', page)
    )
    assert {*ODD, "Warning: <i>Mind</i>"} <= set(alpha)
    assert {*ODD, "beta 3.00"} <= set(cut)  # of the limit state that was analysed


def test_each_warning_is_shown_with_its_code(result, tmp_path):
    two_sided = quietly(tv.form, model_of(lambda: 3 - abs(tv.Normal("x", 0, 1))))
    item = f"<li>{two_sided.warnings[0]} [several-design-points]</li>"
    page = written(two_sided, tmp_path)
    assert page.index(item) < page.index("Results")
    page = written(result, tmp_path, prior=two_sided)
    assert page.index("Warnings on the prior result") < page.index(item)
    assert "several-design-points" not in repr(two_sided)


def test_the_warning_of_a_plot_is_in_its_caption_with_its_code(tmp_path):
    model = model_of(lambda: pm.math.sqrt(tv.Normal("area", 4, 1)) - 1)  # NaN beyond failure
    page = written(quietly(tv.form, model), tmp_path, model)
    assert "which counts as failure. [g-undefined]</figcaption>" in page


def test_a_plot_that_fails_is_replaced_by_its_reason(result, tmp_path, monkeypatch):
    def broken(result, ax):
        raise RuntimeError("no font in /home/someone/fonts/a.ttf")

    monkeypatch.setattr(bars, "alpha", broken)
    page = written(result, tmp_path)
    assert "RuntimeError: no font in a.ttf" in page
    assert "1.350e-03" in page


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(result, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.html").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(tv.OptionError, match="No space left"):
        written(result, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_another_models_result_is_refused(result, tmp_path):
    with pytest.raises(tv.OptionError, match="another model"):
        written(result, tmp_path, model_of(lambda: tv.Normal("x", 3, 1)))


def test_a_yearly_target_is_judged_over_the_period(tmp_path):
    model = model_of(lambda: 4.4 - tv.RectangularWave("s", tv.Normal.dist(0, 1), rate=1))
    page = written(tv.failure_probability(model, 50, seed=1), tmp_path, target_beta=tv.target())
    assert "Target beta 4.2 a year, or 3.21 over 50 years, is met." in page


def test_a_formula_means_what_the_graph_does():
    with pm.Model() as model:
        a, b, c = (pm.Data(name, x) for name, x in zip("abc", (1.3, 0.7, 2.1), strict=True))
    words, names = Wording(model), {"a": 1.3, "b": 0.7, "c": 2.1, "exp": np.exp}
    for formula in (
        a - (b - c),
        a / (b * c) - -a,
        (a**b) ** c + a ** (b**c),
        (-a) ** 2 - (-(a**2)) * -3 + (-2.0) ** (c - c),
        -(a + b) * pm.math.exp(-a / 4) * 1.23456789,
    ):
        value = formula.eval(mode="FAST_COMPILE")
        assert eval(words(formula), names) == pytest.approx(value, rel=1e-9)
    assert words(sum([a, b] * 2000)) == "function(a, b)"


def test_every_kind_of_declaration_is_listed_as_it_was_made():
    normal = tv.Normal.dist(1, 2)
    with pm.Model(coords={"bar": list("xyz")}) as model:
        grade = pm.Data("grade", 300.0)
        r = tv.LogNormal("r", grade, cov=0.1)
        pm.Gamma("gamma", alpha=4, beta=2)
        pm.Exponential("exponential", lam=4)
        student = pm.StudentT("student", nu=5, mu=r, sigma=2, dims="bar")
        pm.Truncated("cut", pm.Gumbel.dist(1, 2), lower=0)
        pm.Mixture("mix", [0.3, 0.7], [pm.Normal.dist(0, 1), pm.Laplace.dist(1, 2)])
        pm.MvNormal("pair", [1, 2], [[1, 0.5], [0.5, 2]])
        tv.Correlated(["a", "b"], [tv.Weibull.dist(5, 1), pm.Logistic.dist(0, 1)], 0.4)
        q = tv.ErgodicSequence("q", normal, duration=0.25)
        tv.RectangularWave("wave", normal, rate=3, duration=0.5)
        tv.FerryBorges("borges", normal, interval=2, probability=0.3)
        tv.PoissonPulses("pulses", normal, rate=2, duration=0.1)
        tv.GaussianProcess("smooth", 0, 2 * q, correlation_time=4)
        tv.GaussianProcess("kernel", 0, kernel=pm.gp.cov.Matern52(1, 2.0))
        tv.HermiteProcess("hermite", 1, 2, 0.5, 4, omega0=3)
        tv.VectorGaussianProcess("vector", [3, 4], np.eye(2), 2 * np.eye(2))
        tv.evidence("proof", r - 250)
        tv.observe_maxima(q, [1.5, 2.5])
        tv.limit_state("g", r * (1 - 0.01 * tv.time()) - q * student[-1])
    grade.set_value(320.0)
    declared = inventory(model)
    rows = {entry.name: " | ".join(entry[1:]) for entry in declared.variables}
    rows |= {name: text for part in declared[1:] for name, text in part}
    for name, words in {
        "r": "R | LogNormal | mean = 320, std = 32, cov = 0.1;",
        "gamma": "mean = 2, std = 1, cov = 0.5; shape = 4, scale = 0.5",
        "exponential": "scale = 0.25",
        "student": "3 values | nu = 5, mu = r, sigma = 2",
        "cut": "loc = 1, scale = 2; lower = 0, upper = inf",
        "mix": "[0.3, 0.7] of Normal (mean = 0, std = 1) and Laplace (loc = 1, scale = 2)",
        "pair": "mean = [1, 2], covariance = [[1, 0.5], [0.5, 2]]",
        "a": "Weibull, correlated | mean = 5, std = 1",
        "a, b": "[[1, 0.4], [0.4, 1]]",
        "q": "Q | Normal | mean = 1, std = 2, cov = 2 | ergodic sequence: redrawn every 0.25",
        "wave": "rate 3, duration 0.5, on fraction 0.6",
        "borges": "redrawn every 2, probability 0.3",
        "pulses": "std = 2, cov = 2 | overlapping Poisson pulses: rate 2, duration 0.1",
        "smooth": "std = 2 * q | smooth process: omega0 0.353553, correlation time 4",
        "vector": "mean = [3, 4]",
        "grade": "320",
        "proof": "r - 250 > 0",
        "q_maxima": "a likelihood",
        "g": "r * (1 - 0.01 * time) - q * student[-1]",
    }.items():
        assert words in rows[name]


def test_a_result_is_not_shown_beside_changed_data(tmp_path):
    model = model_of(lambda: pm.Data("limit", 3.0) - pm.Normal("x"))
    result = tv.form(model)
    pm.set_data({"limit": 4.0}, model)
    with pytest.raises(tv.OptionError, match="'limit' has changed"):
        written(result, tmp_path, model)
    pm.set_data({"limit": 3.0}, model)
    assert "3.000" in written(result, tmp_path, model)
