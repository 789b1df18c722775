"""What counts as failure."""

from functools import reduce
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.markers import LimitState


def margin_of(owner: str, g: Any, label: str = "g") -> Tensor:
    if isinstance(g, bool) or getattr(g, "dtype", None) == "bool":
        raise ModelError(
            f"{owner}: {label} must be a margin, such as resistance - load, not a comparison."
        )
    return checks.parameter(owner, label, g)


def limit_state(name: str, g: Any) -> Tensor:
    """Declare that the structure fails when `g <= 0`.

    Several limit states are a series system, and so are the elements of a vector `g`.
    """
    return pm.Deterministic(
        name, LimitState.mark(margin_of(checks.new_name(name, "limit_state"), g))
    )


def _members(owner: str, gs: tuple[Any, ...]) -> list[Tensor]:
    if not gs:
        raise ModelError(f"{owner} needs at least one margin.")
    margins = [margin_of(owner, g) for g in gs]
    members = []
    for g in margins:
        if g.ndim == 1 and g.type.shape[0] is not None and g.type.shape[0] <= 64:
            members += [g[i] for i in range(g.type.shape[0])]
        else:
            members.append(g)
    return members


def series(*gs: Any) -> Tensor:
    """The margin of a system that fails when any of `gs` does. A vector counts by its elements."""
    return reduce(pt.minimum, [g.min() if g.ndim else g for g in _members("tv.series", gs)])


def parallel(*gs: Any) -> Tensor:
    """The margin of a system that fails when all of `gs` are failed at the same time."""
    return reduce(pt.maximum, [g.max() if g.ndim else g for g in _members("tv.parallel", gs)])
