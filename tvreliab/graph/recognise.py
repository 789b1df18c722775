"""Tell which law a PyMC variable follows."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.abstract import _logcdf
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import out2in
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor.random.op import RandomVariable

from tvreliab.graph import quantiles
from tvreliab.graph.compat import Tensor
from tvreliab.graph.program import evaluate
from tvreliab.graph.special import as_float


def is_random(node: Any) -> bool:
    return node is not None and isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def family_of(rv: Tensor) -> str:
    """The distribution's name, as its user knows it."""
    return type(rv.owner.op).__name__.removesuffix("RV")


def quantile_transform_of(rv: Tensor) -> tuple[quantiles.QuantileTransform, list[Tensor]] | None:
    """The scalar law of `rv` with its parameters, or None if it is not one that is known."""
    node, family = rv.owner, family_of(rv)
    if not is_random(node) or not rv.dtype.startswith("float"):
        return None
    if family == "Truncated":
        base = node.op.base_rv_op.make_node(*node.inputs[:-2]).outputs[-1]
        return _bounded(quantiles.truncated, base, node.inputs[-2:])
    if family == "Censored":
        return _bounded(quantiles.censored, node.inputs[0], node.inputs[1:])
    if family in ("Mixture", "MarginalMixture"):
        return _mixture(node.inputs[1], node.inputs[2:])
    if family == "Interpolated":
        x, pdf, _ = evaluate(node.op.dist_params(node))
        return quantiles.tabulated(x.ravel(), pdf.ravel()), []
    if not family.startswith("CustomDist") and (found := _by_name(node)):
        return found
    return _by_log_cdf(node) if isinstance(node.op, RandomVariable) else None


def _by_name(node: Any) -> tuple[quantiles.QuantileTransform, list[Tensor]] | None:
    """A name means a known family only in the libraries whose parameters are known."""
    name = getattr(node.op, "name", "")
    library = type(node.op).__module__.partition(".")[0]
    law = quantiles.LAWS.get(name) if library in ("pytensor", "pymc", "tvreliab") else None
    if library == "pytensor":
        law = quantiles.PYTENSOR_LAWS.get(name, law)
    if law is None:
        return None
    parameters = list(node.op.dist_params(node))
    if library == "pytensor" and name in quantiles.PYTENSOR_OMITS:
        parameters.append(quantiles.PYTENSOR_OMITS[name])
    return law, [as_float(p) for p in parameters]


def _by_log_cdf(node: Any) -> tuple[quantiles.QuantileTransform, list[Tensor]] | None:
    """A scalar family from elsewhere, such as `pm.CustomDist(logcdf=...)`."""
    op, parameters = node.op, [as_float(p) for p in node.op.dist_params(node)]
    if op.ndim_supp or any(op.ndims_params) or op.name in ("flat", "half_flat"):
        return None

    def log_cdf(x: Tensor, *own: Tensor) -> Tensor:
        formula = _logcdf(op, x, node.inputs[0], node.inputs[1], *own)
        return rewrite_graph(
            formula, include=(), clone=False, custom_rewrite=out2in(local_remove_check_parameter)
        )

    try:
        log_cdf(pt.dvector(), *(pt.dvector() for _ in parameters))
    except NotImplementedError:
        return None
    return quantiles.from_log_cdf(log_cdf, len(parameters)), parameters


def size_of(rv: Tensor) -> Tensor | None:
    """The explicit batch shape of `rv`, if it has one."""
    node = rv.owner
    if family_of(rv) == "Truncated":
        return size_of(node.op.base_rv_op.make_node(*node.inputs[:-2]).outputs[-1])
    if family_of(rv) == "Censored":
        return size_of(node.inputs[0])
    if family_of(rv) in ("Mixture", "MarginalMixture"):
        size = size_of(node.inputs[2])
        return size[:-1] if size is not None and len(node.inputs) == 3 else size
    size = node.op.size_param(node)
    return None if size is None or (isinstance(size, Constant) and size.data is None) else size


def _bounded(
    wrap: Any, base: Tensor, bounds: list[Tensor]
) -> tuple[quantiles.QuantileTransform, list[Tensor]] | None:
    found = quantile_transform_of(base)
    return None if found is None else (wrap(found[0]), [*found[1], *map(as_float, bounds)])


def _mixture(
    weights: Tensor, components: list[Tensor]
) -> tuple[quantiles.QuantileTransform, list[Tensor]] | None:
    found = [quantile_transform_of(component) for component in components]
    parts = [part for part in found if part is not None]
    count = len(components) if len(components) > 1 else weights.type.shape[-1]
    if count is None and isinstance(weights, SharedVariable):
        count = weights.get_value().shape[-1]
    if len(parts) < len(found) or count is None:
        return None
    if len(parts) == 1:  # one distribution whose last axis runs over the components
        law, parameters = parts[0]
        spread = [p + pt.constant(np.zeros(count)) for p in parameters]
        parts = [(law, [p[..., k] for p in spread]) for k in range(count)]
    flat = [p for k, (_, own) in enumerate(parts) for p in (as_float(weights[..., k]), *own)]
    return quantiles.mixed([(law, len(own)) for law, own in parts]), flat
