"""Checks on the parameters that users write, made as early as their values are known."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.markers import Marker
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import is_random
from tvreliab.graph.special import as_float
from tvreliab.graph.translate import Translator
from tvreliab.numeric.arrays import Array


def parameter(owner: str, label: str, value: Any, *, scalar: bool = False) -> Tensor:
    """`value` as a tensor, refused if it is no number or is known not to be finite."""
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        tensor = as_float(value)
    except (TypeError, ValueError, NotImplementedError):
        raise ModelError(
            f"{owner}: {label} must be a number, a pm.Data or an expression, not {value!r}."
        ) from None
    if scalar and tensor.ndim:
        raise ModelError(f"{owner}: {label} must be a single number, not an array.")
    require(owner, label, tensor, np.isfinite, "finite")
    return tensor


def present_value(tensor: Tensor) -> Array | None:
    """The value of `tensor` now, or None if it is random or varies in time."""
    for v in ancestors([tensor]):
        if v.owner and (is_random(v.owner) or isinstance(v.owner.op, Marker)):
            return None
        if not (v.owner or isinstance(v, Constant | SharedVariable)):  # as inside a CustomDist
            return None
    return evaluate([tensor])[0]


def typical_value(owner: str, tensor: Tensor, scatter: float = 0.0) -> Array:
    """`tensor` at time zero, with each random variable at its median or `scatter` about it."""
    translate = Translator(open_model(owner).root, {})
    return translate.at_median([translate(tensor)], scatter)[0]


def is_fixed(tensor: Tensor) -> bool:
    """Whether `tensor` follows from numbers alone."""
    shared = any(isinstance(v, SharedVariable) for v in ancestors([tensor]))
    return not shared and present_value(tensor) is not None


def is_constant(*tensors: Tensor) -> bool:
    return all(isinstance(tensor, Constant) for tensor in tensors)


def require(
    owner: str, label: str, tensor: Tensor, holds: Callable[[Array], Any], wanted: str
) -> None:
    value = tensor.data if is_constant(tensor) else present_value(tensor)
    if value is not None and not np.all(holds(value)):
        shown = np.array2string(value, precision=6, threshold=8, floatmode="maxprec")
        raise ModelError(f"{owner}: {label} must be {wanted}, but is {shown.removesuffix('.')}.")


def positive(owner: str, label: str, tensor: Tensor, *, or_zero: bool = False) -> Tensor:
    if or_zero:
        require(owner, label, tensor, lambda x: x >= 0, "zero or positive")
    else:
        require(owner, label, tensor, lambda x: x > 0, "positive")
    return tensor


def positive_scalar(owner: str, label: str, value: Any, *, or_zero: bool = False) -> Tensor:
    return positive(owner, label, parameter(owner, label, value, scalar=True), or_zero=or_zero)


def same_shape(owner: str, parameters: dict[str, Tensor], shape: Any) -> None:
    shapes = {label: tuple(n or 1 for n in x.type.shape) for label, x in parameters.items()}
    if isinstance(shape, int) or (isinstance(shape, tuple) and all(type(n) is int for n in shape)):
        shapes["shape"] = (shape,) if isinstance(shape, int) else shape
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{label} {own}" for label, own in shapes.items())
        raise ModelError(f"{owner}: the shapes do not fit together: {listed}.") from None


def one_of(owner: str, *, required: bool, **options: Any) -> None:
    count = sum(value is not None for value in options.values())
    if count > 1 or (required and count == 0):
        how_many = "exactly" if required else "at most"
        raise ModelError(f"{owner}: give {how_many} one of {' and '.join(options)}.")


def unnamed_distribution(owner: str, dist: Any) -> Tensor:
    if not (isinstance(dist, pt.TensorVariable) and is_random(dist.owner)) or (
        dist in open_model(owner).basic_RVs
    ):
        raise ModelError(
            f"{owner} needs an unnamed distribution, such as tv.Gumbel.dist(mean=50, std=10), "
            f"not {dist!r}."
        )
    return dist


def open_model(owner: str) -> Any:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ModelError(f"{owner} must be declared inside a `with pm.Model():` block.")
    return model


def new_name(name: Any, kind: str) -> str:
    """A label for messages, once `name` is known to be free in the open model."""
    if not isinstance(name, str):
        raise ModelError(f"The first argument of tv.{kind} must be its name, not {name!r}.")
    owner = f"{kind} {name!r}"
    model = open_model(owner)
    if "/" in name or not name:
        raise ModelError(f"{owner}: PyMC needs a name that is not empty and has no '/' in it.")
    if model.name_for(name) in model.named_vars:
        raise ModelError(f"{owner}: the model already has a variable of this name.")
    return owner
