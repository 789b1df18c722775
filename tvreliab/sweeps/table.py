"""The figures of each point of a sweep, and the Dataset that they make."""

from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import xarray as xr

from tvreliab.diagnostics import Diagnostic, table_cells
from tvreliab.errors import OptionError
from tvreliab.numeric.arrays import Array
from tvreliab.results.annual import AnnualResult
from tvreliab.results.design_point import DesignPointResult
from tvreliab.results.probability import ProbabilityResult
from tvreliab.sweeps.grid import Grid

# A figure's name, or its name and its label along a further dimension, as in ("alpha", "load").
Key = str | tuple[str, str]
# The figures of one point, as numbers and texts; or of several, as arrays over those points.
Row = dict[Key, object]

_BY_VARIABLE = ("importance", "alpha", "design_point")  # these share the dimension "variable"
_TEXT_COLUMNS = ("warnings", "codes", "error")  # every sweep has these, and they come last
_PROBABILITY_FIGURES = ("pf", "beta", "method", "n_evaluations")
_ANNUAL_FIGURES = ("pf", "beta", "std_error", "total_pf", "method", "n_evaluations")


def labelled(name: str, values: Mapping[str, object], batch: int = 0) -> Row:
    """An entry for each element, as "x" or "x[0, 1]". The first `batch` axes run over points."""
    row: Row = {}
    for key, value in values.items():
        array = np.asarray(value)
        for index in np.ndindex(array.shape[batch:]):
            label = f"{key}[{', '.join(map(str, index))}]" if index else str(key)
            row[name, label] = array[(..., *index)]
    return row


def warning_cells(diagnostics: Iterable[Diagnostic]) -> Row:
    """The cells "warnings" and "codes"."""
    return dict(table_cells(diagnostics).items())


def _scalars_of(items: Mapping[str, object]) -> Row:
    """The numbers and texts among `items`, and the numbers in mappings one level down."""
    row: Row = {}
    for name, value in items.items():
        if isinstance(value, Mapping):
            numbers = {label: entry for label, entry in value.items() if isinstance(entry, Real)}
            row |= labelled(str(name), numbers)
        elif isinstance(value, Real | str) or _is_scalar_array(value):
            row[str(name)] = value
    return row


def _is_scalar_array(value: object) -> bool:
    return hasattr(value, "dtype") and getattr(value, "ndim", None) == 0


def _probability_row(result: ProbabilityResult) -> Row:
    row: Row = {name: getattr(result, name) for name in _PROBABILITY_FIGURES}
    row["std_error"] = np.nan if result.std_error is None else result.std_error
    row["lower"], row["upper"] = result.interval or (np.nan, np.nan)
    row |= labelled("importance", result.importance)
    if isinstance(result, DesignPointResult):
        row |= labelled("alpha", result.alpha)
        row |= labelled("design_point", result.design_point)
    return row


def _annual_row(result: AnnualResult) -> Row:
    row: Row = {name: getattr(result, name) for name in _ANNUAL_FIGURES}
    row["worst_time"] = result.worst.time
    return row | labelled("importance", result.importance)


def row_of(result: object) -> Row:
    """The figures in whatever an analysis returned."""
    warnings = warning_cells(getattr(result, "diagnostics", ()))
    if isinstance(result, ProbabilityResult):
        return warnings | _probability_row(result)
    if isinstance(result, AnnualResult):
        return warnings | _annual_row(result)
    if isinstance(result, Mapping):
        return warnings | _scalars_of(result)
    if hasattr(result, "warnings") and hasattr(result, "to_dict"):
        # The attribute keeps what JSON would turn into None, such as an infinite mean.
        items = {name: getattr(result, name, value) for name, value in result.to_dict().items()}
        items.pop("seed", None)
        return _scalars_of(items) | warnings
    if isinstance(result, Real | np.ndarray) and getattr(result, "ndim", 0) < 2:
        values = np.asarray(result, dtype=float)
        if not values.ndim:
            return warnings | {"value": values}
        return warnings | labelled("value", {str(k): value for k, value in enumerate(values)})
    raise OptionError(
        f"analysis must return a result, a number or a dict, not {type(result).__name__}."
    )


class SweepResults:
    """A column (points,) for each figure, filled as the points are `done`.

    Where a point has no figure, a number is NaN and a text is empty.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.done = np.zeros(grid.size, dtype=bool)
        self.columns: dict[Key, Array] = {}
        for name in _TEXT_COLUMNS:
            self.require_column(name, text=True)

    def require_column(self, key: Key, text: bool = False) -> None:
        """Add an empty column, unless there is one."""
        if key not in self.columns:
            size = self.grid.size
            self.columns[key] = np.full(size, "", object) if text else np.full(size, np.nan)

    def put(self, points: Array | int, row: Row) -> None:
        self.done[points] = True
        for key, value in row.items():
            self.require_column(key, text=isinstance(value, str))
            self.columns[key][points] = value

    def dataset(self, attrs: Mapping[str, object]) -> xr.Dataset:
        """With a dimension for each axis of the grid, and a further one for labelled figures."""
        grid = self.grid
        plain = [key for key in self.columns if isinstance(key, str) and key not in _TEXT_COLUMNS]
        plain += _TEXT_COLUMNS
        further_dims, labels = self._further_dimensions()
        taken = {*plain, *further_dims, *labels}
        dims = [f"{name}_" if name in taken else name for name in grid.axes]

        variables: dict[str, tuple[list[str], Array]] = {}
        for name in plain:
            column = self.columns[name]
            if column.dtype == object:
                column = column.astype(str)
            variables[name] = dims, column.reshape(grid.shape)
        missing = np.full(grid.size, np.nan)
        for name, dim in further_dims.items():
            stacked = np.column_stack([self.columns.get((name, k), missing) for k in labels[dim]])
            variables[name] = [*dims, dim], stacked.reshape(*grid.shape, -1)
        return xr.Dataset(variables, {**labels, **_coordinates(grid, dims)}, attrs)

    def _further_dimensions(self) -> tuple[dict[str, str], dict[str, list[str]]]:
        """The further dimension of each labelled figure, and the labels along each of those."""
        further_dims: dict[str, str] = {}
        labels: dict[str, list[str]] = {}
        for key in self.columns:
            if isinstance(key, tuple):
                name, label = key
                further_dims[name] = "variable" if name in _BY_VARIABLE else f"{name}_name"
                labels.setdefault(further_dims[name], []).append(label)
        return further_dims, {dim: list(dict.fromkeys(names)) for dim, names in labels.items()}


def _coordinates(grid: Grid, dims: list[str]) -> dict[str, Array | tuple[list[str], Array]]:
    """An axis of numbers is its own coordinate. An axis of arrays gets an index, and its values."""
    coordinates: dict[str, Array | tuple[list[str], Array]] = {}
    for dim, axis in zip(dims, grid.axes.values(), strict=True):
        if axis.ndim == 1:
            coordinates[dim] = axis
        else:
            coordinates[dim] = np.arange(len(axis))
            inner_dims = [f"{dim}_dim_{k}" for k in range(axis.ndim - 1)]
            coordinates[f"{dim}_value"] = [dim, *inner_dims], axis
    return coordinates
