"""Values from JSON. A file can name only the types here and in `schema`, never code."""

import datetime as dt
from collections.abc import Callable
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr

from tvreliab.errors import StorageError
from tvreliab.lifecycle.recipes import ClosedForm
from tvreliab.lifecycle.transforms import CLOSED_FORMS
from tvreliab.results.draws import for_arviz
from tvreliab.results.mappings import ByName, Importance
from tvreliab.storage.files import NEWER
from tvreliab.storage.schema import RECORDS

Node = dict[str, Any]


def _zoned(moment: Any, zone: str | None) -> Any:
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))


class Decoder:
    """`fetch(path)` gives the numbers of a variable."""

    def __init__(self, fetch: Callable[[str], np.ndarray]) -> None:
        self._fetch = fetch
        self._types: dict[str, Callable[[Node], Any]] = {
            "integer": lambda n: int(n["hex"], 16),
            "float": lambda n: float(n["text"]),
            "scalar": lambda n: self(n["array"])[()],
            "tuple": lambda n: tuple(self(n["items"])),
            "mapping": lambda n: dict(self(n["items"])),
            "named": lambda n: ByName(dict(self(n["items"]))),
            "importance": lambda n: Importance(
                dict(self(n["items"])), self(n["combinations"]), self(n["modes"])
            ),
            "missing": lambda n: pd.NaT if n["time"] else pd.NA,
            "date": lambda n: dt.date.fromisoformat(n["iso"]),
            "datetime": lambda n: _zoned(dt.datetime.fromisoformat(n["iso"]), n["zone"]),
            "timestamp": lambda n: _zoned(pd.Timestamp(n["iso"]), n["zone"]),
            "duration": lambda n: pd.Timedelta(n["iso"]),
            "period": lambda n: pd.Period(ordinal=n["ordinal"], freq=n["frequency"]),
            "array": self._array,
            "column": lambda n: pd.Index(self(n["values"]), dtype=n["dtype"]).array,
            "categories": lambda n: pd.Categorical.from_codes(
                self(n["codes"]), self(n["labels"]), n["ordered"]
            ),
            "index": self._index,
            "table": self._table,
            "dataset": self._dataset,
            "groups": lambda n: for_arviz(dict(self(n["items"]))),
        } | dict.fromkeys(RECORDS, self._record)

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        if node["type"] not in self._types:
            raise StorageError(f"It holds the unknown type {node['type']!r}. {NEWER}")
        return self._types[node["type"]](node)

    def _record(self, node: Node) -> Any:
        record = RECORDS[node["type"]]
        fields = record.fields
        # A field that is skipped could be one that changes what the others mean.
        for name in sorted(node["fields"].keys() - fields.keys()):
            raise StorageError(f"Its {node['type']} has the unknown field {name!r}. {NEWER}")
        value = record.cls(**{fields[name]: self(item) for name, item in node["fields"].items()})
        if isinstance(value, ClosedForm) and value.family not in CLOSED_FORMS:
            raise StorageError(f"It holds the unknown family {value.family!r}. {NEWER}")
        return value

    def _array(self, node: Node) -> np.ndarray:
        dtype = np.dtype(node["dtype"])
        if "variable" in node:
            array = self._fetch(node["variable"])
        elif dtype.kind == "O":
            array = np.fromiter(self(node["values"]), dtype)
        else:
            array = np.array(self(node["values"]), "i8" if dtype.kind in "Mm" else dtype)
        array = array.astype(dtype, copy=False).reshape(node["shape"])
        array.flags.writeable = not node["read_only"]
        return array

    def _index(self, node: Node) -> pd.Index:
        levels, names = self(node["levels"]), self(node["names"])
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], dtype=levels[0].dtype, name=names[0], tupleize_cols=False)

    def _table(self, node: Node) -> pd.DataFrame:
        index = self(node["index"])
        columns = {k: pd.Series(x, dtype=x.dtype) for k, x in enumerate(self(node["data"]))}
        table = pd.DataFrame(columns, index=range(len(index)), copy=True)
        table.index, table.columns = index, self(node["columns"])
        table.attrs = dict(self(node["attrs"]))
        return table

    def _dataset(self, node: Node) -> xr.Dataset:
        stacked, variables, coordinates = dict(self(node["stacked"])), {}, []
        for own in node["variables"]:
            if (name := self(own["name"])) not in stacked:
                values = self(own["data"])
                values = values if isinstance(values, np.ndarray) else pd.Index(values)
                variables[name] = self(own["dims"]), values, dict(self(own["attrs"]))
                coordinates += [name] * own["coordinate"]
        data = xr.Dataset(variables, attrs=dict(self(node["attrs"]))).set_coords(coordinates)
        return data.set_index(stacked) if stacked else data
