"""NumPy functions as differentiable nodes of a PyTensor graph.

These are the functions that the quantile transforms are built from. Each keeps its digits far into
both tails, which the same formula in PyTensor's own operations would not. Phi and phi are the
standard normal CDF and density. The *normal score* of a value x is the u with Phi(u) = F(x).
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import OutputStorageType
from scipy import special

from tvreliab.graph.compat import DifferentiableOp, Tensor, takes_batch_axes
from tvreliab.graph.expressions import gradients, replaced
from tvreliab.numeric import normal
from tvreliab.numeric.arrays import Array, log_sum_exp
from tvreliab.numeric.fast import tabulated

Formula = Callable[..., Tensor]
Partials = Callable[..., list[Tensor]]  # (output, *inputs) -> d output / d each input

# The relative step of a central difference. Its truncation and rounding errors balance near the
# cube root of the function's precision, which is a little worse than that of a float.
_RELATIVE_STEP = 3e-5
_NEAR_ZERO = 1e-6  # below this size an input gives no scale for its step, which is then absolute


@takes_batch_axes
class Elementwise(DifferentiableOp):
    """A NumPy `function` applied element by element, with the symbolic derivatives `partials`.

    A function of a normal u may also have `of_uniform(Phi(u), Phi(-u))`, which is the same value.
    Plain sampling uses that to draw uniform numbers in place of normal ones.
    """

    __props__ = ("function", "partials")

    def __init__(
        self,
        function: Callable[..., Array],
        partials: Partials,
        of_uniform: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        self.function = function
        self.partials = partials
        self.of_uniform = of_uniform

    def make_node(self, *inputs: object) -> Apply:
        tensors = [as_float(x) for x in inputs]
        if len({x.type.broadcastable for x in tensors}) > 1:
            tensors = list(pt.broadcast_arrays(*tensors))
        return Apply(self, tensors, [tensors[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: OutputStorageType) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = np.asarray(self.function(*inputs), dtype=float)

    def backward(self, inputs: list[Tensor], output: Tensor, cotangent: Tensor) -> list[Tensor]:
        return [cotangent * derivative for derivative in self.partials(output, *inputs)]


def as_float(value: object) -> Tensor:
    """A float64 tensor. Left to itself, PyTensor 2 turns Python literals into float32 and int8."""
    if isinstance(value, int | float | list | tuple | np.ndarray | np.number):
        with suppress(TypeError, ValueError):  # a list may hold tensors
            return pt.constant(np.asarray(value, dtype=float))
    return pt.as_tensor_variable(value).astype("float64")  # type: ignore[arg-type]  # it validates


def log_density(u: Tensor) -> Tensor:
    """log phi(u)."""
    return -0.5 * u * u - normal.LOG_ROOT_TAU


def central_difference(function: Formula, inputs: Sequence[Tensor], index: int) -> Tensor:
    """d `function(*inputs)` / d `inputs[index]`, for a derivative with no closed form."""
    x = inputs[index]
    step = _RELATIVE_STEP * pt.switch(pt.abs(x) > _NEAR_ZERO, pt.abs(x), 1.0)

    def moved_by(change: Tensor) -> Tensor:
        return function(*inputs[:index], x + change, *inputs[index + 1 :])

    return (moved_by(step) - moved_by(-step)) / (2 * step)


def implicit_partials(function: Formula) -> Partials:
    """The derivatives of the x that solves `function(x, *parameters) = y`, in y and each parameter.

    By the implicit function theorem, dx/dy = 1 / f_x and dx/dp = -f_p / f_x.
    """
    return partial(_implicit_partials, function)


def _implicit_partials(
    function: Formula, x: Tensor, y: Tensor, *parameters: Tensor
) -> list[Tensor]:
    # x depends on the parameters, so the partial derivatives are taken on placeholders.
    arguments = [x, *parameters]
    placeholders = [argument.type() for argument in arguments]
    derivatives = gradients(function(*placeholders).sum(), placeholders)
    actual = dict(zip(placeholders, arguments, strict=True))
    by_x, *by_parameters = replaced(derivatives, actual, strict=False)
    return [1 / by_x, *(-derivative / by_x for derivative in by_parameters)]


def _half_normal_quantile(u: Array) -> Array:
    """The x with erf(x / sqrt(2)) = Phi(u). In the upper tail that reads 2 Phi(-x) = Phi(-u)."""
    upper_tail = -special.ndtri_exp(special.log_ndtr(-u) - np.log(2))
    return np.where(u < 0, np.sqrt(2) * special.erfinv(special.ndtr(u)), upper_tail)


def _score_from_log_cdf(log_cdf: Array) -> Array:
    """The u with log Phi(u) = `log_cdf`. A log-CDF near zero still holds the upper tail."""
    log_cdf = np.minimum(log_cdf, 0.0)
    return normal.normal_score(log_cdf, np.log(-np.expm1(log_cdf)))


def _mixture_score(*arrays: Array) -> Array:
    """(log w_1, ..., log w_k, s_1, ..., s_k) -> the u with Phi(u) = the sum of w_i Phi(s_i)."""
    log_weights, scores = np.split(np.stack(np.broadcast_arrays(*arrays)), 2)
    log_cdf = log_sum_exp(log_weights + special.log_ndtr(scores), axis=0)
    log_survival = log_sum_exp(log_weights + special.log_ndtr(-scores), axis=0)
    return normal.normal_score(log_cdf, log_survival)


def _mixture_score_partials(u: Tensor, *inputs: Tensor) -> list[Tensor]:
    """du/ds_i = w_i phi(s_i) / phi(u), and du/d log w_i = w_i (Phi(s_i) - Phi(u)) / phi(u).

    The weights always sum to one, so taking Phi(u) from every term changes no total derivative.
    It lets the difference be formed in the smaller tail, where it does not cancel.
    """
    count = len(inputs) // 2
    components = list(zip(inputs[:count], inputs[count:], strict=True))
    side = pt.switch(u > 0, -1.0, 1.0)
    log_phi = log_density(u)

    def weighted_tail(log_weight: Tensor, score: Tensor) -> Tensor:
        return pt.exp(log_weight + log_ndtr(side * score) - log_phi)

    by_log_weight = [
        side * (weighted_tail(log_weight, score) - weighted_tail(log_weight, u))
        for log_weight, score in components
    ]
    by_score = [
        pt.exp(log_weight + log_density(score) - log_phi) for log_weight, score in components
    ]
    return by_log_weight + by_score


# Phi(u).
ndtr = Elementwise(
    special.ndtr,
    partials=lambda _, u: [pt.exp(log_density(u))],
    of_uniform=lambda cdf, _: cdf,
)
# log Phi(u), which is -exp(-x) for the Gumbel quantile x.
log_ndtr = Elementwise(
    tabulated(special.log_ndtr, lambda x: -np.exp(-x)),
    partials=lambda log_cdf, u: [pt.exp(log_density(u) - log_cdf)],
    of_uniform=lambda cdf, _: pt.log(cdf),
)
# The standard Gumbel value x = -log(-log Phi(u)). Every quantile has dx/du = phi(u) / f(x).
gumbel_quantile = Elementwise(
    tabulated(normal.gumbel_quantile, np.asarray),
    partials=lambda x, u: [pt.exp(log_density(u) + x + pt.exp(-x))],
    of_uniform=lambda cdf, _: -pt.log(-pt.log(cdf)),
)
# The inverse of `gumbel_quantile`.
gumbel_score = Elementwise(
    normal.gumbel_score,
    partials=lambda u, x: [pt.exp(-log_density(u) - x - pt.exp(-x))],
)
half_normal_quantile = Elementwise(
    _half_normal_quantile,
    partials=lambda x, u: [0.5 * pt.exp(log_density(u) - log_density(x))],
)
score_from_log_cdf = Elementwise(
    _score_from_log_cdf,
    partials=lambda u, log_cdf: [pt.exp(log_cdf - log_density(u))],
)
mixture_score = Elementwise(_mixture_score, partials=_mixture_score_partials)
