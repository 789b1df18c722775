"""Remember the `pm.Data` behind a result, so that it is never shown beside other values."""

from typing import Any
from weakref import WeakKeyDictionary
from zlib import crc32

import numpy as np

from tvreliab.errors import OptionError

_BEHIND: WeakKeyDictionary[Any, dict[str, int]] = WeakKeyDictionary()


def _checksums(model: Any) -> dict[str, int]:
    shared = (own for own in model.data_vars if hasattr(own, "get_value"))
    return {own.name: crc32(np.asarray(own.get_value(borrow=True)).tobytes()) for own in shared}


def note(result: Any, model: Any) -> None:
    _BEHIND[result] = _checksums(model)


def refuse_stale(result: Any, model: Any) -> None:
    """A loaded result cannot be checked."""
    now = _checksums(model)
    for name, then in _BEHIND.get(result, {}).items():
        if now.get(name, then) != then:
            raise OptionError(
                f"The pm.Data {name!r} has changed since this result was computed. Set it back, "
                "or repeat the analysis."
            )
