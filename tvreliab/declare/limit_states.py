"""What counts as failure: limit states, and their series and parallel systems."""

from functools import reduce

import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare import checks
from tvreliab.errors import ModelError
from tvreliab.graph.compat import Tensor
from tvreliab.graph.markers import LimitState
from tvreliab.hints import Expression

# A vector of up to this many margins is taken apart, so that each element is a member of the system
# by itself. Each adds nodes to the graph, so a longer vector is reduced in one operation.
_MAX_SEPARATE_ELEMENTS = 64


def limit_state(name: str, g: Expression) -> Tensor:
    """Declare that the structure fails when `g <= 0`.

    Several limit states are a series system, and so are the elements of a vector `g`.

    Parameters
    ----------
    name
        Its name in the model and in the results.
    g
        The safety margin, such as resistance - load: an expression of the model's variables,
        processes and time. A comparison such as resistance > load is refused.

    Returns
    -------
    TensorVariable
        `g`, as a named deterministic of the model.

    Examples
    --------
    The margin is normal, with the mean 6 and the standard deviation 2.

    >>> with pm.Model() as model:
    ...     resistance = tv.Normal("resistance", mean=10, std=1.2)
    ...     load = tv.Normal("load", mean=4, std=1.6)
    ...     g = tv.limit_state("bending", resistance - load)
    >>> print(f"{tv.form(model).beta:.2f}")
    3.00
    """
    owner = checks.new_name(name, "limit_state")
    return pm.Deterministic(name, LimitState.mark(margin_of(owner, g)))


def series(*gs: Expression) -> Tensor:
    """The margin of a system that fails when any of its members does.

    Parameters
    ----------
    *gs
        The members' margins. A vector counts by its elements. A member may be a `tv.parallel`.

    Returns
    -------
    TensorVariable
        The least of the margins, to pass to `tv.limit_state`.

    Examples
    --------
    A chain of two independent links fails with 1 - (1 - Phi(-2))^2 = 0.045.

    >>> with pm.Model() as model:
    ...     links = tv.Normal("links", mean=12, std=1, shape=2)
    ...     g = tv.limit_state("chain", tv.series(links - 10))
    >>> print(f"{tv.failure_probability(model, rtol=0.002, seed=1).pf:.3f}")
    0.045
    """
    return reduce(pt.minimum, [g.min() if g.ndim else g for g in _members("tv.series", gs)])


def parallel(*gs: Expression) -> Tensor:
    """The margin of a system that fails when all of its members are failed at the same time.

    Parameters
    ----------
    *gs
        The members' margins. A vector counts by its elements. A member may be a `tv.series`.

    Returns
    -------
    TensorVariable
        The greatest of the margins, to pass to `tv.limit_state`.

    Examples
    --------
    Two independent cables, either of which can carry the load, both fail with Phi(-1)^2 = 0.025.

    >>> with pm.Model() as model:
    ...     cables = tv.Normal("cables", mean=11, std=1, shape=2)
    ...     g = tv.limit_state("hanger", tv.parallel(cables - 10))
    >>> print(f"{tv.failure_probability(model, rtol=0.003, seed=1).pf:.3f}")
    0.025
    """
    return reduce(pt.maximum, [g.max() if g.ndim else g for g in _members("tv.parallel", gs)])


def margin_of(owner: str, g: object, label: str = "g") -> Tensor:
    """`g` as a tensor. A comparison is refused: it would not say how far away failure is."""
    if isinstance(g, bool) or getattr(g, "dtype", None) == "bool":
        raise ModelError(
            f"{owner}: {label} must be a margin, such as resistance - load, not a comparison."
        )
    return checks.parameter(owner, label, g)


def _members(owner: str, gs: tuple[Expression, ...]) -> list[Tensor]:
    """The checked margins, with each short vector taken apart."""
    if not gs:
        raise ModelError(f"{owner} needs at least one margin.")
    members = []
    for g in gs:
        margin = margin_of(owner, g)
        length = margin.type.shape[0] if margin.ndim == 1 else None
        if length is not None and length <= _MAX_SEPARATE_ELEMENTS:
            members += [margin[index] for index in range(length)]
        else:
            members.append(margin)
    return members
