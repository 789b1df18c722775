"""A function packed once for many tasks, and unpacked once by each worker."""

import hashlib
import io
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from tvreliab.errors import OptionError, ReliabilityError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.fast import keep_memory
from tvreliab.workers.threads import one_blas_thread

_KEPT = 4
_UNPACKED = threading.local()


def _strided(values: Array, strides: tuple[int, ...]) -> Array:
    reach = [(length - 1) * step for length, step in zip(values.shape, strides, strict=True)]
    memory = np.empty(sum(map(abs, reach)) + values.itemsize, dtype=np.uint8)
    offset = -sum(min(own, 0) for own in reach)
    view: Array = np.ndarray(values.shape, values.dtype, memory, offset, strides)
    view[...] = values
    return view


class _Pickler(cloudpickle.Pickler):
    """Keeps the strides of a view: they decide the order of its sums, and so their last digits."""

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) is np.ndarray and thing.dtype.kind in "fc" and not thing.flags.forc:
            return _strided, (thing.copy(), thing.strides)
        return super().reducer_override(thing)


@dataclass(frozen=True, repr=False)
class PackedFunction:
    """Each thread gets a copy of its own, so the function need not be thread-safe."""

    digest: bytes
    payload: bytes

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "PackedFunction":
        try:
            _Pickler(file := io.BytesIO()).dump(function)
        except Exception as error:
            raise OptionError(
                f"The model cannot be sent to the executor: {type(error).__name__}: {error}. Let "
                "your own functions open their files and connections themselves, or leave "
                "executor out."
            ) from error
        payload = file.getvalue()
        return cls(hashlib.sha256(payload).digest(), payload)

    def __call__(self, *arguments: Any) -> Any:
        kept = _UNPACKED.__dict__.setdefault("functions", {})
        if self.digest not in kept:
            kept[self.digest] = cloudpickle.loads(self.payload)
            for digest in list(kept)[:-_KEPT]:
                del kept[digest]
        return kept[self.digest](*arguments)


def attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """(value, error). An error comes back as a value, to tell it from the loss of a worker."""
    keep_memory()
    try:
        with np.errstate(all="ignore"), one_blas_thread():
            return function(*arguments), None
    except ReliabilityError as error:
        return None, error
    except Exception as error:
        return None, OptionError(
            f"A worker could not run the model: {type(error).__name__}: {error}. The workers need "
            "the same packages, in the same versions, as this process."
        )
