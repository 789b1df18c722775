"""`save_result` and `load_result`."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
import xarray as xr

from tvreliab import __version__
from tvreliab.errors import OptionError, StorageError
from tvreliab.storage import files, views
from tvreliab.storage.decoding import Decoder
from tvreliab.storage.encoding import Encoder
from tvreliab.storage.netcdf import Reader, Writer
from tvreliab.storage.schema import NAMES, RECORDS


def _path(path: Any) -> str:
    name = os.fsdecode(path) if isinstance(path, str | bytes | os.PathLike) else ""
    if not name or "\0" in name:
        raise OptionError(f"path must be the name of a file, not {path!r:.80}.")
    return os.path.expanduser(name)


@contextmanager
def _reporting(action: str, path: str) -> Iterator[None]:
    try:
        yield
    except StorageError as error:
        raise StorageError(f"Cannot {action} {path!r}. {error}") from error.__cause__
    except OSError as error:
        raise StorageError(f"Cannot {action} {path!r}. {error.strerror or error}.") from error


def _content(result: Any) -> bytes:
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        writer = Writer(file)
        writer.show(views.root(result))
        for name, data in views.groups(result):
            writer.show(data, name)
        node = Encoder(writer.keep)(result)
        about = {"tvreliab_type": node["type"], "tvreliab_version": __version__}
        writer.finish(json.dumps(node, allow_nan=False), {files.MARK: files.VERSION} | about)
    return buffer.getvalue()


def _result(content: bytes) -> Any:
    import h5py

    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            reader = Reader(file)
            return Decoder(reader.fetch)(json.loads(reader.manifest()))
    except StorageError:
        raise
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise StorageError(f"Its content does not follow the format: {error!r}.") from error


def save_result(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result, an xarray Dataset or a pandas table as a NetCDF file, for `load_result`.

    `result.save(path)` does the same. An existing file is replaced only by a complete new one.
    """
    known = type(result) in NAMES and not RECORDS[NAMES[type(result)]].part
    if not known and not isinstance(result, xr.Dataset | pd.DataFrame):
        raise OptionError(
            "save_result(result, path) takes a result of tvreliab, an xarray Dataset or a pandas "
            f"DataFrame, not {type(result).__name__}."
        )
    name = _path(path)
    with _reporting("save", name):
        files.write(*files.destination(name), _content(result))


def load_result(path: str | os.PathLike[str]) -> Any:
    """What `result.save(path)` or `save_result` wrote, in this release or an earlier one.

    It raises `StorageError` for a file that is damaged, changed, or from a newer release.
    """
    name = _path(path)
    with _reporting("load", name):
        return _result(files.read(name))
