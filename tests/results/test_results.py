import dataclasses
import json
import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import LIFETIME
from tests.problems.static import STATIC
from tests.support import quietly


@pytest.fixture(scope="module")
def results():
    with pm.Model() as model:
        x = tv.Normal("<b>x\x1b[2J", 3, 1, shape=2)
        tv.limit_state("<script>", x.sum())
    return {
        "lifetime": tv.failure_probability(LIFETIME["W4"].model(), (10, 60), seed=1),
        "none": quietly(tv.failure_probability, STATIC["impossible_failure"].model(), 5, seed=1),
        "sorm": tv.sorm(model),
        "expectation": tv.expectation(np.exp(x[0]), model),
    }


def test_the_figures_of_a_result_agree_with_each_other(results):
    result = results["lifetime"]
    assert result.beta == pytest.approx(stats.norm.isf(result.pf))
    assert result.interval[0] < result.pf < result.interval[1]
    assert np.diff(result.interval) == pytest.approx(2 * 1.96 * result.std_error, rel=0.01)
    assert sum(result.importance.values()) == pytest.approx(1)
    curve = result.curve
    assert (curve.time[0], curve.time[-1], curve.pf[-1]) == (10, 60, result.pf)
    assert (curve.pf.diff("time") >= 0).all()
    np.testing.assert_allclose(curve.beta, stats.norm.isf(curve.pf))
    assert result.summary().loc["path-sampling", "pf"] == result.pf


def test_a_result_cannot_be_changed(results):
    result = results["lifetime"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pf = 0
    with pytest.raises(TypeError):
        result.importance["R"] = 0
    with pytest.raises(ValueError, match="read-only"):
        next(iter(results["sorm"].alpha.values()))[0] = 0
    result.curve.pf[:] = 0
    assert result.curve.pf[-1] == result.pf


@pytest.mark.parametrize("name", ["lifetime", "none", "sorm", "expectation"])
def test_every_result_is_strict_json_and_pickles(results, name):
    result = results[name]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_the_text_shows_the_figures_and_the_warnings(results):
    text = repr(results["lifetime"])
    for words in (f"{results['lifetime'].pf:.3e}", "from 10 to 60", "path-sampling", "S1 + S2"):
        assert words in text
    assert "No failure was seen" in str(results["none"])
    assert "No failure was seen" in results["none"]._repr_html_()


def test_names_stay_text(results):
    assert "&lt;b&gt;x" in results["sorm"]._repr_html_()
    assert "<b>" not in results["sorm"]._repr_html_()
    assert "\x1b" not in repr(results["sorm"])
