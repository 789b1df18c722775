"""The NumPy call, or *kernel*, that stands for each node of a PyTensor graph.

The common operations go straight to NumPy. Any other runs the op's own Python implementation, which
is slower but always there. Every kernel takes and gives 64-bit values (see `widening.py`).
"""

from collections.abc import Callable
from functools import partial, reduce
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor.scalar as ps
import scipy.special
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import OutputStorageType
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blas import BatchedDot
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import All, Dot, Max, Min, Prod, Sum
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.signal.conv import Convolve1d

from tvreliab.errors import ModelError, ReliabilityError
from tvreliab.graph import compat
from tvreliab.graph.expressions import dtype_of, is_boolean, is_float, is_integer
from tvreliab.graph.special import Elementwise
from tvreliab.graph.widening import (
    as_declared,
    is_narrow,
    retyped,
    to_integer,
    widened,
    widest,
    without_overflow,
)
from tvreliab.numeric.arrays import Array

# Most give an array. A node may also give a slice, say, or a list if it has several outputs.
Kernel = Callable[..., Any]

# These sizes only choose the quicker of two ways to the same values. Each is about where the fixed
# cost of the way for large arrays is repaid.
_SMALLEST_BROADCAST = 2000  # elements, from which a view is cheaper than filling an array
_SMALLEST_RUN_SEARCH = 256  # elements, from which it pays to look for repeated inputs
_RUN_PROBE = 64  # leading elements, among which a repeat must show for the search to go on

# A power is multiplied out for arrays of more elements than this, and for these exponents. A higher
# one would take more passes over the array, and gather more rounding.
_LARGEST_PLAIN_POWER = 64
_MULTIPLIED_EXPONENTS = (2, 3, 4, 5, 6)

# The operations whose integer result can be far larger than their inputs.
_GROWING = (ps.Add, ps.Sub, ps.Mul, ps.Pow, ps.Sqr, ps.IntDiv, Dot, BatchedDot, CumOp, Convolve1d)


def kernel_of(node: Apply) -> Kernel:
    """The function that computes a node's output, or the list of them, from its inputs' values."""
    kernel = _unguarded_kernel(node)
    output = node.outputs[0]
    op = compat.unbatched(node.op)
    can_grow = isinstance(compat.scalar_operation(op) or op, _GROWING)
    if is_integer(output) and can_grow:
        return partial(without_overflow, kernel)
    if is_integer(output) and compat.is_indexed_write(op) and is_integer(node.inputs[1]):
        return partial(_write_into_wide_enough, kernel)
    # NumPy may answer in integers. For a running sum that is wanted: it counts the true ones.
    if is_boolean(output) and can_grow and not isinstance(op, CumOp):
        return lambda *inputs: np.asarray(kernel(*inputs), dtype=bool)
    return kernel


def _unguarded_kernel(node: Apply) -> Kernel:
    """The kernel without the guard against integer overflow."""
    op = node.op
    if isinstance(op, Elementwise):
        return partial(_once_for_each_run, op.function)
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _elementwise_kernel(node) or _perform_kernel(node)
    if isinstance(op, DimShuffle):
        return _shuffle_kernel(op)
    if type(op) in _REDUCTIONS:
        return _reduction_kernel(node)
    if isinstance(op, MakeVector):
        return partial(_vector, widest(op.dtype))
    if isinstance(op, All):
        return partial(np.logical_and.reduce, axis=op.axis)
    if isinstance(op, SpecifyShape):
        lengths = tuple(x.data for x in node.inputs[1:] if isinstance(x, Constant))
        if len(lengths) == len(node.inputs) - 1:
            return partial(_check_shape, lengths, _perform_kernel(node))
    return _perform_kernel(node)


# Elementwise operations


