"""Run a PyTensor graph as a flat list of NumPy calls.

`pytensor.function` needs 0.1 s (NumPy) or seconds (Numba) to compile a small limit state, and its
NumPy mode spends far longer dispatching a node than computing it. A `Program` is built in about a
millisecond, shares repeated subexpressions, and computes whatever depends only on constants and
`pm.Data` once for each analysis. It always computes in float64.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial, reduce
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.special
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import SpecifyShape

from tvreliab.errors import ModelError, ReliabilityError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import Elementwise
from tvreliab.numeric.arrays import Array

Kernel = Callable[..., Any]
Step = tuple[Kernel, tuple[int, ...], int]  # call it on these slots, and fill this slot


def _fill(like: Array, value: Array) -> Array:
    if like.shape == value.shape or not like.shape:
        return value
    shape = np.broadcast(like, value).shape
    return np.full(shape, value) if prod(shape) < 2000 else np.broadcast_to(value, shape)


def _power(base: Array, exponent: Array) -> Array:
    """A small whole power by multiplying: `np.power` is far slower, most of all below zero."""
    if base.size > 64 and exponent.size == 1 and exponent.item() in (2, 3, 4, 5, 6):
        return reduce(np.multiply, [base] * int(exponent.item()))
    return np.asarray(np.power(base, exponent))


_SCALAR_KERNELS: dict[str, Kernel] = {
    "Add": lambda *terms: reduce(np.add, terms),
    "Mul": lambda *factors: reduce(np.multiply, factors),
    "Second": _fill,
    "Switch": np.where,
    "Clip": lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    "Softplus": partial(np.logaddexp, 0.0),
    "TriGamma": partial(scipy.special.polygamma, 1),
}
_PAIRS: dict[str, Kernel] = {"Add": np.add, "Mul": np.multiply}


def _widest(dtype: Any) -> Any:
    return {"f": np.float64, "i": np.int64, "u": np.int64}.get(np.dtype(dtype).kind, dtype)


def _elementwise_kernel(node: Any) -> Kernel | None:
    scalar = node.op.scalar_op
    name = type(scalar).__name__
    if name == "Cast":
        return partial(np.asarray, dtype=_widest(node.outputs[0].dtype))
    if name == "Pow" and node.inputs[0].dtype.startswith("float"):
        return _power
    if name in _PAIRS and len(node.inputs) == 2:
        return _PAIRS[name]
    if name in _SCALAR_KERNELS:
        return _SCALAR_KERNELS[name]
    path, count, _ = getattr(scalar, "nfunc_spec", None) or ("", -1, 0)
    module = scipy.special if path.startswith("scipy.special.") else np
    return getattr(module, path.rpartition(".")[2], None) if count == len(node.inputs) else None


def _shuffle_kernel(op: Any) -> Kernel:
    kept = [axis for axis in op.new_order if axis != "x"]
    order = [*kept, *op.drop]
    index = (*(None if a == "x" else slice(None) for a in op.new_order), *(0 for _ in op.drop), ...)
    if order == sorted(order):
        return itemgetter(index)
    return lambda x: x.transpose(order)[index]


def _own_kernel(node: Any) -> Kernel:
    """The op's own Python implementation, for anything without a direct NumPy equivalent."""
    node.op.prepare_node(node, None, None, "py")
    dtypes = [getattr(v, "dtype", None) for v in node.inputs]

    def run(*inputs: Any) -> Any:
        typed = [x if d is None else np.asarray(x, d) for x, d in zip(inputs, dtypes, strict=True)]
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        try:
            node.op.perform(node, typed, cells)
        except ReliabilityError:
            raise
        except Exception as error:
            raise ModelError(
                f"The model's operation {node.op} raised {type(error).__name__}: {error}. It must "
                "accept any values that its variables can take, far into their tails."
            ) from error
        return cells[0][0] if len(cells) == 1 else [cell[0] for cell in cells]

    return run


def _once_for_each_run(function: Kernel, *inputs: Array) -> Array:
    """Call a costly elementwise `function` only where its inputs differ from those just before.

    A pulse's amplitude repeats along a history, and R over the inner problems of one sample.
    """
    if inputs[0].size < 256 or not (inputs[0].flat[:63] == inputs[0].flat[1:64]).any():
        return function(*inputs)
    arrays = np.broadcast_arrays(*inputs)
    flat = [array.reshape(-1) for array in arrays]
    changed = np.ones(arrays[0].size, dtype=bool)
    changed[1:] = reduce(np.logical_or, (x[1:] != x[:-1] for x in flat))
    starts = np.flatnonzero(changed)
    values = function(*(x[starts] for x in flat))
    return np.repeat(values, np.diff(starts, append=len(changed))).reshape(arrays[0].shape)


def _of_shape(wanted: tuple[Any, ...], complain: Kernel, x: Array, *sizes: Any) -> Array:
    fits = all(n is None or n == m for n, m in zip(wanted, x.shape, strict=True))
    return x if fits else complain(x, *sizes)


def _kernel(node: Any) -> Kernel:
    op = node.op
    if isinstance(op, Elementwise):
        return partial(_once_for_each_run, op.function)
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _elementwise_kernel(node) or _own_kernel(node)
    if isinstance(op, DimShuffle):
        return _shuffle_kernel(op)
    if isinstance(op, Sum):
        return partial(np.add.reduce, axis=op.axis)
    if isinstance(op, All):
        return partial(np.logical_and.reduce, axis=op.axis)
    if isinstance(op, SpecifyShape) and all(isinstance(x, Constant) for x in node.inputs[1:]):
        return partial(_of_shape, tuple(x.data for x in node.inputs[1:]), _own_kernel(node))
    return _own_kernel(node)


