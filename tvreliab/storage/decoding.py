"""Values from the JSON of the manifest: the inverse of `encoding`.

A file can name only the types here and in `schema`, never code. Whatever this release does not
know is refused and never skipped, because it could change what the rest means.
"""

import datetime as dt
from collections.abc import Callable
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import StorageError
from tvreliab.lifecycle.recipes import ClosedForm
from tvreliab.lifecycle.transforms import CLOSED_FORMS
from tvreliab.results.draws import for_arviz
from tvreliab.results.mappings import ByName, Importance
from tvreliab.storage.schema import RECORDS, Node
from tvreliab.storage.seal import FROM_NEWER_RELEASE


class Decoder:
    """`fetch_array` gives the numbers of the variable at a path in the file."""

    def __init__(self, fetch_array: Callable[[str], NDArray[Any]]) -> None:
        self._fetch_array = fetch_array

    def decode(self, node: object) -> Any:
        """The value that `node` stands for. The file decides its type."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case type_name if type_name in RECORDS:
                return self._record(node)

            # Numbers
            case "integer":
                return int(node["hex"], base=16)
            case "float":
                return float(node["text"])
            case "scalar":
                return self.decode(node["array"])[()]
            case "array":
                return self._array(node)

            # Containers of Python and of tvreliab
            case "tuple":
                return tuple(self.decode(node["items"]))
            case "mapping":
                return self._dict(node["items"])
            case "named":
                return ByName(self._dict(node["items"]))
            case "importance":
                combinations = self.decode(node["combinations"])
                modes = self.decode(node["modes"])
                return Importance(self._dict(node["items"]), combinations, modes)

            # Labels
            case "missing":
                return pd.NaT if node["time"] else pd.NA
            case "date":
                return dt.date.fromisoformat(node["iso"])
            case "datetime":
                return _in_zone(dt.datetime.fromisoformat(node["iso"]), node["zone"])
            case "timestamp":
                return _in_zone(pd.Timestamp(str(node["iso"])), node["zone"])
            case "duration":
                return pd.Timedelta(node["iso"])
            case "period":
                return pd.Period(ordinal=node["ordinal"], freq=node["frequency"])

            # Containers of pandas, xarray and ArviZ
            case "column":
                return pd.Index(self.decode(node["values"]), dtype=node["dtype"]).array
            case "categories":
                labels = self.decode(node["labels"])
                codes = self.decode(node["codes"])
                return pd.Categorical.from_codes(codes, labels, node["ordered"])
            case "index":
                return self._index(node)
            case "table":
                return self._table(node)
            case "dataset":
                return self._dataset(node)
            case "groups":
                return for_arviz(self._dict(node["items"]))

            case type_name:
                raise _unknown("type", type_name)

    def _dict(self, pairs: object) -> dict[Any, Any]:
        return dict(self.decode(pairs))

    def _record(self, node: Node) -> object:
        """An instance of a class of the schema. A field that the file lacks takes its default."""
        record = RECORDS[node["type"]]
        attribute_of = record.fields
        unknown_fields = node["fields"].keys() - attribute_of.keys()
        if unknown_fields:
            raise StorageError(
                f"Its {node['type']} has the unknown field {min(unknown_fields)!r}. "
                f"{FROM_NEWER_RELEASE}"
            )
        fields = {attribute_of[name]: self.decode(item) for name, item in node["fields"].items()}
        if record.cls is Diagnostic and fields["code"] not in list(Code):
            raise _unknown("warning code", fields["code"])
        value = record.cls(**fields)
        if isinstance(value, ClosedForm) and value.family not in CLOSED_FORMS:
            raise _unknown("family", value.family)
        return value

    def _array(self, node: Node) -> NDArray[Any]:
        """From a variable of the file or from flat values, with the original's dtype and shape."""
        dtype = np.dtype(node["dtype"])
        if "variable" in node:
            array = self._fetch_array(node["variable"])
        elif dtype.kind == "O":
            # `np.array` would take labels that are tuples for a further axis.
            array = np.fromiter(self.decode(node["values"]), dtype)
        elif dtype.kind in "Mm":
            array = np.array(self.decode(node["values"]), np.int64)
        else:
            array = np.array(self.decode(node["values"]), dtype)
        array = array.astype(dtype, copy=False).reshape(node["shape"])
        array.flags.writeable = not node["read_only"]
        return array

    def _index(self, node: Node) -> pd.Index:
        levels = self.decode(node["levels"])
        names = self.decode(node["names"])
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], dtype=levels[0].dtype, name=names[0], tupleize_cols=False)

    def _table(self, node: Node) -> pd.DataFrame:
        """It is built by position and labelled afterwards, because labels may repeat."""
        index = self.decode(node["index"])
        columns = {
            position: pd.Series(values, dtype=values.dtype)
            for position, values in enumerate(self.decode(node["data"]))
        }
        table = pd.DataFrame(columns, index=range(len(index)), copy=True)
        table.index = index
        table.columns = self.decode(node["columns"])
        table.attrs = self._dict(node["attrs"])
        return table

    def _dataset(self, node: Node) -> xr.Dataset:
        levels_of = self._dict(node["stacked"])
        variables = {}
        coordinates = []
        for variable in node["variables"]:
            name = self.decode(variable["name"])
            if name in levels_of:
                continue  # a MultiIndex is made again from its levels
            values = self.decode(variable["data"])
            if not isinstance(values, np.ndarray):
                values = pd.Index(values)  # in which xarray keeps one of pandas' own dtypes
            variables[name] = self.decode(variable["dims"]), values, self._dict(variable["attrs"])
            if variable["coordinate"]:
                coordinates.append(name)
        data = xr.Dataset(variables, attrs=self._dict(node["attrs"])).set_coords(coordinates)
        return data.set_index(levels_of) if levels_of else data


def _unknown(noun: str, name: object) -> StorageError:
    return StorageError(f"It holds the unknown {noun} {name!r}. {FROM_NEWER_RELEASE}")


def _in_zone(moment: dt.datetime, zone: str | None) -> dt.datetime:
    return moment if zone is None else moment.astimezone(ZoneInfo(zone))
