"""Send a function to the workers, and bring back its value or its error.

A function is pickled once for all its tasks, and unpickled once by each worker. cloudpickle is
used because users' functions are often lambdas, or are defined in a notebook.
"""

import hashlib
import io
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import cloudpickle
import numpy as np

from tvreliab.errors import OptionError, ReliabilityError
from tvreliab.numeric.arrays import Array
from tvreliab.numeric.fast import keep_memory
from tvreliab.workers.threads import one_blas_thread

Value = TypeVar("Value")

# Unpacked functions that a thread keeps. An analysis alternates between a few, while a worker that
# serves many analyses must not hoard their models.
_KEPT_FUNCTIONS = 4


class _Unpacked(threading.local):
    """The functions that this thread has unpacked, by their digests, from the oldest on."""

    def __init__(self) -> None:
        self.functions: dict[bytes, Callable[..., Any]] = {}


_UNPACKED = _Unpacked()


def _with_strides(values: Array, strides: tuple[int, ...]) -> Array:
    """A copy of `values` that is laid out in memory with these `strides`, which may be negative."""
    spans = [(length - 1) * stride for length, stride in zip(values.shape, strides, strict=True)]
    memory = np.empty(sum(abs(span) for span in spans) + values.itemsize, dtype=np.uint8)
    first_element = -sum(span for span in spans if span < 0)
    view: Array = np.ndarray(values.shape, values.dtype, memory, first_element, strides)
    view[...] = values
    return view


class _StridePickler(cloudpickle.Pickler):
    """It keeps the strides of a view of floats, which pickle would make contiguous.

    The strides decide the order in which NumPy sums, and so the last digits of a result.
    """

    def reducer_override(self, obj: object) -> Any:  # `pickle` gives its result no name
        if type(obj) is np.ndarray and obj.dtype.kind in "fc":
            contiguous = obj.flags.c_contiguous or obj.flags.f_contiguous
            if not contiguous:
                return _with_strides, (obj.copy(), obj.strides)
        return super().reducer_override(obj)


@dataclass(frozen=True, repr=False)
class PackedFunction(Generic[Value]):
    """A pickled function, which can be called as the function itself would be.

    Each thread unpacks a copy of its own, so the function need not be thread-safe.
    """

    digest: bytes
    payload: bytes

    @classmethod
    def of(cls, function: Callable[..., Value]) -> "PackedFunction[Value]":
        file = io.BytesIO()
        try:
            _StridePickler(file).dump(function)
        except Exception as error:
            raise OptionError(
                f"The model cannot be sent to the executor: {type(error).__name__}: {error}. Let "
                "your own functions open their files and connections themselves, or leave "
                "executor out."
            ) from error
        payload = file.getvalue()
        return cls(hashlib.sha256(payload).digest(), payload)

    def __call__(self, *arguments: object) -> Value:
        functions = _UNPACKED.functions
        if self.digest not in functions:
            functions[self.digest] = cloudpickle.loads(self.payload)
            for old_digest in list(functions)[:-_KEPT_FUNCTIONS]:
                del functions[old_digest]
        return functions[self.digest](*arguments)


@dataclass(frozen=True)
class Returned(Generic[Value]):
    """The outcome of a task that returned."""

    value: Value


# A task's error is an outcome too. Whatever a future raises then means that its worker was lost.
Outcome: TypeAlias = Returned[Value] | ReliabilityError


def run_task(function: Callable[..., Value], arguments: tuple[object, ...]) -> Outcome[Value]:
    """Run one task on a worker, under the same numerical settings as in the user's process."""
    keep_memory()
    try:
        with np.errstate(all="ignore"), one_blas_thread():
            return Returned(function(*arguments))
    except ReliabilityError as error:
        return error
    except Exception as error:
        return OptionError(
            f"A worker could not run the model: {type(error).__name__}: {error}. The workers need "
            "the same packages, in the same versions, as this process."
        )
