"""Run a PyTensor graph as a flat list of NumPy calls.

`pytensor.function` needs 0.1 s (NumPy) or seconds (Numba) to compile a small limit state, and its
NumPy mode spends far longer dispatching a node than computing it. A `Program` is built in about a
millisecond, shares repeated subexpressions, and computes whatever depends only on constants and
`pm.Data` once for each analysis. It computes in 64 bits, whatever types the graph declares.

A program keeps its values in a list, whose places are called *slots*. The inputs have the first
slots. Each *step* calls a kernel on the values in some slots, and fills a slot of its own.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from tvreliab.errors import ModelError, ReliabilityError
from tvreliab.graph.compat import computes, inlined, is_built_in
from tvreliab.graph.expressions import dtype_of, is_boolean, is_float, is_integer
from tvreliab.graph.kernels import Kernel, kernel_of
from tvreliab.graph.special import Elementwise
from tvreliab.graph.widening import is_narrow, is_narrow_subgraph, to_integer, widened
from tvreliab.numeric.arrays import Array

# Values for shared variables, such as `pm.Data`. The key is Any because a Mapping is invariant in
# its key, and a `pm.Data` is known as a tensor in some places and as a shared variable in others.
DataValues = Mapping[Any, Array]
BoundProgram = Callable[..., list[Array]]


class _Step(NamedTuple):
    kernel: Kernel
    arguments: tuple[int, ...]  # slots
    result: int  # a slot


# A step, and the slots that no later step needs. It is a plain tuple, which Python unpacks faster.
_Instruction = tuple[Kernel, tuple[int, ...], int, list[int]]

_to_float = partial(np.asarray, dtype=float)


class Program:
    """`outputs` as a function of `inputs` and of the shared variables in the graph."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        plan = _Plan(inputs)
        for node in toposort(outputs, blockers=inputs):
            plan.add(node)
        self._output_slots = [plan.slot_of(output) for output in outputs]
        self._shared_slots = plan.shared_slots
        self._constants = plan.values
        self._setup: list[_Instruction] = [(*step, []) for step in plan.setup_steps]
        self._setup_runs_user_code = plan.setup_runs_user_code
        self._instructions = _with_spent_slots(plan.steps, kept=set(self._output_slots))
        # The data that were last bound, and the slots after the setup. One tuple, for threads.
        self._last_setup: tuple[object, list[Any]] = (None, [])

    @property
    def shared(self) -> list[SharedVariable]:
        """The shared variables that the outputs depend on."""
        return list(self._shared_slots)

    def bind(self, data: DataValues | None = None) -> BoundProgram:
        """The function, with the shared variables at `data` or else at their present values.

        It takes an array for each input, and gives a list with an array for each output.
        """
        start = self._after_setup(data or {})
        instructions = self._instructions
        output_slots = self._output_slots

        def run(*inputs: Array) -> list[Array]:
            values = list(start)
            values[: len(inputs)] = inputs
            _execute(instructions, values)
            return [values[slot] for slot in output_slots]

        return run

    def _after_setup(self, data: DataValues) -> list[Any]:
        """The slots, filled with all that does not depend on the inputs.

        The last result is used again for the same data, unless a user's code had a part in it:
        that may have changed since.
        """
        shared_values = [
            data[shared] if shared in data else shared.get_value(borrow=True)
            for shared in self._shared_slots
        ]
        key = [(np.shape(value), np.asarray(value).tobytes()) for value in shared_values]
        last_key, values = self._last_setup
        if key != last_key or self._setup_runs_user_code:
            values = list(self._constants)
            for slot, value in zip(self._shared_slots.values(), shared_values, strict=True):
                values[slot] = widened(copy(value))
            _execute(self._setup, values)
            self._last_setup = (key, values)
        return values


def evaluate(tensors: Sequence[Variable]) -> list[Array]:
    """The present values of tensors that depend only on constants and `pm.Data`."""
    return [np.asarray(value) for value in Program([], tensors).bind()()]


def with_rows(value: Array, row_count: int, rank: int) -> Array:
    """An output of a batch, as (row_count, ...) with `rank` further axes.

    An output that no input affects comes without the batch axis, or with one of length one.
    """
    return np.broadcast_to(value, (row_count, *np.shape(value)[np.ndim(value) - rank :]))


@np.errstate(all="ignore")
def _execute(instructions: list[_Instruction], values: list[Any]) -> None:
    """Fill the slots. This is the innermost loop of every analysis, hence its special cases."""
    try:
        for kernel, arguments, result, spent in instructions:
            if len(arguments) == 2:
                values[result] = kernel(values[arguments[0]], values[arguments[1]])
            elif len(arguments) == 1:
                values[result] = kernel(values[arguments[0]])
            else:
                values[result] = kernel(*map(values.__getitem__, arguments))
            for slot in spent:
                values[slot] = None
    except ReliabilityError:
        raise
    except ValueError as error:
        raise ModelError(
            f"The model cannot be evaluated: {str(error).strip()}. Check the shapes of its "
            "variables and its pm.Data."
        ) from error


