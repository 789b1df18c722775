import dataclasses
import datetime as dt
import pickle

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import tvreliab as tv
from tests.results.stored import MAKERS, ODD, assert_same, made, swaying
from tests.support import quietly
from tvreliab.results.display import Result, diagnostic_fields
from tvreliab.results.draws import Draws, for_arviz
from tvreliab.results.mappings import ByName
from tvreliab.storage import schema


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("stored") / "result.nc"


def again(value, path):
    """`value` after saving and loading. The file must also open whole in xarray."""
    tv.save_result(value, path)
    with xr.open_datatree(path) as tree:
        tree.load()
    return tv.load_result(path)


@pytest.mark.parametrize("name", MAKERS)
def test_every_result_comes_back_as_it_was(name, path):
    result = made(name)
    loaded = again(result, path)
    if name not in ("life_pymc", "life_scipy", "life_laplace"):
        assert_same(result, loaded)
    assert_same(loaded, again(loaded, path))
    if not isinstance(result, Result):
        return
    for other in (loaded, *(pickle.loads(cloudpickle.dumps(x)) for x in (result, loaded))):
        assert type(other) is type(result)
        assert (other.to_dict(), repr(other)) == (result.to_dict(), repr(result))
        if hasattr(result, "summary"):
            assert_same(result.summary(), other.summary())
        assert_same(getattr(result, "curve", None), getattr(other, "curve", None))


def test_every_result_class_has_a_stored_name():
    public = [getattr(tv, name) for name in tv.__all__]
    classes = {cls for cls in public if isinstance(cls, type) and issubclass(cls, Result)}
    assert classes <= schema.TYPE_NAMES.keys()


DIAGNOSTICS = (
    tv.Diagnostic(tv.Code.RTOL_MISSED, "The error is 5%."),
    tv.Diagnostic(tv.Code.KINK, "A design point lies on a kink.", subject=ODD),
    tv.Diagnostic(tv.Code.RTOL_MISSED, "For the service history: The error is 9%."),
)
WITH_WARNINGS = {
    "probability": tv.ProbabilityResult,
    "design_point_result": tv.DesignPointResult,
    "annual": tv.AnnualResult,
    "expectation": tv.ExpectationResult,
    "bounds": tv.BoundsResult,
    "cost": tv.CostResult,
    "design": tv.DesignResult,
    "partial_factors": tv.PartialFactors,
    "life_pymc": tv.Lifetime,
}


@pytest.mark.parametrize("name", WITH_WARNINGS)
def test_every_type_of_result_keeps_the_codes_of_its_warnings(name, path):
    assert {*WITH_WARNINGS.values()} == {c for c in schema.TYPE_NAMES if issubclass(c, Result)}
    result = dataclasses.replace(made(name), **diagnostic_fields(DIAGNOSTICS))
    loaded = again(result, path)
    assert type(loaded) is WITH_WARNINGS[name]
    assert loaded.diagnostics == DIAGNOSTICS
    assert all(type(diagnostic.code) is tv.Code for diagnostic in loaded.diagnostics)
    attrs = xr.load_dataset(path).attrs
    assert attrs["codes"].splitlines() == ["rtol-missed", "kink", "rtol-missed"]
    assert attrs["warnings"].splitlines() == [diagnostic.message for diagnostic in DIAGNOSTICS]


def test_the_analysis_within_a_design_keeps_its_own_codes(path):
    design = dataclasses.replace(made("design"), result=made("codes"))
    (diagnostic,) = again(design, path).result.diagnostics
    assert diagnostic.code == "several-design-points"


def test_a_table_keeps_its_column_of_codes(path):
    table = quietly(lambda: tv.compare(swaying(), methods=["form"], seed=1))
    assert "several-design-points" in again(table, path).loc["form", "codes"].split()


def test_a_warning_keeps_its_code_in_a_pickle():
    with pytest.warns(tv.ReliabilityWarning) as caught:
        tv.form(swaying())
    copy = pickle.loads(pickle.dumps(caught[0].message))
    assert (copy.code, str(copy)) == ("several-design-points", str(caught[0].message))
    plain = pickle.loads(pickle.dumps(tv.ReliabilityWarning("My own.")))
    assert (plain.code, plain.args) == ("unclassified", ("My own.",))


@pytest.mark.parametrize(
    ("attrs", "encoding"),
    [
        ({"scale_factor": 2.0, "missing_value": 2.0}, {}),
        ({"units": "years since repair"}, {}),
        ({"NAME": "x", "dtype": "bool", "seed": 2**70, "checked": True, "note": None}, {}),
        ({}, {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -1}),
    ],
)
def test_no_attribute_changes_the_numbers_that_xarray_shows(attrs, encoding, path):
    values = np.tile([1.234, 2.0], 100)
    dataset = xr.Dataset({"depth": xr.Variable("row", values, attrs, encoding)})
    assert_same(dataset, again(dataset, path))
    np.testing.assert_array_equal(xr.load_dataset(path)["depth"], values)


