"""The figures of each point of a sweep, and the Dataset that they make."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from tvreliab.diagnostics import (
    table_cells,
)
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.results.annual import AnnualResult
from tvreliab.results.types import DesignPointResult, ProbabilityResult
from tvreliab.sweeps.grid import Grid

# A figure's name, or its name and its label along a further dimension.
Row = dict[str | tuple[str, str], Any]
_BY_VARIABLE = ("importance", "alpha", "design_point")


def labelled(name: str, values: Mapping[str, Any], batch: int = 0) -> Row:
    """An entry for each element. The first `batch` axes run over the points."""
    return {
        (name, f"{key}[{', '.join(map(str, index))}]" if index else str(key)): np.asarray(value)[
            (..., *index)
        ]
        for key, value in values.items()
        for index in np.ndindex(np.shape(value)[batch:])
    }


def _plain(items: Mapping[str, Any]) -> Row:
    row: Row = {}
    for name, value in items.items():
        if isinstance(value, Mapping):
            row |= labelled(str(name), {k: x for k, x in value.items() if isinstance(x, Real)})
        elif isinstance(value, Real | str) or (np.ndim(value) == 0 and hasattr(value, "dtype")):
            row[str(name)] = value
    return row


def row_of(result: Any) -> Row:
    """The numbers in whatever an analysis returned."""
    row: Row = dict(table_cells(getattr(result, "diagnostics", ())).items())
    if isinstance(result, ProbabilityResult):
        row |= {name: getattr(result, name) for name in ("pf", "beta", "method", "n_evaluations")}
        low, high = result.interval or (np.nan, np.nan)
        error = np.nan if result.std_error is None else result.std_error
        row |= {"std_error": error, "lower": low, "upper": high}
        row |= labelled("importance", result.importance)
        if isinstance(result, DesignPointResult):
            row |= labelled("alpha", result.alpha) | labelled("design_point", result.design_point)
        return row
    if isinstance(result, AnnualResult):
        names = ("pf", "beta", "std_error", "total_pf", "method", "n_evaluations")
        row |= {name: getattr(result, name) for name in names}
        row["worst_time"] = result.worst.time
        return row | labelled("importance", result.importance)
    if isinstance(result, Mapping):
        return row | _plain(result)
    if hasattr(result, "warnings") and hasattr(result, "to_dict"):
        # The attribute keeps what JSON would turn into None, such as an infinite mean.
        items = {name: getattr(result, name, x) for name, x in result.to_dict().items()}
        return _plain({name: x for name, x in items.items() if name != "seed"}) | row
    if isinstance(result, Real | np.ndarray) and getattr(result, "ndim", 0) < 2:
        values = np.asarray(result, dtype=float)
        each = {str(k): x for k, x in enumerate(values.ravel())}
        return row | (labelled("value", each) if values.ndim else {"value": values})
    raise OptionError(
        f"analysis must return a result, a number or a dict, not {type(result).__name__}."
    )


class Table:
    """Where a point has no figure, a number is NaN and a text is empty."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.done = np.zeros(grid.size, dtype=bool)
        self.columns: dict[Any, Array] = {}
        self.put(np.zeros(0, int), {"warnings": "", "codes": "", "error": ""})

    def put(self, points: Array | int, row: Row) -> None:
        self.done[points] = True
        for key, value in row.items():
            if key not in self.columns:
                text = isinstance(value, str)
                self.columns[key] = np.full(
                    self.grid.size, "" if text else np.nan, object if text else float
                )
            self.columns[key][points] = value

    def dataset(self, attrs: dict[str, Any]) -> xr.Dataset:
        grid, columns = self.grid, dict(self.columns)
        columns |= {name: columns.pop(name) for name in ("warnings", "codes", "error")}
        labels: dict[str, dict[str, None]] = {}
        further: dict[str, str] = {}
        for name, label in (key for key in columns if isinstance(key, tuple)):
            further[name] = "variable" if name in _BY_VARIABLE else f"{name}_name"
            labels.setdefault(further[name], {})[label] = None
        taken = {*(key for key in columns if isinstance(key, str)), *further, *labels}
        dims = [f"{name}_" if name in taken else name for name in grid.axes]
        coords: dict[str, Any] = {dim: list(own) for dim, own in labels.items()}
        for dim, axis in zip(dims, grid.axes.values(), strict=True):
            coords[dim] = axis if axis.ndim == 1 else np.arange(len(axis))
            if axis.ndim > 1:
                coords[f"{dim}_value"] = (
                    [dim, *(f"{dim}_dim_{k}" for k in range(axis.ndim - 1))],
                    axis,
                )
        variables = {
            key: (dims, (x.astype(str) if x.dtype == object else x).reshape(grid.shape))
            for key, x in columns.items()
            if isinstance(key, str)
        }
        missing = np.full(grid.size, np.nan)
        for name, dim in further.items():
            stacked = np.column_stack([columns.get((name, k), missing) for k in labels[dim]])
            variables[name] = [*dims, dim], stacked.reshape(*grid.shape, -1)
        return xr.Dataset(variables, coords, attrs)
