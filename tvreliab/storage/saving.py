"""`save_result` and `load_result`."""

import json
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from tvreliab import __version__
from tvreliab.decisions.targets import Target
from tvreliab.errors import OptionError, StorageError
from tvreliab.lifecycle.lifetime import Peak
from tvreliab.results.annual import Year
from tvreliab.results.design_point import DesignPoint
from tvreliab.results.display import Result
from tvreliab.storage import atomic, netcdf, presentation, seal
from tvreliab.storage.atomic import Obstacle
from tvreliab.storage.decoding import Decoder
from tvreliab.storage.encoding import Encoder
from tvreliab.storage.schema import RECORDS, TYPE_NAMES

Storable: TypeAlias = Result | DesignPoint | Year | Peak | Target | xr.Dataset | pd.DataFrame
FileName: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]

_MESSAGES = {
    Obstacle.IS_FOLDER: "It is a folder. Give the name of a file.",
    Obstacle.IS_SPECIAL_FILE: "It is not a regular file.",
    Obstacle.NO_FOLDER: "There is no folder {folder!r}. Create it first.",
    Obstacle.READ_ONLY: "There is no permission to overwrite it.",
}


def save_result(result: Storable, path: FileName) -> None:
    """Write a result as a NetCDF file, which `tv.load_result`, xarray and ArviZ open.

    `result.save(path)` does the same. The file holds every figure exactly, and the warnings with
    their codes. It does not hold the model.

    Parameters
    ----------
    result
        The result of any analysis, a `tv.target`, an xarray Dataset or a pandas DataFrame.
    path
        The file, by custom with the extension ".nc". Its folder must exist. An existing file is
        replaced only by a complete new one, which keeps its permissions.

    Raises
    ------
    StorageError
        If the file cannot be written, would be larger than 1 GiB, or would have to hold a label or
        an attribute that is not made of numbers, text or dates.

    Examples
    --------
    The margin has the mean 3 and the standard deviation 1, so beta is 3.

    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("margin", mean=3, std=1))
    >>> tv.save_result(tv.form(model), "beam.nc")
    >>> import xarray as xr
    >>> print(f"{xr.load_dataset('beam.nc').attrs['beta']:.3f}")
    3.000
    """
    type_name = _type_name_of(result)
    name = _file_name(path)
    with _naming_the_file("save", name):
        file = atomic.real_path(name)
        obstacle = atomic.obstacle_to_writing(name)
        if obstacle is not None:
            raise StorageError(_MESSAGES[obstacle].format(folder=str(file.parent)))
        content = _to_netcdf(result, type_name)
        last_line = seal.seal_for(content)
        seal.check_size(len(content) + len(last_line))
        atomic.write(file, content, last_line)


def load_result(path: FileName) -> Any:
    """Read what `result.save(path)` or `tv.save_result` wrote, in this release or an earlier one.

    Loading needs no model, and runs no code from the file.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    A result, a Dataset or a DataFrame, of the type that was saved. A result's warnings are in its
    `warnings` and `diagnostics`, and are not raised again. Those from a file that was saved before
    warnings had codes have the code "unclassified".

    Raises
    ------
    StorageError
        If the file cannot be read, is damaged, was changed by another program, or is from a newer
        release.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     g = tv.limit_state("g", tv.Normal("margin", mean=3, std=1))
    >>> result = tv.form(model)
    >>> result.save("beam.nc")
    >>> loaded = tv.load_result("beam.nc")
    >>> print(f"{loaded.beta:.3f}", loaded.pf == result.pf)
    3.000 True
    """
    name = _file_name(path)
    with _naming_the_file("load", name):
        content = _read_bytes(name)
        seal.check_seal(content)
        return _from_netcdf(content)


def _type_name_of(result: object) -> str:
    """What the format calls `result`, if it can be the content of a file."""
    if isinstance(result, xr.Dataset):
        return "dataset"
    if isinstance(result, pd.DataFrame):
        return "table"
    type_name = TYPE_NAMES.get(type(result))
    if type_name is None or RECORDS[type_name].is_part:
        raise OptionError(
            "save_result(result, path) takes a result of tvreliab, an xarray Dataset or a pandas "
            f"DataFrame, not {type(result).__name__}."
        )
    return type_name


def _file_name(path: object) -> str:
    name = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not name or "\0" in name:
        raise OptionError(f"path must be the name of a file, not {path!r:.80}.")
    return os.path.expanduser(name)


@contextmanager
def _naming_the_file(action: str, name: str) -> Iterator[None]:
    """Start each error with what was tried, so that the code inside need not know the path."""
    try:
        yield
    except StorageError as error:
        raise StorageError(f"Cannot {action} {name!r}. {error}") from error.__cause__
    except OSError as error:
        raise StorageError(f"Cannot {action} {name!r}. {error.strerror or error}.") from error


def _read_bytes(name: str) -> bytes:
    status = os.stat(name)
    if stat.S_ISDIR(status.st_mode):
        raise StorageError(_MESSAGES[Obstacle.IS_FOLDER])
    if not stat.S_ISREG(status.st_mode):  # opening a pipe could wait for ever
        raise StorageError(_MESSAGES[Obstacle.IS_SPECIAL_FILE])
    seal.check_size(status.st_size)
    with open(name, "rb") as file:
        return file.read()


def _to_netcdf(result: Storable, type_name: str) -> bytes:
    # The presentation comes first, so that the manifest can point to its arrays and copy none.
    writer = netcdf.Writer(presentation.root_of(result))
    for group_name, data in presentation.further_groups_of(result):
        writer.add_group(group_name, data)
    manifest = json.dumps(Encoder(writer.store_array).encode(result), allow_nan=False)
    global_attrs = {
        seal.FORMAT_ATTRIBUTE: seal.FORMAT_VERSION,
        "tvreliab_type": type_name,
        "tvreliab_version": __version__,
    }
    return writer.to_bytes(manifest, global_attrs)


def _from_netcdf(content: bytes) -> object:
    try:
        with netcdf.opened(content) as reader:
            return Decoder(reader.fetch_array).decode(json.loads(reader.manifest()))
    # The seal is right, so these mean that the file was written wrongly, and was not damaged later.
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise StorageError(f"Its content does not follow the format: {error!r}.") from error
