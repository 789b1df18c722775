"""What xarray and ArviZ see of a stored result. Loading does not depend on its layout."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvreliab.diagnostics import (
    collecting,
)
from tvreliab.errors import StorageError
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.results.annual import AnnualResult
from tvreliab.results.decisions import DesignResult
from tvreliab.results.display import Displayed
from tvreliab.results.draws import Draws, groups_of
from tvreliab.results.mappings import ByName
from tvreliab.results.types import DesignPointResult, ProbabilityResult
from tvreliab.storage.schema import NAMES, RECORDS


def _table(table: pd.DataFrame) -> xr.Dataset:
    dim = "index" if table.index.name is None else str(table.index.name)
    variables = {dim: (dim, table.index.to_numpy())}
    for label, column in table.items():
        name = str(label)
        while name in variables:
            name += "_"
        variables[name] = dim, column.to_numpy()
    return xr.Dataset(variables, attrs=table.attrs)


def _by_name(field: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """One variable over the users' names, which as labels can be anything."""
    rows = [
        (f"{name}[{', '.join(map(str, index))}]" if index else name, x)
        for name, value in values.items()
        if isinstance(value, int | float | np.ndarray) and np.asarray(value).dtype.kind in "biuf"
        for index, x in np.ndenumerate(value)
    ]
    if not rows:
        return {}
    dim, (labels, numbers) = f"{field}_name", zip(*rows, strict=True)
    return {field: (dim, np.array(numbers, float)), dim: (dim, np.array(labels, object))}


def _life_curve(life: Lifetime) -> xr.Dataset:
    times, chances = life._distribution.atoms
    end = float(np.interp(0.99, chances.cumsum(), times))
    t = life.start + np.linspace(0, end if 0 < end < np.inf else 1.0, 101)
    try:
        with collecting():
            return xr.Dataset(
                {"cdf": ("time", life.cdf(t)), "pdf": ("time", life.pdf(t))}, {"time": t}
            )
    except StorageError:  # a loaded lifetime may lack one of these times, and can still be saved
        return xr.Dataset()


def _fields(result: Any) -> dict[str, Any]:
    names = RECORDS[NAMES[type(result)]].fields.values()
    own = {name: getattr(result, name) for name in names if not name.startswith("_")}
    if isinstance(result, Displayed):
        own["codes"] = tuple(found.code.value for found in result.diagnostics)
    if isinstance(result, DesignResult):
        return _fields(result.result) | own
    if isinstance(result, AnnualResult):
        own |= {f"worst_{name}": value for name, value in result.worst._asdict().items()}
    if isinstance(result, ProbabilityResult | AnnualResult):
        own |= {"combinations": result.combinations, "modes": result.modes}
    if isinstance(result, DesignPointResult):
        own |= {"design_point": result.design_point, "alpha": result.alpha}
    return own


def root(result: Any) -> xr.Dataset:
    """Figures as attributes, what is by name as variables, and the curve over `time`."""
    if isinstance(result, xr.Dataset):
        return result
    if isinstance(result, pd.DataFrame):
        return _table(result)
    variables: dict[str, Any] = {}
    attrs: dict[str, Any] = {}
    for name, value in _fields(result).items():
        if isinstance(value, ByName):
            variables |= _by_name(name, value)
        elif isinstance(value, tuple) and all(isinstance(x, str) for x in value):
            attrs[name] = "\n".join(value)
        elif isinstance(value, int | float | str | np.number) or (
            isinstance(value, tuple) and all(isinstance(x, int | float) for x in value)
        ):
            attrs[name] = value
    inner = result.result if isinstance(result, DesignResult) else result
    curve = _life_curve(inner) if isinstance(inner, Lifetime) else getattr(inner, "curve", None)
    return (xr.Dataset() if curve is None else curve).assign(variables).assign_attrs(attrs)


def groups(result: Any) -> Iterator[tuple[str, xr.Dataset]]:
    """The posterior's groups by ArviZ's names, and the `distribution` of pf."""
    result = result.result if isinstance(result, DesignResult) else result
    if type(result) not in NAMES:
        return
    posterior = getattr(result, "_posterior", None)
    if isinstance(posterior, xr.Dataset):
        yield "posterior", posterior
    found = posterior.groups() if isinstance(posterior, Draws) else groups_of(posterior)
    yield from ((name, data) for name, data in (found or {}).items() if "/" not in name)
    if isinstance(draws := getattr(result, "_distribution", None), Draws):
        yield "distribution", draws.groups()["posterior"]
