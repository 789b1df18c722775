"""The NumPy call that stands for each operation of a PyTensor graph."""

from collections.abc import Callable
from functools import partial, reduce
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.special
from pytensor.graph.basic import Constant
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Max, Min, Prod, Sum
from pytensor.tensor.shape import SpecifyShape

from tvreliab.errors import ModelError, ReliabilityError
from tvreliab.graph.special import Elementwise
from tvreliab.graph.widening import (
    as_declared,
    is_integer,
    is_narrow,
    retyped,
    to_integer,
    widened,
    widest,
    without_overflow,
)
from tvreliab.numeric.arrays import Array

Kernel = Callable[..., Any]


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
_REDUCTIONS = {Sum: np.add, Prod: np.multiply, Max: np.maximum, Min: np.minimum}
# The operations whose integer result can be far larger than their inputs.
_GROWING = {"Add", "Sub", "Mul", "Pow", "Sqr", "IntDiv", "Dot", "BatchedDot", "CumOp", "Convolve1d"}


def _integer_power(base: Array, exponent: Array) -> Array:
    """A negative power of an integer is a fraction."""
    if np.any(exponent < 0):
        base = np.asarray(base, dtype=float)
    return np.asarray(np.power(base, exponent))


def _cast_kernel(output: Any) -> Kernel:
    if is_integer(output):
        return to_integer
    return partial(np.asarray, dtype=widest(output.dtype))


def _elementwise_kernel(node: Any) -> Kernel | None:
    scalar, output = node.op.scalar_op, node.outputs[0]
    name = type(scalar).__name__
    if name == "Cast":
        return _cast_kernel(output)
    if name == "Pow":
        return _power if node.inputs[0].dtype.startswith("float") else _integer_power
    if name == "Invert" and output.dtype.startswith("uint"):  # only its own bits are inverted
        return lambda x: widened(np.invert(np.asarray(x).astype(output.dtype)))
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


def _reduction_kernel(node: Any) -> Kernel:
    function, output = _REDUCTIONS[type(node.op)], node.outputs[0]
    dtype = None if is_integer(output) else widest(output.dtype)
    return partial(function.reduce, axis=node.op.axis, dtype=dtype)


def _vector(dtype: str, *elements: Array) -> Array:
    return np.array(elements, dtype=np.result_type(dtype, *elements))


def _into_wide_enough(write: Kernel, target: Array, values: Array, *indices: Any) -> Array:
    """Write into an integer array, which becomes a float one if `values` have outgrown int64."""
    return write(target.astype(np.result_type(target, values)), values, *indices)


def _as_output(value: Any, output: Any) -> Any:
    """`value` in 64 bits, and as a float if `output` is declared as one."""
    is_float = getattr(output, "dtype", "").startswith("float")
    return np.asarray(value, dtype=float) if is_float else widened(value)


def _own_kernel(node: Any) -> Kernel:
    """The op's own Python implementation, for anything without a direct NumPy equivalent."""
    narrow_result = any(map(is_narrow, node.outputs))
    # A narrow constant, such as an axis or an index, loses nothing by going back to its type.
    keeps_type = [
        not hasattr(v, "dtype") or (isinstance(v, Constant) and is_narrow(v) and not narrow_result)
        for v in node.inputs
    ]
    nodes: dict[tuple[Any, ...], Any] = {}  # by the types of the values that arrive

    def node_for(inputs: tuple[Any, ...]) -> Any:
        pairs = zip(keeps_type, inputs, strict=True)
        dtypes = tuple(None if keeps else np.asarray(x).dtype for keeps, x in pairs)
        if dtypes not in nodes:
            typed = retyped(node, dtypes)
            typed.op.prepare_node(typed, None, None, "py")
            nodes[dtypes] = typed
        return nodes[dtypes]

    def run(*inputs: Any) -> Any:
        typed = node_for(inputs)
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        try:
            typed.op.perform(typed, as_declared(typed, inputs), cells)
        except ReliabilityError:
            raise
        except Exception as error:
            raise ModelError(
                f"The model's operation {node.op} raised {type(error).__name__}: {error}. It must "
                "accept any values that its variables can take, far into their tails."
            ) from error
        results = [cell[0] for cell in cells]
        if narrow_result or typed is not node:
            results = [
                _as_output(x, output) for x, output in zip(results, node.outputs, strict=True)
            ]
        return results[0] if len(results) == 1 else results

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


def _plain_kernel(node: Any) -> Kernel:
    op = node.op
    if isinstance(op, Elementwise):
        return partial(_once_for_each_run, op.function)
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _elementwise_kernel(node) or _own_kernel(node)
    if isinstance(op, DimShuffle):
        return _shuffle_kernel(op)
    if type(op) in _REDUCTIONS:
        return _reduction_kernel(node)
    if isinstance(op, MakeVector):
        return partial(_vector, widest(op.dtype))
    if isinstance(op, All):
        return partial(np.logical_and.reduce, axis=op.axis)
    if isinstance(op, SpecifyShape) and all(isinstance(x, Constant) for x in node.inputs[1:]):
        return partial(_of_shape, tuple(x.data for x in node.inputs[1:]), _own_kernel(node))
    return _own_kernel(node)


def kernel_of(node: Any) -> Kernel:
    """The function that computes a node's output, or the list of them, from its inputs' values."""
    kernel, output = _plain_kernel(node), node.outputs[0]
    op = getattr(node.op, "core_op", node.op)  # the op that a `Blockwise` repeats
    name = type(getattr(op, "scalar_op", op)).__name__
    if is_integer(output) and name in _GROWING:
        return partial(without_overflow, kernel)
    if is_integer(output) and "IncSubtensor" in name and is_integer(node.inputs[1]):
        return partial(_into_wide_enough, kernel)
    # NumPy may answer in integers. For a running sum that is wanted: it counts the true ones.
    if name in _GROWING and name != "CumOp" and output.dtype == "bool":
        return lambda *inputs: np.asarray(kernel(*inputs), dtype=bool)
    return kernel
