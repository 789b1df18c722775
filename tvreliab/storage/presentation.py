"""What xarray and ArviZ see of a stored result. Loading does not depend on its layout."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from tvreliab.diagnostics import collecting
from tvreliab.errors import StorageError
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.results.annual import AnnualResult
from tvreliab.results.decisions import DesignResult
from tvreliab.results.design_point import DesignPointResult
from tvreliab.results.display import Result
from tvreliab.results.draws import Draws, groups_of
from tvreliab.results.mappings import ByName
from tvreliab.results.probability import ProbabilityResult
from tvreliab.storage.schema import RECORDS, TYPE_NAMES

# A lifetime's curve is for a first look: 100 equal steps, which stop short of the long upper tail.
_LIFE_CURVE_POINTS = 101
_LIFE_CURVE_END_PROBABILITY = 0.99


def root_of(result: object) -> xr.Dataset:
    """The root group: figures as attributes, what is by name as variables, and the curve."""
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, pd.DataFrame):
        return _table_as_dataset(result)
    variables: dict[str, xr.Variable] = {}
    attrs: dict[str, object] = {}
    for name, value in _public_fields(result).items():
        if isinstance(value, ByName):
            variables |= _labelled_variable(name, value)
        elif isinstance(value, int | float | str | np.number):
            attrs[name] = value
        elif isinstance(value, tuple):
            if all(isinstance(item, str) for item in value):
                attrs[name] = "\n".join(value)
            elif all(isinstance(item, int | float) for item in value):
                attrs[name] = value
    return _curve_of(_analysis_in(result)).assign(variables).assign_attrs(attrs)


def further_groups_of(result: object) -> Iterator[tuple[str, xr.Dataset]]:
    """The posterior's groups by ArviZ's names, and the `distribution` of pf."""
    result = _analysis_in(result)
    if type(result) not in TYPE_NAMES:
        return
    for name, data in _posterior_groups(getattr(result, "_posterior", None)).items():
        if "/" not in name:  # the root of a tree, and nested groups, are in the manifest alone
            yield name, data
    distribution = getattr(result, "_distribution", None)
    if isinstance(distribution, Draws):
        yield "distribution", distribution.groups()["posterior"]


def _analysis_in(result: object) -> object:
    """A design shows the curve and the draws of the analysis at that design."""
    return result.result if isinstance(result, DesignResult) else result


def _posterior_groups(posterior: object) -> dict[str, xr.Dataset]:
    if isinstance(posterior, xr.Dataset):
        return {"posterior": posterior}
    if isinstance(posterior, Draws):
        return posterior.groups()
    return groups_of(posterior) or {}


def _public_fields(result: object) -> dict[str, object]:
    """The result's public fields, and those of its properties that a reader would look for."""
    attributes = RECORDS[TYPE_NAMES[type(result)]].fields.values()
    fields = {name: getattr(result, name) for name in attributes if not name.startswith("_")}
    if isinstance(result, Result):
        fields["codes"] = tuple(diagnostic.code.value for diagnostic in result.diagnostics)
    if isinstance(result, DesignResult):
        return _public_fields(result.result) | fields
    if isinstance(result, AnnualResult):
        fields |= {f"worst_{name}": value for name, value in result.worst._asdict().items()}
    if isinstance(result, ProbabilityResult | AnnualResult):
        fields |= {"combinations": result.combinations, "modes": result.modes}
    if isinstance(result, DesignPointResult):
        fields |= {"design_point": result.design_point, "alpha": result.alpha}
    return fields


def _labelled_variable(field: str, values: ByName) -> dict[str, xr.Variable]:
    """One variable over the users' names, which as labels can be anything, and those labels.

    An array gets one label for each element, such as "strength[0]". What is no number is left out.
    """
    labels = []
    numbers = []
    for name, value in values.items():
        if isinstance(value, int | float | np.ndarray) and np.asarray(value).dtype.kind in "biuf":
            for index, number in np.ndenumerate(value):
                labels.append(f"{name}[{', '.join(map(str, index))}]" if index else name)
                numbers.append(number)
    if not labels:
        return {}
    dim = f"{field}_name"
    return {
        field: xr.Variable(dim, np.array(numbers, float)),
        dim: xr.Variable(dim, np.array(labels, object)),
    }


def _curve_of(result: object) -> xr.Dataset:
    if isinstance(result, Lifetime):
        return _life_curve(result)
    curve = getattr(result, "curve", None)
    return xr.Dataset() if curve is None else curve


def _life_curve(life: Lifetime) -> xr.Dataset:
    """The cdf and the pdf over `time`, from the start of the life to most of its failures."""
    ages, probabilities = life._distribution.atoms
    last_age = float(np.interp(_LIFE_CURVE_END_PROBABILITY, probabilities.cumsum(), ages))
    if not 0 < last_age < np.inf:
        last_age = 1.0
    times = life.start + np.linspace(0, last_age, _LIFE_CURVE_POINTS)
    try:
        with collecting():  # the user did not ask for these times, so is not warned about them
            cdf = life.cdf(times)
            pdf = life.pdf(times)
    except StorageError:  # a loaded lifetime may lack one of these times, and can still be saved
        return xr.Dataset()
    return xr.Dataset({"cdf": ("time", cdf), "pdf": ("time", pdf)}, {"time": times})


def _table_as_dataset(table: pd.DataFrame) -> xr.Dataset:
    """One variable for each column. Unlike `to_xarray`, it takes names that repeat or clash."""
    dim = "index" if table.index.name is None else str(table.index.name)
    variables = {dim: (dim, table.index.to_numpy())}
    for label, column in table.items():
        name = str(label)
        while name in variables:
            name += "_"
        variables[name] = dim, column.to_numpy()
    return xr.Dataset(variables, attrs=table.attrs)