_to_float = partial(np.asarray, dtype=float)


@np.errstate(all="ignore")
def _compute(steps: list[tuple[Kernel, Any, int, list[int]]], values: list[Any]) -> None:
    """Each step is (kernel, its slots, the slot to fill, those that are spent after it)."""
    try:
        for kernel, slots, out, spent in steps:
            if len(slots) == 2:
                values[out] = kernel(values[slots[0]], values[slots[1]])
            elif len(slots) == 1:
                values[out] = kernel(values[slots[0]])
            else:
                values[out] = kernel(*map(values.__getitem__, slots))
            for slot in spent:
                values[slot] = None
    except ReliabilityError:
        raise
    except ValueError as error:
        raise ModelError(
            f"The model cannot be evaluated: {str(error).strip()}. Check the shapes of its "
            "variables and its pm.Data."
        ) from error


class Program:
    """`outputs` as a function of `inputs` and of the shared variables in the graph."""

    def __init__(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self._slots: dict[Tensor, int] = {v: i for i, v in enumerate(inputs)}
        self._start: list[Any] = [None] * len(inputs)
        self._varying = set(range(len(inputs)))
        self._known: dict[Any, int] = {}
        self._shared: dict[Tensor, int] = {}
        self._fixed_steps: list[Step] = []
        self._last: tuple[Any, list[Any]] = None, []  # the data last bound, and what they gave
        self._foreign = False  # whether a user's own code, which may change, is among the steps
        steps: list[Step] = []
        for node in toposort(outputs, blockers=inputs):
            self._add(node, steps)
        self._outputs = [self._slot(v) for v in outputs]
        # Dropping each temporary after its last use keeps a batch within the processor's cache.
        last_use = {slot: i for i, (_, slots, _) in enumerate(steps) for slot in slots}
        kept = set(self._outputs)
        self._steps = [
            (kernel, slots, out, [s for s in slots if last_use[s] == i and s not in kept])
            for i, (kernel, slots, out) in enumerate(steps)
        ]

    @property
    def shared(self) -> list[Tensor]:
        return list(self._shared)

    def _new_slot(self, value: Any = None) -> int:
        self._start.append(value)
        return len(self._start) - 1

    def _slot(self, variable: Tensor) -> int:
        if variable in self._slots:
            return self._slots[variable]
        if isinstance(variable, SharedVariable):
            slot = self._shared[variable] = self._new_slot()
        elif isinstance(variable, Constant):
            data, key = variable.data, variable
            if isinstance(data, np.ndarray):
                data = data.astype(_widest(data.dtype))
                key = (data.dtype.str, data.shape, data.tobytes())
            if key not in self._known:
                self._known[key] = self._new_slot(data)
            slot = self._known[key]
        else:
            raise KeyError(variable)
        self._slots[variable] = slot
        return slot

    def _step(
        self, key: Any, make: Callable[[], Kernel], slots: tuple[int, ...], steps: list[Step]
    ) -> int:
        if (key, slots) not in self._known:
            out = self._known[key, slots] = self._new_slot()
            varies = not self._varying.isdisjoint(slots)
            (steps if varies else self._fixed_steps).append((make(), slots, out))
            if varies:
                self._varying.add(out)
        return self._known[key, slots]

    def _add(self, node: Any, steps: list[Step]) -> None:
        slots = [self._slot(v) for v in node.inputs]
        if isinstance(node.op, Elemwise) and node.outputs[0].dtype.startswith("float"):
            condition = type(node.op.scalar_op).__name__ == "Switch"
            for i, variable in enumerate(node.inputs):
                if variable.dtype != "float64" and not (condition and i == 0):
                    slots[i] = self._step(float, lambda: _to_float, (slots[i],), steps)
        if type(getattr(node.op, "scalar_op", None)).__name__ == "Identity":
            self._slots[node.outputs[0]] = slots[0]
            return
        if self._varying.isdisjoint(slots) and not isinstance(node.op, Elementwise):
            own = type(node.op).__module__.startswith(("pytensor.tensor", "pytensor.raise_op"))
            self._foreign |= not own
        out = self._step(node.op, partial(_kernel, node), tuple(slots), steps)
        if len(node.outputs) == 1:
            self._slots[node.outputs[0]] = out
            return
        for i, variable in enumerate(node.outputs):
            self._slots[variable] = self._step(i, partial(_item, i), (out,), steps)

    def bind(self, data: Mapping[Tensor, Array] | None = None) -> Callable[..., list[Array]]:
        """The function, with the shared variables at `data` or else at their present values."""
        given = [data[s] if data and s in data else s.get_value(borrow=True) for s in self._shared]
        key = [(np.shape(value), np.asarray(value).tobytes()) for value in given]
        last, start = self._last
        if key != last or self._foreign:
            start = list(self._start)
            for slot, value in zip(self._shared.values(), given, strict=True):
                start[slot] = copy(value)
            _compute([(*step, []) for step in self._fixed_steps], start)
            self._last = key, start
        steps, outputs = self._steps, self._outputs

        def run(*inputs: Array) -> list[Array]:
            values = list(start)
            values[: len(inputs)] = inputs
            _compute(steps, values)
            return [values[slot] for slot in outputs]

        return run


def _item(index: int) -> Kernel:
    return lambda values: values[index]


def evaluate(tensors: Sequence[Tensor]) -> list[Array]:
    """The present values of tensors that depend only on constants and `pm.Data`."""
    return [np.asarray(value) for value in Program([], tensors).bind()()]
