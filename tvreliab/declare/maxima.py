"""The distribution of a process's largest value in a block of time.

Each function takes the `Marginal` at (blocks, nodes) times and the `widths` (nodes,) that those
times stand for, and gives the log CDF and the log density of each block's maximum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from tvreliab.declare.time import over
from tvreliab.graph import markers as mk
from tvreliab.graph.compat import Tensor
from tvreliab.graph.terms import log_of


@dataclass(frozen=True)
class Marginal:
    """The process marked by `node`, at the values `x` and the times `t`. They broadcast."""

    model: Any
    node: Any
    x: Tensor
    t: Tensor

    def _spread(self, expr: Tensor, others: dict[Tensor, Tensor]) -> Tensor:
        return over(expr, self.t, others) + pt.zeros_like(self.t + self.x)

    def _of(self, function: Any) -> Tensor:
        rv, value = self.node.inputs[1], pt.dscalar()
        owner = repr(rv.name.removesuffix(mk.AMPLITUDE))
        logs = log_of(function, self.model, rv, value, owner)
        return self._spread(logs.ravel()[0] if logs.ndim else logs, {value: self.x})

    @cached_property
    def log_cdf(self) -> Tensor:
        return self._of(pm.logcdf)

    @cached_property
    def log_pdf(self) -> Tensor:
        return self._of(pm.logp)

    @property
    def exceedance(self) -> Tensor:
        return -pt.expm1(self.log_cdf)

    @property
    def of_a_draw(self) -> tuple[Tensor, Tensor]:
        """The log CDF and density of one value of a regular process, which may be absent."""
        if not self.node.op.switched:
            return self.log_cdf, self.log_pdf
        share = self.parameter(self.node.inputs[4])
        return pt.log1p(-share * self.exceedance), pt.log(share) + self.log_pdf

    def parameter(self, tensor: Tensor) -> Tensor:
        return self._spread(tensor, {})

    @property
    def rate(self) -> Tensor:
        return self.parameter(self.node.inputs[2])


def _log_sum(terms: Tensor) -> Tensor:
    """Over the last axis, without underflow."""
    top = terms.max(axis=-1, keepdims=True)
    top = pt.switch(pt.isinf(top), 0.0, top)
    return pt.log(pt.exp(terms - top).sum(axis=-1)) + top[..., 0]


def _wave(marginal: Marginal, widths: Tensor) -> tuple[Tensor, Tensor]:
    """The pulse that is carried into the block, and a Poisson number of fresh ones."""
    counts, node = marginal.rate * widths, marginal.node
    log_start, log_share = marginal.log_cdf[:, :1], pt.constant(0.0)
    if node.op.switched:
        share = marginal.parameter(node.inputs[4])[:, :1]
        log_start, log_share = pt.log1p(-share * marginal.exceedance[:, :1]), pt.log(share)
    fresh = log_start + pt.log(counts + 1e-300) + marginal.log_pdf
    ways = pt.concatenate([log_share + marginal.log_pdf[:, :1], fresh], axis=1)
    above = (counts * marginal.exceedance).sum(axis=1)
    return log_start[:, 0] - above, _log_sum(ways) - above


def _sequence(marginal: Marginal, widths: Tensor) -> tuple[Tensor, Tensor]:
    """A fixed number of independent values."""
    counts, (each_cdf, each_pdf) = marginal.rate * widths, marginal.of_a_draw
    log_cdf = (counts * each_cdf).sum(axis=1)
    return log_cdf, log_cdf + _log_sum(pt.log(counts) + each_pdf - each_cdf)


def _smooth(marginal: Marginal, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Rice's upcrossings, taken to be independent."""
    side = pt.switch(marginal.exceedance < 0.5, 1.0, -1.0)
    tail = pt.switch(side > 0, marginal.exceedance, pt.exp(marginal.log_cdf))
    z = side * np.sqrt(2) * pt.erfcinv(2 * pt.maximum(tail, 1e-300))
    hazard = np.sqrt(2 / np.pi) / pt.erfcx(-z / np.sqrt(2))
    log_ratio, counts = (
        marginal.log_pdf - marginal.log_cdf,
        marginal.rate * widths / np.sqrt(2 * np.pi),
    )
    log_cdf = marginal.log_cdf[:, 0] - (counts * hazard).sum(axis=1)
    fresh = log_ratio + pt.log(counts * pt.maximum(z + hazard, 1e-300))
    return log_cdf, log_cdf + _log_sum(pt.concatenate([log_ratio[:, :1], fresh], axis=1))


MAXIMA: dict[str, Callable[[Marginal, Tensor], tuple[Tensor, Tensor]]] = {
    "poisson": _wave,
    "regular": _sequence,
    "smooth": _smooth,
}
