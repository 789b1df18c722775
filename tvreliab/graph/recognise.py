"""Tell which distribution a PyMC variable follows, and give its quantile transform.

A truncated, censored or mixed variable is built from the transforms of its parts. A plain one is
looked up by its op's name. For any other scalar family, the log-CDF is inverted numerically.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.op import RandomVariable

from tvreliab.graph import compat, quantiles
from tvreliab.graph.compat import Tensor
from tvreliab.graph.expressions import is_float
from tvreliab.graph.program import evaluate
from tvreliab.graph.quantile_transform import (
    Distribution,
    QuantileTransform,
    censored,
    from_density_table,
    from_log_cdf,
    mixed,
    truncated,
)
from tvreliab.graph.special import as_float

# Another library may use the name of a known family for one with other parameters.
_KNOWN_LIBRARIES = ("pytensor", "pymc", "tvreliab")


def is_random(node: Apply | None) -> bool:
    """Whether `node` draws a random variable. It may be None, the owner of an input."""
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def quantile_transform_of(rv: Variable) -> Distribution | None:
    """The transform of `rv` and its parameters; None if it is no known continuous scalar family."""
    if not is_random(rv.owner) or not is_float(rv):
        return None
    if parts := compat.truncated_parts(rv):
        return _bounded(truncated, parts)
    if parts := compat.censored_parts(rv):
        return _bounded(censored, parts)
    if mixture := compat.mixture_parts(rv):
        return _mixture(mixture)
    if table := compat.interpolated_density(rv):
        points, heights = evaluate(table)
        return Distribution(from_density_table(points.ravel(), heights.ravel()), [])
    return _by_name(rv) or _by_log_cdf(rv)


def size_of(rv: Variable) -> Tensor | None:
    """The explicit batch shape of `rv`, or None if it takes its shape from its parameters."""
    if parts := compat.truncated_parts(rv) or compat.censored_parts(rv):
        return size_of(parts.base)
    if mixture := compat.mixture_parts(rv):
        size = size_of(mixture.components[0])
        if size is not None and len(mixture.components) == 1:
            return size[:-1]  # the last axis runs over the components
        return size
    return compat.explicit_size(rv)


def _by_name(rv: Variable) -> Distribution | None:
    """A family from the tables in `quantiles.py`."""
    library = compat.library_of(rv.owner.op)
    if library not in _KNOWN_LIBRARIES or compat.is_custom(rv):
        return None
    key = compat.family_key(rv)
    transform = quantiles.TRANSFORMS.get(key)
    if library == "pytensor":
        transform = quantiles.PYTENSOR_TRANSFORMS.get(key, transform)
    if transform is None:
        return None
    parameters = [as_float(parameter) for parameter in compat.parameters_of(rv)]
    if library == "pytensor" and key in quantiles.PYTENSOR_LAST_PARAMETERS:
        parameters.append(as_float(quantiles.PYTENSOR_LAST_PARAMETERS[key]))
    return Distribution(transform, parameters)


def _by_log_cdf(rv: Variable) -> Distribution | None:
    """A scalar family with scalar parameters from elsewhere, as in `pm.CustomDist(logcdf=...)`."""
    op = rv.owner.op
    if not isinstance(op, RandomVariable) or compat.is_improper(rv):
        return None
    if op.ndim_supp or any(op.ndims_params):
        return None
    parameters = [as_float(parameter) for parameter in compat.parameters_of(rv)]

    def log_cdf(x: Tensor, *arguments: Tensor) -> Tensor:
        return compat.log_cdf(rv, x, arguments)

    try:
        log_cdf(pt.dvector(), *(pt.dvector() for _ in parameters))
    except NotImplementedError:
        return None
    return Distribution(from_log_cdf(log_cdf, len(parameters)), parameters)


def _bounded(
    confine: Callable[[QuantileTransform], QuantileTransform], parts: compat.Bounded
) -> Distribution | None:
    base = quantile_transform_of(parts.base)
    if base is None:
        return None
    parameters = [*base.parameters, as_float(parts.lower), as_float(parts.upper)]
    return Distribution(confine(base.transform), parameters)


def _mixture(mixture: compat.Mixture) -> Distribution | None:
    """None if a component is not known, or if the number of components is not."""
    components = []
    for component in mixture.components:
        distribution = quantile_transform_of(component)
        if distribution is None:
            return None
        components.append(distribution)
    if len(components) == 1:
        count = _length_of_last_axis(mixture.weights)
        if count is None:
            return None
        components = _along_last_axis(components[0], count)
    weights = [as_float(mixture.weights[..., k]) for k in range(len(components))]
    return mixed(weights, components)


def _length_of_last_axis(tensor: Variable) -> int | None:
    length = tensor.type.shape[-1]
    if length is None and isinstance(tensor, SharedVariable):
        return tensor.get_value().shape[-1]
    return length


def _along_last_axis(distribution: Distribution, count: int) -> list[Distribution]:
    """The `count` distributions for which one stands, whose parameters broadcast to that length."""
    broadcast = [parameter + pt.constant(np.zeros(count)) for parameter in distribution.parameters]
    return [
        Distribution(distribution.transform, [parameter[..., k] for parameter in broadcast])
        for k in range(count)
    ]
