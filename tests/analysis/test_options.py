import io
import warnings

import numpy as np
import pytest
import rich.console
from scipy import stats

import tvreliab as tv
from tests.problems.lifetime import LIFETIME
from tests.problems.static import STATIC
from tests.support import assert_agrees, model_of
from tvreliab.methods import running


@pytest.fixture(scope="module")
def varying():
    return LIFETIME["W4"].model()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "varies in time, through 'S1', 'S2'. Give period="),
        ({"period": (50, 10)}, "reversed"),
        ({"period": -5}, "reversed"),
        ({"period": np.inf}, "finite number"),
        ({"period": "50"}, "finite number"),
        ({"period": (1, 2, 3)}, r"T or \(t1, t2\)"),
        ({"period": 50, "at": 3}, "not both"),
        ({"period": 50, "method": "outcrosing"}, "Did you mean 'outcrossing'"),
        ({"period": 50, "method": "form"}, "is for one instant"),
        ({"at": 0, "method": "outcrossing"}, "needs a period"),
        ({"period": 50, "method": "monte-carlo", "inner": "form"}, "does not use inner"),
        ({"period": 50, "method": "outcrossing", "inner": "third"}, "inner='third' is unknown"),
        ({"at": 0, "method": "form", "rtol": 0.1}, "does not use rtol"),
        ({"at": 0, "method": "sorm", "max_evaluations": 10}, "does not use max_evaluations"),
        ({"period": 50, "rtol": 0}, "between 0 and 1"),
        ({"period": 50, "seed": -1}, "seed must be"),
        ({"period": 50, "max_evaluations": 0}, "at least 1"),
        ({"period": 50, "limit_state": "shear"}, "no limit state 'shear'. The model has: g"),
        ({"period": 50, "rtoll": 0.1}, "Did you mean 'rtol'"),
    ],
)
def test_bad_options_name_their_cure(varying, options, message):
    with pytest.raises(tv.OptionError, match=message):
        tv.failure_probability(varying, **options)


def test_the_model_may_be_left_out_only_inside_its_block(varying):
    with varying:
        assert tv.form(at=0).pf == tv.form(varying, 0).pf
        with pytest.raises(tv.OptionError, match=r"must be a pm\.Model, not int"):
            tv.failure_probability(50)
    with pytest.raises(tv.OptionError, match="There is no model"):
        tv.form()


@pytest.mark.parametrize("method", ["auto", "outcrossing", "upper-bound", "path-sampling"])
def test_a_period_changes_nothing_for_a_model_that_does_not_vary(method):
    result = tv.failure_probability(STATIC["rp8"].model(), 50, method=method, seed=1)
    assert_agrees(result, STATIC["rp8"].pf)
    assert result.curve.pf[0] == pytest.approx(result.pf)


def test_a_period_of_no_length_is_an_instant(varying):
    assert_agrees(tv.failure_probability(varying, (3, 3), seed=1), LIFETIME["W4"].instant)


@pytest.mark.parametrize(("margin", "pf"), [(1.0, 0), (0.0, 1)])
def test_a_model_without_randomness(margin, pf):
    with warnings.catch_warnings(action="ignore"):
        assert tv.failure_probability(model_of(lambda: margin)).pf == pf
        assert tv.failure_probability(model_of(lambda: margin + 1 - tv.time()), 1).pf == pf


@pytest.mark.parametrize(
    "options", [{"at": 0}, {"period": 50}, {"period": 50, "method": "outcrossing"}]
)
def test_a_seed_repeats_a_run_and_global_state_is_left_alone(varying, options):
    state, errors = np.random.get_state()[1].copy(), np.geterr()  # noqa: NPY002
    first = tv.failure_probability(varying, **options)
    again = tv.failure_probability(varying, **options, seed=first.seed)
    assert again.to_dict() == first.to_dict()
    assert tv.failure_probability(varying, **options, seed=first.seed + 1).pf != first.pf
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert np.geterr() == errors


def test_a_warning_is_raised_on_every_run():
    model = STATIC["rp31"].model()
    with warnings.catch_warnings(record=True, action="default") as caught:
        for _ in range(2):
            tv.form(model)
    assert [w.category for w in caught] == [tv.ReliabilityWarning] * 2


@pytest.mark.parametrize("wanted", [True, False])
def test_a_long_run_shows_its_progress(monkeypatch, wanted):
    screen, console = io.StringIO(), rich.console.Console
    monkeypatch.setattr(running, "PATIENCE", 0.0)
    monkeypatch.setattr(
        rich.console, "Console", lambda **_: console(file=screen, force_terminal=True)
    )
    monkeypatch.setenv("TERM", "xterm")
    result = tv.failure_probability(
        model_of(lambda: tv.Normal("x", 3, 1)), seed=1, progressbar=wanted
    )
    assert_agrees(result, stats.norm.sf(3))
    assert ("Sampling" in screen.getvalue()) == wanted
