"""Run a PyTensor graph as a flat list of NumPy calls.

`pytensor.function` needs 0.1 s (NumPy) or seconds (Numba) to compile a small limit state, and its
NumPy mode spends far longer dispatching a node than computing it. A `Program` is built in about a
millisecond, shares repeated subexpressions, and computes whatever depends only on constants and
`pm.Data` once for each analysis. It computes in 64 bits, whatever types the graph declares.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from tvreliab.errors import ModelError, ReliabilityError
from tvreliab.graph.compat import Tensor, inlined
from tvreliab.graph.kernels import Kernel, kernel_of
from tvreliab.graph.special import Elementwise
from tvreliab.graph.widening import is_integer, is_narrow, is_narrow_subgraph, to_integer, widened
from tvreliab.numeric.arrays import Array

Step = tuple[Kernel, tuple[int, ...], int]  # call it on these slots, and fill this slot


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
        for variable in filter(is_narrow, inputs):
            slot = self._slots[variable]
            self._slots[variable] = self._step(widened, lambda: widened, (slot,), steps)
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
                data = widened(data)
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
        if is_narrow_subgraph(node):
            self._add_inlined(node, steps)
            return
        slots = [self._slot(v) for v in node.inputs]
        for i, convert in _conversions(node):
            slots[i] = self._step(convert, partial(_itself, convert), (slots[i],), steps)
        if type(getattr(node.op, "scalar_op", None)).__name__ == "Identity":
            self._slots[node.outputs[0]] = slots[0]
            return
        if self._varying.isdisjoint(slots) and not isinstance(node.op, Elementwise):
            own = type(node.op).__module__.startswith(("pytensor.tensor", "pytensor.raise_op"))
            self._foreign |= not own
        # Inputs of different declared types can share a slot, and yet give different results.
        key = node.op, getattr(node.outputs[0], "dtype", None)
        out = self._step(key, partial(kernel_of, node), tuple(slots), steps)
        if len(node.outputs) == 1:
            self._slots[node.outputs[0]] = out
            return
        for i, variable in enumerate(node.outputs):
            self._slots[variable] = self._step(i, partial(_item, i), (out,), steps)

    def _add_inlined(self, node: Any, steps: list[Step]) -> None:
        results = inlined(node)
        for inner in toposort(results, blockers=node.inputs):
            self._add(inner, steps)
        for output, result in zip(node.outputs, results, strict=True):
            self._slots[output] = self._slot(result)

    def bind(self, data: Mapping[Tensor, Array] | None = None) -> Callable[..., list[Array]]:
        """The function, with the shared variables at `data` or else at their present values."""
        given = [data[s] if data and s in data else s.get_value(borrow=True) for s in self._shared]
        key = [(np.shape(value), np.asarray(value).tobytes()) for value in given]
        last, start = self._last
        if key != last or self._foreign:
            start = list(self._start)
            for slot, value in zip(self._shared.values(), given, strict=True):
                start[slot] = widened(copy(value))
            _compute([(*step, []) for step in self._fixed_steps], start)
            self._last = key, start
        steps, outputs = self._steps, self._outputs

        def run(*inputs: Array) -> list[Array]:
            values = list(start)
            values[: len(inputs)] = inputs
            _compute(steps, values)
            return [values[slot] for slot in outputs]

        return run


def _conversions(node: Any) -> list[tuple[int, Kernel]]:
    """The inputs of an elementwise node that must first take on the type of its result."""
    if not isinstance(node.op, Elemwise):
        return []
    is_switch = type(node.op.scalar_op).__name__ == "Switch"
    operands = list(enumerate(node.inputs))[1 if is_switch else 0 :]
    if node.outputs[0].dtype.startswith("float"):
        return [(i, _to_float) for i, variable in operands if variable.dtype != "float64"]
    if is_integer(node.outputs[0]):
        return [(i, to_integer) for i, variable in operands if variable.dtype == "bool"]
    return []


def _itself(kernel: Kernel) -> Kernel:
    return kernel


def _item(index: int) -> Kernel:
    return lambda values: values[index]


def evaluate(tensors: Sequence[Tensor]) -> list[Array]:
    """The present values of tensors that depend only on constants and `pm.Data`."""
    return [np.asarray(value) for value in Program([], tensors).bind()()]
