"""A user's function as one of rows of numbers, with clear errors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from tvreliab.errors import ExternalError
from tvreliab.numeric.arrays import Array, join, split
from tvreliab.workers.packing import PackedFunction
from tvreliab.workers.witness import Suspect, witnessed

Shapes = tuple[tuple[int, ...], ...]


def _columns(shapes: Shapes, rows: Array) -> list[Any]:
    """A copy of each input, with the points along its first axis."""
    return [np.array(x) for x in split(rows, list(shapes))]


def _point(shapes: Shapes, rows: Array) -> list[Any]:
    """The inputs of the first row: a float for a scalar, and an array for any other."""
    return [x[0] if x.ndim > 1 else float(x[0]) for x in _columns(shapes, rows[:1])]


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

    def _error(
        self, what: Callable[..., Any], shapes: Shapes, rows: Array, event: str, detail: str
    ) -> ExternalError:
        """Its inputs are those of the one point, or arrays over a batch of points."""
        who = self.name if what is self.call else f"The gradient of {self.name}"
        if len(rows) == 1:
            where, inputs = f"at {self.at(shapes, rows[0])}", _point(shapes, rows)
        else:
            where, inputs = "on a batch of points", _columns(shapes, rows)
        named = dict(zip(self.names, inputs, strict=True))
        return ExternalError(f"{who} {event} {where}: {detail}", named)

    def _one_by_one(self, what: Callable[..., Any], shapes: Shapes, rows: Array) -> None:
        for row in rows:
            self._called(what, shapes, row[None])

    def _suspect(self, what: Callable[..., Any], shapes: Shapes, rows: Array) -> Suspect:
        detail = (
            "it stopped or crashed, as on a Fortran STOP or a segmentation fault. Let it return "
            "for these inputs. If they mean collapse, return a value that fails the limit state."
        )
        error = self._error(what, shapes, rows, "ended its worker's process", detail)
        return Suspect(error, PackedFunction.of(partial(self._one_by_one, what)), (shapes, rows))

    def _called(self, what: Callable[..., Any], shapes: Shapes, rows: Array) -> Any:
        inputs = _columns(shapes, rows) if self.vectorized else _point(shapes, rows)
        try:
            with witnessed(partial(self._suspect, what, shapes, rows)):
                return what(*inputs)
        except (Exception, SystemExit) as error:  # a pool would raise SystemExit in the user's code
            if len(rows) > 1:  # halving finds the row that is to blame
                for half in np.array_split(rows, 2):
                    self._called(what, shapes, half)
            event = f"raised {type(error).__name__}"
            raise self._error(what, shapes, rows, event, str(error)) from error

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
