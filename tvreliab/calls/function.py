"""Call a user's function on rows of numbers, and turn whatever goes wrong into a clear error.

The rest of the package sees `rows` (N, columns), with one point in each row and all the function's
inputs flattened side by side. `shapes` gives the shape of each input, and so cuts a row up again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tvreliab.errors import ExternalError
from tvreliab.numeric.arrays import Array, join, split
from tvreliab.workers.call_log import LoggedCall, logged
from tvreliab.workers.packing import PackedFunction

Shapes: TypeAlias = tuple[tuple[int, ...], ...]
UserCallable: TypeAlias = Callable[..., ArrayLike]

_SHOWN_ELEMENTS = 50  # of an array input in a message; the error's `inputs` has them all


class Results(NamedTuple):
    """A function's `values` and its flattened `jacobians`, each by the bytes of a row."""

    values: dict[bytes, Array]
    jacobians: dict[bytes, Array]

    @classmethod
    def empty(cls) -> "Results":
        return cls({}, {})


def _batch_inputs(shapes: Shapes, rows: Array) -> list[Array]:
    """Each input, with the points along its first axis. They are copies, which a user may alter."""
    return [np.array(x) for x in split(rows, list(shapes))]


def _point_inputs(shapes: Shapes, rows: Array) -> list[Array | float]:
    """The inputs of the first row: a float for a scalar, and an array for any other."""
    return [x[0] if x.ndim > 1 else float(x[0]) for x in _batch_inputs(shapes, rows[:1])]


