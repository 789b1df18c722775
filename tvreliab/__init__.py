"""Time-variant structural reliability on PyMC and PyTensor.

The names in `__all__` are the public API; every submodule is private. They are imported on first
use, so that `tvreliab --help` does not wait for PyMC.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from tvreliab._public import *  # noqa: F403

__version__ = "0.1.0"


def _public_name(name: str) -> _typing.Any:
    if name == "__all__" or not name.startswith("_"):
        public = _importlib.import_module("tvreliab._public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module 'tvreliab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(_public_name("__all__"))


if not _typing.TYPE_CHECKING:  # a type checker would otherwise accept any misspelt name
    __getattr__ = _public_name
