"""The NetCDF container: datasets for other programs, and the arrays and manifest for tvreliab."""

import hashlib
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from tvreliab.storage.files import check_size

OWN, MANIFEST = "tvreliab", "manifest"
# Attributes that belong to HDF5, or by which a reader would change the values.
_RESERVED = re.compile(
    r"_.*|CLASS|NAME|(DIMENSION|REFERENCE)_(LIST|LABELS)|scale_factor|add_offset|missing_value"
    r"|coordinates|dtype|calendar|bounds"
)


def _text(value: Any) -> str:
    return str(value).replace("\0", " ").encode(errors="replace").decode()


def _legal(name: Hashable) -> str:
    text = unicodedata.normalize("NFC", str(name))
    text = "".join(c if c.isprintable() and c != "/" else "_" for c in text)
    text = text.encode()[:200].decode(errors="ignore").strip().replace("_nc4_", "_nc4-")
    return text if re.match(r"\w|[^\0-\x7f]", text) else f"_{text}"


def _unique(name: Hashable, taken: set[str]) -> str:
    legal = own = _legal(name)
    count = 1
    while own in taken:
        count += 1
        own = f"{legal}_{count}"
    taken.add(own)
    return own


def is_numeric(array: np.ndarray) -> bool:
    """Whether NetCDF holds these values exactly."""
    return array.dtype.kind in "biu" or array.dtype.name in ("float32", "float64")


def _key(array: np.ndarray) -> tuple[str, bytes]:
    return array.dtype.str, hashlib.sha256(np.ascontiguousarray(array).ravel().data).digest()


def _annotate(owner: Any, attrs: Mapping[Any, Any]) -> None:
    for name, value in attrs.items():
        if value is None or _RESERVED.fullmatch(own := _legal(name)):
            continue
        if own == "units" and (not isinstance(value, str) or "since" in value):
            continue
        items = value if isinstance(value, list | tuple) else [value]
        if all(isinstance(x, int | float | np.number | np.ndarray) for x in items):
            with_numbers = len({np.shape(x) for x in items}) == 1
            array = np.asarray(value if with_numbers else None)
            if is_numeric(array) and array.ndim <= 1 and 0 < array.size <= 1000:
                owner.attrs[own] = array.astype("i1") if array.dtype == bool else array
                continue
        owner.attrs[own] = _text(value)


class Writer:
    """Fills an open `h5netcdf.File`. The root is to be shown first, if at all."""

    def __init__(self, file: Any) -> None:
        self._file, self._own = file, file.create_group(OWN)
        self._root = {OWN, MANIFEST}
        self._paths: dict[tuple[str, bytes], str] = {}
        self._size = 0

    def _variable(self, group: Any, name: str, dims: Iterable[str], array: np.ndarray) -> Any:
        import h5py

        self._size += array.nbytes
        check_size(self._size)
        attrs = {}
        if is_numeric(array):
            self._paths.setdefault(_key(array), f"{group.name.rstrip('/')}/{name}")
            if array.dtype == bool:
                array, attrs = array.astype("i1"), {"dtype": "bool"}
            array = array.astype(array.dtype.newbyteorder("="), copy=False)
        elif array.dtype.kind == "M" and not np.isnat(array).any():
            array, attrs = (
                array.astype("M8[us]").view("i8"),
                {"units": "microseconds since 1970-1-1"},
            )
        else:
            texts = np.array([_text(x) for x in array.flat], dtype=h5py.string_dtype())
            array = texts.reshape(array.shape)
        variable = group.create_variable(name, tuple(dims), array.dtype)
        if array.size:
            variable[...] = array
        variable.attrs.update(attrs)
        return variable

    def show(self, data: xr.Dataset, name: str | None = None) -> None:
        """Write `data` as a group, or as the root, as nearly as NetCDF allows.

        No group reuses a name of the root, because xarray would align the two.
        """
        group = self._file if name is None else self._file.create_group(_unique(name, self._root))
        taken = self._root if name is None else self._root - set(self._file.groups) | {OWN}
        # Names that need no change have the first choice.
        order = sorted({**data.sizes, **data.variables}, key=lambda x: _legal(x) != x)
        names = {x: _unique(x, taken) for x in order}
        dims = {dim: names[dim] for dim in data.sizes}
        for dim, size in data.sizes.items():
            group.dimensions[dims[dim]] = size
        for key, source in data.variables.items():
            if key in dims and source.dims != (key,):
                names[key] = _unique(key, taken)
            values = np.asarray(source.data)
            variable = self._variable(group, names[key], [dims[x] for x in source.dims], values)
            _annotate(variable, source.attrs | ({} if names[key] == key else {"long_name": key}))
        _annotate(group, data.attrs)
        if others := [names[x] for x in data.coords if x not in dims and " " not in names[x]]:
            group.attrs["coordinates"] = " ".join(others)

    def keep(self, array: np.ndarray) -> str:
        """The path of a variable with these numbers: one that is shown already, or a new one."""
        if (key := _key(array)) not in self._paths:
            name, dim = (_unique(f"{x}_{len(self._paths)}", self._root) for x in ("array", "size"))
            self._own.dimensions[dim] = array.size
            self._variable(self._own, name, [dim], array.ravel())
        return self._paths[key]

    def finish(self, manifest: str, attrs: Mapping[str, Any]) -> None:
        self._variable(self._own, MANIFEST, (), np.array(manifest, dtype=object))
        _annotate(self._file, attrs)


class Reader:
    """Takes from an open `h5py.File`."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def manifest(self) -> bytes:
        return bytes(self._file[OWN][MANIFEST][()])

    def fetch(self, path: str) -> np.ndarray:
        variable = self._file[path]
        check_size(variable.nbytes)
        return np.asarray(variable[()])
