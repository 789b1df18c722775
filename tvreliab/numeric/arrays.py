"""The array type, and small row-wise helpers."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Floats, indices and flags all pass through the same helpers, so the dtype is left open.
Array = NDArray[Any]

# The most values in one array of a batch. That is 16 MB of floats: enough to hide Python's
# overhead, and little enough that a dozen temporaries fit in any memory.
BATCH_VALUES = 2**21
# A floor near the least float, which keeps a logarithm or a quotient finite and changes no other.
TINY = 1e-300

_VECDOT_SIZE = 600  # `vecdot` starts sooner than `einsum`, but is slower for each row
SHORT_AXIS = 8  # NumPy reduces an axis this short more slowly than a loop over its columns
_FLAGS_IN_A_KEY = 30  # this leaves 33 bits of a 64-bit integer for the number of a group


def dot(a: Array, b: Array) -> Array:
    """Scalar product along the last axis."""
    if a.size < _VECDOT_SIZE and b.size < _VECDOT_SIZE and a.shape[-1] == b.shape[-1]:
        return np.vecdot(a, b)
    return np.einsum("...i,...i->...", a, b)


def norm(a: Array) -> Array:
    """Length along the last axis."""
    return np.sqrt(dot(a, a))


def unit(a: Array) -> tuple[Array, Array]:
    """Directions and lengths along the last axis. A zero vector has the direction zero.

    Each vector is first divided by its largest entry, so that its squares cannot overflow.
    """
    largest = np.abs(a).max(axis=-1, keepdims=True, initial=0.0)
    scaled = a / np.where(largest > 0, largest, 1.0)
    length = norm(scaled)[..., None]
    return scaled / np.where(length > 0, length, 1.0), (length * largest)[..., 0]


def failing(margins: Array) -> Array:
    """Whether any margin along the last axis is not positive. NaN counts as failure."""
    if margins.shape[-1] > SHORT_AXIS:
        return np.asarray(~(margins > 0).all(axis=-1))
    safe = margins[..., 0] > 0
    for k in range(1, margins.shape[-1]):
        safe &= margins[..., k] > 0
    return ~safe


def ratio(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """`top / bottom`, and `otherwise` where `bottom` is zero."""
    return np.where(bottom != 0, top / np.where(bottom != 0, bottom, 1.0), otherwise)


def log_sum_exp(a: Array, axis: int = -1) -> Array:
    """log(sum(exp(a))), several times faster than SciPy's on the small arrays used here."""
    largest = a.max(axis=axis, keepdims=True)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    return np.log(np.exp(a - largest).sum(axis=axis)) + largest.squeeze(axis)


def running_sum(a: Array) -> Array:
    """(..., n + 1): entry k is the sum of the first k values along the last axis of `a`."""
    before_any = np.zeros((*a.shape[:-1], 1))
    return np.concatenate([before_any, np.cumsum(a, axis=-1)], axis=-1)


def subdivided(times: Array, parts: int) -> Array:
    """`times`, with each interval between them cut into equal `parts`."""
    fractional_indices = np.arange(parts * (len(times) - 1) + 1) / parts
    return np.interp(fractional_indices, np.arange(len(times)), times)


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices of at most `size` rows, and at least one, that cover `count` rows."""
    size = max(1, size)
    for start in range(0, count, size):
        yield slice(start, min(count, start + size))


def pick(weights: Array, rng: np.random.Generator) -> Array:
    """One random column index for each row of `weights` (N, K), in proportion to the row."""
    cumulative = np.cumsum(weights, axis=1)
    level = rng.random(len(cumulative))[:, None] * cumulative[:, -1:]
    return np.minimum((cumulative <= level).sum(axis=1), weights.shape[1] - 1)


def split(columns: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Cut (N, columns) into one array (N, *shape) for each of the `shapes`."""
    all_scalars = not any(shapes)
    if all_scalars:
        # Arithmetic is quicker on a column that is contiguous in memory.
        contiguous = columns.strides[0] == columns.itemsize
        return list(columns.T if contiguous else np.ascontiguousarray(columns.T))
    parts = []
    start = 0
    for shape in shapes:
        size = prod(shape)
        parts.append(columns[:, start : start + size].reshape(len(columns), *shape))
        start += size
    return parts


def join(parts: list[Array], shapes: list[tuple[int, ...]], out: Array) -> None:
    """The reverse of `split`, into `out`. A part that no input affects has no batch axes."""
    batch = out.shape[:-1]
    start = 0
    for part, shape in zip(parts, shapes, strict=True):
        if shape:
            size = prod(shape)
            batched = np.broadcast_to(part, (*batch, *shape))
            out[..., start : start + size] = batched.reshape(*batch, size)
            start += size
        else:
            out[..., start] = part
            start += 1


def distinct_rows(flags: Array) -> tuple[Array, Array]:
    """For (N, k) booleans: where each distinct row first is, and which of those each row is.

    The flags are packed into integers, which sort much faster than rows do.
    """
    group = np.zeros(len(flags), dtype=int)
    for start in range(0, max(flags.shape[1], 1), _FLAGS_IN_A_KEY):
        part = flags[:, start : start + _FLAGS_IN_A_KEY]
        keys = group * 2**_FLAGS_IN_A_KEY + part @ 2 ** np.arange(part.shape[1])
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return first, group
