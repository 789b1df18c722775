"""Read which values a variable's PyMC transform leaves it.

`pm.sample` moves in an unbounded space, and a transform's `backward` maps that to the variable's
values. So it draws only the values in the *range* of the transform. A family's default transform
has all of the support as its range. Any other may restrict the variable, as an ordering or an
interval does. `restrictions.py` then gives the variable the distribution that follows from that.
"""

from typing import NamedTuple, cast

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import LogExpM1, Ordered
from pymc.logprob.transforms import (
    ChainedTransform,
    CircularTransform,
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
    Transform,
)
from pytensor.graph.basic import Constant, Variable, equal_computations

from tvreliab.errors import ModelError
from tvreliab.graph import compat
from tvreliab.graph.compat import Tensor
from tvreliab.graph.expressions import literal_number
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import is_random
from tvreliab.graph.special import as_float
from tvreliab.numeric.arrays import Array

# The transforms that rise from the real line onto a fixed range. None is no bound. They are looked
# up by their exact class, since a subclass may have another range.
_FIXED_RANGES: dict[type, tuple[float, float | None]] = {
    LogTransform: (0.0, None),
    LogExpM1: (0.0, None),
    LogOddsTransform: (0.0, 1.0),
}

# A user's own transform counts as no restriction if it reaches values of these sizes, which span
# those of physical quantities, with both signs and in any order. They must come back this closely.
_PROBE_SIZES = np.array([1e-6, 1e-2, 1.0, 30.0, 1e4, 1e12])
_PROBE_TOLERANCE = 1e-6

_LOWER, _UPPER = -1, 1  # the sides of a range


class Restriction(NamedTuple):
    """Bounds on each element, or None. `order` is 1 if the last axis rises, and -1 if it falls."""

    lower: Tensor | None = None
    upper: Tensor | None = None
    order: int = 0

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def restricts(self) -> bool:
        return self.bounded or self.order != 0


def restriction_of(rv: Tensor, transform: Transform | None) -> Restriction:
    """What `transform` demands beyond the support of `rv`. An unknown demand is refused."""
    if transform is None:
        return Restriction()
    default = compat.default_transform(rv)
    if _is_default(transform, default):
        return Restriction()
    allowed = _range_of(rv, transform)
    support = _support(rv, default)
    lower = None if _is_implied(allowed.lower, support.lower, _LOWER) else allowed.lower
    upper = None if _is_implied(allowed.upper, support.upper, _UPPER) else allowed.upper
    return Restriction(lower, upper, allowed.order)


def is_alike_along_last_axis(tensor: Tensor) -> bool:
    """Whether all elements along the last axis are sure to be equal."""
    if tensor.ndim == 0 or tensor.type.shape[-1] == 1:
        return True
    return isinstance(tensor, Constant) and bool((tensor.data == tensor.data[..., :1]).all())


def _is_default(transform: Transform, default: Transform | None) -> bool:
    """A quick test, which spares an ordinary variable the comparison of its bounds."""
    if type(transform) is not type(default):
        return False
    if isinstance(transform, IntervalTransform) and isinstance(default, IntervalTransform):
        return compat.has_same_bounds_rule(transform, default)
    return not isinstance(default, ChainedTransform | Ordered)  # these two have settings


def _support(rv: Tensor, default: Transform | None) -> Restriction:
    """The bounds that `rv` has anyway, as far as PyMC or the last step of its formula tells."""
    if default is not None:
        return _range_of(rv, default)
    if compat.is_custom(rv) and isinstance(rv.owner.op, SymbolicRandomVariable):
        formula = compat.inlined(rv.owner)[rv.owner.outputs.index(rv)]
        if is_random(formula.owner):
            return _support(formula, compat.default_transform(formula))
        if compat.computes(formula, ps.Exp, ps.Softplus, ps.Abs):
            return Restriction(lower=as_float(0.0))
    return Restriction()


