"""Remember the `pm.Data` behind a result, so that it is never shown beside other values."""

from weakref import WeakKeyDictionary
from zlib import crc32

import numpy as np
from pytensor.compile import SharedVariable

from tvreliab.errors import OptionError
from tvreliab.hints import Model

# For each living result, a checksum of each pm.Data by name. It is kept beside the result and not
# in it, so that it is no part of a stored file.
_CHECKSUMS: WeakKeyDictionary[object, dict[str, int]] = WeakKeyDictionary()


def _checksums(model: Model) -> dict[str, int]:
    return {
        str(data.name): crc32(np.asarray(data.get_value(borrow=True)).tobytes())
        for data in model.data_vars
        if isinstance(data, SharedVariable)
    }


def note(result: object, model: Model) -> None:
    """Record that `result` was computed with the model's present data."""
    _CHECKSUMS[result] = _checksums(model)


def refuse_stale(result: object, model: Model) -> None:
    """Refuse a result whose data have changed since. One that was loaded cannot be checked."""
    present = _checksums(model)
    for name, recorded in _CHECKSUMS.get(result, {}).items():
        if name in present and present[name] != recorded:
            raise OptionError(
                f"The pm.Data {name!r} has changed since this result was computed. Set it back, "
                "or repeat the analysis."
            )