def _fill(like: Array, value: Array) -> Array:
    """`value`, broadcast against `like`."""
    if like.shape == value.shape or not like.shape:
        return value
    shape = np.broadcast(like, value).shape
    if prod(shape) < _SMALLEST_BROADCAST:
        return np.full(shape, value)
    return np.broadcast_to(value, shape)


def _float_power(base: Array, exponent: Array) -> Array:
    """A small whole power by multiplying: `np.power` is far slower, most of all below zero."""
    is_large = base.size > _LARGEST_PLAIN_POWER
    if is_large and exponent.size == 1 and exponent.item() in _MULTIPLIED_EXPONENTS:
        return reduce(np.multiply, [base] * int(exponent.item()))
    return np.asarray(np.power(base, exponent))


def _integer_power(base: Array, exponent: Array) -> Array:
    """A negative power of an integer is a fraction, which NumPy would refuse."""
    if np.any(exponent < 0):
        base = np.asarray(base, dtype=float)
    return np.asarray(np.power(base, exponent))


_BINARY_KERNELS: dict[type, Kernel] = {ps.Add: np.add, ps.Mul: np.multiply}

# The operations for which PyTensor names no NumPy function, or one that does not fit.
_SCALAR_KERNELS: dict[type, Kernel] = {
    ps.Add: lambda *terms: reduce(np.add, terms),
    ps.Mul: lambda *factors: reduce(np.multiply, factors),
    ps.Second: _fill,
    ps.Switch: np.where,
    # Where the bounds cross, `np.clip` and PyTensor disagree.
    ps.Clip: lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
    ps.Softplus: partial(np.logaddexp, 0.0),
    ps.TriGamma: partial(scipy.special.polygamma, 1),
}


def _elementwise_kernel(node: Apply) -> Kernel | None:
    """The kernel of an `Elemwise` node, or None if NumPy and SciPy have none."""
    operation = node.op.scalar_op
    output = node.outputs[0]
    dtype = dtype_of(output)
    if isinstance(operation, ps.Cast):
        return to_integer if is_integer(output) else partial(np.asarray, dtype=widest(dtype))
    if isinstance(operation, ps.Pow):
        return _float_power if is_float(node.inputs[0]) else _integer_power
    if isinstance(operation, ps.Invert) and dtype.startswith("uint"):
        # Only the bits of the declared type are inverted.
        return lambda x: widened(np.invert(np.asarray(x).astype(dtype)))
    if type(operation) in _BINARY_KERNELS and len(node.inputs) == 2:
        return _BINARY_KERNELS[type(operation)]
    if type(operation) in _SCALAR_KERNELS:
        return _SCALAR_KERNELS[type(operation)]
    return compat.numpy_function(operation, len(node.inputs))


def _once_for_each_run(function: Kernel, *inputs: Array) -> Array:
    """Call a costly elementwise `function` only where its inputs differ from those just before.

    A pulse's amplitude repeats along a history, and R over the inner problems of one sample.
    """
    first = inputs[0]
    if first.size < _SMALLEST_RUN_SEARCH:
        return function(*inputs)
    probe = first.flat[:_RUN_PROBE]
    if not (probe[:-1] == probe[1:]).any():
        return function(*inputs)
    arrays = np.broadcast_arrays(*inputs)
    flat = [array.reshape(-1) for array in arrays]
    changed = np.ones(arrays[0].size, dtype=bool)
    changed[1:] = reduce(np.logical_or, (x[1:] != x[:-1] for x in flat))
    run_starts = np.flatnonzero(changed)
    run_lengths = np.diff(run_starts, append=len(changed))
    values = function(*(x[run_starts] for x in flat))
    return np.repeat(values, run_lengths).reshape(arrays[0].shape)


# Operations on axes and shapes

_REDUCTIONS: dict[type, np.ufunc] = {
    Sum: np.add,
    Prod: np.multiply,
    Max: np.maximum,
    Min: np.minimum,
}


