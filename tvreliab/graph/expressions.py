"""Small tools for PyTensor expressions: their types, substitution, batching and gradients.

PyTensor annotates its graph functions with the base class `Variable`, although they give tensors
for tensors. The wrappers here say so once, which spares their callers the casts.
"""

from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.tensor.elemwise import DimShuffle

from tvreliab.graph.compat import Tensor, op_of

_Old = TypeVar("_Old", bound=Variable)

# PyTensor fails in many ways where it cannot build a derivative. Differences then stand in.
NO_DERIVATIVE = Exception


def dtype_of(variable: Variable) -> str:
    """Such as "float64". It is "" for what holds no numbers, such as a slice or a generator."""
    return getattr(variable, "dtype", "")


def is_float(variable: Variable) -> bool:
    return dtype_of(variable).startswith("float")


def is_integer(variable: Variable) -> bool:
    return dtype_of(variable).startswith(("int", "uint"))


def is_boolean(variable: Variable) -> bool:
    return dtype_of(variable) == "bool"


def literal_number(variable: Variable) -> float | None:
    """The value of a constant of one element, which may have been given more axes; else None."""
    while isinstance(op_of(variable), DimShuffle):
        variable = variable.owner.inputs[0]
    if isinstance(variable, Constant) and np.size(variable.data) == 1:
        return float(np.ravel(variable.data)[0])
    return None


def replaced(
    tensors: Sequence[Tensor], replacements: Mapping[_Old, Variable], *, strict: bool = True
) -> list[Tensor]:
    """Copies of `tensors` with these replacements. If `strict`, each of those must occur."""
    return cast(list[Tensor], graph_replace(tensors, list(replacements.items()), strict=strict))


def with_batch(variable: Variable, batch: tuple[int | None, ...] = (None,)) -> Tensor:
    """A new input like `variable`, with further leading axes. None is an axis of any length."""
    return pt.tensor(dtype=variable.type.dtype, shape=(*batch, *variable.type.shape))


def vectorized(tensors: Sequence[Tensor], replacements: Mapping[_Old, Variable]) -> list[Tensor]:
    """`tensors` with replacements that may have further leading axes, which the results inherit."""
    if not tensors:
        return []
    pairs = cast(Mapping[Variable, Variable], replacements)
    return cast(list[Tensor], list(vectorize_graph(tensors, pairs)))


def gradients(cost: Tensor, inputs: Sequence[Variable]) -> list[Tensor]:
    """d `cost` / d each input, which is zero for an input that the scalar `cost` does not use."""
    return cast(list[Tensor], pt.grad(cost, list(inputs), disconnected_inputs="ignore"))


def weighted_gradients(
    terms: Sequence[Tensor], weights: Sequence[Tensor], inputs: Sequence[Tensor]
) -> list[Tensor]:
    """The vector-Jacobian product: the gradient of the sum of weights[k] * terms[k] over all k.

    The rows of a batch do not depend on each other, so each row of the result is that row's own.
    """
    products = ((term * weight).sum() for term, weight in zip(terms, weights, strict=True))
    return gradients(pt.add(0.0, *products), inputs)
