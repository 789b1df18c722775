"""The NetCDF container: datasets for other programs, and the arrays and manifest for tvreliab.

xarray writes it, once `netcdf_rules` has changed what NetCDF cannot hold. h5py reads it, because
loading needs the stored bits, and none of xarray's decoding of them.
"""

import hashlib
import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import H5NetCDFStore

from tvreliab.storage.netcdf_rules import (
    claim_name,
    is_numeric,
    legal_attributes,
    legal_dataset,
    legal_variable,
)
from tvreliab.storage.seal import check_size

if TYPE_CHECKING:
    import h5py

_ROOT = "/"
_PRIVATE_GROUP = "tvreliab"
_MANIFEST = "manifest"


class _Fingerprint(NamedTuple):
    """Equal for arrays that hold the same numbers in the same order, whatever their shapes."""

    dtype: str
    digest: bytes


def _fingerprint(array: NDArray[Any]) -> _Fingerprint:
    flat = np.ascontiguousarray(array).ravel()
    return _Fingerprint(array.dtype.str, hashlib.sha256(flat.data).digest())


class Writer:
    """Collects the groups of a file, and then gives its bytes.

    No group reuses a name of the root, because `xarray.open_datatree` would try to align the two.
    """

    def __init__(self, root: xr.Dataset) -> None:
        self._root_names = {_PRIVATE_GROUP, _MANIFEST}
        self._group_names: set[str] = set()
        self._groups: dict[str, xr.Dataset] = {}
        self._private_variables: dict[str, xr.Variable] = {}
        self._path_of: dict[_Fingerprint, str] = {}
        self._size = 0
        self._add(_ROOT, root, self._root_names)

    def add_group(self, wanted_name: str, data: xr.Dataset) -> None:
        name = claim_name(wanted_name, self._root_names)
        self._group_names.add(name)
        self._add(f"/{name}", data, self._root_names - self._group_names)

    def store_array(self, array: NDArray[Any]) -> str:
        """The path of a variable with these numbers: one that a group has already, or a new one."""
        fingerprint = _fingerprint(array)
        if fingerprint not in self._path_of:
            self._count_bytes(array.nbytes)
            number = len(self._path_of)
            name = claim_name(f"array_{number}", self._root_names)
            dim = claim_name(f"size_{number}", self._root_names)
            self._private_variables[name] = legal_variable([dim], array.ravel(), {})
            self._path_of[fingerprint] = f"/{_PRIVATE_GROUP}/{name}"
        return self._path_of[fingerprint]

    def to_bytes(self, manifest: str, global_attrs: Mapping[str, object]) -> bytes:
        """The file without its seal. `global_attrs` replace any of the same name in the root."""
        import h5netcdf  # it loads the HDF5 library, which an analysis does not need

        manifest_variable = legal_variable([], np.array(manifest, dtype=object), {})
        groups = self._groups | {
            _ROOT: self._groups[_ROOT].assign_attrs(legal_attributes(global_attrs)),
            f"/{_PRIVATE_GROUP}": xr.Dataset(
                self._private_variables | {_MANIFEST: manifest_variable}
            ),
        }
        buffer = io.BytesIO()
        # `Dataset.to_netcdf` would be shorter, but xarray 2024.10 writes only NetCDF-3 to memory.
        with h5netcdf.File(buffer, "w") as file:
            for path, data in groups.items():
                data.dump_to_store(H5NetCDFStore(file, group=path, mode="w"))
        return buffer.getvalue()

    def _add(self, path: str, data: xr.Dataset, taken_names: set[str]) -> None:
        group = legal_dataset(data, taken_names)
        self._groups[path] = group
        for name, variable in group.variables.items():
            values = variable.values
            self._count_bytes(values.nbytes)
            if is_numeric(values):
                self._path_of.setdefault(_fingerprint(values), f"{path.rstrip('/')}/{name}")

    def _count_bytes(self, size: int) -> None:
        """Refuse a result that is too large before the file takes as much memory again."""
        self._size += size
        check_size(self._size)


class Reader:
    """The manifest and the arrays of an open file."""

    def __init__(self, file: "h5py.File") -> None:
        self._file = file

    def manifest(self) -> bytes:
        return bytes(self._file[_PRIVATE_GROUP][_MANIFEST][()])

    def fetch_array(self, path: str) -> NDArray[Any]:
        variable = self._file[path]
        check_size(variable.nbytes)
        return np.asarray(variable[()])


@contextmanager
def opened(content: bytes) -> Iterator[Reader]:
    import h5py  # it loads the HDF5 library, which an analysis does not need

    with h5py.File(io.BytesIO(content), "r") as file:
        yield Reader(file)