def _reduction_kernel(node: Apply) -> Kernel:
    output = node.outputs[0]
    # An integer reduction follows its input, which is a float if int64 could not hold it.
    dtype = None if is_integer(output) else widest(dtype_of(output))
    return partial(_REDUCTIONS[type(node.op)].reduce, axis=node.op.axis, dtype=dtype)


def _shuffle_kernel(op: DimShuffle) -> Kernel:
    """Reorder the axes, add one at each "x" of `new_order`, and drop those of length one."""
    kept = [axis for axis in op.new_order if axis != "x"]
    order = [*kept, *op.drop]
    new_axes = (None if axis == "x" else slice(None) for axis in op.new_order)
    dropped_axes = (0 for _ in op.drop)
    index = (*new_axes, *dropped_axes, ...)  # the ellipsis keeps a single number an array
    if order == sorted(order):
        return itemgetter(index)
    return lambda x: x.transpose(order)[index]


def _vector(dtype: str, *elements: Array) -> Array:
    return np.array(elements, dtype=np.result_type(dtype, *elements))


def _write_into_wide_enough(write: Kernel, target: Array, values: Array, *indices: object) -> Array:
    """Write into an integer array, which becomes a float one if `values` have outgrown int64."""
    return write(target.astype(np.result_type(target, values)), values, *indices)


def _check_shape(
    lengths: tuple[int | None, ...], raise_error: Kernel, x: Array, *length_inputs: object
) -> Array:
    """`x`, if it has these `lengths`. Otherwise PyTensor's own kernel words the error."""
    fits = all(wanted is None or wanted == n for wanted, n in zip(lengths, x.shape, strict=True))
    return x if fits else raise_error(x, *length_inputs)


# Any other operation


def _perform_kernel(node: Apply) -> Kernel:
    """The op's own Python implementation, `perform`, made to compute in 64 bits.

    An op may round to the types that its node declares. So the node is made again for the types of
    the values that arrive, once for each combination of them.
    """
    has_narrow_output = any(map(is_narrow, node.outputs))

    def keeps_its_type(variable: Variable) -> bool:
        if not dtype_of(variable):
            return True
        # A narrow constant, such as an axis or an index, loses nothing by going back to its type.
        return isinstance(variable, Constant) and is_narrow(variable) and not has_narrow_output

    keeps_type = [keeps_its_type(variable) for variable in node.inputs]
    nodes_by_dtypes: dict[tuple[np.dtype | None, ...], Apply] = {}

    def node_for(inputs: tuple[object, ...]) -> Apply:
        pairs = zip(keeps_type, inputs, strict=True)
        dtypes = tuple(None if keeps else np.asarray(x).dtype for keeps, x in pairs)
        if dtypes not in nodes_by_dtypes:
            typed_node = retyped(node, dtypes)
            typed_node.op.prepare_node(typed_node, None, None, "py")
            nodes_by_dtypes[dtypes] = typed_node
        return nodes_by_dtypes[dtypes]

    def run(*inputs: object) -> object:
        typed_node = node_for(inputs)
        results = _perform(typed_node, inputs, shown_as=node)
        if has_narrow_output or typed_node is not node:
            results = [
                np.asarray(result, dtype=float) if is_float(output) else widened(result)
                for result, output in zip(results, node.outputs, strict=True)
            ]
        return results[0] if len(results) == 1 else results

    return run


def _perform(node: Apply, inputs: tuple[object, ...], shown_as: Apply) -> list[object]:
    """The node's outputs. An error names the op of `shown_as`, which is what the user wrote."""
    cells: OutputStorageType = [[None] for _ in node.outputs]
    try:
        node.op.perform(node, as_declared(node, inputs), cells)
    except ReliabilityError:
        raise
    except Exception as error:
        raise ModelError(
            f"The model's operation {shown_as.op} raised {type(error).__name__}: {error}. It must "
            "accept any values that its variables can take, far into their tails."
        ) from error
    return [cell[0] for cell in cells]
