"""What a model's data say: its observed variables and potentials, as terms of a likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle

from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.special import as_float


class Term(NamedTuple):
    """A log likelihood or, for a `wall`, a margin that was seen to be positive.

    A margin from a variable's `transform` is no observation: it belongs to the prior.
    """

    name: str
    value: Tensor
    wall: bool = False
    transform: bool = False


def has_data(model: Any) -> bool:
    return bool(model.observed_RVs or model.potentials)


def observations(model: Any) -> dict[Tensor, Tensor]:
    """The data of each observed variable."""
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}


def terms_of(model: Any) -> list[Term]:
    terms = [
        Term(rv.name, log_of(pm.logp, model, rv, data, repr(rv.name)))
        for rv, data in observations(model).items()
    ]
    for potential in model.potentials:
        margins, rest = _inequalities(potential)
        terms += [Term(potential.name, margin, wall=True) for margin in margins]
        terms += [] if rest is None else [Term(potential.name, rest)]
    return terms


def shielded(
    function: Callable[[Tensor], Tensor], tensor: Tensor, hide: Callable[[Tensor], bool]
) -> Tensor:
    """`function(tensor)`, which may copy or rewrite its graph, but not the variables to `hide`."""
    hidden = {v for v in ancestors([tensor]) if hide(v)}
    dummies = {v: v.type() for v in ancestors([tensor], blockers=hidden) if v in hidden}
    result = function(
        dummies[tensor] if tensor in dummies else graph_replace(tensor, dummies, strict=False)
    )
    back = {new: old for old, new in dummies.items()}
    return back[result] if result in back else graph_replace(result, back, strict=False)


def log_of(function: Any, model: Any, rv: Tensor, value: Tensor, owner: str) -> Tensor:
    """`pm.logp` or `pm.logcdf` of `rv`, as an expression of the model's own variables."""
    named = set(model.basic_RVs) - {rv}
    try:
        return shielded(
            lambda own: function(own, value), rv, lambda v: v in named or mk.is_marked(v, mk.Marker)
        )
    except NotImplementedError as error:
        raise ModelError(f"PyMC has no {function.__name__} for {owner}: {error}") from None


def _operation(tensor: Tensor) -> tuple[str, list[Tensor]]:
    node = mk.unnamed(tensor).owner
    if node is None:
        return "", []
    return type(getattr(node.op, "scalar_op", node.op)).__name__, list(node.inputs)


def _constant(tensor: Tensor) -> float | None:
    while tensor.owner and isinstance(tensor.owner.op, DimShuffle):
        tensor = tensor.owner.inputs[0]
    if isinstance(tensor, Constant) and np.size(tensor.data) == 1:
        return float(np.ravel(tensor.data)[0])
    return None


def _inequalities(potential: Tensor) -> tuple[list[Tensor], Tensor | None]:
    """The margins of a potential that is -inf unless a comparison holds, and what else it adds."""
    name, inputs = _operation(potential)
    impossible = -np.inf
    if name == "Log":
        if margins := _margins(inputs[0], True):
            return margins, None
        (name, inputs), impossible = _operation(inputs[0]), 0.0
    for holds in (True, False) if name == "Switch" else ():
        kept, other = inputs[1:] if holds else inputs[:0:-1]
        if _constant(other) == impossible and (margins := _margins(inputs[0], holds)):
            flat = _constant(kept) is not None and _constant(kept) != impossible
            rest = pt.broadcast_arrays(kept, inputs[0])[0]
            return margins, None if flat else rest if impossible else pt.log(rest)
    return [], potential


def _margins(condition: Tensor, holds: bool) -> list[Tensor]:
    """Margins that are all positive just where `condition` equals `holds`; none if it has none."""
    name, inputs = _operation(condition)
    if name == ("AND" if holds else "OR"):
        parts = [_margins(part, holds) for part in inputs]
        return [margin for part in parts for margin in part] if all(parts) else []
    if name not in ("GT", "GE", "LT", "LE"):
        return []
    high, low = inputs if (name[0] == "G") == holds else inputs[::-1]
    tie = 1e-300 * ((name[1] == "E") == holds)
    return [as_float(part) - as_float(low) + as_float(tie) for part in mk.members(high)]
