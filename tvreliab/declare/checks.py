"""Checks on the parameters that users write, made as early as their values are known.

A number or a `pm.Data` is checked where it is declared, so that the error points at the user's
line. A parameter that is random or varies in time can be checked only by an analysis.

Throughout, `owner` names the declaration in an error, as in "Normal 'load'", and `label` names
the parameter.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.constants import fixed_value, present_value
from tvreliab.graph.recognise import is_random
from tvreliab.graph.special import as_float
from tvreliab.graph.translate import Translator
from tvreliab.hints import Model
from tvreliab.numeric.arrays import Array

# An error shows a value with this many digits, and only the ends of an array of more elements.
_SHOWN_DIGITS = 6
_SHOWN_ELEMENTS = 8


def parameter(owner: str, label: str, value: object, *, scalar: bool = False) -> Tensor:
    """`value` as a tensor, refused if it is no number or is known not to be finite."""
    tensor = _tensor_or_none(value)
    if tensor is None:
        raise ModelError(
            f"{owner}: {label} must be a number, a pm.Data or an expression, not {value!r}."
        )
    if scalar and tensor.ndim:
        raise ModelError(f"{owner}: {label} must be a single number, not an array.")
    require(owner, label, tensor, np.isfinite, "finite")
    return tensor


def _tensor_or_none(value: object) -> Tensor | None:
    if value is None or isinstance(value, str):
        return None
    try:
        return as_float(value)
    except (TypeError, ValueError, NotImplementedError):
        return None


def typical_value(owner: str, tensor: Tensor, scatter: float = 0.0) -> Array:
    """`tensor` at time zero, with each u at zero, or at plus or minus `scatter`."""
    translate = Translator(open_model(owner).root, {})
    return translate.at_median([translate(tensor)], scatter)[0]


def is_fixed(tensor: Tensor) -> bool:
    """Whether `tensor` follows from numbers alone, so that `pm.set_data` cannot change it."""
    return fixed_value(tensor) is not None


def is_constant(*tensors: Tensor) -> bool:
    """Whether they were all given as plain numbers or arrays, and not as formulas."""
    return all(isinstance(tensor, Constant) for tensor in tensors)


def require(
    owner: str,
    label: str,
    tensor: Tensor,
    holds: Callable[[Array], Array | np.bool_ | bool],
    wanted: str,
) -> None:
    """Refuse `tensor` if its value is known and `holds` is false for any element.

    `wanted` completes the sentence "it must be ...".
    """
    value = tensor.data if isinstance(tensor, Constant) else present_value(tensor)
    if value is not None and not np.all(holds(value)):
        shown = np.array2string(
            value, precision=_SHOWN_DIGITS, threshold=_SHOWN_ELEMENTS, floatmode="maxprec"
        )
        raise ModelError(f"{owner}: {label} must be {wanted}, but is {shown.removesuffix('.')}.")


def positive(owner: str, label: str, tensor: Tensor, *, or_zero: bool = False) -> Tensor:
    """`tensor`, refused if it is known not to be positive."""
    if or_zero:
        require(owner, label, tensor, lambda x: x >= 0, "zero or positive")
    else:
        require(owner, label, tensor, lambda x: x > 0, "positive")
    return tensor


def positive_scalar(owner: str, label: str, value: object, *, or_zero: bool = False) -> Tensor:
    return positive(owner, label, parameter(owner, label, value, scalar=True), or_zero=or_zero)


def same_shape(owner: str, parameters: dict[str, Tensor], shape: object) -> None:
    """Refuse `parameters` (by label) that do not broadcast with each other and with `shape`.

    A length that is not known yet, and a `shape` that is not plain integers, fit anything.
    """
    shapes = {
        label: tuple(length or 1 for length in tensor.type.shape)
        for label, tensor in parameters.items()
    }
    if isinstance(shape, int):
        shapes["shape"] = (shape,)
    elif isinstance(shape, tuple) and all(type(length) is int for length in shape):
        shapes["shape"] = shape
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{label} {lengths}" for label, lengths in shapes.items())
        raise ModelError(f"{owner}: the shapes do not fit together: {listed}.") from None


def one_of(owner: str, *, required: bool, **options: object) -> None:
    """Refuse more than one of the `options`, and none if one is `required`. None is not given."""
    count = sum(value is not None for value in options.values())
    if count > 1 or (required and count == 0):
        how_many = "exactly" if required else "at most"
        raise ModelError(f"{owner}: give {how_many} one of {' and '.join(options)}.")


def unnamed_distribution(owner: str, dist: object) -> Tensor:
    """`dist`, if it comes from a `.dist(...)` and is not a variable of the model."""
    if isinstance(dist, Tensor) and is_random(dist.owner):
        is_named = dist in open_model(owner).basic_RVs
        if not is_named:
            return dist
    raise ModelError(
        f"{owner} needs an unnamed distribution, such as tv.Gumbel.dist(mean=50, std=10), "
        f"not {dist!r}."
    )


def open_model(owner: str) -> Model:
    """The model whose `with` block is open."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise ModelError(f"{owner} must be declared inside a `with pm.Model():` block.")
    return model


def new_name(name: object, kind: str) -> str:
    """The `owner` for the errors of a `tv.<kind>`, once `name` is known to be free in the model."""
    if not isinstance(name, str):
        raise ModelError(f"The first argument of tv.{kind} must be its name, not {name!r}.")
    owner = f"{kind} {name!r}"
    model = open_model(owner)
    if "/" in name or not name:
        raise ModelError(f"{owner}: PyMC needs a name that is not empty and has no '/' in it.")
    if model.name_for(name) in model.named_vars:
        raise ModelError(f"{owner}: the model already has a variable of this name.")
    return owner