@dataclass(eq=False)
class Function:
    """A user's function, with the options of `tv.external`.

    Attributes
    ----------
    call, gradient
        The function, and the one that gives its derivatives, if there is one.
    vectorized
        Whether both take many points at once. If not, they are given one row at a time.
    shape
        That of the result at one point.
    step
        That of the finite differences, if the user has set it.
    names
        Those of the inputs, for messages.
    kept_results
        What earlier analyses computed, by the shapes of the inputs; or None, if nothing is kept.
    """

    call: UserCallable
    gradient: UserCallable | None
    vectorized: bool
    shape: tuple[int, ...]
    step: float | None
    names: tuple[str, ...]
    kept_results: dict[Shapes, Results] | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, object]:
        """The kept results may be many megabytes, and a worker has no use for them."""
        return vars(self) | {"kept_results": None if self.kept_results is None else {}}

    @cached_property
    def name(self) -> str:
        inner = getattr(self.call, "func", self.call)  # a `functools.partial` has no name
        return str(getattr(inner, "__name__", type(inner).__name__))

    @property
    def size(self) -> int:
        """The number of results at one point."""
        return int(np.prod(self.shape))

    def describe_point(self, shapes: Shapes, row: Array) -> str:
        """The inputs with all their digits, so that the user can repeat the call."""
        texts = []
        for name, batch in zip(self.names, split(row[None], list(shapes)), strict=True):
            x = np.asarray(batch[0])
            if x.size <= _SHOWN_ELEMENTS:
                texts.append(f"{name} = {x.tolist()!r}")
            else:
                texts.append(f"{name} = {x.ravel()[:_SHOWN_ELEMENTS].tolist()} ...")
        return ", ".join(texts)

    def _error(
        self, callee: UserCallable, shapes: Shapes, rows: Array, event: str, detail: str
    ) -> ExternalError:
        """Its `inputs` are those of the one point, or arrays over a batch of points."""
        who = self.name if callee is self.call else f"The gradient of {self.name}"
        if len(rows) == 1:
            where = f"at {self.describe_point(shapes, rows[0])}"
            inputs: list[object] = [*_point_inputs(shapes, rows)]
        else:
            where = "on a batch of points"
            inputs = [*_batch_inputs(shapes, rows)]
        by_name = dict(zip(self.names, inputs, strict=True))
        return ExternalError(f"{who} {event} {where}: {detail}", by_name)

    def _call_point_by_point(self, callee: UserCallable, shapes: Shapes, rows: Array) -> None:
        for row in rows:
            self._call(callee, shapes, row[None])

    def _log_entry(self, callee: UserCallable, shapes: Shapes, rows: Array) -> LoggedCall:
        """What is needed to report this call and to repeat it, should it end its process."""
        detail = (
            "it stopped or crashed, as on a Fortran STOP or a segmentation fault. Let it return "
            "for these inputs. If they mean collapse, return a value that fails the limit state."
        )
        error = self._error(callee, shapes, rows, "ended its worker's process", detail)
        repeat = PackedFunction.of(partial(self._call_point_by_point, callee))
        return LoggedCall(error, repeat, (shapes, rows))

    def _call(self, callee: UserCallable, shapes: Shapes, rows: Array) -> ArrayLike:
        """What `callee`, the function or its gradient, returns. It has not been checked yet."""
        inputs = _batch_inputs(shapes, rows) if self.vectorized else _point_inputs(shapes, rows)
        try:
            with logged(partial(self._log_entry, callee, shapes, rows)):
                return callee(*inputs)
        except (Exception, SystemExit) as error:  # a pool would raise SystemExit in the user's code
            if len(rows) > 1:
                # The half that holds the row to blame raises in its turn, and so names that row.
                for half in np.array_split(rows, 2):
                    self._call(callee, shapes, half)
            event = f"raised {type(error).__name__}"
            raise self._error(callee, shapes, rows, event, str(error)) from error

    def _checked(
        self, returned: object, shape: tuple[int, ...], shapes: Shapes, rows: Array, who: str
    ) -> Array:
        """What `who` has `returned`, as floats (N, *shape). Axes of length one may differ."""
        try:
            array = np.asarray(returned)
        except (TypeError, ValueError):  # such as a ragged list
            array = np.asarray(None)
        if array.dtype.kind not in "fiu":
            where = self.describe_point(shapes, rows[0])
            message = f"{who} returned {returned!r:.80} at {where}, and not real numbers."
            if array.dtype == bool:
                message += " Return a margin or a response, not a comparison."
            raise ExternalError(message)

        wanted = (len(rows), *shape) if self.vectorized else shape
        if array.squeeze().shape != tuple(length for length in wanted if length != 1):
            message = f"{who} returned the shape {array.shape}, and not {wanted}. "
            if self.vectorized:
                message += "With vectorized=True, the first axis runs over the points. "
            raise ExternalError(message + "For several results, give shape= to tv.external.")
        return array.astype(float).reshape(len(rows), *shape)

    def values(self, shapes: Shapes, rows: Array) -> Array:
        """(N, size). Unless the function is vectorized, N is one."""
        returned = self._call(self.call, shapes, rows)
        return self._checked(returned, self.shape, shapes, rows, self.name).reshape(len(rows), -1)

    def jacobians(self, shapes: Shapes, rows: Array) -> Array:
        """(N, size * columns), by the user's gradient, which returns one entry for each input.

        With a single input, that entry need not be wrapped in a list. A vectorized gradient may
        also return one table, of either (inputs, points) or (points, inputs).
        """
        assert self.gradient is not None
        who = f"The gradient of {self.name}"
        # Users return lists, arrays and the vectors of other libraries, which share no type.
        entries: Any = self._call(self.gradient, shapes, rows)
        is_list_of_one = isinstance(entries, tuple | list) and len(entries) == 1
        if len(shapes) == 1 and not is_list_of_one:
            entries = [entries]
        elif self.vectorized and isinstance(entries, np.ndarray) and entries.ndim == 2:
            if entries.shape[0] == entries.shape[1] > 1:  # a further row shows which axis is which
                return self.jacobians(shapes, np.vstack([rows, rows[:1]]))[:-1]
            if len(entries) != len(shapes):
                entries = entries.T
        if not hasattr(entries, "__len__") or len(entries) != len(shapes):
            raise ExternalError(
                f"{who} must return one derivative for each of its {len(shapes)} inputs, not "
                f"{entries!r:.80}."
            )

        blocks = []
        for entry, input_shape in zip(entries, shapes, strict=True):
            block_shape = (*self.shape, *input_shape)
            if self.vectorized and np.shape(entry) == block_shape:  # the same for every point
                entry = np.broadcast_to(entry, (len(rows), *block_shape))
            block = self._checked(entry, block_shape, shapes, rows, who)
            blocks.append(block.reshape(len(rows), self.size, *input_shape))
        jacobians = np.empty((len(rows), self.size, rows.shape[1]))
        join(blocks, list(shapes), jacobians)
        return jacobians.reshape(len(rows), -1)