def test_arrays_stay_read_only_in_a_pickle():
    result = pickle.loads(pickle.dumps(made("design_point_result"), protocol=4))
    assert not result.alpha["strength"].flags.writeable


def test_xarray_and_arviz_read_the_file(path):
    result = made("probability")
    result.save(str(path))
    with xr.open_dataset(path) as data:
        xr.testing.assert_equal(data[list(result.curve)], result.curve)
        assert (data.attrs["pf"], data.attrs["seed"]) == (result.pf, str(2**64 + 1))
        assert data.importance.to_series().to_dict() == dict(result.importance)
    made("updated").save(path)
    xr.testing.assert_equal(
        az.from_netcdf(path).posterior["strength"], made("updated").posterior.posterior["strength"]
    )


def test_a_field_that_is_added_later_is_stored_and_old_files_get_its_default(path, monkeypatch):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Later(tv.PartialFactors):
        _shape: ByName | None = None

    made("partial_factors").save(path)
    with monkeypatch.context() as patch:
        patch.setitem(schema.RECORDS, "partial_factors", schema.Record(Later))
        patch.setitem(schema.TYPE_NAMES, Later, "partial_factors")
        later = tv.load_result(path)
        assert later._shape is None
        later = dataclasses.replace(later, _shape=ByName({"x": np.arange(500.0)}))
        assert_same(later, again(later, path))
    with pytest.raises(tv.StorageError, match=r"unknown field 'shape'.*upgrade"):
        tv.load_result(path)


NAMES = st.text(st.characters(), max_size=5) | st.sampled_from(
    ["time", "pf", "tvreliab", "manifest", "posterior", "a/b", "a_b", ".", "NAME", "size_1", ODD]
)
DTYPES = st.sampled_from(["f8", "f4", "f2", ">f8", "i8", "u8", "i1", "?", "U3", "M8[ns]", "m8[s]"])
ARRAYS = hnp.arrays(DTYPES, st.sampled_from([(), (0,), (3,), (2, 0), (11, 10)]))
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | NAMES | st.dates() | ARRAYS,
    lambda x: st.lists(x, max_size=3) | st.tuples(x, x) | st.dictionaries(NAMES, x, max_size=3),
    max_leaves=5,
)


@settings(max_examples=15)
@given(st.lists(NAMES, min_size=5, max_size=5, unique=True), VALUES, DTYPES, st.data())
def test_any_names_and_values_survive_in_a_dataset(path, names, value, dtype, data):
    values = data.draw(hnp.arrays(dtype, st.sampled_from([(2, 60), (2, 1), (2, 0)])))
    x, y, first, second, label = names
    variables = {first: ((x, y), values, {label: value}), second: ((), 1.5), y: (x, [1, 2])}
    dataset = xr.Dataset(variables, {x: [label, first], label: (x, [True, False])}, {x: value})
    assert_same(dataset, again(dataset, path))


@settings(max_examples=6)
@given(st.lists(NAMES, min_size=3, max_size=3, unique=True), st.floats(), st.integers(0, 2**200))
def test_any_names_and_numbers_survive_in_a_result(path, names, number, seed):
    name, dim, seen = names
    chains = {name: np.full((2, 30, 2), number)}
    result = dataclasses.replace(
        made("probability"),
        beta=number,
        seed=seed,
        warnings=tuple(names),
        details=ByName(dict.fromkeys(names, number)),
        _posterior=Draws(chains, {seen: np.ones(3)}, {name: (dim,)}, {dim: [seen, name]}),
    )
    assert_same(result, again(result, path))


DAYS = pd.date_range("2020-03-28", periods=3)
LABELS = [
    DAYS,
    DAYS.tz_localize("Europe/Berlin"),
    DAYS.to_period("D"),
    DAYS - DAYS[0],
    pd.Index(["a", None, "c"]),
    pd.Index([dt.date(2020, 1, 1), (1, "a"), 2.5]),
    pd.CategoricalIndex(["b", "a", "c"], ordered=True),
]


@pytest.mark.parametrize("labels", LABELS, ids=lambda x: str(x.dtype))
def test_labels_of_any_kind_survive(labels, path):
    labels = labels[[0, 2, 1]]
    table = pd.DataFrame({"index": labels, 2: pd.array([1, None, 3], "Int64")}, index=labels)
    dataset = xr.Dataset({"x": ("at", [1.0, 2.0, 3.0])}, {"at": labels}, {"all": list(labels)})
    for value in (table, dataset):
        assert_same(value, again(value, path))


def test_stacked_and_nested_containers_survive(path):
    grid = made("grid")
    nested = for_arviz({"/": xr.Dataset(attrs={"a": 1}), "posterior": grid, "posterior/in": grid})
    assert "größe _ a b\n" in nested["posterior"].coords
    for value in (
        grid.to_dataframe(),
        pd.DataFrame(),
        xr.Dataset(),
        dataclasses.replace(made("updated"), _posterior=nested),
        dataclasses.replace(made("updated"), _posterior=grid),
    ):
        assert_same(value, again(value, path))
    stacked = grid.stack(case=list(grid.dims))
    xr.testing.assert_identical(stacked, again(stacked, path))
