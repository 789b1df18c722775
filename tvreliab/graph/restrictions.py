"""Give a variable the distribution that `pm.sample` draws when a transform restricts it.

PyMC keeps the joint density and drops the values that are ruled out. Where the chance of those is
the same whatever the variable's parents are, the restriction becomes part of the variable's own
map from normal space. Otherwise it informs the parents as data would, and counts as evidence.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from tvreliab.errors import ModelError
from tvreliab.graph import quantiles
from tvreliab.graph import special as sp
from tvreliab.graph.compat import Tensor
from tvreliab.graph.recognise import family_of, is_random, quantile_transform_of
from tvreliab.graph.terms import Term
from tvreliab.graph.transforms import Restriction, is_alike_along_last_axis, restriction_of

_FARTHEST = 37.0  # standard deviations, to which the quantiles are accurate


class Parts(NamedTuple):
    """What goes into the variable's own map, and what is left as evidence."""

    mapped: Restriction
    evidence: Restriction


def parts_of(rv: Tensor, transform: Any) -> Parts:
    whole = restriction_of(rv, transform)
    found = quantile_transform_of(rv) if whole.restricts and family_of(rv) != "Censored" else None
    if found is None:
        return Parts(Restriction(), whole)
    bounds = [bound for bound in (whole.lower, whole.upper) if bound is not None]
    described = [*found[1], *bounds]
    no_parents = not any(is_random(v.owner) for v in ancestors(described))
    # Each order of elements that are alike is as likely as any other, whatever their parents are.
    alike = all(map(is_alike_along_last_axis, described))
    mapped, evidence = Restriction(), Restriction()
    if no_parents:
        mapped = whole._replace(order=0)
    else:
        evidence = whole._replace(order=0)
    if alike:
        return Parts(mapped._replace(order=whole.order), evidence)
    return Parts(mapped, evidence._replace(order=whole.order))


def restricted(
    law: quantiles.QuantileTransform, parameters: list[Tensor], restriction: Restriction
) -> tuple[quantiles.QuantileTransform, list[Tensor]]:
    """The law and its parameters under a restriction that can be mapped."""
    if restriction.bounded:
        lower = sp.as_float(-np.inf) if restriction.lower is None else restriction.lower
        upper = sp.as_float(np.inf) if restriction.upper is None else restriction.upper
        law, parameters = _within_bounds(law), [*parameters, lower, upper]
    if restriction.order:
        law = _in_order(law, restriction.order)
    return law, parameters


def _within_bounds(base: quantiles.QuantileTransform) -> quantiles.QuantileTransform:
    """`base` truncated. It is invalid if none of its values lie within the bounds."""
    truncated = quantiles.truncated(base)

    def valid(*given: Tensor) -> Tensor:
        *parameters, lower, upper = given
        least = base.quantile(sp.as_float(-_FARTHEST), *parameters)
        greatest = base.quantile(sp.as_float(_FARTHEST), *parameters)
        return truncated.valid(*given) & ~((least >= upper) | (greatest <= lower))

    return quantiles.QuantileTransform(truncated.quantile, valid)


def _in_order(base: quantiles.QuantileTransform, order: int) -> quantiles.QuantileTransform:
    """The order statistics of `base` along the last axis: rising for 1, and falling for -1."""

    def quantile(u: Tensor, *parameters: Tensor) -> Tensor:
        return base.quantile(order * _rising_scores(order * u), *parameters)

    return quantiles.QuantileTransform(quantile, base.valid)


def _rising_scores(u: Tensor) -> Tensor:
    """The normal scores of a sorted sample, as a smooth function of independent normals.

    The gaps between sorted standard exponentials are independent exponentials, each divided by
    the number of elements that are still to come (Rényi's representation).
    """
    still_to_come = np.arange(u.type.shape[-1], 0, -1, dtype=float)
    gaps = -sp.log_ndtr(-u) / still_to_come
    exponentials = pt.cumsum(gaps, axis=u.ndim - 1)
    return -sp.gumbel_score(-pt.log(exponentials))


def restriction_terms(model: Any, used: list[Tensor], fixed: Collection[Tensor]) -> list[Term]:
    """The evidence from each transform that bears on the `used` expressions.

    One bears on them if its variable shares a random variable with them, or with another that does.
    """
    waiting = {
        rv: _variables_under(model, [rv], fixed)
        for rv in model.free_RVs
        if rv not in fixed and _leaves_evidence(rv, model.rvs_to_transforms.get(rv))
    }
    linked = _variables_under(model, used, fixed) if waiting else set()
    terms = []
    while bearing := [rv for rv, under in waiting.items() if not linked.isdisjoint(under)]:
        for rv in bearing:
            linked |= waiting.pop(rv)
            evidence = parts_of(rv, model.rvs_to_transforms[rv]).evidence
            terms += [Term(rv.name, x, wall=True, transform=True) for x in _margins(rv, evidence)]
    return terms


def _leaves_evidence(rv: Tensor, transform: Any) -> bool:
    try:
        return parts_of(rv, transform).evidence.restricts
    except ModelError:
        return True  # it is refused later, and only if it bears on the analysis


def _variables_under(model: Any, tensors: list[Tensor], fixed: Collection[Tensor]) -> set[Tensor]:
    above = set(ancestors(tensors, blockers=[*fixed, *model.observed_RVs]))
    return above.intersection(model.free_RVs).difference(fixed)


def _margins(rv: Tensor, restriction: Restriction) -> list[Tensor]:
    """Expressions that are all positive just where the restriction holds."""
    value, margins = sp.as_float(rv), []
    if restriction.lower is not None:
        margins.append(value - restriction.lower)
    if restriction.upper is not None:
        margins.append(restriction.upper - value)
    if restriction.order:
        margins.append(restriction.order * (value[..., 1:] - value[..., :-1]))
    return margins
