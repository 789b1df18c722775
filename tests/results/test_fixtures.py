"""Files that version 1 of the format wrote. If one stops loading, mend the code, not the file."""

import numpy as np
import pytest

import tvreliab as tv
from tests.results.stored import FIXTURES, MAKERS, ODD, assert_same, grid
from tvreliab.lifecycle.recipes import ClosedForm
from tvreliab.results.display import Result


def load(name):
    return tv.load_result(FIXTURES / f"v1_{name}.nc")


@pytest.mark.parametrize("name", MAKERS)
def test_every_fixture_opens_and_shows(name):
    result = load(name)
    assert repr(result)
    if isinstance(result, Result):
        assert result.to_dict()


def test_probabilities():
    result = load("probability")
    assert type(result) is tv.ProbabilityResult
    assert (result.pf, result.beta) == (0.0011717879517486787, 3.0428391181707655)
    assert result.interval == (0.0010945047734636688, 0.0012545281091082808)
    assert (result.seed, result.period, result.at) == (2**64 + 1, (0.0, 20.0), None)
    assert (result.importance["größe a\n"], dict(result.modes)) == (0.750223149582407, {"time": 1})
    assert list(result.combinations) == ["crowd", "no intermittent load"]
    assert (result.curve.time[1], result.curve.pf[-1]) == (0.4, 0.0011717879517486787)
    result = load("updated")
    assert (result.pf, result.data) == (0.0002015592510618824, ("tests",))
    assert np.median(result.distribution.posterior["pf"]) == pytest.approx(2.595535363521557e-07)
    assert result.posterior.observed_data["tests"].sel(bar="a/b") == 4.5


def test_yearly_figures_and_the_life_of_a_structure_that_stands():
    years, life = load("annual"), load("life_sampled")
    assert (type(years), years.curve.time.values.tolist()) == (tv.AnnualResult, [1, 2, 3, 4])
    assert years.worst.time == 1
    assert (life.start, life.survived, life.time_unit) == (2040, (2025, 2040), "year")
    assert life.cdf(2055) == pytest.approx(0.548, rel=0.05)
    assert life.pdf(2055) == pytest.approx(0.051, rel=0.1)


def test_a_design_point_with_the_user_s_draws():
    result = load("design_point_result")
    assert type(result) is tv.DesignPointResult
    assert (result.pf, result.beta_form) == (0.0002036226920831786, 3.535533913937372)
    assert result.design_points[0].beta == 3.5355392161536447
    assert result.design_point["strength"] == pytest.approx([4, 3.5], rel=1e-4)
    assert not result.curvatures.flags.writeable
    assert result.posterior.posterior["strength"][0, 0, 0] == pytest.approx(5.3389047)
    assert result.posterior.warmup_posterior.attrs == {"tuning_steps": 10}
    assert result.posterior.sample_stats["diverging"].dtype == bool


def test_warnings_keep_their_codes():
    result = load("codes")
    assert [diagnostic.code for diagnostic in result.diagnostics] == ["several-design-points"]
    assert [diagnostic.message for diagnostic in result.diagnostics] == list(result.warnings)


def test_a_warning_from_before_the_codes_is_unclassified_also_when_saved_again(tmp_path):
    assert b"diagnostics" not in (FIXTURES / "v1_design_point_result.nc").read_bytes()
    result = load("design_point_result")
    result.save(tmp_path / "again.nc")
    for loaded in (result, tv.load_result(tmp_path / "again.nc")):
        (diagnostic,) = loaded.diagnostics
        assert diagnostic.code is tv.Code.UNCLASSIFIED
        assert diagnostic.message.startswith("The posterior that was given is poor")
        assert loaded.warnings == (diagnostic.message,)


def test_expectations_bounds_and_decisions():
    assert load("expectation").value == 1.3771277643359572
    bounds = load("bounds")
    assert (bounds.lower, bounds.sykora) == (0.02930645936846875, 0.03213953535725603)
    assert bounds.combinations.loc["no intermittent load", "crossings"] == 0.03231642474856851
    cost, design = load("cost"), load("design")
    assert (cost.objective, cost.design["size"]) == (3.597574900379204, 2.906546796057829)
    assert (design.value, design.result.pf) == (3.799999999999999, 7.234804392512032e-05)
    assert dict(load("partial_factors").factors) == {"s": 1.8088011842602219}
    assert load("target")._asdict() == {"beta": 4.2, "failure_rate": 1.334574901590631e-05}


@pytest.mark.parametrize(
    ("name", "mean", "cdf", "pdf"),
    [
        ("fixed", 20.0, 1.0, 0.0),
        ("pymc", 6.000000000000001, 0.9999606915518156, 1.7207005528227652e-05),
        ("scipy", 45.32593812267306, 0.28252252398598593, 0.022538942593236),
        ("model", 435.05064308519997, 0.1564095558261448, 0.004342784224222462),
        ("laplace", 437.91630512525813, 0.1564063974819031, 0.0043433167722837255),
    ],
)
def test_lifetimes(name, mean, cdf, pdf):
    life = load(f"life_{name}")
    assert life.mean == mean
    assert (life.cdf(30), life.pdf(30)) == pytest.approx((cdf, pdf), rel=1e-11)


def test_the_transform_of_a_lifetime():
    assert load("life_pymc").laplace(1e4) == pytest.approx(20001.0**-3, rel=1e-13, abs=0)
    with pytest.warns(tv.ReliabilityWarning, match="needs the model"):
        load("life_laplace").laplace(0.03)


@pytest.mark.parametrize(
    ("family", "parameters", "value"),
    [
        ("exponential", (2.0,), 0.625),
        ("shifted_exponential", (1.0, 2.0), 0.463011388),
        ("uniform", (1.0, 4.0), 0.488471121),
        ("beta", (2.0, 3.0), 0.88850889),
        ("scaled_beta", (2.0, 3.0, 1.0, 5.0), 0.471451142),
        ("cauchy", (3.0, 2.0), 0.35840051),
        ("weibull", (2.0, 4.0), 0.396155405),
        ("gamma", (3.0, 2.0), 0.244140625),
        ("normal", (3.0, 2.0), 0.42559327),
        ("wald", (4.0, 6.0, 1.0), 0.295620919),
    ],
)
def test_closed_forms_keep_the_names_and_parameters_that_files_hold(family, parameters, value):
    assert ClosedForm(family, parameters)(np.array([0.3])) == pytest.approx([value], rel=1e-7)


def test_datasets_and_tables():
    assert_same(load("grid"), grid())
    assert load("grid").pf.sel({ODD: 2.5, "method": "sorm"}) == 2e-300
    assert load("simulation")["time_"][0, 0] == pytest.approx(108.7, abs=0.05)
    table = load("comparison")
    assert table.evaluations.to_dict() == {"auto": 51571, "form": 6572}
    assert table.attrs == {"best": "importance", "seed": 1, "skipped": {}}
