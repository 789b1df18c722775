"""Compute every number in 64 bits, and let no integer overflow.

PyMC stores whole `pm.Data` as int32, and PyTensor gives a literal the narrowest type that holds it.
In those types an ordinary formula such as w * span**2 wraps around without a word. Here floats are
float64, integers are int64, and an integer result that int64 cannot hold goes on as a float.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from tvreliab.diagnostics import (
    Code,
    Diagnostic,
)
from tvreliab.errors import ModelError
from tvreliab.numeric.arrays import Array

_LARGEST_INTEGER = 2.0**63 - 2.0**13  # int64's limit, less the rounding of a float estimate
_PRODUCTS = ("Mul", "Pow", "Sqr", "Dot")
_WIDEST = {"f": "float64", "i": "int64", "u": "int64"}


def widest(dtype: Any) -> str:
    """The type in which values that are declared as `dtype` are computed."""
    return _WIDEST.get(np.dtype(dtype).kind, str(dtype))


def is_narrow(variable: Any) -> bool:
    """Whether a variable of the graph is declared in a type that is not computed in."""
    dtype = getattr(variable, "dtype", None)
    return dtype is not None and dtype != widest(dtype)


def is_integer(variable: Any) -> bool:
    return str(getattr(variable, "dtype", "")).startswith(("int", "uint"))


def is_narrow_subgraph(node: Any) -> bool:
    """Whether a node, such as an einsum, hides steps that it would compute in narrow types."""
    return isinstance(node.op, OpFromGraph) and any(map(is_narrow, node.inputs))


def widened(value: Any) -> Any:
    """The same numbers in 64 bits. Anything but a NumPy value is left as it is."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.dtype == np.uint64:
        return to_integer(np.asarray(value))
    return value.astype(widest(value.dtype), copy=False)


def to_integer(value: Array) -> Array:
    """Cut off the fraction. Numbers too large for int64 stay floats."""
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


def scan_diagnostics(tensors: list[Any]) -> list[Diagnostic]:
    """PyTensor runs the steps of a scan itself, in the types that they were declared in."""
    for node in toposort(tensors):
        op = getattr(node.op, "core_op", node.op)
        for step in toposort(op.inner_outputs) if type(op).__name__ == "Scan" else ():
            name = type(getattr(step.op, "scalar_op", step.op)).__name__
            result = step.outputs[0]
            if name in _PRODUCTS and is_integer(result) and is_narrow(result):
                return [
                    Diagnostic(
                        Code.INTEGER_OVERFLOW,
                        f"A scan in the model multiplies {result.dtype} integers, which overflow "
                        f"unnoticed beyond {np.iinfo(result.dtype).max:,}. Give its numbers and "
                        "pm.Data as floats, as in 7000.0.",
                    )
                ]
    return []


def retyped(node: Any, dtypes: Sequence[Any]) -> Any:
    """The same operation on inputs of these types, or `node` itself if it takes no others."""
    inputs = []
    for variable, dtype in zip(node.inputs, dtypes, strict=True):
        if dtype is None or dtype == variable.dtype:
            inputs.append(variable)
        elif isinstance(variable, Constant):  # an op may need to know its axis, say
            data = np.asarray(variable.data, dtype)
            inputs.append(variable.type.clone(dtype=str(dtype)).make_constant(data))
        else:
            inputs.append(variable.type.clone(dtype=str(dtype))())
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node
    try:
        other = node.op.make_node(*inputs)
    except Exception:  # each op refuses a type in its own way
        return node
    same_inputs = len(other.inputs) == len(inputs)
    same_inputs = same_inputs and all(a is b for a, b in zip(other.inputs, inputs, strict=True))
    return other if same_inputs else node


def as_declared(node: Any, values: Sequence[Any]) -> list[Any]:
    """`values` in the types of the node's inputs. An integer that does not fit is refused."""
    typed = []
    for variable, value in zip(node.inputs, values, strict=True):
        dtype = getattr(variable, "dtype", None)
        cast = value if dtype is None else np.asarray(value).astype(dtype, copy=False)
        if cast is not value and is_integer(variable) and (cast != value).any():
            raise ModelError(
                f"The model's operation {node.op} takes {dtype} integers, which cannot hold "
                f"{np.asarray(value)[cast != value].flat[0]:g}. Give its numbers and pm.Data as "
                "floats, as in 7000.0."
            )
        typed.append(cast)
    return typed