def _is_implied(bound: Tensor | None, support_end: Tensor | None, side: int) -> bool:
    """Whether `bound` is absent, or at or beyond the end of the support on that `side`."""
    if bound is None:
        return True
    if support_end is None:
        return False
    if isinstance(bound, Constant) and isinstance(support_end, Constant):
        return bool(np.all(side * bound.data >= side * support_end.data))
    return bool(equal_computations([bound], [support_end]))


def _range_of(rv: Tensor, transform: Transform) -> Restriction:
    """Where the whole of the sampler's space ends up, following one step after the other."""
    so_far = Restriction()
    for step in compat.transform_steps(transform):
        if type(step) in _FIXED_RANGES or isinstance(step, IntervalTransform):
            so_far = _through_monotonic(rv, step, so_far)
        elif type(step) is Ordered and not so_far.restricts:
            lower = as_float(0.0) if step.positive else None
            so_far = Restriction(lower, None, order=1 if step.ascending else -1)
        elif type(step) is CircularTransform and not so_far.restricts:
            so_far = Restriction(as_float(-np.pi), as_float(np.pi))
        elif so_far.restricts or not _reaches_everything(rv, step):
            raise ModelError(
                f"{rv.name!r} has the transform {type(step).__name__}, which restricts its values "
                "in a way that cannot be followed here. Leave it out, and state the restriction "
                "with tv.evidence or pm.Truncated, or by a formula."
            )
    return so_far


def _through_monotonic(rv: Tensor, step: Transform, before: Restriction) -> Restriction:
    """Carry a restriction through a transform that is monotonic in each element.

    A bound from `before` is mapped by the step. Where there is none, the step's own bound holds.
    """
    if isinstance(step, IntervalTransform):
        lower, upper = map(_finite_bound, compat.interval_bounds(step, rv))
    else:
        lower, upper = map(_finite_bound, _FIXED_RANGES[type(step)])
    if not before.restricts:
        return Restriction(lower, upper)
    bounds = [bound for bound in (lower, upper) if bound is not None]
    if before.order and not all(map(is_alike_along_last_axis, bounds)):
        raise ModelError(
            f"{rv.name!r} has a transform that orders its elements within bounds that differ "
            "among them, which cannot be followed here. State the order with tv.evidence."
        )

    def mapped(bound: Tensor | None, otherwise: Tensor | None) -> Tensor | None:
        return otherwise if bound is None else as_float(step.backward(bound, *rv.owner.inputs))

    if lower is None and upper is not None:  # the step is upper - exp(value), which falls
        return Restriction(mapped(before.upper, lower), mapped(before.lower, upper), -before.order)
    return Restriction(mapped(before.lower, lower), mapped(before.upper, upper), before.order)


def _finite_bound(bound: Variable | float | None) -> Tensor | None:
    """A float64 tensor, or None for no bound or an infinite one."""
    if bound is None:
        return None
    tensor = bound if isinstance(bound, Variable) else as_float(bound)
    number = literal_number(tensor)
    if number is None:
        return as_float(tensor)
    return None if np.isinf(number) else as_float(number)


def _reaches_everything(rv: Tensor, step: Transform) -> bool:
    """Whether values of every size come back from the sampler's space unchanged."""
    shape = tuple(length or len(_PROBE_SIZES) for length in rv.type.shape)  # any, if unknown
    signs = np.resize([1.0, -1.0], shape)  # they alternate, so that the values are in no order
    probes = (size * pattern for size in _PROBE_SIZES for pattern in (signs, -signs))
    return all(_comes_back(rv, step, np.asarray(probe)) for probe in probes)


def _comes_back(rv: Tensor, step: Transform, value: Array) -> bool:
    """Whether `value` has a finite place in the sampler's space, which maps back to it."""
    try:
        forward = step.forward(as_float(value), *rv.owner.inputs)
        backward = cast(Tensor, step.backward(forward, *rv.owner.inputs))
        unbounded, returned = evaluate([forward, backward])
    except Exception:  # a user's transform may fail in any way outside its range
        return False
    if not unbounded.shape == returned.shape == value.shape:
        return False
    return bool(
        np.isfinite(unbounded).all() and np.allclose(returned, value, atol=_PROBE_TOLERANCE)
    )
