"""Read which values a variable's PyMC transform leaves it.

`pm.sample` draws only what the transform's `backward` can reach. A family's default transform
reaches all of its support. Any other may restrict the variable, as an ordering or an interval does.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import LogExpM1, Ordered, _default_transform
from pymc.logprob.transforms import (
    ChainedTransform,
    CircularTransform,
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
)
from pytensor.graph.basic import Constant, Variable, equal_computations

from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor, inlined
from tvreliab.graph.program import evaluate
from tvreliab.graph.recognise import family_of, is_random
from tvreliab.graph.special import as_float

# The transforms that rise from the real line onto a fixed range. None is no bound.
_RANGES = {LogTransform: (0.0, None), LogExpM1: (0.0, None), LogOddsTransform: (0.0, 1.0)}
# A transform of the user's own counts as free if it reaches these, in both signs and any order.
_PROBES = np.array([1e-6, 1e-2, 1.0, 30.0, 1e4, 1e12])


class Restriction(NamedTuple):
    """Bounds on each element, or None; and 1 or -1 if the last axis must rise or fall."""

    lower: Tensor | None = None
    upper: Tensor | None = None
    order: int = 0

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def restricts(self) -> bool:
        return self.bounded or self.order != 0


def restriction_of(rv: Tensor, transform: Any) -> Restriction:
    """What `transform` demands beyond the support of `rv`. An unknown demand is refused."""
    if transform is None:
        return Restriction()
    default = _default_of(rv)
    if _is_default(transform, default):
        return Restriction()
    reach, support = _reach(rv, transform), _support(rv, default)
    lower = None if _is_implied(reach.lower, support.lower, side=-1) else reach.lower
    upper = None if _is_implied(reach.upper, support.upper, side=1) else reach.upper
    return Restriction(lower, upper, reach.order)


def _is_default(transform: Any, default: Any) -> bool:
    """A quick test, which spares an ordinary variable the comparison of its bounds."""
    if type(transform) is not type(default):
        return False
    if isinstance(default, IntervalTransform):  # PyMC makes its function anew for each variable
        return getattr(transform.args_fn, "__code__", None) is default.args_fn.__code__
    return not isinstance(default, ChainedTransform | Ordered)


def _default_of(rv: Tensor) -> Any:
    if "Mixture" not in family_of(rv):
        return _default_transform(rv.owner.op, rv)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC warns where a mixture has none
        return _default_transform(rv.owner.op, rv)


def _support(rv: Tensor, default: Any) -> Restriction:
    """The bounds that `rv` has anyway, as far as PyMC or the last step of its formula tells."""
    if default is not None:
        return _reach(rv, default)
    if family_of(rv).startswith("Custom") and isinstance(rv.owner.op, SymbolicRandomVariable):
        formula = inlined(rv.owner)[rv.index]
        if is_random(formula.owner):
            return _support(formula, _default_of(formula))
        if formula.owner and formula.owner.op in (pt.exp, pt.softplus, pt.abs):
            return Restriction(lower=as_float(0.0))
    return Restriction()


def _is_implied(bound: Tensor | None, support: Tensor | None, side: int) -> bool:
    """Whether `bound` is at or beyond the end of the support, on the lower (-1) or upper side."""
    if bound is None or support is None:
        return bound is None
    if isinstance(bound, Constant) and isinstance(support, Constant):
        return bool(np.all(side * bound.data >= side * support.data))
    return bool(equal_computations([bound], [support]))


def _steps(transform: Any) -> list[Any]:
    """The parts of a chain, from the sampler's side to the variable's."""
    if not isinstance(transform, ChainedTransform):
        return [transform]
    return [step for part in reversed(transform.transform_list) for step in _steps(part)]


def _reach(rv: Tensor, transform: Any) -> Restriction:
    """Where the whole of the sampler's space ends up, one step after the other."""
    reach = Restriction()
    for step in _steps(transform):
        if type(step) in _RANGES or isinstance(step, IntervalTransform):
            reach = _through(rv, step, reach)
        elif type(step) is Ordered and not reach.restricts:
            lower = as_float(0.0) if step.positive else None
            reach = Restriction(lower, None, 1 if step.ascending else -1)
        elif type(step) is CircularTransform and not reach.restricts:
            reach = Restriction(as_float(-np.pi), as_float(np.pi))
        elif reach.restricts or not _reaches_everything(rv, step):
            raise ModelError(
                f"{rv.name!r} has the transform {type(step).__name__}, which restricts its values "
                "in a way that cannot be followed here. Leave it out, and state the restriction "
                "with tv.evidence or pm.Truncated, or by a formula."
            )
    return reach


def _through(rv: Tensor, step: Any, before: Restriction) -> Restriction:
    """Carry a restriction through a transform that is monotonic in each element."""
    inputs = rv.owner.inputs
    lower, upper = map(_bound, _RANGES.get(type(step)) or step.args_fn(*inputs))
    if not before.restricts:
        return Restriction(lower, upper)
    ends = [end for end in (lower, upper) if end is not None]
    if before.order and not all(map(is_alike_along_last_axis, ends)):
        raise ModelError(
            f"{rv.name!r} has a transform that orders its elements within bounds that differ "
            "among them, which cannot be followed here. State the order with tv.evidence."
        )
    from_lower, from_upper = (
        None if end is None else as_float(step.backward(end, *inputs))
        for end in (before.lower, before.upper)
    )
    order = before.order
    if lower is None and upper is not None:  # upper - exp(value) falls
        from_lower, from_upper, order = from_upper, from_lower, -order
    lower = lower if from_lower is None else from_lower
    upper = upper if from_upper is None else from_upper
    return Restriction(lower, upper, order)


def _bound(value: Any) -> Tensor | None:
    """A float64 tensor, or None for no bound or an infinite one."""
    if value is None:
        return None
    tensor = value if isinstance(value, Variable) else as_float(value)
    inner = tensor
    while inner.owner and type(inner.owner.op).__name__ == "DimShuffle":
        inner = inner.owner.inputs[0]
    if isinstance(inner, Constant) and np.size(inner.data) == 1:
        number = float(np.ravel(inner.data)[0])
        return None if np.isinf(number) else as_float(number)
    return as_float(tensor)


def is_alike_along_last_axis(tensor: Tensor) -> bool:
    """Whether all elements along the last axis are sure to be equal."""
    if tensor.ndim == 0 or tensor.type.shape[-1] == 1:
        return True
    return isinstance(tensor, Constant) and bool((tensor.data == tensor.data[..., :1]).all())


def _reaches_everything(rv: Tensor, step: Any) -> bool:
    """Whether values of every size come back from the sampler's space unchanged."""
    shape = tuple(size or len(_PROBES) for size in rv.type.shape)
    signs = np.resize([1.0, -1.0], shape)
    for value in (size * pattern for size in _PROBES for pattern in (signs, -signs)):
        try:
            free = step.forward(as_float(np.asarray(value)), *rv.owner.inputs)
            there, back = evaluate([free, step.backward(free, *rv.owner.inputs)])
        except Exception:  # a user's transform may fail in any way outside its range
            return False
        same_size = there.shape == back.shape == shape
        if not (same_size and np.isfinite(there).all() and np.allclose(back, value, atol=1e-6)):
            return False
    return True
