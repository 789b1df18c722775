"""Values as JSON. What JSON lacks is an object with a `type`; `decoding` is the inverse."""

import datetime as dt
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvreliab.errors import StorageError
from tvreliab.lifecycle.distributions import Family
from tvreliab.lifecycle.fitted import fitted
from tvreliab.lifecycle.lifetime import Lifetime
from tvreliab.lifecycle.recipes import ClosedForm, Unkept
from tvreliab.results.draws import groups_of
from tvreliab.results.mappings import ByName, Importance
from tvreliab.storage.netcdf import is_numeric
from tvreliab.storage.schema import NAMES, RECORDS

Node = dict[str, Any]
_INLINE = 100  # so many numbers take less room as text than as a variable


def _without_closures(life: Lifetime) -> Lifetime:
    own, transform = life._distribution, life._transform
    return replace(
        life,
        _distribution=fitted(own) if isinstance(own, Family) else own,
        _transform=transform if isinstance(transform, ClosedForm | None) else Unkept(),
    )


def _date(value: Any) -> Node | None:
    if value is pd.NaT or value is pd.NA:
        return {"type": "missing", "time": value is pd.NaT}
    if isinstance(value, dt.datetime):
        kind = "timestamp" if isinstance(value, pd.Timestamp) else "datetime"
        return {"type": kind, "iso": value.isoformat(), "zone": getattr(value.tzinfo, "key", None)}
    if isinstance(value, dt.date):
        return {"type": "date", "iso": value.isoformat()}
    if isinstance(value, dt.timedelta):
        return {"type": "duration", "iso": pd.Timedelta(value).isoformat()}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": value.ordinal, "frequency": value.freqstr}
    return None


class Encoder:
    """`keep(array)` stores an array of numbers, and gives its path."""

    def __init__(self, keep: Callable[[np.ndarray], str]) -> None:
        self._keep = keep

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            return {"type": "scalar", "array": self._array(np.asarray(value))}
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, int):
            return value if abs(value) <= 2**53 else {"type": "integer", "hex": hex(value)}
        if isinstance(value, float):
            return value if math.isfinite(value) else {"type": "float", "text": str(value)}
        if type(value) in NAMES:
            return self._record(_without_closures(value) if isinstance(value, Lifetime) else value)
        if isinstance(value, np.ndarray) and not isinstance(value, np.ma.MaskedArray):
            return self._array(value)
        if isinstance(value, list):
            return self._each(value)
        if isinstance(value, tuple):
            return {"type": "tuple", "items": self._each(value)}
        if isinstance(value, xr.Dataset):
            return self._dataset(value)
        if isinstance(value, pd.DataFrame):
            return self._table(value)
        if (groups := groups_of(value)) is not None:
            return {"type": "groups", "items": self._pairs(groups)}
        if isinstance(value, Importance):
            shares = {"combinations": self(value.combinations), "modes": self(value.modes)}
            return {"type": "importance", "items": self._pairs(value), **shares}
        if isinstance(value, Mapping):
            kind = "named" if isinstance(value, ByName) else "mapping"
            return {"type": kind, "items": self._pairs(value)}
        if (node := _date(value)) is not None:
            return node
        raise StorageError(
            f"It holds a value of type {type(value).__name__}, which cannot be stored: "
            f"{value!r:.80}. Use numbers, text or dates for labels and attributes."
        )

    def _each(self, values: Iterable[Any]) -> list[Any]:
        return [self(value) for value in values]

    def _pairs(self, values: Mapping[Any, Any]) -> list[Any]:
        return [self._each(pair) for pair in values.items()]

    def _record(self, value: Any) -> Node:
        name = NAMES[type(value)]
        fields = {stored: self(getattr(value, own)) for stored, own in RECORDS[name].fields.items()}
        return {"type": name, "fields": fields}

    def _array(self, array: np.ndarray) -> Node:
        kind = array.dtype.kind
        if kind not in "biufUTOMm" or (kind == "f" and array.itemsize > 8):
            raise StorageError(f"It holds an array of {array.dtype}, which cannot be stored.")
        node: Node = {"type": "array", "dtype": "T" if kind == "T" else array.dtype.str}
        node |= {"shape": list(array.shape), "read_only": not array.flags.writeable}
        array = array.astype("i8") if kind in "Mm" else array
        if is_numeric(array) and array.size > _INLINE:
            return node | {"variable": self._keep(array)}
        return node | {"values": self._each(array.ravel().tolist())}

    def _dataset(self, data: xr.Dataset) -> Node:
        variables = [
            {
                "name": self(name),
                "dims": self._each(own.dims),
                "coordinate": name in data.coords,
                "data": self._variable(own),
                "attrs": self._pairs(own.attrs),
            }
            for name, own in data.variables.items()
        ]
        stacked = [
            self._each([dim, list(index.names)])
            for dim in data.dims
            if isinstance(index := data.indexes.get(dim), pd.MultiIndex)
        ]
        attrs = self._pairs(data.attrs)
        return {"type": "dataset", "variables": variables, "stacked": stacked, "attrs": attrs}

    def _variable(self, variable: xr.Variable) -> Node:
        if not isinstance(variable.dtype, np.dtype) and variable.ndim == 1:
            return self._column(variable.to_index())
        return self._array(variable.values)

    def _column(self, values: pd.Series | pd.Index) -> Node:
        dtype = values.dtype
        if isinstance(dtype, np.dtype):
            return self._array(values.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            codes, labels = self._array(values.array.codes), self._index(dtype.categories)
            return {
                "type": "categories",
                "codes": codes,
                "labels": labels,
                "ordered": dtype.ordered,
            }
        try:
            pd.api.types.pandas_dtype(str(dtype))
        except TypeError:  # its name would not bring it back
            raise StorageError(f"It holds a column of {dtype}, which cannot be stored.") from None
        return {"type": "column", "dtype": str(dtype), "values": self._each(values.tolist())}

    def _index(self, index: pd.Index) -> Node:
        levels = [self._column(index.get_level_values(k)) for k in range(index.nlevels)]
        return {"type": "index", "levels": levels, "names": self._each(index.names)}

    def _table(self, table: pd.DataFrame) -> Node:
        return {
            "type": "table",
            "index": self._index(table.index),
            "columns": self._index(table.columns),
            "data": [self._column(column) for _, column in table.items()],
            "attrs": self._pairs(table.attrs),
        }