def _with_spent_slots(steps: list[_Step], kept: set[int]) -> list[_Instruction]:
    """Dropping each temporary after its last use keeps a batch within the processor's cache."""
    last_use = {slot: index for index, step in enumerate(steps) for slot in step.arguments}
    return [
        (*step, [slot for slot in step.arguments if last_use[slot] == index and slot not in kept])
        for index, step in enumerate(steps)
    ]


class _Plan:
    """Turns the nodes of a graph into steps, when they are added parents first.

    `steps` depend on the inputs. `setup_steps` do not, and run only when data are bound.
    """

    def __init__(self, inputs: Sequence[Variable]) -> None:
        self.values: list[Any] = [None] * len(inputs)  # only the constants' slots are filled
        self.shared_slots: dict[SharedVariable, int] = {}
        self.steps: list[_Step] = []
        self.setup_steps: list[_Step] = []
        self.setup_runs_user_code = False
        self._slots = {variable: slot for slot, variable in enumerate(inputs)}
        self._varying = set(range(len(inputs)))  # the slots that depend on the inputs
        self._slots_by_content: dict[Hashable, int] = {}  # so that equal things share a slot
        for variable in filter(is_narrow, inputs):
            self._slots[variable] = self._converted(widened, self._slots[variable])

    def slot_of(self, variable: Variable) -> int:
        """A constant or a shared variable gets its slot here. Any other must have one already."""
        if variable not in self._slots:
            if isinstance(variable, SharedVariable):
                self._slots[variable] = self.shared_slots[variable] = self._new_slot()
            elif isinstance(variable, Constant):
                self._slots[variable] = self._constant_slot(variable)
        return self._slots[variable]

    def add(self, node: Apply) -> None:
        """Give each output of `node` a slot, and add the steps that fill those."""
        if is_narrow_subgraph(node):
            self._add_inlined(node)
            return
        arguments = [self.slot_of(variable) for variable in node.inputs]
        for index, convert in _conversions(node):
            arguments[index] = self._converted(convert, arguments[index])
        first_output = node.outputs[0]
        if computes(first_output, ps.Identity):
            self._slots[first_output] = arguments[0]
            return
        is_setup = self._varying.isdisjoint(arguments)
        if is_setup and not (isinstance(node.op, Elementwise) or is_built_in(node.op)):
            self.setup_runs_user_code = True
        # Inputs of different declared types can share a slot, and yet give different results.
        operation = (node.op, dtype_of(first_output))
        result = self._step(operation, partial(kernel_of, node), tuple(arguments))
        if len(node.outputs) == 1:
            self._slots[first_output] = result
            return
        for index, output in enumerate(node.outputs):  # `result` holds the list of them
            self._slots[output] = self._step(index, partial(itemgetter, index), (result,))

    def _add_inlined(self, node: Apply) -> None:
        """Add the steps inside a subgraph one by one, so that each is computed in 64 bits."""
        results = inlined(node)
        for inner_node in toposort(results, blockers=node.inputs):
            self.add(inner_node)
        for output, result in zip(node.outputs, results, strict=True):
            self._slots[output] = self.slot_of(result)

    def _new_slot(self, value: object = None) -> int:
        self.values.append(value)
        return len(self.values) - 1

    def _constant_slot(self, constant: Constant) -> int:
        value = constant.data
        content: Hashable = constant
        if isinstance(value, np.ndarray):
            value = widened(value)
            content = (value.dtype.str, value.shape, value.tobytes())
        if content not in self._slots_by_content:
            self._slots_by_content[content] = self._new_slot(value)
        return self._slots_by_content[content]

    def _converted(self, convert: Kernel, slot: int) -> int:
        return self._step(convert, lambda: convert, (slot,))

    def _step(
        self, operation: Hashable, make_kernel: Callable[[], Kernel], arguments: tuple[int, ...]
    ) -> int:
        """The slot that holds `operation` on `arguments`. A step is added only if none does yet."""
        content = (operation, arguments)
        result = self._slots_by_content.get(content)
        if result is None:
            result = self._slots_by_content[content] = self._new_slot()
            step = _Step(make_kernel(), arguments, result)
            if self._varying.isdisjoint(arguments):
                self.setup_steps.append(step)
            else:
                self.steps.append(step)
                self._varying.add(result)
        return result


def _conversions(node: Apply) -> list[tuple[int, Kernel]]:
    """The inputs of an elementwise node that must first take on the type of its result.

    Left alone, NumPy would take the square root of a boolean in 16 bits, and add two by "or".
    """
    if not isinstance(node.op, Elemwise):
        return []
    output = node.outputs[0]
    operands = list(enumerate(node.inputs))
    if computes(output, ps.Switch):
        operands = operands[1:]  # the condition stays as it is
    if is_float(output):
        return [(index, _to_float) for index, x in operands if dtype_of(x) != "float64"]
    if is_integer(output):
        return [(index, to_integer) for index, x in operands if is_boolean(x)]
    return []
