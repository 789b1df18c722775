"""What a model's data say: its observed variables and potentials, as terms of a likelihood.

A potential that is -inf unless a comparison holds is *inequality evidence*, such as a survived
proof load. As a log likelihood it would be a cliff with no gradient. It is kept instead as the
margins that were seen to be positive, whose gradients lead to the region that the evidence allows.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor, computes, op_of
from tvreliab.graph.expressions import literal_number, replaced
from tvreliab.graph.special import as_float
from tvreliab.hints import Model

# The margin of a >= b gets this added, so that it is positive in a tie. It is too small to change
# any other value.
_TIE = 1e-300


class Term(NamedTuple):
    """A log likelihood or, if it `is_inequality`, a margin that was seen to be positive.

    A margin from a variable's `transform` is no observation: it belongs to the prior.
    """

    name: str
    value: Tensor
    is_inequality: bool = False
    transform: bool = False


class _SplitPotential(NamedTuple):
    margins: list[Tensor]  # the potential is -inf unless they are all positive
    log_likelihood: Tensor | None  # what it is where they are; None if that is a constant


def has_data(model: Model) -> bool:
    return bool(model.observed_RVs or model.potentials)


def observations(model: Model) -> dict[Tensor, Tensor]:
    """The data of each observed variable."""
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}


def terms_of(model: Model) -> list[Term]:
    """The terms of the observed variables, and then those of the potentials."""
    terms = [
        Term(str(rv.name), log_of(pm.logp, model, rv, data, repr(rv.name)))
        for rv, data in observations(model).items()
    ]
    for potential in model.potentials:
        margins, log_likelihood = _split_potential(potential)
        terms += [Term(potential.name, margin, is_inequality=True) for margin in margins]
        if log_likelihood is not None:
            terms.append(Term(potential.name, log_likelihood))
    return terms


def shielded(
    function: Callable[[Tensor], Tensor], tensor: Tensor, hide: Callable[[Variable], bool]
) -> Tensor:
    """`function(tensor)`, which may copy or rewrite the graph, but not the variables to `hide`.

    A copy of a random variable would be another, independent one. So placeholders stand in for the
    hidden variables while `function` runs, and the variables are put back into its result.
    """
    hidden = {variable for variable in ancestors([tensor]) if hide(variable)}
    placeholders = {
        variable: variable.type()
        for variable in ancestors([tensor], blockers=hidden)
        if variable in hidden
    }
    originals = {placeholder: variable for variable, placeholder in placeholders.items()}
    return _substituted(function(_substituted(tensor, placeholders)), originals)


def _substituted(tensor: Tensor, replacements: dict[Variable, Variable]) -> Tensor:
    if tensor in replacements:
        return cast(Tensor, replacements[tensor])
    return replaced([tensor], replacements, strict=False)[0]


def log_of(
    function: Callable[[Tensor, Tensor], Variable],
    model: Model,
    rv: Tensor,
    value: Tensor,
    owner: str,
) -> Tensor:
    """`pm.logp` or `pm.logcdf` of `rv` at `value`, as an expression of the model's own variables.

    `owner` names the variable in the error, if PyMC has no such formula.
    """
    other_variables = set(model.basic_RVs) - {rv}

    def is_hidden(variable: Variable) -> bool:
        return variable in other_variables or isinstance(op_of(variable), mk.Marker)

    try:
        return shielded(lambda copy: cast(Tensor, function(copy, value)), rv, is_hidden)
    except NotImplementedError as error:
        raise ModelError(f"PyMC has no {function.__name__} for {owner}: {error}") from None


def _split_potential(potential: Tensor) -> _SplitPotential:
    """Find the inequality evidence in a potential, which may be written in any of these ways:

        log(condition)
        switch(condition, log likelihood, -inf)
        log(switch(condition, likelihood, 0))

    Either switch may have its options the other way round. Any other potential has no margins.
    """
    expression = mk.unnamed(potential)
    is_logarithm = computes(expression, ps.Log)
    if is_logarithm:
        expression = mk.unnamed(expression.owner.inputs[0])
        if margins := _margins(expression, holds=True):
            return _SplitPotential(margins, None)
    if computes(expression, ps.Switch):
        condition, if_true, if_false = expression.owner.inputs
        impossible = 0.0 if is_logarithm else -np.inf
        for holds, allowed, ruled_out in ((True, if_true, if_false), (False, if_false, if_true)):
            if literal_number(ruled_out) != impossible:
                continue
            margins = _margins(condition, holds)
            if not margins:
                continue
            if literal_number(allowed) not in (None, impossible):
                return _SplitPotential(margins, None)
            allowed = pt.broadcast_arrays(allowed, condition)[0]
            return _SplitPotential(margins, pt.log(allowed) if is_logarithm else allowed)
    return _SplitPotential([], potential)


def _margins(condition: Tensor, holds: bool) -> list[Tensor]:
    """Margins that are all positive just where `condition` equals `holds`; none if it has none."""
    condition = mk.unnamed(condition)
    # Every part is known if "a and b" is true, or if "a or b" is false.
    if computes(condition, ps.AND if holds else ps.OR):
        parts = [_margins(part, holds) for part in condition.owner.inputs]
        return [margin for part in parts for margin in part] if all(parts) else []
    if not computes(condition, ps.GT, ps.GE, ps.LT, ps.LE):
        return []
    left, right = condition.owner.inputs
    left_is_larger = computes(condition, ps.GT, ps.GE) == holds
    larger, smaller = (left, right) if left_is_larger else (right, left)
    allows_tie = computes(condition, ps.GE, ps.LE) == holds
    tie = as_float(_TIE if allows_tie else 0.0)
    # If the larger side is a minimum, each of its members is larger, and gets a smooth margin.
    return [as_float(member) - as_float(smaller) + tie for member in mk.members(larger)]
