"""A function packed once for many tasks, and unpacked once by each worker."""

import hashlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from tvreliab.errors import OptionError, ReliabilityError
from tvreliab.numeric.fast import keep_memory
from tvreliab.workers.threads import one_blas_thread

_KEPT = 4
_UNPACKED = threading.local()


@dataclass(frozen=True, repr=False)
class Parcel:
    """Each thread gets a copy of its own, so the function need not be thread-safe."""

    digest: bytes
    payload: bytes

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Parcel":
        try:
            payload = cloudpickle.dumps(function)
        except Exception as error:
            raise OptionError(
                f"The model cannot be sent to the executor: {type(error).__name__}: {error}. Let "
                "your own functions open their files and connections themselves, or leave "
                "executor out."
            ) from error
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
