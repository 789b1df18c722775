"""The array type, and small row-wise helpers."""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def dot(a: Array, b: Array) -> Array:
    """Scalar product along the last axis."""
    if a.size < 600 and b.size < 600 and a.shape[-1] == b.shape[-1]:
        return np.vecdot(a, b)  # quicker to start, but slower for each row
    return np.einsum("...i,...i->...", a, b)


def norm(a: Array) -> Array:
    """Length along the last axis."""
    return np.sqrt(dot(a, a))


def unit(a: Array) -> tuple[Array, Array]:
    """Directions and lengths along the last axis, for any scale of `a`. Zero stays zero."""
    largest = np.abs(a).max(axis=-1, keepdims=True, initial=0.0)
    scaled = a / np.where(largest > 0, largest, 1.0)
    length = norm(scaled)[..., None]
    return scaled / np.where(length > 0, length, 1.0), (length * largest)[..., 0]


def failing(margins: Array) -> Array:
    """Whether any along the last axis is not positive. NumPy is slow to reduce a short axis."""
    if margins.shape[-1] > 8:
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
    top = a.max(axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    return np.log(np.exp(a - top).sum(axis=axis)) + top.squeeze(axis)


def subdivided(times: Array, parts: int) -> Array:
    """`times`, with each interval between them cut into equal `parts`."""
    return np.interp(np.arange(parts * (len(times) - 1) + 1) / parts, np.arange(len(times)), times)


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices of at most `size` rows that cover `count` rows."""
    size = max(1, size)
    for start in range(0, count, size):
        yield slice(start, min(count, start + size))


def pick(weights: Array, rng: np.random.Generator) -> Array:
    """One column index for each row of `weights` (N, K), in proportion to the row."""
    total = np.cumsum(weights, axis=1)
    level = rng.random(len(total))[:, None] * total[:, -1:]
    return np.minimum((total <= level).sum(axis=1), weights.shape[1] - 1)


def split(columns: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """Cut (N, columns) into one array for each shape."""
    if not any(shapes):
        return list(columns.T if columns.strides[0] == 8 else np.ascontiguousarray(columns.T))
    parts, start = [], 0
    for shape in shapes:
        size = prod(shape)
        parts.append(columns[:, start : start + size].reshape(len(columns), *shape))
        start += size
    return parts


def join(parts: list[Array], shapes: list[tuple[int, ...]], out: Array) -> None:
    """The reverse of `split`, into `out`. A part that no input affects has no batch axes."""
    start, batch = 0, out.shape[:-1]
    for part, shape in zip(parts, shapes, strict=True):
        if shape:
            size = prod(shape)
            whole = np.broadcast_to(part, (*batch, *shape))
            out[..., start : start + size] = whole.reshape(*batch, size)
            start += size
        else:
            out[..., start] = part
            start += 1


def distinct_rows(flags: Array) -> tuple[Array, Array]:
    """For (N, k) booleans: where each distinct row first is, and which of those each row is."""
    group = np.zeros(len(flags), dtype=int)
    for start in range(0, max(flags.shape[1], 1), 30):
        part = flags[:, start : start + 30]
        _, first, group = np.unique(
            group * 2**30 + part @ 2 ** np.arange(part.shape[1]), True, True
        )
    return first, group
