"""Warnings have stable codes, are documented, stay on every result, and are raised in one place."""

import ast
import dataclasses
import json
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import tvreliab as tv
from tests.support import model_of, quietly
from tvreliab.results.display import Result

ROOT = Path(__file__).parent.parent

# Users' scripts and stored files hold these. Add new codes here, and never change or remove one.
RELEASED_CODES = """
    design-not-smooth
    rtol-missed few-samples no-failure-seen samplers-disagree grid-too-coarse histories-too-long
    all-failed several-design-points design-point-not-isolated failure-region-missed kink
    approximation-contradicted approximation-unchecked approximation-inapplicable formula-fallback
    clumped-crossings random-rate-lags inner-not-converged time-integral-unsettled bound-invalid
    bound-above-one g-undefined g-jumps too-few-pulse-slots frozen-increments calendar-start
    integer-overflow record-irregular record-times-assumed maxima-repeat prior-contradicted
    posterior-irregular posterior-tail given-posterior-poor survival-unlikely surrogate-inaccurate
    surrogate-untested mean-life-infinite heavy-tail life-extrapolated model-invalid-later
    life-beyond-period early-failures-missed redraws-averaged transform-not-stored
    not-worth-building failure-at-start history-assumed damage-overstated design-parameter-unused
    gradient-rounded optimum-unsettled several-solutions limit-weakens-design target-jumped
    factor-undefined points-failed points-have-warnings unclassified
"""


@cache
def syntax_trees():
    package = ROOT / "tvreliab"
    return {
        path.relative_to(package).as_posix(): ast.parse(path.read_text("utf-8"))
        for path in package.rglob("*.py")
    }


