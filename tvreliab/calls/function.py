"""A user's function as one of rows of numbers, with clear errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tvreliab.errors import ExternalError
from tvreliab.numeric.arrays import Array, join, split

Shapes = tuple[tuple[int, ...], ...]


@dataclass(eq=False)
class Function:
    """`names` are those of the inputs. `known` has earlier results, if they are to be kept."""

    call: Callable[..., Any]
    gradient: Callable[..., Any] | None
    vectorized: bool
    shape: tuple[int, ...]
    step: float | None
    names: tuple[str, ...]
    known: dict[Any, Array] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"known": None if self.known is None else {}}

    @cached_property
    def name(self) -> str:
        inner = getattr(self.call, "func", self.call)
        return str(getattr(inner, "__name__", type(inner).__name__))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def at(self, shapes: Shapes, row: Array) -> str:
        """The inputs with all their digits, so that the call can be repeated."""
        parts = [np.asarray(x[0]) for x in split(row[None], list(shapes))]
        texts = [
            repr(x.tolist()) if x.size <= 50 else f"{x.ravel()[:50].tolist()} ..." for x in parts
        ]
        return ", ".join(f"{n} = {text}" for n, text in zip(self.names, texts, strict=True))

    def _called(self, what: Callable[..., Any], shapes: Shapes, rows: Array) -> Any:
        columns = [np.array(x) for x in split(rows, list(shapes))]
        single = [x[0] if x.ndim > 1 else float(x[0]) for x in columns]
        try:
            return what(*(columns if self.vectorized else single))
        except Exception as error:
            if len(rows) > 1:  # halving finds the row that is to blame
                for half in np.array_split(rows, 2):
                    self._called(what, shapes, half)
            where = f"at {self.at(shapes, rows[0])}" if len(rows) == 1 else "on a batch of points"
            raise ExternalError(
                f"{'The gradient of ' * (what is not self.call)}{self.name} raised "
                f"{type(error).__name__} {where}: {error}",
                dict(zip(self.names, single, strict=True)),
            ) from error

    def _checked(
        self, value: Any, shape: tuple[int, ...], shapes: Shapes, rows: Array, what: str
    ) -> Array:
        wanted = (len(rows), *shape) if self.vectorized else shape
        try:
            array = np.asarray(value)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "fiu":
            cure = " Return a margin or a response, not a comparison." * (array.dtype == bool)
            fault = f"{value!r:.80} at {self.at(shapes, rows[0])}, and not real numbers.{cure}"
        elif array.squeeze().shape != tuple(n for n in wanted if n != 1):
            fault = f"the shape {array.shape}, and not {wanted}. " + (
                "With vectorized=True, the first axis runs over the points. " * self.vectorized
                + "For several results, give shape= to tv.external."
            )
        else:
            return array.astype(float).reshape(len(rows), *shape)
        raise ExternalError(f"{what} returned {fault}")

    def values(self, shapes: Shapes, rows: Array) -> Array:
        """(N, size). Unless the function is vectorized, N is one."""
        value = self._called(self.call, shapes, rows)
        return self._checked(value, self.shape, shapes, rows, self.name).reshape(len(rows), -1)

    def slopes(self, shapes: Shapes, rows: Array) -> Array:
        """(N, size * columns): the user's gradient, which has an entry for each input."""
        assert self.gradient is not None
        parts, what = self._called(self.gradient, shapes, rows), f"The gradient of {self.name}"
        if len(shapes) == 1 and not (isinstance(parts, tuple | list) and len(parts) == 1):
            parts = [parts]
        elif self.vectorized and isinstance(parts, np.ndarray) and parts.ndim == 2:
            if parts.shape[0] == parts.shape[1] > 1:  # a further row shows which axis is which
                return self.slopes(shapes, np.vstack([rows, rows[:1]]))[:-1]
            parts = parts if len(parts) == len(shapes) else parts.T
        if not hasattr(parts, "__len__") or len(parts) != len(shapes):
            raise ExternalError(
                f"{what} must return one derivative for each of its {len(shapes)} inputs, not "
                f"{parts!r:.80}."
            )
        out = np.empty((len(rows), self.size, rows.shape[1]))
        blocks = []
        for part, shape in zip(parts, shapes, strict=True):
            whole = (*self.shape, *shape)
            if self.vectorized and np.shape(part) == whole:  # the same for every point
                part = np.broadcast_to(part, (len(rows), *whole))
            own = self._checked(part, whole, shapes, rows, what)
            blocks.append(own.reshape(len(rows), self.size, *shape))
        join(blocks, list(shapes), out)
        return out.reshape(len(rows), -1)
