"""Check the `given=` of an analysis: the variables that it holds at fixed values."""

from collections.abc import Collection, Mapping

import numpy as np
from pytensor.graph.traversal import ancestors

from tvreliab.errors import OptionError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.recognise import is_random
from tvreliab.graph.translate import Translator
from tvreliab.hints import Model
from tvreliab.numeric.arrays import Array


def given_values(model: Model, given: object) -> dict[str, Array]:
    """The values by name. A key of `given` is the name of a variable, or the variable itself."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise OptionError('given must map names to values, as in given={"strength": 250}.')
    values = {}
    for key, value in given.items():
        name = getattr(key, "name", key)
        if not (isinstance(name, str) and name in model.named_vars and _can_be_given(model[name])):
            raise OptionError(
                f"given names {name!r}, which is not one of the model's R- or Q-variables. "
                "To change a pm.Data, use pm.set_data."
            )
        values[name] = _checked_value(name, value, mk.unnamed(model[name]))
    return values


def refuse_free_parents(translate: Translator, fixed: Collection[Tensor]) -> None:
    """Refuse to fix a variable while a random variable that it depends on is still in use.

    The value would tell something about that parent. Merely to replace the variable by its value
    would leave the parent as it was, and so would not give the conditional probability.
    """
    for variable in fixed:
        for parent in ancestors([variable]):
            block = translate.blocks.get(parent) if isinstance(parent, Tensor) else None
            if block is not None and block.variable not in fixed:
                raise OptionError(
                    f"given fixes {variable.name!r}, which tells something about "
                    f"{block.name!r}. Fix that variable too."
                )


def _can_be_given(variable: Tensor) -> bool:
    inner = mk.unnamed(variable)
    if mk.is_marked(inner, mk.Process):
        return mk.declaration_of(inner.owner).kind.variable_class == "Q"
    return is_random(inner.owner) or mk.is_marked(inner, mk.Marginal)


def _checked_value(name: str, value: object, variable: Tensor) -> Array:
    refusal = OptionError(f"given[{name!r}] must be finite and have the variable's shape.")
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise refusal from None
    if numbers.ndim != variable.ndim or not np.isfinite(numbers).all():
        raise refusal
    lengths = zip(variable.type.shape, numbers.shape, strict=True)
    if any(declared not in (None, length) for declared, length in lengths):
        raise refusal
    return numbers
