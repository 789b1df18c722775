"""NumPy functions as differentiable nodes of a PyTensor graph."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node, graph_replace
from scipy import special

from tvreliab.graph.compat import DifferentiableOp, Tensor
from tvreliab.numeric import normal
from tvreliab.numeric.arrays import Array, log_sum_exp
from tvreliab.numeric.fast import tabulated

Partials = Callable[..., list[Tensor]]  # (output, *inputs) -> d output / d each input


class Elementwise(DifferentiableOp):
    """`function` applied element by element, with the partial derivatives `partials`.

    `of_uniform` is the same function of u, in terms of Phi(u) and Phi(-u).
    """

    __props__ = ("function", "partials")

    def __init__(
        self,
        function: Callable[..., Array],
        partials: Partials,
        of_uniform: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        self.function, self.partials, self.of_uniform = function, partials, of_uniform

    def make_node(self, *inputs: Any) -> Any:
        tensors = [as_float(x) for x in inputs]
        if len({x.type.broadcastable for x in tensors}) > 1:
            tensors = list(pt.broadcast_arrays(*tensors))
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = np.asarray(self.function(*inputs), dtype=float)

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        return [cotangent * slope for slope in self.partials(output, *inputs)]


@_vectorize_node.register(Elementwise)
def _batched(op: Elementwise, node: Any, *inputs: Tensor) -> Any:
    return op.make_node(*inputs)


def as_float(value: Any) -> Tensor:
    """A float64 tensor. PyTensor 2 turns Python literals into float32 and int8."""
    if isinstance(value, int | float | list | tuple | np.ndarray | np.number):
        try:
            return pt.constant(np.asarray(value, dtype=float))
        except (TypeError, ValueError):  # a list that holds tensors
            pass
    return pt.as_tensor_variable(value).astype("float64")


def log_density(u: Tensor) -> Tensor:
    return -0.5 * u * u - normal.LOG_ROOT_TAU


def difference(function: Callable[..., Tensor], inputs: list[Tensor], index: int) -> Tensor:
    """A central difference of `function` in one input, for derivatives with no closed form."""
    x = inputs[index]
    step = 3e-5 * pt.switch(pt.abs(x) > 1e-6, pt.abs(x), 1.0)
    up, down = ([*inputs[:index], x + h, *inputs[index + 1 :]] for h in (step, -step))
    return (function(*up) - function(*down)) / (2 * step)


def _half_normal(u: Array) -> Array:
    upper = -special.ndtri_exp(special.log_ndtr(-u) - np.log(2))
    return np.where(u < 0, np.sqrt(2) * special.erfinv(special.ndtr(u)), upper)


def _blend(*arrays: Array) -> Array:
    stacked = np.stack(np.broadcast_arrays(*arrays))
    log_weights, scores = np.split(stacked, 2)
    lower = log_sum_exp(log_weights + special.log_ndtr(scores), axis=0)
    upper = log_sum_exp(log_weights + special.log_ndtr(-scores), axis=0)
    return normal.normal_score(lower, upper)


def _blend_partials(out: Tensor, *inputs: Tensor) -> list[Tensor]:
    count = len(inputs) // 2
    pairs = list(zip(inputs[:count], inputs[count:], strict=True))
    side = pt.switch(out > 0, -1.0, 1.0)
    scale = log_density(out)
    # The weights sum to one, so Phi(out) may be taken from every term: this avoids cancellation.
    by_weight = [
        side * (pt.exp(w + log_ndtr(side * s) - scale) - pt.exp(w + log_ndtr(side * out) - scale))
        for w, s in pairs
    ]
    return by_weight + [pt.exp(w + log_density(s) - scale) for w, s in pairs]


ndtr = Elementwise(special.ndtr, lambda _, u: [pt.exp(log_density(u))], lambda below, _: below)
log_ndtr = Elementwise(
    tabulated(special.log_ndtr, lambda x: -np.exp(-x)),
    lambda out, u: [pt.exp(log_density(u) - out)],
    lambda below, _: pt.log(below),
)
gumbel = Elementwise(
    tabulated(normal.gumbel_quantile, np.asarray),
    lambda x, u: [pt.exp(log_density(u) + x + pt.exp(-x))],
    lambda below, _: -pt.log(-pt.log(below)),
)
gumbel_score = Elementwise(
    normal.gumbel_score, lambda u, x: [pt.exp(-log_density(u) - x - pt.exp(-x))]
)
half_normal = Elementwise(
    _half_normal, lambda x, u: [0.5 * pt.exp(log_density(u) - log_density(x))]
)
# The u with log Phi(u) = the input. A log-CDF near zero still holds the upper tail's digits.
log_cdf_score = Elementwise(
    lambda y: normal.normal_score(np.minimum(y, 0.0), np.log(-np.expm1(np.minimum(y, 0.0)))),
    lambda u, y: [pt.exp(y - log_density(u))],
)
# blend(log w_1, ..., log w_k, s_1, ..., s_k) is the u with Phi(u) = sum of w_i Phi(s_i).
blend = Elementwise(_blend, _blend_partials)


def implicit_partials(function: Callable[..., Tensor]) -> Partials:
    """The derivatives of the x that solves `function(x, *parameters) = y`, as (x, y, *those)."""
    return partial(_implicit, function)


def _implicit(
    function: Callable[..., Tensor], x: Tensor, _: Tensor, *parameters: Tensor
) -> list[Tensor]:
    actual = [x, *parameters]
    dummies = [v.type() for v in actual]
    slopes = pt.grad(function(*dummies).sum(), dummies, disconnected_inputs="ignore")
    by_x, *others = graph_replace(slopes, dict(zip(dummies, actual, strict=True)), strict=False)
    return [1 / by_x, *(-slope / by_x for slope in others)]
