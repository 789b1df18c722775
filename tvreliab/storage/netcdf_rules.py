"""A Dataset as near to the given one as xarray can write to NetCDF and read again unchanged.

Names, labels and attributes come from the user's model, and can be anything. Saving a result must
not fail on them, nor show other numbers. This is what xarray 2026.9 with h5netcdf 1.9 does if they
are left as they are:

    given                                          xarray
    the names "a/b", "." or 2                      raises on writing
    a name with "_nc4_non_coord_" or a null        reads another name
    an attribute None, True, {} or 2**64 + 1       raises on writing (a seed can be that large)
    an attribute called NAME or CLASS              raises on writing
    scale_factor=2 or missing_value=1              reads [1, 2] as [2, 4] or [nan, 2]
    units="years since repair"                     writes a file that it cannot open
    labels ["a", 1], periods, categories, zones    raises on writing
    dates at the ends of datetime64[ns]            raises on writing
    a MultiIndex                                   raises on writing
    an `encoding` left from a packed file          writes 1.234 as 1.2

Nothing is lost by the changes here, because loading takes the originals from the manifest.
"""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

# Attributes that belong to HDF5, or by which a reader would change the values.
_RESERVED_ATTRIBUTE = re.compile(
    r"_.*|CLASS|NAME|(DIMENSION|REFERENCE)_(LIST|LABELS)|scale_factor|add_offset|missing_value"
    r"|coordinates|dtype|calendar|bounds"
)
_LEGAL_FIRST_CHARACTER = re.compile(r"\w|[^\0-\x7f]")
_MAX_NAME_BYTES = 200  # NetCDF allows 256, and a name may get a prefix and a number
_MAX_NUMBERS_IN_ATTRIBUTE = 1000  # well within the 64 kB of HDF5's compact attributes


def is_numeric(array: NDArray[Any]) -> bool:
    """Whether NetCDF holds these values exactly."""
    return array.dtype.kind in "biu" or array.dtype.name in ("float32", "float64")


def claim_name(wanted: Hashable, taken: set[str]) -> str:
    """A legal name like `wanted` that is not `taken`. It is added to those."""
    legal = _legal_name(wanted)
    name = legal
    count = 1
    while name in taken:
        count += 1
        name = f"{legal}_{count}"
    taken.add(name)
    return name


def legal_dataset(data: xr.Dataset, taken: set[str]) -> xr.Dataset:
    """`data` under names that are claimed from `taken`. Arrays of numbers are not copied.

    A variable whose name had to change has the original as its `long_name`.
    """
    originals = list(dict.fromkeys([*data.sizes, *data.variables]))
    # Names that need no change have the first choice.
    originals.sort(key=lambda original: _legal_name(original) != original)
    name_of = {original: claim_name(original, taken) for original in originals}

    variables = {}
    coordinates = []
    for original, variable in data.variables.items():
        name = name_of[original]
        # In NetCDF, a variable with the name of a dimension holds the labels of that dimension.
        if original in data.sizes and variable.dims != (original,):
            name = claim_name(original, taken)
        attrs = variable.attrs if name == original else variable.attrs | {"long_name": original}
        dims = [name_of[dim] for dim in variable.dims]
        variables[name] = legal_variable(dims, np.asarray(variable.data), attrs)
        # NetCDF lists the further coordinates with spaces between their names.
        if original in data.coords and " " not in name:
            coordinates.append(name)
    return xr.Dataset(variables, attrs=legal_attributes(data.attrs)).set_coords(coordinates)


def legal_variable(
    dims: list[str], values: NDArray[Any], attrs: Mapping[Any, object]
) -> xr.Variable:
    """Numbers stay as they are, dates become counts of microseconds, and the rest becomes text."""
    legal_attrs = legal_attributes(attrs)
    encoding: dict[str, object] = {"_FillValue": None}  # NaN is a value here, and marks no gap
    if values.dtype.kind == "M" and not np.isnat(values).any():
        values = values.astype("datetime64[us]").view(np.int64)
        legal_attrs["units"] = "microseconds since 1970-1-1"
    elif not is_numeric(values):
        texts = [_legal_text(value) for value in values.flat]
        # xarray would take an empty array of objects for floats.
        values = np.array(texts, dtype=object if texts else str).reshape(values.shape)
        encoding["dtype"] = str  # xarray 2024.10 cannot infer it under pandas 3
    return xr.Variable(dims, values, legal_attrs, encoding)


def legal_attributes(attrs: Mapping[Any, object]) -> dict[str, object]:
    """Each attribute as numbers or as text, without those that are None or would mislead."""
    legal: dict[str, object] = {}
    for original, value in attrs.items():
        name = _legal_name(original)
        if value is None or _RESERVED_ATTRIBUTE.fullmatch(name):
            continue
        # Readers take units with "since" for dates.
        if name == "units" and (not isinstance(value, str) or "since" in value):
            continue
        numbers = _as_numbers(value)
        legal[name] = _legal_text(value) if numbers is None else numbers
    return legal


def _as_numbers(value: object) -> NDArray[Any] | None:
    """`value` as one number or a short row of them, if it is one."""
    items: Sequence[Any] = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, int | float | np.number | np.ndarray) for item in items):
        return None
    if len({np.shape(item) for item in items}) != 1:
        return None
    array = np.asarray(value)
    if not is_numeric(array) or array.ndim > 1 or not 0 < array.size <= _MAX_NUMBERS_IN_ATTRIBUTE:
        return None
    return array.astype(np.int8) if array.dtype == bool else array


def _legal_text(value: object) -> str:
    """HDF5 holds UTF-8 text that ends at the first null character."""
    return str(value).replace("\0", " ").encode(errors="replace").decode()


def _legal_name(original: Hashable) -> str:
    name = unicodedata.normalize("NFC", str(original))
    name = "".join(letter if letter.isprintable() and letter != "/" else "_" for letter in name)
    name = name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore").strip()
    name = name.replace("_nc4_", "_nc4-")  # NetCDF-4 marks names of its own with it
    return name if _LEGAL_FIRST_CHARACTER.match(name) else f"_{name}"
