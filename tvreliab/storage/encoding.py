"""Values as JSON, for the manifest. `decoding` is the inverse.

What JSON holds exactly stands for itself. Anything else becomes an object with a "type". The keys
of those objects are the format, as docs/stored-results.md defines it, so none of them may change.
"""

import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvreliab.errors import StorageError
from tvreliab.lifecycle.distributions import Family
from tvreliab.lifecycle.fitted import fitted
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.recipes import ClosedForm, Unkept
from tvreliab.results.draws import groups_of
from tvreliab.results.mappings import ByName, Importance
from tvreliab.storage.netcdf_rules import is_numeric
from tvreliab.storage.schema import RECORDS, TYPE_NAMES, Node

Json: TypeAlias = "bool | int | float | str | list[Json] | Node | None"

_MAX_INLINE_NUMBERS = 100  # so many numbers take less room as text than as a variable
_MAX_EXACT_INTEGER = 2**53  # other readers of JSON hold every number as a float
# NumPy's kinds: booleans, integers, floats, two kinds of text, objects, dates and durations.
_STORABLE_KINDS = "biufUTOMm"


class Encoder:
    """`store_array` puts a large array of numbers into the file, and gives its path there."""

    def __init__(self, store_array: Callable[[NDArray[Any]], str]) -> None:
        self._store_array = store_array

    def encode(self, value: object) -> Json:
        """The order of the cases matters: `np.float64` is a float, and a NamedTuple a tuple."""
        if isinstance(value, np.generic):
            return {"type": "scalar", "array": self._array(np.asarray(value))}
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, int):
            is_exact = abs(value) <= _MAX_EXACT_INTEGER
            return value if is_exact else {"type": "integer", "hex": hex(value)}
        if isinstance(value, float):
            return value if math.isfinite(value) else {"type": "float", "text": str(value)}
        if type(value) in TYPE_NAMES:
            return self._record(value)
        if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
            return self._array(value)
        if isinstance(value, list):
            return self._list(value)
        if isinstance(value, tuple):
            return {"type": "tuple", "items": self._list(value)}
        if isinstance(value, xr.Dataset):
            return self._dataset(value)
        if isinstance(value, pd.DataFrame):
            return self._table(value)
        if (groups := groups_of(value)) is not None:
            return {"type": "groups", "items": self._pairs(groups)}
        if isinstance(value, Mapping):
            return self._mapping(value)
        if (node := _time_label(value)) is not None:
            return node
        raise StorageError(
            f"It holds a value of type {type(value).__name__}, which cannot be stored: "
            f"{value!r:.80}. Use numbers, text or dates for labels and attributes."
        )

    def _list(self, values: Iterable[object]) -> list[Json]:
        return [self.encode(value) for value in values]

    def _pairs(self, mapping: Mapping[Any, object]) -> list[Json]:
        """A list of [key, value], since the keys of a JSON object can only be text."""
        return [self._list(pair) for pair in mapping.items()]

    def _mapping(self, mapping: Mapping[Any, object]) -> Node:
        if isinstance(mapping, Importance):
            return {
                "type": "importance",
                "items": self._pairs(mapping),
                "combinations": self.encode(mapping.combinations),
                "modes": self.encode(mapping.modes),
            }
        type_name = "named" if isinstance(mapping, ByName) else "mapping"
        return {"type": type_name, "items": self._pairs(mapping)}

    def _record(self, value: object) -> Node:
        if isinstance(value, Lifetime):
            value = _without_functions(value)
        type_name = TYPE_NAMES[type(value)]
        fields = {
            stored_name: self.encode(getattr(value, attribute))
            for stored_name, attribute in RECORDS[type_name].fields.items()
        }
        return {"type": type_name, "fields": fields}

    def _array(self, array: NDArray[Any]) -> Node:
        """A small array holds its values, and a large one the path of a variable."""
        kind = array.dtype.kind
        is_long_double = kind == "f" and array.itemsize > np.dtype(np.float64).itemsize
        if kind not in _STORABLE_KINDS or is_long_double:
            raise StorageError(f"It holds an array of {array.dtype}, which cannot be stored.")
        node: Node = {
            "type": "array",
            "dtype": "T" if kind == "T" else array.dtype.str,  # NumPy cannot parse its own name
            "shape": list(array.shape),
            "read_only": not array.flags.writeable,
        }
        if kind in "Mm":
            array = array.astype(np.int64)  # counts of the unit that the dtype names
        if is_numeric(array) and array.size > _MAX_INLINE_NUMBERS:
            node["variable"] = self._store_array(array)
        else:
            node["values"] = self._list(array.ravel().tolist())
        return node

    def _dataset(self, data: xr.Dataset) -> Node:
        """Its "stacked" lists each dimension that has a MultiIndex, with that one's levels."""
        variables = [
            {
                "name": self.encode(name),
                "dims": self._list(variable.dims),
                "coordinate": name in data.coords,
                "data": self._variable_values(variable),
                "attrs": self._pairs(variable.attrs),
            }
            for name, variable in data.variables.items()
        ]
        levels_of = {}
        for dim in data.dims:
            index = data.indexes.get(dim)
            if isinstance(index, pd.MultiIndex):
                levels_of[dim] = list(index.names)
        return {
            "type": "dataset",
            "variables": variables,
            "stacked": self._pairs(levels_of),
            "attrs": self._pairs(data.attrs),
        }

    def _variable_values(self, variable: xr.Variable) -> Node:
        has_pandas_dtype = not isinstance(variable.dtype, np.dtype)
        if has_pandas_dtype and variable.ndim == 1:
            return self._column(variable.to_index())
        return self._array(variable.values)

    def _column(self, values: pd.Series | pd.Index) -> Node:
        """Values of one dimension, which may have one of pandas' own dtypes."""
        dtype = values.dtype
        if isinstance(dtype, np.dtype):
            return self._array(values.to_numpy())
        if isinstance(values.array, pd.Categorical):
            return {
                "type": "categories",
                "codes": self._array(values.array.codes),
                "labels": self._index(values.array.categories),
                "ordered": values.array.ordered,
            }
        try:
            pd.api.types.pandas_dtype(str(dtype))
        except TypeError:  # its name would not bring it back
            raise StorageError(f"It holds a column of {dtype}, which cannot be stored.") from None
        return {"type": "column", "dtype": str(dtype), "values": self._list(values.tolist())}

    def _index(self, index: pd.Index) -> Node:
        levels = [self._column(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"type": "index", "levels": levels, "names": self._list(index.names)}

    def _table(self, table: pd.DataFrame) -> Node:
        return {
            "type": "table",
            "index": self._index(table.index),
            "columns": self._index(table.columns),
            "data": [self._column(column) for _, column in table.items()],
            "attrs": self._pairs(table.attrs),
        }


def _without_functions(life: Lifetime) -> Lifetime:
    """A lifetime of numbers alone, since a file holds no code.

    A PyMC or SciPy distribution is replaced by a fit to it. A Laplace transform that needs the
    model is replaced by a note that it was not kept.
    """
    distribution = life._distribution
    if isinstance(distribution, Family):
        distribution = fitted(distribution)
    transform = life._transform
    if transform is not None and not isinstance(transform, ClosedForm):
        transform = Unkept()
    return replace(life, _distribution=distribution, _transform=transform)


def _time_label(value: object) -> Node | None:
    """The node of a date, a duration, a period or pandas' mark of a gap; None for anything else."""
    if value is pd.NaT or value is pd.NA:
        return {"type": "missing", "time": value is pd.NaT}
    if isinstance(value, dt.datetime):
        return {
            "type": "timestamp" if isinstance(value, pd.Timestamp) else "datetime",
            "iso": value.isoformat(),
            "zone": getattr(value.tzinfo, "key", None),  # the ISO text has only the offset
        }
    if isinstance(value, dt.date):
        return {"type": "date", "iso": value.isoformat()}
    if isinstance(value, dt.timedelta):
        return {"type": "duration", "iso": pd.Timedelta(value).isoformat()}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
    return None