def nodes_in(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def called_name(call):
    return getattr(call.func, "attr", getattr(call.func, "id", None))


def codes_named_in(tree):
    attributes = nodes_in(tree, ast.Attribute)
    return {node.attr for node in attributes if getattr(node.value, "id", None) == "Code"}


def test_the_released_codes_keep_their_texts_and_their_names():
    released = {text.upper().replace("-", "_"): text for text in RELEASED_CODES.split()}
    assert {name: code.value for name, code in tv.Code.__members__.items()} == released


def test_the_docs_explain_every_code_and_no_other():
    tables = (ROOT / "docs/diagnostics.md").read_text("utf-8").split("\n## The codes\n")[1]
    explained = re.findall(r"^\| `([^`]+)` \| [^|]+ \| [^|]+ \|$", tables, re.M)
    assert sorted(explained) == sorted(tv.Code)


def test_every_code_is_made_somewhere():
    made = set()
    for tree in syntax_trees().values():
        for call in nodes_in(tree, ast.Call):
            if called_name(call) == "Diagnostic":
                # A code that is passed as a variable is chosen elsewhere in the same module.
                made |= codes_named_in(call) or codes_named_in(tree)
    assert made == set(tv.Code.__members__)


def test_only_one_module_raises_warnings():
    raising = {
        path
        for path, tree in syntax_trees().items()
        for call in nodes_in(tree, ast.Call)
        if called_name(call) in ("warn", "warn_explicit", "ReliabilityWarning")
    }
    assert raising == {"diagnostics.py"}


def normal(name="x", **shape):
    return tv.Normal(name, 0, 1, **shape)


def wave(rate=1):
    return tv.RectangularWave("load", tv.Normal.dist(0, 1), rate=rate)


@cache
def sway():
    """It fails to either side, unless its mean is far to one."""
    return model_of(lambda: 3 - abs(tv.Normal("sway", pm.Data("offset", 0.0), 1)))


def bounded_load():
    return model_of(lambda: 2 - tv.RectangularWave("load", pm.Uniform.dist(0, 1), rate=1))


def paraboloid():
    return model_of(lambda: 3 - normal("x") + normal("y") ** 2)


def tiny_budget():
    model = model_of(lambda: 2 - normal())
    return tv.failure_probability(model, method="monte-carlo", max_evaluations=1e4, seed=1)


def parallel_system():
    return tv.sorm(model_of(lambda: tv.parallel(2 - normal("x"), 2 - normal("y"))))


def wrong_units():
    with pm.Model() as model:
        strength = tv.Normal("strength", 30, 3)
        pm.Normal("tests", strength, 2, observed=[90.0, 91.0])
        tv.limit_state("g", strength - tv.Normal("load", 70, 5))
    return tv.form(model)


def worn_out():
    model = model_of(lambda: 3 - 3 * tv.time() - normal())
    return tv.annual_reliability(model, 5, rtol=0.3, seed=1)


def favourable_load():
    def margin():
        ballast = tv.RectangularWave("ballast", tv.Normal.dist(3, 0.1), rate=5, duration=1)
        return 2.5 + ballast - wave(0.2)

    return tv.bounds(model_of(margin), 1, rtol=0.05)


def poor_investment():
    costs = tv.Costs(benefit=0.01, discount=0.05, construction=1, failure=10)
    return tv.life_cycle_cost(model_of(lambda: 3 - normal()), costs, method="form")


def two_capacities():
    model = model_of(lambda: 1 + pm.Data("size", 1.0) ** 2 - normal())
    return tv.design_for(model, {"size": (-2, 2)}, 3, method="form")


def heavy_mean():
    return tv.expectation(pm.math.exp(2 * sway()["sway"]), sway(), method="taylor")


# For each case: the code that the mathematics of the model calls for, and the analysis.
CASES = {
    "two sides": ("several-design-points", lambda: tv.form(sway())),
    "sphere": (
        "design-point-not-isolated",
        lambda: tv.form(model_of(lambda: 16 - (normal(shape=3) ** 2).sum())),
    ),
    "paraboloid": ("approximation-contradicted", lambda: tv.form(paraboloid())),
    "taylor": ("approximation-contradicted", heavy_mean),
    "parallel": ("kink", parallel_system),
    "budget": ("rtol-missed", tiny_budget),
    "bounded": (
        "no-failure-seen",
        lambda: tv.failure_probability(bounded_load(), 1, seed=1, max_evaluations=1e4),
    ),
    "many crossings": (
        "bound-above-one",
        lambda: tv.failure_probability(
            model_of(lambda: 1 - wave()), 50, method="upper-bound", seed=1
        ),
    ),
    "calendar": (
        "calendar-start",
        lambda: tv.failure_probability(
            model_of(lambda: 3 - 1e-4 * (tv.time() - 2025) - normal()), 10, seed=1, rtol=0.2
        ),
    ),
    "units": ("prior-contradicted", wrong_units),
    "worn out": ("all-failed", worn_out),
    "ballast": ("bound-invalid", favourable_load),
    "investment": ("not-worth-building", poor_investment),
    "two capacities": ("several-solutions", two_capacities),
    "zero mean": (
        "factor-undefined",
        lambda: tv.partial_factors(model_of(lambda: 3 - normal()), 1e-3, {"x": "mean"}),
    ),
    "ever stronger": (
        "mean-life-infinite",
        lambda: tv.lifetime(model_of(lambda: tv.Normal("r", 3, 2) - wave()), rtol=0.2),
    ),
}


@cache
def outcome(case):
    """The result, and the warnings that were raised on the way to it."""
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always", tv.ReliabilityWarning)
        result = CASES[case][1]()
    return result, [r.message for r in records if r.category is tv.ReliabilityWarning]


def codes_in(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


@pytest.mark.parametrize("case", CASES)
def test_a_model_with_a_known_flaw_gets_its_code(case):
    result, raised = outcome(case)
    assert CASES[case][0] in codes_in(result)
    assert "unclassified" not in codes_in(result)
    assert {(warning.code, str(warning)) for warning in raised} == {
        (diagnostic.code, diagnostic.message) for diagnostic in result.diagnostics
    }


def test_the_cases_cover_every_type_of_result():
    public = [getattr(tv, name) for name in tv.__all__]
    types = {cls for cls in public if isinstance(cls, type) and issubclass(cls, Result)}
    assert {type(outcome(case)[0]) for case in CASES} == types


@pytest.mark.parametrize("case", CASES)
def test_diagnostics_match_the_warnings_and_are_in_strict_json(case):
    result, _ = outcome(case)
    assert tuple(diagnostic.message for diagnostic in result.diagnostics) == result.warnings
    as_dict = result.to_dict()
    assert json.loads(json.dumps(as_dict, allow_nan=False)) == as_dict
    assert as_dict["warnings"] == list(result.warnings)
    assert tuple(tv.Diagnostic(**entry) for entry in as_dict["diagnostics"]) == result.diagnostics
    assert {type(entry["code"]) for entry in as_dict["diagnostics"]} == {str}


@pytest.mark.parametrize("case", CASES)
def test_a_result_still_takes_plain_sentences_as_its_warnings(case):
    result, _ = outcome(case)
    added = dataclasses.replace(result, warnings=("Mind.", *result.warnings))
    assert added.diagnostics == (tv.Diagnostic("unclassified", "Mind."), *result.diagnostics)
    assert dataclasses.replace(result, warnings=()).to_dict()["diagnostics"] == []

    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    del fields["_diagnostics"]
    constructed = type(result)(**fields)
    assert set(codes_in(constructed)) == {"unclassified"}
    assert repr(constructed) == repr(result)


def test_a_diagnostic_about_one_variable_names_it_as_its_subject():
    assert [diagnostic.subject for diagnostic in outcome("zero mean")[0].diagnostics] == ["x"]


def raised_codes(analysis, *args):
    with warnings.catch_warnings(record=True) as records:
        warnings.simplefilter("always", tv.ReliabilityWarning)
        analysis(*args)
    return [r.message.code for r in records if r.category is tv.ReliabilityWarning]


def test_a_warning_of_a_results_method_has_a_code_and_points_at_the_caller():
    years = tv.annual_reliability(model_of(lambda: 5 - wave()), 2, rtol=0.3, seed=1)
    with pytest.warns(tv.ReliabilityWarning) as records:
        assert years.remaining_life(3) == 2
    assert [(r.message.code, r.filename) for r in records] == [("life-beyond-period", __file__)]


def test_an_ignored_warning_is_not_raised_and_stays_on_the_result():
    with warnings.catch_warnings(), tv.ignore_warnings("several-design-points"):
        warnings.simplefilter("error", tv.ReliabilityWarning)
        result = tv.form(sway())
        with pytest.raises(tv.ReliabilityWarning) as caught:
            tv.form(paraboloid())
    assert codes_in(result) == ["several-design-points"]
    assert caught.value.code == "approximation-contradicted"


def test_nested_blocks_add_their_codes_and_take_them_back():
    curved = paraboloid()

    def both():
        tv.form(sway())
        tv.form(curved)

    with tv.ignore_warnings(tv.Code.SEVERAL_DESIGN_POINTS):
        with tv.ignore_warnings("approximation-contradicted", "kink"):
            assert raised_codes(both) == []
        assert raised_codes(both) == ["approximation-contradicted"]
    assert raised_codes(both) == ["several-design-points", "approximation-contradicted"]


def test_a_block_that_ends_in_an_error_stops_ignoring():
    with pytest.raises(ZeroDivisionError), tv.ignore_warnings("several-design-points"):
        raise ZeroDivisionError
    assert raised_codes(tv.form, sway()) == ["several-design-points"]


def test_a_block_does_not_silence_another_thread():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # the thread starts outside the block
        with tv.ignore_warnings("several-design-points"):
            raised = raised_codes(lambda: pool.submit(tv.form, sway()).result())
    assert raised == ["several-design-points"]


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        (["RTOL_MISSED"], "Did you mean 'rtol-missed'"),
        (["kink", "zzz"], "'zzz' is not the code of a warning"),
        ([3], "3 is not the code of a warning"),
        ([], "Name the codes"),
    ],
)
def test_an_unknown_code_is_refused(codes, message):
    with pytest.raises(tv.OptionError, match=message), tv.ignore_warnings(*codes):
        pass


def test_the_tables_of_a_sweep_and_of_a_comparison_have_the_codes():
    with pytest.warns(tv.ReliabilityWarning) as records:
        table = tv.sweep(sway(), {"offset": np.array([0.0, 2.0])}, tv.form)
    assert [record.message.code for record in records] == ["points-have-warnings"]
    assert list(table["codes"].values) == ["several-design-points", ""]
    methods = quietly(tv.compare, sway(), methods=["form"], seed=1)
    assert methods.loc["form", "codes"] == "several-design-points"
