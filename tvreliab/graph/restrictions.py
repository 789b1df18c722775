"""Give a variable the distribution that `pm.sample` draws when a transform restricts it.

PyMC keeps the joint density and drops the values that are ruled out. Where the chance of those is
the same whatever the variable's parents are, the restriction becomes part of the variable's own
map from normal space. Otherwise it informs the parents as data would, and counts as evidence.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.graph import special as sp
from tvreliab.graph.compat import Tensor, censored_parts
from tvreliab.graph.quantile_transform import Distribution, QuantileTransform, truncated
from tvreliab.graph.recognise import is_random, quantile_transform_of
from tvreliab.graph.terms import Term
from tvreliab.graph.transforms import Restriction, is_alike_along_last_axis, restriction_of
from tvreliab.hints import Model

_FARTHEST_SCORE = 37.0  # standard deviations, to which the quantiles are accurate


class Parts(NamedTuple):
    """The part of a restriction that goes into the variable's own map, and what is left."""

    mapped: Restriction
    evidence: Restriction


def parts_of(rv: Tensor, transform: Transform | None) -> Parts:
    """Divide what `transform` demands of `rv`: its bounds and its order are decided separately."""
    restriction = restriction_of(rv, transform)
    # A censored variable has point masses, which a truncation in normal space cannot follow.
    can_be_mapped = restriction.restricts and censored_parts(rv) is None
    distribution = quantile_transform_of(rv) if can_be_mapped else None
    if distribution is None:
        return Parts(mapped=Restriction(), evidence=restriction)
    bounds = [bound for bound in (restriction.lower, restriction.upper) if bound is not None]
    arguments = [*distribution.parameters, *bounds]

    only_bounds = Restriction(restriction.lower, restriction.upper)
    if any(is_random(parent.owner) for parent in ancestors(arguments)):
        mapped, evidence = Restriction(), only_bounds
    else:
        mapped, evidence = only_bounds, Restriction()

    # Each order of elements that are alike is as likely as any other, whatever their parents are.
    if all(map(is_alike_along_last_axis, arguments)):
        return Parts(mapped._replace(order=restriction.order), evidence)
    return Parts(mapped, evidence._replace(order=restriction.order))


def restricted(
    transform: QuantileTransform, parameters: list[Tensor], restriction: Restriction
) -> Distribution:
    """The distribution under a restriction that can be mapped."""
    if restriction.bounded:
        lower = sp.as_float(-np.inf) if restriction.lower is None else restriction.lower
        upper = sp.as_float(np.inf) if restriction.upper is None else restriction.upper
        transform = _within_bounds(transform)
        parameters = [*parameters, lower, upper]
    if restriction.order:
        transform = _order_statistics(transform, restriction.order)
    return Distribution(transform, parameters)


def _within_bounds(base: QuantileTransform) -> QuantileTransform:
    """`base` truncated. It is invalid if none of its values lie within the bounds."""
    confined = truncated(base)

    def valid(*arguments: Tensor) -> Tensor:
        *parameters, lower, upper = arguments
        least = base.quantile(sp.as_float(-_FARTHEST_SCORE), *parameters)
        greatest = base.quantile(sp.as_float(_FARTHEST_SCORE), *parameters)
        is_empty = (least >= upper) | (greatest <= lower)
        return confined.valid(*arguments) & ~is_empty

    return QuantileTransform(confined.quantile, valid)


def _order_statistics(base: QuantileTransform, order: int) -> QuantileTransform:
    """A sorted sample of `base` along the last axis: rising for 1, and falling for -1."""

    def quantile(u: Tensor, *parameters: Tensor) -> Tensor:
        return base.quantile(order * _rising_scores(order * u), *parameters)

    return QuantileTransform(quantile, base.valid)


def _rising_scores(u: Tensor) -> Tensor:
    """The normal scores of a sorted sample, as a smooth function of independent normals.

    The gaps between sorted standard exponentials are independent exponentials, each divided by
    the number of elements that are still to come (Rényi's representation).
    """
    still_to_come = np.arange(u.type.shape[-1], 0, -1, dtype=float)
    gaps = -sp.log_ndtr(-u) / still_to_come
    sorted_exponentials = pt.cumsum(gaps, axis=u.ndim - 1)
    return -sp.gumbel_score(-pt.log(sorted_exponentials))


def restriction_terms(model: Model, used: list[Tensor], fixed: Collection[Tensor]) -> list[Term]:
    """The evidence from each transform that bears on the `used` expressions.

    A transform bears on them if its variable shares a random variable with them, or with another
    variable whose transform does. The `fixed` variables have been replaced by values.
    """
    waiting = {
        rv: _free_variables_under(model, [rv], fixed)
        for rv in model.free_RVs
        if rv not in fixed and _leaves_evidence(rv, model.rvs_to_transforms.get(rv))
    }
    if not waiting:
        return []
    linked = _free_variables_under(model, used, fixed)
    terms = []
    while bearing := [rv for rv, parents in waiting.items() if not linked.isdisjoint(parents)]:
        for rv in bearing:
            linked |= waiting.pop(rv)
            evidence = parts_of(rv, model.rvs_to_transforms[rv]).evidence
            for margin in _margins(rv, evidence):
                terms.append(Term(rv.name, margin, is_inequality=True, transform=True))
    return terms


def _leaves_evidence(rv: Tensor, transform: Transform | None) -> bool:
    try:
        return parts_of(rv, transform).evidence.restricts
    except ModelError:
        return True  # it is refused later, and only if it bears on the analysis


def _free_variables_under(
    model: Model, tensors: list[Tensor], fixed: Collection[Tensor]
) -> set[Variable]:
    parents = set(ancestors(tensors, blockers=[*fixed, *model.observed_RVs]))
    return parents.intersection(model.free_RVs).difference(fixed)


def _margins(rv: Tensor, restriction: Restriction) -> list[Tensor]:
    """Expressions that are all positive just where the restriction holds."""
    value = sp.as_float(rv)
    margins = []
    if restriction.lower is not None:
        margins.append(value - restriction.lower)
    if restriction.upper is not None:
        margins.append(restriction.upper - value)
    if restriction.order:
        margins.append(restriction.order * (value[..., 1:] - value[..., :-1]))
    return margins
