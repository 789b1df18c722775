"""A model's expressions as text, in terms of its names."""

from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.external import External
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import is_random

_COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)
_INFIX = {
    "Add": (" + ", _SUM),
    "Sub": (" - ", _SUM),
    "Mul": (" * ", _PRODUCT),
    "TrueDiv": (" / ", _PRODUCT),
    "Pow": (" ** ", _POWER),
    "LT": (" < ", _COMPARISON),
    "LE": (" <= ", _COMPARISON),
    "GT": (" > ", _COMPARISON),
    "GE": (" >= ", _COMPARISON),
}
_MOST_NODES = 250


class _TooLong(Exception):
    pass


def numbers(value: Any, digits: int = 6, most: int = 200) -> str:
    """Beyond `most` elements, the ends of an array and its shape."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        return str(value)
    form: Any = {"all": lambda x: f"{float(x):.{digits}g}"}
    text = np.array2string(array, 10**9, separator=", ", formatter=form, threshold=most)
    return " ".join(text.split()) + f" (shape {array.shape})" * (array.size > most)


def value_now(tensor: Tensor) -> Any:
    """None if it is random or varies in time."""
    nodes = (v.owner for v in ancestors([tensor]) if v.owner)
    varies = any(is_random(node) or isinstance(node.op, mk.Marker) for node in nodes)
    return None if varies else evaluate([tensor])[0]


def _is_zero(tensor: Tensor) -> bool:
    shared = any(isinstance(v, SharedVariable) for v in ancestors([tensor]))
    return not shared and (value := value_now(tensor)) is not None and not value.any()


class Wording:
    """What has no short formula is written as a function of the names that it rests on."""

    def __init__(self, model: Any) -> None:
        self._names = {v: name for name, v in model.named_vars.items()}
        self._left = 0

    def __call__(self, tensor: Tensor) -> str:
        self._left = _MOST_NODES
        try:
            return self._text(tensor)[0]
        except _TooLong:
            return self.opaque(tensor)

    def inputs(self, tensor: Tensor) -> list[str]:
        found = list(ancestors([tensor], blockers=self._names))
        timed = any(mk.is_marked(v, mk.Time) for v in found)
        return sorted({self._names[v] for v in found if v in self._names}) + ["time"] * timed

    def opaque(self, tensor: Tensor) -> str:
        names = self.inputs(tensor)
        return f"function({', '.join(names[:20])}{', ...' * (len(names) > 20)})"

    def _within(self, tensor: Tensor, level: int) -> str:
        text, own = self._text(tensor)
        return text if own >= level else f"({text})"

    def _text(self, tensor: Tensor) -> tuple[str, int]:
        self._left -= 1
        if self._left < 0:
            raise _TooLong
        if tensor in self._names:
            return self._names[tensor], _ATOM
        if mk.is_marked(tensor, mk.Time):
            return "time", _ATOM
        plain = isinstance(tensor, Constant | SharedVariable) or not self.inputs(tensor)
        if plain and (value := value_now(tensor)) is not None:
            text = numbers(value.reshape(()) if value.size == 1 else value, 10, 12)
            return text, _SIGN if text.startswith("-") else _ATOM
        node = tensor.owner
        if isinstance(node.op, mk.Snapshot):
            return f"at({', '.join(self._text(x)[0] for x in node.inputs)})", _ATOM
        if isinstance(node.op, External):
            return f"{node.op}({', '.join(self._text(x)[0] for x in node.inputs)})", _ATOM
        name = type(getattr(node.op, "scalar_op", node.op)).__name__
        padded = isinstance(node.op, DimShuffle) and list(node.op.new_order) == [
            *"x" * (tensor.ndim - node.inputs[0].ndim),
            *range(node.inputs[0].ndim),
        ]
        widened = name == "Cast" and tensor.dtype.startswith("float")
        if padded or widened or name in ("Identity", "ViewOp", "LimitState", "SpecifyShape"):
            return self._text(node.inputs[0])
        if name == "Subtensor" and not any(isinstance(i, slice) for i in node.op.idx_list):
            index = ", ".join(self._text(x)[0] for x in node.inputs[1:])
            if len(node.op.idx_list) == len(node.inputs) - 1:
                return f"{self._within(node.inputs[0], _ATOM)}[{index}]", _ATOM
        if not isinstance(node.op, Elemwise):
            return self.opaque(tensor), _ATOM
        if name == "Neg":
            return f"-{self._within(node.inputs[0], _POWER)}", _SIGN
        if name not in _INFIX:
            return f"{name.lower()}({', '.join(self._text(x)[0] for x in node.inputs)})", _ATOM
        if name == "Add" and len(node.inputs) == 2 and _is_zero(node.inputs[1]):  # a broadcast
            return self._text(node.inputs[0])
        sign, level = _INFIX[name]
        first = self._within(node.inputs[0], level + (level in (_POWER, _COMPARISON)))
        return sign.join([first, *(self._within(x, level + 1) for x in node.inputs[1:])]), level
