"""A model's expressions as text, in terms of its names, for the report.

The text is Python's own notation, with no more brackets than it needs. What has no short formula is
written as function(a, b), with the names that it depends on.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from tvreliab.graph import compat
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.constants import fixed_value, present_value
from tvreliab.graph.expressions import is_float
from tvreliab.graph.external import External
from tvreliab.hints import Model

# Beyond these sizes nobody would read the text: the nodes of a formula, the names in the
# function(...) that replaces it, and the elements of an array inside a formula.
_MAX_NODES = 250
_MAX_NAMES = 20
_MAX_ELEMENTS = 12
_CONSTANT_DIGITS = 10  # enough to show a typed constant in full, and too few to show rounding
_UNLIMITED_WIDTH = 10**9  # of a line, so that NumPy breaks none


class _Precedence(IntEnum):
    """How tightly an operation binds. An operand that binds too loosely gets brackets."""

    COMPARISON = 0
    SUM = 1
    PRODUCT = 2
    SIGN = 3
    POWER = 4
    ATOM = 5


_INFIX: dict[type, tuple[str, _Precedence]] = {
    ps.Add: (" + ", _Precedence.SUM),
    ps.Sub: (" - ", _Precedence.SUM),
    ps.Mul: (" * ", _Precedence.PRODUCT),
    ps.TrueDiv: (" / ", _Precedence.PRODUCT),
    ps.Pow: (" ** ", _Precedence.POWER),
    ps.LT: (" < ", _Precedence.COMPARISON),
    ps.LE: (" <= ", _Precedence.COMPARISON),
    ps.GT: (" > ", _Precedence.COMPARISON),
    ps.GE: (" >= ", _Precedence.COMPARISON),
}


class _Phrase(NamedTuple):
    text: str
    precedence: _Precedence = _Precedence.ATOM


class _TooLong(Exception):
    """A formula has more than `_MAX_NODES` nodes."""


def numbers(value: ArrayLike, digits: int = 6, most: int = 200) -> str:
    """A number or an array on one line. Beyond `most` elements, only its ends and its shape."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        return str(value)

    def formatted(number: Any) -> str:
        return f"{float(number):.{digits}g}"

    text = np.array2string(
        array,
        max_line_width=_UNLIMITED_WIDTH,
        separator=", ",
        formatter={"all": formatted},
        threshold=most,
    )
    line = " ".join(text.split())
    return f"{line} (shape {array.shape})" if array.size > most else line


class Wording:
    """Called with an expression of `model`, it gives the formula."""

    def __init__(self, model: Model) -> None:
        self._names: dict[Variable, str] = {
            variable: name for name, variable in model.named_vars.items()
        }
        self._nodes_left = 0

    def __call__(self, tensor: Tensor) -> str:
        self._nodes_left = _MAX_NODES
        try:
            return self._phrase(tensor).text
        except _TooLong:
            return self.opaque(tensor)

    def inputs(self, tensor: Tensor) -> list[str]:
        """The nearest named variables that `tensor` depends on, and then "time" if it does."""
        parents = list(ancestors([tensor], blockers=self._names))
        names = sorted({self._names[parent] for parent in parents if parent in self._names})
        if any(isinstance(compat.op_of(parent), mk.Time) for parent in parents):
            names.append("time")
        return names

    def opaque(self, tensor: Tensor) -> str:
        """`tensor` as an unnamed function of its inputs."""
        names = self.inputs(tensor)
        if len(names) > _MAX_NAMES:
            names = [*names[:_MAX_NAMES], "..."]
        return f"function({', '.join(names)})"

    def _phrase(self, tensor: Tensor) -> _Phrase:
        """A name, a number, or an operation on further phrases."""
        self._nodes_left -= 1
        if self._nodes_left < 0:
            raise _TooLong
        if tensor in self._names:
            return _Phrase(self._names[tensor])
        if mk.is_marked(tensor, mk.Time):
            return _Phrase("time")
        if number := self._number(tensor):
            return number
        node = tensor.owner
        if isinstance(node.op, mk.Snapshot):
            return _Phrase(f"at({self._listed(node.inputs)})")
        if isinstance(node.op, External):
            return _Phrase(f"{node.op}({self._listed(node.inputs)})")
        if _leaves_values_unchanged(tensor):
            return self._phrase(node.inputs[0])
        indices = compat.single_indices(node)
        if indices is not None:
            subscript = self._listed(indices)
            return _Phrase(f"{self._operand(node.inputs[0], _Precedence.ATOM)}[{subscript}]")
        if isinstance(node.op, Elemwise):
            return self._elementwise(node.op.scalar_op, tensor.owner.inputs)
        return _Phrase(self.opaque(tensor))

    def _number(self, tensor: Tensor) -> _Phrase | None:
        """The value of an expression that has no named inputs, or None."""
        if not isinstance(tensor, Constant | SharedVariable) and self.inputs(tensor):
            return None
        value = present_value(tensor)
        if value is None:
            return None
        if value.size == 1:
            value = value.reshape(())
        text = numbers(value, _CONSTANT_DIGITS, _MAX_ELEMENTS)
        return _Phrase(text, _Precedence.SIGN if text.startswith("-") else _Precedence.ATOM)

    def _elementwise(self, operation: ps.ScalarOp, operands: list[Tensor]) -> _Phrase:
        """A sign, an infix operation, or a call such as exp(x)."""
        first, *others = operands
        if isinstance(operation, ps.Neg):
            return _Phrase(f"-{self._operand(first, _Precedence.POWER)}", _Precedence.SIGN)
        if type(operation) not in _INFIX:
            return _Phrase(f"{compat.function_name(operation)}({self._listed(operands)})")
        if isinstance(operation, ps.Add) and len(others) == 1 and _is_zero(others[0]):
            return self._phrase(first)  # the zero is only there to broadcast
        symbol, precedence = _INFIX[type(operation)]
        # a - b - c reads as (a - b) - c, but a ** b ** c and a < b < c do not group from the left.
        groups_from_left = precedence not in (_Precedence.POWER, _Precedence.COMPARISON)
        texts = [self._operand(first, precedence if groups_from_left else precedence + 1)]
        texts += [self._operand(other, precedence + 1) for other in others]
        return _Phrase(symbol.join(texts), precedence)

    def _operand(self, tensor: Tensor, least_precedence: int) -> str:
        text, precedence = self._phrase(tensor)
        return text if precedence >= least_precedence else f"({text})"

    def _listed(self, tensors: list[Tensor]) -> str:
        return ", ".join(self._phrase(tensor).text for tensor in tensors)


def _leaves_values_unchanged(tensor: Tensor) -> bool:
    """Whether its op only copies, marks, converts to a float, or adds leading axes."""
    op = tensor.owner.op
    if isinstance(op, DimShuffle):
        old_ndim = tensor.owner.inputs[0].ndim
        new_axes = ["x"] * (tensor.ndim - old_ndim)
        return list(op.new_order) == [*new_axes, *range(old_ndim)]
    if compat.computes(tensor, ps.Cast):
        return is_float(tensor)
    return compat.computes(tensor, ps.Identity) or type(op) in (ViewOp, mk.LimitState, SpecifyShape)


def _is_zero(tensor: Tensor) -> bool:
    value = fixed_value(tensor)
    return value is not None and not value.any()
