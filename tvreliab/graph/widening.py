"""Compute every number in 64 bits, and let no integer overflow.

PyMC stores whole `pm.Data` as int32, and PyTensor gives a literal the narrowest type that holds it.
In those types an ordinary formula such as w * span**2 wraps around without a word. Here floats are
float64, integers are int64, and an integer result that int64 cannot hold goes on as a float.
A type is called *narrow* if it is a float or an integer, but neither of those two.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.math import Dot

from tvreliab.diagnostics import Code, Diagnostic
from tvreliab.errors import ModelError
from tvreliab.graph.compat import computes, scan_body
from tvreliab.graph.expressions import dtype_of, is_integer
from tvreliab.numeric.arrays import Array

_Value = TypeVar("_Value")

_LARGEST_INTEGER = 2.0**63 - 2.0**13  # int64's limit, less the rounding of a float estimate
_WIDEST_BY_KIND = {"f": "float64", "i": "int64", "u": "int64"}


def widest(dtype: str | np.dtype) -> str:
    """The type in which values that are declared as `dtype` are computed."""
    return _WIDEST_BY_KIND.get(np.dtype(dtype).kind, str(dtype))


def is_narrow(variable: Variable) -> bool:
    """Whether a variable of the graph is declared in a type that is not computed in."""
    dtype = dtype_of(variable)
    return dtype != "" and dtype != widest(dtype)


def is_narrow_subgraph(node: Apply) -> bool:
    """Whether a node, such as an einsum, hides steps that it would compute in narrow types."""
    return isinstance(node.op, OpFromGraph) and any(map(is_narrow, node.inputs))


def widened(value: _Value) -> _Value:
    """The same numbers in 64 bits. Anything but a NumPy value is left as it is."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.dtype == np.uint64:  # it may be too large for int64
        return cast(_Value, to_integer(np.asarray(value)))
    return cast(_Value, value.astype(widest(value.dtype), copy=False))


def to_integer(value: Array) -> Array:
    """Cut off the fraction. If any number is too large for int64, they all stay floats."""
    size = np.abs(np.asarray(value, dtype=float))
    if (np.isfinite(size) & (size > _LARGEST_INTEGER)).any():
        return np.asarray(np.trunc(np.asarray(value, dtype=float)))
    return np.asarray(value).astype(np.int64)


def without_overflow(kernel: Callable[..., Array], *inputs: Array) -> Array:
    """Integer arithmetic: exact where int64 holds the result, and otherwise in floats."""
    estimate = kernel(*(np.asarray(x, dtype=float) for x in inputs))
    if (np.abs(estimate) <= _LARGEST_INTEGER).all():
        return kernel(*inputs)
    return estimate


def scan_diagnostics(tensors: Sequence[Variable]) -> list[Diagnostic]:
    """A warning if a `pytensor.scan` under `tensors` multiplies narrow integers.

    PyTensor runs the steps of a scan itself, in their declared types, so they cannot be widened.
    """
    for node in toposort(tensors):
        for step in scan_body(node.op):
            result = step.outputs[0]
            multiplies = computes(result, ps.Mul, ps.Pow, ps.Sqr) or isinstance(step.op, Dot)
            if multiplies and is_integer(result) and is_narrow(result):
                dtype = dtype_of(result)
                message = (
                    f"A scan in the model multiplies {dtype} integers, which overflow "
                    f"unnoticed beyond {np.iinfo(dtype).max:,}. Give its numbers and "
                    "pm.Data as floats, as in 7000.0."
                )
                return [Diagnostic(Code.INTEGER_OVERFLOW, message)]
    return []


def retyped(node: Apply, dtypes: Sequence[np.dtype | None]) -> Apply:
    """The same operation on inputs of these types, or `node` itself if it takes no others.

    None leaves the type of an input as it is.
    """
    inputs = [_with_dtype(x, dtype) for x, dtype in zip(node.inputs, dtypes, strict=True)]
    if _are_identical(inputs, node.inputs):
        return node
    try:
        new_node = node.op.make_node(*inputs)
    except Exception:  # each op refuses a type in its own way
        return node
    # An op may instead convert its inputs, and then it would not take the values as they arrive.
    return new_node if _are_identical(new_node.inputs, inputs) else node


def _with_dtype(variable: Variable, dtype: np.dtype | None) -> Variable:
    if dtype is None or dtype == dtype_of(variable):
        return variable
    new_type = variable.type.clone(dtype=str(dtype))
    if isinstance(variable, Constant):  # an op may need to know the value, as of its axis
        return new_type.make_constant(np.asarray(variable.data, dtype))
    return new_type()


def _are_identical(first: Sequence[Variable], second: Sequence[Variable]) -> bool:
    return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))


def as_declared(node: Apply, values: Sequence[object]) -> list[object]:
    """`values` in the types of the node's inputs. An integer that does not fit is refused."""
    declared: list[object] = []
    for variable, value in zip(node.inputs, values, strict=True):
        dtype = dtype_of(variable)
        if not dtype:
            declared.append(value)
            continue
        converted = np.asarray(value).astype(dtype, copy=False)
        if converted is not value and is_integer(variable) and (converted != value).any():
            raise ModelError(
                f"The model's operation {node.op} takes {dtype} integers, which cannot hold "
                f"{np.asarray(value)[converted != value].flat[0]:g}. Give its numbers and pm.Data "
                "as floats, as in 7000.0."
            )
        declared.append(converted)
    return declared
